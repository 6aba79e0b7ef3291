from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from cfilt._math.times import Times
from cfilt._model.arrays import AnyArray, as_floats, as_scalar, as_times
from cfilt._model.checks import AT_ONCE, Checks


class Series(eqx.Module):
    """The samples of one sensor, or the inputs, in order of time.

    Args:
        times: One stamp per sample. Float64 and integer stamps keep their gaps in float32 too.
        values: One row per sample, or shape `(T,)` for one component. NaN means missing.
        window: For a continuous sensor, the longest span that a sample averages. It gives the
            first sample a span too, and keeps a dropout from being read as one long average.
    """

    _times: Times
    values: Float[AnyArray, "samples *components"]
    window: Float[AnyArray, ""] | None

    def __init__(self, times: Any, values: Any, *, window: Any = None):
        self._times = as_times(times, "Series: times", ndim=1)
        self.values = as_floats(values, "Series: values")
        self.window = None if window is None else as_scalar(window, "Series: window")

    def __check_init__(self) -> None:
        check_series_shape(self, "Series")
        check_series(self, "Series", AT_ONCE)

    @property
    def times(self) -> Float[AnyArray, " samples"]:
        """The stamps: in NumPy's float64, unless they are traced."""
        return self._times.value


def check_series_shape(series: Series, owner: str) -> None:
    stamps, shape = series._times.shape, np.shape(series.values)
    if len(stamps) != 1:
        raise ValueError(f"{owner}: times has shape {stamps}. For a batch of series, use jax.vmap.")
    if len(shape) not in (1, 2) or shape[0] != stamps[0]:
        raise ValueError(
            f"{owner}: values must have one row for each of the {stamps[0]} times, as shape "
            f"({stamps[0]},) or ({stamps[0]}, components), but has shape {shape}."
        )


def check_series(series: Series, owner: str, checks: Checks) -> None:
    checks.finite(series._times, f"{owner}: times, at sample {{index}},")
    checks.forbid(
        lambda xp, times: xp.append(False, times[1:] - times[:-1] < 0),
        series._times,
        message=f"{owner}: times are out of order: sample {{index}} is earlier than the one "
        "before it. Sort the samples by time.",
    )
    checks.forbid(
        lambda xp, values: xp.isinf(values),
        series.values,
        message=f"{owner}: values must be finite, but sample {{index}} is infinite. "
        "Mark a missing value with NaN.",
    )
    if series.window is not None:
        checks.forbid(
            lambda xp, window: ~(xp.isfinite(window) & (window > 0)),
            series.window,
            message=f"{owner}: window must be positive and finite.",
        )
