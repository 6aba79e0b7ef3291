"""The forward pass: `predict` and `update` on an estimator, scanned over the epochs.

The estimator is chosen while tracing, so the choice costs the compiled loop nothing. The scan does
not know what an estimator's state holds.
"""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.control_flow import remat
from cfilt._base.status import NOT_FINITE, TOO_LARGE, failure_if
from cfilt._filter.measurement import Measurement, MeasurementData, MeasurementModel
from cfilt._filter.problem import Problem
from cfilt._filter.results import Population
from cfilt._gaussian.kalman import variances_of
from cfilt._gaussian.least_squares import OpenDirections
from cfilt._gaussian.state import GaussianState, Moments, Transition

State = TypeVar("State")  # after an update
Prior = TypeVar("Prior")  # between a prediction and its update
Kept = TypeVar("Kept")


class Event(NamedTuple):
    """An epoch. One that has no measurement, such as a query, has every component masked."""

    interval: PyTree  # since the epoch before: one entry of `Estimator.intervals`
    measurement: Measurement


class Predicted(NamedTuple):
    log_density: Float[Array, ""]  # of what was observed within the interval, if anything
    failure: Int[Array, ""]
    for_smoother: PyTree
    transition: Transition | None = None  # of a Gaussian filter


class InnovationRecord(NamedTuple):
    """What becomes of an update in the result's `Innovations`."""

    residual: Float[Array, "*epochs m"]
    cov: Float[Array, "*epochs m m"]
    standardized: Float[Array, "*epochs m"]
    rejected: Bool[Array, "*epochs m"] | None  # by a gate
    gain: Float[Array, "*epochs n m"] | None = None  # if the call asks for it


class Updated(NamedTuple):
    log_density: Float[Array, ""]
    failure: Int[Array, ""]
    innovation: InnovationRecord
    expected: Float[Array, " m"]  # the predicted measurement, less its offset
    used: Bool[Array, " m"]
    for_smoother: PyTree
    record: PyTree = None  # kept at every epoch, in `ForwardPass.records`
    gain: PyTree = None  # these three are of a Gaussian filter
    prior_variances: Float[Array, " n"] | None = None
    sites: PyTree = None


class Step(NamedTuple, Generic[State]):
    """All that an epoch yields. XLA computes only the parts that the caller keeps."""

    state: State
    predicted: Predicted
    updated: Updated

    @property
    def for_smoother(self) -> tuple[PyTree, PyTree]:
        return self.predicted.for_smoother, self.updated.for_smoother


class ForwardPass(NamedTuple, Generic[State]):
    last: State
    log_densities: Float[Array, " epochs"]
    failures: Int[Array, " epochs"]
    records: PyTree


class Smoothed(NamedTuple):
    moments: Moments  # of `x`, at each row
    failures: Int[Array, " rows"]
    record: PyTree = None  # whatever else the estimator has smoothed
    undetermined: OpenDirections | None = None  # what `moments` leave out, under a diffuse prior
    population: Population | None = None


class EventData(NamedTuple):
    """The events of all epochs, as arrays to scan over."""

    intervals: PyTree
    measurements: MeasurementData


class StepOutput(NamedTuple):
    log_density: Float[Array, "*epochs"]
    failure: Int[Array, "*epochs"]
    record: PyTree
    kept: PyTree


class Estimator(abc.ABC, Generic[State, Prior]):
    """A recursive Bayesian filter and its smoother. Its states are pytrees of arrays."""

    problem: Problem
    measurements: MeasurementModel

    @property
    @abc.abstractmethod
    def intervals(self) -> PyTree:
        """What `predict` needs to know of each interval, with a leading axis over the epochs."""

    @abc.abstractmethod
    def initial_state(self) -> State: ...

    @abc.abstractmethod
    def predict(self, state: State, interval: PyTree) -> tuple[Prior, Predicted]: ...

    @abc.abstractmethod
    def update(self, prior: Prior, measurement: Measurement) -> tuple[State, Updated]: ...

    @abc.abstractmethod
    def posterior(self, state: State) -> GaussianState:
        """The mean and covariance of the augmented state."""

    def population(self, state: State) -> Population | None:
        """What a filter that draws samples reports beside the moments."""
        return None

    @abc.abstractmethod
    def smooth(
        self,
        forward: ForwardPass[State],
        stored: tuple[PyTree, PyTree],
        epochs: Int[Array, " rows"],
        horizons: Int[Array, " rows"] | None,
    ) -> Smoothed:
        """The estimates at `epochs`, from each step's `for_smoother`.

        With `horizons`, each row uses the measurements only up to the epoch given there.
        """

    def scan(
        self, body: "ScanBody[State]", state: State, events: EventData
    ) -> tuple[State, StepOutput]:
        return self.problem.scan(body, state, events)


def step(estimator: Estimator[State, Prior], state: State, event: Event) -> Step[State]:
    prior, predicted = estimator.predict(state, event.interval)
    state, updated = estimator.update(prior, event.measurement)
    return Step(state, predicted, updated)


class ScanBody(Generic[State]):
    """The step as a scan calls it, with what `keep` takes from it as its output."""

    def __init__(self, estimator: Estimator[State, Prior], keep: Callable[[Step[State]], PyTree]):
        def step_on(state: State, data: EventData) -> Step[State]:
            measurement = estimator.measurements.at(data.measurements)
            return step(estimator, state, Event(data.intervals, measurement))

        def with_output(state: State, data: EventData) -> tuple[State, StepOutput]:
            done = step_on(state, data)
            return done.state, self.output(done)

        # Under `jit` the step is traced only once, even if its shapes are asked for first.
        self.step = jax.jit(step_on, inline=True)
        self._keep, self._recomputed = keep, remat(with_output)

    def __call__(self, state: State, data: EventData) -> tuple[State, StepOutput]:
        return self._recomputed(state, data)

    def output(self, done: Step[State]) -> StepOutput:
        _, predicted, updated = done
        log_density = predicted.log_density + updated.log_density
        failure = jnp.maximum(predicted.failure, updated.failure)
        return StepOutput(log_density, failure, updated.record, self._keep(done))


Scan = Callable[[ScanBody[State], State, EventData], tuple[State, StepOutput]]


def run_forward(
    estimator: Estimator[State, Prior],
    keep: Callable[[Step[State]], Kept],
    scan: Scan[State] | None = None,
) -> tuple[ForwardPass[State], Kept]:
    """Filter over all epochs, and stack what `keep` takes from each step.

    `scan` replaces the estimator's own, as for a stream that resumes from a saved state.
    """
    body = ScanBody(estimator, keep)
    events = EventData(estimator.intervals, estimator.measurements.data)
    last, output = (scan or estimator.scan)(body, estimator.initial_state(), events)

    # An overflow persists, so the last state shows one that no update has met.
    end = estimator.posterior(last)
    spread = end.cov if end.sqrt is None else variances_of(end)  # `cov` may be costly
    at_end = failure_if(~(jnp.isfinite(end.mean).all() & jnp.isfinite(spread).all()), NOT_FINITE)
    if end.diffuse is not None:
        at_end = jnp.maximum(at_end, failure_if(end.diffuse.unknowns.has_lost_rank(), TOO_LARGE))
    is_last = jnp.arange(len(output.failure)) == len(output.failure) - 1
    failures = jnp.maximum(output.failure, jnp.where(is_last, at_end, 0))
    return ForwardPass(last, output.log_density, failures, output.record), output.kept
