"""The parts of a structural time series model: a trend, seasons, a cycle, ARMA and regression.

Each is a `Model` of the sensor "y", and `sums.py` adds them up. See Harvey, "Forecasting,
Structural Time Series Models and the Kalman Filter".
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from cfilt._base.status import EAGER
from cfilt._base.times import is_traced
from cfilt._model.calendars import INFER
from cfilt._model.coefficients import NoiseLike, PerSample
from cfilt._model.coerce import AnyArray, as_count, as_floats, as_scalar
from cfilt._model.dynamics import LinearMap
from cfilt._model.model import (
    Model,
    Stationary,
)
from cfilt._model.sensors import DiscreteSensor, Gate, Likelihood
from cfilt._model.sums import (
    SENSOR,
    BlockRow,
    NoiseSensor,
    Regressors,
    StructuralModel,
    block_diag,
    namespace_of,
)
from cfilt._model.types import ArrayLike, ScalarLike, StepLike


def trend(
    level: ScalarLike,
    slope: ScalarLike | None = None,
    *,
    damping: ScalarLike | None = None,
    name: str = "trend",
    step: StepLike = INFER,
) -> Model:
    """A local level, or with `slope` a local linear trend. It starts diffuse.

    Args:
        level: The variance of the level's change in one step.
        slope: The variance of the slope's change in one step. Zero gives a fixed slope, and None
            gives none.
        damping: The factor, below 1, by which the slope shrinks in one step. It then starts
            stationary.
        name: The part's name. Its states are `<name>.level` and `<name>.slope`.
        step: As in `LinearMap`. By default it is taken from the dates of the samples, and is 1 for
            numbers. In a sum, one part may state it for all.

    Returns:
        A `Model` of the sensor "y", with no noise of its own. Add other parts to it with `+`.

    Raises:
        ValueError: If a variance is negative, or there is a `damping` but no `slope`.

    Examples:
        >>> import cfilt
        >>> model = cfilt.models.trend(level=1.0, slope=0.0) + cfilt.models.noise(0.5)
        >>> data = {"y": cfilt.Series([0, 1, 2], [1, 3, 5])}
        >>> print(cfilt.filter(model, data, at=[4]).mean.round(2))
        [[9. 2.]]

    References:
        Harvey, "Forecasting, Structural Time Series Models and the Kalman Filter".
    """
    level = _as_variance(level, "trend: level")
    if slope is None:
        if damping is not None:
            raise ValueError("trend: damping acts on the slope. Give slope= its variance.")
        return _part(name, ["level"], [[1]], [[level]], [1], [True], step)
    rate = 1 if damping is None else as_scalar(damping, "trend: damping")
    Q = [[level, 0], [0, _as_variance(slope, "trend: slope")]]
    diffuse = [True, damping is None]
    return _part(name, ["level", "slope"], [[1, 1], [0, rate]], Q, [1, 0], diffuse, step)


def seasonal(
    period: float,
    variance: ScalarLike = 0.0,
    *,
    harmonics: int | None = None,
    name: str = "seasonal",
    step: StepLike = INFER,
) -> Model:
    """A pattern that repeats, sums to zero over its period, and may drift. It starts diffuse.

    Args:
        period: Its length, in steps. With `harmonics` it need not be whole, as 365.25 is not.
        variance: That of the noise in one step: on the newest effect, or on each harmonic's two
            states. Zero gives a fixed pattern.
        harmonics: The number of sinusoids of the trigonometric form, up to half the period. By
            default there is one effect for each season.
        name: The part's name, with which those of its states start.
        step: As in `trend`.

    Returns:
        A `Model` of the sensor "y", as from `trend`.

    Raises:
        ValueError: If the period is not a constant of at least 2, there are too many harmonics, or
            the variance is negative.

    Examples:
        >>> import cfilt
        >>> model = cfilt.models.seasonal(3) + cfilt.models.noise(0.1)
        >>> estimate = cfilt.filter(model, {"y": cfilt.Series([0, 1], [1, 2])}, at=[2, 3])
        >>> print(cfilt.predict_measurements(model, estimate)["y"].mean[:, 0].round(2))
        [-3.  1.]

    References:
        Durbin and Koopman, "Time Series Analysis by State Space Methods", section 3.2.
    """
    if is_traced(period) or not 2 <= as_scalar(period, "seasonal: period") < np.inf:
        raise ValueError(f"seasonal: period must be a constant of at least 2, but is {period}.")
    variance = _as_variance(variance, "seasonal: variance")
    if harmonics is None:
        if period != int(period):
            raise ValueError(f"seasonal: a period of {period} is not whole. Give harmonics=.")
        n = int(period) - 1
        A, H = np.vstack([-np.ones(n), np.eye(n - 1, n)]), np.eye(n)[0]
        return _part(name, range(n), A, variance * np.diag(H), H, [True] * n, step)
    if 2 * as_count(harmonics, "seasonal: harmonics") > period:
        raise ValueError(
            f"seasonal: a period of {period} has at most {int(period // 2)} harmonics."
        )
    # At half the period the sine is zero at every step, so it gets no state.
    n = 2 * harmonics - int(2 * harmonics == period)
    A = block_diag([_rotation(2 * np.pi * k / period) for k in range(1, harmonics + 1)])[:n, :n]
    states = [f"{kind}{k}" for k in range(1, harmonics + 1) for kind in ("cos", "sin")][:n]
    A, H = np.where(abs(A) < 1e-15, 0, A), np.arange(n) % 2 == 0
    return _part(name, states, A, variance * np.eye(n), H, [True] * n, step)


def cycle(
    period: ScalarLike,
    variance: ScalarLike,
    *,
    damping: ScalarLike | None = None,
    name: str = "cycle",
    step: StepLike = INFER,
) -> Model:
    """A sinusoid whose amplitude and phase wander, and whose period may be fitted.

    Args:
        period: Its length, in steps. It must exceed 2.
        variance: That of the noise on each of its two states, in one step.
        damping: The factor, below 1, by which it shrinks in one step. It then starts stationary,
            and otherwise diffuse.
        name: The part's name. Its states are `<name>.cos` and `<name>.sin`.
        step: As in `trend`.

    Returns:
        A `Model` of the sensor "y", as from `trend`.

    Raises:
        ValueError: If the period is too short, or the variance is negative.

    Examples:
        >>> import cfilt
        >>> model = cfilt.models.cycle(period=8, variance=0.36, damping=0.8)
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [1])}, at=[4]).mean[0, 0].round(2))
        -0.41

    References:
        Harvey, "Trends and cycles in macroeconomic time series".
    """
    period = as_scalar(period, "cycle: period")
    EAGER.fail_if(lambda _, p: ~(p > 2), period, message="cycle: period must exceed 2 steps.")
    A = _rotation(2 * np.pi / period)
    A = A if damping is None else as_scalar(damping, "cycle: damping") * A
    Q = _as_variance(variance, "cycle: variance") * np.eye(2)
    return _part(name, ["cos", "sin"], A, Q, [1, 0], [damping is None] * 2, step)


def arma(
    variance: ScalarLike,
    *,
    ar: ArrayLike = (),
    ma: ArrayLike = (),
    mean: ScalarLike | None = None,
    differences: int = 0,
    period: int | None = None,
    seasonal_ar: ArrayLike = (),
    seasonal_ma: ArrayLike = (),
    seasonal_differences: int = 0,
    name: str = "arma",
    step: StepLike = INFER,
) -> Model:
    """An ARMA process, `w[t] = ar[0] w[t - 1] + ... + e[t] + ma[0] e[t - 1] + ...`, or a SARIMA.

    The process starts stationary, and the sums that undo any differences start diffuse.

    Args:
        variance: That of `e`.
        ar: The autoregressive coefficients, a scalar or a vector. Fit them as `StationaryAR`.
        ma: Those of the moving average, likewise.
        mean: That of `w`. After one difference it is the drift.
        differences: How often the series is differenced to give `w`.
        period: The length of a season, in steps, for the next three.
        seasonal_ar: The coefficients of a second autoregression, at lags of whole seasons. The two
            polynomials are multiplied.
        seasonal_ma: Those of a second moving average, likewise.
        seasonal_differences: How often the series is differenced at the lag of one season.
        name: The part's name, with which those of its states start.
        step: As in `trend`.

    Returns:
        A `Model` of the sensor "y", as from `trend`.

    Raises:
        ValueError: If the variance is negative, a count or a shape is invalid, or a seasonal term
            has no `period`. A call raises if the autoregression is not stationary.

    Examples:
        >>> import cfilt
        >>> model = cfilt.models.arma(1.0, ar=0.5)
        >>> estimate = cfilt.filter(model, {"y": cfilt.Series([0], [8])}, at=[1, 2])
        >>> print(cfilt.predict_measurements(model, estimate)["y"].mean[:, 0].round(2))
        [4. 2.]

    References:
        Box and Jenkins, "Time Series Analysis: Forecasting and Control". For the state, Durbin and
        Koopman, "Time Series Analysis by State Space Methods", section 3.4.
    """
    given = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
    a, b, A, B = (_as_vector(value, f"arma: {key}") for key, value in given.items())
    counts = {"differences": differences, "seasonal_differences": seasonal_differences}
    for key, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 0:
            raise ValueError(f"arma: {key} must be a count, but is {count!r}.")
    if (period is None) == bool(len(A) + len(B) + seasonal_differences):
        raise ValueError("arma: give period= together with a seasonal term, or else neither.")
    season, xp = as_count(1 if period is None else period, "arma: period"), namespace_of(a, b, A, B)
    phi = -_product([_polynomial(-a, 1), _polynomial(-A, season)])[1:]
    theta = _product([_polynomial(b, 1), _polynomial(B, season)])
    lags = [1] * differences + [season] * seasonal_differences
    delta = -_product([np.ones(1), *(_polynomial(-np.ones(1), lag) for lag in lags)])[1:]

    # The state is the last `d` values of the series, and then `w` in Harvey's form.
    d, r = len(delta), max(len(phi), len(theta))
    phi, theta = (xp.pad(x, (0, r - len(x))) for x in (phi, theta))
    H, first = np.concatenate([delta, np.eye(r)[0]]), np.eye(d + r)[d]
    sums = np.vstack([H, np.eye(d + r)])[:d]
    own = xp.hstack([np.zeros((r, d)), phi[:, None], np.eye(r, r - 1)])
    L = xp.concatenate([np.zeros(d), theta])
    Q = _as_variance(variance, "arma: variance") * (L[:, None] * L[None, :])
    offset = None if mean is None else as_scalar(mean, "arma: mean") * (1 - phi.sum()) * first
    states = [*(f"lag{k + 1}" for k in range(d)), *range(r)]
    return _part(name, states, xp.vstack([sums, own]), Q, H, np.arange(d + r) < d, step, offset)


def regression(
    regressors: str | Sequence[str],
    variance: ArrayLike = 0.0,
    *,
    name: str = "regression",
    step: StepLike = INFER,
) -> Model:
    """A regression on the `args` of the samples. Its coefficients are states, and start diffuse.

    Args:
        regressors: Their names. The `args` are a dict or a table with these names, as
            `Series.from_pandas(table, args=names)` gives, or else an array of them in this order.
        variance: That of each coefficient's change in one step: one for all, or one for each. Zero
            gives fixed coefficients.
        name: The part's name. Its states are `<name>.<regressor>`.
        step: As in `trend`.

    Returns:
        A `Model` of the sensor "y", as from `trend`.

    Raises:
        ValueError: If there are no names, or a variance is negative. A call raises if the `args`
            do not hold the regressors.

    Examples:
        >>> import cfilt
        >>> model = cfilt.models.regression("price") + cfilt.models.noise(1.0)
        >>> data = {"y": cfilt.Series([0, 1], [2, 4], args={"price": [1.0, 2.0]})}
        >>> print(cfilt.filter(model, data).mean[-1].round(2))
        [2.]

    References:
        Durbin and Koopman, "Time Series Analysis by State Space Methods", section 3.6.
    """
    names = tuple(regressors) if np.ndim(regressors) == 1 else (regressors,)
    if not names or not all(isinstance(each, str) for each in names):
        raise ValueError(f"regression: regressors must be one or more names, not {regressors!r}.")
    n, variances = len(names), _as_vector(variance, "regression: variance")
    if len(variances) not in (1, n):
        raise ValueError(f"regression: variance has {len(variances)} entries, for {n} regressors.")
    EAGER.nonnegative(variances, "regression: variance")
    H = PerSample(BlockRow((Regressors(names),)))  # type: ignore[arg-type]
    return _part(name, names, np.eye(n), variances[None, :] * np.eye(n), H, [True] * n, step)


def noise(
    variance: NoiseLike | None = None,
    *,
    gate: Gate | None = None,
    likelihood: Likelihood | None = None,
) -> DiscreteSensor:
    """The noise of the measurements, or irregular term, to add to a sum of parts.

    Args:
        variance: The `R` of the sensor "y": a number, or a kernel from `cfilt.colored`.
        gate: As in `DiscreteSensor`.
        likelihood: As in `DiscreteSensor`. `Poisson()` takes no variance, and the parts then add up
            to the log of the rate. A likelihood needs a proper prior in place of a diffuse one.

    Returns:
        A sensor that reads no state. Adding it to a model gives that model's sensor this noise.

    Raises:
        ValueError: If an argument is of the wrong type, or there is no variance and no likelihood.

    Examples:
        >>> import cfilt
        >>> model = cfilt.models.trend(1.0) + cfilt.models.noise(4.0)
        >>> print(model.sensors["y"].R)
        [[4.]]

    References:
        Harvey, "Forecasting, Structural Time Series Models and the Kalman Filter".
    """
    if variance is None and likelihood is None:
        raise ValueError("noise needs a variance or a likelihood.")
    return NoiseSensor(0, variance, gate=gate, likelihood=likelihood)


def _as_variance(value: ScalarLike, name: str) -> AnyArray:
    EAGER.nonnegative(variance := as_scalar(value, name), name)
    return variance


def _as_vector(value: ArrayLike, name: str) -> Float[AnyArray, " k"]:
    array = as_floats(value, name)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a scalar or a vector, but has shape {array.shape}.")
    return namespace_of(array).asarray(array).reshape(-1)


def _rotation(angle: Any) -> Float[AnyArray, "2 2"]:
    xp = namespace_of(angle)
    return xp.array([[xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)]])


def _polynomial(coefficients: Float[AnyArray, " k"], lag: int) -> Float[AnyArray, " terms"]:
    """`1 + c[0] B^lag + c[1] B^(2 lag) + ...`, in the backshift `B`."""
    xp = namespace_of(coefficients)
    return xp.append(1.0, xp.pad(coefficients[:, None], ((0, 0), (lag - 1, 0))))


def _product(polynomials: list[Any]) -> Float[AnyArray, " terms"]:
    def times(p: Any, q: Any) -> Any:
        shifted = (namespace_of(q).pad(q, (k, len(p) - 1 - k)) for k in range(len(p)))
        return sum(coefficient * own for coefficient, own in zip(p, shifted, strict=True))

    return functools.reduce(times, sorted(polynomials, key=len))


def _part(
    name: str, states: Any, A: Any, Q: Any, H: Any, diffuse: Any, step: StepLike, offset: Any = None
) -> StructuralModel:
    if not isinstance(name, str) or not name or "." in name:
        raise ValueError(f"A part's name must be a string without a dot, but is {name!r}.")
    names = [f"{name}.{state}" for state in states]
    dynamics = LinearMap(A, Q, offset=offset, step=step, names=names)
    sensor = DiscreteSensor(H if isinstance(H, PerSample) else np.array([H], float), 0)
    return StructuralModel(dynamics, {SENSOR: sensor}, Stationary(diffuse=diffuse))
