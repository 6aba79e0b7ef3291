"""`sample_posterior`: whole trajectories given the data, by forward filtering, backward sampling.

See Carter and Kohn, "On Gibbs sampling for state space models", and Frühwirth-Schnatter, "Data
augmentation and dynamic linear models".
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cfilt._base.control_flow import remat
from cfilt._base.linalg import diagonal, matmul, psd_cholesky
from cfilt._base.platforms import by_platform
from cfilt._base.pytrees import filter_jit, replace
from cfilt._base.status import Status, nan_on_failure, reported, unless_not_finite
from cfilt._base.times import Times
from cfilt._filter.api import validate_model_or_bank
from cfilt._filter.bank import bank_status, over_members
from cfilt._filter.kalman_filter import GaussianFilter
from cfilt._filter.methods import AbstractFixedGain, Method, make_estimator
from cfilt._filter.mmae import Member
from cfilt._filter.particle_filter import ParticleFilter
from cfilt._filter.particle_smoother import BackwardSampler, Paths, collapse_failure
from cfilt._filter.problem import AbstractMethod, status_from_failures
from cfilt._filter.sampling_methods import Ensemble, Particle
from cfilt._filter.scan import Estimator, ForwardPass, run_forward
from cfilt._filter.smoother import SmoothedState, SmootherInput
from cfilt._gaussian.information import information_update
from cfilt._gaussian.mixture import CompensatedLogWeight, probabilities_of
from cfilt._gaussian.smoother import rts_step
from cfilt._model.bank import Bank, first_of, switched_by
from cfilt._model.coerce import as_count, check_memory_limit
from cfilt._model.model import Model, state_size
from cfilt._model.series import Inputs, Series
from cfilt._model.types import TimesAsGiven, TimesLike
from cfilt._timeline.data import FilterData
from cfilt._timeline.events import take
from cfilt._tools.simulate import sample_index


class Trajectories(eqx.Module):
    """Draws from the posterior, as `sample_posterior` returns them.

    Attributes:
        states: Each draw's state at each of `times`, of shape (draws, rows, n). It is NaN where
            the data leave a diffuse state undetermined.
        status: Whether the call succeeded. If it did not, the states are NaN.
        modes: For a `Bank`, the index of the member that each draw is from, of shape (draws,), or
            if they switch, of shape (draws, rows). Otherwise None.

    Examples:
        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> data = {"y": cfilt.Series([0, 1, 2], [1, 2, 3])}
        >>> drawn = cfilt.sample_posterior(jax.random.key(0), model, data, draws=10_000)
        >>> print(drawn.times, drawn.states.shape)
        [0 1 2] (10000, 3, 1)

    References:
        Carter and Kohn, "On Gibbs sampling for state space models".
    """

    _times: Times
    states: Float[Array, "draws rows n"]
    status: Status
    modes: Int[Array, " draws *rows"] | None = None

    @property
    def times(self) -> TimesAsGiven:
        """The time of each row, of the kind that the timestamps or `at` were given in."""
        return self._times.as_given()


def sample_posterior(
    key: PRNGKeyArray,
    model: Model | Bank,
    data: Mapping[str, Series],
    *,
    draws: int = 1,
    at: TimesLike | None = None,
    inputs: Inputs | None = None,
    method: Method | None = None,
    throw: bool = True,
) -> Trajectories:
    """Draw whole trajectories from their joint distribution, given all the data.

    Args:
        key: A JAX random key.
        model: The system, with `n` states, or a `Bank`. One that switches needs `Particle`.
        data: A `Series` for each sensor that has samples, by the sensor's name.
        draws: The number of trajectories. They share one pass of the smoother.
        at: The times of the result's rows, of shape (rows,), as in `filter`.
        inputs: The `u` of the dynamics, as in `filter`.
        method: As in `smooth`, but not an `Ensemble`.
        throw: Raise on a failure. If false, the results are NaN and `.status` says why.

    Returns:
        `Trajectories`, whose `states` have shape (draws, rows, n).

    Raises:
        ValueError: If an argument is invalid, the method does not support the call, or the
            draws would take too much memory.
        RuntimeError: If `throw` is true and the computation fails, as by an overflow.

    Examples:
        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> data = {"y": cfilt.Series([0, 1, 2], [1, 2, 3])}
        >>> drawn = cfilt.sample_posterior(jax.random.key(0), model, data, draws=10_000)
        >>> print(drawn.states[:, :, 0].mean(0).round(1))  # the smoother's mean
        [0.9 1.8 2.4]

    References:
        Carter and Kohn, "On Gibbs sampling for state space models". Frühwirth-Schnatter, "Data
        augmentation and dynamic linear models".
    """
    checked, method = validate_model_or_bank(model, data, method, at=at, inputs=inputs)
    if isinstance(method, AbstractFixedGain):
        name = type(method).__name__
        raise ValueError(f"{name} is not supported with sample_posterior: it only filters.")
    if isinstance(method, Ensemble):
        raise ValueError(
            "Ensemble is not supported with sample_posterior, since it cannot draw more than its "
            "members. For those, call smooth with particles=True."
        )
    if (chain := switched_by(model)) and not isinstance(method, Particle):
        raise ValueError(
            f"sample_posterior is not supported with {chain}: the IMM has no joint posterior. "
            "Use Particle."
        )
    drawn = _compiled(key, model, checked, method, as_count(draws, "draws"))
    return reported(drawn, drawn.status, throw=throw)


@filter_jit
def _compiled(key: PRNGKeyArray, model: Model | Bank, *others: Any) -> Trajectories:
    if isinstance(model, Bank):
        return by_platform(_sample, key, model, *others)
    return _sample(key, model, *others)


def _sample(
    key: PRNGKeyArray, model: Model | Bank, data: FilterData, method: AbstractMethod, draws: int
) -> Trajectories:
    (for_noise, for_modes), n = jax.random.split(key), state_size(first_of(model))

    def sample(estimator: Estimator, filter: Any) -> tuple[Trajectories, ForwardPass]:
        """The estimator is `filter` itself, or a bank's member that wraps it."""
        if not len(filter.problem.timeline):
            raise ValueError("There is no time at which to draw: give samples, or at=.")
        if isinstance(filter, ParticleFilter):
            return _from_particles(for_noise, estimator, filter, draws)
        return _backward_sample(for_noise, estimator, filter, draws, n)

    if not isinstance(model, Bank):
        filter = make_estimator(model, data, method)
        drawn, _ = sample(filter, filter)
        return nan_on_failure(drawn, drawn.status)

    def run_member(member: Member) -> tuple[Trajectories, CompensatedLogWeight]:
        drawn, forward = sample(member, member.filter)
        return drawn, jax.tree.map(lambda part: part[-1], member.weights(forward)[1])

    (each, weights), status = over_members(run_member, model, data, method)
    if switched_by(model):  # the members share their particles
        status = bank_status(status, each.status)
        return nan_on_failure(replace(jax.tree.map(lambda x: x[0], each), status=status), status)
    keys = jax.random.split(for_modes, draws)
    modes = jax.vmap(sample_index, (0, None))(keys, probabilities_of(weights))
    times, status = jax.tree.map(lambda x: x[0], each._times), bank_status(status, each.status)
    drawn = Trajectories(times, each.states[modes, jnp.arange(draws)], status, modes)
    return nan_on_failure(drawn, status)


def _from_particles(
    key: PRNGKeyArray, estimator: Estimator, filter: ParticleFilter, draws: int
) -> tuple[Trajectories, ForwardPass]:
    problem, (times, epochs) = filter.problem, filter.problem.timeline.rows()
    filter.check_memory(draws)
    forward, stored = run_forward(estimator, lambda step: step.for_smoother)

    def row(paths: Paths) -> tuple[Array, Array | None, Array]:
        collapsed = collapse_failure(paths.effective_size(filter.count), min(draws, filter.count))
        return problem.stated(paths.points), paths.jumps and paths.jumps.modes, collapsed

    (for_paths, for_order), last = jax.random.split(key), jax.tree.map(lambda x: x[-1], stored[1])
    sampler = BackwardSampler(problem, for_paths, draws, stored)
    states, modes, collapsed = sampler.fixed_interval(row, last)
    status = status_from_failures(problem, jnp.maximum(forward.failures, collapsed))
    order = jax.random.permutation(for_order, draws)  # neighbors would share their particles
    states, modes = jax.tree.map(lambda x: take(x, epochs).swapaxes(0, 1)[order], (states, modes))
    return Trajectories(times, states, unless_not_finite(status, states), modes), forward


def _backward_sample(
    key: PRNGKeyArray, estimator: Estimator, filter: GaussianFilter, draws: int, n: int
) -> tuple[Trajectories, ForwardPass]:
    """Sample the errors backward from the last epoch, and add them to the smoothed mean."""
    problem, size = filter.problem, filter.problem.layout.size
    stored_size = n + problem.manifold.excess
    count = len(problem.timeline) * (1 + draws // size)
    check_memory_limit(count, size, problem.dtype.itemsize, "The draws")
    forward, stored = run_forward(estimator, lambda step: step.for_smoother)
    smoother, last = filter.smoother(stored), estimator.posterior(forward.last)
    keys = jax.random.split(key, len(problem.timeline) + 1)
    for_unknowns = jax.random.fold_in(keys[-1], 1)

    def noise(key: PRNGKeyArray, cov: Float[Array, "size size"]) -> Float[Array, "size draws"]:
        return matmul(psd_cholesky(cov), jax.random.normal(key, (len(cov), draws), problem.dtype))

    def mean_of(smoothed: SmoothedState) -> tuple[Float[Array, "n draws"], Array, Array]:
        """The mean given a draw of any diffuse unknowns, the variances, and the open states."""
        (state, undetermined), variances = smoothed, diagonal(smoothed.gaussian.cov)
        if state.diffuse is None or undetermined is None:
            return state.mean[:stored_size, None], variances, jnp.zeros((stored_size, 1), bool)
        mean, _, weights, *_ = state.diffuse.estimate(state.mean)
        errors = noise(for_unknowns, jnp.diag(state.diffuse.unknowns.triangle.variance))
        is_diffuse = undetermined.components[:n, None]
        return mean[:n, None] + matmul(weights[:n], errors), variances, is_diffuse

    def step_back(errors: Array, entry: tuple[SmootherInput, Array, Array]) -> tuple[Array, Array]:
        filtered, _, (transition, _, information, _) = smoother.recompute(entry[0])
        if information is not None:
            filtered = information_update(filtered, information).posterior
        rts = rts_step(filtered, transition, entry[1])
        return matmul(rts.gain, errors) + noise(entry[2], rts.cov), errors[:n]

    (means, variances, is_diffuse), _ = smoother.backward(last, mean_of)
    entries = smoother.inputs, variances, keys[:-1]
    errors = lax.scan(remat(step_back), noise(keys[-1], last.cov), entries, reverse=True)[1]
    states = problem.manifold.plus(means.mT, errors.mT).mT
    times, epochs = problem.timeline.rows()
    status = unless_not_finite(status_from_failures(problem, forward.failures), states)
    states = jnp.moveaxis(take(jnp.where(is_diffuse, jnp.nan, states), epochs), 2, 0)
    return Trajectories(times, states, status), forward
