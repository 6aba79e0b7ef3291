"""The iterated smoother: further passes, each linearized about the last smoothed path.

With Jacobians this is Gauss-Newton (Bell, "The iterated Kalman smoother as a Gauss-Newton method").
With sigma points it is the smoother of García-Fernández, Svensson and Särkkä, "Iterated posterior
linearization smoother". A likelihood is approximated anew by expectation propagation.
"""

import dataclasses
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.linalg import diagonals, inverse_root
from cfilt._base.status import NOT_CONVERGED, failure_if
from cfilt._filter.kalman_filter import (
    FilterState,
    GaussianFilter,
    UpdateRule,
    WrappingRule,
)
from cfilt._filter.likelihoods import Revision
from cfilt._filter.measurement import Measurement
from cfilt._filter.scan import ForwardPass, Predicted, Smoothed, Updated, run_forward
from cfilt._gaussian.assumed_density import Site
from cfilt._gaussian.kalman import SmootherTerms
from cfilt._gaussian.state import Moments, leading


class _Stored(NamedTuple):
    terms: SmootherTerms
    rejected: Bool[Array, "*epochs m"] | None
    sites: Site | None


class _Reference(NamedTuple):
    """What the last pass has found for an epoch."""

    before: Moments  # smoothed, at the start of its interval
    after: Moments
    rejected: Bool[Array, "*epochs m"] | None  # by a gate, in the first pass
    sites: Site | None


class _Iterate(NamedTuple):
    path: Smoothed  # at `t0` and at each epoch
    sites: Site | None
    change: Float[Array, ""]  # the path's last move, in standard deviations


class IteratedSmoother(GaussianFilter):
    """Its forward pass is the filter's."""

    def update(self, prior: FilterState, measurement: Measurement) -> tuple[FilterState, Updated]:
        state, updated = super().update(prior, measurement)
        stored = _Stored(updated.for_smoother, updated.innovation.rejected, updated.sites)
        return state, updated._replace(for_smoother=stored)

    def smooth(
        self,
        forward: ForwardPass[FilterState],
        stored: tuple[PyTree, PyTree],
        epochs: Int[Array, " rows"],
        horizons: Int[Array, " rows"] | None,
    ) -> Smoothed:
        problem, (records, (terms, rejected, sites)) = self.problem, stored
        space, rule = forward.last.gaussian.manifold, _without_wrappers(self.rule)

        def iterate(_: Array, last: _Iterate) -> _Iterate:
            before, after = (
                jax.tree.map(operator.itemgetter(rows), last.path.moments)
                for rows in (slice(-1), slice(1, None))
            )
            reference = _Reference(before, after, rejected, last.sites)
            again = _Pass(problem, self.propagator, self.measurements, rule, reference)
            done, kept = run_forward(again, lambda step: (step.for_smoother, step.updated.sites))
            path = again.smoother(kept[0]).whole_path(done.last.gaussian)
            path = path._replace(failures=jnp.maximum(path.failures, done.failures.max(initial=0)))
            moved = jax.vmap(space.minus)(path.moments.mean, last.path.moments.mean)
            change = abs(moved * inverse_root(diagonals(path.moments.cov)))
            change = lax.stop_gradient(change[:, : problem.layout.n_states].max())
            return _Iterate(path, kept[1], change)

        first = self.smoother((records, terms)).whole_path(forward.last.gaussian)
        start = _Iterate(first, sites, jnp.zeros((), problem.dtype))
        (moments, failures, _), _, change = lax.fori_loop(
            1, problem.data.iterations, iterate, start
        )
        warning = failure_if(change > 1, NOT_CONVERGED)
        moments = jax.vmap(lambda each: leading(each, problem.layout.n_states))(moments)
        rows = jax.tree.map(lambda x: x[1:], Smoothed(moments, jnp.maximum(failures, warning)))
        return problem.timeline.at_rows(rows, epochs)


def _without_wrappers(rule: UpdateRule) -> UpdateRule:
    """A gate has decided already, and the passes take the place of an iterated update."""
    return _without_wrappers(rule.inner) if isinstance(rule, WrappingRule) else rule


@dataclasses.dataclass(frozen=True)
class _Pass(GaussianFilter):
    """Between `predict` and `update`, the state holds the epoch's reference as that of its rule."""

    reference: _Reference

    @property
    def intervals(self) -> PyTree:
        return self.propagator.intervals, self.reference

    def predict(self, state: FilterState, interval: PyTree) -> tuple[FilterState, Predicted]:
        own, reference = interval
        prior, predicted = self.predict_with(
            state, self.propagator.propagate(own, reference.before)
        )
        return prior._replace(rule_state=reference), predicted

    def update(self, prior: FilterState, measurement: Measurement) -> tuple[FilterState, Updated]:
        _, smoothed, rejected, sites = prior.rule_state
        if rejected is not None:
            measurement = measurement._replace(mask=measurement.mask & ~rejected)
        revision = None if sites is None else Revision(smoothed, sites)
        return self.update_about(prior._replace(rule_state=revision), measurement, smoothed)
