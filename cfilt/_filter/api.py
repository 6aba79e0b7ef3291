"""`filter`, `smooth` and `log_likelihood`: validate on the host, then run one compiled program."""

import contextlib
import dataclasses
import enum
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Float

from cfilt._base.batching import is_batched, is_under_vmap
from cfilt._base.control_flow import ACCELERATOR
from cfilt._base.platforms import by_platform
from cfilt._base.pytrees import filter_jit, is_tracing, replace
from cfilt._base.status import Status, nan_on_failure, passes_on_host, reported, unless_not_finite
from cfilt._base.times import is_traced
from cfilt._filter.bank import bank_likelihood, run_bank, validate_bank
from cfilt._filter.methods import (
    AbstractFixedGain,
    AbstractRecursive,
    Method,
    is_parallel,
    make_estimator,
    validate,
)
from cfilt._filter.problem import AbstractMethod
from cfilt._filter.results import (
    Estimate,
    checked_for_overflow,
    drop_shaping_states,
    without_padding,
)
from cfilt._filter.run import run_filter, run_likelihood, run_smoother
from cfilt._filter.sampling_methods import AbstractSampling
from cfilt._filter.shared_covariances import run_shared
from cfilt._model.bank import Bank, first_of, switched_by
from cfilt._model.coerce import as_count
from cfilt._model.model import (
    Model,
    check_prior,
    check_values,
    depends_on_data,
    linear_part,
    nonlinear_parts,
    tangent_prior,
)
from cfilt._model.sensors import ContinuousSensor, likelihood_of
from cfilt._model.series import Inputs, Series
from cfilt._model.types import ScalarLike, TimesLike
from cfilt._timeline.clock import Clock, known_from_times
from cfilt._timeline.data import (
    FilterData,
    Known,
    check_data_values,
    decoded_on_host,
    is_worth_settling,
    keeps_own_length,
    with_shared_lengths,
)
from cfilt._timeline.sample_data import bound_to

T = TypeVar("T")


def filter(
    model: Model | Bank,
    data: Mapping[str, Series],
    *,
    at: TimesLike | None = None,
    inputs: Inputs | None = None,
    track: TimesLike | None = None,
    noise: bool = False,
    method: Method | None = None,
    throw: bool = True,
    gain: bool = False,
    likelihood_terms: bool = False,
    particles: bool = False,
) -> Estimate:
    """Estimate the state at each time from the measurements up to then.

    Args:
        model: The system, with `n` states, or a `Bank` of candidates for it.
        data: A `Series` for each sensor that has samples, by the sensor's name.
        at: The times of the result's rows, of shape (rows,), in any order. A time past the data is
            a forecast. By default there is one row per sample of any sensor, in time order.
        inputs: The `u` of the dynamics: a `Series`, each value held until the next timestamp, or
            a function of `t` that returns shape (inputs,).
        track: Instants `tau`, of shape (instants,), whose `x(tau)` is estimated along the way
            (fixed-point smoothing). The result is `.tracked`.
        noise: Also estimate the colored noises, as `.noise`.
        method: `Kalman()` by default, or `Extended()` for a nonlinear model. The others are
            `KalmanBucy()`, `Unscented()`, `Particle`, `Ensemble` and `colored.Direct()`.
        throw: Raise on a failure. If false, the results are NaN and `.status` says why.
        gain: Also give each sample's Kalman gain, as `.innovations[name].gain`.
        likelihood_terms: Also give each sample's term of the log-likelihood, as
            `.innovations[name].log_likelihood`.
        particles: With `Particle` or `Ensemble`, also give their samples, as `.particles`.

    Returns:
        An `Estimate`, whose `mean` has shape (rows, n) and whose `cov` has shape (rows, n, n).

    Raises:
        ValueError: If an argument is invalid, or two options are not supported together.
        RuntimeError: If `throw` is true and the computation fails, as by an overflow.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> estimate = cfilt.filter(model, {"y": cfilt.Series([0, 1, 2], [1, 2, 3])})
        >>> print(estimate.mean[:, 0].round(2))
        [0.5  1.4  2.38]

    References:
        Kalman, "A new approach to linear filtering and prediction problems". For a `Bank`, Magill,
        "Optimal adaptive estimation of sampled stochastic processes" (MMAE), and Blom and
        Bar-Shalom, "The interacting multiple model algorithm for systems with Markovian switching
        coefficients" (IMM).
    """
    checked, method = validate_model_or_bank(model, data, method, at=at, inputs=inputs, track=track)
    checked = _with_reports(
        model, checked, method, bool(gain), bool(likelihood_terms), bool(particles)
    )
    estimate = _estimate(model, checked, method, smooth=False, noise=bool(noise))
    return reported(estimate, estimate.status, throw=throw)


def smooth(
    model: Model | Bank,
    data: Mapping[str, Series],
    *,
    at: TimesLike | None = None,
    inputs: Inputs | None = None,
    lag: ScalarLike | None = None,
    noise: bool = False,
    method: Method | None = None,
    throw: bool = True,
    iterations: int = 1,
    gain: bool = False,
    likelihood_terms: bool = False,
    particles: bool = False,
) -> Estimate:
    """Estimate the state at each time from all the measurements, as the RTS smoother does.

    Args:
        model: The system, with `n` states, or a `Bank` of candidates for it.
        data: A `Series` for each sensor that has samples, by the sensor's name.
        at: The times of the result's rows, of shape (rows,), as in `filter`.
        inputs: The `u` of the dynamics, as in `filter`.
        lag: A duration, for fixed-lag smoothing. Each row then uses only the measurements up to
            `lag` after it.
        noise: Also estimate the colored noises, as `.noise`.
        method: As in `filter`, except that `colored.Direct` has no smoother.
        throw: Raise on a failure. If false, the results are NaN and `.status` says why.
        iterations: How many passes to make. Each later one approximates the nonlinear parts and the
            likelihoods about the last smoothed path. A linear Gaussian model needs only one.
        gain: As in `filter`.
        likelihood_terms: As in `filter`.
        particles: As in `filter`.

    Returns:
        An `Estimate`, whose `mean` has shape (rows, n) and whose `cov` has shape (rows, n, n). Its
            innovations and its likelihood are the filter's.

    Raises:
        ValueError: If an argument is invalid, or two options are not supported together.
        RuntimeError: If `throw` is true and the computation fails, as by an overflow.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> estimate = cfilt.smooth(model, {"y": cfilt.Series([0, 1, 2], [1, 2, 3])})
        >>> print(estimate.mean[:, 0].round(2))
        [0.92 1.77 2.38]

    References:
        Rauch, Tung and Striebel, "Maximum likelihood estimates of linear dynamic systems".
        Bierman, "Fixed interval smoothing with discrete measurements" (modified Bryson-Frazier).
    """
    checked, method = validate_model_or_bank(model, data, method, at=at, inputs=inputs, lag=lag)
    checked = _with_reports(
        model, checked, method, bool(gain), bool(likelihood_terms), bool(particles)
    )
    if (iterations := as_count(iterations, "iterations")) > 1:
        _refuse_with_iterations(model, checked, method)
        checked = dataclasses.replace(checked, iterations=iterations)
    estimate = _estimate(model, checked, method, smooth=True, noise=bool(noise))
    return reported(estimate, estimate.status, throw=throw)


def log_likelihood(
    model: Model | Bank,
    data: Mapping[str, Series],
    *,
    inputs: Inputs | None = None,
    method: Method | None = None,
    throw: bool = False,
) -> Float[Array, ""]:
    """The log-density of the data, with all constants. It keeps no trajectory.

    Args:
        model: The system, or a `Bank` of candidates for it.
        data: A `Series` for each sensor that has samples, by the sensor's name.
        inputs: The `u` of the dynamics, as in `filter`.
        method: As in `filter`, except that `colored.Direct` has no likelihood.
        throw: Raise a failure with its cause. By default it gives NaN, from which an optimizer can
            step back.

    Returns:
        A scalar, which is differentiable in the model and the data.

    Raises:
        ValueError: If an argument is invalid, or two options are not supported together.
        RuntimeError: If `throw` is true and the computation fails, as by an overflow.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(f"{cfilt.log_likelihood(model, {'y': cfilt.Series([0, 1, 2], [1, 2, 3])}):.3f}")
        -5.232

    References:
        Schweppe, "Evaluation of likelihood functions for Gaussian signals".
    """
    return reported(*likelihood_and_status(model, data, inputs, method), throw=throw)


def likelihood_and_status(
    model: Model | Bank,
    data: Mapping[str, Series],
    inputs: Inputs | None,
    method: Method | None,
    known: Known | None = None,
) -> tuple[Float[Array, ""], Status]:
    """`known` is from `known_of_record`, for data that have been traced since."""
    checked, method = validate_model_or_bank(model, data, method, inputs=inputs)
    if known is not None and isinstance(model, Model) and _has_fixed_times(model):
        checked = dataclasses.replace(checked, known=known)
    return _call(_log_likelihood, model, checked, method)


def known_of_record(
    model: Model | Bank, data: Mapping[str, Series], inputs: Inputs | None, method: Method | None
) -> Known:
    """What holds for every model that has the times of this one."""
    if not isinstance(model, Model) or is_traced((data, inputs)) or not _has_fixed_times(model):
        return Known()
    try:
        checked, _ = validate(model, data, method, inputs=inputs)
    except ValueError:  # it is raised where the record is used
        return Known()
    return _known_of_data(model, checked)


def _has_fixed_times(model: Model) -> bool:
    return not is_traced(model._t0) and not any(s.memory for s in model.sensors.values())


def validate_model_or_bank(
    model: Model | Bank, data: Mapping[str, Series], method: AbstractMethod | None, **options: Any
) -> tuple[FilterData, AbstractMethod]:
    """`options` are those of `validate`."""
    if isinstance(model, Bank):
        return validate_bank(model, lambda member: validate(member, data, method, **options))
    return validate(model, data, method, **options)


def run_estimator(
    model: Model | Bank,
    data: FilterData,
    method: AbstractMethod,
    *,
    smooth: bool,
    noise: bool = False,
) -> Estimate:
    """It runs inside compiled code. A failure is in the status, and not yet marked with NaN."""
    if isinstance(method, AbstractFixedGain):
        uses = {"smooth": smooth, "a Bank": isinstance(model, Bank), "noise=True": noise}
        _refuse_with_fixed_gain(method, {**uses, "track": data.track is not None})
        assert isinstance(model, Model)
        return drop_shaping_states(method._filter(model, data), model)
    data = data if smooth else _only_filtered(data)
    if isinstance(model, Bank):
        estimate, model = run_bank(model, data, method, smooth=smooth), first_of(model)
    else:
        estimator = make_estimator(model, data, method)
        estimate = (run_smoother(estimator) if smooth else run_filter(estimator)).estimate
    if depends_on_data(model):
        model = bound_to(model, data, estimate.mean.dtype)
    return checked_for_overflow(drop_shaping_states(estimate, model, noise=noise), model)


class VmapMode(enum.Enum):
    """How a call runs under the `vmap` around it."""

    NONE = enum.auto()
    UNKNOWN = enum.auto()  # a closure or a `jit` hides what it batches
    SHARED_COVARIANCES = enum.auto()  # provided that all records lack the same values
    SEPARATE = enum.auto()

    @property
    def is_batched(self) -> bool:
        return self in (VmapMode.SHARED_COVARIANCES, VmapMode.SEPARATE)


def _estimate(
    model: Model | Bank, data: FilterData, method: AbstractMethod, *, smooth: bool, noise: bool
) -> Estimate:
    estimate, status = _call(_filter_or_smooth, model, data, method, smooth, noise)
    samples = {name: len(series.values) for name, series in data.series.items()}
    rows = sum(samples.values()) if data.at is None else len(data.at)
    return without_padding(replace(estimate, status=status), rows, samples)


def _call(
    function: Callable[..., tuple[T, Status]],
    model: Model | Bank,
    data: FilterData,
    method: AbstractMethod,
    *options: Any,
) -> tuple[T, Status]:
    """Compile as little as the concrete arguments allow, and run `function`.

    A plain call, which has nothing traced, is padded to a length that other records share. If it
    fails, it runs again as it was given, so that the message names the right sample or shape.
    """
    model, data = decoded_on_host(model, data)
    is_plain = not is_tracing() and not is_traced((model, data, method))
    mode = VmapMode.NONE if is_plain else _vmap_mode(model, data, method)
    known = _known_of_data(model, data) if data.known == Known() else data.known
    if isinstance(model, Model):
        is_whole = (is_plain or not is_traced(model)) and not depends_on_data(model)
        is_valid = is_whole and passes_on_host(check_values, linear_part(model))
        may_settle = not mode.is_batched and is_worth_settling(model, data, is_plain=is_plain)
        # Under a gradient in the noises, the prior is usually still concrete.
        has_valid_prior = is_valid or (
            not is_traced(model.prior) and passes_on_host(check_prior, tangent_prior(model))
        )
        known = known._replace(
            has_valid_model=is_valid, has_valid_prior=has_valid_prior, may_settle=may_settle
        )
    data = dataclasses.replace(data, known=known)
    if is_plain and known.has_valid_samples and isinstance(method, AbstractRecursive):
        padded = (model, data) if keeps_own_length(data) else with_shared_lengths(model, data)
        with contextlib.suppress(ValueError):
            result, status = _compiled(function, *padded, method, options, mode, False)
            if not is_traced(status) and not np.asarray(status._code):
                return result, status
    return _compiled(function, model, data, method, options, mode, True)


def _known_of_data(model: Model | Bank, data: FilterData) -> Known:
    known = Known() if isinstance(model, Bank) else known_from_times(Clock.of(model, data))
    return known._replace(has_valid_samples=passes_on_host(check_data_values, data))


@filter_jit
def _compiled(
    function: Callable[..., tuple[T, Status]],
    model: Model | Bank,
    data: FilterData,
    method: AbstractMethod,
    options: tuple[Any, ...],
    mode: VmapMode,
    marks_failure: bool,
) -> tuple[T, Status]:
    def whole(model: Model | Bank, data: FilterData, method: AbstractMethod) -> tuple[T, Status]:
        def run(data: FilterData) -> tuple[T, Status]:
            return function(model, data, method, *options)

        if mode is VmapMode.SHARED_COVARIANCES and data.series:
            result, status = run_shared(run, first_of(model), data, method)
        else:
            result, status = run(dataclasses.replace(data, mapped=mode.is_batched))
        return nan_on_failure(result, status) if marks_failure else result, status

    if is_parallel(method):  # the CPU's version goes through the samples in sequence
        with ACCELERATOR(True):
            return whole(model, data, method)
    is_single = mode is VmapMode.NONE and isinstance(model, Model)
    return whole(model, data, method) if is_single else by_platform(whole, model, data, method)


def _filter_or_smooth(
    model: Model | Bank, data: FilterData, method: AbstractMethod, smooth: bool, noise: bool
) -> tuple[Estimate, Status]:
    estimate = run_estimator(model, data, method, smooth=smooth, noise=noise)
    return replace(estimate, status=None), estimate.status


def _log_likelihood(
    model: Model | Bank, data: FilterData, method: AbstractMethod
) -> tuple[Float[Array, ""], Status]:
    _refuse_with_fixed_gain(method, {"the likelihood": isinstance(method, AbstractFixedGain)})
    data = _only_filtered(data)
    if isinstance(model, Bank):
        value, status = bank_likelihood(model, data, method)
    else:
        forward, status = run_likelihood(make_estimator(model, data, method))
        value = forward.log_densities.sum()
    return value, unless_not_finite(status, value)


def _only_filtered(data: FilterData) -> FilterData:
    return dataclasses.replace(data, known=data.known._replace(only_filters=True))


def _refuse_with_fixed_gain(method: AbstractMethod, uses: dict[str, bool]) -> None:
    for use in (use for use, used in uses.items() if used):
        raise ValueError(
            f"{type(method).__name__} is not supported with {use}: it only filters one model's "
            "state, with a gain that is not Kalman's. The default method has no such limit."
        )


def _with_reports(
    model: Model | Bank,
    data: FilterData,
    method: AbstractMethod,
    gain: bool,
    terms: bool,
    particles: bool,
) -> FilterData:
    name, is_sampling = type(method).__name__, isinstance(method, AbstractSampling)
    if particles and not is_sampling:
        raise ValueError(f"particles=True is not supported with {name}. Use Particle or Ensemble.")
    if gain and is_sampling:
        raise ValueError(f"gain=True is not supported with {name}, which has no one gain.")
    data = dataclasses.replace(data, reports_particles=True) if particles else data
    if not (gain or terms):
        return data
    option, sensors = "gain=True" if gain else "likelihood_terms=True", first_of(model).sensors
    _refuse_with_fixed_gain(method, {option: isinstance(method, AbstractFixedGain)})
    if method._uses_kalman_bucy and any(
        isinstance(sensors[k], ContinuousSensor) for k in data.series
    ):
        raise ValueError(
            f"{option} is not supported with KalmanBucy, which makes no update at the samples of a "
            "ContinuousSensor. Use Kalman."
        )
    if gain and isinstance(model, Bank):
        raise ValueError("gain=True is not supported with a Bank, whose mixture has no one gain.")
    return dataclasses.replace(data, reports_gain=gain, reports_likelihood_terms=terms)


def _refuse_with_iterations(model: Model | Bank, data: FilterData, method: AbstractMethod) -> None:
    uses = {
        "lag": data.lag is not None,
        f"a Bank with {switched_by(model)}": switched_by(model) is not None,
        type(method).__name__: isinstance(method, AbstractSampling),
    }
    for use in (use for use, used in uses.items() if used):
        raise ValueError(
            f"iterations is not supported with {use}, which has no one path to linearize about."
        )


def _vmap_mode(model: Model | Bank, data: FilterData, method: AbstractMethod) -> VmapMode:
    """It must be called outside cfilt's own `jit`, which hides a `vmap`."""
    if not is_batched((model, data, method)):
        return VmapMode.UNKNOWN if is_under_vmap() else VmapMode.NONE
    designs = [(s._times, s.variance, s.args) for s in data.series.values()]
    if covariances_depend_on_values(model, method) or is_batched((model, designs)):
        return VmapMode.SEPARATE
    return VmapMode.SHARED_COVARIANCES


def covariances_depend_on_values(model: Model | Bank, method: AbstractMethod) -> bool:
    """Apart from which of the values are missing."""
    if isinstance(method, AbstractSampling):
        return True
    if isinstance(model, Bank):
        return bool(switched_by(model)) or covariances_depend_on_values(model._members, method)
    adaptive = (s.gate is not None or likelihood_of(s) is not None for s in model.sensors.values())
    return bool(nonlinear_parts(model)) or any(adaptive)
