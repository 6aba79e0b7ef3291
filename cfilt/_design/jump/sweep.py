"""The best gain over a finite horizon: the costates (14) backward, and the gain (15).

The gain is linear between the horizon's times. Each of its values answers for (15) averaged over
the two stretches that it acts in, which is the exact gradient of the criterion however coarse the
times are.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._design.jump.descent import Rule, descend
from cfilt._design.jump.equations import PerMode, Terms, gather, terms_of
from cfilt._design.jump.horizon import Errors, Horizon, Scalar, Stretch, run_forward, typical_size
from cfilt._design.jump.outcome import outcome_of
from cfilt._design.jump.point import Point, make_point
from cfilt._math.ode import integrate

Gains = Float[Array, "times n m"]

# The moments are unstable backward in time, so they are restarted from stored values after this
# many time constants.
_PIECE = 3
_PIECES = 512
_TOLERANCES = {4: (2e-2, 2e-3), 8: (3e-4, 1e-5)}  # by bytes per number: rough, then fine


def best_schedule(
    horizon: Horizon, rule: Rule, start: Gains, bound: Gains, max_steps: Int[Array, ""]
) -> tuple[Point, Int[Array, ""]]:
    """The point's details are its `Course`."""

    def refine(state: tuple[Gains, Scalar], tolerance: Scalar) -> tuple[tuple, tuple]:
        gain, ceiling = state
        point = descend(
            lambda gain: point_along(horizon, bound, gain),
            rule,
            gain,
            bound,
            done=lambda p: (p.share(p.step) < tolerance) | (abs(p.gain).max() > ceiling),
            max_steps=max_steps,
            noise=float(jnp.finfo(start.dtype).eps) ** 0.45,
        )
        peak = abs(point.gain).max()
        return (point.gain, jnp.where(peak > 0, 2 * peak, jnp.inf)), (point, peak > ceiling)

    # The steps also become small where the gain runs away, but then it never stops moving. It is
    # not followed far, since the equations grow stiffer with it.
    tolerances = jnp.asarray(_TOLERANCES[start.dtype.itemsize], start.dtype)
    _, (points, escaped) = lax.scan(refine, (start, jnp.full((), jnp.inf, start.dtype)), tolerances)
    rough, point = (jax.tree.map(lambda leaf, k=k: leaf[k], points) for k in range(2))
    runaway = escaped[1] & (rough.share(rough.step) < tolerances[0])
    settled = jnp.isfinite(point.cost) & (point.share(point.step) < tolerances[1])
    converged = settled & ~escaped[1] & (point.share(point.gain - rough.gain) < 0.2)
    return point, outcome_of(started=True, converged=converged, runaway=runaway)


def point_along(horizon: Horizon, bound: Gains, gain: Gains) -> Point:
    course = run_forward(horizon, gain, differentiable=False)

    def cross(carry: tuple[PerMode, Array], entry: Any) -> tuple[tuple[PerMode, Array], Any]:
        Y, shares, lost = _cross_backward(Stretch(horizon, gain, entry[0]), entry[1], *carry)
        return (Y, lost), (shares, lost)

    entries = (jnp.arange(len(horizon.gaps)), jax.tree.map(lambda x: x[:-1], course.errors))
    end = (horizon.terminal_weight, course.failed.any())
    (_, lost), (shares, _) = lax.scan(cross, end, entries, reverse=True)
    terms = jax.tree.map(_joined, shares)
    instants = jnp.append(horizon.starts, horizon.starts[-1] + horizon.gaps[-1])
    metric = jax.vmap(lambda terms, t: terms.metric(horizon.system(t).V))(terms, instants)
    point = make_point(gain, jnp.where(lost, jnp.inf, course.cost), terms.gradient, metric, bound)
    return point._replace(details=course)


def _joined(shares: Float[Array, "gaps 2 ..."]) -> Float[Array, "times ..."]:
    nothing = jnp.zeros_like(shares[:1, 0])
    return jnp.concatenate([shares[:, 0], nothing]) + jnp.concatenate([nothing, shares[:, 1]])


def _cross_backward(
    stretch: Stretch, first: Errors, Y: PerMode, lost: Bool[Array, ""]
) -> tuple[PerMode, Terms, Bool[Array, ""]]:
    """The costates at the stretch's start, and its terms as shared between its two ends."""
    integrator, peaks = stretch.horizon.integrator, stretch.peaks()
    needed = jnp.maximum(jnp.ceil(peaks.speed() * stretch.length / _PIECE), 1)
    lost |= ~(needed <= _PIECES)
    count = jnp.where(lost, 0, needed).astype(jnp.int32)
    piece = stretch.length / needed

    def store(k: Array, stored: Errors) -> Errors:
        errors = jax.tree.map(lambda x: x[k], stored)
        sizes = peaks.typical_errors(errors, piece)
        rate = lambda elapsed, errors: errors.rate(*stretch.at(elapsed))  # noqa: E731
        end, _ = integrate(integrator, rate, errors, k * piece, piece, sizes)
        return jax.tree.map(lambda x, new: x.at[k + 1].set(new), stored, end)

    def rate(elapsed: Scalar, state: tuple[Errors, PerMode, Terms]) -> tuple:
        (errors, Y, _), (system, K) = state, stretch.at(elapsed)
        costate_rate = -gather(system.closed_loops(K), system.rates, Y) - system.price(K)
        right = elapsed / stretch.length
        terms = terms_of(system, K, *errors, Y)
        shares = jax.tree.map(lambda x: -jnp.stack([(1 - right) * x, right * x]), terms)
        return errors.rate(system, K), costate_rate, shares

    def retrace(done: Array, carry: tuple[PerMode, Terms, Array]) -> tuple[PerMode, Terms, Array]:
        (Y, shares, lost), k = carry, count - done
        errors = jax.tree.map(lambda x: x[k], stored)
        duration = jnp.minimum(piece, 1 / peaks.speed())
        size = typical_size(peaks.closed.max(0).T, peaks.price.max(0), abs(Y).max(0), duration)
        # The shares are sums of what is already controlled, so they need no say in the steps.
        ignored = jax.tree.map(lambda x: jnp.full_like(x, jnp.finfo(x.dtype).max ** 0.25), shares)
        sizes = (peaks.typical_errors(errors, piece), jnp.broadcast_to(size, Y.shape), ignored)
        (_, Y, shares), failure = integrate(
            integrator, rate, (errors, Y, shares), k * piece, jnp.where(lost, 0, -piece), sizes
        )
        return Y, shares, lost | (failure > 0)

    stored = jax.tree.map(lambda x: jnp.broadcast_to(x, (_PIECES + 1, *x.shape)), first)
    stored = lax.fori_loop(0, count, store, stored)
    shapes = jax.eval_shape(lambda: terms_of(*stretch.at(piece), *first, Y))
    nothing = jax.tree.map(lambda x: jnp.zeros((2, *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, count, retrace, (Y, nothing, lost))
