"""What a Monte Carlo study found, against what the filter claims."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cfilt._experiment.studies.study import Study
from cfilt._model.arrays import require_kind
from cfilt._model.finished import require_finished
from cfilt._plot import marks
from cfilt._plot.canvas import Line, finished, in_order, panels, state_panels

_WIDEST_LINEAR = 30  # the ratio of the largest value to the median beyond which logarithms serve
_CLAIM = {"color": "0.1", "linestyle": "--"}


def rmse(
    study: Study,
    *,
    states: int | str | Sequence[int | str] | None = None,
    names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Each state's RMSE, with its confidence bounds, against the predicted standard deviation.

    Args:
        study: From `monte_carlo`.
        states: Which to draw, by number or name. By default the first six, or as many as `ax` has.
        names: One for each state of the model.
        ax: One `Axes` per state drawn.
    """
    runs = _runs(study, "plot.rmse")
    x, *parts = in_order(study._times, study.rmse, study.predicted_std, *study.bounds.rmse)
    chosen, axes = state_panels(states, names, study.rmse.shape[1], ax)
    for state, panel in zip(chosen, axes, strict=True):
        found, claimed, low, high = (part[:, state] for part in parts)
        _draw(panel, x, found, low, high, f"RMSE {runs}")
        marks.line(panel, x, claimed, label="predicted standard deviation", **_CLAIM)
        _scale(panel, np.concatenate([found, claimed]))
    return finished(axes, study._times)


def nees(study: Study, *, ax: Any = None) -> Any:
    """The mean NEES, with its confidence bounds, against the size of the state.

    Args:
        study: From `monte_carlo`.
        ax: One `Axes`.
    """
    runs = _runs(study, "plot.nees")
    x, found, low, high = in_order(study._times, study.nees, *study.bounds.nees)
    (panel,), n = panels(ax, 1), study.rmse.shape[1]
    _draw(panel, x, found, low, high, f"mean NEES {runs}")
    panel.axhline(n, linewidth=1.3, label=f"size of the state, {n}", **_CLAIM)
    panel.set_ylabel("NEES")
    _scale(panel, found)
    return finished([panel], study._times)


def _runs(study: Study, reader: str) -> str:
    require_kind(study, Study, f"{reader}: study", "a Study, from monte_carlo")
    require_finished(study, reader, may_have_failed=True)
    failed = int(study.failed)
    if failed == study.runs:
        raise ValueError(f"{reader} has nothing to draw. {study.status.message}")
    return f"of {study.runs - failed:,} runs" + f" ({failed:,} more failed)" * bool(failed)


def _draw(ax: Any, x: Line, found: Line, low: Line, high: Line, label: str) -> None:
    marks.line(ax, x, found, label=label)
    marks.band(ax, x, low, high, color=ax.lines[-1].get_color(), label="confidence bounds")
    marks.shade(ax, x, np.isnan(found), "not yet determined")


def _scale(ax: Any, values: Line) -> None:
    positive = values[np.isfinite(values) & (values > 0)]
    if len(positive) and positive.max() > _WIDEST_LINEAR * np.median(positive):
        ax.set_yscale("log")
    elif ax.get_yscale() == "linear":
        ax.update_datalim([(0, 0)], updatex=False)  # from zero, so that a mismatch is in proportion
        ax.autoscale_view(scalex=False)
