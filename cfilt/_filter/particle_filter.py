"""The particle filter (sequential Monte Carlo), whose particles each stand for a Gaussian.

A linear Gaussian sensor conditions them by the Kalman update, which is the locally optimal
proposal. For any other sensor they are drawn first, as in the bootstrap filter of Gordon, Salmond
and Smith, "Novel approach to nonlinear/non-Gaussian Bayesian state estimation". Resampling keeps
the weights' derivatives, after Ścibior and Wood, "Differentiable particle filtering without
modifying the forward pass".
"""

import enum
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from cfilt._base.control_flow import displacement
from cfilt._base.linalg import (
    diagonal,
    ldl,
    mask_rows_cols,
    matvecs,
    pad_to,
    reciprocal,
    sandwich,
    vecmat,
)
from cfilt._base.stats import RandomStream
from cfilt._base.status import (
    NO_PARTICLE_FITS,
    NOISELESS,
    NOT_FINITE,
    TOO_LARGE,
    failure_if,
    no_failure,
)
from cfilt._filter.gating import Gates, Rejections
from cfilt._filter.likelihoods import LikelihoodSensor, likelihood_sensors
from cfilt._filter.measurement import (
    Comparison,
    Measurement,
    make_measurement_model,
    measurements_of,
)
from cfilt._filter.particle_dynamics import Move, ParticleDynamics
from cfilt._filter.particle_smoother import (
    BackwardSampler,
    Filtered,
    Forecast,
    Paths,
    collapse_failure,
)
from cfilt._filter.problem import Problem
from cfilt._filter.results import Particles, Population
from cfilt._filter.run import check_sample_memory, standardize
from cfilt._filter.scan import (
    Estimator,
    ForwardPass,
    InnovationRecord,
    Predicted,
    Smoothed,
    Updated,
)
from cfilt._gaussian import kalman
from cfilt._gaussian.gaussian_sum import (
    GaussianSum,
    Matrices,
    Points,
    Weights,
    effective_size,
    for_each,
    gather,
    mean_and_deviations,
    systematic_resampling,
    with_noise,
)
from cfilt._gaussian.kalman import Innovation, LinearMeasurement
from cfilt._gaussian.manifold import EUCLIDEAN
from cfilt._gaussian.product import Product
from cfilt._gaussian.state import GaussianState, leading
from cfilt._timeline.events import take

_RESAMPLE_BELOW = 0.5  # the effective size, as a fraction of the count
_ROUNDINGS = 64  # by which two copies of a particle may come to differ


class Use(enum.IntEnum):
    """What a step draws random numbers for."""

    RESAMPLING, START, JITTER, MOVE, UPDATE, REPORT, SMOOTHER = range(7)


class Lineage(NamedTuple):
    """Without noise, resampling leaves ever fewer distinct values, which no weight shows."""

    families: Int[Array, " count"]  # a number for each group of copies
    is_copied: Bool[Array, " size"]  # the components that differ only between the families


class ParticleState(NamedTuple):
    random: RandomStream  # it advances only as time passes, so a missing sample has no effect
    particles: GaussianSum
    log_weights: Weights
    is_updated: Bool[Array, ""]  # since time last passed
    lineage: Lineage
    effective_size: Float[Array, ""]  # of the weights alone
    rejections: Rejections | None
    jumps: PyTree = None  # what else each particle carries

    @property
    def weights(self) -> Weights:
        return jax.nn.softmax(self.log_weights)

    @property
    def filtered(self) -> Filtered:
        return Filtered(self.particles, self.log_weights, self.jumps)


class _Conditioned(NamedTuple):
    particles: GaussianSum
    log_densities: Weights
    failure: Int[Array, ""]
    innovation: InnovationRecord
    expected: Float[Array, " m"]


class ParticleFilter(Estimator[ParticleState, ParticleState]):
    def __init__(
        self,
        problem: Problem,
        dynamics: ParticleDynamics,
        random: RandomStream,
        count: int,
        jitter: Float[Array, ""] | None,
    ):
        self.problem, self.dynamics, self.random, self.count = problem, dynamics, random, count
        self.measurements, self.gates = make_measurement_model(problem), Gates.of(problem)
        self.sensors, self.switch = likelihood_sensors(problem)
        self.jitter, self.space = jitter, problem.manifold.body
        # By source, how many leading components an update must draw.
        size, manifold = problem.layout.size, problem.manifold
        self.n_curved = manifold.curved[-1].tangent.stop if isinstance(manifold, Product) else 0
        self.n_drawn = np.zeros(len(problem.timeline.sizes), np.int32)
        for sensor in problem.sensors:
            is_nonlinear = sensor.name in problem.nonlinear.sensors and not sensor.continuous
            own = problem.n_stated if is_nonlinear or sensor.angles else 0
            own = own if sensor.likelihood is None else size
            self.n_drawn[problem.timeline.number(measurements_of(sensor))] = own
        sources = [problem.timeline.number(measurements_of(s)) for s in problem.sensors]
        self.is_bootstrap = bool(sources) and bool((self.n_drawn[sources] == size).all())

    @property
    def intervals(self) -> tuple[PyTree, Bool[Array, " epochs"]]:
        return self.dynamics.intervals, self.problem.timeline.intervals > 0

    def initial_state(self) -> ParticleState:
        problem, count, size = self.problem, self.count, self.problem.layout.size
        (mean, cov), own = self._prior_moments(), self.random.key(Use.START)
        particles = GaussianSum(jnp.broadcast_to(mean, (count, mean.shape[-1])), cov)
        if self.is_bootstrap:
            particles = particles.drawn(own, problem.manifold)
        elif self.n_curved:
            particles = particles.drawn(own, problem.manifold, jnp.arange(size) < self.n_curved)
        if self.dynamics.has_own_covs and particles.cov is not None:
            particles = particles._replace(cov=jnp.broadcast_to(particles.cov, (count, size, size)))
        return ParticleState(
            self.random,
            particles,
            jnp.full(count, -math.log(count), problem.dtype),
            jnp.array(False),
            Lineage(jnp.arange(count, dtype=jnp.int32), jnp.zeros(size, bool)),
            jnp.asarray(count, problem.dtype),
            None if self.gates is None else self.gates.no_rejections(),
        )

    def predict(
        self, state: ParticleState, interval: tuple[PyTree, Bool[Array, ""]]
    ) -> tuple[ParticleState, Predicted]:
        own, passes = interval
        random = state.random.advanced(passes)
        is_uneven = state.effective_size < _RESAMPLE_BELOW * self.count
        before, resamples = state, passes & state.is_updated & is_uneven
        ancestors, state = lax.cond(
            resamples,
            lambda: self._resampled(random.key(Use.RESAMPLING), before),
            lambda: (jnp.arange(self.count, dtype=jnp.int32), before),
        )
        start = self._drawn_to_move(random.key(Use.START), state, passes)
        points = start.means
        if self.jitter is not None:
            jittered = functools.partial(self._jittered, random.key(Use.JITTER), points, before)
            points = lax.cond(resamples, jittered, lambda: start.means)
        jumps, (state, move) = state.jumps, self._moved(random.key(Use.MOVE), own, state, points)
        particles = GaussianSum(move.means, move.cov(start.cov))
        state = state._replace(
            random=random,
            particles=particles,
            is_updated=state.is_updated & ~passes,
            lineage=self._lineage(state.lineage, particles, passes),
        )
        failure = jnp.maximum(move.failure, self._check_rounding(move))
        stored = Forecast(ancestors, start, jumps, move.transition, state.filtered)
        return state, Predicted(jnp.zeros((), self.problem.dtype), failure, stored)

    def update(
        self, prior: ParticleState, measurement: Measurement
    ) -> tuple[ParticleState, Updated]:
        prior = prior._replace(particles=self._drawn_for(measurement, prior))
        raw = self._compared(prior, measurement)
        projected = raw.projected()
        rejected, log_density = None, jnp.zeros((), self.problem.dtype)
        if self.gates is not None:
            assert prior.rejections is not None
            innovation, _ = _innovation(projected, prior.particles.cov, prior.weights)
            rejected, log_density, rejections = self.gates.screen(
                innovation, projected.mask, measurement.source, prior.rejections
            )
            prior = prior._replace(rejections=rejections)
            projected = projected._replace(mask=projected.mask & ~rejected)

        given, mask = (prior, measurement, raw, projected), projected.mask
        branches = [functools.partial(self._weighed, *given, sensor) for sensor in self.sensors]
        found = self.switch(measurement.source, branches, lambda: self._conditioned(*given))
        log_weights, is_used = prior.log_weights + found.log_densities, mask.any()
        total = jnp.where(is_used, logsumexp(log_weights), 0)
        log_weights = log_weights - total
        state = prior._replace(
            particles=found.particles,
            log_weights=log_weights,
            is_updated=prior.is_updated | is_used,
            effective_size=effective_size(lax.stop_gradient(jnp.exp(log_weights))),
        )
        failure = jnp.maximum(found.failure, collapse_failure(self._distinct(state), self.count))
        failure = jnp.maximum(failure, failure_if(~jnp.isfinite(total), NOT_FINITE))
        failure = jnp.maximum(failure, failure_if(total == -jnp.inf, NO_PARTICLE_FITS))
        record, stored = found.innovation._replace(rejected=rejected), state.filtered
        return state, Updated(total + log_density, failure, record, found.expected, mask, stored)

    def posterior(self, state: ParticleState) -> GaussianState:
        weights = self._reported(state.log_weights, state.jumps)
        moments = state.particles.moments(weights, self.problem.state_space)
        return GaussianState(*moments, manifold=self.problem.manifold)

    def population(self, state: ParticleState) -> Population:
        particles = None
        if self.problem.data.reports_particles:
            drawn = state.particles.drawn(state.random.key(Use.REPORT), self.space)
            particles = Particles(self.problem.stated(drawn.means), state.weights)
        return Population(self._distinct(state), particles)

    def smooth(
        self,
        forward: ForwardPass[ParticleState],
        stored: tuple[Forecast, Filtered],
        epochs: Int[Array, " rows"],
        horizons: Int[Array, " rows"] | None,
    ) -> Smoothed:
        self.check_memory(self.count)
        sampler = BackwardSampler(self.problem, self.random.key(Use.SMOOTHER), self.count, stored)
        if horizons is not None:
            return sampler.fixed_lag(self._smoothed, epochs, horizons)
        each = sampler.fixed_interval(self._smoothed, forward.last.filtered)
        return jax.tree.map(functools.partial(take, positions=epochs), each)

    def check_memory(self, paths: int) -> None:
        """Of a backward pass."""
        size, matrices = self.problem.layout.size, 5 * self.dynamics.has_own_covs
        numbers = self.count * (3 * size + 3 + matrices * size**2) + paths * size
        check_sample_memory(self.problem, numbers, "The smoother's particles")

    # A filter whose particles also carry a mode changes the methods from here to `_resampled`.

    def _prior_moments(self) -> tuple[Float[Array, "*count point"], Matrices]:
        return self.problem.prior().moments

    def _drawn_to_move(
        self, key: PRNGKeyArray, state: ParticleState, passes: Bool[Array, ""]
    ) -> GaussianSum:
        """What is linear stays Gaussian until a measurement has been used."""
        which = passes & (state.is_updated | self.dynamics.must_draw)
        return state.particles.drawn(key, self.space, which)

    def _moved(
        self, key: PRNGKeyArray, interval: PyTree, state: ParticleState, points: Points
    ) -> tuple[ParticleState, Move]:
        return state, self.dynamics.move(key, interval, points)

    def _compared(self, state: ParticleState, measurement: Measurement) -> Comparison:
        """Each particle's angles are on the branch that is nearest to the measurement."""
        H, R, y, mask, projection, *_ = measurement
        expected = measurement.expected_at(state.particles.means, self.problem.manifold)
        expected = measurement.space.unwrap_about(jnp.where(jnp.isnan(y), expected[0], y), expected)
        return Comparison(y, mask, expected, H, R, projection)

    def _of_own_mode(
        self, jumps: PyTree, values: Float[Array, "count m"]
    ) -> Float[Array, "count m"]:
        return values

    def _reported(self, log_weights: Weights, jumps: PyTree) -> Weights:
        """The weights of the estimate and of the innovations."""
        return jax.nn.softmax(log_weights)

    def _smoothed(self, paths: Paths) -> Smoothed:
        problem, size = self.problem, paths.effective_size(self.count)
        weights = self._reported(jnp.zeros(self.count, problem.dtype), paths.jumps)
        moments = GaussianSum(paths.points, None).moments(weights, problem.state_space)
        particles = None
        if problem.data.reports_particles:
            particles = Particles(
                problem.stated(paths.points), jnp.full_like(weights, 1 / self.count)
            )
        return Smoothed(
            leading(moments, problem.layout.n_states),
            collapse_failure(size, self.count),
            population=Population(size, particles),
        )

    def _resampled(
        self, key: PRNGKeyArray, state: ParticleState
    ) -> tuple[Int[Array, " count"], ParticleState]:
        ancestors = systematic_resampling(key, jnp.exp(state.log_weights), self.count)
        own = functools.partial(gather, indices=ancestors)
        return ancestors, state._replace(
            particles=state.particles.taken(ancestors),
            log_weights=displacement(own(state.log_weights)) - math.log(self.count),
            lineage=state.lineage._replace(families=own(state.lineage.families)),
            jumps=jax.tree.map(own, state.jumps),
        )

    def _jittered(self, key: PRNGKeyArray, points: Points, before: ParticleState) -> Points:
        """Liu and West's kernel: shrinking toward the mean makes room for the added noise."""
        assert self.jitter is not None
        weighted, even = before.weights, jnp.full_like(before.weights, 1 / self.count)
        # If a few particles have all the weight, they show no spread, so the others count too.
        weights = weighted + (even - weighted) / effective_size(weighted) ** 2
        cov = before.particles.moments(weights, self.problem.state_space).cov
        _, deviations = mean_and_deviations(points, even, self.problem.state_space)
        shrinkage = self.jitter**2 / (1 + jnp.sqrt(1 - self.jitter**2))  # 1 - sqrt(1 - jitter^2)
        points = self.problem.manifold.plus(points, -shrinkage * deviations)
        return with_noise(key, points, self.jitter**2 * cov, self.problem.manifold)

    def _drawn_for(self, measurement: Measurement, state: ParticleState) -> GaussianSum:
        """Tied samples may share a key, since no component is drawn twice."""
        key = state.random.key(Use.UPDATE)
        if self.is_bootstrap:
            return state.particles.drawn(key, self.space)
        if not (self.n_drawn.any() or self.n_curved):
            return state.particles
        own = jnp.where(measurement.mask.any(), jnp.asarray(self.n_drawn)[measurement.source], 0)
        positions = jnp.arange(self.problem.layout.size, dtype=jnp.int32)
        return state.particles.drawn(key, self.space, positions < jnp.maximum(own, self.n_curved))

    def _conditioned(
        self, prior: ParticleState, measurement: Measurement, raw: Comparison, projected: Comparison
    ) -> _Conditioned:
        """On a Gaussian measurement."""
        (means, cov), mask, residuals = prior.particles, projected.mask, projected.residuals
        if cov is None:
            L_inv, D, _ = ldl(mask_rows_cols(projected.R, mask))
            particles, failure = prior.particles, no_failure()
        else:
            update = functools.partial(_kalman_update, mask)
            cov, gain, L_inv, D, failure = for_each(update, cov, projected.H, projected.R)
            particles = GaussianSum(self.space.plus(means, matvecs(gain, residuals)), cov)
        D = jnp.atleast_2d(D)
        squares = matvecs(L_inv, residuals) ** 2 * reciprocal(D)
        log_densities = -_row_sums(squares + jnp.log(jnp.where(D > 0, 2 * math.pi * D, 1))) / 2
        failure = jnp.maximum(failure.max(), failure_if((mask[None] & (D == 0)).any(), NOISELESS))
        if self.problem.is_single_precision:
            failure = jnp.maximum(failure, measurement.check_rounding(D.max(0)))

        weights = self._reported(prior.log_weights, prior.jumps)
        (residual, S, *_), expected = _innovation(raw, prior.particles.cov, weights)
        clean, _ = _innovation(projected, prior.particles.cov, weights)
        record = InnovationRecord(residual, S, standardize(clean.residual, clean.S, mask), None)
        return _Conditioned(particles, log_densities, failure, record, expected)

    def _weighed(
        self,
        prior: ParticleState,
        measurement: Measurement,
        raw: Comparison,
        projected: Comparison,
        sensor: LikelihoodSensor,
    ) -> _Conditioned:
        """By a sensor's likelihood. The particles are points by now."""
        (likelihood, parameters, stand_in), width = sensor, self.problem.width
        m, mask = len(stand_in), projected.mask[: len(stand_in)]
        y, offset = jnp.where(mask, raw.y[:m], stand_in), jnp.zeros(m, raw.y.dtype)
        if not likelihood._is_additive:
            assert measurement.offset is not None
            offset = measurement.offset[:m]
        z, R = raw.expected[:, :m] + offset[None], diagonal(measurement.R)[:m]
        at_particle = jax.vmap(likelihood._log_densities, (None, None, 0, None))
        each = at_particle(parameters, y, jnp.where(mask[None], z, 0), jnp.where(mask, R, 1))
        each = self._of_own_mode(prior.jumps, jnp.where(mask[None], each, 0))

        predictive = jax.vmap(jax.vmap(likelihood._predictive), (None, 0, None, None))
        means, variances, _ = predictive(parameters, z, jnp.zeros_like(R), R)
        weights, is_known = self._reported(prior.log_weights, prior.jumps), ~jnp.isnan(variances[0])
        noise = jnp.diag(vecmat(weights, jnp.where(is_known[None], variances, 0)))
        mean, S = GaussianSum(means, noise).moments(weights, EUCLIDEAN)

        def standardized(own: PyTree, y: Array, R: Array, z: Array, earlier: Array) -> Array:
            """Given the components before it."""
            weights = self._reported(prior.log_weights + earlier, prior.jumps)
            mean, variance = GaussianSum(z[:, None], None).moments(weights, EUCLIDEAN)
            return likelihood._standardized(own, y, mean[0], variance[0, 0], R)

        earlier = jnp.cumsum(jnp.pad(each, ((0, 0), (1, 0)))[:, :m], axis=1)
        scores = lax.stop_gradient(jax.vmap(standardized)(parameters, y, R, z.T, earlier.T))
        record = InnovationRecord(
            raw.y - pad_to(mean, width),
            pad_to(jnp.where(is_known[None], S, jnp.nan), width, width),
            pad_to(jnp.where(mask, scores, jnp.nan), width, fill=jnp.nan),
            None,
        )
        expected = pad_to(mean - offset, width)
        failure = failure_if((mask & likelihood._is_noiseless(parameters, R)).any(), NOISELESS)
        return _Conditioned(prior.particles, _row_sums(each), failure, record, expected)

    def _check_rounding(self, move: Move) -> Int[Array, ""]:
        """A warning if float32 rounds away the noise that a move adds."""
        if not self.problem.is_single_precision:
            return no_failure()
        Q, n = move.transition.Q, self.problem.layout.n_states
        variances = diagonal(Q if Q.ndim == 2 else Q[0])[:n]
        is_lost = kalman.is_rounded(self.space.magnitudes(move.means[0])[:n], 400 * variances)
        return failure_if(is_lost.any(), TOO_LARGE)

    def _lineage(self, before: Lineage, particles: GaussianSum, passes: Bool[Array, ""]) -> Lineage:
        """Resampling keeps the order, so copies are neighbors."""
        assert particles.cov is not None
        variances = jnp.atleast_2d(for_each(diagonal, particles.cov))
        is_exact, afresh = (variances == 0).all(0), jnp.arange(self.count, dtype=jnp.int32)

        def compared() -> Lineage:
            first, second = particles.means[:-1], particles.means[1:]
            differ = abs(first - second) > _ROUNDINGS * jnp.finfo(first.dtype).eps * abs(first)
            if isinstance(self.space, Product):
                differ = self.space.any_in_blocks(differ)
            are_copies = before.families[:-1] == before.families[1:]
            # Noise separates nearly all copies. Rounding may separate a few, which chaos magnifies.
            is_copied = is_exact & (2 * (differ & are_copies[:, None]).sum(0) <= are_copies.sum())
            is_copied &= before.is_copied | differ.any(0)
            return Lineage(jnp.where(is_copied.any(), before.families, afresh), is_copied)

        distinct = Lineage(afresh, jnp.zeros_like(before.is_copied))
        choice = jnp.where(passes, 1 + is_exact.any().astype(jnp.int32), 0)
        return lax.switch(choice, [lambda: before, lambda: distinct, compared])

    def _distinct(self, state: ParticleState) -> Float[Array, ""]:
        """The effective size, in which copies count as one."""
        families, is_copied = state.lineage

        def by_family() -> Float[Array, ""]:
            weights = lax.stop_gradient(state.weights)
            return effective_size(jax.ops.segment_sum(weights, families, self.count))

        return lax.cond(is_copied.any(), by_family, lambda: state.effective_size)


def _innovation(
    compared: Comparison, cov: Matrices | None, weights: Weights
) -> tuple[Innovation, Float[Array, " m"]]:
    """That of the particles together, and their mean prediction."""
    y, _, expected, H, R, _ = compared
    noise = R if cov is None else for_each(lambda H, P, R: sandwich(H, P) + R, H, cov, R)
    mean, S = GaussianSum(expected, noise).moments(weights, EUCLIDEAN)
    return Innovation.of(y - mean, S), mean


def _kalman_update(
    mask: Bool[Array, " m"], P: Float[Array, "n n"], H: Float[Array, "m n"], R: Float[Array, "m m"]
) -> tuple[Array, ...]:
    """What does not depend on the residual: the covariance, the gain, and the factors of `S`."""
    prior = GaussianState(jnp.zeros(len(P), P.dtype), P)
    measurement = LinearMeasurement(H, R, jnp.zeros(len(R), P.dtype), mask)
    found = kalman.update(prior, measurement, kalman.innovation_of(prior, measurement))
    return found.posterior.cov, found.gain_t.T, found.L_inv, found.D, found.failure


def _row_sums(values: Float[Array, "count m"]) -> Weights:
    return matvecs(jnp.ones((1, values.shape[1]), values.dtype), values)[:, 0]
