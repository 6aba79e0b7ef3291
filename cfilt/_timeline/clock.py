"""All the times of a call, apart from the values that they stamp."""

import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from cfilt._math.kinds import NUMBERS, SECOND, Kind
from cfilt._math.pytrees import pytree, static
from cfilt._math.times import Times
from cfilt._model.arrays import AnyArray
from cfilt._model.dynamics import step_of
from cfilt._model.model import Model
from cfilt._model.sensors import ContinuousSensor, memory_name
from cfilt._model.series import Series
from cfilt._timeline.record import Record
from cfilt._timeline.stamps import Recall, Stamps


@pytree
class Clock:
    t0: Times | None
    sensors: dict[str, Stamps]
    at: Times | None
    inputs: Times | None
    track: Times | None
    lag: AnyArray | None
    step: float | None = static()
    marks: Times | None = None

    @staticmethod
    def of(model: Model, record: Record) -> "Clock":
        if model._t0 is None and not record.data and record.at is not None:
            raise ValueError("With no samples, at= needs the model's t0 stated.")
        sensors = {}
        for name, series in record.data.items():
            sensor = model.sensors[name]
            recalls = tuple(Recall(term._at, term.lag, term._start) for term in sensor.memory)
            continuous = isinstance(sensor, ContinuousSensor)
            sensors[name] = Stamps(
                series._times, series.window, recalls, continuous, series._extent
            )
        inputs = record.inputs._times if isinstance(record.inputs, Series) else None
        step = step_of(model.dynamics)
        clock = Clock(
            model._t0, sensors, record.at, inputs, record.track, record.lag, step, record.marks
        )
        return clock._in_one_kind(model._unit)

    def _in_one_kind(self, unit: float) -> "Clock":
        """Refuse a mix of dates and numbers, and tell the dates the model's unit."""
        places = {f"sensor {name!r}": stamps.times for name, stamps in self.sensors.items()}
        others = {"t0": self.t0, "at": self.at, "inputs": self.inputs, "track": self.track}
        for name, term, recall in self.recalls():
            others[f"{memory_name(name, term)}: at"] = recall.at
            others[f"{memory_name(name, term)}: start"] = recall.start
        places |= {place: times for place, times in others.items() if times is not None}
        kinds = {times.kind.name: place for place, times in reversed(places.items())}
        if len(kinds) > 1:
            found = ", and ".join(f"{place} has {kind}" for kind, place in kinds.items())
            raise ValueError(f"The times of one call must not mix dates with numbers: {found}.")
        if NUMBERS.name in kinds and unit != SECOND:
            raise ValueError(
                f"The model's time_unit is for dates, but {kinds[NUMBERS.name]} has numbers. Give "
                "dates, or leave time_unit out and count the stamps in the model's own unit."
            )
        if kinds.keys() <= {NUMBERS.name}:
            return self

        def told(node: Any) -> Any:
            if not isinstance(node, Times):
                return node
            return Times(node.words, dataclasses.replace(node.kind, unit=unit))

        return jax.tree.map(told, self, is_leaf=lambda node: isinstance(node, Times))

    def row_kind(self) -> Kind:
        """What the times of a result come back as."""
        sources = [s.times for s in self.sensors.values()] if self.at is None else [self.at]
        return functools.reduce(operator.or_, [times.kind for times in sources] or [NUMBERS])

    @property
    def slack(self) -> float:
        """Times this close are the same time: those of one step of a map."""
        return 0.0 if self.step is None else self.step / 2

    def start(self) -> Times:
        """When the prior holds."""
        if self.t0 is not None:
            return self.t0
        firsts = [stamps.earliest() for stamps in self.sensors.values()]
        if not firsts:
            return Times.split(np.zeros(())) if self.inputs is None else self.inputs[0]
        return functools.reduce(Times.at_most, firsts)

    def origin(self) -> "Clock":
        """Only what `start` needs, so that other traced times do not put a check off."""
        bare = {
            name: dataclasses.replace(stamps, recalls=())
            for name, stamps in self.sensors.items()
            if self.t0 is None
        }
        inputs = None if bare or self.t0 is not None else self.inputs
        return Clock(self.t0, bare, None, inputs, None, None, self.step)

    def recalls(self) -> Iterator[tuple[str, int, Any]]:
        """Each memory term, with its sensor's name and its place in that sensor."""
        for name, stamps in self.sensors.items():
            for term, recall in enumerate(stamps.recalls):
                yield name, term, recall
