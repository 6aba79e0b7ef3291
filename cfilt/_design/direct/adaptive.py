"""Built-in kernels: one differential equation per cell, so time and memory are linear."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from cfilt._design.direct.cells import Cells
from cfilt._design.direct.equations import Course, Filter, Loop, noise_rate
from cfilt._design.direct.plant import Instant, Time
from cfilt._math.elimination import reciprocal
from cfilt._math.loops import recomputed
from cfilt._math.magnitudes import PROBES, deviations, fastest_rate, reach
from cfilt._math.matrices import diagonal, matmul, matvec, outer, symmetrize
from cfilt._math.ode import Integrator, integrate
from cfilt._math.transition import Moments, Transition, move


class _State(NamedTuple):
    X: Float[Array, "n k"]  # Cov(x, n): the integrals (23) and (24)
    E: Float[Array, "d k"]  # Cov(y, n)
    transition: Transition  # since the cell's start, so that a wide prior costs no accuracy
    designed: Float[Array, "n n"]  # the transition of `F - A H`


def solve_cells(
    filter: Filter, cells: Cells, prior: Moments, integrator: Integrator, valid: Bool[Array, ""]
) -> tuple[Course, Float[Array, "cells n n"], Bool[Array, " cells"]]:
    """The course, each cell's transition of `F - A H`, and where the solver failed."""
    plant, size = filter.plant, len(prior.mean)
    zeros = jnp.zeros((size, size), plant.dtype)
    origin = Transition(jnp.eye(size, dtype=plant.dtype), zeros[0], zeros)

    def step(carry: tuple, cell: Cells) -> tuple[tuple, tuple]:
        X, E, belief, alive = carry
        kept = filter.kept(cell)
        first = _State(X, kept[:, None] * E, origin, origin.matrix[: plant.n, : plant.n])

        def rate(offset: Time, state: _State) -> _State:
            # After a failure, each later cell would use up all its steps too.
            return jax.tree.map(
                lambda x: jnp.where(alive, x, 0), _rate(filter, cell, offset, state)
            )

        typical = _typical(filter, cell, first)
        last, failure = integrate(integrator, rate, first, zeros[0, 0], cell.length, typical)
        mean, cov = move(
            Moments(kept * belief.mean, outer(kept, kept) * belief.cov), last.transition
        )
        belief = Moments(mean, symmetrize(cov))
        gain = filter.gain_at(cell, cell.length, filter.instant(cell, cell.length), last.X)
        carry = last.X, last.E, belief, alive & (failure == 0)
        return carry, (Course(*gain, belief), last.designed, failure > 0)

    X, E = (jnp.zeros((rows, len(plant.shaping)), plant.dtype) for rows in (plant.n, size))
    return lax.scan(recomputed(step), (X, E, prior, valid), cells)[1]


def _system(filter: Filter, cell: Cells, offset: Time, X: Array) -> tuple[Instant, Loop]:
    now = filter.instant(cell, offset)
    return now, filter.loop(cell, offset, now, filter.gain_at(cell, offset, now, X)[0])


def _rate(filter: Filter, cell: Cells, offset: Time, state: _State) -> _State:
    now, loop = _system(filter, cell, offset, state.X)

    def cross_rate(M: Array, N: Array, cross: Array) -> Array:
        return matmul(M, cross) + matmul(cross, filter.plant.shaping.T) + matmul(N, now.colored)

    matrix, shift, noise, _ = state.transition
    spread = matmul(loop.M, noise)
    return _State(
        cross_rate(now.F, now.G, state.X) if filter.is_papers(cell) else jnp.zeros_like(state.X),
        cross_rate(loop.M, loop.N, state.E),
        Transition(
            matmul(loop.M, matrix),
            matvec(loop.M, shift) + loop.push,
            spread + spread.T + noise_rate(loop, state.E),
        ),
        matmul(loop.designed, state.designed),
    )


def _typical(filter: Filter, cell: Cells, first: _State) -> _State:
    """Rough sizes of the state's entries over a cell, each in its own units."""
    offsets = cell.length * jnp.asarray(PROBES[1:], cell.length.dtype)
    sampled = jax.vmap(lambda offset: _system(filter, cell, offset, first.X))(offsets)
    (now, loop), first = lax.stop_gradient((jax.tree.map(lambda x: abs(x).max(0), sampled), first))
    rate = fastest_rate(block_diag(now.F, loop.M, loop.designed, filter.plant.shaping))
    duration = lax.stop_gradient(jnp.minimum(cell.length, 1 / rate))
    sigma, spread = deviations(now.colored), reach(loop.M, duration)

    def explained(cross: Array) -> Array:
        return matvec(abs(cross), reciprocal(sigma))

    kick, carried = matvec(loop.N, sigma) * duration, explained(first.E)
    added = matvec(spread, jnp.sqrt(kick * (kick + carried) + diagonal(loop.white) * duration))
    x = matvec(reach(now.F, duration), matvec(now.G, sigma) * duration) + explained(first.X)
    return _State(
        outer(x, sigma),
        outer(added + carried, sigma),
        Transition(spread, matvec(spread, loop.push) * duration, outer(added, added)),
        reach(loop.designed, duration),
    )
