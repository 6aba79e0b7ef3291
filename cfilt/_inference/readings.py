"""Each epoch's sample, as a linear reading of the whole state. Sensors are padded to the widest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._inference.problem import Problem
from cfilt._math.conditioning import Reading
from cfilt._math.matrices import pad_to
from cfilt._math.varying import solve_mean
from cfilt._model.coefficients import Coefficient
from cfilt._model.sensors import Channel
from cfilt._timeline.epochs import Event, Stream, Timeline


class Reader(NamedTuple):
    """`read` turns one epoch's entry of `schedule` into a reading."""

    schedule: Any
    read: Callable[[Any], Reading]


class Samples(NamedTuple):
    """One sensor's readings. `H` and `R` have a leading axis only if they differ by sample."""

    H: Float[Array, "*samples m size"]
    R: Float[Array, "*samples m m"]
    offset: Float[Array, "*samples m"]
    weight: Float[Array, " samples"] | None  # turns an integral into a mean
    present: Bool[Array, " samples"] | None  # false for a sample that only opens its channel


class _Entry(NamedTuple):
    stream: Int[Array, ""] | None
    H: Float[Array, "m size"] | None
    R: Float[Array, "m m"] | None
    value: Float[Array, " m"]
    weight: Float[Array, ""] | None
    ignored: Bool[Array, " m"] | None


def samples_of(problem: Problem, channel: Channel) -> Samples:
    stamps, dtype, size = problem.clock.sensors[channel.name], problem.dtype, problem.layout.size
    R = _by_sample(problem, channel, channel.R)
    offset = jnp.zeros(channel.size, dtype)
    if channel.offset is not None:
        offset = _by_sample(problem, channel, channel.offset)
    if not channel.continuous:
        H = _by_sample(problem, channel, channel.H)
        return Samples(pad_to(H, size), R, offset, None, None)

    spans = (stamps.times - stamps.openings()).astype(dtype)
    present = spans > 0
    weight = 1 / jnp.where(present, spans, 1)
    if problem.is_signal(channel):
        H = pad_to(_by_sample(problem, channel, channel.H), size)
        return Samples(
            H, R.reshape(-1, *R.shape[-2:]) * weight[:, None, None], offset, None, present
        )
    place = problem.layout.integrals[channel.name]
    H = jnp.eye(channel.size, dtype=dtype)
    if channel.H.per_sample:
        H = _by_sample(problem, channel, channel.H)
    H = jnp.zeros((*H.shape[:-1], size), dtype).at[..., place].set(H)
    return Samples(H, R, offset, weight, present)


def make_reader(problem: Problem, samples: dict[str, Samples]) -> Reader:
    timeline, dtype, size = problem.timeline, problem.dtype, problem.layout.size
    width = max((channel.size for channel in problem.channels), default=1)
    Hs, Rs, values, weights, ignored = {}, {}, {}, {}, {}
    for channel in problem.channels:
        stream, (H, R, offset, weight, present) = (
            Stream(Event.SAMPLE, channel.name),
            samples[channel.name],
        )
        Hs[stream], Rs[stream] = pad_to(H, width, size), pad_to(R, width, width)
        centered = problem.values(channel) - jnp.atleast_2d(offset)
        if present is not None:
            centered = jnp.where(present[:, None], centered, jnp.nan)
        values[stream] = pad_to(centered, width, fill=jnp.nan)
        if weight is not None:
            weights[stream] = weight
        if problem.is_signal(channel):
            ignored[stream] = jnp.ones(width, bool)

    H_each, H_of = _tabulate(timeline, Hs, jnp.zeros((width, size), dtype))
    R_each, R_of = _tabulate(timeline, Rs, jnp.zeros((width, width), dtype))
    schedule = _Entry(
        timeline.stream if len(timeline.sizes) > 1 else None,
        H_each,
        R_each,
        timeline.interleave(values, jnp.full(width, jnp.nan, dtype)),
        timeline.interleave(weights, jnp.ones((), dtype)) if weights else None,
        timeline.interleave(ignored, jnp.zeros(width, bool)) if ignored else None,
    )

    def read(entry: _Entry) -> Reading:
        H, R = H_of(entry.H, entry.stream), R_of(entry.R, entry.stream)
        if entry.weight is not None:
            H, R = entry.weight * H, entry.weight * R
        missing = jnp.isnan(entry.value)
        usable = ~missing if entry.ignored is None else ~(missing | entry.ignored)
        return Reading(H, R, entry.value, usable)

    return Reader(schedule, read)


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


def _by_sample(problem: Problem, channel: Channel, part: Coefficient) -> Array:
    """A constant as it is; anything else with one entry per sample."""
    stamps, dtype = problem.clock.sensors[channel.name], problem.dtype
    if part.per_sample:
        return jax.vmap(lambda one: part.expand(one, dtype))(part.samples)
    if not part.varies:
        return part.at(None, dtype)
    raw = jax.vmap(part.raw)(stamps.times.value)
    part.check_stack(problem.checks, raw, "at sample {index}")
    if not channel.continuous:
        return jax.vmap(lambda one: part.expand(one, dtype))(raw)

    def mean(span: tuple[Array, Array]) -> tuple[Array, Array]:
        return solve_mean(problem.integrator, lambda t: part.at(t, dtype), *span)

    openings = stamps.openings()
    means, failed = lax.map(mean, (openings.value, (stamps.times - openings).astype(dtype)))
    problem.checks.forbid(
        lambda _, failed: failed > 0,
        failed,
        message=f"{part.name} could not be averaged over the span of sample {{index}}: the solve "
        "failed. Check the function for NaN, or raise the Integrator's max_steps.",
        exception=RuntimeError,
    )
    return means
