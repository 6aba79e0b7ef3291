"""Records of different lengths as one, for `vmap` and `fit`."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cfilt._math.pytrees import altered
from cfilt._math.times import Times, is_traced
from cfilt._model.arrays import require_kind
from cfilt._model.series import Series, check_series_shape


def batch(records: Sequence[Any]) -> Any:
    """Pad records to one length, and stack them on a leading axis.

    The padding changes no estimate and no likelihood. In a result it follows a record's own rows,
    as repeats of the last.

    Args:
        records: Dicts of `Series`, in which a sensor may be absent. Or a `Series` each, for inputs.
    """
    require_kind(records, Sequence, "records", "a list")
    if not len(records) or is_traced(records):
        raise ValueError("batch needs at least one record, and clashes with jit: call it before.")
    if all(isinstance(record, Series) for record in records):
        if not all(len(series.values) for series in records):
            raise ValueError("batch: one of the inputs has no samples.")
        ends = [series._times[-1] for series in records]
        return _stacked(records, ends, "inputs", hold=True)
    ends = []
    for number, record in enumerate(records):
        require_kind(record, Mapping, f"records[{number}]", "a dict from sensor names to Series")
        for name, series in record.items():
            require_kind(series, Series, f"records[{number}][{name!r}]", "a Series")
            check_series_shape(series, f"records[{number}][{name!r}]")
        if not (lasts := [s._times[-1] for s in record.values() if len(s.values)]):
            raise ValueError(f"records[{number}] has no samples.")
        ends.append(functools.reduce(Times.at_least, lasts))
    names = sorted({name for record in records for name in record if len(record[name].values)})
    return {
        name: _stacked([record.get(name) for record in records], ends, f"sensor {name!r}")
        for name in names
    }


def _stacked(each: Sequence[Any], ends: list[Times], owner: str, *, hold: bool = False) -> Series:
    given = [series for series in each if series is not None and len(series.values)]
    if len({_outline(series) for series in given}) > 1:
        raise ValueError(
            f"batch: the series of {owner} differ in their number of components, or in whether "
            "they have a window, a mask or directions."
        )
    length, like = max(len(series.values) for series in given), given[0]

    def padded(series: Series | None, end: Times) -> Series:
        count = 0 if series is None else len(series.values)
        series = series if series is not None and count else like

        def extended(array: Any, fill: Any) -> Any:
            widths = [(0, length - count)] + [(0, 0)] * (array.ndim - 1)
            options: Any = {"mode": "edge"} if hold else {"constant_values": fill}
            return np.pad(np.asarray(array)[:count], widths, **options)

        times = Times.join([series._times[:count], end[None][np.zeros(length - count, int)]])
        mask, C = series.anomalous, series.anomaly_directions
        return altered(
            series,
            _times=times,
            values=extended(series.values.reshape(len(series.values), -1), np.nan),
            anomalous=None if mask is None else extended(mask.reshape(len(mask), -1), False),
            anomaly_directions=extended(C, 0) if C is not None and C.ndim == 3 else C,
            _extent=None if hold else np.array([0, count], np.int32),
        )

    parts = [padded(*pair) for pair in zip(each, ends, strict=True)]
    kind = functools.reduce(operator.or_, [part._times.kind for part in parts])
    parts = [altered(part, _times=Times(part._times.words, kind)) for part in parts]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


def _outline(series: Series) -> tuple[Any, ...]:
    C = series.anomaly_directions
    options = series.window is None, series.anomalous is None, C is None or (C.ndim, C.shape[-1])
    return series.values[0].size, *options
