"""`monte_carlo`: the errors and the consistency of a filter, averaged over simulated runs.

Each run simulates, estimates, and scores the estimate against the truth. The runs go in chunks,
across devices, and only their averages are kept. For the NEES and the NIS, see Bar-Shalom, Li and
Kirubarajan, "Estimation with Applications to Tracking and Navigation", section 5.4.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from cfilt._base.control_flow import ACCELERATOR, on_accelerator, remat
from cfilt._base.linalg import ldl, mask_rows_cols
from cfilt._base.platforms import by_platform
from cfilt._base.pytrees import filter_jit, replace, tree_where
from cfilt._base.stats import Average
from cfilt._base.status import (
    Status,
    first_failure,
    raise_on_failure,
    warnings_across,
    with_warnings_of,
)
from cfilt._base.times import Times, is_traced
from cfilt._filter.api import covariances_depend_on_values, run_estimator, validate_model_or_bank
from cfilt._filter.methods import Method
from cfilt._filter.problem import AbstractMethod, make_problem
from cfilt._filter.results import Estimate
from cfilt._filter.sampling_methods import AbstractSampling
from cfilt._gaussian.manifold import Manifold, with_angles
from cfilt._gaussian.ode import Integrator
from cfilt._model.bank import Bank, first_of
from cfilt._model.coerce import AnyArray, Nonlinear, as_count, as_probability, require_kind
from cfilt._model.dynamics import SDE
from cfilt._model.model import Model, state_size
from cfilt._model.sensors import ContinuousSensor
from cfilt._model.series import Inputs, Series
from cfilt._model.types import ScalarLike, TimesAsGiven, TimesLike
from cfilt._solvers.progress import with_bar
from cfilt._timeline.data import FilterData, series_on_calendar
from cfilt._tools.devices import Devices
from cfilt._tools.simulate import Simulation, Truth, plan_simulation

Data = dict[str, Series]

_CHUNKS_PER_CALL = 64
_STATES_ON_A_CPU = 2**16  # numbers in the states of a chunk, which then stay in cache
_MIN_RUNS_ON_A_CPU = 8  # they share the work on the covariances
_BYTES_PER_DEVICE = 2**30
# About how many arrays of a covariance's size a run keeps for each epoch.
_FILTER_COPIES, _SMOOTHER_COPIES = 4, 12
_MAX_RUNS = 2**30
_MAX_UNROLLED = 12  # states


class Interval(NamedTuple):
    """The ends of a confidence interval.

    Attributes:
        low: The lower end, with the shape of the statistic that it bounds.
        high: The upper end, with the same shape.

    Examples:
        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> study = cfilt.monte_carlo(jax.random.key(0), model, {"y": [0, 1, 2]}, runs=10_000)
        >>> low, high = study.bounds.nees
        >>> print((low < study.nees) & (study.nees < high))
        [ True  True  True]

    References:
        The manual's page "Monte Carlo", docs/monte_carlo.md.
    """

    low: Float[Array, "..."]
    high: Float[Array, "..."]


class Bounds(eqx.Module):
    """A confidence `Interval` for each entry of the `Study`'s field of the same name.

    Each is a normal interval around a mean, from its standard error over the runs.

    Attributes:
        bias: Its ends have shape (rows, n).
        rmse: The square root of the interval for the mean squared error, of shape (rows, n).
        predicted_std: The square root of the interval for the mean variance, of shape (rows, n).
        nees: Its ends have shape (rows,).
        nis: An interval of shape (samples,) for each sensor, by its name.
        reduced: The structure that `reduce` returns, with an interval in place of each array.

    Examples:
        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> study = cfilt.monte_carlo(jax.random.key(0), model, {"y": [0, 1, 2]}, runs=10_000)
        >>> print((study.bounds.bias.high - study.bias)[:, 0].round(3))
        [0.014 0.015 0.015]

    References:
        The manual's page "Monte Carlo", docs/monte_carlo.md.
    """

    bias: Interval
    rmse: Interval
    predicted_std: Interval
    nees: Interval
    nis: dict[str, Interval]
    reduced: PyTree[Interval]


class Study(eqx.Module):
    """Averages over the runs that succeeded. An entry is NaN if no run had a value for it.

    Attributes:
        bias: The mean of the estimate minus the truth, of shape (rows, n).
        rmse: The root mean square of that error, of shape (rows, n).
        predicted_std: The RMSE that the filter predicts, which is the square root of its mean
            variance, of shape (rows, n).
        nees: The mean normalized estimation error squared, of shape (rows,). For a consistent
            filter it is the size of the state, or the rank of a singular covariance.
        nis: The mean normalized innovation squared, of shape (samples,), by the sensor's name.
        reduced: The mean of what `reduce` returned.
        bounds: Confidence intervals for all of these, from the spread between the runs.
        runs: The number of runs, including those that failed.
        failed: The number of runs that failed, a scalar.
        status: Whether all runs succeeded, and if not, why the first one failed.

    Examples:
        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> study = cfilt.monte_carlo(jax.random.key(0), model, {"y": [0, 1, 2]}, runs=10_000)
        >>> print(study.nees.round(1), study.runs, study.failed)
        [1. 1. 1.] 10000 0

    References:
        Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation",
        section 5.4.
    """

    _times: Times
    bias: Float[Array, "rows n"]
    rmse: Float[Array, "rows n"]
    predicted_std: Float[Array, "rows n"]
    nees: Float[Array, " rows"]
    nis: dict[str, Float[Array, " samples"]]
    reduced: PyTree
    bounds: Bounds
    runs: int = eqx.field(static=True)
    failed: Int[Array, ""]
    status: Status

    @property
    def times(self) -> TimesAsGiven:
        """The time of each row, of the kind that the timestamps or `at` were given in."""
        return self._times.as_given()


def monte_carlo(
    key: PRNGKeyArray,
    model: Model | Bank,
    times: Mapping[str, TimesLike | Series],
    *,
    runs: int,
    truth: Model | Bank | None = None,
    method: Method | None = None,
    smooth: bool = False,
    at: TimesLike | None = None,
    inputs: Inputs | None = None,
    window: Mapping[str, ScalarLike] | None = None,
    max_jumps: int | None = None,
    corrupt: Callable[[PRNGKeyArray, Data], Data] | None = None,
    estimator: Callable[[Truth, Data], Estimate] | None = None,
    reduce: Callable[[Truth, Estimate], PyTree] | None = None,
    confidence: float = 0.95,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Study:
    """Simulate and filter many times, and average the errors. Memory does not grow with `runs`.

    Args:
        key: A JAX random key. It alone determines the draws, whatever the chunks and devices.
        model: The system that the filter assumes, with `n` states, or a `Bank`.
        times: The timestamps of each sensor that is sampled, of shape (samples,), by its name, or a
            `Series` as in `simulate`.
        runs: The number of runs.
        truth: The system that is simulated, by default `model`. It must have the same states.
        method: As in `filter`.
        smooth: Evaluate the smoother in place of the filter.
        at: The times of the result's rows, of shape (rows,), as in `simulate`.
        inputs: The `u` of the dynamics, as in `filter`.
        window: The averaging window of each continuous sensor, as in `simulate`.
        max_jumps: The most jumps of a switching `Bank` in one run, as in `simulate`.
        corrupt: A function from a key and one run's data to the data that the filter gets, to add
            outliers (anomalies) and dropouts. It must keep the timestamps.
        estimator: A function from one run's truth and data to an `Estimate`, in place of the
            filter.
        reduce: A function from one run's truth and estimate to a pytree of arrays, whose mean is
            returned as `.reduced`.
        confidence: The confidence level of `.bounds`.
        chunk_size: The number of runs in memory at once, on all the devices together.
        devices: The devices among which to divide the runs, such as `jax.devices()`. Under
            `jax.set_mesh`, those of the mesh are used.
        progress: Show a progress bar. By default a long study does, if tqdm is installed. Under
            `jit` there is none.
        throw: Raise if a run fails. If false, it is counted in `.failed` and left out.

    Returns:
        A `Study`, whose `bias`, `rmse` and `predicted_std` have shape (rows, n).

    Raises:
        ValueError: If an argument is invalid, two options are not supported together, or `throw`
            is true and a run's data are invalid.
        RuntimeError: If `throw` is true and a run's computation fails, as by an overflow.

    Examples:
        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> study = cfilt.monte_carlo(jax.random.key(0), model, {"y": [0, 1, 2]}, runs=10_000)
        >>> print(study.rmse[:, 0].round(1), study.predicted_std[:, 0].round(1))
        [0.7 0.8 0.8] [0.7 0.8 0.8]

    References:
        Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation",
        section 5.4.
    """
    for name, given in {"corrupt": corrupt, "estimator": estimator, "reduce": reduce}.items():
        require_kind(given, Callable | None, name, "a function")
    if estimator is not None and (smooth or method is not None):
        raise ValueError("estimator is not supported with method and smooth, which it replaces.")
    if as_count(runs, "runs") > _MAX_RUNS:
        raise ValueError(f"runs is {runs:,}, and the limit is {_MAX_RUNS:,}. Use several keys.")
    confidence, source = as_probability(confidence, "confidence"), model if truth is None else truth
    chunk_size = None if chunk_size is None else as_count(chunk_size, "chunk_size")
    integrator = _integrator_of_truth(source, method)
    simulation = plan_simulation(source, times, at, inputs, window, integrator, max_jumps)
    data, method = validate_model_or_bank(model, simulation.blank, method, at=at, inputs=inputs)
    trial = Trial(simulation, model, data, method, corrupt, estimator, reduce, bool(smooth))
    used = Devices.of(devices)
    # The new array is traced inside any `jit`, also one that closes over all the arguments.
    if is_traced((key, trial, jnp.zeros(()))):
        totals = _run_at_once(trial, key, int(runs), chunk_size, used)
    else:
        device = next(iter(jnp.asarray(key).devices())) if devices is None else devices[0]
        with ACCELERATOR(on_accelerator() or device.platform != "cpu"):
            totals = _run_in_parts(trial, key, int(runs), chunk_size, used, progress)
    study = _make_study(totals, int(runs), confidence)
    if throw and not is_traced(study) and not np.asarray(study.status.ok):
        raise_on_failure(None, study.status._prefixed(f"{int(study.failed):,} of {runs:,}: "))
    return raise_on_failure(study, study.status) if throw else study


def _integrator_of_truth(truth: Model | Bank, method: Method | None) -> Integrator | None:
    """If the filter takes fixed steps, so does a nonlinear truth, of a higher order."""
    require_kind(truth, Model | Bank, "model", "a cfilt.Model or a cfilt.Bank")
    first, steps = first_of(truth), getattr(getattr(method, "integrator", None), "steps", None)
    signals = (sensor for sensor in first.sensors.values() if isinstance(sensor, ContinuousSensor))
    is_solved = isinstance(first.dynamics, SDE) or any(isinstance(s.H, Nonlinear) for s in signals)
    return Integrator(steps=steps) if steps is not None and is_solved else None


class Scores(NamedTuple):
    """The errors of one run. A NaN is left out of the averages."""

    error: Float[Array, "rows n"]
    squared_error: Float[Array, "rows n"]
    variance: Float[Array, "rows n"]
    nees: Float[Array, " rows"]
    nis: dict[str, Float[Array, " samples"]]


class Trial(eqx.Module):
    """One run: simulate, estimate, and score the estimate against the truth."""

    simulation: Simulation
    model: Model | Bank
    record: FilterData  # the filter's validated data, with zeros for values
    method: AbstractMethod
    corrupt: Callable[[PRNGKeyArray, Data], Data] | None
    estimator: Callable[[Truth, Data], Estimate] | None
    reduce: Callable[[Truth, Estimate], PyTree] | None
    smooth: bool = eqx.field(static=True)

    @property
    def shares_covariances(self) -> bool:
        is_plain = self.corrupt is None and self.estimator is None
        return is_plain and not covariances_depend_on_values(self.model, self.method)

    def __call__(self, key: PRNGKeyArray) -> tuple[Scores, PyTree, Truth, Status]:
        truth, values = self.simulation.draw(key, mapped=True)
        data = self.simulation.data(values)
        if self.corrupt is not None:
            data = self._corrupted(jax.random.fold_in(key, 4), data)
        estimate = (
            self._estimate(key, data) if self.estimator is None else self.estimator(truth, data)
        )
        require_kind(estimate, Estimate, "The result of estimator", "an Estimate")
        if estimate.mean.shape != truth.states.shape:
            raise ValueError(
                f"The estimate has shape {estimate.mean.shape}, and the truth "
                f"{truth.states.shape}. They must have the same rows and the same states."
            )
        space = estimate._manifold or with_angles(
            first_of(self.model).angles, truth.states.shape[1]
        )
        reduced = None if self.reduce is None else self.reduce(truth, estimate)
        status = first_failure(truth.status._prefixed("In simulating the truth: "), estimate.status)
        return _scores(truth, estimate, space), reduced, truth, status

    def _corrupted(self, key: PRNGKeyArray, data: Data) -> Data:
        assert self.corrupt is not None
        changed = self.corrupt(key, dict(data))
        require_kind(changed, Mapping, "The result of corrupt", "a dict of Series")
        for name in data.keys() | changed.keys():
            entry = f"The result of corrupt, at {name!r},"
            require_kind(changed.get(name), Series, entry, "a Series")
            if name not in data or len(changed[name].values) != len(data[name].values):
                raise ValueError(
                    f"corrupt must keep each sensor's samples, but changed those of {name!r}. "
                    "For a dropout, set the values to NaN."
                )
        return dict(changed)

    def _estimate(self, key: PRNGKeyArray, data: Data) -> Estimate:
        own = {
            name: series_on_calendar(data[name], blank._times.kind.calendar, f"sensor {name!r}")
            for name, blank in self.record.series.items()
        }
        missing: Any = None
        if self.shares_covariances:
            missing = {name: jnp.isnan(blank.values) for name, blank in self.record.series.items()}
        mapped = not self.shares_covariances
        record = dataclasses.replace(self.record, series=own, missing=missing, mapped=mapped)
        method = self.method
        if isinstance(method, AbstractSampling):  # each run has its own draws
            method = method._with_key_of(
                jax.random.bits(jax.random.fold_in(key, 5), (), jnp.uint32)
            )
        return run_estimator(self.model, record, method, smooth=self.smooth)


def _scores(truth: Truth, estimate: Estimate, space: Manifold) -> Scores:
    variance = estimate.variances
    known, error = jnp.isfinite(variance), -space.minus(truth.states, estimate.mean)
    nees = jnp.full(len(error), jnp.nan, error.dtype)
    if estimate.cov is not None:
        W = jax.vmap(lambda P, kept: ldl(mask_rows_cols(P, kept)).whitener())(estimate.cov, known)
        nees = _squared_norms(W, error)
    return Scores(
        jnp.where(known, error, jnp.nan),
        jnp.where(known, error**2, jnp.nan),
        jnp.where(known, variance, jnp.nan),
        jnp.where(known.all(1), nees, jnp.nan),
        {name: own.nis for name, own in estimate.innovations.items()},
    )


def _squared_norms(W: Float[Array, "rows n n"], x: Float[Array, "rows n"]) -> Float[Array, " rows"]:
    """`|W x|^2` for a lower triangular `W`. Short sums are unrolled, as XLA reduces them slowly."""
    if (n := x.shape[1]) > _MAX_UNROLLED:
        return (jnp.einsum("rij,rj->ri", W, x, precision="highest") ** 2).sum(1)
    return jnp.asarray(sum(sum(W[:, i, j] * x[:, j] for j in range(i + 1)) ** 2 for i in range(n)))


def _chunk_size(trial: Trial, stated: int | None, runs: int, devices: Devices | None) -> int:
    """The number of runs that each device takes at once."""
    count = 1 if devices is None else devices.count
    if stated is None:
        stated = math.ceil(runs / math.ceil(runs / (count * _runs_per_device(trial))))
    return math.ceil(min(stated, runs) / count)


def _runs_per_device(trial: Trial) -> int:
    model, data, particles = first_of(trial.model), trial.record, trial.method._size
    members = len(trial.model) if isinstance(trial.model, Bank) else 1
    rows = max(sum(len(series.values) for series in data.series.values()) + len(data.at or ()), 1)
    states = members * (rows + particles * (rows if trial.smooth else 1))
    if not on_accelerator():
        return max(_STATES_ON_A_CPU // (states * state_size(model)), _MIN_RUNS_ON_A_CPU)

    def blank_run() -> Float[Array, "vectors size"]:
        """What one run keeps of a filter's, or a smoother's, means and covariances."""
        problem = make_problem(model, data, trial.method)
        size = (problem.layout.size if trial.smooth else problem.layout.n_states) + problem.width
        has_covariances = not (trial.shares_covariances or problem.is_large)
        per_epoch = members * len(problem.timeline) * (1 + size * has_covariances)
        return jnp.zeros((states + per_epoch, size), problem.dtype)

    run = jax.eval_shape(blank_run)
    copies = _SMOOTHER_COPIES if trial.smooth else _FILTER_COPIES
    return max(_BYTES_PER_DEVICE // (copies * math.prod(run.shape) * run.dtype.itemsize), 1)


class Totals(NamedTuple):
    """The running averages over some runs."""

    scores: PyTree[Average]  # with the structure of `Scores`
    reduced: PyTree[Average]
    failed: Int[Array, ""]
    first_failed: Int[Array, ""]  # the number of the first run that failed, or `_MAX_RUNS`
    status: Status  # of that run
    times: Times

    def joined(self, other: "Totals") -> "Totals":
        averages = jax.tree.map(Average.joined, self[:2], other[:2], is_leaf=_is_average)
        status = tree_where(self.failed > 0, self.status, other.status)
        status = with_warnings_of(status, self.status, other.status)
        failed = self.failed + other.failed
        first = jnp.minimum(self.first_failed, other.first_failed)
        return Totals(averages[0], averages[1], failed, first, status, other.times)

    def across(self, axes: tuple[str, ...]) -> "Totals":
        """Joined with those of the other devices."""
        averages = jax.tree.map(lambda own: own.across(axes), self[:2], is_leaf=_is_average)
        first, own = lax.pmin(self.first_failed, axes), lax.axis_index(axes)
        is_chosen = own == lax.pmin(jnp.where(self.first_failed == first, own, _MAX_RUNS), axes)
        status = jax.tree.map(lambda x: lax.psum(jnp.where(is_chosen, x, 0), axes), self.status)
        status = with_warnings_of(status, warnings_across(self.status, axes))
        failed = lax.psum(self.failed, axes)
        return Totals(averages[0], averages[1], failed, first, status, self.times)


_joined = filter_jit(Totals.joined)


def _is_average(node: object) -> bool:
    return isinstance(node, Average)


def _run_in_parts(
    trial: Trial,
    key: PRNGKeyArray,
    runs: int,
    stated: int | None,
    devices: Devices | None,
    progress: bool | None,
) -> Totals:
    """One call for every few chunks, so that a long study can be followed and interrupted."""
    size, count = _chunk_size(trial, stated, runs, devices), np.asarray(runs, np.int32)
    per_chunk = size * (1 if devices is None else devices.count)
    chunks = min(math.ceil(runs / per_chunk), _CHUNKS_PER_CALL)
    firsts = np.arange(0, runs, chunks * per_chunk, dtype=np.int32)
    parts = (
        jax.block_until_ready(_run_part(trial, key, first[...], count, chunks, size, devices))
        for first in with_bar(firsts, count, "monte_carlo", progress)
    )
    return functools.reduce(_joined, parts)


@filter_jit
def _run_at_once(
    trial: Trial, key: PRNGKeyArray, runs: int, stated: int | None, devices: Devices | None
) -> Totals:
    def run(trial: Trial, key: PRNGKeyArray) -> Totals:
        size = _chunk_size(trial, stated, runs, devices)
        chunks = math.ceil(runs / (size * (1 if devices is None else devices.count)))
        return _run_chunks(trial, key, None, runs, chunks, size, devices)

    return _on_devices(functools.partial(by_platform, run), devices, trial, key)


@filter_jit
def _run_part(
    trial: Trial,
    key: PRNGKeyArray,
    first: Int[AnyArray, ""],
    runs: Int[AnyArray, ""],
    chunks: int,
    size: int,
    devices: Devices | None,
) -> Totals:
    return _on_devices(_run_chunks, devices, trial, key, first, runs, chunks, size, devices)


def _on_devices(run: Callable[..., Totals], devices: Devices | None, *arguments: PyTree) -> Totals:
    if devices is None:
        return run(*arguments)
    return devices.run(lambda own, _: run(*own).across(devices.axes), arguments, None)


def _run_chunks(
    trial: Trial,
    key: PRNGKeyArray,
    first: Int[AnyArray, ""] | None,
    runs: Int[AnyArray, ""] | int,
    chunks: int,
    size: int,
    devices: Devices | None,
) -> Totals:
    """Average this device's share of the runs from `first` on, or of them all.

    A run's key comes from its number, not from its chunk.
    """

    @jax.jit
    def chunk(start: Int[Array, ""]) -> Totals:
        numbers = start + jnp.arange(size, dtype=jnp.int32)
        # The padding repeats the last run, since a new one might fail and make a gradient NaN.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.minimum(numbers, runs - 1))
        scores, reduced, truth, status = jax.vmap(trial)(keys)
        failed, counted = (numbers < runs) & ~status.ok, (numbers < runs) & status.ok
        return Totals(
            jax.tree.map(lambda values: _average(values, counted, skip_nan=True), scores),
            jax.tree.map(lambda values: _average(values, counted, skip_nan=False), reduced),
            failed.sum(dtype=jnp.int32),
            jnp.where(failed, numbers, _MAX_RUNS).min(),
            with_warnings_of(jax.tree.map(lambda part: part[failed.argmax()], status), status),
            jax.tree.map(lambda word: word[0], truth._times),
        )

    def add(totals: Totals, start: Int[Array, ""]) -> tuple[Totals, None]:
        def with_chunk() -> Totals:
            return totals.joined(chunk(start + offset))

        if first is None:
            return with_chunk(), None
        # The last of several calls may have chunks to spare.
        return lax.cond(start < runs, with_chunk, lambda: totals), None

    count, offset = 1, jnp.int32(0)
    if devices is not None:
        count, offset = devices.count, size * lax.axis_index(devices.axes)
    if first is None and chunks == 1:
        return chunk(offset)
    starts = (0 if first is None else first) + count * size * jnp.arange(chunks, dtype=jnp.int32)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), chunk.eval_shape(offset))
    never = jax.tree.map(lambda time: time + jnp.inf, zeros.status._collapsed_at)
    status = replace(zeros.status, _collapsed_at=never)
    zeros = zeros._replace(first_failed=jnp.int32(_MAX_RUNS), status=status)
    return lax.scan(remat(add), zeros, starts)[0]


def _average(values: Array, counted: Bool[Array, " runs"], *, skip_nan: bool) -> Average:
    values = values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
    # The values are flattened, since XLA is slow over a short last axis.
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    counted = counted[:, None] & (~jnp.isnan(flat) | (not skip_nan))
    return jax.tree.map(lambda part: part.reshape(values.shape[1:]), Average.of(flat, counted))


@filter_jit
def _make_study(totals: Totals, runs: int, confidence: float) -> Study:
    def interval(average: Average) -> Interval:
        half_width = NormalDist().inv_cdf((1 + confidence) / 2) * average.standard_error()
        return lax.stop_gradient(
            Interval(average.value() - half_width, average.value() + half_width)
        )

    def root(square: Array) -> Array:
        return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))

    def statistics(of: Callable[[Average], Array | Interval]) -> tuple[PyTree, ...]:
        scores, reduced = jax.tree.map(of, totals[:2], is_leaf=_is_average)
        bias, square, variance, *rest = scores
        return bias, *jax.tree.map(root, (square, variance)), *rest, reduced

    preface = "Runs failed; with throw=False they are counted and left out. The first: "
    bias, rmse, std, nees, nis, reduced = statistics(Average.value)
    bounds, status = Bounds(*statistics(interval)), totals.status._prefixed(preface)
    times, failed = totals.times, totals.failed
    return Study(times, bias, rmse, std, nees, nis, reduced, bounds, runs, failed, status)
