"""What acts within a gap: the dynamics, the inputs, and the integrands of open windows."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfilt._inference.problem import Problem
from cfilt._math.discretize import Drift
from cfilt._math.matrices import matvec, pad_to, sandwich
from cfilt._model.coefficients import Coefficient
from cfilt._model.model import sources_of
from cfilt._timeline.record import input_function
from cfilt._timeline.streams import Event, Stream


def varying_parts(problem: Problem) -> list[Coefficient]:
    """The functions of time that act between epochs."""
    signals = [part for c in problem.channels if problem.is_signal(c) for part in c.given]
    integrands = [integral.H for integral in problem.layout.integrals.values()]
    inputs = input_function(problem.model, problem.record)
    parts = [*problem.motion.given, *signals, *integrands, *([inputs] if inputs else [])]
    return [part for part in parts if part.varies]


def drift_at(problem: Problem, t: Float[Array, ""] | None) -> Drift:
    """The dynamics of `x` and of the running integrals."""
    F, B, Q = problem.motion.at(t, problem.dtype)
    integrands = [
        jnp.eye(len(F), dtype=F.dtype) if H.per_sample else H.at(_read_at(problem, by, t), F.dtype)
        for by, (_, H, _) in problem.layout.integrals.items()
    ]
    F = jnp.concatenate([F, *integrands])
    Q = sum(_shared_noises(problem), pad_to(Q, len(F), len(F)))
    return Drift(F, pad_to(B, len(F), B.shape[1]), Q)


def _shared_noises(problem: Problem) -> Iterator[Float[Array, "moving moving"]]:
    """White noise that the state and the sensors share drives their integrals along with `x`."""
    layout, dtype = problem.layout, problem.dtype
    for source in sources_of(problem.model):
        k = source.noise.shape[0]
        reach = jnp.zeros((layout.moving, k), dtype)
        if source.process is not None:
            reach = pad_to(source.process.at(None, dtype), layout.moving, k)
        for channel in problem.channels:
            if (D := source.sensors.get(channel.name)) is None:
                continue
            integral = layout.integrals.get(Stream(Event.SAMPLE, channel.name))
            if integral is None or channel.H.per_sample:
                raise ValueError(
                    f"{D.name}: shared White noise clashes with a DiscreteSensor in continuous "
                    "time, a PerSample H, and KalmanBucy. All three take a colored kernel."
                )
            reach = reach.at[integral.place].set(D.at(None, dtype))
        yield sandwich(reach, source.noise.expand(source.noise.value.intensity, dtype))


def _read_at(problem: Problem, reader: Stream, t: Float[Array, ""] | None) -> Any:
    """When the sensor reads what an integral gathers at `t`."""
    if t is None or reader.term < 0:
        return t
    return t + jnp.asarray(problem.clock.sensors[reader.sensor].recalls[reader.term].lag, t.dtype)


def driven_at(problem: Problem, t: Float[Array, ""], held: Float[Array, " inputs"]) -> Drift:
    """The drift with its inputs applied."""
    drift, u = drift_at(problem, t), inputs_at(problem, t, held)
    return drift._replace(B=matvec(drift.B, problem.motion.forcing(u))[:, None])


def inputs_at(problem: Problem, t: Float[Array, ""], held: Float[Array, " inputs"]) -> Array:
    function = input_function(problem.model, problem.record)
    return held if function is None else function.at(t, problem.dtype)


def held_inputs(problem: Problem) -> Float[Array, "epochs inputs"]:
    return problem.timeline.held_inputs(problem.record.inputs, problem.dtype)
