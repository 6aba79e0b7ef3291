"""The sorted streams of things that happen, before they are merged."""

import enum
import functools
from typing import NamedTuple

from jax import lax
from jaxtyping import Array, Int

from cfilt._math.times import Times
from cfilt._timeline.clock import Clock
from cfilt._timeline.stamps import Recall, Stamps, rounding_of


class Event(enum.IntEnum):
    """What can happen at an epoch. At equal times, it happens in this order."""

    MARK = enum.auto()  # a stream resumes here, or saves its state
    COPY = enum.auto()  # something is put on a shelf for later
    OPEN_DELAYED = enum.auto()  # a capped window starts, as a sliding memory sees it
    SAMPLE = enum.auto()
    OPEN = enum.auto()  # a capped window starts
    BEGIN = enum.auto()  # a fixed memory starts to act on a signal
    INPUT = enum.auto()
    QUERY = enum.auto()


class Stream(NamedTuple):
    event: Event
    sensor: str = ""
    term: int = -1  # which of the sensor's memories


MARK = Stream(Event.MARK)
TRACK = Stream(Event.COPY)
INPUT = Stream(Event.INPUT)
QUERY = Stream(Event.QUERY)


class Schedule(NamedTuple):
    times: Times
    ranks: Times  # the same up to rounding; they decide the order


def make_streams(
    clock: Clock, query_order: Int[Array, " at"] | None, track_order: Int[Array, " track"] | None
) -> dict[Stream, Schedule]:
    start, plain = clock.start(), {}
    for name, stamps in clock.sensors.items():
        plain[Stream(Event.SAMPLE, name)] = stamps.times
        if stamps.window is not None:
            plain[Stream(Event.OPEN, name)] = stamps.openings()
    if clock.at is not None and len(clock.at):
        plain[QUERY] = clock.at[query_order]

    # What outlasts every row must not move the state any further.
    end = functools.reduce(Times.at_least, [times[-1] for times in plain.values()], start)
    if clock.inputs is not None:
        plain[INPUT] = clock.inputs.at_least(start).at_most(end)
    if clock.track is not None and len(clock.track):
        plain[TRACK] = clock.track[track_order].at_most(end)
    if clock.marks is not None:
        plain[MARK] = clock.marks
    streams = {}
    for name, term, recall in clock.recalls():
        copy, stamps = Stream(Event.COPY, name, term), clock.sensors[name]
        if recall.at is not None:
            plain[copy] = recall.at[None].at_most(end)
            if stamps.continuous and recall.start is not None:
                begin = copy._replace(event=Event.BEGIN)
                plain[begin] = recall.start[None].at_least(start).at_most(end)
            continue
        first, last = stamps.spans_with(recall)
        streams[copy] = _delayed(last, stamps, recall, start, end)
        if stamps.window is not None:
            opening = copy._replace(event=Event.OPEN_DELAYED)
            streams[opening] = _delayed(first, stamps, recall, start, end)
    streams |= {stream: Schedule(times, times) for stream, times in plain.items()}
    return dict(sorted(streams.items(), key=lambda item: _precedence(item[0])))


def _delayed(times: Times, stamps: Stamps, recall: Recall, start: Times, end: Times) -> Schedule:
    """A delayed time that meets another epoch goes first, whichever way it was rounded.

    All such ties then break as for a slightly longer lag, which makes the derivative one-sided.
    """
    assert recall.lag is not None
    delayed = times.shifted(-recall.lag).at_most(end)
    if not stamps.continuous:
        delayed = delayed.replaced(stamps.times - times < 0, start)
    if stamps.extent is not None:
        delayed = delayed.at_least(start)
    rounding = rounding_of(times, recall.lag)
    return Schedule(delayed, delayed.shifted(-lax.stop_gradient(rounding)))


def _precedence(stream: Stream) -> tuple[int, str, int, int]:
    # The two streams of one memory stay together, so that ties break alike for both.
    group = Event.COPY if stream.event == Event.OPEN_DELAYED else stream.event
    return group, stream.sensor, stream.term, stream.event
