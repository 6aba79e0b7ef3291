"""The epochs of a call: every instant at which something happens, in order."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._math.in_place import take_later
from cfilt._math.kinds import Kind
from cfilt._math.times import Times, widest_float
from cfilt._model.arrays import AnyArray
from cfilt._model.series import Series
from cfilt._timeline.clock import Clock
from cfilt._timeline.merge import merge, sorting_order
from cfilt._timeline.stamps import rounding_of
from cfilt._timeline.streams import INPUT, QUERY, Event, Stream, make_streams

T = TypeVar("T")

_SHORT = 64


@dataclasses.dataclass(frozen=True)
class Timeline:
    sizes: dict[Stream, int]  # no stream is empty
    start: Times
    times: Times
    gaps: Float[Array, " epochs"]  # before each epoch; whole steps, for a map
    stream: Int[Array, " epochs"]  # a position in `sizes`
    source: Int[Array, " epochs"] | None  # a position in the joined streams, if there are several
    query_order: Int[Array, " queries"] | None  # the order that sorts `at`
    track_order: Int[Array, " tracked"] | None
    row_kind: Kind

    def __len__(self) -> int:
        return sum(self.sizes.values())

    def number(self, stream: Stream) -> int:
        return list(self.sizes).index(stream)

    def instants(self, times: Times) -> Float[Array, "..."]:
        return times.as_instants(self.start)

    def departures(self) -> Float[Array, " epochs"]:
        """When each gap starts."""
        return jnp.append(self.instants(self.start), self.instants(self.times))[:-1]

    def passed(self, stream: Stream) -> Int[Array, " epochs"]:
        """How many of the stream's epochs come before each epoch."""
        here = (self.stream == self.number(stream)).astype(jnp.int32)
        return jnp.cumsum(here, dtype=jnp.int32) - here

    def held(self, stream: Stream, series: Series) -> Array:
        """The series' latest row in each gap."""
        values = jnp.reshape(series.values, (len(series.values), -1))
        return take(values, jnp.maximum(self.passed(stream) - 1, 0))

    def held_inputs(self, inputs: Any, dtype: np.dtype) -> Float[Array, "epochs inputs"]:
        """No columns, unless the inputs are a series."""
        if not isinstance(inputs, Series):
            return jnp.zeros((len(self), 0), dtype)
        return self.held(INPUT, inputs).astype(dtype)

    def open_spans(self, sensor: str) -> tuple[Int[Array, " epochs"], Bool[Array, " epochs"]]:
        """For each gap: a continuous sensor's next sample, and whether its span holds the gap."""
        sample, opening = Stream(Event.SAMPLE, sensor), Stream(Event.OPEN, sensor)
        pending = self.passed(sample)
        is_open = self.passed(opening) > pending if opening in self.sizes else pending > 0
        return pending, is_open & (pending < self.sizes[sample])

    def interleave(self, parts: Mapping[Stream, Array], blank: Array) -> Array:
        """One entry per epoch, from one per sample or one per stream; `blank` for the others."""
        filled = [
            jnp.broadcast_to(parts.get(stream, blank), (size, *blank.shape))
            for stream, size in self.sizes.items()
        ]
        joined = jnp.concatenate(filled) if filled else blank[None][:0]
        return joined if self.source is None else take(joined, self.source)

    def select(self, stream: Stream, per_epoch: Array) -> Array:
        """The entries at one stream's epochs."""
        if stream not in self.sizes:
            return per_epoch[:0]
        return per_epoch if self.source is None else take(per_epoch, self.epochs_of(stream))

    def epochs_of(self, stream: Stream) -> Int[Array, " size"]:
        first = sum(list(self.sizes.values())[: self.number(stream)])
        return self._places[first : first + self.sizes[stream]]

    def index_in_stream(self, epoch: Int[Array, ""]) -> Int[Array, ""]:
        if self.source is None:
            return epoch
        firsts = jnp.asarray(np.cumsum([0, *self.sizes.values()]), jnp.int32)
        return self.source[epoch] - firsts[self.stream[epoch]]

    def rows(self) -> tuple[Times, Int[Array, " rows"]]:
        """The time of each row of a result, and the epoch that holds its estimate."""
        times, epochs = self._rows()
        return Times(times.words, self.row_kind), epochs

    def _rows(self) -> tuple[Times, Int[Array, " rows"]]:
        is_sample = self._is(Event.SAMPLE)
        count = sum(size for stream, size in self.sizes.items() if stream.event == Event.SAMPLE)
        if self.query_order is not None:
            own = jnp.zeros_like(self.query_order)
            if len(own):
                own = own.at[self.query_order].set(self.epochs_of(QUERY))
            return self.times[own], own
        if count == len(self):
            return self.times, self._settled(is_sample)
        (own,) = jnp.nonzero(is_sample, size=count)
        return self.times[own], take(self._settled(is_sample), own)

    def at_rows(self, per_epoch: T, epochs: Int[Array, " rows"]) -> T:
        """The entries of each array at the epochs that `rows` gave."""
        if len(self) and all(stream.event == Event.SAMPLE for stream in self.sizes):
            return take_later(per_epoch, epochs)
        return jax.tree.map(lambda array: take(array, epochs), per_epoch)

    def last_within(self, times: Times, lag: AnyArray) -> Int[Array, " rows"]:
        """The last epoch that is at most `lag` after each time, found by bisection."""
        reach = lag + rounding_of(times, lag)

        def refine(found: Array, stride: Array) -> tuple[Array, None]:
            tried = jnp.minimum(found + stride, len(self) - 1)
            return jnp.where(self.times[tried] - times <= reach, tried, found), None

        strides = 2 ** jnp.arange(len(self).bit_length(), dtype=jnp.int32)[::-1]
        return lax.scan(refine, jnp.zeros(len(times), jnp.int32), strides)[0]

    def _is(self, event: Event) -> Array:
        return jnp.asarray([stream.event == event for stream in self.sizes] + [False])[self.stream]

    def _settled(self, is_sample: Array) -> Int[Array, " epochs"]:
        """For each epoch, the last sample at the same time, or itself if none follows."""

        def back(later: Array, epoch: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            position, sampled, tied = epoch
            last = jnp.where(sampled, jnp.maximum(later, position), later)
            return jnp.where(tied, last, -1), jnp.maximum(last, position)

        epochs = (jnp.arange(len(self), dtype=jnp.int32), is_sample, self.gaps == 0)
        return lax.scan(back, jnp.int32(-1), epochs, reverse=True)[1]

    @functools.cached_property
    def _places(self) -> Int[Array, " epochs"]:
        positions = jnp.arange(len(self), dtype=jnp.int32)
        if self.source is None:
            return positions
        if len(self) <= _SHORT:  # a scatter is a library call, which a stream's step must avoid
            return (self.source[None, :] == positions[:, None]).argmax(1).astype(jnp.int32)
        return jnp.zeros_like(positions).at[self.source].set(positions, unique_indices=True)


def take(array: Array, positions: Int[Array, " count"]) -> Array:
    return jnp.take(array, positions, axis=0, mode="clip")


def make_timeline(clock: Clock) -> Timeline:
    start = clock.start()
    orders = [None if t is None else sorting_order(t) for t in (clock.at, clock.track)]
    streams = make_streams(clock, *orders)
    sizes = {stream: len(schedule.times) for stream, schedule in streams.items()}
    none = Times((jnp.zeros(0, widest_float()),), start.kind)
    times = Times.join([schedule.times for schedule in streams.values()] or [none])
    if len(streams) > 1:
        ranks = Times.join([schedule.ranks for schedule in streams.values()])
        stream, source = merge(ranks, list(sizes.values()), clock.slack)
        times = Times(tuple(take(word, source) for word in times.words), times.kind)
    else:
        stream, source = jnp.zeros(len(times), jnp.int32), None
    gaps = times - Times.join([start, times])[:-1]
    if clock.step is not None:
        gaps = jnp.rint(lax.stop_gradient(gaps) / clock.step)
    return Timeline(
        sizes, start, times, gaps, stream, source, orders[0], orders[1], clock.row_kind()
    )
