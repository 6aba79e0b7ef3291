"""Drawing states and samples from a model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cfilt._experiment.drawing.bank_draws import draw_from_bank
from cfilt._experiment.drawing.draws import draw
from cfilt._experiment.drawing.jumps import room_for_jumps
from cfilt._inference.banks.members import admit_either
from cfilt._inference.methods import AbstractMethod, Extended
from cfilt._inference.problem import make_problem
from cfilt._math.ode import Integrator
from cfilt._math.pytrees import altered
from cfilt._math.times import Times
from cfilt._model.arrays import as_count, require_kind
from cfilt._model.bank import Bank, first_of, member
from cfilt._model.model import Model, nonlinear_parts, state_size
from cfilt._model.series import Series
from cfilt._model.status import Status, spoiled, thrown
from cfilt._timeline.blank import blank_data
from cfilt._timeline.clock import Clock
from cfilt._timeline.record import Record, working_precision


class Truth(eqx.Module):
    """A simulated trajectory, with the rows that `filter` gives for the same stamps and `at`.

    Attributes:
        states: The state at each of `times`.
        status: Whether the call succeeded. If it did not, the states and samples are NaN.
        modes: For a `Bank`, the number of the member that holds at each of `times`.
        path: For a `Bank`, that number from `t0` and from each jump on, as `jump.filter` takes its
            `modes`. Room for jumps that did not happen is filled with repeats at the last time.
    """

    _times: Times
    states: Float[Array, "rows n"]
    status: Status
    modes: Int[Array, " rows"] | None = None
    path: Series | None = None

    @property
    def times(self) -> Any:
        """The time of each row, in the kind that the stamps or `at` were given in."""
        return self._times.as_given()


def simulate(
    key: PRNGKeyArray,
    model: Model | Bank,
    times: Mapping[str, Any],
    *,
    at: Any = None,
    inputs: Any = None,
    window: Mapping[str, Any] | None = None,
    integrator: Integrator | None = None,
    max_jumps: int | None = None,
    throw: bool = True,
) -> tuple[Truth, dict[str, Series]]:
    """Draw states and samples from their exact joint distribution.

    Args:
        key: A JAX random key.
        model: The system. From a `Bank`, one member is drawn, or with `rates` a path of them.
        times: The stamps of each sensor that takes samples.
        at: The times of the truth's rows; by default one row per sample.
        inputs: As in `filter`.
        window: The `window` of a continuous sensor's `Series`, by sensor name. Without one, the
            first sample only opens the channel, and is NaN.
        integrator: As in `Kalman`.
        max_jumps: The most jumps that a `Bank` with `rates` may make; one more is a failure. By
            default there is ample room, but where the rates or the times are traced, only for 256
            jumps or one per sample. It has no other effect on what is drawn.
        throw: As in `filter`.

    Returns:
        The truth, and the data as `filter` takes them.
    """
    plan = plan_simulation(model, times, at, inputs, window, integrator, max_jumps)
    truth, values = _simulate(key, plan)
    if throw:
        truth, values = thrown((truth, values), truth.status)
    return truth, plan.data(values)


class Simulation(eqx.Module):
    """All that a draw needs but its key."""

    model: Model | Bank
    blank: dict[str, Series]
    record: Record
    method: AbstractMethod
    room: int = eqx.field(static=True)  # for jumps

    def draw(self, key: PRNGKeyArray, *, mapped: bool = False) -> tuple[Truth, dict[str, Array]]:
        """Inside compiled code. A failure is in the status, and not yet marked with NaN."""
        model, record, method = self.model, self.record, self.method
        if isinstance(model, Bank):
            drawn, model = draw_from_bank(key, model, record, method, self.room), member(model, 0)
        else:
            record = dataclasses.replace(record, mapped=mapped and bool(nonlinear_parts(model)))
            dtype = working_precision(model, record, with_values=False)
            drawn = draw(key, make_problem(model, record, method, dtype))
        states = drawn.states[:, : state_size(model)]
        return Truth(drawn.times, states, drawn.status, drawn.modes, drawn.path), drawn.values

    def data(self, values: dict[str, Array]) -> dict[str, Series]:
        return self.blank | {k: altered(self.blank[k], values=own) for k, own in values.items()}


def plan_simulation(
    model: Model | Bank,
    times: Mapping[str, Any],
    at: Any,
    inputs: Any,
    window: Mapping[str, Any] | None,
    integrator: Integrator | None,
    max_jumps: int | None,
) -> Simulation:
    require_kind(model, Model | Bank, "model", "a cfilt.Model or a cfilt.Bank")
    first = first_of(model)
    blank = blank_data(first, times, {} if window is None else window)
    method = Extended(form="covariance", integrator=integrator)
    record, _ = admit_either(model, blank, method, at=at, inputs=inputs)
    room = 0 if max_jumps is None else as_count(max_jumps, "max_jumps")
    if not room and isinstance(model, Bank) and model.rates is not None:
        room = room_for_jumps(model.rates, Clock.of(first, record))
    return Simulation(model, blank, record, method, room)


@eqx.filter_jit
def _simulate(key: PRNGKeyArray, plan: Simulation) -> tuple[Truth, dict[str, Array]]:
    truth, values = plan.draw(key)
    return spoiled((truth, values), truth.status)
