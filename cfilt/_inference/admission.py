"""The checks that must come before `jit` hides the values, and which options clash."""

from collections.abc import Mapping
from typing import Any

from cfilt._inference.methods import (
    AbstractLinearizing,
    AbstractMethod,
    Extended,
    Kalman,
    KalmanBucy,
    is_parallel,
)
from cfilt._model.arrays import require_kind
from cfilt._model.checks import AT_ONCE
from cfilt._model.dynamics import step_of
from cfilt._model.gaussian import require_proper
from cfilt._model.model import Model, nonlinear_parts
from cfilt._model.series import Series
from cfilt._timeline.capacity import with_capacities
from cfilt._timeline.clock import Clock
from cfilt._timeline.record import Record, check_inputs_known, make_record
from cfilt._timeline.time_checks import check_clock


def admit(
    model: Model,
    data: Mapping[str, Series],
    method: AbstractMethod | None,
    *,
    at: Any = None,
    inputs: Any = None,
    track: Any = None,
    lag: Any = None,
) -> tuple[Record, AbstractMethod]:
    method = admit_method(model, method)
    record = make_record(model, data, at, inputs, track, lag)
    clock = Clock.of(model, record)
    check_clock(clock, AT_ONCE)
    check_inputs_known(record, AT_ONCE)
    return with_capacities(model, record, clock), method


def admit_method(model: Model, method: AbstractMethod | None) -> AbstractMethod:
    require_kind(model, Model, "model", "a cfilt.Model or a cfilt.Bank")
    nonlinear = nonlinear_parts(model)
    if method is None:
        return _EXTENDED if nonlinear else _KALMAN
    require_kind(method, AbstractMethod, "method", "a method, such as cfilt.Kalman()")
    name, kind = type(method).__name__, type(model.dynamics).__name__
    if nonlinear and not isinstance(method, AbstractLinearizing):
        part = next(iter(nonlinear))
        raise ValueError(f"{name} clashes with {part}. Use Extended() or Unscented().")
    if step_of(model.dynamics):
        if isinstance(method, KalmanBucy):
            raise ValueError(f"KalmanBucy clashes with a {kind}: it needs continuous time.")
        if method.integrator is not None:
            raise ValueError(f"An integrator clashes with a {kind}, which has nothing to solve.")
    if isinstance(method, KalmanBucy):
        require_proper(model.prior, name)
    if is_parallel(method):
        require_proper(model.prior, "parallel=True")
        for name, sensor in model.sensors.items():
            if sensor.gate is not None or sensor.angles:
                raise ValueError(
                    f"sensor {name!r}: {'angles' if sensor.angles else 'a Gate'} clashes with "
                    "parallel=True, since each sample is then judged by the estimate before it."
                )
    return method


_KALMAN, _EXTENDED = Kalman(), Extended()
