"""A reading that is not linear in the state, made so about a belief; and angles, unwrapped."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cfilt._inference.field import angles_of
from cfilt._inference.methods import AbstractLinearizing
from cfilt._inference.problem import Problem
from cfilt._math.conditioning import Reading
from cfilt._math.linearize import wrapped
from cfilt._math.matrices import matvec, pad_to
from cfilt._math.transition import Moments, leading
from cfilt._model.sensors import Channel
from cfilt._timeline.streams import Event, Stream

Entry = tuple[Int[Array, "*epochs"], Float[Array, "*epochs"]]  # the stream, and the time


class Bender(NamedTuple):
    """`bend` gives the new reading, and what it took from the value."""

    schedule: Entry
    bend: Callable[[Entry, Reading, Moments], tuple[Reading, Float[Array, " m"]]]


def make_bender(problem: Problem) -> Bender | None:
    timeline, width, dtype = problem.timeline, problem.width, problem.dtype
    bent = [c for c in problem.channels if c.name in problem.terms.sensors and not c.continuous]
    choices = np.zeros(len(timeline.sizes), np.int32)
    angles = np.zeros((len(timeline.sizes), width), bool)
    for channel in problem.channels:
        number = timeline.number(Stream(Event.SAMPLE, channel.name))
        angles[number] = angles_of(channel, width)
        choices[number] = next((k for k, c in enumerate(bent, 1) if c is channel), 0)
    if not bent and not angles.any():
        return None

    def tangent(channel: Channel | None) -> Callable[[Array, Moments], tuple[Array, ...]]:
        def of(t: Array, around: Moments) -> tuple[Array, ...]:
            n, method = len(around.mean), problem.method
            if channel is None:
                return tuple(jnp.zeros(shape, dtype) for shape in [(width, n), width, (width,) * 2])
            assert isinstance(method, AbstractLinearizing)
            h, silent = problem.terms.sensors[channel.name], jnp.zeros((channel.size,) * 2, dtype)
            value, slope, _, misfit = method._linearize(
                lambda x: (h(t, x), silent), around, angles_of(channel, channel.size)
            )
            shift = value - matvec(slope, around.mean)
            return pad_to(slope, width, n), pad_to(shift, width), pad_to(misfit, width, width)

        return of

    def bend(entry: Entry, reading: Reading, around: Moments) -> tuple[Reading, Array]:
        (stream, t), (H, R, value, usable) = entry, reading
        shift = jnp.zeros(width, dtype)
        if bent:
            choice, options = jnp.asarray(choices)[stream], [*map(tangent, [None, *bent])]
            if choices.all():
                choice, options = choice - 1, options[1:]
            found = lax.switch(choice, options, t, leading(around, problem.layout.states))
            # A function may be undefined where there is no value to compare it with.
            masks = (usable[:, None], usable, usable[:, None] & usable[None, :])
            slope, shift, misfit = (
                jnp.where(used | jnp.isfinite(part), part, 0)
                for part, used in zip(found, masks, strict=True)
            )
            H, R = H + pad_to(slope, problem.layout.size), R + misfit
        if angles.any():
            residual = jnp.where(jnp.isnan(value), 0, value - shift - matvec(H, around.mean))
            shift += lax.stop_gradient(residual - wrapped(residual, jnp.asarray(angles)[stream]))
        return Reading(H, R, value - shift, usable), shift

    return Bender((timeline.stream, timeline.instants(timeline.times)), bend)
