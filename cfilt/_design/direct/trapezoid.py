"""Any covariance function: the trapezoid rule on the cells, extrapolated to a step of zero.

The scheme is symmetric in time and never integrates across a kernel's kink at `s = t`. Its error
is thus a series in the square of the step, of which three step sizes cancel two terms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from cfilt._design.direct.cells import Cells
from cfilt._design.direct.equations import Course, Filter, noise_rate
from cfilt._design.direct.history import sum_over_past
from cfilt._design.direct.plant import Plant
from cfilt._design.direct.radius import log_radius
from cfilt._math.matrices import matmul, matvec, outer, sandwich, symmetrize
from cfilt._math.transition import Moments

# Weights on the results of 1, 2 and 3 steps per cell.
_SIXTH_ORDER, _FOURTH_ORDER = (1 / 24, -16 / 15, 81 / 40), (0, -4 / 5, 9 / 5)


class _Steps(NamedTuple):
    times: Float[Array, "steps 2"]  # the start and the end
    half: Float[Array, "steps 1 1"]  # of the length
    colored: Float[Array, "steps 2 k k"]
    used: Int[Array, ""]  # the steps after these have no length


def extrapolate(
    filter: Filter, cells: Cells, prior: Moments
) -> tuple[Course, Course, Float[Array, ""]]:
    """The course, a rougher one that bounds its error, and the error's late `log_radius`."""
    levels, radii = lax.map(lambda parts: _sweep(filter, cells, prior, parts), jnp.arange(1, 4))

    def combined(weights: tuple[float, ...]) -> Course:
        return jax.tree.map(
            lambda x: x[2] + weights[0] * (x[0] - x[2]) + weights[1] * (x[1] - x[2]), levels
        )

    return combined(_SIXTH_ORDER)._replace(sign=levels.sign[2]), combined(_FOURTH_ORDER), radii[2]


def _sweep(filter: Filter, cells: Cells, prior: Moments, parts: Array) -> tuple[Course, Array]:
    """With each cell in `parts` steps. All sweeps have the shapes of the finest, and one code."""
    plant, size = filter.plant, len(cells.length)
    number = jnp.arange(3 * size)[:, None]
    owner = jnp.broadcast_to(jnp.minimum(number // parts, size - 1), (3 * size, 2))
    done = jnp.minimum(number - owner * parts + jnp.arange(2)[None], parts)
    cell = jax.tree.map(lambda x: x[owner], cells)
    offsets = cell.length * (done.astype(plant.dtype) / parts.astype(plant.dtype))
    half = (offsets[:, 1] - offsets[:, 0])[:, None, None] / 2
    now = _at_both_ends(filter.instant)(cell, offsets)
    steps = _Steps(cell.start + offsets, half, now.colored, parts * size)

    X = jnp.zeros_like(now.G)
    if filter.is_papers(cells):
        whole = jnp.ones_like(now.F[:, 0, 0])
        X = _cross_covariance(plant, steps, _cayley(now.F.mean(1), half), now.G, whole)
    gain, sign = _at_both_ends(filter.gain_at)(cell, offsets, now, X)
    loop = _at_both_ends(filter.loop)(cell, offsets, now, gain)
    kept = jnp.where(done[:, :1] == 0, jax.vmap(filter.kept)(cells)[owner[:, 0]], 1)
    T = _cayley(loop.M.mean(1), half)
    E = _cross_covariance(plant, steps, T, loop.N, kept)

    def step(belief: Moments, entry: tuple) -> tuple[Moments, Moments]:
        T, kept, push, noise = entry
        mean = matvec(T, kept * belief.mean + push) + push
        cov = sandwich(T, outer(kept, kept) * belief.cov + noise[0]) + noise[1]
        return (Moments(mean, symmetrize(cov)),) * 2

    noise = half[:, None] * _at_both_ends(noise_rate)(loop, E)
    _, moments = lax.scan(step, prior, (T, kept, half[:, 0] * loop.push.mean(1), noise))
    ends = parts * jnp.arange(1, size + 1) - 1
    course = jax.tree.map(lambda x: x[ends], Course(gain[:, 1], sign[:, 1], moments))
    return course, log_radius(_cayley(loop.designed.mean(1), half), cell.late[:, 0])


def _at_both_ends(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(jax.vmap(function))


def _cayley(M: Float[Array, "steps d d"], half: Float[Array, "steps 1 1"]) -> Array:
    """The trapezoid rule's transition, which decays exactly if the true one does."""
    identity = jnp.eye(M.shape[-1], dtype=M.dtype)[None]
    return identity + jnp.linalg.solve(identity - half * M, 2 * half * M)


def _cross_covariance(
    plant: Plant,
    steps: _Steps,
    T: Float[Array, "steps d d"],
    N: Float[Array, "steps 2 d k"],
    kept: Float[Array, "steps d"],
) -> Float[Array, "steps 2 d k"]:
    """`Cov(y, n)` for a `y` that has the transitions `T` and is driven by `N n`."""
    each, shaped = jax.vmap(matmul), len(plant.shaping)
    carried, early, late = T * kept[:, None, :], each(T, steps.half * N[:, 0]), steps.half * N[:, 1]

    def previous(x: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])

    def step(cross: Array, entry: tuple) -> tuple[Array, Array]:
        matrix, fresh, fading = entry
        return (matmul(matmul(matrix, cross) + fresh, fading.T),) * 2

    weights = early + each(carried, previous(late))  # on the noise at each step's start
    past = sum_over_past(plant.kernel, steps.times, carried, weights[..., shaped:], steps.used)
    if shaped:
        fresh = each(weights, steps.colored[:, 0])[..., :shaped]
        entries = carried, fresh, _cayley(plant.shaping[None], steps.half)
        past = jnp.concatenate([lax.scan(step, jnp.zeros_like(fresh[0]), entries)[1], past], -1)
    ends = past + each(late, steps.colored[:, 1])
    return jnp.stack([kept[:, :, None] * previous(ends), ends], axis=1)
