"""`best_gain`: the constant gain with the least true error under colored noise."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._design.direct.equations import Filter
from cfilt._design.direct.follow import STEPS, Options, follow
from cfilt._design.direct.plant import Plant
from cfilt._design.direct.stationary import Gain, settled_covariance, starting_gains
from cfilt._design.direct.verbs import admit, admit_model, check_times, checked_plant, start_of
from cfilt._experiment.gain_search import has_no_end, least, probes_around
from cfilt._math.ode import Integrator
from cfilt._math.times import Times, widest_float
from cfilt._model.arrays import AnyArray, as_floats
from cfilt._model.checks import AT_ONCE, Checks
from cfilt._model.coefficients import Coefficient
from cfilt._model.deferred import Deferred
from cfilt._model.kernels import terms_of
from cfilt._model.markov_kernels import RandomWalk
from cfilt._model.model import Model, gain_shape
from cfilt._model.status import Complaint, Status, spoiled, thrown

_OVER_TIMES = "Pass times=, to tune the gain over those."
_NONE_STABLE = Complaint(
    "No constant gain was found that makes the error dynamics stable: the sensors may not see a "
    f"state that does not decay. {_OVER_TIMES}",
    RuntimeError,
)


class BestGain(eqx.Module):
    """What `best_gain` returns.

    Attributes:
        gain: States by outputs, for `Direct(gain)` or `error_covariance`.
        cost: The trace of `weight` times `cov`, averaged over the times if there are any.
        cov: The error covariance with that gain: stationary, or one per time.
        converged: Whether `gain` is a local minimum. If not, it is the best that was found; the
            cost may fall for as long as the gain grows.
        status: Whether the call succeeded. If it did not, the numbers here are NaN.
    """

    gain: Float[Array, "n m"]
    cost: Float[Array, ""]
    cov: Float[Array, "*times n n"]
    converged: Bool[Array, ""]
    status: Status


def best_gain(
    model: Model,
    times: Any = None,
    *,
    weight: Any = None,
    integrator: Integrator | None = None,
    steps: int = STEPS,
    allow_unstable: bool = False,
    throw: bool = True,
) -> BestGain:
    """The constant gain that minimizes the trace of `weight` times the true error covariance.

    Without `times` that is the stationary covariance, which needs constant coefficients and
    built-in kernels. With them it is the mean of `error_covariance` over them, for any model that
    it takes. `weight` is positive semidefinite, by default the identity. The remaining arguments
    are those of `direct_gain`, and only `throw` matters without `times`.
    """
    admit_model(model)
    instants = None if times is None else admit(model, times)
    weight = as_floats(1.0 if weight is None else weight, "weight")
    _checked_weight(model, weight, AT_ONCE)
    best = _best_gain(model, instants, weight, Options.of(integrator, steps, allow_unstable))
    return thrown(best, best.status) if throw else best


def _checked_weight(model: Model, weight: AnyArray, checks: Checks) -> Coefficient:
    coefficient = Coefficient("weight", weight, gain_shape(model)[:1] * 2, is_covariance=True)
    coefficient.check_shape()
    coefficient.check_values(checks)
    return coefficient


@eqx.filter_jit
def _best_gain(model: Model, times: Times | None, weight: AnyArray, options: Options) -> BestGain:
    checks = Deferred()
    plant = checked_plant(model, checks, weight)
    W = _checked_weight(model, weight, checks).at(None, plant.dtype)
    if times is None:
        _require_stationary(plant)
        now = plant.at(jnp.zeros((), widest_float()), jnp.zeros((), plant.dtype))
        horizon = jnp.full((), jnp.inf, plant.dtype)
    else:
        check_times(model, times, checks)
        horizon = jnp.asarray(times[-1] - start_of(model, times), plant.dtype)
        now = plant.at(jnp.asarray(times[-1].value), horizon)
        horizon = jnp.where(horizon > 0, horizon, jnp.inf)

    def judged(options: Options) -> Callable[[Gain], tuple[Array, Array, Status]]:
        def judge(gain: Gain) -> tuple[Array, Array, Status]:
            own = Deferred()
            if times is None:
                cov, stable = settled_covariance(now, plant.shaping, gain)
                own.add([_NONE_STABLE], jnp.int32(~stable))
            else:
                filter = Filter(plant, Coefficient("gain", gain, gain.shape))
                cov = follow(filter, start_of(model, times), times, options, own).moments.cov
            cost, status = (cov.reshape(-1, *W.shape).mean(0) * W).sum(), own.status()
            return spoiled(cost, status), cov, status

        return judge

    # Over finite times an unstable gain has a cost too, and the search may pass through one.
    lenient = judged(dataclasses.replace(options, allow_unstable=True))
    starts, sizes = starting_gains(*lax.stop_gradient((now, plant.shaping, horizon)))
    gain, converged = least(lambda gain: lenient(gain)[0], starts, sizes)
    costs, covs, statuses = lax.map(judged(options), probes_around(gain))
    checks.add(list(statuses._complaints), statuses._code[0], statuses._index[0], statuses._time[0])
    status = checks.status()
    converged &= status.ok & ~has_no_end(costs)
    return spoiled(BestGain(gain, costs[0], covs[0], converged, status), status)


def _require_stationary(plant: Plant) -> None:
    parts = [plant.motion.F, plant.motion.L, *(c.H for c in plant.channels), *plant.noises]
    for part in [*plant.functions, *(part for part in parts if part and part.varies)]:
        raise ValueError(
            f"{part.name} is a function, which clashes with a stationary gain. {_OVER_TIMES}"
        )
    for noise in plant.noises:
        if noise.colored and any(isinstance(term, RandomWalk) for term in terms_of(noise.value)):
            raise ValueError(
                f"{noise.name}: a RandomWalk never settles, which clashes with a stationary gain. "
                + _OVER_TIMES
            )
