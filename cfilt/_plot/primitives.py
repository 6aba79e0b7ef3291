"""Matplotlib axes, and the lines, bands and points that the plots draw on them.

A long record is reduced by min-max decimation: each pixel column keeps its lowest and its highest
point, so that no spike is lost. Matplotlib is imported only when a plot is drawn.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int
from typing_extensions import TypeAliasType

from cfilt._base.times import SECOND, Times
from cfilt._model.coerce import AnyArray, import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What a plot takes as `ax`, and what it returns. An array holds one `Axes` per panel.
AxesLike = TypeAliasType("AxesLike", "Axes | Sequence[Axes] | np.ndarray")
Panels = TypeAliasType("Panels", "Axes | np.ndarray")
States = int | str | Sequence[int | str]
Line = Float[np.ndarray, " points"]

_MAX_PANELS = 6
_REJECTED_STYLE: dict[str, Any] = {"color": "C3", "linestyle": "none", "markersize": 5, "zorder": 4}


def import_matplotlib(module: str) -> ModuleType:
    return import_extra(f"matplotlib.{module}", "plot", "cfilt.plot")


def make_panels(ax: AxesLike | None, count: int, *, same_x: bool = True) -> list["Axes"]:
    """Return the given axes as a list, or create a column of new ones."""
    if ax is None:
        pyplot, size = import_matplotlib("pyplot"), (9, 1.6 + 1.9 * count)
        ax = pyplot.subplots(count, sharex=same_x, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(np.asarray(ax)))
    if len(axes) != count or not all(isinstance(a, import_matplotlib("axes").Axes) for a in axes):
        raise ValueError(f"ax must hold {count} matplotlib Axes, one per panel, but is {ax!r}.")
    return axes


def state_panels(
    states: States | None,
    names: Sequence[str] | None,
    n: int,
    ax: AxesLike | None,
    what: str = "states",
) -> tuple[list[int], list["Axes"]]:
    """Return the indices of the chosen states, and a labeled panel for each."""
    labels = make_labels(names, n, "x{}", what)
    default = range(min(n, _MAX_PANELS if ax is None else np.asarray(ax).size))
    wanted = np.atleast_1d(np.array(default if states is None else states, object)).tolist()
    chosen = [labels.index(state) if state in labels else state for state in wanted]
    if not chosen or not all(isinstance(k, int | np.integer) and -n <= k < n for k in chosen):
        raise ValueError(f"{what} must be numbers below {n}, or among {labels}, but is {states!r}.")
    axes = make_panels(ax, len(chosen))
    for k, each in zip(chosen, axes, strict=True):
        each.set_ylabel(labels[k])
    if states is None and ax is None and len(chosen) < n:
        axes[0].figure.suptitle(f"The first {len(chosen)} of {n} {what}", fontsize="medium")
    return [int(k) % n for k in chosen], axes


def make_labels(names: Sequence[object] | None, count: int, pattern: str, what: str) -> list[str]:
    if names is None:
        return [pattern.format(k) for k in range(count)]
    given = [names] if isinstance(names, str) else list(names)
    if len(given) != count:
        raise ValueError(f"names must name each of the {count} {what}, but has {len(given)}.")
    return [f"{name:.4g}" if isinstance(name, float) else str(name) for name in given]


def finish_axes(axes: list["Axes"], times: Times | None) -> Panels:
    """Add the legends and label the time axis. Without `times`, that axis counts samples."""
    shown: list[str] = []
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True))
        if entries and list(entries) != shown:
            shown, columns = list(entries), 1 + len(entries) // 5
            ax.legend(entries.values(), shown, loc="best", ncols=columns, fontsize="small")
        if times is not None and times.kind.dtype.kind == "M":
            dates, zone = import_matplotlib("dates"), times.kind.zone
            ax.xaxis_date(zone)
            ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(zone))
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    axes[-1].set_xlabel(_time_label(times))
    return axes[0] if len(axes) == 1 else np.array(axes)


def _time_label(times: Times | None) -> str:
    if times is None:
        return "sample"
    unit = "s" if times.kind.dtype.kind == "m" else times.kind.zone
    return "time" if unit is None else f"time ({unit})"


def time_coordinates(times: Times) -> Line:
    """Convert times to Matplotlib's coordinates. Durations are in seconds."""
    if not times.kind.dated:
        return np.asarray(times.value, np.float64)
    times = times if times.kind.calendar is None else times.kind.calendar.dates(times)
    nanoseconds = np.asarray(times.value) * times.kind.ticks
    if times.kind.dtype.kind == "m":
        return nanoseconds / SECOND
    return import_matplotlib("dates").date2num(nanoseconds.astype(np.int64).astype("M8[ns]"))


def sort_by_time(times: Times, *arrays: AnyArray) -> list[np.ndarray]:
    """Return the time coordinates and the arrays, sorted, since `at=` may be in any order."""
    x = time_coordinates(times)
    if not len(x):
        raise ValueError("There is nothing to plot: the result has no rows.")
    order = np.argsort(x, kind="stable")
    return [x[order], *(np.asarray(array, np.float64)[order] for array in arrays)]


def line(ax: "Axes", x: Line, y: Line, **style: Any) -> None:
    """Draw a line, with a dot at each isolated point, which would otherwise be invisible."""
    kept = _decimate(ax, x, y)
    known = np.pad(~np.isnan(y[kept]), 1)
    isolated = known[1:-1] & ((~known[:-2] & ~known[2:]) | (x[0] == x[-1]))
    dots = {"marker": ".", "markevery": isolated.tolist()} if isolated.any() else {}
    ax.plot(x[kept], y[kept], linewidth=1.3 if len(kept) == len(x) else 0.7, **dots, **style)


def band(ax: "Axes", x: Line, low: Line, high: Line, **style: Any) -> None:
    starts = _column_starts(ax, x)
    sides = np.column_stack([x[starts], np.maximum.reduceat(x, starts)]).ravel()
    low, high = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
    ax.fill_between(sides, low.repeat(2), high.repeat(2), alpha=0.25, linewidth=0.5, **style)


def shade(ax: "Axes", x: Line, where: Bool[np.ndarray, " points"], label: str) -> None:
    """Shade the full height, from each marked point to the next point."""
    edges = np.flatnonzero(np.diff(where, prepend=False, append=False)).reshape(-1, 2)
    if ranges := [(x[first], x[min(after, len(x) - 1)] - x[first]) for first, after in edges]:
        ax.broken_barh(
            ranges, (0, 1), transform=ax.get_xaxis_transform(), color="0.88", label=label
        )


def points(ax: "Axes", x: Line, y: Line, color: str, label: str) -> None:
    """Draw dots. Where they are dense, a pale stroke covers the range of each column."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    if not len(x):
        return
    starts, kept = _column_starts(ax, x), _decimate(ax, x, y)
    if len(starts) < len(x):
        low, high = np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)
        ax.vlines(x[starts], low, high, color=color, alpha=0.2, linewidth=0.6, zorder=0.8)
    size = 5 if len(x) < 300 else 2.5 if len(starts) == len(x) else 1.5
    ax.plot(x[kept], y[kept], ".", color=color, markersize=size, alpha=0.7, zorder=1.5, label=label)


def fit_y_limits(ax: "Axes", values: list[Line], rejected_x: Line, rejected_y: Line) -> None:
    """Fit the limits to `values`, and draw every rejected value. A far one goes at the edge."""
    known = np.concatenate(values)
    known = known[np.isfinite(known)]
    low, high = (known.min(), known.max()) if len(known) else (-1.0, 1.0)
    size = high - low or abs(high) or 1.0
    above, below = rejected_y > high + size, rejected_y < low - size
    near = ~above & ~below
    low, high = rejected_y[near].min(initial=low), rejected_y[near].max(initial=high)
    if not ax.get_autoscaley_on():  # an earlier plot, or the user, has set limits
        low, high = min(low, ax.get_ylim()[0] + size / 12), max(high, ax.get_ylim()[1] - size / 12)
    margin = (high - low or size) / 12
    ax.set_ylim(low - margin, high + margin)
    if near.any():
        ax.plot(rejected_x[near], rejected_y[near], marker="x", label="rejected", **_REJECTED_STYLE)
    mark_edge(ax, rejected_x[above], 0.98, "^", "rejected, off scale")
    mark_edge(ax, rejected_x[below], 0.02, "v", "rejected, off scale")


def mark_edge(ax: "Axes", x: Line, height: float, marker: str, label: str) -> None:
    if len(x):
        style = {"transform": ax.get_xaxis_transform(), "marker": marker, **_REJECTED_STYLE}
        ax.plot(x, np.full(len(x), height), label=label, **style)


def _column_starts(ax: "Axes", x: Line) -> Int[np.ndarray, " columns"]:
    """The first point of each pixel column that has one. If points are few, each is a column."""
    count = max(2 * int(ax.bbox.width), 1000)  # twice, for a figure saved at a higher resolution
    if len(x) <= 2 * count:
        return np.arange(len(x))
    return np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], count, endpoint=False)))


def _decimate(ax: "Axes", x: Line, y: Line) -> Int[np.ndarray, " kept"]:
    """Keep the lowest and the highest point of each column, or one NaN if it has no other."""
    starts = _column_starts(ax, x)
    if len(starts) == len(x):
        return starts
    column = np.searchsorted(starts, np.arange(len(x)), side="right")
    lowest, highest = (np.lexsort((key, column))[starts] for key in (y, -y))
    # The points on both sides of a long interval are kept too, so that the line across is right.
    is_long = np.diff(x[starts], append=np.inf) > 2 * np.median(np.diff(x[starts], append=x[-1]))
    ends = np.append(starts[1:], len(x))[is_long]
    return np.unique(np.concatenate([[0], lowest, highest, ends - 1, ends[:-1]]))
