"""A filter's gain, estimate and true error covariance over time, by whichever scheme suits."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cfilt._design.direct import conditions
from cfilt._design.direct.adaptive import solve_cells
from cfilt._design.direct.cells import Held, cut
from cfilt._design.direct.conditions import report
from cfilt._design.direct.equations import Course, Filter
from cfilt._design.direct.radius import log_radius
from cfilt._design.direct.trapezoid import extrapolate
from cfilt._math.matrices import pad_to
from cfilt._math.ode import Integrator
from cfilt._math.pytrees import pytree, static
from cfilt._math.times import Times
from cfilt._math.transition import Moments
from cfilt._model.arrays import as_count, require_kind
from cfilt._model.deferred import Deferred
from cfilt._model.gaussian import prior_coefficients

STEPS = 500
_BLUR = 0.05  # the share of an average cell that the rounding of a time may reach


@pytree
class Options:
    integrator: Integrator | None
    steps: int = static()
    allow_unstable: bool = static()

    @staticmethod
    def of(integrator: Any, steps: Any, allow_unstable: Any) -> "Options":
        require_kind(integrator, Integrator | None, "integrator", "a cfilt.Integrator")
        return Options(integrator, as_count(steps, "steps"), bool(allow_unstable))


def follow(
    filter: Filter,
    start: Times,
    times: Times,
    options: Options,
    checks: Deferred,
    *,
    held: Held | None = None,
    gains: Float[Array, "epochs n m"] | None = None,
) -> Course:
    """The course at each of `times`. Failures go to `checks`."""
    plant, dtype = filter.plant, filter.plant.dtype
    if plant.functions and options.integrator is not None:
        raise ValueError(
            f"An integrator clashes with {plant.functions[0].name}, a covariance function, which "
            "is integrated on a grid. Set steps= instead."
        )
    # Two steps put the end of a cell at half time, from where stability is judged.
    cells, ends = cut(start, times, options.steps if plant.functions else 2, dtype, held, gains)
    stamps, elapsed = ((x + cells.length)[ends] for x in (cells.start, cells.elapsed))
    conditions.check_noises(plant, stamps, checks)
    if filter.is_papers(cells):
        conditions.check_signal(plant, stamps, elapsed, checks)

    size = plant.n if held is None else plant.n + plant.m
    mean, cov = (part.at(None, dtype) for part in prior_coefficients(plant.model.prior))
    mean = jnp.zeros_like(mean) if held is None else mean
    prior = Moments(pad_to(mean, size), pad_to(cov, size, size))
    negative = None
    if plant.functions:
        course, rough, radius = extrapolate(filter, cells, prior)
        rounding = jnp.finfo(stamps.dtype).eps * abs(stamps) * len(cells.length)
        report(checks, (elapsed > 0) & (rounding > _BLUR * elapsed[-1]), stamps, conditions.BLURRED)
        inexact, negative = conditions.judge_grid(course, rough, plant.n, ends)
    else:
        integrator, valid = options.integrator or Integrator(), checks.status().ok
        course, transitions, failed = solve_cells(filter, cells, prior, integrator, valid)
        radius, inexact = log_radius(transitions, cells.late), jnp.cumsum(failed)[ends] > 0

    report(checks, lax.cummin(lax.stop_gradient(course.sign))[ends] < 0, stamps, conditions.POLE)
    if not options.allow_unstable:
        conditions.check_stability(checks, radius)
    report(checks, inexact, stamps, conditions.COARSE if plant.functions else conditions.UNSOLVED)
    course = jax.tree.map(lambda x: x[ends], course)
    flat = jnp.hstack([x.reshape(len(ends), -1) for x in jax.tree.leaves(course)])
    report(checks, ~jnp.isfinite(flat).all(1), stamps, conditions.NOT_FINITE)
    if negative is not None:
        report(checks, negative, stamps, conditions.NEGATIVE, ValueError)
    return jax.tree.map(lambda x: x[1:], course)
