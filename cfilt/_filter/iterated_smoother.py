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

from cfilt._base.linalg import diagonals, inverse_root, pad_to
from cfilt._base.status import NOT_CONVERGED, failure_if
from cfilt._filter.kalman_filter import (
    FilterState,
    GaussianFilter,
    UpdateRule,
    WrappingRule,
)
from cfilt._filter.likelihoods import Revision
from cfilt._filter.measurement import Measurement
from cfilt._filter.propagation import Propagation
from cfilt._filter.scan import ForwardPass, Predicted, Smoothed, Updated, run_forward
from cfilt._gaussian.assumed_density import Site
from cfilt._gaussian.kalman import SmootherTerms
from cfilt._gaussian.manifold import Point
from cfilt._gaussian.product import Product
from cfilt._gaussian.state import Moments, Transition, leading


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
            origins = last.path.moments.mean
            again = _Pass(problem, self.propagator, self.measurements, rule, reference, origins[0])
            done, kept = run_forward(again, lambda step: (step.for_smoother, step.updated.sites))
            path = again.smoother(kept[0]).whole_path(done.last.gaussian)
            path = Smoothed(
                path.moments._replace(mean=space.point(path.moments.mean, origins)),
                jnp.maximum(path.failures, done.failures.max(initial=0)),
            )
            moved = jax.vmap(space.minus)(path.moments.mean, last.path.moments.mean)
            change = abs(moved * inverse_root(diagonals(path.moments.cov)))
            change = lax.stop_gradient(change[:, : problem.layout.n_states].max())
            return _Iterate(path, kept[1], change)

        first = self.smoother((records, terms)).whole_path(forward.last.gaussian)
        start = _Iterate(first, sites, jnp.zeros((), problem.dtype))
        (moments, failures, *_), _, change = lax.fori_loop(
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
    """Between `predict` and `update`, the state holds the epoch's reference as that of its rule.

    On a manifold, the state is the coordinates about the reference.
    """

    reference: _Reference
    start: Point  # the reference at `t0`

    @property
    def intervals(self) -> PyTree:
        return self.propagator.intervals, self.reference

    def initial_state(self) -> FilterState:
        state, manifold = super().initial_state(), self.problem.manifold
        if not isinstance(manifold, Product):
            return state
        prior = state.gaussian
        _, Ws, offset = manifold.change_of_origin(prior.mean, self.start, is_motion=False)
        mean = prior.coordinates + pad_to(offset, len(prior.cov))
        moments = Moments(mean, manifold.sandwich(Ws, prior.cov))
        return state._replace(gaussian=prior.local().with_moments(moments))

    def predict(self, state: FilterState, interval: PyTree) -> tuple[FilterState, Predicted]:
        own, reference = interval
        propagation = self.propagator.propagate(own, reference.before)
        prior, predicted = self.predict_with(state, _ending_at(propagation, reference.after.mean))
        return prior._replace(rule_state=reference), predicted

    def update(self, prior: FilterState, measurement: Measurement) -> tuple[FilterState, Updated]:
        _, (origin, cov), rejected, sites = prior.rule_state
        smoothed = Moments(self.problem.manifold.plain(origin), cov)
        mask = measurement.mask if rejected is None else measurement.mask & ~rejected
        measurement = measurement._replace(mask=mask, origin=origin)
        revision = None if sites is None else Revision(smoothed, sites)
        return self.update_about(prior._replace(rule_state=revision), measurement, smoothed)


def _ending_at(propagation: Propagation, origin: Point) -> Propagation:
    """Into the coordinates about `origin`, linearized about the noise that leads there."""
    (A, b, Q, keep, charts), factor = propagation.transition, propagation.Q_factor
    if charts is None:
        return propagation
    manifold = charts.manifold
    Gs, Ws, offset = manifold.change_of_origin(charts.end, origin, is_motion=True)
    A, Q = manifold.transformed(Gs, A), manifold.sandwich(Ws, Q)
    b = manifold.transformed(Gs, b[:, None])[:, 0] + pad_to(offset, len(b))
    factor = None if factor is None else lax.stop_gradient(manifold.transformed(Ws, factor))
    return propagation._replace(transition=Transition(A, b, Q, keep), Q_factor=factor)
