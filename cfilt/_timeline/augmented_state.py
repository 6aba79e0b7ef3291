"""The layout of the augmented state: `x`, then running integrals, then clones.

A continuous sensor measures an integral of the state, and a memory term a past state. Keeping both
in the state vector makes each measurement a function of the current state. The clones follow
Roumeliotis and Burdick, "Stochastic cloning: a generalized framework for processing relative state
measurements". Among the integrals, those of sliding memories come first.
"""

import dataclasses
from typing import NamedTuple

from cfilt._model.coefficients import Coefficient
from cfilt._model.coerce import MAX_AUGMENTED_STATES
from cfilt._model.sensors import SensorCoefficients
from cfilt._timeline.data import FilterData
from cfilt._timeline.events import TRACK, EventKind, EventSource, Timeline


class Integral(NamedTuple):
    """A running integral of `H x`, which is reset to zero at each event of `restart`."""

    place: slice
    H: Coefficient
    restart: EventSource


class CloneBuffer(NamedTuple):
    """A ring buffer of clones. The clone at a source's event `k` goes to slot `k % slots`."""

    first: int
    slots: int
    width: int

    @property
    def place(self) -> slice:
        return slice(self.first, self.first + self.slots * self.width)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the integrals and clones lie. Each `n_` field counts leading components."""

    integrals: dict[EventSource, Integral]  # by the event source that reads them
    clones: dict[EventSource, CloneBuffer]  # by the event source that fills them
    n_states: int  # `x`, with the states of any shaping filters
    n_clonable: int  # those that are ever cloned
    n_dynamic: int  # those that change within an interval
    n_fixed_columns: int  # those before the ring buffers, whose columns in `H` never move
    size: int


def make_layout(
    states: int,
    sensors: list[SensorCoefficients],
    data: FilterData,
    timeline: Timeline,
    integrated: bool,
) -> Layout:
    """Lay out the augmented state. Continuous sensors get integrals only if `integrated`."""
    integrals: dict[EventSource, Integral] = {}
    clones: dict[EventSource, CloneBuffer] = {}
    size = states

    def add_integral(reader: EventSource, H: Coefficient, opening: EventKind) -> None:
        nonlocal size
        # An `H` that changes with the sample is applied afterwards, to the integral of `x` itself.
        width = states if H.per_sample else H.shape[0]
        restart = reader._replace(kind=opening)
        place, size = slice(size, size + width), size + width
        integrals[reader] = Integral(place, H, restart if restart in timeline.sizes else reader)

    def add_clones(source: EventSource, slots: int, width: int) -> None:
        nonlocal size
        clones[source] = CloneBuffer(size, slots, width)
        size += slots * width

    capacities = dict(data.capacities)
    # A sliding memory has a capacity, and a fixed one has none.
    terms = [
        (EventSource(EventKind.CLONE, s.name, term), s, H, capacities.get((s.name, term)))
        for s in sensors
        for term, H in enumerate(s.memory)
    ]
    for source, sensor, H, capacity in terms:
        if capacity and sensor.continuous:
            add_integral(source, H, EventKind.OPEN_DELAYED)
    n_clonable = size
    for sensor in sensors:
        if sensor.continuous and integrated:
            add_integral(EventSource(EventKind.MEASUREMENT, sensor.name), sensor.H, EventKind.OPEN)
    n_dynamic = size
    for source, _, _, capacity in terms:
        if not capacity:
            add_clones(source, 1, states)
    n_fixed_columns = size
    for source, sensor, _, capacity in terms:
        if capacity:
            add_clones(source, capacity, sensor.size)
    if TRACK in timeline.sizes:
        add_clones(TRACK, timeline.sizes[TRACK], states)
    if size > max(MAX_AUGMENTED_STATES, states):
        raise ValueError(
            f"The state, with all that must be kept at once, has {size:,} components, and the "
            f"limit is {MAX_AUGMENTED_STATES:,}. Track fewer instants (smooth gives them all), "
            "shorten a lag or thin out its sensor's samples, or subtract a known delay from its "
            "timestamps."
        )
    return Layout(integrals, clones, states, n_clonable, n_dynamic, n_fixed_columns, size)
