"""The filter (9), (10) across the gaps of a record.

Beside the estimate, each sensor has a forecast that starts from it when a span opens, and runs
without corrections. The mean of the signal that it expects is what the sample is compared with.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from cfilt._design.jump import modes
from cfilt._design.jump.held import Held
from cfilt._math import discretize
from cfilt._math.discretize import Drift
from cfilt._math.failures import NOT_FINITE, failure_if
from cfilt._math.loops import recomputed
from cfilt._math.matrices import matmul, matvec, pad_to, sandwich, symmetrize
from cfilt._math.ode import Integrator
from cfilt._math.transition import Moments, Transition, move
from cfilt._math.varying import solve_transition
from cfilt._model.bank import Bank
from cfilt._model.coefficients import Coefficient
from cfilt._model.dynamics import Motion
from cfilt._model.model import Model, channels_of


class Filter(NamedTuple):
    bank: Bank
    gain: Coefficient
    inputs: Coefficient | None  # if they are a function of time
    integrator: Integrator | None  # None for the closed form
    dtype: np.dtype

    def drift(self, t: modes.Instant, held: Held) -> Drift:
        """Of the estimate, a forecast, and the integral of the signal that it expects."""
        u = held.inputs if self.inputs is None else self.inputs.at(t, self.dtype)

        def parts(model: Model) -> tuple[Array, ...]:
            motion = Motion.of(model.dynamics)
            offsets = [
                jnp.zeros(c.size, self.dtype) if c.offset is None else c.offset.at(t, self.dtype)
                for c in channels_of(model)
            ]
            push = matvec(motion.at(t, self.dtype).B, motion.forcing(u))
            return *modes.matrices_of(model, t, self.dtype), push, jnp.concatenate(offsets)

        A, Q, S, V, push, offset = (x[held.mode] for x in modes.each_mode(self.bank, parts))
        known = ~jnp.isnan(held.signal)
        K = jnp.where(known[None, :], self.gain.at(t, self.dtype), 0)
        pull = matvec(K, jnp.where(known, held.signal, 0) - offset)
        return Drift(
            block_diag(A - matmul(K, S), jnp.concatenate([A, S])),
            jnp.concatenate([push + pull, push, offset])[:, None],
            block_diag(Q + sandwich(K, V), Q, V),
        )

    def cross(self, start: Array, gap: Array, held: Held) -> tuple[Transition, Int[Array, ""]]:
        if self.integrator is not None:
            return solve_transition(self.integrator, lambda t: self.drift(t, held), start, gap)
        return discretize.across(self.drift(None, held), gap)


class Trail(NamedTuple):
    estimates: Moments
    integrals: Moments  # of every signal since each sensor's span opened: (epochs, sensors, m)
    failures: Int[Array, " epochs"]


def run(
    cross: Callable[[Array, Array, Held], tuple[Transition, Array]],
    prior: Moments,
    starts: Float[Array, " epochs"],
    gaps: Float[Array, " epochs"],
    held: Held,
) -> Trail:
    n, sensors = len(prior.mean), held.opens.shape[1]
    size = n + held.signal.shape[1]

    def forecasts_from(belief: Moments) -> Moments:
        padded = (pad_to(belief.mean, size), pad_to(belief.cov, size, size))
        return Moments(*(jnp.broadcast_to(x, (sensors, *x.shape)) for x in padded))

    def step(carry: tuple[Moments, Moments], entry: tuple) -> tuple[tuple[Moments, Moments], Trail]:
        (matrix, shift, noise, stay), failure = cross(*entry)
        assert stay is not None
        belief = move(carry[0], Transition(matrix[:n, :n], shift[:n], noise[:n, :n]))
        belief = belief._replace(cov=symmetrize(belief.cov))
        coasting = Transition(matrix[n:, n:], shift[n:], noise[n:, n:], stay[n:])
        mean, cov = jax.vmap(lambda forecast: move(forecast, coasting))(carry[1])
        opens, fresh = entry[2].opens, forecasts_from(belief)
        forecasts = Moments(
            jnp.where(opens[:, None], fresh.mean, mean),
            jnp.where(opens[:, None, None], fresh.cov, cov),
        )
        finite = jnp.isfinite(belief.mean).all() & jnp.isfinite(belief.cov).all()
        failure = jnp.maximum(failure, failure_if(~finite, NOT_FINITE))
        return (belief, forecasts), Trail(belief, Moments(mean[:, n:], cov[:, n:, n:]), failure)

    return lax.scan(recomputed(step), (prior, forecasts_from(prior)), (starts, gaps, held))[1]
