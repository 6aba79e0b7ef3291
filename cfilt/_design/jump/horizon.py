"""The criterion (11): the probabilities (6) and the moments (13), forward over a finite horizon."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._design.jump.equations import (
    Gain,
    PerMode,
    Probabilities,
    System,
    conditional,
    scaled,
    spread,
)
from cfilt._math.magnitudes import fastest_rate, peak_of
from cfilt._math.matrices import matvec, outer, vecmat
from cfilt._math.ode import Integrator, integrate
from cfilt._math.pytrees import either

Scalar = Float[Array, ""]
Schedule = Float[Array, "times n m"] | Callable[[Scalar], Gain]  # an array is linear between times


class Errors(NamedTuple):
    p: Probabilities
    X: PerMode

    def rate(self, system: System, K: Gain) -> "Errors":
        unforced = spread(system.closed_loops(K), system.rates, self.X)
        return Errors(vecmat(self.p, system.rates), unforced + scaled(self.p, system.noise(K)))


class Horizon(NamedTuple):
    system: Callable[[Scalar], System]
    initial: Errors
    terminal_weight: PerMode
    starts: Float[Array, " gaps"]
    gaps: Float[Array, " gaps"]
    integrator: Integrator


class Stretch(NamedTuple):
    """The span between two of the horizon's times."""

    horizon: Horizon
    gain: Schedule
    number: Array

    @property
    def length(self) -> Scalar:
        return self.horizon.gaps[self.number]

    def at(self, elapsed: Scalar) -> tuple[System, Gain]:
        t = self.horizon.starts[self.number] + elapsed.astype(self.horizon.starts.dtype)
        if callable(self.gain):
            return self.horizon.system(t), self.gain(t)
        left, right = self.gain[self.number], self.gain[self.number + 1]
        return self.horizon.system(t), left + (right - left) * (elapsed / self.length)

    def peaks(self) -> "Peaks":
        def magnitudes(elapsed: Scalar) -> Peaks:
            system, K = self.at(elapsed)
            parts = (system.closed_loops(K), system.noise(K), system.price(K), system.rates)
            return Peaks(*map(abs, parts))

        return peak_of(magnitudes, jnp.zeros_like(self.length), self.length)


class Peaks(NamedTuple):
    """The largest magnitudes in a stretch. They set the integrator's absolute tolerances."""

    closed: PerMode
    noise: PerMode
    price: PerMode
    rates: Float[Array, "modes modes"]

    def speed(self) -> Scalar:
        """A bound on how fast the moments change."""
        return 2 * (jax.vmap(fastest_rate)(self.closed).max() + self.rates.max())

    def typical_errors(self, errors: Errors, length: Scalar) -> Errors:
        p, X = lax.stop_gradient(errors)
        duration = lax.stop_gradient(jnp.minimum(length, 1 / self.speed()))
        shares = p + vecmat(p, self.rates) * duration
        size = typical_size(self.closed.max(0), self.noise.max(0), X.sum(0), duration)
        return Errors(shares, shares[:, None, None] * size[None])


def typical_size(
    F: Float[Array, "n n"], forcing: Float[Array, "n n"], now: Float[Array, "n n"], duration: Scalar
) -> Float[Array, "n n"]:
    """The size of a second moment. Its present value counts little, since it may soon decay."""
    little = 1e-4 if F.dtype.itemsize == 8 else 0.1
    deviation = jnp.sqrt(jnp.diagonal(forcing) * duration + little * abs(jnp.diagonal(now)))
    for _ in range(3):
        deviation = deviation + matvec(F, deviation) * (duration / 3)
    return outer(deviation, deviation)


class Course(NamedTuple):
    cost: Scalar
    errors: Errors  # at each time
    failed: Bool[Array, " gaps"]

    def covariances(self) -> Float[Array, "times modes n n"]:
        """A probability that collapses within one stretch is below the solver's tolerance."""
        p, X = self.errors
        resolved = p >= jnp.finfo(p.dtype).eps ** 0.4 * jnp.concatenate([p[:1], p[:-1]])
        return jax.vmap(conditional)(jnp.where(resolved, p, 0), X)


def run_forward(horizon: Horizon, gain: Schedule, *, differentiable: bool) -> Course:
    def cross(carry: tuple[Errors, Array], number: Array) -> tuple[tuple[Errors, Array], tuple]:
        errors, lost = carry
        stretch = Stretch(horizon, gain, number)

        def rate(elapsed: Scalar, state: tuple) -> tuple:
            (errors, _, probe), (system, K) = state, stretch.at(elapsed)
            if differentiable:
                probe = probe.rate(system._replace(Q=0 * system.Q, V=0 * system.V), K)
            return errors.rate(system, K), system.running_cost(K, *errors), probe

        peaks, zero = stretch.peaks(), jnp.zeros_like(stretch.length)
        sizes = peaks.typical_errors(errors, stretch.length)
        expense = (peaks.price * sizes.X).sum() * stretch.length
        # Settled moments would let the solver take steps too long for their derivatives.
        probe = _probe(sizes) if differentiable else None
        length = jnp.where(lost, 0, stretch.length)
        (end, cost, _), failure = integrate(
            horizon.integrator, rate, (errors, zero, probe), zero, length, (sizes, expense, probe)
        )
        lost |= failure > 0
        end = either(lost, errors, end)
        return (end, lost), (end, cost, lost)

    numbers = jnp.arange(len(horizon.gaps))
    (last, _), (later, costs, failed) = lax.scan(
        cross, (horizon.initial, jnp.bool_(False)), numbers
    )
    errors = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), horizon.initial, later)
    return Course(costs.sum() + (horizon.terminal_weight * last.X).sum(), errors, failed)


def _probe(sizes: Errors) -> Errors:
    """A start that is far from any equilibrium."""
    uneven = 1 / jnp.arange(1, len(sizes.p) + 1, dtype=sizes.p.dtype) ** 1.5
    return Errors(uneven, uneven[:, None, None] * sizes.X.sum(0)[None])
