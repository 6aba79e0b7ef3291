"""Multiple model adaptive estimation (MMAE): a bank of filters whose true model does not change.

Each class here is the estimator of one member, and wraps its filter. Bayes' rule gives the members'
probabilities, and the estimate is the moment-matched mixture. See Magill, "Optimal adaptive
estimation of sampled stochastic processes".
"""

import abc
import dataclasses
import functools
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from cfilt._base.control_flow import sum_entries
from cfilt._base.pytrees import replace
from cfilt._base.status import Status
from cfilt._filter.gating import GatedUpdate
from cfilt._filter.kalman_filter import FilterState, GaussianFilter
from cfilt._filter.measurement import Measurement, measurements_of, offsets_of
from cfilt._filter.problem import Problem
from cfilt._filter.results import Estimate, Innovations, Population, Tracked
from cfilt._filter.run import Run, innovations_of
from cfilt._filter.scan import (
    Estimator,
    EventData,
    ForwardPass,
    Predicted,
    ScanBody,
    Smoothed,
    StepOutput,
    Updated,
)
from cfilt._gaussian.manifold import Euclidean, with_angles
from cfilt._gaussian.mixture import (
    CompensatedLogWeight,
    Weights,
    average,
    mixture_log_density,
    moment_match,
    normalized,
    probabilities_of,
    running_totals,
)
from cfilt._gaussian.outliers import OutlierFlags
from cfilt._gaussian.product import Product
from cfilt._gaussian.state import GaussianState, Moments, with_infinite_variances
from cfilt._model.likelihoods import mixed_quantile_residuals
from cfilt._model.sensors import SensorCoefficients
from cfilt._timeline.events import take

MEMBERS = "cfilt members"  # the axis name of the `vmap` over coupled members

State = TypeVar("State")
T = TypeVar("T")


class ModeProbabilities(NamedTuple):
    """The weights of all members around an update."""

    predicted: Weights
    updated: Weights
    log_density: Float[Array, "*epochs"]  # of the mixture


class BankRecord(NamedTuple):
    """What a member keeps at each epoch."""

    expected: Float[Array, "*epochs m"]  # the predicted measurement, less its offset
    propagation_log_likelihood: Float[Array, "*epochs"]
    modes: ModeProbabilities | None  # if the members are coupled


class MemberPrior(NamedTuple, Generic[T]):
    filter: PyTree  # the state of the member's filter
    propagation_log_likelihood: Float[Array, ""]
    coupling: T


class Member(Estimator[State, MemberPrior]):
    def __init__(self, filter: Estimator, probability: Float[Array, ""]):
        self.filter, self.probability = filter, probability.astype(filter.problem.dtype)
        self.problem, self.measurements = filter.problem, filter.measurements

    @property
    def intervals(self) -> PyTree:
        return self.filter.intervals

    @abc.abstractmethod
    def weights(self, forward: ForwardPass) -> tuple[CompensatedLogWeight, CompensatedLogWeight]:
        """This member's weight before and after each epoch's update."""

    @abc.abstractmethod
    def share_of_likelihood(self, forward: ForwardPass) -> Weights:
        """Summed over the members, this is the bank's likelihood."""


class MMAE(Member[FilterState]):
    """A member that runs on its own. Its weight follows from its log-densities afterwards."""

    def initial_state(self) -> FilterState:
        return self.filter.initial_state()

    def predict(self, state: FilterState, interval: PyTree) -> tuple[MemberPrior, Predicted]:
        prior, predicted = self.filter.predict(state, interval)
        return MemberPrior(prior, predicted.log_density, None), predicted

    def update(self, prior: MemberPrior, measurement: Measurement) -> tuple[FilterState, Updated]:
        state, updated = self.filter.update(prior.filter, measurement)
        record = BankRecord(updated.expected, prior.propagation_log_likelihood, None)
        return state, updated._replace(record=record)

    def posterior(self, state: FilterState) -> GaussianState:
        return self.filter.posterior(state)

    def population(self, state: FilterState) -> Population | None:
        return self.filter.population(state)

    def smooth(
        self, forward: ForwardPass, stored: PyTree, epochs: Array, horizons: Array | None
    ) -> Smoothed:
        return self.filter.smooth(forward, stored, epochs, horizons)

    def scan(
        self, body: ScanBody[FilterState], state: FilterState, events: EventData
    ) -> tuple[FilterState, StepOutput]:
        return self.filter.scan(body, state, events)

    def weights(self, forward: ForwardPass) -> tuple[CompensatedLogWeight, CompensatedLogWeight]:
        high, low = running_totals(forward.log_densities)
        factor = jnp.broadcast_to(self.probability, forward.log_densities.shape)
        before = low[:-1] + forward.records.propagation_log_likelihood
        return (
            CompensatedLogWeight(factor, high[:-1], before),
            CompensatedLogWeight(factor, high[1:], low[1:]),
        )

    def share_of_likelihood(self, forward: ForwardPass) -> Weights:
        return Weights(self.probability, forward.log_densities.sum())


class CoupledState(NamedTuple, Generic[T]):
    filter: FilterState
    coupling: T


class WeightedMember(Member[State]):
    """A member under the `vmap` named `MEMBERS`, which records all the weights at every step."""

    def weights(self, forward: ForwardPass) -> tuple[CompensatedLogWeight, CompensatedLogWeight]:
        _, propagation_log_likelihood, modes = forward.records
        before = own_weight(modes.predicted)._replace(low=propagation_log_likelihood)
        return before, own_weight(modes.updated)

    def share_of_likelihood(self, forward: ForwardPass) -> Weights:
        is_first = (lax.axis_index(MEMBERS) == 0).astype(self.probability.dtype)
        return Weights(is_first, forward.records.modes.log_density.sum())


class CoupledMember(WeightedMember[CoupledState]):
    """One that has a filter of its own, and carries the weights beside it."""

    def initial_weights(self) -> Weights:
        probabilities = all_gather(self.probability)
        return Weights(probabilities, jnp.zeros_like(probabilities))

    def reweight(
        self, prior: MemberPrior, weights: Weights, measurement: Measurement
    ) -> tuple[FilterState, Weights, Updated]:
        """The filter's update, and Bayes' rule over all members. A gate acts on their vote."""
        filter = self.filter
        if isinstance(filter, GaussianFilter) and isinstance(filter.rule, GatedUpdate):
            rule = dataclasses.replace(filter.rule, vote=functools.partial(_vote, weights))
            filter = dataclasses.replace(filter, rule=rule)
        state, updated = filter.update(prior.filter, measurement)
        log = weights.log + all_gather(prior.propagation_log_likelihood + updated.log_density)
        log_density = normalized(weights._replace(log=log))[1].as_log()
        modes = ModeProbabilities(weights, weights._replace(log=log - log_density), log_density)
        record = BankRecord(updated.expected, prior.propagation_log_likelihood, modes)
        return state, modes.updated, updated._replace(record=record)

    def posterior(self, state: CoupledState) -> GaussianState:
        return self.filter.posterior(state.filter)

    def population(self, state: CoupledState) -> Population | None:
        return self.filter.population(state.filter)


class CoupledMMAE(CoupledMember):
    """For a gate or a stream, which need the probabilities while the filter runs."""

    def initial_state(self) -> CoupledState[Weights]:
        return CoupledState(self.filter.initial_state(), self.initial_weights())

    def predict(
        self, state: CoupledState[Weights], interval: PyTree
    ) -> tuple[MemberPrior[Weights], Predicted]:
        prior, predicted = self.filter.predict(state.filter, interval)
        return MemberPrior(prior, predicted.log_density, state.coupling), predicted

    def update(
        self, prior: MemberPrior[Weights], measurement: Measurement
    ) -> tuple[CoupledState[Weights], Updated]:
        state, weights, updated = self.reweight(prior, prior.coupling, measurement)
        return CoupledState(state, weights), updated

    def smooth(
        self, forward: ForwardPass, stored: PyTree, epochs: Array, horizons: Array | None
    ) -> Smoothed:
        own = forward._replace(last=forward.last.filter)
        return self.filter.smooth(own, stored, epochs, horizons)


def all_gather(own: T) -> T:
    """Every member's value, on a new leading axis."""
    return jax.tree.map(lambda part: lax.all_gather(part, MEMBERS), own)


def own_slice(gathered: T) -> T:
    return jax.tree.map(lambda part: part[lax.axis_index(MEMBERS)], gathered)


def own_weight(weights: Weights) -> CompensatedLogWeight:
    """This member's, from weights of the shape (epochs, members)."""
    factor, log = own_slice(Weights(weights.factor.T, weights.log.T))
    return CompensatedLogWeight(factor, log, jnp.zeros_like(log))


def _vote(weights: Weights, own: OutlierFlags, false_alarm: Float[Array, ""]) -> OutlierFlags:
    """Flag a component unless the members that accept it are likelier than a false alarm.

    All members get the same density for it, so it leaves their probabilities as they were.
    """
    probabilities = normalized(weights)[0][:, None]
    flagged, log_densities, overflows = all_gather(own)
    agreed = jnp.where(flagged, 0, probabilities).sum(0) <= false_alarm
    voters = jnp.where(flagged | ~agreed[None], probabilities, 0)
    density = normalized(Weights(voters, log_densities))[1]
    return OutlierFlags(agreed, jnp.where(agreed, density.as_log(), 0), agreed & overflows.any(0))


class PredictedMeasurements(NamedTuple):
    """A member's prediction of each sample of one sensor, and its weight before that sample."""

    expected: Float[Array, "*models samples m"]
    weight: CompensatedLogWeight


class MemberResult(NamedTuple):
    estimate: Estimate
    weight: CompensatedLogWeight  # at each row
    predictions: dict[str, PredictedMeasurements]
    likelihood: Weights


def member_result(member: Member, run: Run) -> MemberResult:
    problem, (before, after) = member.problem, member.weights(run.forward)
    if run.smoothed_record is None:
        weight = jax.tree.map(functools.partial(take, positions=run.horizons), after)
    else:  # the IMM smooths the weights too
        weight = own_weight(run.smoothed_record)

    def predictions(sensor: SensorCoefficients) -> PredictedMeasurements:
        select = functools.partial(problem.timeline.select, measurements_of(sensor))
        expected = select(run.forward.records.expected[:, : sensor.size])
        if (offsets := offsets_of(problem, sensor)) is not None:
            expected += offsets
        return PredictedMeasurements(expected, jax.tree.map(select, before))

    by_sensor = {sensor.name: predictions(sensor) for sensor in problem.sensors}
    return MemberResult(run.estimate, weight, by_sensor, member.share_of_likelihood(run.forward))


def combine_members(problem: Problem, results: MemberResult, status: Status) -> Estimate:
    """The estimate of the mixture. Everything in `results` has a leading axis over the members."""
    members, weights, predictions, likelihoods = results
    probabilities = probabilities_of(weights)
    space = with_angles(problem.model.angles, members.mean.shape[-1])
    means = on_one_branch(space, probabilities, members.mean)
    if isinstance(problem.manifold, Product):
        mean, cov = _curved_mixture(problem.manifold, probabilities, Moments(means, members.cov))
    else:
        mean, cov = mixture_of(probabilities, Moments(means, members.cov))
    innovations = {
        name: _mixed_innovations(problem, name, own, predictions[name])
        if name in predictions
        else _first(own)
        for name, own in members.innovations.items()
    }
    tracked = members.tracked and _mixed_tracked(
        space, probabilities, members.tracked, means - mean[None]
    )
    log_likelihood, times = normalized(likelihoods)[1].as_log(), _first(members._times)
    parts = times, mean, cov, log_likelihood, innovations, tracked, status
    estimate = Estimate(*parts, probabilities.T, members, _t0=_first(members._t0))
    if (sizes := members.effective_size) is not None:
        shares = jnp.where(probabilities > 0, probabilities**2 / sizes, 0)
        estimate = replace(estimate, effective_size=lax.stop_gradient(1 / shares.sum(0)))
    if members.particles is not None and members.particles.modes is not None:  # they are shared
        own = replace(members, particles=None)
        estimate = replace(estimate, particles=_first(members.particles), members=own)
    return estimate


def on_one_branch(
    space: Euclidean, probabilities: Float[Array, "models rows"], means: Float[Array, "models ..."]
) -> Float[Array, "models ..."]:
    """Each row's angles, unwrapped about those of its likeliest member."""
    return space.unwrap_about(_likeliest(probabilities, means), means)


def _likeliest(
    probabilities: Float[Array, "models rows"], values: Float[Array, "models rows ..."]
) -> Float[Array, "rows ..."]:
    return values[probabilities.argmax(0), jnp.arange(probabilities.shape[1])]


def mixture_of(probabilities: Float[Array, "models ..."], members: Moments) -> Moments:
    """A component that is diffuse in any possible member is diffuse in the mixture."""
    mean = average(probabilities, members.mean)

    def weighted(member: tuple[Array, Moments]) -> tuple[Array, Array]:
        weight, (own, cov) = member
        weight, deviation = jnp.expand_dims(weight, range(weight.ndim, own.ndim)), own - mean
        spread, is_diffuse = deviation[..., :, None] * deviation[..., None, :], jnp.isinf(cov)
        cov = weight[..., None] * (jnp.where(is_diffuse, 0, cov) + spread)
        return cov, jnp.where(is_diffuse.any(-1), weight, 0)

    cov, diffuse = sum_entries(weighted, (probabilities, members))
    mark = jnp.vectorize(with_infinite_variances, signature="(n,n),(n)->(n,n)")
    return Moments(mean, mark(cov, diffuse > 0))


def _curved_mixture(
    manifold: Product, probabilities: Float[Array, "models rows"], members: Moments
) -> Moments:
    """The mean is found about the likeliest member, and the covariance then about that mean."""
    origin = _likeliest(probabilities, members.mean)
    local = manifold.coordinates(members.mean, origin[None])
    origin = manifold.point(average(probabilities, local), origin)
    covs = jax.vmap(jax.vmap(manifold.transported), (0, 0, None))(*members, origin)
    mean, cov = moment_match(
        probabilities, Moments(manifold.coordinates(members.mean, origin[None]), covs)
    )
    return Moments(manifold.point(mean, origin), cov)


def _first(tree: T) -> T:
    return jax.tree.map(lambda part: part[0], tree)


def _mixed_innovations(
    problem: Problem, name: str, own: Innovations, predictions: PredictedMeasurements
) -> Innovations:
    probabilities, missing = probabilities_of(predictions.weight), jnp.isnan(own.residual[0])
    sensor = problem.sensor(name)
    space = with_angles(sensor.angles, sensor.size)
    expected = on_one_branch(space, probabilities, predictions.expected)
    cov = mixture_of(probabilities, Moments(expected, own.cov)).cov
    # Differences are averaged, since the residuals of a fill value would overflow in a sum.
    residuals = jnp.where(missing[None], 0, own.residual)
    likeliest = _likeliest(probabilities, residuals)
    residual = likeliest + average(probabilities, space.minus(residuals, likeliest[None]))
    residual = jnp.where(missing, jnp.nan, space.wrap(residual))
    standardized = None
    if sensor.likelihood is not None and sensor.is_additive:
        standardized = mixed_quantile_residuals(probabilities, own.standardized)
    mixed = innovations_of(problem, sensor, residual, cov, standardized, own.rejected[0])
    if own.log_likelihood is None:
        return mixed
    return replace(
        mixed, log_likelihood=mixture_log_density(predictions.weight, own.log_likelihood)
    )


def _mixed_tracked(
    space: Euclidean,
    probabilities: Float[Array, "models rows"],
    own: Tracked,
    deviations: Float[Array, "models rows n"],
) -> Tracked:
    """`deviations` are the members' estimates of `x(t)`, less the mixture's."""
    parts = (own.mean, own.cov, own.cross_cov)
    means, covs, crosses = (jnp.where(jnp.isnan(part), 0, part) for part in parts)
    means = on_one_branch(space, probabilities, means)
    mean, cov = mixture_of(probabilities, Moments(means, covs))
    spread = deviations[:, :, None, :, None] * (means - mean[None])[..., None, :]
    pairs = zip(parts, (mean, cov, average(probabilities, crosses + spread)), strict=True)
    return Tracked(_first(own._times), *(jnp.where(jnp.isnan(a[0]), jnp.nan, b) for a, b in pairs))
