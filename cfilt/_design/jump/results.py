"""What `design_gain` and `stability_conditions` return."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cfilt._design.jump.outcome import MESSAGES, Outcome
from cfilt._math.times import Times, widest_float
from cfilt._model.arrays import AnyArray
from cfilt._model.status import Status


class Design(eqx.Module):
    """The one gain for all modes. Over a finite horizon, `gain` and `cov` have a row per time.

    Attributes:
        gain: States by outputs, with the sensors in the order of their names. It is the best that
            was found, and NaN if no stable gain was.
        cost: The criterion at that gain.
        cov: The covariance of the error in each mode; NaN for a mode of probability zero.
        stable: Whether the error is mean-square stable. None over a finite horizon, where the
            question has no meaning.
        status: Whether the arguments were valid and the equations could be integrated.
    """

    gain: Float[Array, "*times n m"]
    cost: Float[Array, ""]
    cov: Float[Array, "*times modes n n"]
    stable: Bool[Array, ""] | None
    status: Status
    _outcome: Int[Array, ""]
    _times: Times | None

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `gain` is a local minimum. If not, `message` says what happened."""
        return self._outcome == Outcome.CONVERGED.value

    @property
    def message(self) -> str:
        """How the search ended; under `vmap`, the first that fell short. Read it outside `jit`."""
        if not np.all(self.status.ok):
            return self.status.message
        outcomes = np.ravel(self._outcome)
        return MESSAGES[Outcome(outcomes[np.argmax(outcomes != Outcome.CONVERGED)])]

    @property
    def times(self) -> Float[AnyArray, " times"] | None:
        """The times of a finite horizon."""
        return None if self._times is None else self._times.value

    def gain_at(self, t: Any) -> Float[Array, "n m"]:
        """The gain as a function of time: linear between `times`, and NaN outside them."""
        if self._times is None:
            return self.gain
        times, t = jnp.asarray(self.times, widest_float()), jnp.asarray(t, widest_float())
        along = jax.vmap(lambda entry: jnp.interp(t, times, entry.astype(t.dtype)), in_axes=1)
        gain = along(self.gain.reshape(len(times), -1)).reshape(self.gain.shape[1:])
        slack = 16 * jnp.finfo(self.gain.dtype).eps * (times[-1] - times[0])
        slack += 4 * jnp.finfo(t.dtype).eps * abs(t)
        inside = (times[0] - slack <= t) & (t <= times[-1] + slack)
        return (gain * jnp.where(inside, 1, jnp.nan)).astype(self.gain.dtype)


class Conditions(eqx.Module):
    """The conditions of the paper's Theorem 2, mode by mode.

    Attributes:
        positive: (34): the costate `Y_i` exists and is positive definite.
        dominated: (34): some `beta_i < 1` makes `beta_i R_i + sum_j rates[i, j] Y_j` positive
            semidefinite, with `R_i` the weight.
        detectable: (35): the weight sees every state of `A_i` that does not decay.
    """

    positive: Bool[Array, " modes"]
    dominated: Bool[Array, " modes"]
    detectable: Bool[Array, " modes"]

    @property
    def hold(self) -> Bool[Array, " modes"]:
        """Where all three hold, `A_i - K S_i` is stable by itself. They are not necessary."""
        return self.positive & self.dominated & self.detectable
