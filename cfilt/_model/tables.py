"""Conversion from and to pandas, for `Series.from_pandas` and `Estimate.to_pandas`."""

import functools
import numbers
from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from cfilt._base.times import Times, is_traced
from cfilt._model.coerce import import_extra, require_kind


def read_table(
    table: Any, time: Any, values: Any, variance: Any, args: Any
) -> tuple[Any, tuple[np.ndarray, np.ndarray | None, Any], Int[np.ndarray, " samples"]]:
    """The timestamps in order; the values, variances and `args` there; and the table's rows.

    The arguments after `table` name columns, as in `Series.from_pandas`.
    """
    pd = import_extra("pandas", "pandas", "Series.from_pandas")
    wanted = "a pandas Series or DataFrame"
    require_kind(table, pd.Series | pd.DataFrame, "from_pandas: table", wanted)
    frame = table.to_frame(table.name or "values") if isinstance(table, pd.Series) else table
    unread, blank = set(range(frame.shape[1])), np.zeros(len(frame), bool)

    def places(names: Any, argument: str) -> list[int]:
        found, known = [], list(frame.columns)
        for name in names if isinstance(names, list | pd.Index) else [names]:
            if not isinstance(name, Hashable) or known.count(name) != 1:
                raise ValueError(f"{argument} must name one of the columns {known}: {name!r}.")
            found.append(known.index(name))
        unread.difference_update(found)
        return found

    def read(own: list[int], argument: str, *, as_vector: bool) -> np.ndarray:
        if not own:
            raise ValueError(f"from_pandas: the table has no column of {argument}.")
        convert: Any = functools.partial(_args_of, blank=blank) if argument == "args" else _numbers
        columns = [convert(pd, frame.iloc[:, k], f"column {frame.columns[k]!r}") for k in own]
        return columns[0] if as_vector else np.column_stack(columns)

    def named(names: Any, argument: str) -> Any:
        if names is None:
            return None
        if isinstance(names, Mapping) and argument == "args":
            return {key: named(own, argument) for key, own in names.items()}
        as_vector = not isinstance(names, list | pd.Index)
        return read(places(names, argument), argument, as_vector=as_vector)

    timestamps = frame.index if time is None else pd.Index(frame.iloc[:, places([time], "time")[0]])
    y, variances, _ = named(values, "values"), named(variance, "variance"), named(args, "args")
    if y is None:
        y, unread = read(sorted(unread), "values", as_vector=isinstance(table, pd.Series)), set()
    if variances is not None:
        # A list may name fewer, as for a sensor with a manifold. A call checks that.
        if variances.size > y.size or (variances.size < y.size and variances.ndim == 1):
            raise ValueError("variance must name one column for each column of values.")
        variances = variances.reshape(y.shape if variances.size == y.size else (len(y), -1))
    timestamps = _timestamps(pd, timestamps)

    undated, blank = np.asarray(timestamps.isna()), np.isnan(np.column_stack([y])).all(1)
    if (undated & ~blank).any():
        raise ValueError(f"from_pandas: row {np.argmax(undated & ~blank)} has values but no time.")
    own = named(args, "args")  # again, now that the blank rows are known
    whole = pd.DataFrame(np.column_stack(jax.tree.leaves((y, variances, own))))
    others = {f"unread {k}": frame.iloc[:, k].astype(str).to_numpy() for k in unread}
    repeated = whole.assign(time=timestamps, **others).duplicated().to_numpy()
    rows = np.flatnonzero(~undated & ~repeated)
    rows = rows[timestamps[rows].argsort(kind="stable")]
    timestamps = timestamps[rows]
    if timestamps.dtype.kind in "iuf":
        timestamps = timestamps.to_numpy(getattr(timestamps.dtype, "numpy_dtype", timestamps.dtype))
    return timestamps, jax.tree.map(lambda array: array[rows], (y, variances, own)), rows


def take_rows(given: Any, table: Any, rows: Int[np.ndarray, " samples"], name: str) -> np.ndarray:
    """The entries of an array or a table that belong to the rows that `read_table` kept."""
    labeled = hasattr(given, "iloc")
    if len(given) != len(table) or (labeled and not given.index.equals(table.index)):
        raise ValueError(f"from_pandas: {name} must have the same rows as the table.")
    return np.asarray(given)[rows]


def columns_of(args: Any, *, is_row: bool = False) -> tuple[str, ...] | None:
    """The names of a table's columns, or of the entries of one of its rows, if they are strings."""
    return column_names(
        getattr(args, "index" if is_row and hasattr(args, "iloc") else "columns", ())
    )


def column_names(labels: Any) -> tuple[str, ...] | None:
    return tuple(labels) if len(labels) and all(isinstance(each, str) for each in labels) else None


def at_dates(given: Any, times: Times, name: str, values: Any = None) -> Any:
    """In a pytree, each pandas object that is indexed by dates gives its rows at those `times`.

    One that has the index of the `values` stays beside them, even if the times were shifted.
    """
    if times.kind.dtype.kind != "M" or is_traced(times):
        return given

    def matched(leaf: Any) -> Any:
        if not hasattr(leaf, "iloc") or (
            hasattr(values, "iloc") and values.index.equals(leaf.index)
        ):
            return leaf
        pd = import_extra("pandas", "pandas", name)
        if not isinstance(leaf.index, pd.DatetimeIndex | pd.PeriodIndex):
            return leaf
        own, wanted = (
            index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
            for index in (leaf.index, pd.Index(times.as_given()))
        )
        if own.equals(wanted):
            return leaf
        rows = own.get_indexer(wanted) if own.is_unique else np.full(len(wanted), -1)
        if (rows < 0).any():
            raise ValueError(
                f"{name} is indexed by dates, and needs one row at {wanted[rows.argmin()]}. To "
                "take its rows by position, pass an array."
            )
        return leaf.iloc[rows]

    return jax.tree.map(matched, given, is_leaf=lambda node: isinstance(node, list))


def _timestamps(pd: ModuleType, index: Any) -> Any:
    if isinstance(index, pd.MultiIndex):
        raise ValueError("from_pandas: the index has several levels. Name a column with time=.")
    if index.dtype.kind in "iufmM" or isinstance(index, pd.PeriodIndex):
        return index
    kinds = {hasattr(entry, "toordinal") for entry in index.dropna()}
    if len(kinds) > 1:
        raise ValueError("from_pandas: the times mix dates with numbers or text.")
    if kinds == {True}:
        # Dates around a change to summer time have different offsets, and so no one dtype.
        zoned = {getattr(entry, "tzinfo", None) is not None for entry in index.dropna()}
        if len(zoned) > 1:
            raise ValueError("from_pandas: the times mix dates with a time zone and without one.")
        return pd.DatetimeIndex(pd.to_datetime(index, utc=zoned.pop()))
    name = "the index" if index.name is None else f"column {index.name!r}"
    return pd.Index(_numbers(pd, index.to_series(), name, " For dates, use pd.to_datetime."))


def _args_of(pd: ModuleType, column: Any, name: str, blank: np.ndarray) -> np.ndarray:
    """Integers stay integers, unless a row that has values lacks one."""
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    dtype, lacking = (
        column.dtype.categories.dtype if is_category else column.dtype,
        column.isna().to_numpy(),
    )
    if dtype.kind not in "iub" or (lacking & ~blank).any() or lacking.all():
        return _numbers(pd, column, name)
    return column.ffill().bfill().to_numpy(getattr(dtype, "numpy_dtype", dtype))


def _numbers(pd: ModuleType, column: Any, name: str, hint: str = "") -> Float[np.ndarray, " rows"]:
    if column.dtype.kind in "iufb":
        single = column.dtype.kind == "f" and column.dtype.itemsize == 4
        return column.to_numpy(np.float32 if single else float, na_value=np.nan)
    values = np.full(len(column), np.nan)
    for row, entry in enumerate(column):
        if (isinstance(entry, str) and not entry.strip()) or pd.isna(entry) is True:
            continue
        try:
            if not isinstance(entry, numbers.Number | str) or "_" in str(entry):
                raise TypeError
            values[row] = float(entry)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            if isinstance(entry, str) and "," in entry:
                hint = " For decimal commas, read the file with decimal=','."
            elif hasattr(entry, "toordinal"):
                hint = " If it holds the timestamps, name it with time=."
            raise ValueError(
                f"from_pandas: {name} must hold numbers, but row {row} holds {entry!r}.{hint}"
            ) from None
    return values


def write_table(
    times: Any, mean: Any, variances: Any, probabilities: Any, names: Sequence[str] | None
) -> Any:
    pd = import_extra("pandas", "pandas", "to_pandas")
    if is_traced(mean) or mean.ndim != 2:
        raise ValueError(
            "to_pandas is not supported with jit and vmap. Call it on one finished estimate."
        )
    n = mean.shape[1]
    names = [f"x{k}" for k in range(n)] if names is None else names
    names = [names] if isinstance(names, str) else list(names)
    labels = [*names, *(f"{name}_std" for name in names)]
    blocks = [mean, np.sqrt(np.maximum(np.asarray(variances), 0))]
    if probabilities is not None:
        labels += [f"probability_{k}" for k in range(probabilities.shape[1])]
        blocks.append(probabilities)
    if len(names) != n or len(set(labels)) != len(labels):
        raise ValueError(f"names must give each of the {n} states a name of its own: {names}.")
    return pd.DataFrame(np.hstack(blocks), pd.Index(times, name="time"), labels)
