"""Axes, their labels, and the time along them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from cfilt._math.kinds import SECOND
from cfilt._math.times import Times
from cfilt._model.extras import import_extra

Line = Float[np.ndarray, " points"]
_MOST_PANELS = 6


def library(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "plot", "cfilt.plot")


def panels(ax: Any, count: int, *, same_x: bool = True) -> list[Any]:
    """The given axes, or new ones that are stacked."""
    if ax is None:
        size = (9, 1.6 + 1.9 * count)
        pyplot = library("pyplot")
        ax = pyplot.subplots(count, sharex=same_x, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(ax))
    if len(axes) != count or not all(isinstance(each, library("axes").Axes) for each in axes):
        raise ValueError(f"ax must hold {count} matplotlib Axes, one per panel, but is {ax!r}.")
    return axes


def finished(axes: list[Any], times: Times | None) -> Any:
    """With legends and the time's label. None counts samples."""
    shown: list[str] = []
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True))
        if entries and list(entries) != shown:
            shown = list(entries)
            ax.legend(
                entries.values(), shown, loc="best", ncols=1 + len(shown) // 5, fontsize="small"
            )
        if times is not None and times.kind.dtype.kind == "M":
            dates, zone = library("dates"), times.kind.zone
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


def positions(times: Times) -> Line:
    """Where matplotlib puts these times. Durations are in seconds."""
    if not times.kind.dated:
        return np.asarray(times.value, np.float64)
    nanoseconds = np.asarray(times.value) * times.kind.ticks
    if times.kind.dtype.kind == "m":
        return nanoseconds / SECOND
    return library("dates").date2num(nanoseconds.astype(np.int64).astype("M8[ns]"))


def in_order(times: Times, *arrays: Any) -> list[np.ndarray]:
    """The positions and the arrays, by time: `at=` may be in any order."""
    x = positions(times)
    if not len(x):
        raise ValueError("There is nothing to plot: the result has no rows.")
    order = np.argsort(x, kind="stable")
    return [x[order], *(np.asarray(array, np.float64)[order] for array in arrays)]


def labels_of(names: Sequence[Any] | None, count: int, pattern: str, what: str) -> list[str]:
    if names is None:
        return [pattern.format(k) for k in range(count)]
    given = [names] if isinstance(names, str) else list(names)
    if len(given) != count:
        raise ValueError(f"names must name each of the {count} {what}, but has {len(given)}.")
    return [f"{name:.4g}" if isinstance(name, float) else str(name) for name in given]


def state_panels(states: Any, names: Any, n: int, ax: Any) -> tuple[list[int], list[Any]]:
    """The numbers of the chosen states, and a labeled panel for each."""
    labels = labels_of(names, n, "x{}", "states")
    default = range(min(n, _MOST_PANELS if ax is None else np.size(ax)))
    wanted = np.atleast_1d(np.array(default if states is None else states, object)).tolist()
    chosen = [labels.index(state) if state in labels else state for state in wanted]
    if not chosen or not all(isinstance(k, int | np.integer) and -n <= k < n for k in chosen):
        raise ValueError(f"states must be numbers below {n}, or among {labels}, but is {states!r}.")
    axes = panels(ax, len(chosen))
    for k, each in zip(chosen, axes, strict=True):
        each.set_ylabel(labels[k])
    if states is None and ax is None and len(chosen) < n:
        axes[0].figure.suptitle(f"The first {len(chosen)} of {n} states", fontsize="medium")
    return [int(k) % n for k in chosen], axes
