"""The Kalman filter and smoother by associative scan; see `_gaussian/parallel.py`.

The scan finds the state from which each epoch starts. The usual step then runs on all epochs at
once, and so gives the same outputs as the sequential filter.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._base.linalg import diagonal
from cfilt._base.pytrees import tree_where
from cfilt._base.status import ILL_CONDITIONED, NEEDS_THE_PAST, failure_if
from cfilt._filter.kalman_filter import FilterState, GaussianFilter
from cfilt._filter.scan import EventData, ScanBody, Smoothed, StepOutput
from cfilt._filter.smoother import ForwardRecord, GaussianSmoother
from cfilt._gaussian import kalman
from cfilt._gaussian.kalman import LinearMeasurement, SmootherTerms
from cfilt._gaussian.parallel import FilteringElement, combine, filtering_element, parallel_smoother
from cfilt._gaussian.state import GaussianState, Moments, Transition, leading, predict_moments


class ParallelFilter(GaussianFilter):
    def scan(
        self, body: ScanBody[FilterState], state: FilterState, events: EventData
    ) -> tuple[FilterState, StepOutput]:
        count = len(self.problem.timeline)
        if count <= 1:
            return super().scan(body, state, events)

        def model_of(event: EventData) -> tuple[Transition, LinearMeasurement]:
            transition = self.propagator.propagate(event.intervals).transition
            return transition, self.measurements.at(event.measurements).linearize().projected

        def element(is_first: Bool[Array, ""], event: EventData) -> tuple[FilteringElement, Array]:
            transition, measurement = model_of(event)
            A, first = transition.dense(), predict_moments(state.gaussian.moments, transition)
            from_prior = Transition(jnp.zeros_like(A), *first)
            from_previous = Transition(A, transition.b, transition.Q)
            return filtering_element(tree_where(is_first, from_prior, from_previous), measurement)

        def informative(start: GaussianState, event: EventData) -> Bool[Array, " m"]:
            transition, measurement = model_of(event)
            prior = kalman.predict(start, transition)
            result = kalman.update(prior, measurement, kalman.innovation_of(prior, measurement))
            return ~jnp.isnan(result.standardized)

        elements, used = jax.vmap(element)(jnp.arange(count) == 0, events)
        filtered = lax.associative_scan(jax.vmap(combine), elements).transition
        starts = jax.tree.map(
            lambda prior, later: jnp.concatenate([prior[None], later[:-1]]),
            state.gaussian,
            GaussianState(filtered.b, filtered.Q),
        )
        ends, output = jax.vmap(body)(state._replace(gaussian=starts), events)
        # An element skips a component with no noise of its own, though the past may leave it some.
        skipped = (jax.vmap(informative)(starts, events) & ~used).any(1)
        failure = jnp.maximum(output.failure, failure_if(skipped, NEEDS_THE_PAST))
        disagrees = jax.vmap(_disagree)(
            ends.gaussian.moments, Moments(filtered.b, filtered.Q), starts.cov
        )
        failure = jnp.maximum(failure, failure_if(disagrees, ILL_CONDITIONED))
        return jax.tree.map(lambda part: part[-1], ends), output._replace(failure=failure)

    def smoother(self, stored: tuple[ForwardRecord, SmootherTerms]) -> GaussianSmoother:
        return ParallelSmoother(self.problem, self.propagator, self.measurements, stored)


def _disagree(stepped: Moments, scanned: Moments, before: Float[Array, "n n"]) -> Bool[Array, ""]:
    """The scan and the step each give the state. Only rounding can make the two differ."""
    eps = float(jnp.finfo(before.dtype).eps)
    share = eps**0.3
    variances = abs(diagonal(stepped.cov)) + eps**0.5 * abs(diagonal(before))
    allowed = share * jnp.sqrt(variances) + 64 * eps * abs(stepped.mean)
    in_cov = abs(diagonal(stepped.cov - scanned.cov)) > share * variances
    return ((variances > 0) & (in_cov | (abs(stepped.mean - scanned.mean) > allowed))).any()


class ParallelSmoother(GaussianSmoother):
    def fixed_interval(self, last: GaussianState) -> Smoothed:
        if not len(self.problem.timeline):
            return super().fixed_interval(last)
        before, terms, propagations = jax.vmap(self.recompute)(self.inputs)
        smoothed, failures = parallel_smoother(before, terms, propagations.transition, last)
        n = self.problem.layout.n_states
        return Smoothed(jax.vmap(lambda each: leading(each, n))(smoothed), failures)
