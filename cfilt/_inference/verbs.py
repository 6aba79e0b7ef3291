"""`filter`, `smooth` and `log_likelihood`."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from cfilt._inference.banks.members import admit_either
from cfilt._inference.banks.passes import bank_likelihood, run_bank
from cfilt._inference.engine import make_engine
from cfilt._inference.estimate import Estimate
from cfilt._inference.forward import run_forward
from cfilt._inference.methods import AbstractFixedGain, AbstractMethod
from cfilt._inference.passes import run_filter, run_smoother
from cfilt._inference.sharing import Mapped, mapped_in, run_mapped
from cfilt._inference.unwhitening import unwhitened
from cfilt._inference.verdict import verdict
from cfilt._model.bank import Bank, member
from cfilt._model.model import Model
from cfilt._model.series import Series
from cfilt._model.status import Status, spoiled, thrown
from cfilt._timeline.record import Record


def filter(
    model: Model | Bank,
    data: Mapping[str, Series],
    *,
    at: Any = None,
    inputs: Any = None,
    track: Any = None,
    noise: bool = False,
    method: AbstractMethod | None = None,
    throw: bool = True,
) -> Estimate:
    """Estimate the state at each time from the samples stamped up to then.

    Args:
        model: The system, or a `Bank` of candidates for it.
        data: A `Series` for each sensor that has samples.
        at: The times of the result's rows, in any order; a time past the data is a forecast.
            By default there is one row per sample of any sensor, in time order.
        inputs: The `u` of the dynamics: a `Series`, each value held until the next stamp, or a
            function of `t`.
        track: Instants `tau` whose `x(tau)` is estimated along the way, as `.tracked`.
        noise: Also estimate the colored noises, as `.noise`.
        method: `Kalman()`, or for a nonlinear model `Extended()`, by default. The others are
            `KalmanBucy()`, `Unscented()` and `colored.Direct()`.
        throw: Raise on a failure. If false, the results are NaN and `.status` says why.
    """
    record, method = admit_either(model, data, method, at=at, inputs=inputs, track=track)
    estimate = _estimate(model, record, method, False, bool(noise), mapped_in(model, record))
    return thrown(estimate, estimate.status) if throw else estimate


def smooth(
    model: Model | Bank,
    data: Mapping[str, Series],
    *,
    at: Any = None,
    inputs: Any = None,
    lag: Any = None,
    noise: bool = False,
    method: AbstractMethod | None = None,
    throw: bool = True,
) -> Estimate:
    """Estimate the state at each time from all the samples.

    With `lag`, each row uses only the samples stamped up to `lag` after it. The other arguments are
    those of `filter`.
    """
    record, method = admit_either(model, data, method, at=at, inputs=inputs, lag=lag)
    estimate = _estimate(model, record, method, True, bool(noise), mapped_in(model, record))
    return thrown(estimate, estimate.status) if throw else estimate


def log_likelihood(
    model: Model | Bank,
    data: Mapping[str, Series],
    *,
    inputs: Any = None,
    method: AbstractMethod | None = None,
    throw: bool = False,
) -> Float[Array, ""]:
    """The log-density of the data, with all constants. It keeps no trajectory.

    The arguments are those of `filter`. By default a failure gives NaN, from which an optimizer
    can step back; `throw=True` raises it with its cause.
    """
    record, method = admit_either(model, data, method, inputs=inputs)
    value, status = _log_likelihood(model, record, method, mapped_in(model, record))
    return thrown(value, status) if throw else value


def estimate_of_either(
    model: Model | Bank,
    record: Record,
    method: AbstractMethod,
    *,
    smooth: bool,
    noise: bool = False,
) -> Estimate:
    """Inside compiled code. A failure is in the status, and not yet marked with NaN."""
    if isinstance(method, AbstractFixedGain):
        uses = {"smooth": smooth, "a Bank": isinstance(model, Bank), "noise=True": noise}
        _refuse(method, {**uses, "track": record.track is not None})
        assert isinstance(model, Model)
        estimate = method._filter(model, record)
    elif isinstance(model, Bank):
        estimate, model = run_bank(model, record, method, smooth=smooth), member(model, 0)
    else:
        run = run_smoother if smooth else run_filter
        estimate, _, _ = run(make_engine(model, record, method))
    return unwhitened(estimate, model, noise=noise)


@eqx.filter_jit
def _estimate(
    model: Model | Bank,
    record: Record,
    method: AbstractMethod,
    smooth: bool,
    noise: bool,
    mapped: Mapped,
) -> Estimate:
    def run(record: Record) -> Estimate:
        return estimate_of_either(model, record, method, smooth=smooth, noise=noise)

    estimate = run_mapped(run, record, mapped)
    return spoiled(estimate, estimate.status)


@eqx.filter_jit
def _log_likelihood(
    model: Model | Bank, record: Record, method: AbstractMethod, mapped: Mapped
) -> tuple[Float[Array, ""], Status]:
    def run(record: Record) -> tuple[Float[Array, ""], Status]:
        if isinstance(model, Bank):
            return bank_likelihood(model, record, method)
        engine = make_engine(model, record, method)
        trace, _ = run_forward(engine, lambda _: None)
        return trace.log_densities.sum(), verdict(engine.problem, trace.failures)

    _refuse(method, {"the likelihood": isinstance(method, AbstractFixedGain)})
    value, status = run_mapped(run, record, mapped)
    return spoiled(value, status), status


def _refuse(method: AbstractMethod, uses: dict[str, bool]) -> None:
    for use in (use for use, used in uses.items() if used):
        raise ValueError(
            f"{type(method).__name__} clashes with {use}: it only filters one model's state, with "
            "a gain that is not Kalman's. The default method has no such limit."
        )
