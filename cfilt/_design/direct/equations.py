"""The gain (26), and the error (16) that a gain leaves.

Numbers refer to Savinov, "Linear optimal filtering under non-white noise".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfilt._design.direct.cells import Cells
from cfilt._design.direct.plant import Instant, Plant, Time
from cfilt._math.matrices import matmul, matvec, pad_to, sandwich
from cfilt._math.transition import Moments
from cfilt._model.coefficients import Coefficient


class Loop(NamedTuple):
    """`y' = M y + N n + white`. The estimate follows `M` too, with `push` for the noises.

    `y` is the error. On a record, the integral of `z - H xhat` over each open span follows it.
    """

    M: Float[Array, "d d"]
    N: Float[Array, "d k"]
    white: Float[Array, "d d"]
    push: Float[Array, " d"]
    designed: Float[Array, "n n"]  # `F - A H`, with no component missing


class Course(NamedTuple):
    """What holds at the end of each cell."""

    gain: Float[Array, "cells n m"]
    sign: Float[Array, " cells"]  # of the determinant of what (26) inverts
    moments: Moments


def paper_gain(now: Instant, X: Float[Array, "n k"]) -> tuple[Float[Array, "n m"], Array]:
    """(26) from `X = Cov(x, n)`, and the sign of the determinant that it divides by.

    White process noise counts with its whole delta function, as in (29).
    """
    n = len(now.F)
    seen = matmul(now.colored, now.D.T) + matmul(now.H, X).T  # Cov(n, z)
    above = matmul(now.G, seen) + matmul(now.white[:n, :n], now.H.T)
    below = matmul(now.D, seen)
    if len(below) == 1:
        return above / below, jnp.sign(below[0, 0])
    return jnp.linalg.solve(below.T, above.T).T, jnp.linalg.slogdet(below)[0]


def error_loop(now: Instant, gain: Float[Array, "n m"]) -> Loop:
    M = now.F - matmul(gain, now.H)
    mixing = jnp.concatenate([jnp.eye(len(M), dtype=M.dtype), -gain], axis=1)
    N = now.G - matmul(gain, now.D)
    return Loop(M, N, sandwich(mixing, now.white), jnp.zeros_like(M[0]), M)


class Filter(NamedTuple):
    plant: Plant
    gain: Coefficient | None  # None for the paper's, or where the cells hold a gain per time
    inputs: Coefficient | None = None  # if they are a function of time
    gain_only: bool = False  # leave the error alone, so that it can neither overflow nor be stiff

    def is_papers(self, cells: Cells) -> bool:
        return self.gain is None and cells.ramp is None

    def instant(self, cell: Cells, offset: Time) -> Instant:
        return self.plant.at(cell.start + offset, cell.elapsed + offset)

    def gain_at(self, cell: Cells, offset: Time, now: Instant, X: Array) -> tuple[Array, Array]:
        dtype = self.plant.dtype
        if cell.ramp is not None:
            return cell.ramp[0] + offset * cell.ramp[1], jnp.ones((), dtype)
        if self.gain is not None:
            return self.gain.at(cell.start + offset, dtype), jnp.ones((), dtype)
        return paper_gain(now, X)

    def loop(self, cell: Cells, offset: Time, now: Instant, gain: Array) -> Loop:
        whole = error_loop(now, gain)
        if cell.held is None:
            return Loop(*map(jnp.zeros_like, whole)) if self.gain_only else whole
        known, (n, m) = ~jnp.isnan(cell.held.signal), gain.shape
        gain = jnp.where(known[None, :], gain, 0)
        mixing = jnp.eye(n + m, dtype=gain.dtype).at[:n, n:].set(-gain)
        drive, bias = self._known_terms(cell.start + offset, cell.held.inputs)
        pull = matvec(gain, jnp.where(known, cell.held.signal, 0) - bias)
        return Loop(
            pad_to(matmul(mixing, jnp.concatenate([now.F, now.H])), n + m, n + m),
            matmul(mixing, jnp.concatenate([now.G, now.D])),
            sandwich(mixing, now.white),
            jnp.concatenate([drive + pull, bias]),
            whole.M,
        )

    def kept(self, cell: Cells) -> Float[Array, " d"]:
        """Zero for the integrals that start afresh with this cell, and one for the rest of `y`."""
        error = jnp.ones(self.plant.n, self.plant.dtype)
        if cell.held is None:
            return error
        return jnp.append(error, (~cell.held.opens).astype(error.dtype))

    def _known_terms(self, t: Time, u: Array) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        """What the inputs and the offsets add to the state's rate and to the signal."""
        motion, dtype = self.plant.motion, self.plant.dtype
        drive = jnp.zeros(self.plant.n, dtype)
        if motion.B is not None:
            u = u if self.inputs is None else self.inputs.at(t, dtype)
            drive += matvec(motion.B.at(t, dtype), u)
        if motion.offset is not None:
            drive += motion.offset.at(t, dtype)
        offsets = [
            jnp.zeros(c.size, dtype) if c.offset is None else c.offset.at(t, dtype)
            for c in self.plant.channels
        ]
        return drive, jnp.concatenate(offsets)


def noise_rate(loop: Loop, E: Float[Array, "d k"]) -> Float[Array, "d d"]:
    """What the noises add to the rate of `Cov y`, given `E = Cov(y, n)`."""
    one_side = matmul(loop.N, E.T)
    return one_side + one_side.T + loop.white
