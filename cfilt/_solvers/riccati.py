"""Algebraic Riccati equations, and the estimate of a spectral radius.

`newton_kleinman` solves a `DARE` or a `CARE` by Newton's method, which alternates between the
covariance of a gain and the gain of a covariance. See Kleinman, "On an iterative technique for
Riccati equation computations", and Hewer, "An iterative technique for the computation of the steady
state gains for the discrete optimal regulator". Its first gain comes from `dare_doubling`, and each
step is a Lyapunov equation for `smith_doubling`, in `_gaussian/stationary.py`.

A transition is stored as its `change`, `A - I`, in which slow modes keep their digits. Newton's
method does not depend on the units of the state. Nothing here calls `eig` or `schur`, which do not
run on every device.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.linalg import (
    LDL,
    Gain,
    Square,
    diagonal,
    ldl,
    matmul,
    matvec,
    outer,
    reciprocal,
    sandwich,
    symmetrize,
)
from cfilt._gaussian.discretize import Drift, taylor_coefficients
from cfilt._gaussian.stationary import smith_doubling, solve_lyapunov

# The noise that is added to find a first gain, for a state that has some and for one that has none.
_ADDED_IF_NOISY, _ADDED_IF_NOISELESS = 1e-2, 1e-4
_MAX_NEWTON_STEPS, _SIGN_STEPS = 300, 40
# If rounding the noise moves the slowest decay rate by this fraction, it may be all rounding.
_MAX_SENSITIVITY = 0.01


class ClosedLoop(NamedTuple):
    """One step of the estimation error under a fixed gain."""

    change: Square
    noise: Square
    duration: Float[Array, ""]
    rate: Float[Array, ""]  # of the fastest change in a step, whose rounding can hide a slow decay

    def horizon(self) -> Float[Array, ""]:
        """The number of steps after which rounding alone could have made a mode decay."""
        eps = jnp.finfo(self.rate.dtype).eps
        return lax.stop_gradient(1 / (eps * jnp.maximum(self.rate, eps**2)))


class DARE(NamedTuple):
    """The discrete algebraic Riccati equation. Its unknown is the predicted covariance."""

    change: Square
    Q: Square
    H: Float[Array, "m n"]
    R: Float[Array, "m m"]
    rate: Float[Array, ""]  # `change` has the rounding error of a number of this size

    def innovation_cov(self, P: Square) -> LDL:
        return ldl(sandwich(self.H, P) + self.R)

    def gain(self, P: Square) -> Gain:
        return self.innovation_cov(P).solve(matmul(self.H, P)).T

    def filtered(self, P: Square) -> Square:
        """The covariance after an update, in Joseph's form."""
        K = self.gain(P)
        half = P - matmul(K, matmul(self.H, P))
        return symmetrize(half - matmul(matmul(half, self.H.T) - matmul(K, self.R), K.T))

    def closed_loop(self, K: Gain) -> ClosedLoop:
        AK = K + matmul(self.change, K)
        change, noise = self.change - matmul(AK, self.H), self.Q + sandwich(AK, self.R)
        rate = jnp.maximum(absolute_radius(change), self.rate)
        return ClosedLoop(change, noise, jnp.ones_like(rate), rate)

    def first_gain(self) -> Gain:
        """The optimal gain with noise added everywhere. It is stabilizing if any gain is."""
        variances = diagonal(self.R) + matvec(self.H**2, _fill_zeros(self.change, diagonal(self.Q)))
        R = self.R + jnp.diag(jnp.where(variances > 0, _ADDED_IF_NOISY * variances, 1))
        G = matmul(self.H.T, ldl(R).solve(self.H))
        Q = self.Q + _added_noise(self.change, self.Q, G)
        return self._replace(R=R).gain(dare_doubling(self.change, Q, G))


class CARE(NamedTuple):
    """The continuous algebraic Riccati equation, with the same methods as `DARE`."""

    F: Square
    Q: Square
    H: Float[Array, "m n"]
    R: Float[Array, "m m"]
    cross: Float[Array, "n m"]  # the cross-intensity of the process and measurement noises

    def innovation_cov(self, P: Square) -> LDL:
        return ldl(self.R)

    def gain(self, P: Square) -> Gain:
        return self.innovation_cov(P).solve(matmul(self.H, P) + self.cross.T).T

    def filtered(self, P: Square) -> Square:
        return P

    def closed_loop(self, K: Gain) -> ClosedLoop:
        """The step is the longest interval over which one Taylor polynomial is accurate."""
        F, shared = self.F - matmul(K, self.H), matmul(K, self.cross.T)
        noise = self.Q + sandwich(K, self.R) - shared - shared.T
        unit, terms = taylor_coefficients(Drift(F, F[:, :0], noise), jnp.asarray(jnp.inf, F.dtype))
        return ClosedLoop(terms.F.sum(0), terms.Q.sum(0), unit, unit * absolute_radius(F))

    def first_gain(self) -> Gain:
        """As in discrete time, with a step so short that Euler's rule is exact to rounding."""
        K = self.gain(jnp.zeros_like(self.Q))  # it decorrelates the two noises
        F, Q = self.F - matmul(K, self.H), self.Q - matmul(K, self.cross.T)
        G = matmul(self.H.T, ldl(self.R).solve(self.H))
        rate = absolute_radius(jnp.block([[F, self.Q], [G, F.T]]))
        F, Q, G, whole = (part / jnp.where(rate > 0, rate, 1) for part in (F, Q, G, self.Q))
        Q += _added_noise(F, whole, G)
        step = jnp.finfo(F.dtype).eps
        return self.gain(dare_doubling(step * F, step * Q, step * G))


def _added_noise(change: Square, Q: Square, information: Square) -> Square:
    """In each state's own units, from the noise that reaches it or else from how it is observed."""
    noise, seen = _fill_zeros(change, diagonal(Q)), _fill_zeros(change.T, diagonal(information))
    otherwise = _ADDED_IF_NOISELESS * reciprocal(seen)
    return jnp.diag(jnp.where(noise > 0, _ADDED_IF_NOISY * noise, otherwise))


def _fill_zeros(change: Square, variances: Float[Array, " n"]) -> Float[Array, " n"]:
    """Replace each zero by the variance that reaches that state along the shortest paths."""
    return lax.fori_loop(
        1, len(change), lambda _, v: jnp.where(v > 0, v, matvec(change**2, v)), variances
    )


class _Iterate(NamedTuple):
    P: Square
    gain: Gain
    stable_steps: Int[Array, ""]
    stable: Bool[Array, ""]
    step_size: Float[Array, ""]
    sensitivity: Float[Array, ""]  # to the rounding of the noise

    def converged(self) -> Bool[Array, ""]:
        """Will two more steps reach rounding? The first step has nothing to be compared with."""
        return (self.stable_steps > 1) & (self.step_size < jnp.finfo(self.P.dtype).eps ** (1 / 3))


def newton_kleinman(equation: DARE | CARE) -> tuple[Square, Bool[Array, ""], Bool[Array, ""]]:
    """The stabilizing solution, whether the system is detectable, and whether it was solved.

    At the solution a step does not depend on the gain, to first order. So one step from a constant
    gain has the right first derivative, and two have the right second and third.
    """
    last = _iterate(lax.stop_gradient(equation))

    def step(P: Square, _: None) -> tuple[Square, None]:
        return symmetrize(_stationary_covariance(equation.closed_loop(equation.gain(P)))), None

    P = lax.scan(step, last.P, length=2)[0]
    solved = last.stable & last.converged() & (last.sensitivity < _MAX_SENSITIVITY)
    return P, last.stable_steps > 0, solved & jnp.isfinite(P).all()


def _iterate(equation: DARE | CARE) -> _Iterate:
    """The size of a step in `P` is the fraction by which it moves the error's decay rates.

    That needs no units. It falls quadratically near a stabilizing solution, and does not fall while
    the gain of a mode without noise is halved again and again.
    """
    eps = jnp.finfo(equation.Q.dtype).eps

    def unfinished(last: _Iterate) -> Array:
        return last.stable & ~last.converged() & (last.stable_steps < _MAX_NEWTON_STEPS)

    def step(last: _Iterate) -> _Iterate:
        loop, H = equation.closed_loop(last.gain), equation.H
        information = loop.duration * matmul(H.T, equation.innovation_cov(last.P).solve(H))
        rounding = eps * jnp.diag(abs(diagonal(loop.noise)) + loop.duration * diagonal(equation.Q))
        (P, P_error, gramian), stable = jax.vmap(smith_doubling, (0, 0, None))(
            jnp.stack([loop.change, loop.change, loop.change.T]),
            jnp.stack([loop.noise, rounding, information]),
            loop.horizon(),
        )
        P, steps = symmetrize(P), last.stable_steps + stable[0].astype(jnp.int32)
        step_size, sensitivity = (abs((X * gramian).sum()) for X in (last.P - P, P_error))
        return _Iterate(P, equation.gain(P), steps, stable[0], step_size, sensitivity)

    P, zero = jnp.zeros_like(equation.Q), jnp.zeros((), equation.Q.dtype)
    start = _Iterate(P, equation.first_gain(), jnp.int32(0), jnp.bool_(True), zero, zero)
    return lax.while_loop(unfinished, step, start)


def _stationary_covariance(loop: ClosedLoop) -> Square:
    return solve_lyapunov(loop.change, loop.noise, loop.horizon())[0]


def dare_doubling(change: Square, Q: Square, information: Square) -> Square:
    """The limit of `P <- A (P^-1 + information)^-1 A' + Q`, if it has one.

    Each step combines a filtering element of the parallel scan with itself, but on `A - I` and in
    balanced units. See Anderson, "Second-order convergent algorithms for the steady-state Riccati
    equation".
    """
    identity = jnp.eye(len(change), dtype=change.dtype)
    max_steps = 2 * jnp.finfo(change.dtype).nmant + 16

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (abs(identity + state[0]).max() > 0) & (state[3] < max_steps)

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        change, P, G, count = state
        A, scale = identity + change, jnp.sqrt(jnp.where(diagonal(P) > 0, diagonal(P), 1))
        units = outer(scale, scale)
        updated = units * jnp.linalg.solve(identity + matmul(P / units, G * units), P / units)
        KHA = matmul(matmul(updated, G), A)
        change = 2 * change + matmul(change, change) - matmul(A, KHA)
        P, G = P + sandwich(A, updated), G + matmul(A.T, matmul(G, A - KHA))
        return change, symmetrize(P), symmetrize(G), count + 1

    start: tuple[Array, ...] = change, Q, information, jnp.int32(0)
    return lax.while_loop(unfinished, double, start)[1]


def care_sign_function(F: Square, information: Square) -> Square:
    """The stabilizing solution of `F P + P F' - P information P + I = 0`, in balanced units.

    It takes a fixed number of steps and checks nothing, which suits the starts of a search. See
    Byers, "Solving the algebraic Riccati equation with the matrix sign function".
    """
    n, identity, largest = len(F), jnp.eye(len(F), dtype=F.dtype), diagonal(information).max()

    def newton(_: Array, Z: Array) -> Array:
        Z = Z * jnp.exp(-jnp.linalg.slogdet(Z)[1] / (2 * n))
        return (Z + jnp.linalg.inv(Z)) / 2

    balance = jnp.sqrt(jnp.where(largest > 0, largest, 1))
    hamiltonian = jnp.block([[F.T, -information / balance], [-balance * identity, -F]])
    W = lax.fori_loop(0, _SIGN_STEPS, newton, hamiltonian) + jnp.eye(2 * n, dtype=F.dtype)
    Q, R = jnp.linalg.qr(W[:, n:])
    return -solve_triangular(R, matmul(Q.T, W[:, :n])) / balance


def log_spectral_radius(M: Square, squarings: int = 20) -> Float[Array, ""]:
    """An upper bound from the norm of `M ** 2 ** squarings`, by Gelfand's formula.

    It is minus infinity for a nilpotent matrix, and has no derivative.
    """
    limits = jnp.finfo(M.dtype)
    # Each power is scaled up as far as its square allows. That leaves the most room for the small
    # entries of a matrix whose states have very different units.
    top = 2.0 ** (limits.maxexp // 2 - 1)

    def square(power: Square, _: None) -> tuple[Square, tuple[Array, Array]]:
        norm = abs(power).sum(1).max()
        scale = jnp.maximum(norm / top, limits.tiny)
        return matmul(power / scale, power / scale), (jnp.log(scale), norm)

    logs, norms = lax.scan(square, lax.stop_gradient(M), length=squarings + 1)[1]
    weights = 0.5 ** jnp.arange(squarings + 1, dtype=M.dtype)
    # A nilpotent matrix has vanished by its power `n`. Any later zero is an underflow.
    nilpotent = norms[min((len(M) - 1).bit_length(), squarings)] == 0
    return jnp.where(nilpotent, -jnp.inf, (weights * logs).sum() + weights[-1] * math.log(top))


def absolute_radius(M: Square) -> Float[Array, ""]:
    """A close bound on the spectral radius of `|M|`: a size of `M` that hardly depends on units."""
    return jnp.exp(log_spectral_radius(abs(M), squarings=6))
