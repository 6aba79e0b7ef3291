"""`FilterData`: all that a call is given besides the model, its validation, and its padding."""

import contextlib
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool

from cfilt._base.pytrees import pytree, replace, static
from cfilt._base.status import EAGER, Checks, warn
from cfilt._base.times import (
    SECOND,
    CalendarLike,
    Pinned,
    Sealed,
    Times,
    is_traced,
    plain,
)
from cfilt._model.bank import Bank, first_of
from cfilt._model.calendars import calendar_for, choices, on_calendar, steps_between
from cfilt._model.coefficients import Coefficient, PerSample, Value, as_value, shape_of
from cfilt._model.coerce import AnyArray, as_scalar, as_times, check_intact, require_kind
from cfilt._model.dynamics import DynamicsCoefficients, LinearMap, Map, has_calendar, step_of
from cfilt._model.model import (
    Model,
    linear_part,
    model_precision,
    nonlinear_parts,
    sensor_coefficients,
    state_size,
)
from cfilt._model.sensors import (
    AbstractSensor,
    ContinuousSensor,
    SensorCoefficients,
    check_noise_is_stated,
    is_unbound,
    parts_of_sensor,
    per_sample_arrays,
)
from cfilt._model.series import SENSOR_OPTIONS, Series, check_series, check_series_shape
from cfilt._model.sums import args_for

T = TypeVar("T")

_first_shapes: dict[tuple, tuple] = {}

_LONG_RECORD = 4096  # samples
_FEWEST_TO_SETTLE = 512  # samples
# In multiplications: what any step costs, and what takes about 1 ms and 10 ms in all.
_OVERHEAD, _SOME_WORK, _MUCH_WORK = 500, 4e6, 4e7


class Known(NamedTuple):
    """What the host has found out about a call. The program leaves out what it rules out."""

    has_valid_model: bool = False
    has_valid_prior: bool = False
    has_valid_samples: bool = False
    has_valid_times: bool = False
    has_single_steps: bool = False  # no interval is longer than one step of a map
    has_no_ties: bool = False  # within any one series, but for its padding
    may_settle: bool = False  # the path for a settled covariance is worth compiling
    only_filters: bool = False  # no smoother will need the steps' terms
    is_resumed: bool = False  # a saved state takes the prior's place


@pytree
class FilterData:
    """The measurements, the inputs and the requested times of one call."""

    series: dict[str, Series]  # only the sensors that have samples
    at: Times | None
    inputs: Series | Value | None
    track: Times | None
    lag: AnyArray | None  # of the fixed-lag smoother
    # For each sliding memory, by sensor and term: how many samples are pending at once.
    capacities: tuple[tuple[tuple[str, int], int], ...] = static(default=())
    # Where the values are NaN, if that is known apart from them, as for a whole batch at once.
    missing: dict[str, Bool[AnyArray, "samples *components"]] | None = None
    mapped: bool = static(default=False)  # under a `vmap` whose members share no covariance
    checkpoints: Times | None = None  # where `cfilt.online` resumes, and where it saves its state
    known: Known = static(default=Known())
    iterations: int = static(default=1)  # of the smoother
    reports_gain: bool = static(default=False)
    reports_likelihood_terms: bool = static(default=False)
    reports_particles: bool = static(default=False)


def make_filter_data(
    model: Model, data: Mapping[str, Series], at: Any, inputs: Any, track: Any, lag: Any
) -> FilterData:
    require_kind(data, Mapping, "data", "a dict from sensor names to Series")
    for name, series in data.items():
        require_sensor(model, name, "data")
        require_kind(series, Series, f"data[{name!r}]", "a Series")
        check_series_shape(series, f"sensor {name!r}")
        check_intact(series._times, f"sensor {name!r}: a timestamp", EAGER)
    warn_if_rearranged(model, data)
    inputs = as_inputs(inputs)
    sampled = {name: without_origin(s) for name, s in sorted(data.items()) if len(s.values)}
    for name, series in sampled.items():
        if series._columns is not None:
            args = args_for(model.sensors[name], series.args, series._columns)
            sampled[name] = replace(series, args=args, _columns=None)
    lag = None if lag is None else as_scalar(lag, "lag")
    at = None if at is None else as_times(at, "at", ndim=None)
    track = None if track is None else as_times(track, "track", ndim=None)
    for name, series in sampled.items():
        check_noise_is_stated(name, model.sensors[name], has_variance=series.variance is not None)
    made = FilterData(sampled, at, inputs, track, lag)
    _warn_of_unstated_step(model, made)
    return with_calendar(model, made)[1]


def as_inputs(inputs: Any) -> Series | Value | None:
    if isinstance(inputs, Series):
        check_series_shape(inputs, "inputs")
        check_intact(inputs._times, "inputs: a timestamp", EAGER)
    elif callable(inputs):
        return as_value(inputs, "inputs")
    elif inputs is not None:
        found = type(inputs).__name__
        raise ValueError(f"inputs must be a Series or a function of t, but is a {found}.")
    return inputs


def _warn_of_unstated_step(model: Model, data: FilterData) -> None:
    """A map steps once a second by default, which is seldom what dates far apart mean."""
    dynamics, samples = model.dynamics, [series._times for series in data.series.values()]
    if not isinstance(dynamics, LinearMap | Map) or is_traced(samples):
        return
    kinds = {(times.kind.dtype.kind, times.kind.calendar) for times in samples}
    if dynamics._step.is_stated or model._time_unit.is_stated or kinds != {("M", None)}:
        return
    if any((abs(times.intervals() - 1) < 0.5).any() for times in samples):  # this is quick to see
        return
    steps = np.diff(np.unique(np.concatenate([times.counts() for times in samples]))) / SECOND
    if len(steps) and steps.min() > 1.5:
        names = ["D", "MS"]
        with contextlib.suppress(ImportError):
            names = steps_between(samples)[0]
        least, most = f"{steps.min():,.0f}", f"{steps.max():,.0f}"
        warn(
            f"The {type(dynamics).__name__} has no step, so it steps once a second, and "
            f"{least if least == most else f'{least} to {most}'} steps lie between rows. For one "
            f'step per row, write {choices(names)}. To keep the second, state time_unit="s".'
        )


def with_calendar(model: Model, data: FilterData) -> tuple[Model, FilterData]:
    """Both, with all their dates on the calendar of the model's step, if it has one."""
    samples = [series._times for series in data.series.values()]
    given = [*samples, data.at, data.track, getattr(data.inputs, "_times", None)]
    if not has_calendar(model.dynamics) and not any(
        t.kind.calendar for t in given if t is not None
    ):
        return model, data
    step, others = getattr(model.dynamics, "step", None), (data.at, model._t0)
    calendar = calendar_for(step, samples or [times for times in others if times is not None])

    def moved(times: Times | None, name: str) -> Any:
        return None if times is None else on_calendar(times, calendar, name)

    def of_sensor(name: str, sensor: AbstractSensor) -> AbstractSensor:
        owner = f"a memory of sensor {name!r}"
        terms = (
            replace(term, _at=moved(term._at, owner), _start=moved(term._start, owner))
            for term in sensor.memory
        )
        return replace(sensor, memory=tuple(terms))

    series = {k: series_on_calendar(s, calendar, f"sensor {k!r}") for k, s in data.series.items()}
    inputs = series_on_calendar(data.inputs, calendar, "inputs")
    at, track = moved(data.at, "at"), moved(data.track, "track")
    sensors = {name: of_sensor(name, sensor) for name, sensor in model.sensors.items()}
    return (
        replace(model, _t0=moved(model._t0, "t0"), sensors=sensors),
        replace(data, series=series, at=at, track=track, inputs=inputs),
    )


def series_on_calendar(series: T, calendar: CalendarLike | None, name: str) -> T:
    """Anything else is left as it is."""
    if not isinstance(series, Series) or series._times.kind.calendar == calendar:
        return series
    origin = replace(series._origin, regular=None)
    return replace(series, _times=on_calendar(series._times, calendar, name), _origin=origin)


def with_plain_times(model: Model, data: FilterData) -> tuple[Model, FilterData]:
    """Both, with the times that are pinned or sealed decoded once. They must have been checked."""
    model, data = with_calendar(model, data)

    def of_sensor(sensor: AbstractSensor) -> AbstractSensor:
        terms = (
            replace(term, _at=plain(term._at), _start=plain(term._start), _lag=term.lag)
            for term in sensor.memory
        )
        return replace(sensor, memory=tuple(terms)) if sensor.memory else sensor

    def of_series(series: T) -> T:
        if not isinstance(series, Series):
            return series
        return replace(series, _times=plain(series._times), _window=series.window)

    sensors = {name: of_sensor(sensor) for name, sensor in model.sensors.items()}
    series = {name: of_series(own) for name, own in data.series.items()}
    return (
        replace(model, _t0=plain(model._t0), sensors=sensors),
        replace(data, series=series, inputs=of_series(data.inputs)),
    )


def decoded_on_host(model: Model | Bank, data: FilterData) -> tuple[Model | Bank, FilterData]:
    """`with_plain_times`, if all are concrete and intact. The program is then shorter."""
    if isinstance(model, Bank):
        return model, data
    stored: list[object] = [model._t0]
    stored += [
        x for s in model.sensors.values() for m in s.memory for x in (m._at, m._start, m._lag)
    ]
    series = [s for s in (*data.series.values(), data.inputs) if isinstance(s, Series)]
    stored += [x for s in series for x in (s._times, s._window)]
    guarded = [x for x in stored if isinstance(x, Pinned | Sealed)]
    if is_traced(guarded) or not all(np.asarray(x.intact).all() for x in guarded):
        return model, data
    return with_plain_times(model, data)


def warn_if_rearranged(model: Model, data: Mapping[str, Series], record: str = "") -> None:
    """Warn of a `PerSample` array that may still be in the order of the series' table."""
    for name, series in data.items():
        if not (isinstance(series, Series) and series._origin.rearranged and name in model.sensors):
            continue
        if found := per_sample_arrays(model.sensors[name]):
            warn(
                f"{record}sensor {name!r}: from_pandas sorted or dropped rows of the table, but "
                f"the PerSample entries of {' and '.join(found)} go by position, and did not "
                "follow their rows. Sort the table by time and drop its repeated and blank rows "
                "first, or have from_pandas read them as variance= or args=."
            )


def without_origin(series: T) -> T:
    """The same series, of which a call will not warn again. Anything else is left as it is."""
    if not (isinstance(series, Series) and series._origin.rearranged):
        return series
    return replace(series, _origin=replace(series._origin, rearranged=False))


def require_sensor(model: Model, name: Any, argument: str) -> None:
    if name not in model.sensors:
        known = ", ".join(map(repr, model.sensors)) or "none"
        raise ValueError(f"{argument} names the unknown sensor {name!r}. The model has: {known}.")


def input_size(data: FilterData) -> int:
    return size_of_inputs(data.inputs)


def size_of_inputs(inputs: Any) -> int:
    """Of a `Series` or a function. Anything else has none."""
    if not (isinstance(inputs, Series) or callable(inputs)):
        return 0
    shape = inputs.values.shape[1:] if isinstance(inputs, Series) else shape_of(inputs, "inputs")
    return math.prod(shape)


def input_function(model: Model, data: FilterData) -> Coefficient | None:
    B = DynamicsCoefficients.of(model.dynamics).B
    if B is None or not callable(data.inputs):
        return None
    return Coefficient("inputs", data.inputs, B.shape[1:])


def check_data_shapes(model: Model, data: FilterData) -> None:
    for sensor in sensor_coefficients(model):
        series, owner = data.series.get(sensor.name), f"sensor {sensor.name!r}"
        if series is None:
            continue
        _check_columns(series, sensor, owner)
        if series._window is not None and not sensor.continuous:
            raise ValueError(
                f"{owner}: window is not supported with a DiscreteSensor, which does not average."
            )
        if series.anomaly_directions is not None and sensor.gate is not None:
            raise ValueError(
                f"{owner}: a Gate is not supported with anomaly_directions, which mix the "
                "components that it would test. Use one of them, or the Gate with an anomalous "
                "mask."
            )
        for part in sensor.given:
            if part.per_sample and len(part.samples) != len(series.values):
                raise ValueError(
                    f"{part.name} has {len(part.samples)} entries, one per sample, "
                    f"but the series has {len(series.values)} samples."
                )
    _check_input_shape(model, data)


def _check_columns(series: Series, sensor: SensorCoefficients, owner: str) -> None:
    m, manifold = sensor.size, sensor.manifold
    reason = f"H has {m} rows" if manifold is None else f"its manifold is {manifold}"
    _check_width(series, sensor.point_size, owner, reason)
    if (variance := series.variance) is not None and variance.size != len(variance) * m:
        raise ValueError(
            f"{owner}: variance must have shape ({len(variance)}, {m}), since {reason}, but has "
            f"shape {variance.shape}."
        )
    if manifold is not None and series.anomaly_directions is not None:
        raise ValueError(
            f"{owner}: a manifold is not supported with anomaly_directions. Use an anomalous mask "
            "or a Gate."
        )


def _check_input_shape(model: Model, data: FilterData) -> None:
    B, inputs = DynamicsCoefficients.of(model.dynamics).B, data.inputs
    if B is None and inputs is not None:
        raise ValueError(
            "inputs were given, but the dynamics have no B for them to act through, and no sensor "
            "takes them."
        )
    if B is None:
        return
    if inputs is None:
        raise ValueError(f"{B.name} needs inputs: pass inputs=, a Series or a function of t.")
    if isinstance(inputs, Series):
        if not len(inputs.values):
            raise ValueError("inputs has no samples.")
        for option in SENSOR_OPTIONS:
            if getattr(inputs, option) is not None:
                raise ValueError(f"inputs: {option} is for a sensor's series; inputs are exact.")
        _check_width(inputs, B.shape[1], "inputs", f"B has {B.shape[1]} columns")
    elif (function := input_function(model, data)) is not None:
        function.check_shape()


def _check_width(series: Series, width: int, owner: str, reason: str) -> None:
    shape = series.values.shape
    if shape[1:] != (width,) and not (len(shape) == 1 and width == 1):
        raise ValueError(
            f"{owner}: values must have shape ({shape[0]}, {width}), since {reason}, "
            f"but has shape {shape}."
        )


def check_data_values(data: FilterData, checks: Checks) -> None:
    """Repeat the checks that a new `Series` makes, since it skips them for traced values."""
    for name, series in data.series.items():
        check_series(series, f"sensor {name!r}", checks)
    if isinstance(data.inputs, Series):
        check_series(data.inputs, "inputs", checks)
    check_inputs_known(data, checks)


def check_inputs_known(data: FilterData, checks: Checks) -> None:
    if isinstance(data.inputs, Series):
        checks.finite(data.inputs.values, "inputs: the value of sample {index}")


def working_precision(model: Model, data: FilterData, *, with_values: bool = True) -> np.dtype:
    """The dtype that JAX gives the model and the values together. Times do not affect it."""
    inputs = data.inputs.values if isinstance(data.inputs, Series) else data.inputs
    values = [series.values for series in data.series.values()] if with_values else []
    extras = [(series.variance, series.args) for series in data.series.values()]
    unbound = [parts_of_sensor(sensor) for sensor in model.sensors.values() if is_unbound(sensor)]
    others = nonlinear_parts(model), unbound, values, extras, inputs
    return model_precision(linear_part(model), *others)


def is_worth_settling(model: Model, data: FilterData, *, is_plain: bool) -> bool:
    """Whether a settled covariance may save more time than its path takes to compile.

    A program that is traced will run many times, and a plain call perhaps only once.
    """
    n, is_map = state_size(model), step_of(model.dynamics) is not None

    def is_worth_it(series: Series) -> bool:
        (count, *components), origin = series.values.shape, series._origin
        if False in (origin.regular, origin.complete) or count < _FEWEST_TO_SETTLE:
            return False
        work = count * (_OVERHEAD + n**3 + math.prod(components) ** 3)
        is_likely = is_map or origin.regular
        return work >= (_SOME_WORK if is_likely and not is_plain else _MUCH_WORK)

    return any(map(is_worth_it, data.series.values()))


def padded_length(count: int) -> int:
    """A length that records of about `count` samples share, and with it their compiled program.

    The padding is at most a fourth of a record of over 128 samples.
    """
    bits = (count - 1).bit_length()
    stride = 2 ** max(bits - (0 if bits <= 7 else 3), 4)
    return count + -count % stride


def keeps_own_length(data: FilterData) -> bool:
    """Whether a call is on the first long record of about its size, which is then not padded.

    Padding slows every call on a long record, and most programs have only one.
    """
    shapes = tuple((name, series.values.shape) for name, series in data.series.items())
    count = sum(shape[0] for _, shape in shapes)
    kind = count.bit_length(), *((name, shape[1:]) for name, shape in shapes)
    return count > _LONG_RECORD and _first_shapes.setdefault(kind, shapes) == shapes


def with_shared_lengths(model: Model | Bank, data: FilterData) -> tuple[Model | Bank, FilterData]:
    """A concrete call, padded as by `batch` so that each series has its `padded_length`.

    The rows that this adds to a result come last. Where that cannot be done, nothing is padded.
    """
    first, each = model if isinstance(model, Model) else first_of(model), data.series.values()
    formats = {(len(s._times.words), s._times.words[0].dtype) for s in each}
    per_sample = [(k, x) for k, s in first.sensors.items() for x in per_sample_arrays(s).values()]
    fit = all(
        name in data.series and len(part.array) == len(data.series[name].values)
        for name, part in per_sample
    )
    if len(formats) != 1 or not fit or any(s._extent is not None for s in each):
        return model, data
    if per_sample and isinstance(model, Bank):
        return model, data

    lasts = [series._times[-1] for series in each]
    end = functools.reduce(lambda a, b: b if b - a > 0 else a, lasts)
    series = {}
    for name, own in data.series.items():
        count, sensor = len(own.values), first.sensors[name]
        series[name] = padded_series(own, count, padded_length(count), end)
        if isinstance(sensor, ContinuousSensor) or sensor.memory:  # others need not tell padding
            series[name] = replace(series[name], _extent=np.array([0, count], np.int32))
    at, inputs = data.at, data.inputs
    if at is not None and len(at):
        at = at[np.minimum(np.arange(padded_length(len(at))), len(at) - 1)]
    if isinstance(inputs, Series) and (count := len(inputs.values)):
        inputs = padded_series(inputs, count, padded_length(count), inputs._times[-1], hold=True)

    def extended(node: Any) -> Any:
        if not isinstance(node, PerSample) or node._is_unbound:
            return node
        rows = np.minimum(np.arange(padded_length(len(node.array))), len(node.array) - 1)
        return replace(node, array=np.asarray(node.array)[rows])

    if per_sample:
        model = jax.tree.map(extended, model, is_leaf=lambda node: isinstance(node, PerSample))
    return model, replace(data, series=series, at=at, inputs=inputs)


def padded_series(
    series: Series, count: int, length: int, end: Times, *, hold: bool = False
) -> Series:
    """The first `count` samples, and then ones at `end`: missing, or with the last value if `hold`.

    `end` must have as many words as the series' times.
    """

    def extended(array: Any, fill: Any) -> np.ndarray:
        array = np.asarray(array)[:count]
        padded = np.empty((length, *array.shape[1:]), array.dtype)
        padded[:count], padded[count:] = array, fill
        return padded

    values, mask, C = np.asarray(series.values), series.anomalous, series.anomaly_directions
    words = (extended(*pair) for pair in zip(series._times.words, end.words, strict=True))
    return replace(
        series,
        _times=Times(tuple(words), series._times.kind),
        values=extended(values, values[count - 1] if hold else np.nan),
        anomalous=None if mask is None else extended(mask, False),
        anomaly_directions=extended(C, 0) if C is not None and C.ndim == 3 else C,
        variance=None if series.variance is None else extended(series.variance, 0),
        args=jax.tree.map(lambda leaf: extended(leaf, np.asarray(leaf)[count - 1]), series.args),
    )
