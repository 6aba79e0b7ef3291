"""How a search for the gain can end."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int


class Outcome(enum.IntEnum):
    CONVERGED = 0
    UNFINISHED = 1
    RUNAWAY = 2
    UNSTABLE = 3
    REFUSED = 4


MESSAGES = {
    Outcome.CONVERGED: "converged",
    Outcome.UNFINISHED: "The search stopped short of a minimum. Raise max_steps, try the other "
    "solver, or compute in float64. There may also be no minimum: with a singular sensor noise "
    "the gain can grow without end (bound it with max_gain), and the cost can fall all the way to "
    "the edge of stability where a transient mode, or a state without noise, sets that edge.",
    Outcome.RUNAWAY: "The gain runs away: the cost keeps falling as it grows, so there is no "
    "minimum. Bound the gain with max_gain, or give the sensors some noise R.",
    Outcome.UNSTABLE: "No gain was found that makes the error mean-square stable. An unstable "
    "state may be hidden from the sensors, the modes may need opposite gains, or mask and max_gain "
    "may be too tight. If you know a stable gain, pass it as initial_gain.",
    Outcome.REFUSED: "The call failed; its status says why.",
}


def outcome_of(
    *, started: Bool[Array, ""] | bool, converged: Bool[Array, ""], runaway: Bool[Array, ""]
) -> Int[Array, ""]:
    short = jnp.where(runaway, Outcome.RUNAWAY.value, Outcome.UNFINISHED.value)
    ended = jnp.where(converged, Outcome.CONVERGED.value, short)
    return jnp.where(started, ended, Outcome.UNSTABLE.value).astype(jnp.int32)
