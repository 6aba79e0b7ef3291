"""An estimate, and its innovations."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from cfilt._inference.estimate import Estimate
from cfilt._model.arrays import as_probability, require_kind
from cfilt._model.bank import Bank
from cfilt._model.finished import require_finished
from cfilt._model.model import Model
from cfilt._model.series import Series
from cfilt._plot import marks
from cfilt._plot.canvas import Line, finished, in_order, panels, positions, state_panels
from cfilt._plot.samples import Component, check_data, components_of

_ESTIMATE_COLORS = ("C0", "0.2", "darkcyan")
_COLORS = ("C1", "C2", "C4", "C5", "C9", "C8", "C6", "C7")  # not the estimate's, nor the red


def estimate(
    estimate: Estimate,
    model: Model | Bank | None = None,
    data: Mapping[str, Series] | None = None,
    *,
    states: int | str | Sequence[int | str] | None = None,
    names: Sequence[str] | None = None,
    label: str = "estimate",
    confidence: float = 0.95,
    ax: Any = None,
) -> Any:
    """Each state with its band, and with `model` and `data` also the samples that read it.

    A sample is drawn, in the state's units, if its row of a constant `H` picks out that state
    alone. Of the other samples, only the times of the rejected ones are marked.

    Args:
        estimate: From `filter` or `smooth`.
        model: What it was made with.
        data: What it was made from.
        states: Which to draw, by number or name. By default the first six, or as many as `ax` has.
        names: One for each state of the model.
        label: For the legend, where several estimates share the axes.
        confidence: That of the band.
        ax: One `Axes` per state drawn.
    """
    require_kind(estimate, Estimate, "plot.estimate: estimate", "an Estimate")
    require_finished(estimate, "plot.estimate")
    if (model is None) != (data is None):
        raise ValueError("To draw samples, plot.estimate needs both the model and the data.")
    reach, share = _reach(confidence)
    parts = [] if model is None or data is None else list(components_of(estimate, model, data))
    variances = np.diagonal(np.asarray(estimate.cov), axis1=1, axis2=2)
    x, means, variances = in_order(estimate._times, estimate.mean, variances)
    chosen, axes = state_panels(states, names, means.shape[1], ax)
    for state, panel in zip(chosen, axes, strict=True):
        unknown = np.isinf(variances[:, state])
        mean = np.where(unknown, np.nan, means[:, state])
        width = reach * np.sqrt(np.where(unknown, np.nan, variances[:, state].clip(0)))
        earlier = sum(line.get_gid() == "estimate" for line in panel.lines)
        color = _ESTIMATE_COLORS[earlier % len(_ESTIMATE_COLORS)]
        marks.line(panel, x, mean, color=color, label=label, gid="estimate")
        marks.band(panel, x, mean - width, mean + width, color=color, label=f"{share} band")
        marks.shade(panel, x, unknown, "not yet determined")
        if not unknown.all():  # a wide prior may run off the top, but must not flatten the rest
            usual = 5 * np.nanquantile(width, 0.75, method="lower")
            width = np.minimum(width, max(usual, np.nanmax(mean) - np.nanmin(mean)))
        _draw_samples(panel, [p for p in parts if p.state == state], [mean - width, mean + width])
        others = _joined([p.x[p.rejected] for p in parts if p.state not in chosen])
        marks.along_edge(panel, others, 0.03, "|", "rejected, not comparable")
    return finished(axes, estimate._times)


def innovations(
    estimate: Estimate,
    data: Mapping[str, Series] | None = None,
    *,
    sensors: str | Sequence[str] | None = None,
    confidence: float = 0.95,
    ax: Any = None,
) -> Any:
    """Each sensor's standardized innovations, between the bounds that should hold most of them.

    A rejected value is drawn as its residual over its predicted standard deviation.

    Args:
        estimate: From `filter` or `smooth`.
        data: What it was made from, to draw against time. Without it, the samples are numbered.
        sensors: Which to draw; by default all that have samples.
        confidence: The share of a right model's innovations that lie within the bounds.
        ax: One `Axes` per sensor drawn.
    """
    require_kind(estimate, Estimate, "plot.innovations: estimate", "an Estimate")
    require_finished(estimate, "plot.innovations")
    reach, label = _reach(confidence)
    known = [name for name, own in sorted(estimate.innovations.items()) if len(own.residual)]
    chosen = known if sensors is None else np.atleast_1d(sensors).tolist()
    if not chosen or not set(chosen) <= set(known):
        raise ValueError(f"sensors must be among those that have samples, {known}: {sensors!r}.")
    if data is not None:
        check_data(estimate, data)
    axes = panels(ax, len(chosen), same_x=data is not None)
    for name, panel in zip(chosen, axes, strict=True):
        own = estimate.innovations[name]
        rejected, variances = np.asarray(own.rejected), np.asarray(own.cov).diagonal(0, 1, 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.where(rejected, np.asarray(own.residual) / variances**0.5, own.standardized)
        x = np.arange(len(z), dtype=float) if data is None else positions(data[name]._times)
        rows = range(z.shape[1])
        labels = [f"component {k}" if 1 < len(rows) <= len(_COLORS) else "innovation" for k in rows]
        parts = [Component(labels[k], x, rejected[:, k], None, z[:, k]) for k in rows]
        for bound in (-reach, reach):
            panel.axhline(bound, color="0.2", linestyle="--", linewidth=1, label=f"{label} bounds")
        _draw_samples(panel, parts, [np.array([-1.5, 1.5]) * reach])
        panel.set_ylabel(f"{name}\n(standard deviations)")
    return finished(axes, None if data is None else data[chosen[0]]._times)


def _draw_samples(ax: Any, parts: list[Component], shown: list[Line]) -> None:
    used = [np.where(part.rejected, np.nan, part.values) for part in parts]
    labels = [part.label for part in parts]
    for part, values in zip(parts, used, strict=True):
        marks.points(
            ax, part.x, values, _COLORS[labels.index(part.label) % len(_COLORS)], part.label
        )
    x, y = _joined([p.x[p.rejected] for p in parts]), _joined([p.values[p.rejected] for p in parts])
    marks.fit_height(ax, [*shown, *used], x, np.where(np.isnan(y), 0, y))


def _joined(lines: list[Line]) -> Line:
    return np.concatenate([np.empty(0), *lines])


def _reach(confidence: float) -> tuple[float, str]:
    confidence = as_probability(confidence, "confidence")
    return NormalDist().inv_cdf((1 + confidence) / 2), f"{100 * confidence:.10g}%"
