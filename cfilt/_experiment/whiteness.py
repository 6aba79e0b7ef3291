"""The Ljung-Box test, for values of known zero mean with gaps among them."""

import math

import numpy as np
from jaxtyping import Float

FEWEST_VALUES = 20
_VALUES_PER_LAG = 5


def whiteness_p_value(white: Float[np.ndarray, "samples m"], lags: int) -> float:
    """Of each component's correlation with its own past. NaN if none has enough values.

    Independent values stay so when the gaps between them are closed. The usual chi-square law
    alarms too often on short records, so this one is scaled to the statistic's exact variance.
    """
    # Imported here, to keep `import cfilt` quick.
    from scipy.special import chdtrc  # type: ignore[import-untyped]

    statistic, mean, variance = 0.0, 0, 0.0
    for column in white.T:
        z = column[~np.isnan(column)]
        if (n := len(z)) < FEWEST_VALUES:
            continue
        apart = np.arange(1, min(lags, n // _VALUES_PER_LAG) + 1)
        correlations = np.array([z[k:] @ z[:-k] for k in apart]) / (z @ z or 1.0)
        statistic += n * (n + 2) * (correlations**2 / (n - apart)).sum()
        mean, variance = mean + len(apart), variance + _variance(n, apart.astype(float))
    return (
        float(chdtrc(2 * mean**2 / variance, 2 * mean * statistic / variance)) if mean else math.nan
    )


def _variance(n: int, apart: Float[np.ndarray, " lags"]) -> float:
    """Of the statistic, from the fourth cumulants of the lagged sums of `n` normal values."""

    def excess(k: float) -> float:
        cumulants = 4 * (n - np.maximum(k, apart)) + 8 * (n - k - apart)
        own = 2 * (n - k) ** 2 + 6 * (n - k) + 12 * (n - 2 * k)
        return (np.where(apart == k, own, cumulants) / ((n - k) * (n - apart))).sum()

    square = len(apart) ** 2
    return (square + sum(map(excess, apart))) * n * (n + 2) / ((n + 4) * (n + 6)) - square
