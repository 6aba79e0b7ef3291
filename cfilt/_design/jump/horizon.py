"""The cost of a gain over a finite horizon, and the gain that minimizes it.

The probabilities (6) and the moments (13) are integrated forward for the cost (11), and the
costates (14) backward for its gradient: a continuous adjoint method, with checkpoints. The gain is
linear between the horizon's times. Each of its values satisfies (15) averaged over the two
intervals that it acts in, which gives the exact gradient of the cost however coarse the times are.

Lomakina and Smagin, "Robust filtering in continuous systems with jump-like changes of parameters
at random times", Theorem 1.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.linalg import Gain, Square, fastest_rate, matvec, outer, peak_of, vecmat
from cfilt._base.pytrees import tree_where
from cfilt._design.jump.equations import (
    Gains,
    GradientTerms,
    Point,
    Probabilities,
    System,
    conditional_covariances,
    gradient_terms,
    make_point,
    scaled,
)
from cfilt._design.jump.optimize import GainDescent, Solver, far_beyond, outcome_of
from cfilt._gaussian.ode import Integrator, integrate
from cfilt._solvers.balance import Units
from cfilt._solvers.lbfgs import Scalar
from cfilt._solvers.lyapunov import PerMode, adjoint_lyapunov_operator, lyapunov_operator

# An array is linear between times.
GainSchedule = Float[Array, "times n m"] | Callable[[Scalar], Gain]

# The moments are unstable backward in time, so they are restarted from checkpoints this many time
# constants apart.
_CHECKPOINT_SPACING = 3
MAX_CHECKPOINTS = 512
_TOLERANCES = {4: (2e-2, 2e-3), 8: (3e-4, 1e-5)}  # by bytes per number: rough, then fine


class ModeMoments(NamedTuple):
    """The modes' probabilities `p`, and the second moments `X_i = p_i D_i` of the error."""

    p: Probabilities
    X: PerMode

    def rate(self, system: System, K: Gain) -> "ModeMoments":
        unforced = lyapunov_operator(system.closed_loops(K), system.rates, self.X)
        return ModeMoments(vecmat(self.p, system.rates), unforced + scaled(self.p, system.noise(K)))


class Horizon(NamedTuple):
    system: Callable[[Scalar], System]
    initial: ModeMoments
    terminal_weight: PerMode
    starts: Float[Array, " intervals"]
    lengths: Float[Array, " intervals"]
    integrator: Integrator

    def units(self) -> Units:
        """From the largest entries at the `PROBES` of all the intervals."""
        peaks = jax.vmap(partial(peak_of, self.system))(self.starts, self.lengths)
        return jax.tree.map(lambda x: x.max(0), peaks).units(1 / self.lengths.sum())

    def in_units(self, units: Units) -> "Horizon":
        sizes = outer(units.states, units.states)[None]
        return self._replace(
            system=lambda t: self.system(t).in_units(units),
            initial=self.initial._replace(X=self.initial.X / sizes),
            terminal_weight=self.terminal_weight * sizes,
        )


class Segment(NamedTuple):
    """The interval between two of the horizon's times."""

    horizon: Horizon
    gain: GainSchedule
    number: Array

    @property
    def length(self) -> Scalar:
        return self.horizon.lengths[self.number]

    def at(self, elapsed: Scalar) -> tuple[System, Gain]:
        t = self.horizon.starts[self.number] + elapsed.astype(self.horizon.starts.dtype)
        if callable(self.gain):
            return self.horizon.system(t), self.gain(t)
        left, right = self.gain[self.number], self.gain[self.number + 1]
        return self.horizon.system(t), left + (right - left) * (elapsed / self.length)

    def peaks(self) -> "Peaks":
        def magnitudes(elapsed: Scalar) -> Peaks:
            system, K = self.at(elapsed)
            parts = system.closed_loops(K), system.noise(K), system.effective_weight(K)
            return Peaks(*map(abs, (*parts, system.rates)))

        return peak_of(magnitudes, jnp.zeros_like(self.length), self.length)


class Peaks(NamedTuple):
    """The largest magnitudes in an interval. They set the integrator's absolute tolerances."""

    closed: PerMode
    noise: PerMode
    weight: PerMode
    rates: Float[Array, "modes modes"]

    def speed(self) -> Scalar:
        """A bound on how fast the moments change."""
        return 2 * (jax.vmap(fastest_rate)(self.closed).max() + self.rates.max())

    def typical_moments(self, moments: ModeMoments, length: Scalar) -> ModeMoments:
        p, X = lax.stop_gradient(moments)
        duration = lax.stop_gradient(jnp.minimum(length, 1 / self.speed()))
        probabilities = p + vecmat(p, self.rates) * duration
        size = typical_size(self.closed.max(0), self.noise.max(0), X.sum(0), duration)
        return ModeMoments(probabilities, probabilities[:, None, None] * size[None])


def typical_size(F: Square, forcing: Square, present: Square, duration: Scalar) -> Square:
    """The size of a second moment. Its present value counts little, since it may soon decay."""
    little = 1e-4 if F.dtype.itemsize == 8 else 0.1
    deviation = jnp.sqrt(jnp.diagonal(forcing) * duration + little * abs(jnp.diagonal(present)))
    for _ in range(3):
        deviation = deviation + matvec(F, deviation) * (duration / 3)
    return outer(deviation, deviation)


class Trajectory(NamedTuple):
    cost: Scalar
    moments: ModeMoments  # at each time
    failed: Bool[Array, " intervals"]

    def probabilities(self) -> Float[Array, "times modes"]:
        """Zero where one falls below the solver's tolerance within one interval."""
        p = self.moments.p
        resolved = p >= jnp.finfo(p.dtype).eps ** 0.4 * jnp.concatenate([p[:1], p[:-1]])
        return jnp.where(resolved, p, 0)

    def covariances(self) -> Float[Array, "times modes n n"]:
        return jax.vmap(conditional_covariances)(self.probabilities(), self.moments.X)


def finite_horizon_gain(
    horizon: Horizon, solver: Solver, start: Gains, bound: Gains, max_steps: Int[Array, ""]
) -> tuple[Point, Int[Array, ""]]:
    """The best point, whose details are its `Trajectory`, and the outcome."""
    descent = GainDescent(solver, bound, rtol=float(jnp.finfo(start.dtype).eps) ** 0.45)

    def refine(
        state: tuple[Gains, Scalar], tolerance: Scalar
    ) -> tuple[tuple[Gains, Scalar], tuple[Point, Array, Array]]:
        gain, ceiling = state
        point, exhausted = descent.minimize(
            partial(point_along, horizon, bound),
            gain,
            done=lambda p: (p.relative_norm(p.step) < tolerance) | (abs(p.gain).max() > ceiling),
            max_steps=max_steps,
        )
        peak = abs(point.gain).max()
        return (point.gain, jnp.where(peak > 0, 2 * peak, jnp.inf)), (
            point,
            peak > ceiling,
            exhausted,
        )

    # The steps also become small where the gain diverges, but then a second pass moves it again.
    # That pass stops at a ceiling, since the equations grow stiffer with the gain.
    tolerances = jnp.asarray(_TOLERANCES[start.dtype.itemsize], start.dtype)
    first = start, jnp.full((), jnp.inf, start.dtype)
    points, escaped, exhausted = lax.scan(refine, first, tolerances)[1]
    rough, point = (jax.tree.map(lambda leaf, k=k: leaf[k], points) for k in range(2))
    runaway = escaped[1] & (rough.relative_norm(rough.step) < tolerances[0])
    settled = jnp.isfinite(point.cost) & (point.relative_norm(point.step) < tolerances[1])
    converged = settled & ~escaped[1] & (point.relative_norm(point.gain - rough.gain) < 0.2)
    far = abs(point.gain).max() > far_beyond(start, horizon.system(horizon.starts[0]).rate)
    runaway |= far & ~exhausted[1]
    return point, outcome_of(
        started=True, converged=converged, runaway=runaway, exhausted=exhausted[1]
    )


class _Forward(NamedTuple):
    moments: ModeMoments
    cost: Scalar
    probe: ModeMoments | None


class _Backward(NamedTuple):
    moments: ModeMoments
    costates: PerMode
    parts: GradientTerms  # for the gains at the segment's two ends


def integrate_moments(horizon: Horizon, gain: GainSchedule, *, differentiable: bool) -> Trajectory:
    def step(
        carry: tuple[ModeMoments, Array], number: Array
    ) -> tuple[tuple[ModeMoments, Array], tuple[ModeMoments, Scalar, Array]]:
        moments, failed = carry
        segment = Segment(horizon, gain, number)

        def rate(elapsed: Scalar, state: _Forward) -> _Forward:
            (moments, _, probe), (system, K) = state, segment.at(elapsed)
            if probe is not None:
                probe = probe.rate(system._replace(Q=0 * system.Q, V=0 * system.V), K)
            return _Forward(moments.rate(system, K), system.running_cost(K, *moments), probe)

        peaks, zero = segment.peaks(), jnp.zeros_like(segment.length)
        sizes = peaks.typical_moments(moments, segment.length)
        typical_cost = (peaks.weight * sizes.X).sum() * segment.length
        # Steady moments would let the solver take steps too long for their derivatives, so an
        # unforced probe is integrated beside them.
        probe = _probe(sizes) if differentiable else None
        length = jnp.where(failed, 0, segment.length)
        state, scales = _Forward(moments, zero, probe), _Forward(sizes, typical_cost, probe)
        (end, cost, _), failure = integrate(horizon.integrator, rate, state, zero, length, scales)
        failed |= failure > 0
        end = tree_where(failed, moments, end)
        return (end, failed), (end, cost, failed)

    numbers, start = jnp.arange(len(horizon.lengths)), (horizon.initial, jnp.bool_(False))
    (last, _), (later, costs, failed) = lax.scan(step, start, numbers)
    moments = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), horizon.initial, later)
    return Trajectory(costs.sum() + (horizon.terminal_weight * last.X).sum(), moments, failed)


def _probe(sizes: ModeMoments) -> ModeMoments:
    """A start that is far from any equilibrium."""
    uneven = 1 / jnp.arange(1, len(sizes.p) + 1, dtype=sizes.p.dtype) ** 1.5
    return ModeMoments(uneven, uneven[:, None, None] * sizes.X.sum(0)[None])


def point_along(horizon: Horizon, bound: Gains, gain: Gains) -> Point:
    """The cost and its gradient, from a forward and a backward pass."""
    trajectory = integrate_moments(horizon, gain, differentiable=False)

    def step(
        carry: tuple[PerMode, Array], entry: tuple[Array, ModeMoments]
    ) -> tuple[tuple[PerMode, Array], GradientTerms]:
        number, first = entry
        Y, parts, failed = _integrate_backward(Segment(horizon, gain, number), first, *carry)
        return (Y, failed), parts

    entries = (jnp.arange(len(horizon.lengths)), jax.tree.map(lambda x: x[:-1], trajectory.moments))
    end = (horizon.terminal_weight, trajectory.failed.any())
    (_, failed), parts = lax.scan(step, end, entries, reverse=True)
    terms = jax.tree.map(_sum_at_nodes, parts)
    instants = jnp.append(horizon.starts, horizon.starts[-1] + horizon.lengths[-1])
    metric = jax.vmap(lambda terms, t: terms.metric(horizon.system(t).V))(terms, instants)
    cost = jnp.where(failed, jnp.inf, trajectory.cost)
    return make_point(gain, cost, terms.gradient, metric, bound)._replace(details=trajectory)


def _sum_at_nodes(parts: Float[Array, "intervals 2 ..."]) -> Float[Array, "times ..."]:
    zeros = jnp.zeros_like(parts[:1, 0])
    return jnp.concatenate([parts[:, 0], zeros]) + jnp.concatenate([zeros, parts[:, 1]])


def _integrate_backward(
    segment: Segment, first: ModeMoments, Y: PerMode, failed: Bool[Array, ""]
) -> tuple[PerMode, GradientTerms, Bool[Array, ""]]:
    """The costates at the interval's start, and each end's part of the terms of (15)."""
    integrator, peaks = segment.horizon.integrator, segment.peaks()
    needed = jnp.maximum(jnp.ceil(peaks.speed() * segment.length / _CHECKPOINT_SPACING), 1)
    failed |= ~(needed <= MAX_CHECKPOINTS)
    count = jnp.where(failed, 0, needed).astype(jnp.int32)
    spacing = segment.length / needed

    def store(k: Array, stored: ModeMoments) -> ModeMoments:
        moments = jax.tree.map(lambda x: x[k], stored)
        sizes = peaks.typical_moments(moments, spacing)
        rate = lambda elapsed, moments: moments.rate(*segment.at(elapsed))  # noqa: E731
        end, _ = integrate(integrator, rate, moments, k * spacing, spacing, sizes)
        return jax.tree.map(lambda x, new: x.at[k + 1].set(new), stored, end)

    def rate(elapsed: Scalar, state: _Backward) -> _Backward:
        (moments, Y, _), (system, K) = state, segment.at(elapsed)
        unforced = adjoint_lyapunov_operator(system.closed_loops(K), system.rates, Y)
        right = elapsed / segment.length
        terms = gradient_terms(system, K, *moments, Y)
        parts = jax.tree.map(lambda x: -jnp.stack([(1 - right) * x, right * x]), terms)
        Y_rate = -unforced - system.effective_weight(K)
        return _Backward(moments.rate(system, K), Y_rate, parts)

    def backward(
        done: Array, carry: tuple[PerMode, GradientTerms, Array]
    ) -> tuple[PerMode, GradientTerms, Array]:
        (Y, parts, failed), k = carry, count - done
        moments = jax.tree.map(lambda x: x[k], stored)
        duration = jnp.minimum(spacing, 1 / peaks.speed())
        size = typical_size(peaks.closed.max(0).T, peaks.weight.max(0), abs(Y).max(0), duration)
        # The parts integrate accurate quantities, so the step-size control ignores them.
        ignored = jax.tree.map(lambda x: jnp.full_like(x, jnp.finfo(x.dtype).max ** 0.25), parts)
        typical = peaks.typical_moments(moments, spacing)
        sizes = _Backward(typical, jnp.broadcast_to(size, Y.shape), ignored)
        state, length = _Backward(moments, Y, parts), jnp.where(failed, 0, -spacing)
        (_, Y, parts), failure = integrate(integrator, rate, state, k * spacing, length, sizes)
        return Y, parts, failed | (failure > 0)

    stored = jax.tree.map(lambda x: jnp.broadcast_to(x, (MAX_CHECKPOINTS + 1, *x.shape)), first)
    stored = lax.fori_loop(0, count, store, stored)
    shapes = jax.eval_shape(lambda: gradient_terms(*segment.at(spacing), *first, Y))
    zeros = jax.tree.map(lambda x: jnp.zeros((2, *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, count, backward, (Y, zeros, failed))
