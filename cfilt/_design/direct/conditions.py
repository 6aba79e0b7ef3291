"""What the direct filter asks of a model's values, and of its own results."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._design.direct.equations import Course
from cfilt._design.direct.plant import INSTEAD, Plant
from cfilt._math.matrices import sandwich
from cfilt._model.checks import is_singular
from cfilt._model.deferred import Deferred
from cfilt._model.status import Complaint

_GROWTH = 0.01  # of the error over the second half of the times; less may be rounding
_TOLERANCES = {4: 1e-3, 8: 1e-4}  # on the rougher of two extrapolations, by bytes per number

_OWN_GAIN = f"{INSTEAD} Or give Direct a gain, such as that of colored.best_gain."
UNSOLVED = (
    "At t = {time}: the solve across the gap that ends here ran out of steps, or met NaN. Pass an "
    "Integrator with more max_steps, or with a stiff solver such as diffrax.Kvaerno5()."
)
NOT_FINITE = (
    "At t = {time}: the result is not finite. An unstable error may have overflowed, or a "
    "function of time may have returned NaN."
)
POLE = (
    "By t = {time} the direct gain has passed through infinity: Kv + Kvx H' turned singular. "
    + _OWN_GAIN
)
COARSE = (
    "At t = {time}: the grid is too coarse for this covariance function and these dynamics. Raise "
    "steps= until a step is below half of the shortest time constant."
)
BLURRED = (
    "At t = {time}: times this large are too coarsely rounded for a covariance function. Count "
    "them from t0, or compute in float64."
)
NEGATIVE = (
    "At t = {time}: the error's variance is negative, so a covariance function of the model is not "
    "positive semidefinite."
)
_UNSTABLE = (
    "The error dynamics F - A H are unstable: the error grows over the second half of the times. "
    f"{_OWN_GAIN} To go on regardless, pass allow_unstable=True."
)


def report(
    checks: Deferred,
    wrong: Bool[Array, " epochs"],
    times: Float[Array, " epochs"],
    message: str,
    exception: type[Exception] = RuntimeError,
) -> None:
    checks.add([Complaint(message, exception)], jnp.int32(wrong.any()), time=times[wrong.argmax()])


def check_noises(plant: Plant, times: Float[Array, " epochs"], checks: Deferred) -> None:
    """The noises that are functions, whose values no earlier check has seen."""
    with checks.at_times(times):
        for noise in plant.noises:
            if noise.varies:
                noise.check_stack(checks, jax.vmap(noise.raw)(times), "at t = {time}")
        for noise in plant.functions:
            values = jax.vmap(partial(plant.covariance, noise))(times, times)
            noise.check_stack(checks, values, "at t = s = {time}")


def check_signal(plant: Plant, times: Array, elapsed: Array, checks: Deferred) -> None:
    """(26) needs a `Kv(t, t)` that is finite and positive definite."""
    now = lax.stop_gradient(jax.vmap(plant.at)(times, elapsed))
    white, Kv = _variances(now.white)[:, plant.n :], jax.vmap(sandwich)(now.D, now.colored)
    for name, own in plant.places.items():
        message = (
            f"sensor {name!r}: white noise clashes with the direct gain, which needs a finite "
            f"Kv(t, t). {_OWN_GAIN}"
        )
        report(checks, (white[:, own] > 0).any(1), times, message, ValueError)
    message = (
        "At t = {time}: the sensors' noise has a singular covariance Kv(t, t), which the direct "
        f"gain must invert. {_OWN_GAIN}"
    )
    report(checks, jax.vmap(is_singular)(Kv), times, message, ValueError)


def check_stability(checks: Deferred, log_radius: Float[Array, ""]) -> None:
    checks.add([Complaint(_UNSTABLE, RuntimeError)], jnp.int32(log_radius > _GROWTH))


def judge_grid(
    fine: Course, rough: Course, n: int, ends: Int[Array, " epochs"]
) -> tuple[Bool[Array, " epochs"], Bool[Array, " epochs"]]:
    """Where two extrapolations disagree, and where a variance is negative beyond their error."""
    fine, rough = lax.stop_gradient((fine, rough))
    tolerance = _TOLERANCES[fine.gain.dtype.itemsize]

    def size(x: Array) -> Array:
        """The median stands in where something starts from zero, or crosses it."""
        return abs(x) + jnp.median(abs(x), axis=0, keepdims=True)

    def apart(a: Array, b: Array, scale: Array) -> Array:
        return (abs(a - b) > tolerance * scale).reshape(len(a), -1).any(1)

    (mean, cov), (other_mean, other_cov) = (
        (course.moments.mean[:, :n], course.moments.cov[:, :n, :n]) for course in (fine, rough)
    )
    variance, gain = _variances(cov), size(fine.gain)
    sigma = jnp.sqrt(size(variance))
    coarse = (
        apart(fine.gain, rough.gain, gain + tolerance * gain.max(2, keepdims=True))
        | apart(mean, other_mean, size(mean) + sigma)
        | apart(cov, other_cov, sigma[:, :, None] * sigma[:, None, :])
    )
    return coarse[ends], (variance < -tolerance * sigma**2).any(1)[ends]


def _variances(cov: Float[Array, "count n n"]) -> Float[Array, "count n"]:
    return jnp.diagonal(cov, axis1=1, axis2=2)
