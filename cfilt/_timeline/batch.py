"""`batch`: records of different lengths, padded to one and stacked."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cfilt._base.pytrees import replace
from cfilt._base.status import EAGER
from cfilt._base.times import (
    Sealed,
    Times,
    is_traced,
    pin_duration,
)
from cfilt._model.coerce import check_intact, require_kind
from cfilt._model.series import Origin, Series, check_series_shape
from cfilt._timeline.data import padded_series


def batch(records: Sequence[Mapping[str, Series]] | Sequence[Series]) -> dict[str, Series] | Series:
    """Pad records to one length, and stack them on a leading axis, for `jax.vmap` and `fit`.

    The padding changes no estimate and no likelihood. In a result it follows a record's own rows,
    as repeats of the last.

    Args:
        records: Dicts of `Series` by the sensor's name, in which a sensor may be absent. For
            inputs, one `Series` per record.

    Returns:
        A dict of `Series`, or for inputs one `Series`, with values of shape (records, samples, m).
            `samples` is the length of that sensor's longest series.

    Raises:
        ValueError: If there are no records, a record has no samples, a sensor's series differ in
            more than their length, or the records are traced.

    Examples:
        >>> import cfilt
        >>> records = [{"y": cfilt.Series([0, 1], [1, 2])}, {"y": cfilt.Series([0], [3])}]
        >>> print(cfilt.batch(records)["y"].values[..., 0])
        [[ 1.  2.]
         [ 3. nan]]

    References:
        The manual's page docs/data.md.
    """
    require_kind(records, Sequence, "records", "a list")
    if not len(records) or is_traced(records):
        raise ValueError(
            "batch needs at least one record, and is not supported with jit: call it before."
        )
    inputs = [series for series in records if isinstance(series, Series)]
    if len(inputs) == len(records):
        if not all(len(series.values) for series in inputs):
            raise ValueError("batch: one of the inputs has no samples.")
        return _stacked(inputs, [series._times[-1] for series in inputs], "inputs", hold=True)
    return _batch_of_dicts(records)


def _batch_of_dicts(records: Sequence[Any]) -> dict[str, Series]:
    ends = []
    for number, data in enumerate(records):
        require_kind(data, Mapping, f"records[{number}]", "a dict from sensor names to Series")
        for name, series in data.items():
            require_kind(series, Series, f"records[{number}][{name!r}]", "a Series")
            check_series_shape(series, f"records[{number}][{name!r}]")
        if not (lasts := [s._times[-1] for s in data.values() if len(s.values)]):
            raise ValueError(f"records[{number}] has no samples.")
        ends.append(functools.reduce(Times.at_least, lasts))
    names = sorted({name for data in records for name in data if len(data[name].values)})
    return {k: _stacked([data.get(k) for data in records], ends, f"sensor {k!r}") for k in names}


def _stacked(
    each: Sequence[Series | None], ends: list[Times], owner: str, *, hold: bool = False
) -> Series:
    """Pad each series at its record's end time: with NaN, or with its last value if `hold`."""
    given = [series for series in each if series is not None and len(series.values)]
    if len({_structure(series) for series in given}) > 1:
        raise ValueError(
            f"batch: the series of {owner} differ in their number of components, or in whether "
            "they have a window, a mask, directions or variances, or in the shapes or the columns "
            "of their args."
        )
    for series in given:
        check_intact(series._times, f"batch: a timestamp of {owner}", EAGER)
    origin = Origin(
        any(series._origin.rearranged for series in given),
        tied=any(series._origin.tied for series in given),
    )
    length, like = max(len(series.values) for series in given), given[0]

    def padded(series: Series | None, end: Times) -> Series:
        count = 0 if series is None else len(series.values)
        series = series if series is not None and count else like
        times, end = Times.join([series._times]), Times.join([end])[0]
        times = Times(times.words, times.kind | end.kind)
        series = padded_series(replace(series, _times=times), count, length, end, hold=hold)
        mask, variance, window = series.anomalous, series.variance, series.window
        return replace(
            series,
            values=series.values.reshape(length, -1),
            anomalous=None if mask is None else mask.reshape(length, -1),
            variance=None if variance is None else variance.reshape(length, -1),
            _window=None if window is None else pin_duration(window.astype(float)),
            _extent=None if hold else np.array([0, count], np.int32),
            _origin=origin,
        )

    parts = [padded(*pair) for pair in zip(each, ends, strict=True)]
    kind = functools.reduce(operator.or_, [part._times.kind for part in parts])
    parts = [replace(part, _times=Sealed.of(Times(part._times.words, kind))) for part in parts]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


def _structure(series: Series) -> tuple[Any, ...]:
    C = series.anomaly_directions
    options = series._window is None, series.anomalous is None, C is None or (C.ndim, C.shape[-1])
    leaves, structure = jax.tree.flatten(series.args)
    variances = None if series.variance is None else series.variance[0].size
    extras = variances, series._columns, structure, *(leaf.shape[1:] for leaf in leaves)
    return series.values[0].size, *options, *extras
