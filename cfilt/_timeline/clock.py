"""All the times of a call, apart from the values that they stamp."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from cfilt._math.pytrees import pytree, static
from cfilt._math.times import Times
from cfilt._model.arrays import AnyArray
from cfilt._model.dynamics import LinearMap
from cfilt._model.model import Model
from cfilt._model.sensors import ContinuousSensor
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

    @staticmethod
    def of(model: Model, record: Record) -> "Clock":
        if model._t0 is None and not record.data and record.at is not None:
            raise ValueError("With no samples, at= needs the model's t0 stated.")
        sensors = {}
        for name, series in record.data.items():
            sensor = model.sensors[name]
            recalls = tuple(Recall(term._at, term.lag, term._start) for term in sensor.memory)
            continuous = isinstance(sensor, ContinuousSensor)
            sensors[name] = Stamps(series._times, series.window, recalls, continuous)
        inputs = record.inputs._times if isinstance(record.inputs, Series) else None
        step = model.dynamics.step if isinstance(model.dynamics, LinearMap) else None
        return Clock(model._t0, sensors, record.at, inputs, record.track, record.lag, step)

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
            name: Stamps(stamps.times, stamps.window, (), stamps.continuous)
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
