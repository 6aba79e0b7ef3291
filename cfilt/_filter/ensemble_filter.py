"""The ensemble Kalman filter (EnKF) as a transform, the ETKF and the LETKF, and its smoother.

With more members than states, the smoother regresses each ensemble on the next forecast, as in
Raanes, "On the ensemble Rauch-Tung-Striebel smoother and its equivalence to the ensemble Kalman
smoother". Otherwise, and under localization, it passes the later transforms back, as in Ravela and
McLaughlin, "Fast ensemble smoothing". A small ensemble shows chance correlations with the far
future, which would take away its spread. So in both, later measurements fade as inflation and
process noise renew the members.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.control_flow import remat
from cfilt._base.linalg import (
    any_of,
    diagonal,
    dynamic_index,
    inverse_root,
    ldl,
    mask_rows_cols,
    matmul,
    matvec,
    reciprocal,
    squared,
)
from cfilt._base.stats import RandomStream
from cfilt._base.status import COLLAPSED, NOISELESS, NOT_FINITE, failure_if, no_failure
from cfilt._filter.fixed_lag import smooth_windows
from cfilt._filter.gating import Gates, Rejections
from cfilt._filter.localization import Tapers
from cfilt._filter.measurement import Comparison, Measurement, make_measurement_model
from cfilt._filter.particle_dynamics import make_particle_dynamics, variances_in
from cfilt._filter.problem import Problem
from cfilt._filter.results import Particles, Population
from cfilt._filter.run import check_sample_memory
from cfilt._filter.scan import (
    Estimator,
    ForwardPass,
    InnovationRecord,
    Predicted,
    Smoothed,
    Updated,
)
from cfilt._gaussian.ensemble_transform import (
    EnsembleTransform,
    ensemble_transform,
    random_rotation,
    sequential_innovations,
)
from cfilt._gaussian.gaussian_sum import Points, mean_and_deviations, with_noise
from cfilt._gaussian.kalman import Innovation
from cfilt._gaussian.manifold import EUCLIDEAN
from cfilt._gaussian.state import GaussianState, Moments, leading
from cfilt._model.model import prior_coefficients
from cfilt._timeline.events import take

T = TypeVar("T")
Deviations = Float[Array, "members n"]
Square = Float[Array, "members members"]

_FOR_MOVE, _FOR_NOISE, _FOR_ROTATION = range(3)
_MOST_NIS = 4.0  # a running mean above this shows that the filter has diverged
_NIS_UPDATES = 30  # the time constant of that mean
_LARGEST_SQUARE = 25.0  # of a standardized residual in it, so that one outlier is no divergence


class EnsembleState(NamedTuple):
    random: RandomStream  # it advances only as time passes, so a missing sample has no effect
    members: Points
    rejections: Rejections | None
    nis: Float[Array, ""]  # a running mean of the normalized innovation squared, per component


class Whitened(NamedTuple):
    """A measurement with unit noise, and zeros for each component that is not used."""

    Y: Float[Array, "members m"]  # as in `ensemble_transform`
    residual: Float[Array, " m"]
    source: Int[Array, ""]


class Forecast(NamedTuple):
    """What the smoother needs of an interval."""

    start: Points
    noise: Float[Array, " n"]  # the variances that it adds


class Analysis(NamedTuple):
    """What the smoother needs of an update."""

    forecast: Points  # after inflation
    inflation: Float[Array, ""]
    measurement: Whitened
    rotation: Square | None
    members: Points


class _Backward(NamedTuple):
    members: Points  # filtered, or by regression smoothed
    # What the later updates add to the members, as a multiple of their deviations.
    transform: Float[Array, "*n members members"] | None


class EnsembleFilter(Estimator[EnsembleState, EnsembleState]):
    def __init__(
        self,
        problem: Problem,
        random: RandomStream,
        count: int,
        inflation: Float[Array, ""],
        tapers: Tapers | None,
        rotates: bool,
    ):
        self.problem, self.space = problem, problem.state_space
        self.random, self.count = random, count
        self.inflation, self.tapers, self.rotates = inflation, tapers, rotates
        self.dynamics, self.gates = make_particle_dynamics(problem), Gates.of(problem)
        self.measurements = make_measurement_model(problem)
        self.weights = jnp.full(count, 1 / count, problem.dtype)

    @property
    def intervals(self) -> tuple[PyTree, Bool[Array, " epochs"]]:
        return self.dynamics.intervals, self.problem.timeline.intervals > 0

    def initial_state(self) -> EnsembleState:
        problem, key = self.problem, self.random.key(_FOR_NOISE)
        if problem.avoids_matrices:
            given, spread = prior_coefficients(problem.model.prior)
            mean, cov = given.at(None, problem.dtype), spread.variances(None, problem.dtype)
        else:
            mean, cov = problem.prior().moments
        members = with_noise(key, jnp.tile(mean, (self.count, 1)), cov, problem.manifold)
        rejections = None if self.gates is None else self.gates.no_rejections()
        return EnsembleState(self.random, members, rejections, jnp.ones((), problem.dtype))

    def predict(
        self, state: EnsembleState, interval: tuple[PyTree, Bool[Array, ""]]
    ) -> tuple[EnsembleState, Predicted]:
        own, passes = interval
        random = state.random.advanced(passes)
        means, transition, failure, drawn = self.dynamics.move(
            random.key(_FOR_MOVE), own, state.members
        )
        members = with_noise(
            random.key(_FOR_NOISE), means, transition.Q, self.problem.manifold.body
        )
        prior = state._replace(random=random, members=members)
        n, noise = self.problem.layout.n_states, variances_in(transition.Q)
        stored = Forecast(state.members, noise[:n] if drawn is None else noise[:n] + drawn[:n])
        return prior, Predicted(jnp.zeros((), self.problem.dtype), failure, stored)

    def update(
        self, prior: EnsembleState, measurement: Measurement
    ) -> tuple[EnsembleState, Updated]:
        problem, (H, R, y, mask, projection, source, *_) = self.problem, measurement
        _, X = mean_and_deviations(prior.members, self.weights, self.space)
        # A clone of the past is not inflated again and again.
        is_current = np.arange(problem.layout.size) < problem.layout.n_dynamic
        added = jnp.where(is_current[None], (self.inflation - 1) * X, 0)
        forecast, X = self._plus(prior.members, added), X + added

        expected, space = measurement.expected_at(forecast, problem.manifold), measurement.space
        expected = space.unwrap_about(expected[0], expected)
        if space != EUCLIDEAN:  # all the members move to the measurement's branch together
            expected += (space.unwrap_about(jnp.nan_to_num(y), expected[0]) - expected[0])[None]
        raw = Comparison(y, mask, expected, H, R, projection)
        projected, rejected, log_density = raw.projected(), None, jnp.zeros((), problem.dtype)
        if self.gates is not None:
            assert prior.rejections is not None
            rejected, log_density, rejections = self.gates.screen(
                Innovation.of(*self._innovation(projected)),
                projected.mask,
                source,
                prior.rejections,
            )
            prior = prior._replace(rejections=rejections)
            projected = projected._replace(mask=projected.mask & ~rejected)
        used, is_used = projected.mask, any_of(projected.mask)
        whitened, noises, failure = self._whitened(projected, source)

        rotation = None
        if self.rotates:
            key = prior.random.key(_FOR_ROTATION)
            rotation = random_rotation(key, self.count, problem.dtype)
            rotation = jnp.where(is_used, rotation, np.eye(self.count, dtype=problem.dtype))

        def analyzed() -> Points:
            increments = self._increments(whitened, X)
            if rotation is not None:
                increments = matmul(rotation, X + increments) - X
            return jnp.where(is_used, self._plus(forecast, increments), prior.members)

        members = lax.cond(unvmap_any(is_used), analyzed, lambda: prior.members)
        innovations, variances = self._sequential_innovations(whitened)
        terms = innovations**2 / variances + jnp.log(2 * math.pi * variances * noises)
        log_density -= jnp.where(used, terms, 0).sum() / 2
        standardized = jnp.where(used, innovations * lax.rsqrt(variances), jnp.nan)
        accepted = measurement._replace(mask=mask if rejected is None else mask & ~rejected)
        failure = jnp.maximum(failure, self._check(accepted, log_density))
        squares = lax.stop_gradient(jnp.minimum(innovations**2 / variances, _LARGEST_SQUARE))
        count = jnp.maximum(used.sum(), 1).astype(squares.dtype)
        nis = prior.nis + jnp.where(used, squares - prior.nis, 0).sum() / count / _NIS_UPDATES
        failure = jnp.maximum(failure, failure_if(nis > _MOST_NIS, COLLAPSED))
        record = InnovationRecord(*self._innovation(raw), standardized, rejected)
        forecast = jnp.where(is_used, forecast, prior.members)
        inflation = jnp.where(is_used, self.inflation, 1)
        stored = Analysis(forecast, inflation, whitened, rotation, members)
        updated = Updated(log_density, failure, record, raw.expected.mean(0), used, stored)
        return prior._replace(members=members, nis=nis), updated

    def posterior(self, state: EnsembleState) -> GaussianState:
        return GaussianState(*self._moments(state.members), manifold=self.problem.manifold)

    def population(self, state: EnsembleState) -> Population | None:
        return self._population(state.members)

    def smooth(
        self,
        forward: ForwardPass[EnsembleState],
        stored: tuple[Forecast, Analysis],
        epochs: Int[Array, " rows"],
        horizons: Int[Array, " rows"] | None,
    ) -> Smoothed:
        numbers = self.count * (3 * self.problem.layout.size + self.problem.width)
        check_sample_memory(self.problem, numbers, "The smoother's members")
        regresses = self.tapers is None and self.count > self.problem.layout.size + 1
        step_back = self._by_regression if regresses else self._by_transforms
        shape = (*[self.problem.n_stated] * (self.tapers is not None), self.count, self.count)

        def terminal(members: Points) -> _Backward:
            return _Backward(members, None if regresses else jnp.zeros(shape, members.dtype))

        def result(state: _Backward) -> Smoothed:
            members, transform = state
            if transform is not None:
                _, X = mean_and_deviations(members, self.weights, self.space)
                subscripts = "ij,jn->in" if transform.ndim == 2 else "nij,jn->in"
                members = self._plus(
                    members, jnp.einsum(subscripts, transform, X, precision="highest")
                )
            moments = leading(self._moments(members), self.problem.layout.n_states)
            return Smoothed(moments, no_failure(), population=self._population(members))

        if horizons is not None:
            filtered = stored[1].members
            return smooth_windows(terminal, step_back, result, filtered, stored, epochs, horizons)
        body = remat(lambda state, entry: (step_back(state, entry), result(state)))
        each = lax.scan(body, terminal(forward.last.members), stored, reverse=True)[1]
        return jax.tree.map(functools.partial(take, positions=epochs), each)

    def _by_regression(self, later: _Backward, entry: tuple[Forecast, Analysis]) -> _Backward:
        (members, _), (forecast, _, _, rotation, _) = entry
        mean, B = mean_and_deviations(forecast, self.weights, self.space)
        _, A = mean_and_deviations(members, self.weights, self.space)
        smoothed = self.space.minus(later.members, mean[None])
        change = (smoothed if rotation is None else matmul(rotation.T, smoothed)) - B
        gain_t = ldl(squared(B.T)).solve(matmul(B.T, A))
        return _Backward(
            self._plus(members, matmul(change, gain_t) * self._fading(*entry).mean()), None
        )

    def _by_transforms(self, later: _Backward, entry: tuple[Forecast, Analysis]) -> _Backward:
        (members, _), (_, _, measurement, rotation, _) = entry

        def earlier(own: EnsembleTransform, later: Square) -> Square:
            if rotation is not None:
                later = matmul(rotation.T, matmul(later, rotation))
            shrinking = own.shrinking()
            return own.weights[None] + shrinking + later + matmul(later, shrinking)

        transform, fading = (
            self._for_each_state(earlier, measurement, later.transform),
            self._fading(*entry),
        )
        return _Backward(
            members, transform * (fading.mean() if self.tapers is None else fading[:, None, None])
        )

    def _fading(self, interval: Forecast, analysis: Analysis) -> Float[Array, " n"]:
        """The factor on what each state learns from beyond an interval.

        For the process noise it tends to one as the members outnumber the states, and as the
        correlations become exact. It is one without noise.
        """
        n, (forecast, inflation, *_) = self.problem.layout.n_states, analysis
        _, X = mean_and_deviations(forecast, self.weights, self.space)
        variances = ((X[:, :n] / inflation) ** 2).sum(0) / (self.count - 1)
        renewed = jnp.minimum(interval.noise * reciprocal(variances), 1)
        return (1 - min(n / self.count, 1) * renewed) / inflation

    def _plus(self, members: Points, increments: Deviations) -> Points:
        """The increments are in the coordinates about the members' mean."""
        if self.problem.manifold == EUCLIDEAN:
            return members + increments
        mean, X = mean_and_deviations(members, self.weights, self.space)
        return self.space.plus(jnp.broadcast_to(mean, members.shape), X + increments)

    def _moments(self, members: Points) -> Moments:
        mean, X = mean_and_deviations(members, self.weights, self.space)
        spread = (X**2).sum(0) if self.problem.is_large else squared(X.T)
        return Moments(mean, spread / (self.count - 1))

    def _population(self, members: Points) -> Population | None:
        if not self.problem.data.reports_particles:
            return None
        return Population(None, Particles(self.problem.stated(members), self.weights))

    def _innovation(self, compared: Comparison) -> tuple[Float[Array, " m"], Float[Array, "..."]]:
        """The residual, and its covariance, which is only a diagonal if `R` is."""
        mean, Y = mean_and_deviations(compared.expected, self.weights, EUCLIDEAN)
        spread = (Y**2).sum(0) if compared.R.ndim == 1 else squared(Y.T)
        return compared.y - mean, spread / (self.count - 1) + compared.R

    def _whitened(
        self, compared: Comparison, source: Int[Array, ""]
    ) -> tuple[Whitened, Float[Array, " m"], Int[Array, ""]]:
        """Also the variance that each component was scaled by, and any failure."""
        problem, (y, mask, expected, _, R, _) = self.problem, compared
        mean, Y = mean_and_deviations(expected, self.weights, EUCLIDEAN)
        Y, residual = (
            Y / math.sqrt(self.count - 1),
            jnp.where(mask, jnp.where(mask, y, 0) - mean, 0),
        )
        is_diagonal = all(
            s.R.is_diagonal and problem.outlier_directions(s) is None for s in problem.sensors
        )
        if is_diagonal or self.tapers is not None:
            noises = R if R.ndim == 1 else diagonal(R)
        else:
            L_inv, noises, _ = ldl(mask_rows_cols(R, mask))
            Y, residual = matmul(Y, L_inv.T), matvec(L_inv, residual)
        is_noiseless = mask & (noises == 0)
        if problem.layout.n_states > problem.n_stated:
            # Colored noise is part of the state, and need not have a white part.
            least = jnp.finfo(Y.dtype).eps * lax.stop_gradient((Y**2).sum(0))
            noises = jnp.where(is_noiseless & (is_noiseless.sum() < self.count - 1), least, noises)
        failure = failure_if(any_of(mask & (noises == 0)), NOISELESS)
        scales = jnp.where(mask, inverse_root(noises), 0)
        return (
            Whitened(Y * scales[None], residual * scales, source),
            jnp.where(scales > 0, noises, 1),
            failure,
        )

    def _increments(self, measurement: Whitened, X: Deviations) -> Deviations:
        if self.tapers is None:
            return self._for_each_state(EnsembleTransform.increments, measurement, X)
        columns = self._for_each_state(EnsembleTransform.increments, measurement, X.T[..., None])
        return columns[..., 0].T

    def _for_each_state(
        self,
        function: Callable[[EnsembleTransform, Array], T],
        measurement: Whitened,
        given: Array | None,
    ) -> T:
        """`function` of the one transform, or of each state's own and its entry of `given`."""
        Y, residual, source = measurement
        assert given is not None
        if self.tapers is None:
            return function(ensemble_transform(Y, residual), given)

        def local(components: Array, roots: Array, own: Array) -> T:
            transform = ensemble_transform(
                take(Y.T, components).T * roots[None], take(residual, components) * roots
            )
            return function(transform, own)

        components, roots, _ = (dynamic_index(part, source) for part in self.tapers)
        return jax.vmap(local)(components, roots, given)

    def _sequential_innovations(self, measurement: Whitened) -> tuple[Array, Array]:
        """Under localization, a component is given only the earlier ones near its own state."""
        Y, residual, source = measurement
        if self.tapers is None:
            return sequential_innovations(Y, residual)
        components, roots, states = (dynamic_index(part, source) for part in self.tapers)

        def local(own: Int[Array, ""], others: Array, roots: Array) -> tuple[Array, Array]:
            chosen, roots = (
                jnp.append(others, own),
                jnp.append(jnp.where(others < own, roots, 0), 1),
            )
            found = sequential_innovations(
                take(Y.T, chosen).T * roots[None], take(residual, chosen) * roots
            )
            return found[0][-1], found[1][-1]

        positions = jnp.arange(len(residual), dtype=jnp.int32)
        return jax.vmap(local)(positions, take(components, states), take(roots, states))

    def _check(self, measurement: Measurement, log_density: Float[Array, ""]) -> Int[Array, ""]:
        failure = failure_if(~jnp.isfinite(log_density), NOT_FINITE)
        if not self.problem.is_single_precision:
            return failure
        return jnp.maximum(failure, measurement.check_rounding(measurement.variances))
