"""From what the scan kept at each epoch to each sensor's innovations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfilt._inference.estimate import Innovations
from cfilt._inference.forward import Step
from cfilt._inference.problem import Problem
from cfilt._math.elimination import eliminate
from cfilt._math.matrices import restrict, symmetrize
from cfilt._model.model import channels_of
from cfilt._timeline.epochs import Event, Stream


class Surprise(NamedTuple):
    residual: Float[Array, "*epochs m"]
    cov: Float[Array, "*epochs m m"]
    nis: Float[Array, "*epochs"]


def surprise_of(step: Step) -> Surprise:
    nis = jnp.where(step.reading.usable.any(), step.update.nis, jnp.nan)
    return Surprise(step.innovation.residual, symmetrize(step.innovation.cov), nis)


def innovations_by_sensor(problem: Problem, surprises: Surprise) -> dict[str, Innovations]:
    found = {}
    for channel in channels_of(problem.model):
        stream, m = Stream(Event.SAMPLE, channel.name), channel.size
        if stream in problem.timeline.sizes:
            own = Surprise(surprises.residual[:, :m], surprises.cov[:, :m, :m], surprises.nis)
            residual, cov, nis = (problem.timeline.select(stream, part) for part in own)
        else:
            residual, cov, nis = (jnp.zeros((0, *[m] * rank), problem.dtype) for rank in (1, 2, 0))
        if problem.is_signal(channel):
            nis = jax.vmap(_nis)(residual, cov)
        found[channel.name] = Innovations(residual, cov, nis, jnp.zeros(residual.shape, bool))
    return found


def _nis(residual: Float[Array, " m"], cov: Float[Array, "m m"]) -> Float[Array, ""]:
    known = ~jnp.isnan(residual)
    column = jnp.where(known, residual, 0)[:, None]
    nis = (column * eliminate(restrict(cov, known)).solve(column)).sum()
    return jnp.where(known.any(), nis, jnp.nan)
