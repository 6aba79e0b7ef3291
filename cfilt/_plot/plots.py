"""Plots of an estimate, its innovations, a forecast, a bank's probabilities and a study."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfilt._base.status import require_concrete_result
from cfilt._base.times import Times
from cfilt._filter.results import Estimate, stored_variances
from cfilt._model.bank import Bank, member
from cfilt._model.coefficients import PerSample
from cfilt._model.coerce import Nonlinear, as_probability, require_kind
from cfilt._model.manifolds import LinearReading, is_curved
from cfilt._model.model import Model, point_size
from cfilt._model.sensors import AbstractSensor, ContinuousSensor, likelihood_of, reads_inputs
from cfilt._model.series import Series
from cfilt._model.types import ArrayLike
from cfilt._plot import primitives as draw
from cfilt._plot.primitives import AxesLike, Line, Panels, States
from cfilt._tools.monte_carlo import Study
from cfilt._tools.predict import Prediction, labels_of
from cfilt._tools.simulate import Truth

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATE_COLORS = ("C0", "0.2", "darkcyan")
_COLORS = ("C1", "C2", "C4", "C5", "C9", "C8", "C6", "C7")  # C0 is for estimates, C3 for outliers
_PREDICTED_STYLE: dict[str, Any] = {"color": "0.1", "linestyle": "--"}
_MAX_LINES, _MAX_TICKS, _MAX_COLUMNS = 8, 12, 400
_MAX_LINEAR_RATIO = 30  # of the largest value to the median; beyond it the scale is logarithmic


def estimate(
    estimate: Estimate,
    model: Model | Bank | None = None,
    data: Mapping[str, Series] | None = None,
    *,
    states: States | None = None,
    names: Sequence[str] | None = None,
    label: str = "estimate",
    confidence: float = 0.95,
    ax: AxesLike | None = None,
    truth: Truth | Series | None = None,
) -> Panels:
    """Plot each state with its confidence band, and optionally the measurements of it.

    A measurement is drawn, in the state's units, if its row of a constant `H` picks out that state
    alone, and its sensor has no manifold. Of the other measurements, only the times of the rejected
    ones are marked.

    Args:
        estimate: One result of `filter` or `smooth`.
        model: The model that it was made with. Give it with `data` to draw the measurements.
        data: The data that it was made from.
        states: The states to draw, by index or name. By default they are the first six, or as many
            as `ax` has.
        names: A name for each state of the model, by default those of its dynamics.
        label: The estimate's name in the legend, for when several estimates share the axes.
        confidence: The confidence level of the band.
        ax: One `Axes` for each state that is drawn. By default a new figure is made.
        truth: The true states, to draw over it: from `simulate`, or a `Series` with a column for
            each state, which may be NaN.

    Returns:
        The `Axes`, or for several states an array of them, of shape (states,).

    Raises:
        ValueError: If an argument is invalid or does not match the estimate, or the estimate is
            traced, batched or failed.
        ImportError: If Matplotlib is not installed.

    Examples:
        >>> import cfilt, matplotlib.pyplot as plt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> data = {"y": cfilt.Series([0, 1, 2], [1, 2, 3])}
        >>> ax = cfilt.plot.estimate(cfilt.filter(model, data), model, data, names=["level"])
        >>> print(ax.get_ylabel(), ax.get_legend_handles_labels()[1])
        level ['estimate', '95% band', 'y']
        >>> plt.close(ax.figure)

    References:
        The manual's page "Diagnostics and plots", docs/diagnostics.md.
    """
    _check_estimate(estimate, "plot.estimate")
    if (model is None) != (data is None):
        raise ValueError("To draw measurements, plot.estimate needs both the model and the data.")
    parts = [] if model is None or data is None else list(_components(estimate, model, data))
    variances = np.asarray(stored_variances(estimate))
    x, means, variances = draw.sort_by_time(estimate._times, estimate.mean, variances)
    sigmas, percent = _normal_quantile(confidence)
    true = _path(truth, "truth", estimate._times, means)
    chosen, axes = draw.state_panels(
        states, estimate._names if names is None else names, means.shape[1], ax
    )
    for state, panel in zip(chosen, axes, strict=True):
        mean, width = means[:, state], sigmas * np.sqrt(variances[:, state].clip(0))
        shown = _draw_estimate(panel, x, mean, mean - width, mean + width, label, percent)
        shown += _draw_truth(panel, true, state)
        _draw_measurements(panel, [p for p in parts if p.state == state], shown)
        others = _joined([p.x[p.rejected] for p in parts if p.state not in chosen])
        draw.mark_edge(panel, others, 0.03, "|", "rejected, not comparable")
    return draw.finish_axes(axes, estimate._times)


def forecast(
    prediction: Prediction,
    history: Series | None = None,
    *,
    truth: Series | None = None,
    components: States | None = None,
    names: Sequence[str] | None = None,
    label: str = "forecast",
    confidence: float = 0.95,
    ax: AxesLike | None = None,
) -> Panels:
    """Plot a sensor's predicted measurements with their band, and optionally its samples.

    Args:
        prediction: One entry of the result of `predict_measurements` or `models.split`.
        history: The sensor's samples, to draw as points.
        truth: Values that the prediction has not seen, to draw over it.
        components: Those to draw, by index or name. By default they are the first six, or as many
            as `ax` has.
        names: A name for each component of the sensor.
        label: The prediction's name in the legend.
        confidence: The confidence level of the band.
        ax: One `Axes` for each component that is drawn. By default a new figure is made.

    Returns:
        The `Axes`, or for several components an array of them, of shape (components,).

    Raises:
        ValueError: If an argument is invalid or does not match the prediction, or the prediction is
            traced, batched or failed.
        ImportError: If Matplotlib is not installed.

    Examples:
        >>> import cfilt, matplotlib.pyplot as plt
        >>> model = cfilt.models.trend(1.0) + cfilt.models.noise(1.0)
        >>> series = cfilt.Series([0, 1, 2], [1, 2, 3])
        >>> estimate = cfilt.filter(model, {"y": series}, at=[3, 4, 5])
        >>> ax = cfilt.plot.forecast(cfilt.predict_measurements(model, estimate)["y"], series)
        >>> print(ax.get_ylabel(), ax.get_legend_handles_labels()[1])
        y ['forecast', '95% band', 'history']
        >>> plt.close(ax.figure)

    References:
        The manual's page docs/time-series.md.
    """
    wanted = "a Prediction, such as predict_measurements(model, estimate)[name]"
    require_kind(prediction, Prediction, "plot.forecast: prediction", wanted)
    require_concrete_result(prediction, "plot.forecast")
    prediction._plain_cov("plot.forecast")  # it refuses a manifold
    times, percent = prediction._times, _normal_quantile(confidence)[1]
    x, means, low, high = draw.sort_by_time(
        times, prediction.mean, *prediction.interval(confidence)
    )
    past, true = _path(history, "history", times, means), _path(truth, "truth", times, means)
    names = labels_of(prediction) if names is None else names
    chosen, axes = draw.state_panels(components, names, means.shape[1], ax, "components")
    for k, panel in zip(chosen, axes, strict=True):
        shown = _draw_estimate(panel, x, means[:, k], low[:, k], high[:, k], label, percent)
        shown += _draw_truth(panel, true, k)
        parts = []
        if past is not None:
            parts = [_Component("history", past[0], np.zeros(len(past[0]), bool), k, past[1][:, k])]
        _draw_measurements(panel, parts, shown)
    return draw.finish_axes(axes, times)


def innovations(
    estimate: Estimate,
    data: Mapping[str, Series] | None = None,
    *,
    sensors: str | Sequence[str] | None = None,
    confidence: float = 0.95,
    ax: AxesLike | None = None,
) -> Panels:
    """Plot each sensor's standardized innovations, with the bounds that should hold most of them.

    A rejected value is drawn as its residual over its predicted standard deviation.

    Args:
        estimate: One result of `filter` or `smooth`.
        data: The data that it was made from, to draw against time. Without it, the samples are
            numbered.
        sensors: The names of the sensors to draw, by default all that have samples.
        confidence: The fraction of a consistent filter's innovations that lie within the bounds.
        ax: One `Axes` for each sensor that is drawn. By default a new figure is made.

    Returns:
        The `Axes`, or for several sensors an array of them, of shape (sensors,).

    Raises:
        ValueError: If an argument is invalid or does not match the estimate, or the estimate is
            traced, batched or failed.
        ImportError: If Matplotlib is not installed.

    Examples:
        >>> import cfilt, matplotlib.pyplot as plt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> data = {"y": cfilt.Series([0, 1, 2], [1, 2, 3])}
        >>> ax = cfilt.plot.innovations(cfilt.filter(model, data))
        >>> print(ax.get_xlabel(), ax.lines[-1].get_ydata().round(2))
        sample [0.71 0.95 0.99]
        >>> plt.close(ax.figure)

    References:
        The manual's page "Diagnostics and plots", docs/diagnostics.md.
    """
    _check_estimate(estimate, "plot.innovations")
    sigmas, percent = _normal_quantile(confidence)
    known = [name for name, own in sorted(estimate.innovations.items()) if len(own.residual)]
    chosen = known if sensors is None else np.atleast_1d(sensors).tolist()
    if not chosen or not set(chosen) <= set(known):
        raise ValueError(f"sensors must be among those that have samples, {known}: {sensors!r}.")
    if data is not None:
        _check_data(estimate, data)
    axes = draw.make_panels(ax, len(chosen), same_x=data is not None)
    for name, panel in zip(chosen, axes, strict=True):
        own = estimate.innovations[name]
        rejected, variances = np.asarray(own.rejected), np.asarray(own.variances)
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.where(rejected, np.asarray(own.residual) / variances**0.5, own.standardized)
        x = (
            np.arange(len(z), dtype=float)
            if data is None
            else draw.time_coordinates(data[name]._times)
        )
        rows = range(z.shape[1])
        labels = [f"component {k}" if 1 < len(rows) <= len(_COLORS) else "innovation" for k in rows]
        parts = [_Component(labels[k], x, rejected[:, k], None, z[:, k]) for k in rows]
        for y in (-sigmas, sigmas):
            panel.axhline(y, color="0.2", linestyle="--", linewidth=1, label=f"{percent} bounds")
        _draw_measurements(panel, parts, [np.array([-1.5, 1.5]) * sigmas])
        panel.set_ylabel(f"{name}\n(standard deviations)")
    return draw.finish_axes(axes, None if data is None else data[chosen[0]]._times)


def probabilities(
    estimate: Estimate,
    *,
    names: Sequence[str] | ArrayLike | None = None,
    ax: AxesLike | None = None,
) -> Panels:
    """Plot the probability of each member of a bank: lines for up to eight, or else a heat map.

    Args:
        estimate: One result of `filter` or `smooth` for a `Bank`.
        names: A name or a number for each member, such as the parameter in which they differ.
        ax: One `Axes`. By default a new figure is made.

    Returns:
        The `Axes`.

    Raises:
        ValueError: If an argument is invalid, or the estimate is not a bank's, or is traced,
            batched or failed.
        ImportError: If Matplotlib is not installed.

    Examples:
        >>> import cfilt, matplotlib.pyplot as plt
        >>> sensors, prior = {"y": cfilt.DiscreteSensor(H=1, R=1)}, cfilt.Gaussian(0, 1)
        >>> bank = cfilt.Bank([cfilt.Model(cfilt.LinearSDE(0, Q), sensors, prior) for Q in (1, 9)])
        >>> estimate = cfilt.filter(bank, {"y": cfilt.Series([0, 1, 2], [1, 2, 3])})
        >>> ax = cfilt.plot.probabilities(estimate, names=["slow", "fast"])
        >>> print(ax.get_ylabel(), ax.get_legend_handles_labels()[1])
        probability ['slow', 'fast']
        >>> plt.close(ax.figure)

    References:
        The manual's page "Diagnostics and plots", docs/diagnostics.md.
    """
    _check_estimate(estimate, "plot.probabilities")
    if estimate.probabilities is None:
        raise ValueError("plot.probabilities needs the estimate of a Bank, but has one model's.")
    x, weights = draw.sort_by_time(estimate._times, estimate.probabilities)
    count = weights.shape[1]
    given = None if names is None else np.atleast_1d(np.asarray(names)).tolist()
    labels = draw.make_labels(given, count, "member {}" if count <= _MAX_LINES else "{}", "members")
    (panel,) = draw.make_panels(ax, 1)
    if count <= _MAX_LINES:
        for weight, label in zip(weights.T, labels, strict=True):
            draw.line(panel, x, weight, label=label, alpha=0.85)
        panel.set(ylim=(-0.03, 1.03), ylabel="probability")
    else:
        edges, peaks = _column_maxima(
            x, weights, min(_MAX_COLUMNS, max(int(panel.bbox.width) // 2, 1))
        )
        rows = np.arange(count + 1) - 0.5
        mesh = panel.pcolormesh(edges, rows, peaks.T, vmin=0, cmap="Blues", rasterized=True)
        panel.figure.colorbar(mesh, ax=panel, label="probability", pad=0.02)
        every = -(-count // _MAX_TICKS)
        panel.set_yticks(range(0, count, every), labels[::every])
        panel.set_ylabel("member")
    return draw.finish_axes([panel], estimate._times)


def rmse(
    study: Study,
    *,
    states: States | None = None,
    names: Sequence[str] | None = None,
    ax: AxesLike | None = None,
) -> Panels:
    """Plot each state's RMSE and its confidence bounds against the predicted standard deviation.

    Args:
        study: One result of `monte_carlo`.
        states: The states to draw, by index or name. By default they are the first six, or as many
            as `ax` has.
        names: A name for each state of the model; on a manifold, for each tangent component.
        ax: One `Axes` for each state that is drawn. By default a new figure is made.

    Returns:
        The `Axes`, or for several states an array of them, of shape (states,).

    Raises:
        ValueError: If an argument is invalid, the study is traced or batched, or every run failed.
        ImportError: If Matplotlib is not installed.

    Examples:
        >>> import cfilt, jax, matplotlib.pyplot as plt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> study = cfilt.monte_carlo(jax.random.key(0), model, {"y": [0, 1, 2]}, runs=10_000)
        >>> ax = cfilt.plot.rmse(study)
        >>> print(ax.get_legend_handles_labels()[1])
        ['RMSE of 10,000 runs', 'confidence bounds', 'predicted standard deviation']
        >>> plt.close(ax.figure)

    References:
        The manual's page "Diagnostics and plots", docs/diagnostics.md.
    """
    runs = _describe_runs(study, "plot.rmse")
    x, *parts = draw.sort_by_time(study._times, study.rmse, study.predicted_std, *study.bounds.rmse)
    chosen, axes = draw.state_panels(states, names, study.rmse.shape[1], ax)
    for state, panel in zip(chosen, axes, strict=True):
        found, predicted, low, high = (part[:, state] for part in parts)
        _draw_statistic(panel, x, found, low, high, f"RMSE {runs}")
        draw.line(panel, x, predicted, label="predicted standard deviation", **_PREDICTED_STYLE)
        _choose_y_scale(panel, np.concatenate([found, predicted]))
    return draw.finish_axes(axes, study._times)


def nees(study: Study, *, ax: AxesLike | None = None) -> Panels:
    """Plot the mean NEES and its confidence bounds against the size of the state.

    Args:
        study: One result of `monte_carlo`.
        ax: One `Axes`. By default a new figure is made.

    Returns:
        The `Axes`.

    Raises:
        ValueError: If an argument is invalid, the study is traced or batched, or every run failed.
        ImportError: If Matplotlib is not installed.

    Examples:
        >>> import cfilt, jax, matplotlib.pyplot as plt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> study = cfilt.monte_carlo(jax.random.key(0), model, {"y": [0, 1, 2]}, runs=10_000)
        >>> ax = cfilt.plot.nees(study)
        >>> print(ax.get_legend_handles_labels()[1])
        ['mean NEES of 10,000 runs', 'confidence bounds', 'size of the state, 1']
        >>> plt.close(ax.figure)

    References:
        The manual's page "Diagnostics and plots", docs/diagnostics.md.
    """
    runs = _describe_runs(study, "plot.nees")
    x, found, low, high = draw.sort_by_time(study._times, study.nees, *study.bounds.nees)
    (panel,), n = draw.make_panels(ax, 1), study.rmse.shape[1]
    _draw_statistic(panel, x, found, low, high, f"mean NEES {runs}")
    panel.axhline(n, linewidth=1.3, label=f"size of the state, {n}", **_PREDICTED_STYLE)
    panel.set_ylabel("NEES")
    _choose_y_scale(panel, found)
    return draw.finish_axes([panel], study._times)


def _check_estimate(estimate: Estimate, function: str) -> None:
    require_kind(estimate, Estimate, f"{function}: estimate", "an Estimate")
    require_concrete_result(estimate, function)


def _check_data(estimate: Estimate, data: Mapping[str, Series]) -> None:
    require_kind(data, Mapping, "data", "a dict of Series")
    for name in sorted(data.keys() | estimate.innovations.keys()):
        if name not in estimate.innovations:
            raise ValueError(f"data names the sensor {name!r}, which is not in the estimate.")
        require_kind(data.get(name), Series | None, f"data[{name!r}]", "a Series")
        found = len(data[name].values) if name in data else 0
        if found != (count := len(estimate.innovations[name].residual)):
            raise ValueError(
                f"data has {found} samples of {name!r}, and the estimate was made from {count}."
            )


class _Component(NamedTuple):
    """One scalar component of a sensor, ready to draw."""

    label: str
    x: Line
    rejected: Bool[np.ndarray, " points"]
    state: int | None  # the state that it measures directly, if any
    values: Line  # in that state's units


def _components(
    estimate: Estimate, model: Model | Bank, data: Mapping[str, Series]
) -> Iterator[_Component]:
    require_kind(model, Model | Bank, "model", "a Model or a Bank, to say what is measured")
    _check_data(estimate, data)
    models = [member(model, k) for k in range(len(model))] if isinstance(model, Bank) else [model]
    n = estimate.mean.shape[1]
    if point_size(models[0]) != n or not data.keys() <= models[0].sensors.keys():
        raise ValueError("model must be the estimate's own, but has other states or sensors.")
    for name, series in sorted(data.items()):
        own, x = estimate.innovations[name], draw.time_coordinates(series._times)
        used, rejected = ~np.isnan(np.asarray(own.residual)), np.asarray(own.rejected)
        sensors, m = [each.sensors[name] for each in models], used.shape[1]
        values = np.full(used.shape, np.nan)  # on a manifold, a residual's components are no values
        if not is_curved(sensors[0]._blocks):
            values = np.where(used, np.reshape(np.asarray(series.values), used.shape), np.nan)
        for row in range(m):
            # A row is comparable with a state only if all of a bank's members agree on it.
            found = {_direct_measurement(sensor, row, m, n) for sensor in sensors}
            state, scale, offset = (len(found) == 1 and found.pop()) or (None, 1.0, 0.0)
            label = name if m == 1 else f"{name}[{row}]"
            label += " (window means)" * isinstance(sensors[0], ContinuousSensor)
            yield _Component(label, x, rejected[:, row], state, (values[:, row] - offset) / scale)


def _direct_measurement(
    sensor: AbstractSensor, row: int, m: int, n: int
) -> tuple[int, float, float] | None:
    """Recognize a row that is `scale * x[state] + offset`, with constants and no memory."""
    offset = 0.0 if sensor.offset is None else sensor.offset
    reading = getattr(sensor.H, "h", None)
    own = (
        reading.H
        if isinstance(reading, LinearReading) and not is_curved(sensor._blocks)
        else sensor.H
    )
    matrices = [own, *(term.H for term in sensor.memory)]
    varies = any(callable(p) or isinstance(p, PerSample | Nonlinear) for p in (offset, *matrices))
    is_additive = (likelihood := likelihood_of(sensor)) is None or likelihood._is_additive
    if varies or reads_inputs(sensor) or row in sensor.angles or not is_additive:
        return None
    H, *memory = (np.reshape(np.asarray(matrix), (m, n))[row] for matrix in matrices)
    if np.count_nonzero(H) != 1 or np.any(memory):
        return None
    state = int(np.flatnonzero(H)[0])
    return state, float(H[state]), float(np.broadcast_to(np.asarray(offset), m)[row])


def _draw_estimate(
    ax: "Axes", x: Line, mean: Line, low: Line, high: Line, label: str, percent: str
) -> list[Line]:
    """Draw a mean and its band. Returns what the limits of the axis must hold."""
    unknown = np.isinf(high)
    mean, low, high = (np.where(unknown, np.nan, line) for line in (mean, low, high))
    earlier = sum(line.get_gid() == "estimate" for line in ax.lines)
    color = _ESTIMATE_COLORS[earlier % len(_ESTIMATE_COLORS)]
    draw.line(ax, x, mean, color=color, label=label, gid="estimate")
    draw.band(ax, x, low, high, color=color, label=f"{percent} band")
    draw.shade(ax, x, unknown, "not yet determined")
    if unknown.all():
        return [low, high]
    # A wide prior may run off the top, but must not flatten the rest.
    usual = 5 * np.nanquantile((high - low) / 2, 0.75, method="lower")
    reach = max(usual, np.nanmax(mean) - np.nanmin(mean))
    return [np.maximum(low, mean - reach), np.minimum(high, mean + reach)]


def _path(
    given: Truth | Series | None, name: str, rows: Times, means: np.ndarray
) -> list[np.ndarray] | None:
    """The time coordinates and the values of something to draw beside `means`."""
    if given is None:
        return None
    require_kind(given, Truth | Series, name, "a Series, or a Truth from simulate")
    values = np.asarray(given.states if isinstance(given, Truth) else given.values)
    values, m = values[:, None] if values.ndim == 1 else values, means.shape[1]
    if values.shape[1:] != (m,) or given._times.kind.name != rows.kind.name:
        raise ValueError(
            f"{name} must have {m} columns and {rows.kind.name}, but has the shape {values.shape} "
            f"and {given._times.kind.name}."
        )
    return draw.sort_by_time(given._times, values)


def _draw_truth(ax: "Axes", path: list[np.ndarray] | None, column: int) -> list[Line]:
    if path is None or not (known := ~np.isnan(path[1][:, column])).any():
        return []
    draw.line(
        ax, path[0][known], values := path[1][known, column], label="truth", **_PREDICTED_STYLE
    )
    return [values]


def _draw_measurements(ax: "Axes", parts: list[_Component], shown: list[Line]) -> None:
    used = [np.where(part.rejected, np.nan, part.values) for part in parts]
    labels = [part.label for part in parts]
    for p, values in zip(parts, used, strict=True):
        draw.points(ax, p.x, values, _COLORS[labels.index(p.label) % len(_COLORS)], p.label)
    x, y = _joined([p.x[p.rejected] for p in parts]), _joined([p.values[p.rejected] for p in parts])
    draw.fit_y_limits(ax, [*shown, *used], x, np.where(np.isnan(y), 0, y))


def _joined(lines: list[Line]) -> Line:
    return np.concatenate([np.empty(0), *lines])


def _normal_quantile(confidence: float) -> tuple[float, str]:
    """The half-width of a central normal interval in standard deviations, and its label."""
    confidence = as_probability(confidence, "confidence")
    return NormalDist().inv_cdf((1 + confidence) / 2), f"{100 * confidence:.10g}%"


def _column_maxima(
    x: Line, weights: Float[np.ndarray, "rows members"], columns: int
) -> tuple[Line, Float[np.ndarray, "columns members"]]:
    """The columns' edges, and each member's greatest probability in each column.

    A row holds until the next one. A column is at least a pixel wide, since a narrower one might
    not be drawn at all.
    """
    edges = np.linspace(x[0], x[-1] if x[-1] > x[0] else x[0] + 1, columns + 1)
    firsts = np.searchsorted(x, edges[:-1], side="right") - 1
    afters = np.append(np.searchsorted(x, edges[1:-1]), len(x))
    ranges = zip(firsts, np.maximum(afters, firsts + 1), strict=True)
    return edges, np.stack([weights[first:after].max(0) for first, after in ranges])


def _describe_runs(study: Study, function: str) -> str:
    """Validate the study, and return the count of its runs for the legend."""
    require_kind(study, Study, f"{function}: study", "a Study, from monte_carlo")
    require_concrete_result(study, function, may_have_failed=True)
    failed = int(study.failed)
    if failed == study.runs:
        raise ValueError(f"{function} has nothing to draw. {study.status.message}")
    return f"of {study.runs - failed:,} runs" + f" ({failed:,} more failed)" * bool(failed)


def _draw_statistic(ax: "Axes", x: Line, found: Line, low: Line, high: Line, label: str) -> None:
    draw.line(ax, x, found, label=label)
    draw.band(ax, x, low, high, color=ax.lines[-1].get_color(), label="confidence bounds")
    draw.shade(ax, x, np.isnan(found), "not yet determined")


def _choose_y_scale(ax: "Axes", values: Line) -> None:
    positive = values[np.isfinite(values) & (values > 0)]
    if len(positive) and positive.max() > _MAX_LINEAR_RATIO * np.median(positive):
        ax.set_yscale("log")
    elif ax.get_yscale() == "linear":
        ax.update_datalim([(0, 0)], updatex=False)  # from zero, so that a mismatch is in proportion
        ax.autoscale_view(scalex=False)
