"""Kalman's rank tests of observability and controllability, whatever the units.

When units are arbitrary, no threshold on size can tell a small entry from rounding error. So the
rank is found by stochastic arithmetic, as in CESTAC. Every quantity has replicas on its leading
axis: the first from the model as given, and the others from models that are perturbed by a little
more than their rounding. A number counts as zero unless the replicas agree on its leading digit.

See Kalman, "On the general theory of control systems", and Vignes, "A stochastic arithmetic for
reliable scientific computation".
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.compat import enable_x64
from cfilt._base.linalg import matmul
from cfilt._base.pytrees import filter_jit, replace
from cfilt._base.status import Status, raise_on_failure
from cfilt._design.limits import require_workspace
from cfilt._design.selection.accuracy import (
    Plan,
    Subsets,
    make_plan,
    require_concrete,
    require_model,
)
from cfilt._filter.measurement import measurements_of, memory_slots
from cfilt._filter.problem import Problem, status_from_failures
from cfilt._filter.scan import EventData
from cfilt._gaussian.ode import Integrator
from cfilt._model.augment import augment_with_shaping_filters
from cfilt._model.coefficients import Coefficient, PerSample, PerStep, Value, as_matrix, shape_of
from cfilt._model.coerce import AnyArray
from cfilt._model.dynamics import DynamicsCoefficients, LinearSDE
from cfilt._model.kernels import Kernel
from cfilt._model.model import Model, sensor_coefficients, shared_noise_coefficients, state_size
from cfilt._model.types import FunctionOfTime, ScalarLike, TimesLike
from cfilt._timeline.events import EventKind

Source = Literal["noise", "inputs"]
Rows = Float[np.ndarray, "replicas rows n"]

_REPLICAS = 7
_SIGNIFICANCE = 8  # a nonzero number exceeds the spread of its replicas by this factor
_MIN_ERROR = 1e-12  # allows for the rounding of whatever computed a float64 coefficient
_SOLVER_TOLERANCE = 1e-9  # an `Integrator`'s default in float64


@dataclasses.dataclass(frozen=True, repr=False)
class Rank:
    """The dimension of the observable or the controllable subspace. It is true if that is full.

    Attributes:
        rank: That dimension. For several subsets it is an array of shape (*subsets,).
        states: The size of the state.

    Examples:
        >>> import cfilt
        >>> cart = cfilt.LinearSDE(F=[[0, 1], [0, 0]], Q=[[0, 0], [0, 1]])
        >>> model = cfilt.Model(cart, {}, cfilt.Gaussian([0, 0], 1))
        >>> found = cfilt.selection.controllability(model)
        >>> print(found.rank, found.states, found.full)
        2 2 True

    References:
        Kalman, "On the general theory of control systems".
    """

    rank: int | Int[np.ndarray, "*subsets"]
    states: int

    @property
    def full(self) -> bool | Bool[np.ndarray, "*subsets"]:
        """Whether the rank equals the size of the state, for each subset."""
        return self.rank == self.states

    def __bool__(self) -> bool:
        return bool(self.full)

    def __repr__(self) -> str:
        return f"Rank({self.rank} of {self.states})"


def observability(
    model: Model,
    times: Mapping[str, TimesLike],
    subsets: Subsets | None = None,
    *,
    window: Mapping[str, ScalarLike] | None = None,
    integrator: Integrator | None = None,
) -> Rank:
    """Find the rank of the map from the state to a subset's noise-free measurements.

    The state is that at the earliest instant which the subset's sensors measure, average over or
    remember. A full rank means that the measurements determine it, and so every later state, with
    no help from the prior. The rank depends neither on units nor on any noise, white or colored.
    It is computed in float64, whatever JAX's setting. A call that would take more than 24 GiB is
    refused at once.

    Args:
        model: A linear system, with every candidate sensor.
        times: The timestamps of each sensor that is sampled, of shape (samples,), by its name.
        subsets: Names, lists of names, or a mask of shape (*subsets, components), as in
            `accuracy`. By default all components are used.
        window: The averaging window of each continuous sensor, as in `simulate`.
        integrator: The ODE solver's settings, as in `Kalman`.

    Returns:
        A `Rank`, whose `rank` is an integer, or has shape (*subsets,) for several subsets.

    Raises:
        ValueError: If an argument is invalid or traced, or the model is nonlinear or a `Bank`.
        RuntimeError: If the propagation fails, or an unstable mode overflows before the rank is
            full.

    Examples:
        >>> import cfilt
        >>> cart = cfilt.LinearSDE(F=[[0, 1], [0, 0]], Q=[[0, 0], [0, 1]])
        >>> sensors = {"y": cfilt.DiscreteSensor(H=[[1, 0], [0, 1]], R=1)}  # position and speed
        >>> model = cfilt.Model(cart, sensors, cfilt.Gaussian([0, 0], 1))
        >>> cfilt.selection.observability(model, {"y": [0, 1, 2]}, [["y[0]"], ["y[1]"]])
        Rank([2 1] of 2)

    References:
        Kalman, "On the general theory of control systems". For the numerical rank, Vignes, "A
        stochastic arithmetic for reliable scientific computation".
    """
    x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    require_concrete((model, times, subsets, window), "observability")
    with enable_x64(True):
        plan = make_plan(_without_kernels(model), times, None, window, integrator, np.dtype(float))
        masks = np.asarray(plan.catalog.masks(subsets, "subsets"))
        ranks = np.zeros(masks.shape[:-1], int)
        rows, n = sum(s.values.size for s in plan.data.series.values()), state_size(model)
        what = f"An observability matrix of {rows:,} rows and {n:,} states"
        require_workspace(2 * _REPLICAS * rows * n, np.dtype(float), what, "Give fewer timestamps.")
        if plan.samples:
            test = _ObservabilityTest(plan, x64)
            for index in np.ndindex(ranks.shape):
                ranks[index] = test.rank(masks[index])
    return Rank(ranks if ranks.ndim else int(ranks), state_size(model))


def _without_kernels(model: Model) -> Model:
    """Replace colored noise with white, so that no shaping state counts toward the rank."""
    require_model(model)

    def white(noise: Value | Kernel | None) -> Value:
        return np.ones(()) if noise is None or isinstance(noise, Kernel) else noise

    dynamics = replace(model.dynamics, Q=white(model.dynamics.Q))
    sensors = {name: replace(s, R=white(s.R)) for name, s in model.sensors.items()}
    return replace(model, dynamics=dynamics, sensors=sensors, shared=())


class _ObservabilityTest:
    """The observability matrices of a plan's replicas, which are computed once for each origin."""

    def __init__(self, plan: Plan, x64: bool):
        error, propagation_error = _relative_errors(plan, x64)
        rng, self.n, self.catalog = np.random.default_rng(0), state_size(plan.model), plan.catalog
        self.plans = [_perturbed(plan, rng, error * (k > 0)) for k in range(_REPLICAS)]
        self.errors = _perturbations(rng, propagation_error, self.n)
        self.spanning_rows = functools.cache(self._spanning_rows)
        firsts, indices = self._matrix(0, origin=0)[1], self.catalog.indices
        self.firsts = {index: int(firsts[name]) for name in firsts for index in indices[name]}

    def rank(self, mask: Bool[np.ndarray, " components"]) -> int:
        kept = [index for index in self.firsts if mask[index]]
        if not kept:
            return 0
        found, space = self.spanning_rows(min(self.firsts[index] for index in kept)), _RowSpace()
        space.add(np.concatenate([found[index][0] for index in kept], axis=1))
        overflowed = [self.catalog.labels[index] for index in kept if found[index][1]]
        if overflowed and len(space) < self.n:
            raise RuntimeError(
                f"The response of {overflowed[0]!r} overflows before the rank is full: an unstable "
                "mode grows too much over these timestamps. Give a shorter range of them."
            )
        return len(space)

    def _matrix(self, replica: int, origin: int) -> tuple[dict[str, Array], dict[str, Array]]:
        plan, error = self.plans[replica], self.errors[replica]
        by_sensor, firsts, status = observability_matrix(plan, np.asarray(origin, np.int32), error)
        return raise_on_failure(by_sensor, status), firsts

    def _spanning_rows(self, origin: int) -> dict[int, tuple[Rows, bool]]:
        """By component, a few rows that span all its finite ones, and whether any overflowed."""
        replicas = [self._matrix(k, origin)[0] for k in range(_REPLICAS)]
        rng, found = np.random.default_rng(1), {}
        for name in replicas[0]:
            stacked = np.stack([by_sensor[name] for by_sensor in replicas])
            for row, index in enumerate(self.catalog.indices[name]):
                finite = np.isfinite(stacked[:, :, row]).all((0, 2))
                rows = stacked[:, finite, row] / 2  # so that perturbing the largest cannot overflow
                rows *= 1 + _perturbations(rng, _MIN_ERROR, *rows.shape[1:])
                found[index] = rows[:, _RowSpace().add(rows)[0]], not finite.all()
        return found


@filter_jit
def observability_matrix(
    plan: Plan, origin: Int[AnyArray, ""], error: Float[AnyArray, " n"]
) -> tuple[dict[str, Float[Array, "samples m n"]], dict[str, Int[Array, ""]], Status]:
    """Return each sensor's Jacobians with respect to `x` at epoch `origin`, and its first epoch.

    The Jacobians are meaningless for a sensor whose first epoch is before `origin`. To model the
    propagation's error, each interval adds `error` to the diagonal of its transition matrix.
    """
    filter = plan.filter()
    problem, propagator, measurements = filter.problem, filter.propagator, filter.measurements
    timeline, n = problem.timeline, problem.layout.n_states
    identity = jnp.eye(problem.layout.size, n, dtype=problem.dtype)

    def advance(X: Array, entry: tuple[Array, EventData]) -> tuple[Array, tuple[Array, Array]]:
        epoch, (interval, data) = entry
        propagation, measurement = propagator.propagate(interval), measurements.at(data)
        propagated = propagation.transition.AX(X).at[:n].add(error[:, None] * X[:n])
        X = jnp.where(epoch > origin, propagated, identity)
        jacobian = jnp.where(measurement.mask[:, None], matmul(measurement.H, X), 0)
        return X, (jacobian, propagation.failure)

    epochs = jnp.arange(len(timeline), dtype=jnp.int32)
    entries = epochs, EventData(propagator.intervals, measurements.data)
    rows, failures = lax.scan(advance, identity, entries)[1]
    sensors = problem.sensors
    by_sensor = {s.name: timeline.select(measurements_of(s), rows[:, : s.size]) for s in sensors}
    firsts = {name: _first_epoch(problem, name) for name in by_sensor}
    return by_sensor, firsts, status_from_failures(problem, failures)


def _first_epoch(problem: Problem, name: str) -> Int[Array, ""]:
    """The earliest epoch that a sensor's measurements depend on, with their windows and memory."""
    timeline, firsts = problem.timeline, []
    for source in timeline.sizes:
        if source.sensor == name and source.kind != EventKind.BEGIN:
            epochs = timeline.epochs_of(source)
            if source.kind == EventKind.CLONE and not problem.sensor(name).continuous:
                epochs = jnp.where(memory_slots(problem, source) >= 0, epochs, len(timeline))
            firsts.append(epochs.min())
    return jnp.stack(firsts).min()


def controllability(model: Model, *, by: Source = "noise") -> Rank:
    """Find the rank of `[G, F G, ..., F^(n-1) G]`, with `A` for the `F` of a `LinearMap`.

    The rank does not depend on the units of the state.

    Args:
        model: A linear system. The matrices involved must be constant.
        by: With "noise", `G` spans the range of `L Q L'` and what the shared noises drive. Colored
            noise acts through its shaping states, which are not counted. With "inputs", `G` is `B`.

    Returns:
        A `Rank`, whose `rank` is an integer.

    Raises:
        ValueError: If the dynamics are nonlinear or traced, a matrix involved varies in time, or
            `by` is "inputs" and there is no `B`.

    Examples:
        >>> import cfilt
        >>> cart = cfilt.LinearSDE(F=[[0, 1], [0, 0]], Q=[[0, 0], [0, 1]])
        >>> cfilt.selection.controllability(cfilt.Model(cart, {}, cfilt.Gaussian([0, 0], 1)))
        Rank(2 of 2)

    References:
        Kalman, "On the general theory of control systems".
    """
    require_model(model)
    require_concrete((model.dynamics, model.shared), "controllability")
    if by not in ("noise", "inputs"):
        raise ValueError(f'by must be "noise" or "inputs", but is {by!r}.')
    n, model = state_size(model), _without_sensors(model)
    F, blocks = _input_factors(model, by)
    parts = [F, *(factor for block in blocks for factor in block)]
    for part in parts:
        if part.varies or part.per_step:
            kind = "PerStep" if part.per_step else "a function of time"
            raise ValueError(
                f"{part.name} is {kind}, which is not supported with "
                "controllability, a test for constant matrices. Test a model with its value at "
                "one instant."
            )

    rng, error = np.random.default_rng(0), _perturbation_size(_resolution(parts, x64=True))
    if by == "noise":
        with enable_x64(True):
            F, blocks = _input_factors(augment_with_shaping_filters(model, np.dtype(float)), by)

    def replicas(part: Coefficient) -> Float[np.ndarray, "replicas rows columns"]:
        return _constant_matrix(part) * (1 + _perturbations(rng, error, *part.shape))

    drift, columns = replicas(F), [functools.reduce(np.matmul, map(replicas, b)) for b in blocks]
    # Multiplying only the new directions, as Arnoldi does, keeps high powers independent.
    krylov, reached, rows = _RowSpace(), _RowSpace(), np.concatenate(columns, axis=2).mT
    while (new := krylov.add(rows)[1]).shape[1]:
        reached.add(new[..., :n])
        rows = new @ drift.mT
    return Rank(len(reached), n)


def _without_sensors(model: Model) -> Model:
    """Remove the sensors, and the shared noises that reach only them."""
    shared = tuple(replace(s, sensors={}) for s in model.shared if s.process is not None)
    return replace(model, sensors={}, shared=shared)


def _input_factors(model: Model, by: Source) -> tuple[Coefficient, list[list[Coefficient]]]:
    """Return `F`, and the factors of each block of columns in `G`."""
    dynamics = DynamicsCoefficients.of(model.dynamics)
    if by == "inputs":
        if dynamics.B is None:
            raise ValueError('by="inputs" is not supported with dynamics that have no B.')
        return dynamics.F, [[dynamics.B]]
    shared = [(s.process, s.noise) for s in shared_noise_coefficients(model)]
    pairs = [(dynamics.L, dynamics.Q), *shared]
    return dynamics.F, [[part for part in pair if part is not None] for pair in pairs]


def _constant_matrix(part: Coefficient) -> Float[np.ndarray, "rows columns"]:
    """The only kernel left beside shaping filters is a shared white noise, which has a matrix."""
    value = np.asarray(part.value.intensity if part.colored else as_matrix(part.value), float)
    return value * np.eye(part.shape[0]) if value.ndim == 0 else value


def _relative_errors(plan: Plan, x64: bool) -> tuple[float, float]:
    """The relative error of the coefficients, and that of the propagation over one interval."""
    sampled = [s for s in sensor_coefficients(plan.model) if s.name in plan.data.series]
    parts = [DynamicsCoefficients.of(plan.model.dynamics).F]
    parts += [H for sensor in sampled for H in (sensor.H, *sensor.memory)]
    resolution, propagation = _resolution(parts, x64), 0.0
    if isinstance(plan.model.dynamics, LinearSDE):
        timestamps = [series._times.resolution for series in plan.data.series.values()]
        resolution, propagation = max([resolution, *timestamps]), 64 * float(np.finfo(float).eps)
        integrator = plan.method.integrator
        if integrator is not None or any(part.varies for part in parts):
            stated = () if integrator is None else (integrator.rtol, integrator.atol)
            propagation = max([_SOLVER_TOLERANCE, *filter(None, stated)])
    return _perturbation_size(max(resolution, propagation)), propagation


def _resolution(parts: list[Coefficient], x64: bool) -> float:
    """The coarsest rounding among coefficients. `x64` is the setting under which they were made."""

    def dtypes_of(part: Coefficient) -> list[DTypeLike]:
        if part.varies:
            return [jax.eval_shape(part.raw, np.zeros(())).dtype if x64 else np.float32]
        return [leaf.dtype for leaf in jax.tree.leaves(part.value) if eqx.is_inexact_array(leaf)]

    return max(float(np.finfo(dtype).eps) for part in parts for dtype in dtypes_of(part))


def _perturbation_size(resolution: float) -> float:
    """The relative perturbation for numbers that were rounded to `resolution`."""
    return max(_MIN_ERROR, 2 * resolution)


def _perturbations(rng: np.random.Generator, error: float, *shape: int) -> np.ndarray:
    """Relative perturbations of shape (replicas, *shape). Those of the first replica are zero."""
    return np.concatenate([np.zeros((1, *shape)), error * rng.normal(size=(_REPLICAS - 1, *shape))])


def _perturbed(plan: Plan, rng: np.random.Generator, error: float) -> Plan:
    """Change each entry of `F` and `H` by a relative amount of about `error`. Zeros stay zero."""
    timestamps = [series._times.value for series in plan.data.series.values()]
    max_rate = max(((len(t) - 1) / np.ptp(t) for t in timestamps if np.ptp(t) > 0), default=1.0)

    def perturb(value: Any) -> Any:
        if isinstance(value, PerSample | PerStep):
            return type(value)(perturb(value.array))
        shape = shape_of(value, "a coefficient")
        size = np.asarray(error * rng.normal(size=shape))
        if callable(value):
            return _PerturbedFunction(value, size, np.asarray(max_rate * rng.uniform(1, 6, shape)))
        return np.asarray(np.asarray(value, float) * (1 + size))

    dynamics = plan.model.dynamics
    letter = "F" if isinstance(dynamics, LinearSDE) else "A"
    sensors = {
        name: replace(s, H=perturb(s.H), memory=tuple(replace(m, H=perturb(m.H)) for m in s.memory))
        for name, s in plan.model.sensors.items()
    }
    dynamics = replace(dynamics, **{letter: perturb(getattr(dynamics, letter))})
    return replace(plan, model=replace(plan.model, dynamics=dynamics, sensors=sensors))


class _PerturbedFunction(eqx.Module):
    """The perturbation varies in time, so that it does not average out where the function does."""

    function: FunctionOfTime
    size: Float[np.ndarray, "..."]
    rate: Float[np.ndarray, "..."]

    def __call__(self, t: Float[Array, ""]) -> Array:
        return jnp.asarray(self.function(t), float) * (1 + self.size * jnp.cos(1 + self.rate * t))


class _RowSpace:
    """A row space, grown by Gaussian elimination with the same pivots in all replicas."""

    def __init__(self) -> None:
        self._pivots: list[tuple[int, Float[np.ndarray, "replicas n"]]] = []

    def __len__(self) -> int:
        return len(self._pivots)

    def add(self, rows: Rows) -> tuple[list[int], Rows]:
        """Return the indices of the rows that raised the rank, and those rows after elimination."""
        rows, known, taken = _normalize(rows), len(self), []
        for column, pivot in self._pivots:
            rows = _eliminate(rows, column, pivot)
        while (entry := _choose_pivot(rows)) is not None:
            row, column = entry
            taken.append(row)
            self._pivots.append((column, rows[:, row]))
            rows = _eliminate(rows, column, rows[:, row])
        new = [pivot[:, None] for _, pivot in self._pivots[known:]]
        return taken, np.concatenate([rows[:, :0], *new], axis=1)


def _normalize(rows: Rows) -> Rows:
    """Scale each row by a power of two, which is exact, so that no product overflows."""
    return np.ldexp(rows, -np.frexp(abs(rows).max((0, 2), keepdims=True))[1])


def _eliminate(rows: Rows, column: int, pivot: Float[np.ndarray, "replicas n"]) -> Rows:
    rows = rows - rows[:, :, column, None] * (pivot / pivot[:, column, None])[:, None, :]
    rows[:, :, column] = 0
    return rows


def _choose_pivot(rows: Rows) -> tuple[int, int] | None:
    """The entry that is largest against the errors in its row and column, if any is nonzero."""
    size, spread = abs(rows[0]), abs(rows - rows[:1]).max(0)
    spread = np.maximum(spread, np.finfo(float).eps * size + np.finfo(float).tiny)
    nonzero = size > _SIGNIFICANCE * spread
    if not nonzero.any():
        return None
    unit = spread.max(0)
    significance = np.where(nonzero, size / unit / (spread / unit).max(1, keepdims=True), -1)
    row, column = np.unravel_index(significance.argmax(), significance.shape)
    return int(row), int(column)
