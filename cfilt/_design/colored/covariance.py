"""The direct filter's gain, estimate and true error covariance over time.

The numbers refer to Savinov, "Linear optimal filtering under non-white noise".
`propagate_error_covariance` cuts the time into cells, and chooses one of two schemes:

- With built-in kernels, `solve_cells` integrates one differential equation per cell, so time and
  memory are linear in the number of cells.
- With any covariance function, `extrapolate` applies the trapezoid rule and Richardson
  extrapolation. The rule is symmetric in time and never integrates across a kernel's kink at
  `s = t`. Its error is thus a series in the square of the step, and three step sizes cancel two
  terms of it. An oscillation whose period divides all three steps looks constant to them all
  (aliasing), so a fourth pass, on nodes that are moved at random, must agree too.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.control_flow import remat
from cfilt._base.linalg import (
    PROBES,
    deviations,
    diagonal,
    diagonals,
    fastest_rate,
    matmul,
    matvec,
    outer,
    pad_to,
    reach,
    reciprocal,
    sandwich,
    symmetrize,
)
from cfilt._base.pytrees import pytree, static
from cfilt._base.status import ErrorTemplate, TracedChecks, is_singular
from cfilt._base.times import Times
from cfilt._design.colored.equations import (
    INSTEAD,
    Cells,
    ErrorDynamics,
    Filter,
    Plant,
    PlantMatrices,
    Time,
    noise_rate,
)
from cfilt._design.fixed_gain import Held, fail_at_first
from cfilt._design.limits import require_workspace
from cfilt._gaussian.ode import Integrator, integrate
from cfilt._gaussian.state import Moments, Transition, predict_moments
from cfilt._model.coerce import as_count, require_kind
from cfilt._model.model import prior_coefficients
from cfilt._solvers.balance import solve_balanced
from cfilt._solvers.riccati import log_spectral_radius

Pair = tuple[Array, Array]

STEPS = 500
_MAX_CELLS = 10**6  # with a covariance function, where time is quadratic: this many take over a day
_MAX_TIME_ROUNDING = 0.05  # as a fraction of an average cell
_MAX_LOG_GROWTH = 0.01  # of the error over the second half of the times; less may be rounding
_TOLERANCES = {4: 1e-3, 8: 1e-4}  # on the rougher of two extrapolations, by bytes per number

# The fourth pass moves each cell's two inner nodes toward or away from each other, by up to this
# fraction of the cell. That raises the rule's error by at most `54 * _JITTER**2` of itself, 9%.
_JITTER, _JITTER_ERROR = 0.04, 0.1
_JITTER_SENSITIVITY = 0.3  # about the least share of an aliased term that the fourth pass removes

_OWN_GAIN = f"{INSTEAD} Or give Direct a gain, such as that of colored.best_gain."
_UNSOLVED = (
    "At t = {time}: the solve over the interval that ends here ran out of steps, or met NaN. Pass "
    "an Integrator with more max_steps, or with a stiff solver such as diffrax.Kvaerno5()."
)
_NOT_FINITE = (
    "At t = {time}: the result is not finite. An unstable error may have overflowed, or a "
    "function of time may have returned NaN."
)
_POLE = (
    "By t = {time} the direct gain has passed through infinity: Kv + Kvx H' turned singular. Kv is "
    "the covariance of the sensors' noise, and Kvx is its covariance with the state. "
)
_COARSE_GRID = (
    "At t = {time}: the grid is too coarse for this covariance function and these dynamics. Raise "
    "steps= until a step is below half of the shortest time constant, which for an oscillation is "
    "a twelfth of its period."
)
_COARSE_TIMES = (
    "At t = {time}: times this large are too coarsely rounded for a covariance function. Count "
    "them from t0, or compute in float64."
)
_NEGATIVE = (
    "At t = {time}: the error's variance is negative, so a covariance function of the model is not "
    "positive semidefinite."
)
_UNSTABLE = (
    "The error dynamics F - A H are unstable: the error grows over the second half of the times. "
    f"{_OWN_GAIN} To go on regardless, pass allow_unstable=True."
)


class ErrorTrajectory(NamedTuple):
    """The values at the end of each cell."""

    gain: Float[Array, "cells n m"]
    sign: Float[Array, " cells"]  # of the determinant of what (26) inverts
    moments: Moments


@pytree
class Options:
    integrator: Integrator | None
    steps: int = static()
    allow_unstable: bool = static()

    @staticmethod
    def of(integrator: Integrator | None, steps: int, allow_unstable: bool) -> "Options":
        require_kind(integrator, Integrator | None, "integrator", "a cfilt.Integrator")
        return Options(integrator, as_count(steps, "steps"), bool(allow_unstable))


def propagate_error_covariance(
    filter: Filter,
    start: Times,
    times: Times,
    options: Options,
    checks: TracedChecks,
    *,
    held: Held | None = None,
    gains: Float[Array, "epochs n m"] | None = None,
) -> ErrorTrajectory:
    """The gain and the moments at each of `times`. Failures go to `checks`.

    `held` is the data to filter, if there is any. `gains` are interpolated linearly between times.
    """
    plant, dtype = filter.plant, filter.plant.dtype
    if plant.function_noises and options.integrator is not None:
        raise ValueError(
            f"An integrator is not supported with {plant.function_noises[0].name}, a "
            "covariance function, which is integrated on a grid. Set steps= instead."
        )
    size = plant.n if held is None else plant.n + plant.m
    _require_size(plant, size, len(times), options.steps)
    # Two steps put the end of a cell at half time, from where stability is judged.
    cells, ends = _cut_into_cells(
        start, times, options.steps if plant.function_noises else 2, dtype, held, gains
    )
    timestamps, elapsed = ((x + cells.length)[ends] for x in (cells.start, cells.elapsed))
    _check_noises(plant, timestamps, checks)
    if filter.uses_savinov_gain(cells):
        _check_sensor_noise(plant, timestamps, elapsed, checks)

    def fail_at(wrong: Array, message: str, exception: type[Exception] = RuntimeError) -> None:
        fail_at_first(checks, wrong, timestamps, ErrorTemplate(message, exception))

    mean, cov = (part.at(None, dtype) for part in prior_coefficients(plant.model.prior))
    mean = jnp.zeros_like(mean) if held is None else mean
    prior = Moments(pad_to(mean, size), pad_to(cov, size, size))
    if plant.function_noises:
        path, inexact, negative, growth = extrapolate(filter, cells, prior)
        rounding = jnp.finfo(timestamps.dtype).eps * abs(timestamps) * len(cells.length)
        fail_at((elapsed > 0) & (rounding > _MAX_TIME_ROUNDING * elapsed[-1]), _COARSE_TIMES)
    else:
        integrator, valid = options.integrator or Integrator(), checks.status().ok
        path, transitions, failed = solve_cells(filter, cells, prior, integrator, valid)
        growth, inexact = log_growth(transitions, cells.late), jnp.cumsum(failed) > 0

    fail_at(lax.cummin(lax.stop_gradient(path.sign))[ends] < 0, _POLE + _OWN_GAIN)
    if not options.allow_unstable:
        checks.add([ErrorTemplate(_UNSTABLE, RuntimeError)], jnp.int32(growth > _MAX_LOG_GROWTH))
    fail_at(inexact[ends], _COARSE_GRID if plant.function_noises else _UNSOLVED)
    path = jax.tree.map(lambda x: x[ends], path)
    flat = jnp.hstack([x.reshape(len(ends), -1) for x in jax.tree.leaves(path)])
    fail_at(~jnp.isfinite(flat).all(1), _NOT_FINITE)
    if plant.function_noises:
        fail_at(negative[ends], _NEGATIVE, ValueError)
    return jax.tree.map(lambda x: x[1:], path)


def _require_size(plant: Plant, size: int, times: int, steps: int) -> None:
    what, remedy = f"The error of {plant.n:,} states at {times:,} times", "Give fewer times."
    numbers = 2 * times * size**2
    if plant.function_noises:
        what, remedy = f"{what} and {steps:,} steps", f"Give fewer times or steps=. {INSTEAD}"
        if times + steps > _MAX_CELLS:
            raise ValueError(
                f"{what} is too large: with a covariance function the work is quadratic in their "
                f"sum, and the limit on that is {_MAX_CELLS:,}. {remedy}"
            )
        k = len(plant.shaping_F) + sum(noise.shape[0] for noise in plant.function_noises)
        numbers = (times + steps) * 6 * (4 * size**2 + size * k + k**2)
    require_workspace(numbers, plant.dtype, what, remedy)


def _cut_into_cells(
    start: Times,
    times: Times,
    steps: int,
    dtype: jnp.dtype,
    held: Held | None,
    gains: Float[Array, "epochs n m"] | None,
) -> tuple[Cells, Int[Array, " epochs+1"]]:
    """The cells, and the indices of those that end at `start` and at each of `times`.

    A cell's length comes from its own interval, so it keeps its digits late in a long record.
    """
    ends = Times.join([start, times])
    starts = Times.join([start, ends[:-1]])
    intervals, before = (jnp.asarray(x, dtype) for x in (ends - starts, starts - start))
    after = lax.stop_gradient(jnp.asarray(ends - start, dtype))

    grid = after[-1] * jnp.arange(1, steps, dtype=dtype) / steps
    within = jnp.minimum(jnp.searchsorted(after, grid), len(intervals) - 1)
    fractions = jnp.clip((grid - before[within]) * reciprocal(intervals[within]), 0, 1)
    epochs = jnp.arange(len(intervals), dtype=within.dtype)
    places = within + jnp.arange(steps - 1, dtype=within.dtype)
    last = epochs + jnp.searchsorted(within, epochs, side="right")
    count = len(intervals) + steps - 1
    interval = jnp.zeros(count, epochs.dtype).at[last].set(epochs).at[places].set(within)
    until = jnp.ones(count, dtype).at[places].set(lax.stop_gradient(fractions))
    first = jnp.append(True, interval[1:] != interval[:-1])
    since = jnp.where(first, 0, jnp.roll(until, 1))

    offset, length = since * intervals[interval], (until - since) * intervals[interval]
    elapsed = before[interval] + offset
    if held is not None:
        # The padding is for the empty interval that ends at `start`.
        held = Held(*(jnp.pad(x, ((1, 0), (0, 0)))[interval] for x in held))
        held = held._replace(restarts=held.restarts & first[:, None])
    ramp = None
    if gains is not None:
        left, right = (gains[jnp.maximum(interval - back, 0)] for back in (2, 1))
        slope = (right - left) * reciprocal(intervals)[interval, None, None]
        ramp = left + slope * offset[:, None, None], slope
    late = elapsed + length / 2 > after[-1] / 2
    cell_starts = starts.as_instants(start)[interval] + offset
    return Cells(cell_starts, elapsed, length, late, held, ramp), last


def log_growth(transitions: Float[Array, "cells n n"], counted: Bool[Array, " cells"]) -> Array:
    """The logarithm of the spectral radius of the product of the `counted` transitions."""
    identity = jnp.eye(transitions.shape[-1], dtype=transitions.dtype)

    def multiply(product: Array, transition: Array) -> tuple[Array, Array]:
        product = matmul(transition, product)
        norm = jnp.maximum(abs(product).max(), jnp.finfo(product.dtype).tiny)
        return product / norm, jnp.log(norm)

    factors = jnp.where(counted[:, None, None], lax.stop_gradient(transitions), identity[None])
    product, logs = lax.scan(multiply, identity, factors)
    return logs.sum() + log_spectral_radius(product)


class _State(NamedTuple):
    X: Float[Array, "n k"]  # Cov(x, n): the integrals (23) and (24)
    E: Float[Array, "d k"]  # Cov(y, n)
    transition: Transition  # since the cell's start, so that a wide prior costs no accuracy
    closed_loop: Float[Array, "n n"]  # the transition of `F - A H`


class _Carry(NamedTuple):
    X: Float[Array, "n k"]
    E: Float[Array, "d k"]
    moments: Moments
    alive: Bool[Array, ""]  # no solve has failed so far


def solve_cells(
    filter: Filter, cells: Cells, prior: Moments, integrator: Integrator, valid: Bool[Array, ""]
) -> tuple[ErrorTrajectory, Float[Array, "cells n n"], Bool[Array, " cells"]]:
    """The trajectory, each cell's transition of `F - A H`, and where the solver failed."""
    plant, size = filter.plant, len(prior.mean)
    zeros = jnp.zeros((size, size), plant.dtype)
    origin = Transition(jnp.eye(size, dtype=plant.dtype), zeros[0], zeros)

    def step(carry: _Carry, cell: Cells) -> tuple[_Carry, tuple[ErrorTrajectory, Array, Array]]:
        X, E, moments, alive = carry
        kept = filter.kept(cell)
        first = _State(X, kept[:, None] * E, origin, origin.A[: plant.n, : plant.n])

        def rate(offset: Time, state: _State) -> _State:
            # After a failure, each later cell would use up all its steps too.
            rates = _rate(filter, cell, offset, state)
            return jax.tree.map(lambda x: jnp.where(alive, x, 0), rates)

        typical = _tolerance_scales(filter, cell, first)
        last, failure = integrate(integrator, rate, first, zeros[0, 0], cell.length, typical)
        restarted = Moments(kept * moments.mean, outer(kept, kept) * moments.cov)
        mean, cov = predict_moments(restarted, last.transition)
        moments = Moments(mean, symmetrize(cov))
        gain = filter.gain_at(cell, cell.length, filter.matrices_at(cell, cell.length), last.X)
        carry = _Carry(last.X, last.E, moments, alive & (failure == 0))
        return carry, (ErrorTrajectory(*gain, moments), last.closed_loop, failure > 0)

    X, E = (jnp.zeros((rows, len(plant.shaping_F)), plant.dtype) for rows in (plant.n, size))
    return lax.scan(remat(step), _Carry(X, E, prior, valid), cells)[1]


def _system(
    filter: Filter, cell: Cells, offset: Time, X: Array
) -> tuple[PlantMatrices, ErrorDynamics]:
    now = filter.matrices_at(cell, offset)
    return now, filter.dynamics(cell, offset, now, filter.gain_at(cell, offset, now, X)[0])


def _rate(filter: Filter, cell: Cells, offset: Time, state: _State) -> _State:
    now, dynamics = _system(filter, cell, offset, state.X)

    def cross_rate(M: Array, N: Array, cross: Array) -> Array:
        return matmul(M, cross) + matmul(cross, filter.plant.shaping_F.T) + matmul(N, now.colored)

    X, E, (A, b, Q, *_), closed_loop = state
    MQ = matmul(dynamics.M, Q)
    dX = cross_rate(now.F, now.G, X) if filter.uses_savinov_gain(cell) else jnp.zeros_like(X)
    dA, db = matmul(dynamics.M, A), matvec(dynamics.M, b) + dynamics.drive
    dQ = MQ + MQ.T + noise_rate(dynamics, E)
    dE = cross_rate(dynamics.M, dynamics.N, E)
    return _State(dX, dE, Transition(dA, db, dQ), matmul(dynamics.closed_loop, closed_loop))


def _tolerance_scales(filter: Filter, cell: Cells, first: _State) -> _State:
    """Rough sizes of the state's entries over a cell, each in its own units."""
    offsets = cell.length * jnp.asarray(PROBES[1:], cell.length.dtype)
    sampled = jax.vmap(lambda offset: _system(filter, cell, offset, first.X))(offsets)
    peaks = jax.tree.map(lambda x: abs(x).max(0), sampled)
    (now, dynamics), first = lax.stop_gradient((peaks, first))
    rate = fastest_rate(block_diag(now.F, dynamics.M, dynamics.closed_loop, filter.plant.shaping_F))
    duration = lax.stop_gradient(jnp.minimum(cell.length, 1 / rate))
    sigma, spread = deviations(now.colored), reach(dynamics.M, duration)

    def explained(cross: Array) -> Array:
        return matvec(abs(cross), reciprocal(sigma))

    process_noise, carried = matvec(dynamics.N, sigma) * duration, explained(first.E)
    variances = process_noise * (process_noise + carried) + diagonal(dynamics.white) * duration
    added = matvec(spread, jnp.sqrt(variances))
    x = matvec(reach(now.F, duration), matvec(now.G, sigma) * duration) + explained(first.X)
    transition = Transition(spread, matvec(spread, dynamics.drive) * duration, outer(added, added))
    X, E = outer(x, sigma), outer(added + carried, sigma)
    return _State(X, E, transition, reach(dynamics.closed_loop, duration))


# Weights on the results of 1, 2 and 3 steps per cell.
_SIXTH_ORDER, _FOURTH_ORDER = (1 / 24, -16 / 15, 81 / 40), (0, -4 / 5, 9 / 5)


class _Steps(NamedTuple):
    times: Float[Array, "steps 2"]  # the start and the end
    half: Float[Array, "steps 1 1"]  # of the length
    colored: Float[Array, "steps 2 k k"]
    used: Int[Array, ""]  # the steps after these have no length


def extrapolate(
    filter: Filter, cells: Cells, prior: Moments
) -> tuple[ErrorTrajectory, Bool[Array, " cells"], Bool[Array, " cells"], Float[Array, ""]]:
    """The trajectory, where it is inexact, where a variance is negative, and the `log_growth`."""
    dtype = filter.plant.dtype
    shifts = np.zeros((4, len(cells.length)), dtype)
    shifts[3] = np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(cells.length))
    passes = jnp.array([1, 2, 3, 3]), shifts
    levels, growth = lax.map(lambda own: _trapezoid(filter, cells, prior, *own), passes)

    def combined(weights: tuple[float, ...]) -> ErrorTrajectory:
        return jax.tree.map(
            lambda x: x[2] + weights[0] * (x[0] - x[2]) + weights[1] * (x[1] - x[2]), levels
        )

    fine, rough = combined(_SIXTH_ORDER)._replace(sign=levels.sign[2]), combined(_FOURTH_ORDER)
    even, jittered = (jax.tree.map(lambda x, k=k: x[k], levels) for k in (2, 3))
    errors = _grid_errors(*lax.stop_gradient((fine, rough, even, jittered)), filter.plant.n)
    return fine, *errors, growth[2]


def _trapezoid(
    filter: Filter, cells: Cells, prior: Moments, parts: Array, shifts: Float[Array, " cells"]
) -> tuple[ErrorTrajectory, Array]:
    """Take `parts` steps per cell. The shapes are those of three, so that it compiles once.

    `shifts` move the inner nodes of three steps, and keep them symmetric within their cell.
    """
    plant, size = filter.plant, len(cells.length)
    number = jnp.arange(3 * size)[:, None]
    owner = jnp.broadcast_to(jnp.minimum(number // parts, size - 1), (3 * size, 2))
    done = jnp.minimum(number - owner * parts + jnp.arange(2)[None], parts)
    cell = jax.tree.map(lambda x: x[owner], cells)
    moved = shifts[owner] * jnp.array([0, 1, -1, 0], plant.dtype)[done]
    offsets = cell.length * (done.astype(plant.dtype) / parts.astype(plant.dtype) + moved)
    half = (offsets[:, 1] - offsets[:, 0])[:, None, None] / 2
    now = _at_both_ends(filter.matrices_at)(cell, offsets)
    steps = _Steps(cell.start + offsets, half, now.colored, parts * size)

    X = jnp.zeros_like(now.G)
    if filter.uses_savinov_gain(cells):
        whole = jnp.ones_like(now.F[:, 0, 0])
        X = _cross_covariance(plant, steps, _cayley(now.F.mean(1), half), now.G, whole)
    gain, sign = _at_both_ends(filter.gain_at)(cell, offsets, now, X)
    dynamics = _at_both_ends(filter.dynamics)(cell, offsets, now, gain)
    kept = jnp.where(done[:, :1] == 0, jax.vmap(filter.kept)(cells)[owner[:, 0]], 1)
    T = _cayley(dynamics.M.mean(1), half)
    E = _cross_covariance(plant, steps, T, dynamics.N, kept)

    def step(moments: Moments, entry: tuple[Array, ...]) -> tuple[Moments, Moments]:
        T, kept, drive, noise = entry
        mean = matvec(T, kept * moments.mean + drive) + drive
        cov = sandwich(T, outer(kept, kept) * moments.cov + noise[0]) + noise[1]
        return (Moments(mean, symmetrize(cov)),) * 2

    noise = half[:, None] * _at_both_ends(noise_rate)(dynamics, E)
    _, moments = lax.scan(step, prior, (T, kept, half[:, 0] * dynamics.drive.mean(1), noise))
    ends = parts * jnp.arange(1, size + 1) - 1
    path = jax.tree.map(lambda x: x[ends], ErrorTrajectory(gain[:, 1], sign[:, 1], moments))
    return path, log_growth(_cayley(dynamics.closed_loop.mean(1), half), cell.late[:, 0])


def _at_both_ends(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(jax.vmap(function))


def _cayley(M: Float[Array, "steps d d"], half: Float[Array, "steps 1 1"]) -> Array:
    """The trapezoid rule's transition, which decays exactly if the true one does."""
    identity = jnp.eye(M.shape[-1], dtype=M.dtype)[None]
    return identity + jax.vmap(solve_balanced)(identity - half * M, 2 * half * M)


def _cross_covariance(
    plant: Plant,
    steps: _Steps,
    T: Float[Array, "steps d d"],
    N: Float[Array, "steps 2 d k"],
    kept: Float[Array, "steps d"],
) -> Float[Array, "steps 2 d k"]:
    """`Cov(y, n)` for a `y` that has the transitions `T` and is driven by `N n`."""
    each, shaped = jax.vmap(matmul), len(plant.shaping_F)
    carried, early, late = T * kept[:, None, :], each(T, steps.half * N[:, 0]), steps.half * N[:, 1]

    def previous(x: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])

    def step(cross: Array, entry: tuple[Array, Array, Array]) -> Pair:
        matrix, fresh, shaping = entry
        return (matmul(matmul(matrix, cross) + fresh, shaping.T),) * 2

    weights = early + each(carried, previous(late))  # on the noise at each step's start
    past = sum_over_past(plant.kernel, steps.times, carried, weights[..., shaped:], steps.used)
    if shaped:
        fresh = each(weights, steps.colored[:, 0])[..., :shaped]
        entries = carried, fresh, _cayley(plant.shaping_F[None], steps.half)
        past = jnp.concatenate([lax.scan(step, jnp.zeros_like(fresh[0]), entries)[1], past], -1)
    ends = past + each(late, steps.colored[:, 1])
    return jnp.stack([kept[:, :, None] * previous(ends), ends], axis=1)


class _Node(NamedTuple):
    """One step of `sum_over_past`, or a block of them."""

    number: Int[Array, ""]  # of a block among all, or of a step within its block
    end: Float[Array, "*width"]
    matrix: Float[Array, "*width d d"]
    weight: Float[Array, "*width d k"]


class _Tile(NamedTuple):
    """The nodes of a past block, with their weights propagated to the present one."""

    number: Int[Array, ""]
    times: Float[Array, " width"]
    weights: Float[Array, "d width k"]


def sum_over_past(
    kernel: Callable[[Array, Array], list[Array]],
    times: Float[Array, "steps 2"],
    matrices: Float[Array, "steps d d"],
    weights: Float[Array, "steps d k"],
    count: Int[Array, ""],
) -> Float[Array, "steps d k"]:
    """`Cov(y, n)` after each of the first `count` steps of `y = matrix y + weight n(start)`.

    `times` holds each step's start and end, and `kernel` gives the blocks of a block-diagonal
    covariance. Every past node counts, so time is quadratic. The nodes are taken in blocks: only
    one weight per node and one tile of the kernel are stored, and future tiles are skipped.
    """
    steps, d, k = weights.shape
    width = math.isqrt(steps - 1) + 1
    blocks = -(-steps // width)

    def in_blocks(x: Array) -> Array:
        filled = x[jnp.minimum(jnp.arange(blocks * width), steps - 1)]
        return filled.reshape(blocks, width, *x.shape[1:])

    starts, numbers = in_blocks(times[:, 0]), jnp.arange(blocks)

    def kernel_sum(t: Array, nodes: Array, weights: Float[Array, "d width k"]) -> Array:
        # A node that is still to come has no weight, but must not ask the kernel for `s > t`.
        values = jax.vmap(lambda s: kernel(t, jnp.where(s < t, s, t)))(nodes)
        parts = jnp.split(weights, np.cumsum([K.shape[1] for K in values[:-1]], dtype=int), axis=2)
        sums = [
            jnp.einsum("djk,jlk->dl", part, K, precision="highest")
            for part, K in zip(parts, values, strict=True)
        ]
        return jnp.concatenate(sums, axis=1)

    def propagated(matrix: Array, weights: Array) -> Array:
        return matmul(matrix, weights.reshape(d, -1)).reshape(weights.shape)

    def run_block(past: Float[Array, "d blocks width k"], block: _Node) -> tuple[Array, Array]:
        def step(carry: Pair, node: _Node) -> tuple[Pair, Pair]:
            since, own = carry
            since = matmul(node.matrix, since)
            own = propagated(node.matrix, own).at[:, node.number].set(node.weight)
            return (since, own), (since, kernel_sum(node.end, starts[block.number], own))

        def add_tile(total: Array, tile: _Tile) -> tuple[Array, None]:
            def added() -> Array:
                sums = jax.vmap(lambda t: kernel_sum(t, tile.times, tile.weights))(block.end)
                return total + sums

            return lax.cond(tile.number < block.number, added, lambda: total), None

        first = jnp.eye(d, dtype=past.dtype), jnp.zeros_like(past[:, 0])
        nodes = block._replace(number=jnp.arange(width))
        (whole, own), (since, near) = lax.scan(remat(step), first, nodes)
        tiles = _Tile(numbers, starts, past.swapaxes(0, 1))
        far, _ = lax.scan(remat(add_tile), jnp.zeros_like(near), tiles)
        past = propagated(whole, past).at[:, block.number].set(own)
        return past, near + jax.vmap(matmul)(since, far)

    def if_needed(past: Array, block: _Node) -> tuple[Array, Array]:
        idle = past, jnp.zeros_like(block.weight)
        return lax.cond(block.number * width < count, lambda: run_block(past, block), lambda: idle)

    entries = _Node(numbers, *map(in_blocks, (times[:, 1], matrices, weights)))
    nothing = jnp.zeros((d, blocks, width, k), weights.dtype)
    return lax.scan(remat(if_needed), nothing, entries)[1].reshape(-1, d, k)[:steps]


def _check_noises(plant: Plant, times: Float[Array, " epochs"], checks: TracedChecks) -> None:
    """Check the noises that are functions, whose values no earlier check has seen."""
    with checks.at_times(times):
        for noise in plant.noises:
            if noise.varies:
                noise.check_stack(checks, jax.vmap(noise.raw)(times), "at t = {time}")
        for noise in plant.function_noises:
            values = jax.vmap(partial(plant.covariance, noise))(times, times)
            noise.check_stack(checks, values, "at t = s = {time}")


def _check_sensor_noise(plant: Plant, times: Array, elapsed: Array, checks: TracedChecks) -> None:
    """(26) needs a `Kv(t, t)` that is finite and positive definite."""
    now = lax.stop_gradient(jax.vmap(plant.at)(times, elapsed))
    white, Kv = diagonals(now.white)[:, plant.n :], jax.vmap(sandwich)(now.D, now.colored)
    for name, own in plant.places.items():
        message = (
            f"sensor {name!r}: white noise is not supported with the direct gain, which needs a "
            f"finite noise covariance Kv(t, t). {_OWN_GAIN}"
        )
        fail_at_first(checks, (white[:, own] > 0).any(1), times, ErrorTemplate(message))
    message = (
        "At t = {time}: the sensors' noise has a singular covariance Kv(t, t), which the direct "
        f"gain must invert. {_OWN_GAIN}"
    )
    fail_at_first(checks, jax.vmap(is_singular)(Kv), times, ErrorTemplate(message))


def _grid_errors(
    fine: ErrorTrajectory,
    rough: ErrorTrajectory,
    even: ErrorTrajectory,
    jittered: ErrorTrajectory,
    n: int,
) -> tuple[Bool[Array, " cells"], Bool[Array, " cells"]]:
    """The cells where the grid is too coarse, and those with a clearly negative variance.

    The two extrapolations must agree. So must the passes of three `even` and three `jittered`
    steps, up to a fraction of their own error, and also in the integrals that give innovations.
    """
    tolerance = _TOLERANCES[fine.gain.dtype.itemsize]

    def size(x: Array) -> Array:
        """The median gives a scale where an entry starts from zero, or crosses it."""
        return abs(x) + jnp.median(abs(x), axis=0, keepdims=True)

    def parts(path: ErrorTrajectory) -> tuple[Array, Array, Array]:
        return path.gain, path.moments.mean, path.moments.cov

    variance, gain = diagonals(fine.moments.cov), size(fine.gain)
    sigma, in_state = jnp.sqrt(size(variance)), np.arange(variance.shape[1]) < n
    scales = (
        gain + tolerance * gain.max(2, keepdims=True),
        size(fine.moments.mean) + sigma,
        sigma[:, :, None] * sigma[:, None, :],
    )
    extrapolated = np.ones(gain.shape[1:], bool), in_state, np.outer(in_state, in_state)
    coarse = jnp.zeros(len(gain), bool)
    for scale, counted, best, other, regular, irregular in zip(
        scales, extrapolated, *map(parts, (fine, rough, even, jittered)), strict=True
    ):
        apart = counted[None] & (abs(best - other) > tolerance * scale)
        allowed = _JITTER_SENSITIVITY * tolerance * scale + _JITTER_ERROR * size(regular - best)
        coarse |= (apart | (abs(irregular - regular) > allowed)).reshape(len(gain), -1).any(1)
    return coarse, (variance < -tolerance * sigma**2)[:, :n].any(1)
