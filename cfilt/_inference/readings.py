"""Each epoch's sample, as a linear reading of the whole state. Sensors are padded to the widest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._inference.bending import make_bender
from cfilt._inference.problem import Problem
from cfilt._inference.samples import check_capacity, memory_slots, samples_of
from cfilt._math.anomalies import complement
from cfilt._math.conditioning import Reading
from cfilt._math.matrices import pad_to
from cfilt._math.transition import Moments
from cfilt._model.sensors import Channel
from cfilt._timeline.epochs import Timeline
from cfilt._timeline.streams import Event, Stream


class Sighting(NamedTuple):
    """An epoch's sample. Its two readings differ only under `anomaly_directions`."""

    recorded: Reading
    clean: Reading
    shift: Float[Array, " m"]  # what linearizing took from the value


class Reader(NamedTuple):
    """`read` turns one epoch's entry of `schedule` into its sample.

    If the reader is `bent`, the sample is linear only about the belief that `read` is given too.
    """

    schedule: Any
    read: Callable[..., Sighting]
    bent: bool


class _Entry(NamedTuple):
    stream: Int[Array, ""] | None
    H: Float[Array, "m settled"] | None
    R: Float[Array, "m m"] | None
    value: Float[Array, " m"]
    weight: Float[Array, ""] | None
    ignored: Bool[Array, " m"] | None
    slots: list[Array]  # on each shelf of a sliding memory; -1 for none
    projection: Float[Array, "m m"] | None
    bending: Any


def make_reader(problem: Problem) -> Reader:
    timeline, layout, dtype, width = problem.timeline, problem.layout, problem.dtype, problem.width
    Hs, Rs, values, weights, ignored, projections = {}, {}, {}, {}, {}, {}
    foreknown, bender = problem.record.missing is not None, make_bender(problem)
    for channel in problem.channels:
        stream = Stream(Event.SAMPLE, channel.name)
        H, R, own, weight, missing = samples_of(problem, channel)
        Hs[stream], Rs[stream] = pad_to(H, width, layout.settled), pad_to(R, width, width)
        values[stream] = pad_to(own, width, fill=jnp.nan)
        if weight is not None:
            weights[stream] = weight
        masks = [missing if foreknown else None, problem.anomalous(channel)]
        if problem.is_signal(channel):
            ignored[stream] = jnp.ones(width, bool)
        elif given := [mask for mask in masks if mask is not None]:
            ignored[stream] = pad_to(given[0] | given[-1], width, fill=True)
        if (rows := clean_rows(problem, channel, ~missing)) is not None:
            projections[stream] = pad_to(rows, width, width)

    sliding = [Stream(Event.COPY, *term) for term, _ in problem.record.capacities]
    for stream in sliding:
        check_capacity(problem, stream)

    def interleave(parts: dict[Stream, Array], blank: Array) -> Array | None:
        return timeline.interleave(parts, blank) if parts else None

    H_each, H_of = _tabulate(timeline, Hs, jnp.zeros((width, layout.settled), dtype))
    R_each, R_of = _tabulate(timeline, Rs, jnp.zeros((width, width), dtype))
    schedule = _Entry(
        timeline.stream if len(timeline.sizes) > 1 else None,
        H_each,
        R_each,
        timeline.interleave(values, jnp.full(width, jnp.nan, dtype)),
        interleave(weights, jnp.ones((), dtype)),
        interleave(ignored, jnp.full(width, foreknown)),
        [
            timeline.interleave(
                {Stream(Event.SAMPLE, stream.sensor): memory_slots(problem, stream)}, jnp.int32(-1)
            )
            for stream in sliding
        ],
        interleave(projections, jnp.eye(width, dtype=dtype)),
        bender and bender.schedule,
    )

    def read(entry: _Entry, around: Moments | None = None) -> Sighting:
        columns, R = [H_of(entry.H, entry.stream)], R_of(entry.R, entry.stream)
        for stream, slot in zip(sliding, entry.slots, strict=True):
            _, slots, size = layout.shelves[stream]
            rows, places = jnp.indices((width, slots * size), jnp.int32)
            columns.append(((places == slot * size + rows) & (rows < size)).astype(dtype))
        H = pad_to(jnp.concatenate(columns, axis=1), layout.size)
        if entry.weight is not None:
            H, R = entry.weight * H, entry.weight * R
        # Unlike the values, a mask may be the same for a whole `vmap`, and so the covariances too.
        usable = jnp.ones(width, bool) if foreknown else ~jnp.isnan(entry.value)
        usable = usable if entry.ignored is None else usable & ~entry.ignored
        recorded, shift = Reading(H, R, entry.value, usable), jnp.zeros(width, dtype)
        if bender is not None and around is not None:
            recorded, shift = bender.bend(entry.bending, recorded, around)
        clean = recorded if entry.projection is None else recorded.along(entry.projection)
        return Sighting(recorded, clean, shift)

    return Reader(schedule, read, bender is not None)


def clean_rows(
    problem: Problem, channel: Channel, present: Bool[Array, "samples m"]
) -> Float[Array, "samples m m"] | None:
    """The combinations of each sample's components that its `anomaly_directions` leave clean."""
    directions = problem.directions(channel)
    return None if directions is None else jax.vmap(complement)(directions, present)


def _tabulate(
    timeline: Timeline, parts: dict[Stream, Array], blank: Array
) -> tuple[Array | None, Callable[[Any, Any], Array]]:
    """A matrix for each epoch, stored once per stream unless some sensor's differs by sample."""
    if any(part.ndim > blank.ndim for part in parts.values()):
        return timeline.interleave(parts, blank), lambda own, _: own
    table = [parts.get(stream, blank) for stream in timeline.sizes] or [blank]
    if len(table) == 1:
        return None, lambda *_: table[0]
    stacked = jnp.stack(table)
    return None, lambda _, stream: lax.dynamic_index_in_dim(stacked, stream, keepdims=False)
