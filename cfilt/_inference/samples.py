"""One sensor's samples, as linear readings of the state that the layout describes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._inference.problem import Problem
from cfilt._math.times import Times
from cfilt._math.varying import solve_mean
from cfilt._model.coefficients import Coefficient
from cfilt._model.sensors import Channel, memory_name
from cfilt._timeline.streams import TRACK, Event, Stream


class Samples(NamedTuple):
    """`H` and `R` have a leading axis only if they differ by sample."""

    H: Float[Array, "*samples m settled"]
    R: Float[Array, "*samples m m"]
    values: Float[Array, "samples m"]  # less the offset; NaN where missing
    weight: Float[Array, " samples"] | None  # turns an integral into a mean
    missing: Bool[Array, "samples m"]


def samples_of(problem: Problem, channel: Channel) -> Samples:
    layout, dtype = problem.layout, problem.dtype
    values, R = problem.values(channel), by_sample(problem, channel, channel.R)
    masks = problem.record.missing
    missing = jnp.isnan(values) if masks is None else jnp.reshape(masks[channel.name], values.shape)
    if channel.offset is not None:
        values = values - jnp.atleast_2d(by_sample(problem, channel, channel.offset))

    integral = layout.integrals.get(Stream(Event.SAMPLE, channel.name))
    if integral is None or channel.H.per_sample:
        H = by_sample(problem, channel, channel.H)
    else:
        H = jnp.eye(channel.size, dtype=dtype)
    blocks = [(slice(0, layout.states) if integral is None else integral.place, H)]
    if not channel.continuous:
        return Samples(
            _assemble(problem, blocks + _fixed(problem, channel)), R, values, None, missing
        )

    stamps = problem.clock.sensors[channel.name]
    spans = (stamps.times - stamps.openings()).astype(dtype)
    missing |= spans[:, None] <= 0
    values = jnp.where(spans[:, None] > 0, values, jnp.nan)
    spans = jnp.where(spans > 0, spans, 1)
    if integral is None:
        blocks = [(place, _each_times(H, spans)) for place, H in blocks]
    return Samples(
        _assemble(problem, blocks + _fixed(problem, channel)), R, values, 1 / spans, missing
    )


def memory_slots(problem: Problem, stream: Stream) -> Int[Array, " copies"]:
    """The slot of each copy that a stream makes, or -1 for a sample without the term."""
    slots = jnp.arange(problem.timeline.sizes[stream], dtype=jnp.int32)
    if stream == TRACK:
        return jnp.asarray(problem.timeline.track_order)
    stamps = problem.clock.sensors[stream.sensor]
    recall = stamps.recalls[stream.term]
    if recall.lag is None:
        return slots
    return jnp.where(
        stamps.active(recall), stamps.numbers() % problem.layout.shelves[stream].slots, -1
    )


def check_capacity(problem: Problem, stream: Stream) -> None:
    """Each slot must have been read before it is filled again."""
    timeline, slots = problem.timeline, problem.layout.shelves[stream].slots
    filled = timeline.epochs_of(stream)
    read = timeline.epochs_of(Stream(Event.SAMPLE, stream.sensor))
    used = memory_slots(problem, stream) >= 0
    lost = used[:-slots] & used[slots:] & (filled[slots:] < read[:-slots])
    problem.checks.forbid(
        lambda _, lost: lost,
        lost,
        message=f"{memory_name(stream.sensor, stream.term)}: more than its capacity of {slots} "
        "samples are pending at once, from sample {index} on. Raise the capacity.",
    )


def by_sample(
    problem: Problem, channel: Channel, part: Coefficient, spans: tuple[Times, Times] | None = None
) -> Array:
    """A constant as it is; anything else per sample, for a continuous sensor as a span's mean."""
    stamps, dtype = problem.clock.sensors[channel.name], problem.dtype
    if part.per_sample:
        return jax.vmap(lambda one: part.expand(one, dtype))(part.samples)
    if not part.varies:
        return part.at(None, dtype)
    first, last = spans or (stamps.openings(), stamps.times)
    raw = jax.vmap(part.raw)(problem.timeline.instants(last))
    part.check_stack(problem.checks, raw, "at sample {index}")
    if not channel.continuous:
        return jax.vmap(lambda one: part.expand(one, dtype))(raw)

    def mean(span: tuple[Array, Array]) -> tuple[Array, Array]:
        return solve_mean(problem.integrator, lambda t: part.at(t, dtype), *span)

    means, failed = lax.map(mean, (problem.timeline.instants(first), (last - first).astype(dtype)))
    problem.checks.forbid(
        lambda _, failed: failed > 0,
        failed,
        message=f"{part.name} could not be averaged over the span of sample {{index}}: the solve "
        "failed. Check the function for NaN, or raise the Integrator's max_steps.",
        exception=RuntimeError,
    )
    return means


def _fixed(problem: Problem, channel: Channel) -> list[tuple[slice, Array]]:
    """Where each fixed memory is kept, and what multiplies it: for a span, its integral."""
    stamps, blocks = problem.clock.sensors[channel.name], []
    for term, (part, recall) in enumerate(zip(channel.memory, stamps.recalls, strict=True)):
        if recall.at is not None:
            first, last = stamps.spans_with(recall)
            H = by_sample(problem, channel, part, (first, last))
            if channel.continuous:
                H = _each_times(H, last - first)
            elif recall.start is not None:
                H = _each_times(H, stamps.active(recall))
            blocks.append((problem.layout.shelves[Stream(Event.COPY, channel.name, term)].place, H))
    return blocks


def _each_times(H: Float[Array, "*samples m n"], factors: Array) -> Float[Array, "samples m n"]:
    return H.reshape(-1, *H.shape[-2:]) * factors.astype(H.dtype)[:, None, None]


def _assemble(problem: Problem, blocks: list[tuple[slice, Array]]) -> Array:
    shape = max((block.shape[:-1] for _, block in blocks), key=len)
    H = jnp.zeros((*shape, problem.layout.settled), problem.dtype)
    for place, block in blocks:
        H = H.at[..., place].set(jnp.broadcast_to(block, (*shape, block.shape[-1])))
    return H
