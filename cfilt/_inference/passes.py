"""The work of each verb for one model, inside compiled code. Failures are not yet marked."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cfilt._inference.backward import footprint, run_backward, run_lagged
from cfilt._inference.engine import Engine
from cfilt._inference.estimate import Estimate, Tracked
from cfilt._inference.forward import Step, Trace, run_forward
from cfilt._inference.innovations import Surprise, innovations_by_sensor, surprise_of
from cfilt._inference.problem import Problem
from cfilt._inference.verdict import verdict
from cfilt._math.times import Times
from cfilt._math.transition import Moments, leading
from cfilt._model.limits import require_room
from cfilt._timeline.streams import TRACK


def run_filter(engine: Engine) -> tuple[Estimate, Trace, Int[Array, " rows"]]:
    """The estimate, the trace, and for each row the last epoch that it knows of."""
    problem = engine.problem
    _require_room(problem, problem.layout.states, "The estimate")

    def keep(step: Step) -> tuple[Moments, tuple[Array, ...], Surprise]:
        belief = step.update.belief.shown()
        return leading(belief, problem.layout.states), _copies(problem, belief), surprise_of(step)

    trace, (beliefs, copies, surprises) = run_forward(engine, keep)
    times, epochs = problem.timeline.rows()
    beliefs, copies = problem.timeline.at_rows((beliefs, copies), epochs)
    tracked = _tracked(problem, times, copies)
    return estimate_of(problem, trace, times, beliefs, surprises, tracked), trace, epochs


def run_smoother(engine: Engine) -> tuple[Estimate, Trace, Int[Array, " rows"]]:
    """As `run_filter`."""
    problem, timeline = engine.problem, engine.problem.timeline
    _require_room(problem, problem.layout.size, "The smoother")
    trace, (footprints, surprises) = run_forward(
        engine, lambda step: (footprint(engine, step), surprise_of(step))
    )
    times, epochs = timeline.rows()
    if problem.clock.lag is None or not len(epochs):
        horizons = jnp.full_like(epochs, len(timeline) - 1)
        smoothed = run_backward(engine, trace.last.belief, footprints)
        beliefs = timeline.at_rows(smoothed, epochs)
    else:
        horizons = horizons_of(problem, times, epochs)
        beliefs = run_lagged(engine, trace.last.belief, footprints, epochs, horizons)
    return estimate_of(problem, trace, times, beliefs, surprises, None), trace, horizons


def horizons_of(problem: Problem, times: Times, epochs: Int[Array, " rows"]) -> Int[Array, " rows"]:
    """The last epoch that each row of a fixed-lag smoother knows of."""
    assert problem.clock.lag is not None
    return jnp.maximum(problem.timeline.last_within(times, problem.clock.lag), epochs)


def estimate_of(
    problem: Problem,
    trace: Trace,
    times: Times,
    beliefs: Moments,
    surprises: Surprise,
    tracked: Tracked | None,
) -> Estimate:
    innovations = innovations_by_sensor(problem, surprises)
    status = verdict(problem, trace.failures)
    return Estimate(times, *beliefs, trace.log_densities.sum(), innovations, tracked, status)


def _require_room(problem: Problem, size: int, what: str) -> None:
    tracked = 2 * problem.timeline.sizes.get(TRACK, 0)
    require_room(len(problem.timeline) * (1 + tracked), size, problem.dtype.itemsize, what)
    require_room(len(problem.timeline), problem.width, problem.dtype.itemsize, "The innovations")


def _copies(problem: Problem, belief: Moments) -> tuple[Array, ...]:
    """The mean and covariance of each tracked `x(tau)`, and its covariance with `x`."""
    if problem.clock.track is None:
        return ()
    shelf, n = problem.layout.shelves.get(TRACK), problem.layout.states
    count, place = (shelf.slots, shelf.place) if shelf else (0, slice(0))
    own = jnp.eye(count, dtype=bool)[:, None, :, None]
    cov = jnp.where(own, belief.cov[place, place].reshape(count, n, count, n), 0).sum(2)
    cross = belief.cov[:n, place].reshape(n, count, n).swapaxes(0, 1)
    return belief.mean[place].reshape(count, n), cov, cross


def _tracked(problem: Problem, rows: Times, copies: tuple[Array, ...]) -> Tracked | None:
    track = problem.clock.track
    if track is None:
        return None
    since = jax.vmap(lambda row: row - track)(rows)
    reached = since >= -problem.clock.slack
    mean, cov, cross = (
        jnp.where(jnp.expand_dims(reached, range(2, part.ndim)), part, jnp.nan) for part in copies
    )
    return Tracked(track, mean, cov, cross)
