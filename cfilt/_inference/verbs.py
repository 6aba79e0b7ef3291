"""`filter`, `smooth` and `log_likelihood`."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from cfilt._inference.backward import footprint, run_backward
from cfilt._inference.crossing import Crosser, make_crosser
from cfilt._inference.estimate import Estimate
from cfilt._inference.forward import Trace, run_forward
from cfilt._inference.innovations import Surprise, innovations_by_sensor, surprise_of
from cfilt._inference.methods import AbstractMethod
from cfilt._inference.problem import Problem, admit, make_problem
from cfilt._inference.readings import Reader, make_reader, samples_of
from cfilt._inference.verdict import verdict
from cfilt._math.transition import Moments, leading
from cfilt._model.model import Model
from cfilt._model.series import Series
from cfilt._model.status import Status, spoiled, thrown
from cfilt._timeline.epochs import take
from cfilt._timeline.record import Record, working_precision


def filter(
    model: Model,
    data: Mapping[str, Series],
    *,
    at: Any = None,
    inputs: Any = None,
    method: AbstractMethod | None = None,
    throw: bool = True,
) -> Estimate:
    """Estimate the state at each time from the samples stamped up to then.

    Args:
        model: The system.
        data: A `Series` for each sensor that has samples.
        at: The times of the result's rows, in any order; a time past the data is a forecast.
            By default there is one row per sample of any sensor, in time order.
        inputs: The `u` of the dynamics: a `Series`, each value held until the next stamp, or a
            function of `t`.
        method: `Kalman()`, the default, or `KalmanBucy()`.
        throw: Raise on a failure. If false, the results are NaN and `.status` says why.
    """
    estimate = _filter(model, *admit(model, data, at, inputs, method))
    return thrown(estimate, estimate.status) if throw else estimate


def smooth(
    model: Model,
    data: Mapping[str, Series],
    *,
    at: Any = None,
    inputs: Any = None,
    method: AbstractMethod | None = None,
    throw: bool = True,
) -> Estimate:
    """Estimate the state at each time from all the samples. The arguments are those of `filter`."""
    estimate = _smooth(model, *admit(model, data, at, inputs, method))
    return thrown(estimate, estimate.status) if throw else estimate


def log_likelihood(
    model: Model,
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
    value, status = _log_likelihood(model, *admit(model, data, None, inputs, method))
    return thrown(value, status) if throw else value


@eqx.filter_jit
def _filter(model: Model, record: Record, method: AbstractMethod) -> Estimate:
    problem, crosser, reader = _prepare(model, record, method)
    trace, (beliefs, surprises) = run_forward(
        problem.prior(),
        crosser,
        reader,
        lambda step: (leading(step.update.belief, problem.layout.states), surprise_of(step)),
    )
    return _estimate(problem, trace, beliefs, surprises)


@eqx.filter_jit
def _smooth(model: Model, record: Record, method: AbstractMethod) -> Estimate:
    problem, crosser, reader = _prepare(model, record, method)
    trace, (footprints, surprises) = run_forward(
        problem.prior(), crosser, reader, lambda step: (footprint(step, crosser), surprise_of(step))
    )
    beliefs = run_backward(trace.last, footprints, crosser, reader, problem.layout.states)
    return _estimate(problem, trace, beliefs, surprises)


@eqx.filter_jit
def _log_likelihood(
    model: Model, record: Record, method: AbstractMethod
) -> tuple[Float[Array, ""], Status]:
    problem, crosser, reader = _prepare(model, record, method)
    trace, _ = run_forward(problem.prior(), crosser, reader, lambda _: None)
    status = verdict(problem, trace.failures)
    return spoiled(trace.log_densities.sum(), status), status


def _prepare(
    model: Model, record: Record, method: AbstractMethod
) -> tuple[Problem, Crosser, Reader]:
    problem = make_problem(model, record, method, working_precision(model, record))
    samples = {channel.name: samples_of(problem, channel) for channel in problem.channels}
    return problem, make_crosser(problem), make_reader(problem, samples)


def _estimate(problem: Problem, trace: Trace, beliefs: Moments, surprises: Surprise) -> Estimate:
    times, epochs = problem.timeline.rows()
    status = verdict(problem, trace.failures)
    mean, cov = (take(part, epochs) for part in beliefs)
    innovations = innovations_by_sensor(problem, surprises)
    return spoiled(
        Estimate(times, mean, cov, trace.log_densities.sum(), innovations, status), status
    )
