"""A record laid out in time, with the samples, the inputs and the mode that hold in each gap."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cfilt._design.fixed_gain import held_signal
from cfilt._math.times import Times
from cfilt._model.checks import Checks
from cfilt._model.model import Model, channels_of
from cfilt._model.series import Series, check_series
from cfilt._timeline.clock import Clock
from cfilt._timeline.epochs import Timeline, make_timeline
from cfilt._timeline.record import Record
from cfilt._timeline.stamps import Stamps
from cfilt._timeline.streams import Event, Stream
from cfilt._timeline.time_checks import starts_late

# The changes of mode join the timeline as the samples of a sensor that no model has.
_SWITCH = Stream(Event.SAMPLE, "\0modes")


class Held(NamedTuple):
    mode: Int[Array, "*epochs"]
    signal: Float[Array, "*epochs m"]  # NaN where there is none
    inputs: Float[Array, "*epochs inputs"]
    opens: Bool[Array, "*epochs sensors"]  # a span of that sensor starts where the gap ends


def check_modes_told(modes: Series, count: int, origin: Clock, checks: Checks) -> None:
    check_series(modes, "modes", checks)
    checks.forbid(
        lambda xp, values: ~((values == xp.rint(values)) & (values >= 0) & (values < count)),
        modes.values,
        message=f"modes: sample {{index}} must be a whole number from 0 to {count - 1}.",
    )
    message = "modes start after t0, so nothing says which held at first. Add a sample at t0."
    checks.forbid(starts_late, origin, modes._times, message=message)


def timeline_with(clock: Clock, modes: Series) -> Timeline:
    start = clock.start()
    lasts = [stamps.times[-1] for stamps in clock.sensors.values()]
    if clock.at is not None and len(clock.at):
        lasts.append(clock.at[jnp.argmax(clock.at - start)])
    switches = modes._times.at_least(start).at_most(functools.reduce(Times.at_least, lasts, start))
    sensors = {**clock.sensors, _SWITCH.sensor: Stamps(switches, None, (), False)}
    return make_timeline(dataclasses.replace(clock, t0=start, sensors=sensors))


def rows_of(timeline: Timeline) -> Int[Array, " rows"]:
    """The epoch of each row. The estimate never jumps, so the order of ties does not matter."""
    if timeline.query_order is not None:
        return timeline.rows()[1]
    sampled = [stream.event == Event.SAMPLE and stream != _SWITCH for stream in timeline.sizes]
    count = int(np.dot(sampled, list(timeline.sizes.values())))
    return jnp.nonzero(jnp.asarray(sampled)[timeline.stream], size=count)[0]


def first_mode(clock: Clock, modes: Series) -> Int[Array, ""]:
    earlier = (modes._times - clock.start() <= 0).sum()
    return jnp.ravel(modes.values)[jnp.maximum(earlier - 1, 0)].astype(jnp.int32)


def held_in_gaps(
    timeline: Timeline, model: Model, record: Record, modes: Series, dtype: np.dtype
) -> Held:
    def opens(name: str) -> Bool[Array, " epochs"]:
        if name not in record.data:
            return jnp.zeros(len(timeline), bool)
        sample, opening = Stream(Event.SAMPLE, name), Stream(Event.OPEN, name)
        return timeline.stream == timeline.number(opening if opening in timeline.sizes else sample)

    return Held(
        timeline.held(_SWITCH, modes)[:, 0].astype(jnp.int32),
        held_signal(model, record, timeline, dtype),
        timeline.held_inputs(record.inputs, dtype),
        jnp.stack([opens(channel.name) for channel in channels_of(model)], axis=1),
    )
