"""`direct_gain`, `error_covariance` and `Direct`: filtering colored noise with no extra states.

See Savinov, "Linear optimal filtering under non-white noise". The filter is its equation (15), the
error is (16), and the gain is (26).
"""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from cfilt._base.pytrees import filter_jit
from cfilt._base.status import EAGER, Checks, Status, TracedChecks, nan_on_failure, raise_on_failure
from cfilt._base.times import Times
from cfilt._design.colored.covariance import STEPS, Options, propagate_error_covariance
from cfilt._design.colored.equations import Filter, Plant, refuse_unsupported
from cfilt._design.fixed_gain import FixedGainProblem, refuse_anomalies
from cfilt._filter.methods import AbstractFixedGain
from cfilt._filter.results import Estimate
from cfilt._gaussian.ode import Integrator
from cfilt._gaussian.state import Moments
from cfilt._model.coefficients import Coefficient, PerSample, Value, as_value, shape_of
from cfilt._model.coerce import AnyArray, as_count, as_times, require_kind
from cfilt._model.model import Model, check_shapes, check_values, gain_shape, model_precision
from cfilt._model.types import ArrayLike, FunctionOfTime, TimesLike
from cfilt._timeline.data import FilterData


def direct_gain(
    model: Model,
    times: TimesLike,
    *,
    integrator: Integrator | None = None,
    steps: int = STEPS,
    allow_unstable: bool = False,
    throw: bool = True,
) -> Float[Array, "times n m"]:
    """The gain of Savinov's filter for colored noise, at each time.

    It needs no Riccati equation and takes any covariance function, but it is not optimal.

    A call that would take more than 24 GiB is refused at once. So is one with a covariance function
    and more than a million `times` and `steps` together.

    Args:
        model: A `LinearSDE` of `n` states, with continuous sensors whose noise has no white part.
        times: Shape (times,), in order. The noises start at the model's `t0`, which is by default
            the first of them.
        integrator: For built-in kernels: how diffrax integrates over an interval.
        steps: For covariance functions: the steps of a uniform grid that is added to `times`.
        allow_unstable: Go on even if the error grows over the second half of the times.
        throw: Raise on a failure. If false, the result is NaN.

    Returns:
        Shape (times, n, m). The columns are the sensors' components, in the order of their names.

    Raises:
        ValueError: If an argument is invalid, or the direct gain does not support the model.
        RuntimeError: If `throw` is true and the error is unstable, the gain passes through
            infinity, or the integration fails.

    Examples:
        >>> import cfilt
        >>> from cfilt import colored
        >>> noise = colored.Exponential(variance=1, rate=1)
        >>> sensors = {"z": cfilt.ContinuousSensor(H=1, R=noise)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=-1, Q=noise), sensors, cfilt.Gaussian(0, 1))
        >>> print(colored.direct_gain(model, [0, 1, 5])[:, 0, 0].round(2))
        [0.   0.43 0.5 ]

    References:
        Savinov, "Linear optimal filtering under non-white noise", equation (26).
    """
    instants, options = validate_design(model, times), Options.of(integrator, steps, allow_unstable)
    gain_only = options.allow_unstable  # the error is needed only to test its stability
    gain, _, status = _evaluate(model, None, instants, options, gain_only)
    return raise_on_failure(gain, status) if throw else gain


def error_covariance(
    model: Model,
    gain: ArrayLike | FunctionOfTime | None,
    times: TimesLike,
    *,
    integrator: Integrator | None = None,
    steps: int = STEPS,
    allow_unstable: bool = False,
    throw: bool = True,
) -> Float[Array, "times n n"]:
    """The true error covariance of `xhat' = F xhat + gain (z - H xhat)`, from the prior on.

    It has the same limits of size as `direct_gain`.

    Args:
        model: A `LinearSDE` of `n` states, with continuous sensors of `m` outputs in all. They may
            have white noise, unless `gain` is None.
        gain: Shape (n, m), or a function of `t` that returns it, or shape (times, n, m) for gains
            that are interpolated linearly. None stands for `direct_gain`.
        times: Shape (times,), as in `direct_gain`.
        integrator: As in `direct_gain`.
        steps: As in `direct_gain`.
        allow_unstable: As in `direct_gain`.
        throw: Raise on a failure. If false, the result is NaN.

    Returns:
        Shape (times, n, n).

    Raises:
        ValueError: If an argument is invalid, or the direct filter does not support the model.
        RuntimeError: If `throw` is true and the error is unstable, or the integration fails.

    Examples:
        >>> import cfilt
        >>> from cfilt import colored
        >>> noise = colored.Exponential(variance=1, rate=1)
        >>> sensors = {"z": cfilt.ContinuousSensor(H=1, R=noise)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=-1, Q=noise), sensors, cfilt.Gaussian(0, 1))
        >>> print(colored.error_covariance(model, 1.0, [0, 5])[:, 0, 0].round(2))
        [1.   0.33]

    References:
        Savinov, "Linear optimal filtering under non-white noise", equation (16).
    """
    instants, options = validate_design(model, times), Options.of(integrator, steps, allow_unstable)
    K = None if gain is None else _as_gain(gain, "gain")
    if K is not None:
        if isinstance(K, AnyArray) and K.shape == (len(instants), *gain_shape(model)):
            K = PerSample(K)
        _checked_gain(model, K, f", or that for each of the {len(instants)} times", EAGER)
    _, cov, status = _evaluate(model, K, instants, options, False)
    return raise_on_failure(cov, status) if throw else cov


class Direct(AbstractFixedGain):
    """The filter `xhat' = F xhat + A (z - H xhat)`, which adds no states for colored noise.

    Pass it as the `method` of `cfilt.filter`. Each measurement is held over its averaging window,
    and a missing component corrects nothing. The estimate's `cov` is the true error covariance of
    the continuous filter, and allows for missing measurements. Its `log_likelihood` is NaN, since a
    gain that is not Kalman's defines none. It has the same limits of size as `direct_gain`.

    Args:
        gain: `A`, of shape (n, m), or a function of `t` that returns it. By default it is the
            paper's, `direct_gain`.
        integrator: As in `direct_gain`.
        steps: As in `direct_gain`.
        allow_unstable: As in `direct_gain`.

    Raises:
        ValueError: If `gain` is `PerSample`, or `steps` is not a positive integer.

    Examples:
        >>> import cfilt
        >>> from cfilt import colored
        >>> noise = colored.Exponential(variance=1, rate=1)
        >>> sensors = {"z": cfilt.ContinuousSensor(H=1, R=noise)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=-1, Q=noise), sensors, cfilt.Gaussian(0, 1))
        >>> data = {"z": cfilt.Series([0, 1, 2], [1, 1, 1])}
        >>> print(cfilt.filter(model, data, method=colored.Direct(1.0)).mean[:, 0].round(2))
        [0.   0.43 0.49]

    References:
        Savinov, "Linear optimal filtering under non-white noise", equation (15).
    """

    gain: Value | None
    steps: int = eqx.field(static=True)
    allow_unstable: bool = eqx.field(static=True)

    def __init__(
        self,
        gain: ArrayLike | FunctionOfTime | None = None,
        *,
        integrator: Integrator | None = None,
        steps: int = STEPS,
        allow_unstable: bool = False,
    ):
        super().__init__(integrator=integrator)
        self.gain = None if gain is None else _as_gain(gain, "Direct: gain")
        self.steps = as_count(steps, "Direct: steps")
        self.allow_unstable = bool(allow_unstable)

    def _filter(self, model: Model, data: FilterData) -> Estimate:
        refuse_unsupported(model)
        refuse_anomalies(data, "Direct")
        check_shapes(model)
        check_values(model, checks := TracedChecks())
        problem = FixedGainProblem(model, data, self.gain, checks)
        otherwise = ", or be a function of t"
        gain = None if self.gain is None else _checked_gain(model, self.gain, otherwise, checks)

        filter = Filter(Plant(model, problem.dtype), gain, problem.inputs)
        options = Options(self.integrator, self.steps, self.allow_unstable)
        timeline, n = problem.timeline, filter.plant.n
        mean, cov = propagate_error_covariance(
            filter, timeline.start, timeline.times, options, checks, held=problem.held()
        ).moments
        integrals = [Moments(mean[:, n:], cov[:, n:, n:])] * len(model.sensors)
        return problem.estimate(Moments(mean[:, :n], cov[:, :n, :n]), integrals)


def validate_design(model: Model, times: TimesLike) -> Times:
    validate_model(model)
    if not len(instants := as_times(times, "times", ndim=None, dates=False)):
        raise ValueError("times must hold at least one time.")
    check_times(model, instants, EAGER)
    return instants


def validate_model(model: Model) -> None:
    require_kind(model, Model, "model", "a cfilt.Model")
    refuse_unsupported(model)


def _as_gain(gain: ArrayLike | FunctionOfTime, name: str) -> Value:
    if isinstance(gain, PerSample):
        raise ValueError(f"{name} cannot be PerSample. Give a matrix, or a function of t.")
    return as_value(gain, name)


def _checked_gain(model: Model, gain: Value, otherwise: str, checks: Checks) -> Coefficient:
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
    checks.fail_if(
        lambda xp, times: xp.append(False, times[1:] - times[:-1] < 0),
        times,
        message="times are out of order: times[{index}] is earlier than the one before it.",
    )
    message = "times[{index}] is before t0, when the prior holds. State an earlier t0."
    checks.fail_if(lambda _, t, t0: t - t0 < 0, times, start_of(model, times), message=message)


def checked_plant(model: Model, checks: Checks, *others: Any) -> Plant:
    """The plant, in the precision that JAX gives the model and the `others` together."""
    check_shapes(model)
    check_values(model, checks)
    return Plant(model, model_precision(model, others))


@filter_jit
def _evaluate(
    model: Model, gain: Value | None, times: Times, options: Options, gain_only: bool
) -> tuple[Array, Array, Status]:
    checks = TracedChecks()
    plant = checked_plant(model, checks, gain)
    check_times(model, times, checks)
    given = None if gain is None else _checked_gain(model, gain, "", checks)
    gains = given.samples.astype(plant.dtype) if given is not None and given.per_sample else None
    filter = Filter(plant, given if gains is None else None, gain_only=gain_only)
    start = start_of(model, times)
    path = propagate_error_covariance(filter, start, times, options, checks, gains=gains)
    status = checks.status()
    return *nan_on_failure((path.gain, path.moments.cov), status), status
