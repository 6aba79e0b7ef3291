"""The nonlinear terms of a model, as functions of the state that holds the shaping states too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._math.matrices import matvec, sandwich
from cfilt._model.dynamics import Motion
from cfilt._model.functions import Nonlinear
from cfilt._model.gaussian import require_proper
from cfilt._model.model import Model, nonlinear_parts, state_size
from cfilt._model.nonlinear import SDE, Map, check_law, law_of
from cfilt._model.whitening import noise_outputs

Time = Float[Array, ""]
State = Float[Array, " states"]


class Terms(NamedTuple):
    """Each is added to the linear part. `motion` also gives a covariance, added to `L Q L'`."""

    motion: Callable[[Time, State, Array], tuple[Array, Array]] | None
    sensors: dict[str, Callable[[Time, State], Array]]


def nonlinear_terms(model: Model, linear: Model, inputs: int, dtype: np.dtype) -> Terms:
    n, dynamics = state_size(model), model.dynamics
    for part in nonlinear_parts(model):
        require_proper(model.prior, f"{part}, which must be linearized about something known")

    def call(function: Callable[..., Any], t: Time, z: State, *u: Any) -> Array:
        return jnp.asarray(function(t, z[:n], *u), dtype)

    def reading(H: Nonlinear) -> Callable[[Time, State], Array]:
        return lambda t, z: call(H.h, t, z).reshape(-1)

    sensors = {k: reading(s.H) for k, s in model.sensors.items() if isinstance(s.H, Nonlinear)}
    if not isinstance(dynamics, SDE | Map):
        return Terms(None, sensors)
    check_law(dynamics, n, inputs)
    Q = Motion.of(linear.dynamics).Q

    def motion(t: Time, z: State, u: Float[Array, " inputs"]) -> tuple[Array, Array]:
        value = call(law_of(dynamics), t, z, u if inputs else None).reshape(n)
        if not isinstance(dynamics.L, Nonlinear):
            return value, jnp.zeros((n, n), dtype)
        L = call(dynamics.L.h, t, z).reshape(n, -1)
        if not Q.colored:
            return value, sandwich(L, Q.at(t, dtype))
        colored = matvec(jnp.asarray(noise_outputs(linear)[Q.name], dtype), z)
        white = Q.value._shaping(Q.shape[0], dtype, Q.name).white
        return value + matvec(L, colored), sandwich(L, white)

    return Terms(motion, sensors)
