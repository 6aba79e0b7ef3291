"""A bank's probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from cfilt._inference.estimate import Estimate
from cfilt._model.arrays import require_kind
from cfilt._model.finished import require_finished
from cfilt._plot import marks
from cfilt._plot.canvas import Line, finished, in_order, labels_of, panels

_MOST_LINES, _MOST_TICKS, _COLUMNS = 8, 12, 400


def probabilities(estimate: Estimate, *, names: Sequence[Any] | None = None, ax: Any = None) -> Any:
    """The probability of each member of a bank: lines for up to eight, and a heat map for more.

    Args:
        estimate: From `filter` or `smooth` of a `Bank`.
        names: One for each member, such as the value of the parameter in which they differ.
        ax: One `Axes`.
    """
    require_kind(estimate, Estimate, "plot.probabilities: estimate", "an Estimate")
    require_finished(estimate, "plot.probabilities")
    if estimate.probabilities is None:
        raise ValueError("plot.probabilities needs the estimate of a Bank, but has one model's.")
    x, shares = in_order(estimate._times, estimate.probabilities)
    count = shares.shape[1]
    given = None if names is None else np.atleast_1d(names).tolist()
    labels = labels_of(given, count, "member {}" if count <= _MOST_LINES else "{}", "members")
    (panel,) = panels(ax, 1)
    if count <= _MOST_LINES:
        for share, label in zip(shares.T, labels, strict=True):
            marks.line(panel, x, share, label=label, alpha=0.85)
        panel.set(ylim=(-0.03, 1.03), ylabel="probability")
    else:
        edges, peaks = _peaks(x, shares, min(_COLUMNS, max(int(panel.bbox.width) // 2, 1)))
        rows = np.arange(count + 1) - 0.5
        mesh = panel.pcolormesh(edges, rows, peaks.T, vmin=0, cmap="Blues", rasterized=True)
        panel.figure.colorbar(mesh, ax=panel, label="probability", pad=0.02)
        every = -(-count // _MOST_TICKS)
        panel.set_yticks(range(0, count, every), labels[::every])
        panel.set_ylabel("member")
    return finished([panel], estimate._times)


def _peaks(
    x: Line, shares: Float[np.ndarray, "rows members"], columns: int
) -> tuple[Line, Float[np.ndarray, "columns members"]]:
    """The greatest that holds within each column, where a row holds until the next.

    A column is at least a pixel wide, since a narrower one might not be drawn at all.
    """
    edges = np.linspace(x[0], x[-1] if x[-1] > x[0] else x[0] + 1, columns + 1)
    firsts = np.searchsorted(x, edges[:-1], side="right") - 1
    afters = np.append(np.searchsorted(x, edges[1:-1]), len(x))
    spans = zip(firsts, np.maximum(afters, firsts + 1), strict=True)
    return edges, np.stack([shares[first:after].max(0) for first, after in spans])
