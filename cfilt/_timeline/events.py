"""The `Timeline` of a call: every event (a measurement, a clone, a query, ...) in time order.

Each event source has sorted times, and a k-way merge interleaves them. An epoch is one event of the
merged sequence, and one step of the filter.
"""

import dataclasses
import enum
import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.control_flow import ACCELERATOR, gather_forward, on_accelerator
from cfilt._base.linalg import dynamic_index
from cfilt._base.native_loop import native_scan
from cfilt._base.pytrees import replace
from cfilt._base.status import Checks
from cfilt._base.times import Kind, Times, last_not_after, widest_float
from cfilt._model.coerce import AnyArray, Nonlinear, uses_time
from cfilt._model.dynamics import SDE, Map, dynamics_function
from cfilt._model.model import Model, coefficients_of, linear_part, point_size
from cfilt._model.series import Series
from cfilt._timeline.clock import Clock, MemoryTimes, Timestamps, rounding_of
from cfilt._timeline.data import FilterData, input_size

T = TypeVar("T")

_SHORT = 64  # up to this many epochs, a permutation is inverted by comparing all pairs
_COARSEST = 1e-4  # the largest rounding error of `t`, as a fraction of the record's length


class EventKind(enum.IntEnum):
    """What can happen at an epoch. At equal times, it happens in this order."""

    CHECKPOINT = enum.auto()  # `cfilt.online` resumes or saves its state, or a known mode switches
    CLONE = enum.auto()  # a state or an integral is cloned for a later measurement or for `track`
    OPEN_DELAYED = enum.auto()  # as `OPEN`, but earlier by the lag of a sliding memory
    MEASUREMENT = enum.auto()
    OPEN = enum.auto()  # an averaging window starts, for a series that states `window`
    BEGIN = enum.auto()  # a fixed memory starts to act on a continuous sensor
    INPUT = enum.auto()  # the held inputs change
    STEP = enum.auto()  # a map takes the next entry of a `PerStep`
    QUERY = enum.auto()  # a row of `at`


class EventSource(NamedTuple):
    """A sorted sequence of events of one kind, such as one sensor's measurements."""

    kind: EventKind
    sensor: str = ""
    term: int = -1  # which of the sensor's memories


CHECKPOINT = EventSource(EventKind.CHECKPOINT)
TRACK = EventSource(EventKind.CLONE)
INPUT = EventSource(EventKind.INPUT)
QUERY = EventSource(EventKind.QUERY)


class Schedule(NamedTuple):
    times: Times
    ranks: Times  # the same up to rounding; they decide the order


@dataclasses.dataclass(frozen=True)
class Timeline:
    """The epochs of a call, in the order in which the filter takes them."""

    sizes: dict[EventSource, int]  # no event source is empty
    start: Times
    times: Times
    intervals: Float[Array, " epochs"]  # before each epoch; whole steps, for a map
    source: Int[Array, " epochs"]  # a position in `sizes`
    position: Int[Array, " epochs"] | None  # in the joined sources, if there are several
    cursors: Int[Array, "epochs sources"] | None  # each source's next position, before each epoch
    query_order: Int[Array, " queries"] | None  # the order that sorts `at`
    track_order: Int[Array, " tracked"] | None
    row_kind: Kind
    has_row_per_epoch: bool  # each epoch is a sample, and no later one changes its row
    input_stride: int = 1  # one in so many changes of the inputs is an epoch

    def __len__(self) -> int:
        return sum(self.sizes.values())

    def number(self, source: EventSource) -> int:
        return list(self.sizes).index(source)

    def instants(self, times: Times) -> Float[Array, "..."]:
        return times.as_instants(self.start)

    def interval_starts(self) -> Float[Array, " epochs"]:
        """When the interval before each epoch starts."""
        return jnp.append(self.instants(self.start), self.instants(self.times))[:-1]

    def steps_before(self, step: float) -> Int[Array, " epochs"]:
        """How many steps of a map lie between `t0` and the start of each interval."""
        ends = jnp.rint(lax.stop_gradient(self.times - self.start[None]) / step)
        return (ends - self.intervals).astype(jnp.int32)

    def passed(self, source: EventSource) -> Int[Array, " epochs"]:
        """How many of a source's events come before each epoch."""
        if self.cursors is None:
            return jnp.arange(len(self), dtype=jnp.int32)
        number = self.number(source)
        return self.cursors[:, number] - sum(list(self.sizes.values())[:number])

    def held(self, source: EventSource, series: Series) -> Array:
        """The latest row of a series in each interval (a zero-order hold)."""
        values = jnp.reshape(series.values, (len(series.values), -1))
        return take(values, jnp.maximum(self.passed(source) - 1, 0))

    def held_inputs(self, inputs: Any, dtype: np.dtype) -> Float[Array, "epochs inputs"]:
        """The inputs in each interval. There are no columns unless the inputs are a series."""
        if not isinstance(inputs, Series):
            return jnp.zeros((len(self), 0), dtype)
        firsts = replace(inputs, values=inputs.values[:: self.input_stride])
        return self.held(INPUT, firsts).astype(dtype)

    def input_changes(
        self, times: Times
    ) -> tuple[Int[Array, "epochs stride"], Float[Array, "epochs stride"]]:
        """The samples of the inputs that may hold in each interval, and how far into it they start.

        One that does not hold there starts where the next does, or at the interval's end.
        """
        firsts = jnp.maximum(self.passed(INPUT) - 1, 0) * self.input_stride
        samples = firsts[:, None] + np.arange(self.input_stride, dtype=np.int32)[None, :]
        lengths = self.intervals[:, None]
        changes = Times(tuple(take(word, samples[:, 1:]) for word in times.words), times.kind)
        offsets = lengths - jax.vmap(operator.sub)(self.times, changes)
        # Unlike `clip`, these give a tie the whole derivative of one side.
        offsets = jnp.where(offsets > 0, offsets, 0)
        offsets = jnp.where((samples[:, 1:] < len(times)) & (offsets < lengths), offsets, lengths)
        return jnp.minimum(samples, len(times) - 1), jnp.pad(offsets, ((0, 0), (1, 0)))

    def open_windows(self, sensor: str) -> tuple[Int[Array, " epochs"], Bool[Array, " epochs"]]:
        """For each interval: a continuous sensor's next sample, and whether its window is open."""
        sample = EventSource(EventKind.MEASUREMENT, sensor)
        opening = EventSource(EventKind.OPEN, sensor)
        pending = self.passed(sample)
        is_open = self.passed(opening) > pending if opening in self.sizes else pending > 0
        return pending, is_open & (pending < self.sizes[sample])

    def interleave(self, parts: Mapping[EventSource, Array], blank: Array) -> Array:
        """One entry per epoch, from one per event or one per source. Other sources get `blank`."""
        filled = [
            jnp.broadcast_to(parts.get(source, blank), (size, *blank.shape))
            for source, size in self.sizes.items()
        ]
        joined = jnp.concatenate(filled) if filled else blank[None][:0]
        return joined if self.position is None else take(joined, self.position)

    def select(self, source: EventSource, per_epoch: Array) -> Array:
        """The entries at one event source's epochs."""
        if source not in self.sizes:
            return per_epoch[:0]
        return per_epoch if self.position is None else take(per_epoch, self.epochs_of(source))

    def epochs_of(self, source: EventSource) -> Int[Array, " size"]:
        first = sum(list(self.sizes.values())[: self.number(source)])
        return self._places[first : first + self.sizes[source]]

    def index_in_source(self, epoch: Int[Array, ""]) -> Int[Array, ""]:
        if self.position is None:
            return epoch
        firsts = jnp.asarray(np.cumsum([0, *self.sizes.values()]), jnp.int32)
        return self.position[epoch] - firsts[self.source[epoch]]

    def rows(self) -> tuple[Times, Int[Array, " rows"]]:
        """The time of each row of a result, and the epoch that holds its estimate."""
        times = Times(self.times.words, self.row_kind)
        if self.has_row_per_epoch:
            return times, jnp.arange(len(self), dtype=jnp.int32)
        sampled = [source.kind == EventKind.MEASUREMENT for source in self.sizes]
        is_sample = jnp.asarray([*sampled, False])[self.source]
        count = sum(itertools.compress(self.sizes.values(), sampled))
        if self.query_order is not None:
            own = jnp.zeros_like(self.query_order)
            if len(own):
                own = own.at[self.query_order].set(self.epochs_of(QUERY))
            return times[own], own
        if count == len(self):
            return times, self._last_tied_sample(is_sample)
        (own,) = jnp.nonzero(is_sample, size=count)
        return times[own], take(self._last_tied_sample(is_sample), own)

    def at_rows(self, per_epoch: T, epochs: Int[Array, " rows"]) -> T:
        """The entries of each array at the epochs that `rows` gave."""
        if self.has_row_per_epoch:
            return per_epoch
        if len(self) and all(source.kind == EventKind.MEASUREMENT for source in self.sizes):
            return gather_forward(per_epoch, epochs)
        return jax.tree.map(lambda array: take(array, epochs), per_epoch)

    def last_within(self, times: Times, lag: AnyArray) -> Int[Array, " rows"]:
        """The last epoch that is at most `lag` after each time."""
        return last_not_after(self.times, times, lag + rounding_of(times, lag))

    def _last_tied_sample(self, is_sample: Array) -> Int[Array, " epochs"]:
        """For each epoch, the last sample at the same time, or itself if none follows."""

        def back(later: Array, epoch: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            position, sampled, tied = epoch
            last = jnp.where(sampled, jnp.maximum(later, position), later)
            return jnp.where(tied, last, -1), jnp.maximum(last, position)

        positions, is_tied = jnp.arange(len(self), dtype=jnp.int32), self.intervals == 0
        if not on_accelerator():
            epochs = positions, is_sample, is_tied
            return native_scan(back, jnp.int32(-1), epochs, reverse=True)[1]
        next_is_tied = jnp.append(is_tied[1:], False)
        ends = lax.cummin(jnp.where(next_is_tied, len(self), positions), reverse=True)
        return jnp.maximum(take(lax.cummax(jnp.where(is_sample, positions, -1)), ends), positions)

    @functools.cached_property
    def _places(self) -> Int[Array, " epochs"]:
        positions = jnp.arange(len(self), dtype=jnp.int32)
        if self.position is None:
            return positions
        if len(self) <= _SHORT:  # a scatter is a library call, which an online step must avoid
            return (self.position[None, :] == positions[:, None]).argmax(1).astype(jnp.int32)
        return jnp.zeros_like(positions).at[self.position].set(positions, unique_indices=True)


def make_timeline(
    clock: Clock, *, has_no_ties: bool = False, input_stride: int = 1, steps: int = 0
) -> Timeline:
    """Merge the times of a call into epochs. `has_no_ties` is as in `Known`.

    Each of a map's first `steps` steps ends in an epoch.
    """
    start = clock.start()
    if clock.inputs is not None and input_stride > 1:
        clock = replace(clock, inputs=clock.inputs[::input_stride])
    at, track = (None if t is None else sorting_order(t) for t in (clock.at, clock.track))
    sources = _schedules(clock, at, track, steps)
    sizes = {source: len(schedule.times) for source, schedule in sources.items()}
    none = Times((jnp.zeros(0, widest_float()),), start.kind)
    times = Times.join([schedule.times for schedule in sources.values()] or [none])
    if len(sources) > 1:
        ranks = Times.join([schedule.ranks for schedule in sources.values()])
        source, position, cursors = _merge(ranks, list(sizes.values()), clock.slack)
        times = Times(tuple(take(word, position) for word in times.words), times.kind)
    else:
        source, position, cursors = jnp.zeros(len(times), jnp.int32), None, None
    intervals = Times.join([start, times]).intervals()
    if clock.step is not None:
        intervals = jnp.rint(lax.stop_gradient(intervals) / clock.step)
    rows = clock.row_kind(), has_no_ties and len(sources) == 1 and clock.at is None
    return Timeline(
        sizes, start, times, intervals, source, position, cursors, at, track, *rows, input_stride
    )


def _schedules(
    clock: Clock,
    query_order: Int[Array, " at"] | None,
    track_order: Int[Array, " track"] | None,
    steps: int,
) -> dict[EventSource, Schedule]:
    start, plain = clock.start(), {}
    for name, timestamps in clock.sensors.items():
        plain[EventSource(EventKind.MEASUREMENT, name)] = timestamps.times
        if timestamps.window is not None:
            plain[EventSource(EventKind.OPEN, name)] = timestamps.window_starts()
    if clock.at is not None and len(clock.at):
        plain[QUERY] = clock.at[query_order]

    # Events after the last row are clamped to it, so that they do not propagate the state.
    end = functools.reduce(Times.at_least, [times[-1] for times in plain.values()], start)
    if clock.inputs is not None:
        plain[INPUT] = clock.inputs.at_least(start).at_most(end)
    if clock.track is not None and len(clock.track):
        plain[TRACK] = clock.track[track_order].at_most(end)
    if steps and plain and clock.step is not None:
        ends = start[None].shifted(np.arange(1, steps + 1) * clock.step)
        plain[EventSource(EventKind.STEP)] = ends.at_most(end[None])
    if clock.checkpoints is not None:
        plain[CHECKPOINT] = clock.checkpoints
    sources = {}
    for name, term, memory in clock.memories():
        clone, timestamps = EventSource(EventKind.CLONE, name, term), clock.sensors[name]
        if memory.at is not None:
            plain[clone] = memory.at[None].at_most(end)
            if timestamps.continuous and memory.start is not None:
                begin = clone._replace(kind=EventKind.BEGIN)
                plain[begin] = memory.start[None].at_least(start).at_most(end)
            continue
        first, last = timestamps.windows_with(memory)
        sources[clone] = _delayed(last, timestamps, memory, start, end)
        if timestamps.window is not None:
            opening = clone._replace(kind=EventKind.OPEN_DELAYED)
            sources[opening] = _delayed(first, timestamps, memory, start, end)
    sources |= {source: Schedule(times, times) for source, times in plain.items()}
    return dict(sorted(sources.items(), key=lambda item: _precedence(item[0])))


def _delayed(
    times: Times, timestamps: Timestamps, memory: MemoryTimes, start: Times, end: Times
) -> Schedule:
    """The times of a sliding memory's clones. One that ties with another epoch goes first.

    That holds whichever way it was rounded. All such ties then break as for a slightly longer lag,
    which makes the derivative one-sided.
    """
    assert memory.lag is not None
    delayed = times.shifted(-memory.lag).at_most(end)
    if not timestamps.continuous:
        delayed = delayed.replaced(timestamps.times - times < 0, start)
    if timestamps.extent is not None:
        delayed = delayed.at_least(start)
    rounding = rounding_of(times, memory.lag)
    return Schedule(delayed, delayed.shifted(-lax.stop_gradient(rounding)))


def _precedence(source: EventSource) -> tuple[int, str, int, int]:
    # The two event sources of one memory stay together, so that ties break alike for both.
    group = EventKind.CLONE if source.kind == EventKind.OPEN_DELAYED else source.kind
    return group, source.sensor, source.term, source.kind


_Merged = tuple[Int[Array, " epochs"], Int[Array, " epochs"], Int[Array, "epochs sources"]]


def _merge(joined: Times, sizes: Sequence[int], slack: float) -> _Merged:
    """The `source`, `position` and `cursors` of a `Timeline`, for sources that lie end to end.

    Times within `slack` of each other tie, and ties go to the earlier source.
    """
    in_parallel = functools.partial(_merge_by_bisection, lax.stop_gradient(joined), sizes, slack)
    in_sequence = functools.partial(_merge_in_sequence, joined, sizes, slack)
    if ACCELERATOR.value is False:  # `by_platform` takes the rows' times from the CPU's version
        return lax.platform_dependent(cpu=in_sequence, default=in_parallel)
    return in_parallel() if on_accelerator() else in_sequence()


def _merge_in_sequence(joined: Times, sizes: Sequence[int], slack: float) -> _Merged:
    """It takes linear time, and on a CPU is many times faster than a sort."""
    words = lax.stop_gradient(jnp.stack(joined.words, axis=1))
    ends = jnp.asarray(np.cumsum(sizes), jnp.int32)
    sources = jnp.arange(len(sizes), dtype=jnp.int32)

    def time_at(position: Array) -> Times:
        return Times(tuple(dynamic_index(words, position)))

    def take_next(cursors: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        def earlier_of(other: Array, best: Array) -> Array:
            current, candidate = dynamic_index(cursors, best), dynamic_index(cursors, other)
            lead = time_at(current) - time_at(candidate)
            is_earlier = (candidate < dynamic_index(ends, other)) & (
                (current >= dynamic_index(ends, best)) | (lead > slack * joined.kind.ticks)
            )
            return jnp.where(is_earlier, other, best)

        first = lax.fori_loop(jnp.int32(1), jnp.int32(len(sizes)), earlier_of, jnp.int32(0))
        advanced = cursors + (sources == first).astype(jnp.int32)
        return advanced, (first, dynamic_index(cursors, first), cursors)

    return native_scan(take_next, ends - jnp.asarray(sizes, jnp.int32), None, sum(sizes))[1]


def _merge_by_bisection(joined: Times, sizes: Sequence[int], slack: float) -> _Merged:
    """The same in logarithmic depth: an event's epoch is the number of events before it."""
    starts, total = np.cumsum([0, *sizes], dtype=np.int32), sum(sizes)
    events = jnp.arange(total, dtype=jnp.int32)
    owners = (events[:, None] >= starts[None, 1:]).sum(1, dtype=jnp.int32)
    times, reach = Times(joined.words), slack * joined.kind.ticks

    def count_before(source: Array, first: Array, size: Array) -> Int[Array, " epochs"]:
        def refine(count: Array, stride: Array) -> tuple[Array, None]:
            tried = jnp.minimum(count + stride, size)
            lead = times - times[jnp.maximum(first + tried - 1, 0)]
            is_before = jnp.where(source < owners, lead >= -reach, lead > reach)
            return jnp.where(is_before, tried, count), None

        strides = 2 ** jnp.arange(max(sizes).bit_length(), dtype=jnp.int32)[::-1]
        found = lax.scan(refine, jnp.zeros(total, jnp.int32), strides)[0]
        return jnp.where(source == owners, events - first, found)

    each = jnp.asarray(np.stack([np.arange(len(sizes)), starts[:-1], sizes]), jnp.int32)
    counts = jax.vmap(count_before, out_axes=1)(*each)
    position = jnp.argsort(counts.sum(1)).astype(jnp.int32)
    return take(owners, position), position, take(counts, position) + starts[None, :-1]


def sorting_order(times: Times) -> Int[Array, " count"]:
    unchanged = jnp.arange(len(times), dtype=jnp.int32)
    words = lax.stop_gradient(times.words)
    in_order = (times.intervals() >= 0).all()
    sort = functools.partial(lax.sort, num_keys=len(words))
    return lax.cond(in_order, lambda: unchanged, lambda: sort((*words, unchanged))[-1])


def take(array: Array, positions: Int[Array, " count"]) -> Array:
    return jnp.take(array, positions, axis=0, mode="clip")


def check_instants(model: Model, data: FilterData, timeline: Timeline, checks: Checks) -> None:
    """Refuse times that float32 cannot resolve, if a user's function gets them as its `t`."""
    if widest_float().itemsize == 8 or not len(timeline) or timeline.times.kind.dated:
        return

    def too_coarse(_: Any, start: Any, length: Any) -> Any:
        return (length > 0) & (abs(start) * np.finfo(np.float32).eps > _COARSEST * length)

    if _depends_on_time(model, data):
        checks.fail_if(
            too_coarse,
            timeline.start.value,
            timeline.times[-1] - timeline.start,
            message="A function of t is not supported with timestamps this far from zero, since "
            "it gets t in float32. Count the timestamps from a nearby origin, give them as dates, "
            "or use float64.",
        )


def _depends_on_time(model: Model, data: FilterData) -> bool:
    x, size = jnp.zeros(point_size(model)), input_size(data)
    u, of_state = jnp.zeros(size) if size else None, [(model.dynamics.L, None)]
    for name, series in data.series.items():
        example = jax.tree.map(lambda leaf: jnp.asarray(leaf)[0], series.args)
        of_state.append((model.sensors[name].H, example))
    calls: list[tuple[Any, ...]] = [
        (f._call, x, u, args) for f, args in of_state if isinstance(f, Nonlinear)
    ]
    if isinstance(model.dynamics, SDE | Map):
        calls.append((dynamics_function(model.dynamics), x, u))
    calls += [(part.value,) for part in coefficients_of(linear_part(model)) if part.varies]
    return callable(data.inputs) or any(uses_time(*call) for call in calls)
