"""The Rao-Blackwellized particle filter (RBPF), for a bank whose mode switches.

Each particle draws the times of the jumps, and carries the Kalman filter for that path of the mode.
See Doucet, Gordon and Krishnamurthy, "Particle filters for state estimation of jump Markov linear
systems", and Chen and Liu, "Mixture Kalman filters". The derivatives in the chain's parameters come
from the score of each path.

It runs under the map over the bank's members. They all hold the same particles, so those are
computed once, and each member reports the estimate given its own mode.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from cfilt._base.control_flow import bounded_fori_loop, displacement
from cfilt._base.pytrees import replace
from cfilt._base.stats import RandomStream
from cfilt._base.status import INTERVAL_TOO_LONG, failure_if, no_failure
from cfilt._filter.measurement import Comparison, Measurement, measurements_of
from cfilt._filter.mmae import (
    MEMBERS,
    BankRecord,
    MemberPrior,
    ModeProbabilities,
    WeightedMember,
    all_gather,
)
from cfilt._filter.particle_dynamics import LinearDynamics, Move, linear_part_applied
from cfilt._filter.particle_filter import ParticleFilter, ParticleState, Use
from cfilt._filter.particle_smoother import Paths
from cfilt._filter.problem import Problem
from cfilt._filter.propagation import AugmentingPropagator, IntervalData, Propagation
from cfilt._filter.results import Population
from cfilt._filter.scan import ForwardPass, Predicted, Smoothed, Updated
from cfilt._gaussian.gaussian_sum import (
    GaussianSum,
    Matrices,
    Points,
    Weights,
    effective_size,
    gather,
    systematic_resampling,
)
from cfilt._gaussian.mixture import Weights as ModeWeights
from cfilt._gaussian.mixture import chain_of
from cfilt._gaussian.moment_odes import empty_transition
from cfilt._gaussian.state import GaussianState, Transition, compose
from cfilt._model.bank import Bank

Modes = Int[Array, " count"]

_LOOP_WIDTHS = (16, 16, 16, 16)  # their product is the most pieces of one interval
_BY_PARTICLE = Transition(0, 0, 0, None)  # type: ignore[arg-type]


class Jumps(NamedTuple):
    modes: Modes
    # For each continuous sensor, the time spent in each mode since its window opened.
    occupancy: Float[Array, "count sensors modes"]


class _Piece(NamedTuple):
    """A part of an interval in which no particle jumps."""

    elapsed: Float[Array, " count"]  # at its start
    length: Float[Array, " count"]
    modes: Modes
    next_modes: Modes
    log_density: Weights  # of that length and those modes


class _Accumulated(NamedTuple):
    last: _Piece
    transition: Transition
    occupancy: Float[Array, "count modes"]
    log_density: Weights
    failure: Int[Array, ""]


class JumpParticleFilter(ParticleFilter):
    def __init__(
        self,
        problem: Problem,
        bank: Bank,
        probability: Float[Array, ""],
        random: RandomStream,
        count: int,
    ):
        dynamics = LinearDynamics(problem)
        dynamics.has_own_covs = True
        super().__init__(problem, dynamics, random, count, None)
        assert isinstance(dynamics.propagator, AugmentingPropagator)
        self.propagator, self.is_bootstrap = dynamics.propagator, False
        self.probabilities, self.n_modes = all_gather(probability.astype(problem.dtype)), len(bank)
        key = random.key(Use.RESAMPLING)
        self.first_modes = systematic_resampling(key, self.probabilities, count)
        self.continuous = [measurements_of(s) for s in problem.sensors if s.continuous]
        # Those of the jumps, or for a map the probabilities of each step.
        if (step := problem.clock.step) is None:
            rates = jnp.asarray(bank.rates, problem.dtype)
            self.rates = jnp.where(np.eye(len(bank), dtype=bool), 0, rates)
        else:
            length = jnp.asarray(step, problem.dtype)
            chain = chain_of(bank.rates, bank.transitions, step, length)
            self.rates = chain.transition_matrix(length)

    @property
    def intervals(self) -> tuple[PyTree, Bool[Array, " epochs"]]:
        own, passes = super().intervals
        return (own, self.problem.timeline.intervals.astype(self.problem.dtype)), passes

    def initial_state(self) -> ParticleState:
        modes, dtype = self.first_modes, self.problem.dtype
        scores = displacement(jnp.log(gather(self.probabilities, modes)))
        occupancy = jnp.zeros((self.count, len(self.continuous), self.n_modes), dtype)
        state = super().initial_state()
        return state._replace(log_weights=state.log_weights + scores, jumps=Jumps(modes, occupancy))

    def population(self, state: ParticleState) -> Population:
        size = effective_size(lax.stop_gradient(self._reported(state.log_weights, state.jumps)))
        return _with_modes(super().population(state)._replace(effective_size=size), state.jumps)

    def mode_weights(self, log_weights: Weights, modes: Modes) -> ModeWeights:
        """A mode that no particle is in has the factor zero."""
        is_in = (self._one_hot(modes) > 0) & jnp.isfinite(log_weights)[:, None]
        has_any, logs = is_in.any(0), jax.nn.log_softmax(log_weights)[:, None]
        totals = logsumexp(jnp.where(is_in | ~has_any[None], logs, -jnp.inf), 0)
        return ModeWeights(has_any.astype(totals.dtype), totals)

    def _prior_moments(self) -> tuple[Points, Matrices]:
        mean, cov = all_gather(self.problem.prior().moments)
        return gather(mean, self.first_modes), gather(cov, self.first_modes)

    def _drawn_to_move(
        self, key: PRNGKeyArray, state: ParticleState, passes: Bool[Array, ""]
    ) -> GaussianSum:
        return state.particles

    def _moved(
        self,
        key: PRNGKeyArray,
        interval: tuple[IntervalData, Float[Array, ""]],
        state: ParticleState,
        points: Points,
    ) -> tuple[ParticleState, Move]:
        (own, whole), layout, dtype = interval, self.problem.layout, self.problem.dtype
        draw = functools.partial(self._next_piece, key, whole)
        composed = jax.vmap(compose, (_BY_PARTICLE, _BY_PARTICLE), _BY_PARTICLE)

        def and_piece(k: Int[Array, ""] | int, so_far: _Accumulated) -> _Accumulated:
            piece = draw(k, so_far.last)
            transition, failure, *_ = self._across(own.dynamics, piece)
            return _Accumulated(
                piece,
                composed(so_far.transition, transition),
                so_far.occupancy + piece.length[:, None] * self._one_hot(piece.modes),
                so_far.log_density + piece.log_density,
                jnp.maximum(so_far.failure, failure),
            )

        zeros, modes = jnp.zeros(self.count, dtype), state.jumps.modes
        none = empty_transition(layout.n_dynamic, layout.n_states, dtype)
        A, b, Q = (jnp.broadcast_to(part, (self.count, *part.shape)) for part in none[:3])
        first = _Piece(zeros, zeros, modes, modes, zeros)
        occupancy = jnp.zeros((self.count, self.n_modes), dtype)
        start = _Accumulated(first, Transition(A, b, Q, none.keep), occupancy, zeros, no_failure())
        pieces = self._count_pieces(draw, first, whole)
        end = bounded_fori_loop(and_piece, start, pieces, _LOOP_WIDTHS)
        too_long = failure_if(pieces > math.prod(_LOOP_WIDTHS), INTERVAL_TOO_LONG)

        augment = jax.vmap(self.propagator.augmentation.augment, (_BY_PARTICLE, None), _BY_PARTICLE)
        transition = augment(end.transition, own.augmentation)
        # The members clone alike. Taking the first's keeps the particles out of the map over them.
        transition = transition._replace(A=all_gather(transition.A)[0])
        occupancy = state.jumps.occupancy
        if self.continuous:
            assert transition.keep is not None
            firsts = np.array([layout.integrals[source].place.start for source in self.continuous])
            occupancy = transition.keep[firsts][None, :, None] * occupancy + end.occupancy[:, None]
        state = state._replace(
            log_weights=state.log_weights + displacement(end.log_density),
            jumps=Jumps(end.last.next_modes, occupancy),
        )
        means = linear_part_applied(transition, points) + transition.b
        failure = jnp.maximum(end.failure, too_long)
        return state, Move(means, transition._replace(b=transition.b[0]), failure)

    def _next_piece(self, key: PRNGKeyArray, whole: Array, k: Array | int, last: _Piece) -> _Piece:
        """Until the next jump. A map's piece is one step, in the mode that holds when it ends."""
        wait, choice = jax.random.uniform(jax.random.fold_in(key, k), (2, self.count), whole.dtype)
        elapsed, rates = last.elapsed + last.length, gather(self.rates, last.next_modes)
        totals = jnp.cumsum(lax.stop_gradient(rates), 1)
        others = (totals[:, :-1] <= (choice * totals[:, -1])[:, None]).sum(1, dtype=jnp.int32)
        rate = (rates * self._one_hot(others)).sum(1)
        log_rate = jnp.log(jnp.where(rate > 0, rate, 1))
        if self.problem.clock.step is not None:
            return _Piece(elapsed, jnp.ones_like(elapsed), others, others, log_rate)
        # A particle that did not jump has reached the end.
        rest = jnp.where((k == 0) | (last.modes != last.next_modes), whole - elapsed, 0)
        wait = -jnp.log1p(-wait) / totals[:, -1]
        jumps = (wait < rest) & (rate > 0)
        length = jnp.where(jumps, wait, rest)
        log_density = jnp.where(jumps, log_rate, 0) - rates.sum(1) * length
        modes = last.next_modes
        return _Piece(elapsed, length, modes, jnp.where(jumps, others, modes), log_density)

    def _count_pieces(
        self, draw: "functools.partial[_Piece]", first: _Piece, whole: Array
    ) -> Array:
        """Reverse mode needs their number beforehand, and the same key draws them again."""
        most, whole = math.prod(_LOOP_WIDTHS), lax.stop_gradient(whole)
        if self.problem.clock.step is not None:
            return jnp.minimum(whole, most + 1).astype(jnp.int32)

        def goes_on(so_far: tuple[Array, _Piece]) -> Bool[Array, ""]:
            k, last = so_far
            return jnp.where(k == 0, whole > 0, (last.modes != last.next_modes).any() & (k <= most))

        def and_one(so_far: tuple[Array, _Piece]) -> tuple[Array, _Piece]:
            return so_far[0] + 1, lax.stop_gradient(draw(*so_far))

        return lax.while_loop(goes_on, and_one, (jnp.int32(0), first))[0]

    def _across(self, interval: PyTree, piece: _Piece) -> Propagation:
        """Each particle's transition, by its own mode."""

        def across(elapsed: Array, length: Array) -> tuple[tuple[Array, ...], Array]:
            part = self.propagator.part_of(interval, elapsed, length)
            transition, failure, *_ = self.propagator.propagate_dynamics(part, None)
            return transition[:3], failure

        if self.problem.clock.step is None:
            parts, failures = all_gather(jax.vmap(across)(piece.elapsed, piece.length))
            (A, b, Q), failures = jax.tree.map(lambda x: _select(x, piece.modes), (parts, failures))
        else:
            parts, failures = all_gather(across(piece.elapsed[0], jnp.ones((), piece.length.dtype)))
            A, b, Q = (gather(part, piece.modes) for part in parts)
        keep = empty_transition(A.shape[1], A.shape[2], A.dtype).keep
        return Propagation(Transition(A, b, Q, keep), failures.max())

    def _compared(self, state: ParticleState, measurement: Measurement) -> Comparison:
        """A continuous sensor's `R` and offset are averaged over the modes in its window."""
        (modes, occupancy), own = state.jumps, super()._compared(state, measurement)
        shares = self._one_hot(modes)
        for position, source in enumerate(self.continuous):
            times = occupancy[:, position]
            total = times.sum(1, keepdims=True)
            applies = (measurement.source == self.problem.timeline.number(source)) & (total > 0)
            shares = jnp.where(applies, times / jnp.where(total > 0, total, 1), shares)

        def mixed(values: Array, subscripts: str) -> Array:
            return jnp.einsum(subscripts, shares, all_gather(values), precision="highest")

        # The members' `y` differ by their offsets, and all are compared with the first.
        y, projection = jax.tree.map(lambda part: part[0], all_gather((own.y, own.projection)))
        expected = mixed(own.expected + offset_difference(own.y)[None], "ck,kcm->cm")
        H, R = (mixed(matrix, "ck,kij->cij") for matrix in (own.H, own.R))
        return Comparison(y, own.mask, expected, H, R, projection)

    def _of_own_mode(
        self, jumps: Jumps, values: Float[Array, "count m"]
    ) -> Float[Array, "count m"]:
        return _select(all_gather(values), jumps.modes)

    def _reported(self, log_weights: Weights, jumps: Jumps) -> Weights:
        """Given this member's mode, unless no particle is in it."""
        is_own = (jumps.modes == lax.axis_index(MEMBERS)) & jnp.isfinite(log_weights)
        return jax.nn.softmax(jnp.where(is_own | ~is_own.any(), log_weights, -jnp.inf))

    def _smoothed(self, paths: Paths) -> Smoothed:
        smoothed, zeros = super()._smoothed(paths), jnp.zeros(self.count, self.problem.dtype)
        assert smoothed.population is not None
        assert smoothed.population.effective_size is not None
        weights = self.mode_weights(zeros, paths.jumps.modes)
        share = jnp.exp(weights.log[lax.axis_index(MEMBERS)])
        size = share * smoothed.population.effective_size
        population = _with_modes(smoothed.population._replace(effective_size=size), paths.jumps)
        return smoothed._replace(record=weights, population=population)

    def _one_hot(self, modes: Modes) -> Float[Array, "count modes"]:
        return jax.nn.one_hot(modes, self.n_modes, dtype=self.problem.dtype)


class JumpParticleMember(WeightedMember[ParticleState]):
    filter: JumpParticleFilter

    def initial_state(self) -> ParticleState:
        return self.filter.initial_state()

    def predict(self, state: ParticleState, interval: PyTree) -> tuple[MemberPrior, Predicted]:
        prior, predicted = self.filter.predict(state, interval)
        return MemberPrior(prior, predicted.log_density, None), predicted

    def update(self, given: MemberPrior, measurement: Measurement) -> tuple[ParticleState, Updated]:
        filter, prior, own = self.filter, given.filter, lax.axis_index(MEMBERS)
        mask = all_gather(measurement.mask)[0]
        state, updated = filter.update(prior, measurement._replace(mask=mask))
        before, after = (filter.mode_weights(s.log_weights, s.jumps.modes) for s in (prior, state))
        modes = ModeProbabilities(before, after, updated.log_density)
        expected = updated.expected - offset_difference(measurement.y)
        record = BankRecord(expected, given.propagation_log_likelihood, modes)
        given_mode = updated.log_density + (after.log - before.log)[own]
        return state, updated._replace(log_density=given_mode, record=record)

    def posterior(self, state: ParticleState) -> GaussianState:
        return self.filter.posterior(state)

    def population(self, state: ParticleState) -> Population:
        return self.filter.population(state)

    def smooth(
        self, forward: ForwardPass, stored: PyTree, epochs: Array, horizons: Array | None
    ) -> Smoothed:
        return self.filter.smooth(forward, stored, epochs, horizons)


def offset_difference(y: Float[Array, " m"]) -> Float[Array, " m"]:
    """This member's offset less the first's, from the values that it was subtracted from."""
    return jnp.where(jnp.isnan(y), 0, all_gather(y)[0] - y)


def _select(by_mode: Float[Array, "modes count ..."], modes: Modes) -> Float[Array, "count ..."]:
    which = modes.reshape(-1, *[1] * (by_mode.ndim - 2))
    return functools.reduce(
        lambda found, k: jnp.where(which == k, by_mode[k], found),
        range(1, len(by_mode)),
        by_mode[0],
    )


def _with_modes(population: Population, jumps: Jumps) -> Population:
    if population.particles is None:
        return population
    return population._replace(particles=replace(population.particles, modes=jumps.modes))
