"""A model as `x' = F x + G n + white` and `z = H x + D n + white`, with all its sensors stacked.

The colored noise `n` holds the shaping states of the built-in kernels, then the noises that are
known only by a covariance function.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from cfilt._math.matrices import matmul, sandwich
from cfilt._model.coefficients import Coefficient
from cfilt._model.dynamics import LinearMap, Motion
from cfilt._model.gaussian import require_proper
from cfilt._model.kernels import Covariance, Shaping, Sum, White, terms_of
from cfilt._model.model import (
    Model,
    channels_of,
    gain_shape,
    nonlinear_parts,
    output_places,
    sources_of,
)

Time = Float[Array, ""]
INSTEAD = "Use cfilt.filter's default method, which is optimal for the built-in kernels."


class Instant(NamedTuple):
    F: Float[Array, "n n"]
    H: Float[Array, "m n"]
    G: Float[Array, "n k"]
    D: Float[Array, "m k"]
    colored: Float[Array, "k k"]  # the covariance of `n`
    white: Float[Array, "n+m n+m"]  # the intensity in the state and the signal together


def refuse_clashes(model: Model) -> None:
    def refuse(what: str, remedy: str = INSTEAD) -> None:
        raise ValueError(f"{what} clashes with the direct filter and its gains. {remedy}")

    if isinstance(model.dynamics, LinearMap):
        refuse("A LinearMap", f"They need continuous time. {INSTEAD}")
    for name in nonlinear_parts(model):
        refuse(name[0].upper() + name[1:], "Use Extended() or Unscented().")
    require_proper(model.prior, "the direct filter, whose error it would make infinite")
    if not model.sensors:
        refuse("A model without sensors", "Give it a ContinuousSensor.")
    for channel in channels_of(model):
        owner = f"sensor {channel.name!r}"
        if not channel.continuous:
            refuse(f"{owner}: a DiscreteSensor", f"They need a ContinuousSensor. {INSTEAD}")
        if channel.memory:
            refuse(f"{owner}: memory")
        if channel.angles:
            refuse(f"{owner}: angles")
        if channel.gate is not None:
            refuse(f"{owner}: a Gate")
        for part in channel.given:
            if part.per_sample:
                refuse(f"{part.name}: PerSample", "Give a function of t.")


class Plant:
    def __init__(self, model: Model, dtype: np.dtype):
        self.model, self.dtype = model, dtype
        self.motion, self.channels = Motion.of(model.dynamics), channels_of(model)
        self.n, self.m = gain_shape(model)
        self.places = output_places(model)
        self._sources = sources_of(model)
        self.noises = [
            self.motion.Q,
            *(channel.R for channel in self.channels),
            *(source.noise for source in self._sources),
        ]
        self._shapings = [_built_in(noise, dtype) for noise in self.noises]
        self.functions = [noise for noise in self.noises if _terms(noise, arbitrary=True)]
        self.shaping, Q, self._first = (
            block_diag(*(shaping[part] for shaping in self._shapings)) for part in range(3)
        )
        # A shaping state is stationary, or a random walk whose variance grows evenly.
        spread = matmul(self.shaping, self._first)
        self._growth = jnp.where((self.shaping == 0).all(1)[:, None], spread + spread.T + Q, 0)

    def covariance(self, noise: Coefficient, t: Time, s: Time) -> Float[Array, "k k"]:
        """The part of one noise that is given by functions."""
        values = [jnp.asarray(term.function(t, s), self.dtype) for term in _terms(noise, True)]
        identity = np.eye(noise.shape[0], dtype=self.dtype)
        first, *rest = (value if value.ndim else value * identity for value in values)
        return sum(rest, first)

    def kernel(self, t: Time, s: Time) -> list[Float[Array, "k k"]]:
        """The covariance of each noise that is given by functions. They are independent."""
        return [self.covariance(noise, t, s) for noise in self.functions]

    def at(self, t: Time, elapsed: Float[Array, ""]) -> Instant:
        shaped, unshaped, white = [], [], jnp.zeros((self.n + self.m,) * 2, self.dtype)
        for noise, shaping, feed in zip(self.noises, self._shapings, self._feeds(t), strict=True):
            shaped.append(matmul(feed, jnp.asarray(shaping.C, self.dtype)))
            unshaped += [feed] * bool(_terms(noise, arbitrary=True))
            white += sandwich(feed, shaping.white if noise.colored else noise.at(t, self.dtype))
        colored = self._first + elapsed * self._growth
        if self.functions:
            colored = block_diag(colored, *self.kernel(t, t))
        G, D = jnp.split(jnp.concatenate(shaped + unshaped, axis=1), [self.n])
        H = jnp.concatenate([channel.H.at(t, self.dtype) for channel in self.channels])
        return Instant(self.motion.F.at(t, self.dtype), H, G, D, colored, white)

    def _feeds(self, t: Time) -> list[Array]:
        """For each noise, the matrix that takes it into the state and the signal."""
        into_x, into_z = np.split(np.eye(self.n + self.m, dtype=self.dtype), [self.n], axis=1)

        def through(columns: Any, matrix: Coefficient | None = None) -> Array:
            columns = jnp.asarray(columns)
            return columns if matrix is None else matmul(columns, matrix.at(t, self.dtype))

        feeds = [through(into_x, self.motion.L)]
        feeds += [through(into_z[:, place]) for place in self.places.values()]
        for source in self._sources:
            parts = [through(into_z[:, self.places[name]], D) for name, D in source.sensors.items()]
            parts += [through(into_x, source.process)] if source.process else []
            feeds.append(sum(parts[1:], parts[0]))
        return feeds


def _terms(noise: Coefficient, arbitrary: bool) -> list[Any]:
    terms = terms_of(noise.value) if noise.colored else ()
    return [term for term in terms if isinstance(term, Covariance) == arbitrary]


def _built_in(noise: Coefficient, dtype: np.dtype) -> Shaping:
    kernel = Sum((White(np.zeros(())), *_terms(noise, arbitrary=False)))
    return kernel._shaping(noise.shape[0], dtype, noise.name)
