"""`Series`, the timestamps and values of one sensor or of the inputs, and its validation."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from typing_extensions import TypeAliasType

from cfilt._base.pytrees import replace
from cfilt._base.status import EAGER, Checks, dependent_columns, warn
from cfilt._base.times import (
    Pinned,
    Sealed,
    Times,
    duration_of,
    is_traced,
    pin_duration,
    widest_float,
)
from cfilt._model.coerce import (
    AnyArray,
    as_args,
    as_floats,
    as_numbers,
    as_scalar,
    as_times,
    check_intact,
    check_resolution,
)
from cfilt._model.tables import at_dates, column_names, columns_of, read_table, take_rows
from cfilt._model.types import (
    Args,
    ArrayLike,
    Columns,
    FunctionOfTime,
    ScalarLike,
    Table,
    TimesAsGiven,
    TimesLike,
)

SENSOR_OPTIONS = ("anomalous", "anomaly_directions", "window", "variance", "args")
_LONG_STRETCH = 256  # samples; a covariance takes about half as many to settle, at the least


@dataclasses.dataclass(frozen=True)
class Origin:
    """What is known of a series' table. All are equal, so that a series stacks with any other."""

    rearranged: bool = dataclasses.field(default=False, compare=False)  # rows moved or dropped
    # Is there a long stretch of equal intervals, and one in which the same values are missing? Each
    # is None if that was traced. They affect only speed, so `jit` may reuse another series' answer.
    regular: bool | None = dataclasses.field(default=None, compare=False)
    complete: bool | None = dataclasses.field(default=None, compare=False)
    tied: bool = dataclasses.field(default=False, compare=False)  # are many intervals empty?


class Series(eqx.Module):
    """The samples of one sensor, or the inputs, in order of time.

    Args:
        times: The timestamps, of shape (samples,): numbers, or dates from NumPy, pandas, Arrow,
            Polars, xarray or `datetime`. Float64, integers and dates keep their exact intervals in
            float32 too.
        values: Of shape (samples, m), or (samples,) for one component. NaN means missing.
        anomalous: A Boolean mask shaped like `values`, true where a component is a known outlier.
            It is left out, and the innovations estimate by how much it was off.
        anomaly_directions: A matrix `C` of full column rank, of shape (m, r) or (samples, m, r).
            Each sample holds an unknown `C f`, and only its part orthogonal to `C` is used. In a
            `C` per sample, a column of zeros stands for no anomaly.
        window: For a continuous sensor, the longest averaging window of a sample. It gives the
            first sample a window too, and keeps a dropout from being taken for one long average.
        variance: Shaped like `values`. Each row is added to the diagonal of `R` for its sample, so
            for a continuous sensor it is an intensity. It may be NaN where the value is. A sensor
            with a manifold has a column for each tangent component.
        args: What else the sensor needs to know of each sample, such as a satellite's position: an
            array with the samples on its leading axis, or a dict or another pytree of such arrays.
            A `Nonlinear` or `PerSample` function gets one sample's. They may be NaN where the whole
            sample is missing. Here and in `variance`, a pandas object that is indexed by dates is
            matched to the timestamps by date, unless it has the index of `values`.

    Raises:
        ValueError: If the shapes do not agree, the times are out of order or not finite, a value is
            infinite, `C` lacks full column rank, `window` is not positive, a variance is negative,
            or both `anomalous` and `anomaly_directions` are given.

    Examples:
        >>> import cfilt
        >>> series = cfilt.Series([0.0, 0.5, 2.0], [[1, 2], [3, float("nan")], [5, 6]])
        >>> print(series.times, series.values.shape)
        [0.  0.5 2. ] (3, 2)

    References:
        The manual's page docs/data.md. For `anomaly_directions`, Zhadan, "On the procedure of
        excluding anomalous measurements".
    """

    _times: Times
    values: Float[AnyArray, "samples *components"]
    anomalous: Bool[AnyArray, "samples *components"] | None
    anomaly_directions: Float[AnyArray, "*samples m r"] | None
    variance: Float[AnyArray, "samples *components"] | None
    args: PyTree
    _window: Float[AnyArray, ""] | Pinned | None
    # If it is padded: the number of the sample in row 0, and how many samples there are in all.
    _extent: Int[AnyArray, " 2"] | None
    _origin: Origin = eqx.field(static=True)
    _columns: tuple[str, ...] | None = eqx.field(static=True)  # of `args`, if that was a table

    def __init__(
        self,
        times: TimesLike,
        values: ArrayLike,
        *,
        anomalous: ArrayLike | None = None,
        anomaly_directions: ArrayLike | None = None,
        window: ScalarLike | None = None,
        variance: ArrayLike | None = None,
        args: Args | None = None,
    ):
        self._times = Sealed.of(as_times(times, "Series: times", ndim=1))
        self._columns = None
        if variance is not None or args is not None:
            variance = at_dates(variance, self._times, "Series: variance", values)
            args = at_dates(args, self._times, "Series: args", values)
            self._columns = columns_of(args)
        self.values = as_floats(values, "Series: values")
        self.anomalous = None if anomalous is None else as_numbers(anomalous, "Series: anomalous")
        C = anomaly_directions
        self.anomaly_directions = None if C is None else as_floats(C, "Series: anomaly_directions")
        self._window = None if window is None else pin_duration(as_scalar(window, "Series: window"))
        self.variance = None if variance is None else as_floats(variance, "Series: variance")
        self.args = as_args(args, "Series: args")
        _warn_if_rounded(self.args)
        self._extent = None
        self._origin = Origin(
            False, _is_regular(self._times), _is_complete(self.values), _is_tied(self._times)
        )

    def __check_init__(self) -> None:
        check_series_shape(self, "Series")
        check_series(self, "Series", EAGER)

    @staticmethod
    def from_pandas(
        table: Table,
        *,
        time: Hashable | None = None,
        anomalous: ArrayLike | None = None,
        anomaly_directions: ArrayLike | None = None,
        window: ScalarLike | None = None,
        values: Columns | None = None,
        variance: Columns | None = None,
        args: Columns | Mapping[str, Columns] | None = None,
    ) -> "Series":
        """Read a pandas Series, or a DataFrame with one column per component.

        Rows are sorted by time. A row that repeats another exactly is left out, and so is one with
        neither a time nor a value. The variances and `args` follow their rows. A `PerSample` array
        does not, so a call warns if it pairs one with a series whose rows were moved or left out.

        Args:
            table: The samples.
            time: The name of the column that holds the timestamps. By default they are the index.
            anomalous: As in `Series`, with the table's rows.
            anomaly_directions: As in `Series`. If there is one per sample, it has the table's rows.
            window: As in `Series`.
            values: The name of the column of values, or a list of names. By default they are all
                the columns that no other argument names.
            variance: The name of the column of variances, or one for each column of values.
            args: A column's name, which gives each sample a scalar; a list of names, which gives it
                a vector; or a dict of either. Columns of integers stay integers.

        Returns:
            A `Series`, whose times come back from a call in the table's type.

        Raises:
            ValueError: If a column is absent or does not hold numbers, a row has values but no
                time, or the result is not a valid `Series`.
            ImportError: If pandas is not installed.
        """
        times, (y, variances, own), rows = read_table(table, time, values, variance, args)

        if anomalous is not None:
            anomalous = take_rows(anomalous, table, rows, "anomalous")
        C: Any = anomaly_directions
        if np.ndim(C) == 3:
            C = take_rows(C, table, rows, "anomaly_directions")
        options = {"anomalous": anomalous, "anomaly_directions": C, "window": window}
        series = Series(times, y, **options, variance=variances, args=own)
        rearranged = not np.array_equal(rows, np.arange(np.shape(table)[0]))
        origin = replace(series._origin, rearranged=rearranged)
        columns = column_names(args) if getattr(own, "ndim", 0) == 2 else None
        return replace(series, _origin=origin, _columns=columns)

    def with_values(self, values: ArrayLike) -> "Series":
        """The same samples with other values. The timestamps stay exact, under `jit` too.

        Args:
            values: Of shape (samples, m), or (samples,) for one component.

        Returns:
            A new `Series`, with this one's timestamps and options.

        Raises:
            ValueError: If the shape does not fit, or a value is infinite.
        """
        if self._origin.rearranged and hasattr(values, "iloc"):
            warn(
                "with_values: from_pandas sorted or dropped rows of this series' table, and the "
                "new values are taken by position. If they are in the table's order, read them "
                "with from_pandas too."
            )
        values = as_floats(values, "Series: values")
        origin = replace(self._origin, complete=_is_complete(values))
        changed = replace(self, values=values, _origin=origin)
        changed.__check_init__()
        return changed

    @property
    def times(self) -> TimesAsGiven:
        """The timestamps, of shape (samples,), in the type given. Floats are NumPy's float64."""
        check_intact(self._times, "Series: a timestamp", EAGER)
        return self._times.as_given()

    @property
    def window(self) -> Float[AnyArray, ""] | None:
        """The longest averaging window of a sample, or None."""
        return duration_of(self._window)


# The `u` of the dynamics: values that are held between their timestamps, or a function.
Inputs = TypeAliasType("Inputs", Series | FunctionOfTime)


def _is_regular(times: Times) -> bool | None:
    if is_traced(times):
        return None
    with np.errstate(all="ignore"):  # the checks report what is not finite
        intervals = times.intervals()
        return _has_long_stretch(abs(np.diff(intervals)) > 1e-6 * intervals[1:])


def _warn_if_rounded(args: PyTree) -> None:
    """Where float32 would not tell one sample's from the next, as with Unix seconds."""
    for path, leaf in jax.tree.leaves_with_path(args):
        if (
            is_traced(leaf)
            or leaf.dtype != np.float64
            or widest_float().itemsize == 8
            or not leaf.ndim
        ):
            continue
        with np.errstate(all="ignore"):
            changes, rounded = np.diff(leaf, axis=0), np.diff(leaf.astype(np.float32), axis=0)
            # Smaller changes are the rounding of float64 itself.
            moves = abs(changes) > 1e-12 * abs(leaf[1:])
            lost = moves & (abs(rounded - changes) > abs(changes) / 4)
        if (2 * lost.sum(0) > moves.sum(0)).any():
            warn(
                f"Series: args{jax.tree_util.keystr(path)} changes too little between samples, for "
                'its size, to be held in float32. Subtract an origin, or set "jax_enable_x64".'
            )


def _is_tied(times: Times) -> bool:
    return not is_traced(times) and bool(4 * (times.intervals() == 0).sum() > len(times))


def _is_complete(values: AnyArray) -> bool | None:
    if is_traced(values) or not values.ndim:
        return None
    missing = np.isnan(np.asarray(values))
    return _has_long_stretch(_any_in_rows(missing[1:] != missing[:-1]))


def _has_long_stretch(changes: Bool[np.ndarray, " samples"]) -> bool:
    ends = np.concatenate([[-1], np.flatnonzero(changes), [len(changes)]])
    return bool(np.diff(ends).max() > _LONG_STRETCH)


def check_series_shape(series: Series, owner: str) -> None:
    if len(shape := series._times.shape) != 1:
        raise ValueError(f"{owner}: times has shape {shape}. For a batch, use jax.vmap.")
    count, shape = len(series._times), np.shape(series.values)
    if len(shape) not in (1, 2) or shape[0] != count:
        raise ValueError(
            f"{owner}: values must have one row for each of the {count} times, as shape "
            f"({count},) or ({count}, components), but has shape {shape}."
        )
    mask, C = series.anomalous, series.anomaly_directions
    if mask is not None and C is not None:
        raise ValueError(
            f"{owner}: anomalous is not supported with anomaly_directions. Give the masked "
            "components as further columns of a matrix per sample."
        )
    if mask is not None and (mask.dtype != bool or mask.shape != shape):
        raise ValueError(
            f"{owner}: anomalous must be a Boolean mask with the values' shape {shape}, "
            f"but is {mask.dtype} of shape {mask.shape}."
        )
    if (variance := series.variance) is not None and variance.shape != shape:
        # A call checks one with fewer columns, which a sensor with a manifold has.
        is_narrower = variance.ndim == len(shape) == 2 and 0 < variance.shape[1] < shape[1]
        if not is_narrower or len(variance) != count:
            raise ValueError(
                f"{owner}: variance must have the values' shape {shape}, but has shape "
                f"{variance.shape}."
            )
    for path, leaf in jax.tree.leaves_with_path(series.args):
        if leaf.shape[:1] != (count,):
            raise ValueError(
                f"{owner}: args{jax.tree_util.keystr(path)} must have one entry for each of the "
                f"{count} samples on its leading axis, but has shape {leaf.shape}."
            )
    m = shape[1] if len(shape) == 2 else 1
    if C is not None and (C.shape[:-1] not in ((m,), (shape[0], m)) or not C.shape[-1]):
        raise ValueError(
            f"{owner}: anomaly_directions must have shape ({m}, r) or ({shape[0]}, {m}, r), "
            f"but has shape {C.shape}."
        )


def _any_in_rows(mask: Bool[AnyArray, "samples ..."]) -> Any:
    return mask.any(tuple(range(1, mask.ndim)))


def _may_be_missing(xp: Any, variance: AnyArray, values: AnyArray) -> Any:
    """Where the columns do not correspond, it is enough that any value of the sample is."""
    missing = xp.isnan(values)
    return missing if variance.shape == values.shape else missing.any(1, keepdims=True)


def check_series(series: Series, owner: str, checks: Checks) -> None:
    check_intact(series._times, f"{owner}: a timestamp", checks)
    checks.finite(series._times, f"{owner}: times, at sample {{index}},")
    checks.fail_if(
        lambda xp, times: xp.append(False, times.intervals() < 0),
        series._times,
        message=f"{owner}: times are out of order: sample {{index}} is earlier than the one "
        "before it. Sort the samples by time.",
    )
    check_resolution(series._times, owner, checks)
    checks.fail_if(
        lambda xp, values: xp.isinf(values),
        series.values,
        message=f"{owner}: values must be finite, but sample {{index}} is infinite. "
        "Mark a missing value with NaN.",
    )
    if series.variance is not None:
        checks.fail_if(
            lambda xp, v, y: ~(xp.isfinite(v) & (v >= 0)) & ~(_may_be_missing(xp, v, y) & ~(v < 0)),
            series.variance,
            series.values,
            message=f"{owner}: the variance of sample {{index}} must be finite and not negative. "
            "It may be NaN only where the value is missing.",
        )
    for path, leaf in jax.tree.leaves_with_path(series.args):
        checks.fail_if(
            lambda xp, x, y: _any_in_rows(~xp.isfinite(x)) & _any_in_rows(~xp.isnan(y)),
            leaf,
            series.values,
            message=f"{owner}: args{jax.tree_util.keystr(path)} of sample {{index}} must be "
            "finite, unless the whole sample is missing. For a missing component, give any valid "
            "number.",
        )
    if (C := series.anomaly_directions) is not None:
        name = f"{owner}: anomaly_directions" + " of sample {index}" * (C.ndim == 3)
        checks.finite(C, name)
        checks.fail_if(dependent_columns, C, message=f"{name} must have full column rank.")
    if series._window is not None:
        message = f"{owner}: window must be positive and finite."
        checks.fail_if(lambda xp, w: ~(xp.isfinite(w) & (w > 0)), series.window, message=message)
