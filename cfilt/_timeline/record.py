"""Everything that a call is given besides the model, checked against that model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from cfilt._math.pytrees import pytree, static
from cfilt._math.times import Times
from cfilt._model.arrays import AnyArray, as_scalar, common_precision, require_kind
from cfilt._model.checks import Checks
from cfilt._model.coefficients import Coefficient, Value, as_value, shape_of
from cfilt._model.dates import as_times
from cfilt._model.dynamics import Motion
from cfilt._model.model import Model, channels_of, coefficients_of, linear_part, nonlinear_parts
from cfilt._model.series import Series, check_series, check_series_shape


@pytree
class Record:
    data: dict[str, Series]  # only the sensors that have samples
    at: Times | None
    inputs: Series | Value | None
    track: Times | None
    lag: AnyArray | None  # of the fixed-lag smoother
    # For each sliding memory, by sensor and term: how many samples are pending at once.
    capacities: tuple[tuple[tuple[str, int], int], ...] = static(default=())
    # Where the values are NaN, if that is known apart from them, as for a whole batch at once.
    missing: dict[str, Bool[AnyArray, "samples *components"]] | None = None
    mapped: bool = static(default=False)  # is it under a `vmap` whose members share no covariance?
    marks: Times | None = None  # where a stream resumes, and where it saves its state


def make_record(
    model: Model, data: Mapping[str, Series], at: Any, inputs: Any, track: Any, lag: Any
) -> Record:
    require_kind(data, Mapping, "data", "a dict from sensor names to Series")
    for name, series in data.items():
        require_sensor(model, name, "data")
        require_kind(series, Series, f"data[{name!r}]", "a Series")
        check_series_shape(series, f"sensor {name!r}")
    if isinstance(inputs, Series):
        check_series_shape(inputs, "inputs")
    elif inputs is not None:
        if not callable(inputs):
            raise ValueError(
                f"inputs must be a Series or a function of t, but is a {type(inputs).__name__}."
            )
        inputs = as_value(inputs, "inputs")
    sampled = {name: series for name, series in sorted(data.items()) if len(series.values)}
    lag = None if lag is None else as_scalar(lag, "lag")
    at = None if at is None else as_times(at, "at", ndim=None)
    track = None if track is None else as_times(track, "track", ndim=None)
    return Record(sampled, at, inputs, track, lag)


def require_sensor(model: Model, name: Any, argument: str) -> None:
    if name not in model.sensors:
        known = ", ".join(map(repr, model.sensors)) or "none"
        raise ValueError(f"{argument} names the unknown sensor {name!r}. The model has: {known}.")


def input_size(record: Record) -> int:
    inputs = record.inputs
    if inputs is None:
        return 0
    shape = inputs.values.shape[1:] if isinstance(inputs, Series) else shape_of(inputs, "inputs")
    return math.prod(shape)


def input_function(model: Model, record: Record) -> Coefficient | None:
    B = Motion.of(model.dynamics).B
    if B is None or not callable(record.inputs):
        return None
    return Coefficient("inputs", record.inputs, B.shape[1:])


def check_record_shapes(model: Model, record: Record) -> None:
    for channel in channels_of(model):
        series, owner = record.data.get(channel.name), f"sensor {channel.name!r}"
        if series is None:
            continue
        _check_width(series, channel.size, owner, f"H has {channel.size} rows")
        if series.window is not None and not channel.continuous:
            raise ValueError(f"{owner}: window clashes with a DiscreteSensor, which has no span.")
        if series.anomaly_directions is not None and channel.gate is not None:
            raise ValueError(
                f"{owner}: a Gate clashes with anomaly_directions, which mix the components that "
                "it would test. Use one of them, or the Gate with an anomalous mask."
            )
        for part in channel.given:
            if part.per_sample and len(part.samples) != len(series.values):
                raise ValueError(
                    f"{part.name} has {len(part.samples)} entries, one per sample, "
                    f"but the series has {len(series.values)} samples."
                )
    _check_input_shape(model, record)


def _check_input_shape(model: Model, record: Record) -> None:
    B, inputs = Motion.of(model.dynamics).B, record.inputs
    if B is None:
        if inputs is not None:
            raise ValueError(
                "inputs were given, but the dynamics have no B for them to act through."
            )
    elif inputs is None:
        raise ValueError(f"{B.name} needs inputs: pass inputs=, a Series or a function of t.")
    elif isinstance(inputs, Series):
        if not len(inputs.values):
            raise ValueError("inputs has no samples.")
        for option in ("anomalous", "anomaly_directions", "window"):
            if getattr(inputs, option) is not None:
                raise ValueError(f"inputs: {option} is for a sensor's series; inputs are exact.")
        _check_width(inputs, B.shape[1], "inputs", f"B has {B.shape[1]} columns")
    elif (function := input_function(model, record)) is not None:
        function.check_shape()


def _check_width(series: Series, width: int, owner: str, reason: str) -> None:
    shape = series.values.shape
    if shape[1:] != (width,) and not (len(shape) == 1 and width == 1):
        raise ValueError(
            f"{owner}: values must have shape ({shape[0]}, {width}), since {reason}, "
            f"but has shape {shape}."
        )


def check_record_values(record: Record, checks: Checks) -> None:
    """What a `Series` checks when it is made, which traced values escape."""
    for name, series in record.data.items():
        check_series(series, f"sensor {name!r}", checks)
    if isinstance(record.inputs, Series):
        check_series(record.inputs, "inputs", checks)


def check_inputs_known(record: Record, checks: Checks) -> None:
    if isinstance(record.inputs, Series):
        checks.finite(record.inputs.values, "inputs: the value of sample {index}")


def working_precision(model: Model, record: Record, *, with_values: bool = True) -> np.dtype:
    """The dtype that JAX gives the model and the values together. Times have no say."""
    inputs = record.inputs.values if isinstance(record.inputs, Series) else record.inputs
    values = [series.values for series in record.data.values()] if with_values else []
    coefficients = [part.value for part in coefficients_of(linear_part(model))]
    return common_precision(coefficients, nonlinear_parts(model), values, inputs)
