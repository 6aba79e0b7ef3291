"""The stationary gain of least cost, and the search that the finite horizon shares with it.

The search has three phases. `stabilize` finds a mean-square stable gain by continuation. L-BFGS or
the paper's iteration then comes close to the minimum. Newton's method finishes and certifies it,
which the solvers' own steps cannot, since they also become small where the gain grows without
bound. An unstable gain has an infinite cost and is never accepted, so every iterate is stable.

Lomakina and Smagin, "Robust filtering in continuous systems with jump-like changes of parameters
at random times", equation (33).
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from cfilt._base.linalg import (
    Gain,
    diagonal,
    ldl,
    matvec,
    reciprocal,
    sandwich,
    squared,
    symmetrize,
    typical_rate,
    vecmat,
)
from cfilt._base.pytrees import tree_where
from cfilt._base.status import is_singular
from cfilt._design.jump.equations import (
    Gains,
    LimitingDistribution,
    Point,
    System,
    cost_and_gradient,
    cost_rtol,
    point_at,
    scaled,
    whitener,
    with_unreachable_modes,
)
from cfilt._model.coerce import AnyArray
from cfilt._solvers import lbfgs
from cfilt._solvers.balance import observed_units, power_of_two
from cfilt._solvers.implicit import implicit_root
from cfilt._solvers.lbfgs import LBFGS, AbstractDescent, LineSearch, Scalar, dot

_NEWTON_THRESHOLD = 1e-4  # the step, relative to the gain, at which Newton's method takes over
_NEWTON_STEPS = 100
_FAR = 30  # a search that ends short of a minimum at this multiple of a usual gain has run away
_STALE = 16  # the factor by which a curvature may change before L-BFGS restarts
_ROUNDS, _STAGES, _STEPS_PER_STAGE = 8, 40, 50  # the limits of `stabilize`


class Outcome(enum.IntEnum):
    CONVERGED = 0
    UNFINISHED = 1
    RUNAWAY = 2
    UNSTABLE = 3
    REFUSED = 4
    STALLED = 5


MESSAGES = {
    Outcome.CONVERGED: "converged",
    Outcome.UNFINISHED: "The search stopped short of a minimum. Raise max_steps, try the other "
    "solver, or compute in float64. There may also be no minimum: with a singular sensor noise "
    "the gain can grow without end (bound it with max_gain), and the cost can fall all the way to "
    "the edge of stability where a transient mode, or a state without noise, sets that edge.",
    Outcome.STALLED: "The search stopped short of a minimum, and more steps would not help. Try "
    "the other solver, or compute in float64. There may also be no minimum: with a singular sensor "
    "noise or weight the gain can grow without end (bound it with max_gain), and the cost can fall "
    "all the way to the edge of stability where a transient mode, or a state without noise or "
    "weight, sets that edge.",
    Outcome.RUNAWAY: "The gain runs away: the cost keeps falling as it grows, so there is no "
    "minimum. Bound the gain with max_gain, or give the sensors some noise R.",
    Outcome.UNSTABLE: "No gain was found that makes the error mean-square stable. An unstable "
    "state may be hidden from the sensors, the modes may need opposite gains, or mask and max_gain "
    "may be too tight. If you know a stable gain, pass it as initial_gain.",
    Outcome.REFUSED: "The call failed; its status says why.",
}


def outcome_of(
    *,
    started: Bool[Array, ""] | bool,
    converged: Bool[Array, ""],
    runaway: Bool[Array, ""],
    exhausted: Bool[Array, ""],
) -> Int[Array, ""]:
    short = jnp.where(exhausted, Outcome.UNFINISHED.value, Outcome.STALLED.value)
    short = jnp.where(runaway, Outcome.RUNAWAY.value, short)
    ended = jnp.where(converged, Outcome.CONVERGED.value, short)
    return jnp.where(started, ended, Outcome.UNSTABLE.value).astype(jnp.int32)


def far_beyond(start: Gains, rate: Scalar | float) -> Scalar:
    """A gain, in balanced units, much faster than the start and than the noises call for."""
    return _FAR * jnp.maximum(abs(start).max(), rate)


class Solver(NamedTuple):
    """A step follows L-BFGS or else `Point.step`, and goes at most `max_length` of the way."""

    use_lbfgs: Bool[AnyArray, ""] | bool
    max_length: Scalar | float = 1.0

    @staticmethod
    def of(use_lbfgs: Bool[AnyArray, ""]) -> "Solver":
        """The paper's iteration goes at most halfway, since it overshoots where V is singular."""
        return Solver(use_lbfgs, jnp.where(use_lbfgs, 1.0, 0.5))


def optimal_stationary_gain(
    system: System,
    limit: LimitingDistribution,
    solver: Solver,
    start: Gain,
    bound: Gain,
    max_steps: Array,
) -> tuple[Gain, LimitingDistribution, Int[Array, ""]]:
    """The gain with its implicit derivative, the limit to evaluate it under, and the outcome."""
    point, outcome = _search(*lax.stop_gradient((system, limit, start, bound)), solver, max_steps)
    limit = with_unreachable_modes(system, limit, point.gain)
    side = jnp.where(point.active, jnp.sign(point.gain), 0)
    valid = jnp.where(outcome == Outcome.CONVERGED.value, 1, jnp.nan).astype(start.dtype)
    args = (system, limit, bound, side, point.details.free, valid)
    gain = implicit_root(point.gain, args, residual=_optimality, solve=jnp.linalg.solve)
    return gain, limit, outcome


def _optimality(
    K: Gain, args: tuple[System, LimitingDistribution, Gain, Gain, Array, Scalar]
) -> Gain:
    """The KKT residual: a zero gradient in the free entries, and the others at their bound."""
    system, limit, bound, side, free, valid = args
    off_bound = K - side * jnp.where(side != 0, bound, 0)
    # `valid` is NaN unless the search converged, and so is the derivative then.
    return valid * jnp.where(free, cost_and_gradient(system, limit, K)[1].gradient, off_bound)


def _search(
    system: System,
    limit: LimitingDistribution,
    start: Gain,
    bound: Gain,
    solver: Solver,
    max_steps: Array,
) -> tuple[Point, Int[Array, ""]]:
    """L-BFGS can stray to where rounding stops it. The paper's iteration then starts again."""
    start, started = stabilize(system, limit.reachable, start, bound)
    descend = jax.jit(partial(_descend, system, limit, start, started, bound, max_steps))

    def again(state: tuple[Point, Array, Array]) -> Bool[Array, ""]:
        _, outcome, count = state
        stuck = (outcome == Outcome.STALLED.value) | (outcome == Outcome.RUNAWAY.value)
        return (count == 0) | ((count == 1) & stuck & solver.use_lbfgs)

    def attempt(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        best, known, count = state
        point, outcome = descend(jnp.logical_and(solver.use_lbfgs, count == 0))
        margin = jnp.where(outcome == Outcome.CONVERGED.value, 1, -1) * cost_rtol(start) ** 0.5
        better = (count == 0) | (point.cost < best.cost * (1 + margin))
        return *tree_where(better, (point, outcome), (best, known)), count + 1

    shapes = descend.eval_shape(jnp.bool_(True))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return lax.while_loop(again, attempt, (*blank, jnp.int32(0)))[:2]


def _descend(
    system: System,
    limit: LimitingDistribution,
    start: Gain,
    started: Bool[Array, ""],
    bound: Gain,
    max_steps: Array,
    use_lbfgs: Bool[Array, ""],
) -> tuple[Point, Int[Array, ""]]:
    eps, rtol, solver = float(jnp.finfo(start.dtype).eps), cost_rtol(start), Solver.of(use_lbfgs)
    # Nothing but rounding limits the gain on an exact sensor whose corrections cost nothing.
    p = limit.probabilities
    unlimited = is_singular(scaled(p, system.V).sum(0)) & ((p * system.alpha).sum() == 0)
    ceiling = jnp.where(unlimited, system.rate / rtol, jnp.inf)

    def beyond(point: Point) -> Bool[Array, ""]:
        return abs(point.gain).max() > ceiling

    near, exhausted = GainDescent(solver, bound, rtol).minimize(
        partial(point_at, system, limit, bound),
        start,
        done=lambda point: (
            (point.relative_norm(point.step) < max(_NEWTON_THRESHOLD, 4 * eps**0.5)) | beyond(point)
        ),
        max_steps=max_steps,
    )
    point, cut_short = GainDescent(Solver(use_lbfgs=False), bound, rtol).minimize(
        partial(_newton_point, system, limit, bound),
        near.gain,
        done=lambda point: (
            (point.relative_norm(point.step) < rtol)
            | (point.details.min_abs_eigenvalue < rtol)
            | beyond(point)
        ),
        max_steps=jnp.minimum(max_steps, _NEWTON_STEPS),
    )
    settled = jnp.isfinite(point.cost) & (point.relative_norm(point.step) < eps**0.4)
    converged = settled & (point.details.min_eigenvalue >= rtol)
    grown = abs(point.gain).max() > 2 * abs(near.gain).max()
    runaway = (point.details.min_abs_eigenvalue < rtol**0.5) & grown
    exhausted |= cut_short & (max_steps < _NEWTON_STEPS)
    # The first search may already have gone to where rounding hides any further fall of the cost.
    far = abs(point.gain).max() > far_beyond(start, system.rate)
    runaway |= far & (~exhausted | (max_steps >= _NEWTON_STEPS))
    lost = beyond(point) | (unlimited & far & _has_lost_a_direction(system, point))
    converged, runaway = converged & ~lost, runaway | lost
    outcome = outcome_of(started=started, converged=converged, runaway=runaway, exhausted=exhausted)
    return point, outcome


def _has_lost_a_direction(system: System, point: Point) -> Bool[Array, ""]:
    """Does rounding hide more entries of the gain than outputs that duplicate others explain?"""
    outputs = (jax.vmap(squared)(system.S) + system.V * system.rate).sum(0)
    duplicates = ((ldl(outputs).D == 0) & (diagonal(outputs) > 0)).sum()
    hidden = ~point.details.free & ~point.active & (point.curvatures() > 0)
    return hidden.sum() > duplicates * len(point.gain)


class _Curvature(NamedTuple):
    """The least eigenvalues of the cost's Hessian, relative to the matrix that (33) inverts."""

    min_eigenvalue: Scalar
    min_abs_eigenvalue: Scalar
    free: Bool[Array, "n m"]  # the entries that are off their bound and affect the cost


def _newton_point(system: System, limit: LimitingDistribution, bound: Gain, K: Gain) -> Point:
    """The point with Newton's step, with the Hessian's eigenvalues replaced by their magnitudes.

    See Nocedal and Wright, "Numerical Optimization", on Hessian modification.
    """

    def gradient(K: Gain) -> tuple[Gain, Point]:
        point = point_at(system, limit, bound, K)
        return point.gradient, point

    hessian, point = jax.jacfwd(gradient, has_aux=True)(K)
    T, free = whitener(point.metric, ~point.active.ravel())
    relative = sandwich(T, hessian.reshape(T.shape)) + jnp.diag(~free).astype(K.dtype)
    finite = jnp.isfinite(relative).all()
    curvatures, axes = jnp.linalg.eigh(jnp.where(finite, symmetrize(relative), 0))
    along = vecmat(matvec(T, point.gradient.ravel()), axes)
    lengths = along / jnp.maximum(abs(curvatures), jnp.finfo(K.dtype).eps)
    step = -vecmat(matvec(axes, lengths), T).reshape(K.shape)
    details = _Curvature(curvatures.min(), abs(curvatures).min(), free.reshape(K.shape))
    return point._replace(step=jnp.where(point.active, point.step, step), details=details)


class GainDescent(AbstractDescent):
    """Backtracking by halves, within the bound. `rtol` is the relative error of a cost."""

    wolfe, decrease = False, 0.1

    def __init__(self, solver: Solver, bound: Gains, rtol: float):
        self.solver, self.bound, self.rtol = solver, bound, rtol

    def minimize(
        self,
        evaluate: Callable[[Gains], Point],
        gain: Gains,
        done: Callable[[Point], Bool[Array, ""]],
        max_steps: Int[Array, ""],
    ) -> tuple[Point, Bool[Array, ""]]:
        """The best point, and whether the steps ran out."""

        @jax.jit  # so that the loop reuses the trace below
        def loss(gain: Gains) -> lbfgs.Point:
            point = evaluate(gain)
            return lbfgs.Point(gain, point.cost, point.gradient, point)

        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), loss.eval_shape(gain).aux)
        memory = None if self.solver.use_lbfgs is False else _Memory.at(blank)
        search = self.begin(gain, memory, blank)
        best, exhausted = self.run(loss, search, lambda point: done(point.aux), max_steps)
        return best.aux, exhausted

    def slack(self, value: Scalar) -> Scalar:
        return self.rtol * value

    def next_line(self, search: LineSearch, point: lbfgs.Point) -> LineSearch:
        use_lbfgs, max_length = self.solver
        direction, memory = point.aux.step, search.memory
        if use_lbfgs is True:
            direction, memory = _lbfgs_direction(point.aux, memory)
        elif use_lbfgs is not False:
            branches = (_lbfgs_direction, lambda point, memory: (point.step, memory))
            direction, memory = lax.cond(use_lbfgs, *branches, point.aux, memory)
        length = jnp.minimum(4 * search.length, jnp.asarray(max_length, search.length.dtype))
        return self.line(point, memory, direction, length)


class _Memory(NamedTuple):
    lbfgs: LBFGS
    curvatures: Gains  # these and the cost at the last restart are the diagonal preconditioner
    cost: Scalar
    active: Bool[Array, "*times n m"]

    @staticmethod
    def at(point: Point) -> "_Memory":
        return _Memory(LBFGS.empty(point.gain), point.curvatures(), point.cost, point.active)


@jax.jit
def _lbfgs_direction(point: Point, memory: _Memory) -> tuple[Gains, _Memory]:
    """L-BFGS moves the free entries, and those that the bound holds follow `point.step`."""
    fresh = _Memory.at(point)
    new, old = fresh.curvatures, memory.curvatures
    stale = (new > _STALE * old) | (old > _STALE * new) | (point.active != memory.active)
    memory = tree_where(stale.any(), fresh, memory)
    unit = jnp.where(point.active, 0, jnp.sqrt(memory.cost * reciprocal(memory.curvatures)))
    gradient = point.gradient * unit * reciprocal(memory.cost)
    step, updated = memory.lbfgs.direction(point.gain * reciprocal(unit), gradient)
    descends = dot(step, gradient) < 0
    direction = jnp.where(point.active, point.step, unit * jnp.where(descends, step, -gradient))
    return direction, tree_where(descends, memory._replace(lbfgs=updated), fresh)


class _Stage(NamedTuple):
    gain: Gain
    shift: Scalar  # the least at which the gain is known to be stable
    attempt: Scalar  # the shift to try next
    number: Int[Array, ""]


def stabilize(
    system: System, reachable: Bool[Array, " modes"], gain: Gain, bound: Gain
) -> tuple[Gain, Bool[Array, ""]]:
    """A stable gain within the bound, and whether one was found. A stable `gain` is kept.

    Any gain is stable once a large enough `shift * I` is subtracted from every `A`. The shift is
    brought down to zero in stages, and at each one a few steps on a well-posed surrogate move the
    gain away from the stability boundary. That can get stuck, so further rounds start from random
    gains, which are the same at every call.
    """
    # Stability does not depend on the noises, so neither may the units in which it is sought.
    units = observed_units(abs(system.A).max(0), abs(system.S).max(0), system.rate).rounded()
    system = system.in_units(units)
    rate = typical_rate(system.A)
    rate = power_of_two(jnp.where(rate > 0, rate, units.rate))
    surrogate, unit = _surrogate(system, rate), rate * units.of_gain
    gain, bound = gain / unit, bound / unit
    limit = LimitingDistribution(reachable.astype(gain.dtype), reachable)
    descent = GainDescent(Solver(use_lbfgs=True), bound, cost_rtol(gain))

    def unfinished(stage: _Stage) -> Bool[Array, ""]:
        return (stage.shift > 0) & (stage.attempt < stage.shift) & (stage.number < _STAGES)

    def advance(stage: _Stage) -> _Stage:
        A = surrogate.A - stage.attempt * jnp.eye(len(gain), dtype=gain.dtype)[None]
        point, _ = descent.minimize(
            partial(point_at, surrogate._replace(A=A), limit, bound),
            stage.gain,
            done=lambda point: point.relative_norm(point.step) < 0.01,
            max_steps=jnp.where(stage.number == 0, 0, _STEPS_PER_STAGE),
        )
        stable, drop = jnp.isfinite(point.cost), stage.shift - stage.attempt
        lower = jnp.maximum(stage.attempt - 2 * drop, 0)
        higher = jnp.where(jnp.isinf(drop), 2 * stage.attempt + 1, stage.shift - drop / 3)
        shift = jnp.where(stable, stage.attempt, stage.shift)
        return _Stage(point.gain, shift, jnp.where(stable, lower, higher), stage.number + 1)

    def run_round(state: tuple[Gain, Array, Array]) -> tuple[Gain, Array, Array]:
        _, _, count = state
        first = _Stage(
            starts[count], jnp.full_like(rate, jnp.inf), jnp.zeros_like(rate), jnp.int32(0)
        )
        last = lax.while_loop(unfinished, advance, first)
        return last.gain, last.shift == 0, count + 1

    normal = np.random.default_rng(0).normal(size=(_ROUNDS - 1, *gain.shape)).astype(gain.dtype)
    scattered = 2 * normal * lax.rsqrt(jnp.diagonal(surrogate.V[0]))[None, None]
    starts = jnp.concatenate([gain[None], scattered])
    initial = (gain, jnp.bool_(False), jnp.int32(0))
    gain, found, _ = lax.while_loop(lambda s: ~s[1] & (s[2] < _ROUNDS), run_round, initial)
    return gain * unit, found


def _surrogate(system: System, rate: Scalar) -> System:
    """Every state gets noise and a weight, so the cost is infinite all along the boundary.

    Its unit of time is `1 / rate`.
    """
    identity = jnp.broadcast_to(jnp.eye(system.A.shape[-1], dtype=rate.dtype), system.A.shape)
    strength = (system.S**2).sum(2).max(0)
    V = jnp.broadcast_to(jnp.diag(jnp.where(strength > 0, strength, 1)), system.V.shape)
    alpha = jnp.full_like(system.alpha, 0.01)
    return System(system.A / rate, identity, system.S, V, system.rates / rate, alpha, identity)
