"""`direct_gain` and `error_covariance`."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cfilt._design.direct.equations import Filter
from cfilt._design.direct.follow import STEPS, Options, follow
from cfilt._design.direct.plant import Plant, refuse_clashes
from cfilt._math.ode import Integrator
from cfilt._math.times import Times
from cfilt._model.arrays import common_precision, require_kind
from cfilt._model.checks import AT_ONCE, Checks
from cfilt._model.coefficients import Coefficient, PerSample, Value, as_value, shape_of
from cfilt._model.dates import as_times
from cfilt._model.deferred import Deferred
from cfilt._model.model import (
    Model,
    check_shapes,
    check_values,
    coefficients_of,
    gain_shape,
)
from cfilt._model.status import Status, spoiled, thrown


def direct_gain(
    model: Model,
    times: Any,
    *,
    integrator: Integrator | None = None,
    steps: int = STEPS,
    allow_unstable: bool = False,
    throw: bool = True,
) -> Float[Array, "times n m"]:
    """The gain (26) of Savinov's "Linear optimal filtering under non-white noise", at each time.

    It needs no Riccati equation and takes any covariance function, but it is not optimal.

    Args:
        model: A `LinearSDE` with continuous sensors, whose noise has no white part. The gain's
            columns are the sensors' components, in the order of their names.
        times: In order. The noises start at the model's `t0`, by default the first of them.
        integrator: For built-in kernels: how diffrax crosses a gap.
        steps: For covariance functions: the steps of a uniform grid that is added to `times`.
        allow_unstable: Go on even if the error grows over the second half of the times.
        throw: Raise on a failure. If false, the result is NaN.
    """
    times, options = admit(model, times), Options.of(integrator, steps, allow_unstable)
    gain, _, status = _evaluate(model, None, times, options, options.allow_unstable)
    return thrown(gain, status) if throw else gain


def error_covariance(
    model: Model,
    gain: Any,
    times: Any,
    *,
    integrator: Integrator | None = None,
    steps: int = STEPS,
    allow_unstable: bool = False,
    throw: bool = True,
) -> Float[Array, "times n n"]:
    """The true error covariance of `xhat' = F xhat + gain (z - H xhat)`, from the prior on.

    `gain` is a matrix, a function of `t`, one matrix per time (joined by straight lines), or None
    for the direct gain itself. With any other than that, the sensors may have white noise. The
    remaining arguments are those of `direct_gain`.
    """
    times, options = admit(model, times), Options.of(integrator, steps, allow_unstable)
    if gain is not None:
        gain = as_gain(gain, "gain")
        if not callable(gain) and np.shape(gain) == (len(times), *gain_shape(model)):
            gain = PerSample(gain)
        gain_coefficient(model, gain, f", or that for each of the {len(times)} times", AT_ONCE)
    _, cov, status = _evaluate(model, gain, times, options, False)
    return thrown(cov, status) if throw else cov


def admit(model: Model, times: Any) -> Times:
    admit_model(model)
    if not len(instants := as_times(times, "times", ndim=None, dates=False)):
        raise ValueError("times must hold at least one time.")
    check_times(model, instants, AT_ONCE)
    return instants


def admit_model(model: Model) -> None:
    require_kind(model, Model, "model", "a cfilt.Model")
    refuse_clashes(model)


def as_gain(gain: Any, name: str) -> Value:
    if isinstance(gain, PerSample):
        raise ValueError(f"{name} cannot be PerSample. Give a matrix, or a function of t.")
    return as_value(gain, name)


def gain_coefficient(model: Model, gain: Value, otherwise: str, checks: Checks) -> Coefficient:
    shape, found = gain_shape(model), shape_of(gain, "gain")
    if found != shape and (found, shape) != ((), (1, 1)):
        raise ValueError(
            f"gain must have shape {shape}, states by outputs{otherwise}, but has shape {found}."
        )
    coefficient = Coefficient("gain", gain, shape)
    coefficient.check_values(checks)
    return coefficient


def start_of(model: Model, times: Times) -> Times:
    return times[0] if model._t0 is None else model._t0


def check_times(model: Model, times: Times, checks: Checks) -> None:
    checks.finite(times, "times[{index}]")
    checks.forbid(
        lambda xp, times: xp.append(False, times[1:] - times[:-1] < 0),
        times,
        message="times are out of order: times[{index}] is earlier than the one before it.",
    )
    message = "times[{index}] is before t0, when the prior holds. State an earlier t0."
    checks.forbid(lambda _, t, t0: t - t0 < 0, times, start_of(model, times), message=message)


def checked_plant(model: Model, checks: Checks, *others: Any) -> Plant:
    """In the precision that JAX gives the model and the `others` together."""
    check_shapes(model)
    check_values(model, checks)
    return Plant(model, common_precision([part.value for part in coefficients_of(model)], others))


@eqx.filter_jit
def _evaluate(
    model: Model, gain: Value | None, times: Times, options: Options, gain_only: bool
) -> tuple[Array, Array, Status]:
    checks = Deferred()
    plant = checked_plant(model, checks, gain)
    check_times(model, times, checks)
    given = None if gain is None else gain_coefficient(model, gain, "", checks)
    gains = None
    if given is not None and given.per_sample:
        gains = given.samples.astype(plant.dtype)
    filter = Filter(plant, given if gains is None else None, gain_only=gain_only)
    course = follow(filter, start_of(model, times), times, options, checks, gains=gains)
    status = checks.status()
    return *spoiled((course.gain, course.moments.cov), status), status
