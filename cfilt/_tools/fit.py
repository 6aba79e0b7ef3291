"""`fit`: maximum-likelihood estimates of a model's parameters, with their standard errors.

Records of one shape are stacked, so that the filter is compiled once for each shape. The search and
the Hessian are those of `cfilt._solvers.minimize`. They run on the host in a plain call, and are
compiled with the filter under a transformation or for an optax optimizer.

Durbin and Koopman, "Time Series Analysis by State Space Methods".
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree
from typing_extensions import TypeAliasType

from cfilt._base.control_flow import map_entries, nondifferentiable
from cfilt._base.lazy import LazyModule
from cfilt._base.platforms import by_platform
from cfilt._base.pytrees import filter_jit, full_precision, is_tracing, pytree, replace
from cfilt._base.status import (
    ErrorTemplate,
    Status,
    TracedChecks,
    nan_on_failure,
    raise_on_failure,
    reported,
    warnings_across,
    with_warnings_of,
)
from cfilt._base.times import is_traced, widest_float
from cfilt._filter.api import known_of_record, likelihood_and_status, log_likelihood
from cfilt._filter.methods import KalmanBucy, Method
from cfilt._filter.sampling_methods import AbstractSampling, Particle
from cfilt._model.bank import Bank, first_of
from cfilt._model.calendars import calendar_for
from cfilt._model.coerce import AnyArray, as_limit, require_kind
from cfilt._model.dynamics import has_calendar
from cfilt._model.model import (
    Model,
    coefficients_of,
    depends_on_data,
    nonlinear_parts,
    sensor_coefficients,
    state_size,
)
from cfilt._model.sensors import ContinuousSensor, Memory, likelihood_of
from cfilt._model.series import Inputs, Series
from cfilt._model.types import ScalarLike
from cfilt._solvers.backend import namespace
from cfilt._solvers.compiled_loss import CompiledLoss
from cfilt._solvers.lbfgs import Vector
from cfilt._solvers.minimize import Minimum, minimize, minimize_on_host, start_status
from cfilt._solvers.parameters import (
    Coordinates,
    Linearized,
    as_parameters,
    covariance,
    names_of,
    standard_errors,
    unwrapped,
)
from cfilt._solvers.progress import Progress
from cfilt._solvers.stochastic import minimize_with_noise
from cfilt._timeline.data import Known, series_on_calendar, warn_if_rearranged, without_origin
from cfilt._tools.devices import Devices

if TYPE_CHECKING:
    import optax
else:
    optax = LazyModule("optax")

T = TypeVar("T")
Data = Mapping[str, Series]
Params = TypeAliasType("Params", PyTree)
Build = Callable[[Params], Model | Bank]
Penalty = Callable[[Params], ScalarLike]

_NEAR = 0.5  # a loss this far above the minimum is one standard error from it
_CANNOT_START = "fit cannot start:"
_FITTED_R = (
    "a continuous R that depends on params is not supported with KalmanBucy, whose likelihood is "
    "only a ratio against that very noise. Fix R, or use the default method."
)
_NOT_DIFFERENTIABLE = (
    "fit is not supported with grad: the steps of its search have no useful derivative. Fit "
    "outside grad, and differentiate cfilt.log_likelihood at the fitted parameters."
)


class Record(NamedTuple):
    data: dict[str, Series]
    inputs: Inputs | None


class Batch(eqx.Module):
    """Records of one shape, on a leading axis, for which the filter is compiled once."""

    stacked: Record
    count: int = eqx.field(static=True)  # any further ones are repeats, so that devices divide them
    known: Known = eqx.field(static=True)  # of all of them, while they were concrete


class _Static:
    """An array that `jit` takes as a constant, so that it stays concrete."""

    def __init__(self, array: Any):
        self.array = np.asarray(array)
        self._key = (self.array.shape, self.array.dtype, self.array.tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


class Fit(eqx.Module):
    """The result of `fit`. It prints as a table of the values, their errors and their intervals.

    Attributes:
        params: The fitted values, as `build` takes them, shaped like the starting ones.
        model: `build(params)`.
        log_likelihood: A scalar: its value at `params`, without the penalty.
        converged: Whether the gradient and the Hessian show a local maximum within 0.001
            standard errors of `params`; in float32, 0.02, and with `Particle`, 0.5.
        standard_errors: Shaped like `params`. Infinite where not `determined`, and NaN if the
            search ended more than a standard error from a maximum.
        determined: Shaped like `params`. False for a value that has no effect, that acts only
            together with others, that ended at a bound, such as a variance of zero, or that is so
            weak that the likelihood is far from Gaussian in it.
        steps: How many evaluations of the likelihood the search took.
        status: Whether the search could start. If not, the results are NaN.
        cov: The covariance of all the fitted values, in the order of `names`. One that is not
            `determined` has an infinite variance. It is NaN where the standard errors are.
        aic: Akaike's criterion, `2 k - 2 log_likelihood`. `k` counts the free parameters and the
            diffuse states.
        bic: Schwarz's, `k log(n) - 2 log_likelihood`. `n` counts the samples that have a value.
        names: One for each fitted value, from its place in `params`, such as "Q" or "ar[1]".

    Examples:
        >>> import cfilt
        >>> def build(R):  # white noise of an unknown variance
        ...     sensors = {"y": cfilt.DiscreteSensor(H=1, R=R)}
        ...     return cfilt.Model(cfilt.LinearMap(1, 0), sensors, cfilt.Gaussian(0, 0))
        >>> data = {"y": cfilt.Series([0, 1, 2, 3], [1, -1, 3, -3])}
        >>> fit = cfilt.fit(build, cfilt.Positive(1), data)
        >>> print(fit.converged, fit.determined, fit.log_likelihood.round(1))
        True True -8.9

    References:
        The manual's page on fitting, docs/fitting.md.
    """

    params: PyTree
    model: Model | Bank
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    standard_errors: PyTree[Float[Array, "..."]]
    determined: PyTree[Bool[Array, "..."]]
    steps: Int[Array, ""]
    status: Status
    cov: Float[Array, "values values"] = np.nan  # type: ignore[assignment]
    aic: Float[Array, ""] = np.nan  # type: ignore[assignment]
    bic: Float[Array, ""] = np.nan  # type: ignore[assignment]
    names: tuple[str, ...] = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        """One that is traced or batched has no table."""
        if is_traced(self) or np.ndim(self.log_likelihood) or not self.names:
            return eqx.tree_pformat(self)
        return _table(self) if self.status.ok else f"Fit: {self.status.message}"


def _table(fit: Fit) -> str:
    values, errors = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)])
        for tree in (fit.params, fit.standard_errors)
    )
    width, half = max(map(len, fit.names)), NormalDist().inv_cdf(0.975)
    lines = [
        f"{'Converged' if fit.converged else 'NOT converged'} after {fit.steps} steps. "
        f"Log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.3f}, BIC {fit.bic:.3f}.",
        f"{'':{width}} {'value':>12} {'std error':>12} {'95% from':>12} {'to':>12}",
    ]
    for name, value, error in zip(fit.names, values, errors, strict=True):
        rest = f"{error:12.4g} {value - half * error:12.4g} {value + half * error:12.4g}"
        if not np.isfinite(error):
            rest = f"{'undetermined' if np.isinf(error) else 'unknown':>12}"
        lines.append(f"{name:{width}} {value:12.6g} {rest}")
    return "\n".join(lines)


def fit(
    build: Build,
    params: Params,
    data: Data | Sequence[Data],
    *,
    inputs: Inputs | Sequence[Inputs | None] | None = None,
    method: Method | None = None,
    penalty: Penalty | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 1000,
    progress: bool = False,
    throw: bool = True,
    devices: Sequence[jax.Device] | None = None,
) -> Fit:
    """Maximize the likelihood of the data over the parameters of a model.

    Args:
        build: A function from parameters to a `Model` or a `Bank`.
        params: Where to start: any pytree, whose numbers are all fitted. Wrap a value in
            `Positive`, `Bounded`, `StationaryAR`, `PositiveDefinite`, `Generator` or `Stochastic`
            to keep it so; `build` gets it unwrapped.
        data: One record, as `filter` takes it, or independent ones: a list, or from `batch`, which
            compiles once for all lengths.
        inputs: As in `filter`; or a list, with one entry per record.
        method: As in `filter`.
        penalty: A function of the parameters, subtracted from the log-likelihood. For a prior,
            give minus its log-density. It counts in the standard errors.
        optimizer: Any optax optimizer. The default is L-BFGS, and needs no tuning. A
            `Particle` needs an optax one. That takes all of `max_steps`, each with new random
            numbers, and the result is the mean of their later half.
        max_steps: The most evaluations that the search may take.
        progress: Show a progress bar. This needs tqdm.
        throw: Raise if the likelihood is not finite at the start. If false, the results are NaN
            and `.status` says why. Failure to converge never raises.
        devices: The devices among which to divide the records of each shape, such as
            `jax.devices()`. Under `jax.set_mesh`, those of the mesh are used.

    Returns:
        A `Fit`, whose `params` and `standard_errors` are shaped like `params`. Check `.converged`.

    Raises:
        ValueError: If an argument is invalid, if the fit is differentiated, or if `KalmanBucy` is
            used with a continuous `R` that depends on `params`.
        RuntimeError: If `throw` is true and the log-likelihood or its gradient is not finite at
            the start.
        ImportError: If `progress` is true and tqdm is not installed.

    Examples:
        >>> import cfilt
        >>> def build(R):  # white noise of an unknown variance
        ...     sensors = {"y": cfilt.DiscreteSensor(H=1, R=R)}
        ...     return cfilt.Model(cfilt.LinearMap(1, 0), sensors, cfilt.Gaussian(0, 0))
        >>> data = {"y": cfilt.Series([0, 1, 2, 3], [1, -1, 3, -3])}
        >>> fit = cfilt.fit(build, cfilt.Positive(1), data)
        >>> print(fit.params.round(1), fit.standard_errors.round(1))
        5.0 3.5

    References:
        Durbin and Koopman, "Time Series Analysis by State Space Methods".
    """
    require_kind(build, Callable, "build", "a function from params to a Model or a Bank")
    require_kind(penalty, Callable | None, "penalty", "a function of params")
    if optimizer is not None:
        wanted = "an optax optimizer, such as optax.adam(0.1)"
        require_kind(optimizer, optax.GradientTransformation, "optimizer", wanted)
    elif isinstance(method, Particle):
        raise ValueError(
            "Particle is not supported with fit's default optimizer, which needs a likelihood "
            "without noise. Pass optimizer=optax.adam(0.05), for one."
        )
    limit = as_limit(max_steps, "max_steps")
    params, records = as_parameters(params), _as_records(data, inputs)
    # Mistakes that concrete values show are raised here, before anything is compiled.
    with full_precision():
        first = build(unwrapped(params))
    require_kind(first, Model | Bank, "The result of build", "a cfilt.Model or a cfilt.Bank")
    for number, record in enumerate(records):
        warn_if_rearranged(first_of(first), record.data, f"record {number}, " * (len(records) > 1))
    records = jax.tree.map(without_origin, records, is_leaf=lambda node: isinstance(node, Series))

    records = _on_one_calendar(records, first_of(first))
    batches = _batches_of(records, first, method)
    used = Devices.of(devices)
    diffuse, samples = sum(first_of(first).prior.diffuse), _count_samples(batches)
    divided = batches if used is None else [_divided(batch, used) for batch in batches]
    objective = _Objective(build, params, divided, method, penalty, used, diffuse, samples)
    is_plain = not is_tracing() and not jax.config.values["jax_disable_jit"]
    if is_plain and optimizer is None:
        found = _fit_on_host(objective, first, int(limit), progress)
    else:
        found = _fit_compiled(objective, optimizer, limit, progress, used)
    status, names = found.status, names_of(params)
    if throw:
        found = _raise_at_start(found, status, first, records, batches, method)
    if not is_traced(status) and not np.asarray(status.ok):  # `build` would refuse the NaNs
        return Fit(model=filter_jit(nan_on_failure)(first, status), names=names, **found._asdict())
    # The model is built outside `jit`, since a function in it may close over the parameters.
    with full_precision():
        return Fit(model=build(found.params), names=names, **found._asdict())


class _Found(NamedTuple):
    """The fields of `Fit`, but for its model."""

    params: PyTree
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    standard_errors: PyTree
    determined: PyTree
    steps: Int[Array, ""]
    status: Status
    cov: Float[Array, "values values"]
    aic: Float[Array, ""]
    bic: Float[Array, ""]


class _Likelihood(NamedTuple):
    value: Float[Array, ""]
    warnings: Status  # those of the filter, with no failure


@pytree
class _Objective:
    """The penalty less the log-likelihood."""

    build: Build
    start: PyTree  # the starting parameters, with their constraints
    batches: list[Batch]
    method: Method | None
    penalty: Penalty | None
    devices: Devices | None
    diffuse_states: int
    samples: Int[AnyArray, ""]  # those that have a value

    def __call__(self, x: Vector) -> tuple[Float[Array, ""], _Likelihood]:
        """`loss`, at the free coordinates `x`."""
        return self.loss(self.coordinates().params(x))

    def coordinates(self) -> Coordinates:
        coordinates = Coordinates(self.start)
        if isinstance(self.method, KalmanBucy):
            names = {name for batch in self.batches for name in batch.stacked.data}
            _refuse_fitted_intensities(self.build, coordinates, names)
        return coordinates

    def loss(
        self, params: PyTree, number: Int[Array, ""] | None = None
    ) -> tuple[Float[Array, ""], _Likelihood]:
        """`number` gives a `Particle` other random numbers."""
        method = self.method
        if number is not None and isinstance(method, Particle):
            method = method._with_key_of(number)
        each = [_likelihood_of(self.build, params, b, method, self.devices) for b in self.batches]
        total = _total(each)
        penalty = jnp.asarray(_penalty_at(self.penalty, params), total.value.dtype)
        return penalty - total.value, total


def _penalty_at(penalty: Penalty | None, params: PyTree) -> Float[Array, ""] | float:
    if penalty is None:
        return 0.0
    value = jnp.asarray(penalty(params))
    if value.shape != ():
        raise ValueError(f"penalty must return one number, but returns shape {value.shape}.")
    return value


@filter_jit
def _fit_compiled(
    objective: _Objective,
    optimizer: "optax.GradientTransformation | None",
    max_steps: Int[Array, ""],
    progress: bool,
    _devices: Devices | None,  # for `filter_jit` to see
) -> _Found:
    coordinates, bar = objective.coordinates(), Progress() if progress else None
    if isinstance(objective.method, Particle) and optimizer is not None:
        minimum = minimize_with_noise(objective.loss, coordinates, optimizer, max_steps, bar)
        point = minimum.point  # its value is a mean, and its `aux` only the last
        mean = _penalty_at(objective.penalty, coordinates.params(point.x)) - point.value
        minimum = minimum._replace(point=point._replace(aux=point.aux._replace(value=mean)))
    else:
        minimum = minimize(objective.loss, coordinates, optimizer, max_steps, bar, has_aux=True)
    end, start = (coordinates.linearize(x) for x in (minimum.point.x, coordinates.start))
    finite_penalty = _is_finite_at_start(objective.penalty, objective.start)
    found = _found_at(objective, minimum, coordinates, end, start, finite_penalty)
    return nondifferentiable(nan_on_failure(found, found.status), _NOT_DIFFERENTIABLE)


def _fit_on_host(
    objective: _Objective, model: Model | Bank, max_steps: int, progress: bool
) -> _Found:
    """The same search in NumPy, where it runs for far less time than it would take to compile."""
    params, bar = objective.start, Progress() if progress else None
    with np.errstate(all="ignore"):  # the status reports a start that is not finite
        coordinates = Coordinates(params, on_host=True)
    first = coordinates.start
    loss = CompiledLoss(objective, first, _work(model, objective.batches, objective.method))
    minimum = minimize_on_host(loss, coordinates, max_steps, bar)
    points = minimum.point.x.astype(first.dtype), first
    end, start = jax.device_get([_linearize(params, x) for x in points])
    finite_penalty: Any = minimum.point.finite or np.asarray(
        _is_finite_at_start(objective.penalty, params)
    )
    with np.errstate(all="ignore"):
        found = _found_at(
            objective, jax.device_get(minimum), coordinates, end, start, finite_penalty
        )
    arrays, others = eqx.partition(found, eqx.is_array)
    placed = eqx.combine(jax.device_put(arrays), others)
    return placed if found.status.ok else filter_jit(nan_on_failure)(placed, placed.status)


@filter_jit
def _linearize(params: PyTree, x: Vector) -> Linearized:
    return Coordinates(params).linearize(x)


def _work(model: Model | Bank, batches: list[Batch], method: Method | None) -> float:
    """The cost of one likelihood, as `CompiledLoss` takes it.

    Sizes do not show the cost of a function or a solver, nor the states of a kernel or a memory.
    """
    first = first_of(model)
    if getattr(method, "integrator", None) is not None or isinstance(method, AbstractSampling):
        return np.inf
    if nonlinear_parts(first) or depends_on_data(first):
        return np.inf
    if any(sensor.memory or likelihood_of(sensor) for sensor in first.sensors.values()):
        return np.inf
    if first.shared or any(part.varies or part.colored for part in coefficients_of(first)):
        return np.inf
    members = model._probabilities.size if isinstance(model, Bank) else 1
    outputs = max((sensor.size for sensor in sensor_coefficients(first)), default=0)
    series = (each for batch in batches for each in batch.stacked.data.values())
    values = sum(each.values.size for each in series if isinstance(each, Series))
    return members * values * (state_size(first) + outputs) ** 2


def _found_at(
    objective: _Objective,
    minimum: Minimum,
    coordinates: Coordinates,
    end: Linearized,
    start: Linearized,
    finite_penalty: Bool[Array, ""],
) -> _Found:
    """The results, in NumPy's arrays or in JAX's. A failure is not yet marked with NaN."""
    (point, hessian, converged, steps), xp = minimum, namespace(end.jacobian)
    likelihood, warnings = point.aux
    status = _start_status(coordinates, finite_penalty, point.finite, warnings)
    near = hessian.done & (hessian.predicted_decrease <= _NEAR)
    errors = standard_errors(end, start, hessian)
    errors = jax.tree.map(lambda error: xp.where(near, error, xp.nan), errors)
    determined = jax.tree.map(xp.isfinite, errors)
    params = eqx.combine(end.numbers, coordinates.others)
    cov = xp.where(near, covariance(end, start, hessian), xp.nan)
    # A `Generator`'s rate of zero has a coordinate, but is not fitted.
    free = ((end.jacobian != 0) | (start.jacobian != 0)).any(0).sum()
    counts = free + objective.diffuse_states, objective.samples
    k, n = (xp.asarray(count, likelihood.dtype) for count in counts)
    criteria = 2 * k - 2 * likelihood, k * xp.log(n) - 2 * likelihood
    return _Found(params, likelihood, converged, errors, determined, steps, status, cov, *criteria)


def _count_samples(batches: list[Batch]) -> Int[AnyArray, ""]:
    """How many have a value."""
    xp, total = jnp if is_traced(batches) else np, 0
    for batch in batches:
        for series in (each for each in batch.stacked.data.values() if isinstance(each, Series)):
            present = ~xp.isnan(xp.asarray(series.values))
            total += present.any(tuple(range(1 + (batch.count > 1), present.ndim))).sum()
    return xp.asarray(total)


def _as_records(data: Data | Sequence[Data], inputs: Any) -> list[Record]:
    wanted = "a dict from sensor names to Series"
    given: Any = (_unstacked(data) or [data]) if isinstance(data, Mapping) else data
    inputs = _unstacked(inputs) or inputs
    require_kind(given, list | tuple, "data", f"{wanted}, or a list of such dicts")
    if not given:
        raise ValueError("data is an empty list: there is nothing to fit to.")
    for number, record in enumerate(given):
        require_kind(record, Mapping, f"data[{number}]", wanted)
    each = inputs if isinstance(inputs, list | tuple) else [inputs] * len(given)
    if len(each) != len(given):
        raise ValueError(f"inputs has {len(each)} entries, but data has {len(given)} records.")
    return [Record(dict(record), u) for record, u in zip(given, each, strict=True)]


def _unstacked(given: Any) -> list[Any]:
    """The records that `cfilt.batch` has stacked, or an empty list for anything else."""
    each = list(given.values()) if isinstance(given, Mapping) else [given]
    if not each or not all(isinstance(s, Series) and len(s._times.shape) == 2 for s in each):
        return []
    return [jax.tree.map(operator.itemgetter(k), given) for k in range(len(each[0]._times))]


def _on_one_calendar(records: list[Record], model: Model) -> list[Record]:
    """A step that the model leaves to the dates must be found before they are traced."""
    if not has_calendar(model.dynamics):
        return records
    each = [s for record in records for s in record.data.values() if isinstance(s, Series)]
    samples = [series._times for series in each if len(series.values)]
    calendar = calendar_for(getattr(model.dynamics, "step", None), samples)
    return [
        Record(
            {
                name: series_on_calendar(series, calendar, f"sensor {name!r}")
                for name, series in data.items()
            },
            series_on_calendar(inputs, calendar, "inputs"),
        )
        for data, inputs in records
    ]


def _batches_of(records: list[Record], model: Model | Bank, method: Method | None) -> list[Batch]:
    facts = [known_of_record(model, *record, method) for record in records]
    if _size_depends_on_times(model):
        records = jax.tree.map(_static_times, records, is_leaf=lambda x: isinstance(x, Series))
    groups: dict[Any, list[tuple[Record, Known]]] = {}
    for record, known in zip(records, facts, strict=True):
        leaves, structure = jax.tree.flatten(record)
        kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        groups.setdefault((structure, kinds), []).append((record, known))

    def stack(*leaves: Any) -> Any:
        if len(leaves) == 1 or not eqx.is_array(leaves[0]):
            return leaves[0]
        return (jnp if is_traced(leaves) else np).stack(leaves)

    def batch_of(own: tuple[Record, ...], facts: tuple[Known, ...]) -> Batch:
        common = Known(*map(all, zip(*facts, strict=True)))
        return Batch(jax.tree.map(stack, *own), len(own), common)

    return [batch_of(*zip(*group, strict=True)) for group in groups.values()]


def _size_depends_on_times(model: Model | Bank) -> bool:
    """Whether the number of clones in the state depends on the values of the timestamps."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Memory))
    return any(isinstance(m, Memory) and m.lag is not None and m.capacity is None for m in nodes)


def _static_times(node: Any) -> Any:
    """Make all of a series static but its values, variances and `args`."""
    if not isinstance(node, Series):
        return node
    kept = {"values": node.values, "variance": node.variance, "args": node.args}
    rest = replace(node, **dict.fromkeys(kept))
    return replace(jax.tree.map(lambda x: x if is_traced(x) else _Static(x), rest), **kept)


def _divided(batch: Batch, devices: Devices) -> Batch:
    if batch.count == 1:
        return batch
    records = np.minimum(np.arange(batch.count + -batch.count % devices.count), batch.count - 1)
    padded = jax.tree.map(lambda x: x[records] if eqx.is_array(x) else x, batch.stacked)
    return replace(batch, stacked=devices.placed(padded))


def _likelihood_of(
    build: Build,
    params: PyTree,
    batch: Batch,
    method: Method | None,
    devices: Devices | None = None,
    throw: bool = False,
) -> _Likelihood:
    def of_record(model: Model | Bank, method: Method | None, record: Record) -> _Likelihood:
        data, inputs = jax.tree.map(lambda x: x.array if isinstance(x, _Static) else x, record)
        value, status = likelihood_and_status(model, data, inputs, method, known)
        return _Likelihood(reported(value, status, throw=throw), status)

    def of_each(params: PyTree, method: Method | None, stacked: Record) -> _Likelihood:
        model, (arrays, others) = build(params), eqx.partition(stacked, eqx.is_array)
        return map_entries(lambda own: of_record(model, method, eqx.combine(own, others)), arrays)

    def of_share(common: tuple[PyTree, Method | None], stacked: Record) -> _Likelihood:
        assert devices is not None
        values, status = by_platform(of_each, *common, stacked)
        numbers = len(values) * lax.axis_index(devices.axes) + jnp.arange(
            len(values), dtype=jnp.int32
        )
        value, warnings = _total([_Likelihood(jnp.where(numbers < batch.count, values, 0), status)])
        return _Likelihood(lax.psum(value, devices.axes), warnings_across(warnings, devices.axes))

    known = batch.known
    if batch.count == 1:
        return of_record(build(params), method, batch.stacked)
    if devices is None:
        return by_platform(of_each, params, method, batch.stacked)
    return devices.run(of_share, (params, method), batch.stacked)


def _total(parts: list[_Likelihood]) -> _Likelihood:
    values, statuses = zip(*parts, strict=True)
    total = jnp.stack([value.sum() for value in values]).sum()
    return _Likelihood(total, with_warnings_of(TracedChecks().status(), *statuses))


def _refuse_fitted_intensities(build: Build, coordinates: Coordinates, names: set[str]) -> None:
    """Raise if the `R` of a continuous sensor among `names` is computed from the parameters.

    JAX calls a derivative rule only for what depends on the input, whatever the values are.
    """

    def watch(x: Float[Array, " n"]) -> None:
        built = build(coordinates.params(x))
        for model in built.models if isinstance(built, Bank) else [built]:
            require_kind(model, Model, "The result of build", "a cfilt.Model or a cfilt.Bank")
            for name, sensor in model.sensors.items():
                if isinstance(sensor, ContinuousSensor) and name in names:
                    R = sensor.R(jnp.zeros((), widest_float())) if callable(sensor.R) else sensor.R
                    nondifferentiable(R, f"sensor {name!r}: {_FITTED_R}")

    jax.eval_shape(lambda x: jax.jvp(watch, (x,), (x,)), coordinates.start)


@filter_jit
def _is_finite_at_start(penalty: Penalty | None, params: PyTree) -> Bool[Array, ""]:
    """Whether the penalty and its gradient are."""
    coordinates = Coordinates(params)
    at = jax.value_and_grad(lambda x: 1.0 * _penalty_at(penalty, coordinates.params(x)))
    value, gradient = at(coordinates.start)
    return jnp.isfinite(value) & jnp.isfinite(gradient).all()


def _start_status(
    coordinates: Coordinates,
    finite_penalty: Bool[Array, ""],
    started: Bool[Array, ""],
    warnings: Status,
) -> Status:
    """`warnings`, with the first of the reasons why the search could not start."""
    of_penalty = "the penalty or its gradient is not finite at the starting params."
    of_likelihood = (
        "the log-likelihood or its gradient is not finite at the starting params. If "
        "cfilt.log_likelihood(..., throw=True) names no cause it is the gradient: look in build "
        "for a square root or a norm of zero, or a NaN in an untaken branch of jnp.where."
    )
    others = [
        (finite_penalty, ErrorTemplate(of_penalty, ValueError)),
        (started, ErrorTemplate(of_likelihood, RuntimeError)),
    ]
    return start_status(warnings, _CANNOT_START, coordinates, others)


def _raise_at_start(
    result: T,
    status: Status,
    model: Model | Bank,
    records: list[Record],
    batches: list[Batch],
    method: Method | None,
) -> T:
    """Raise a failure, with the filter's own message if it is the filter that failed."""
    if is_traced(status):

        def explained() -> Status:
            each = [_likelihood_of(lambda own: own, model, b, method, throw=True) for b in batches]
            value = _total(each).value
            # The condition is never true. It makes the status wait, so the filter raises first.
            return jax.tree.map(lambda leaf: jnp.where(value == jnp.inf, 1, leaf), status)

        return raise_on_failure(result, lax.cond(unvmap_any(~status.ok), explained, lambda: status))
    if not np.asarray(status.ok):
        for number, (data, inputs) in enumerate(records):
            try:
                log_likelihood(model, data, inputs=inputs, method=method, throw=True)
            except (ValueError, RuntimeError) as error:
                which = f" of record {number}" * (len(records) > 1)
                cause = f"the log-likelihood{which} is not finite at the starting params. {error}"
                raise type(error)(f"{_CANNOT_START} {cause}") from None
    return raise_on_failure(result, status)
