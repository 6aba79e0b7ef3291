"""The equations of a Markov jump linear system that is filtered with one gain.

The numbers refer to Lomakina and Smagin, "Robust filtering in continuous systems with jump-like
changes of parameters at random times". The file holds, in order: the right-hand sides at one
instant, the limiting distribution of the Markov chain, the stationary criterion (12) from the
coupled Lyapunov equations (31) and (32), and the step (15) that the solvers take.

The equations are written for the moments `X_i = p_i D_i`. That corrects the coupling of the modes
in (13), and needs no division by `p_i`. They are solved in balanced units: see `System.in_units`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._base.linalg import (
    Gain,
    diagonal,
    diagonals,
    ldl,
    mask_rows_cols,
    matmul,
    matvec,
    outer,
    reciprocal,
    sandwich,
    vecmat,
)
from cfilt._solvers.balance import Units, balanced_units
from cfilt._solvers.lyapunov import Lyapunov, PerMode, Rates, factor_coupled_lyapunov

Probabilities = Float[Array, " modes"]
Gains = Float[Array, "*times n m"]
Metric = Float[Array, "*times nm nm"]


class System(NamedTuple):
    """The modes and the criterion, in the paper's letters; `weight` is its `R`."""

    A: PerMode
    Q: PerMode
    S: Float[Array, "modes m n"]
    V: Float[Array, "modes m m"]
    rates: Rates
    alpha: Float[Array, " modes"]
    weight: PerMode
    effort_weight: Float[Array, " n"] | float = 1.0  # on each state's correction, beside `alpha`
    rate: Float[Array, ""] | float = 1.0  # a typical one, for whatever must suit any unit of time

    def units(self, rate: Float[Array, ""] | float = 0.0) -> Units:
        """Units that suit the error of a good gain. `rate` serves if the modes have none."""
        Q, V = (diagonals(noise).max(0) for noise in (self.Q, self.V))
        rate = jnp.where(rate > 0, rate, abs(self.rates).max())
        return balanced_units(abs(self.A).max(0), Q, abs(self.S).max(0), V, rate).rounded()

    def units_at(self, K: Gain) -> Units:
        """Units that suit the error of this gain."""
        return self._replace(A=self.closed_loops(K), Q=self.noise(K), V=0 * self.V).units()

    def in_units(self, units: Units) -> "System":
        """The same problem, with the same cost, for the gain `K / units.of_gain`."""
        x, z = units.states, units.outputs
        return self._replace(
            A=self.A * outer(1 / x, x)[None],
            Q=self.Q / outer(x, x)[None],
            S=self.S * outer(1 / z, x)[None],
            V=self.V / outer(z, z)[None],
            weight=self.weight * outer(x, x)[None],
            effort_weight=self.effort_weight * x**2,
            rate=units.rate,
        )

    def effort_weights(self) -> Float[Array, "modes n"]:
        return outer(self.alpha, self.effort_weight * jnp.ones_like(self.A[0, 0]))

    def closed_loops(self, K: Gain) -> PerMode:
        return self.A - self._KS(K)

    def noise(self, K: Gain) -> PerMode:
        """The intensity `Q + K V K'` of the noise that drives the error in each mode."""
        return self.Q + self._KVKt(K)

    def effective_weight(self, K: Gain) -> PerMode:
        """The weight (28) on the error in each mode, which includes the effort of correcting it."""
        KS = self._KS(K)
        return self.weight + jax.vmap(matmul)(KS.mT, self.effort_weights()[:, :, None] * KS)

    def running_cost(self, K: Gain, p: Probabilities, X: PerMode) -> Float[Array, ""]:
        """The integrand of (11)."""
        efforts = (self.effort_weights() * diagonals(self._KVKt(K))).sum(1)
        return (self.effective_weight(K) * X).sum() + (p * efforts).sum()

    def _KS(self, K: Gain) -> PerMode:
        return jax.vmap(lambda S: matmul(K, S))(self.S)

    def _KVKt(self, K: Gain) -> PerMode:
        return jax.vmap(lambda V: sandwich(K, V))(self.V)


def scaled(factors: Float[Array, " modes"], matrices: Float[Array, "modes i j"]) -> Array:
    return factors[:, None, None] * matrices


class GradientTerms(NamedTuple):
    """The terms of (15) and (26). Those of a time interval are the integrals of these."""

    gradient: Gain  # of the criterion: twice the left side of (26)
    effort: Float[Array, "n m m"]  # sum of p alpha (S D S' + V), for each row of the gain
    costates: PerMode  # p Y

    def metric(self, V: Float[Array, "modes m m"]) -> Float[Array, "nm nm"]:
        """Twice the matrix that (15) inverts: `K - solve(metric, gradient)` is its gain."""
        identity, size = jnp.eye(len(self.gradient), dtype=V.dtype), self.gradient.size
        blocks = (identity[:, None, :, None] * self.effort[:, :, None, :]).reshape(size, size)
        return 2 * (blocks + jax.vmap(jnp.kron)(self.costates, V).sum(0))


def gradient_terms(
    system: System, K: Gain, p: Probabilities, X: PerMode, Y: PerMode
) -> GradientTerms:
    noise = scaled(p, system.V)
    errors = jax.vmap(sandwich)(system.S, X)
    mismatch = jax.vmap(lambda X, S, V: matmul(K, V) - matmul(X, S.T))(X, system.S, noise)
    of_error = jax.vmap(matmul)(Y, mismatch).sum(0)

    def by_row(weights: Float[Array, "modes n"], matrices: Float[Array, "modes m m"]) -> Array:
        return (weights[:, :, None, None] * matrices[:, None]).sum(0)

    effort = by_row(system.effort_weights(), errors + noise)
    gradient = 2 * ((K[:, :, None] * effort).sum(1) + of_error)
    # Without alpha, a noiseless sensor makes the metric singular. A floor on alpha changes only
    # the step, and not the gain at which the gradient is zero.
    floor = jnp.finfo(K.dtype).eps ** 0.5 * abs(diagonals(Y))
    floor = jnp.where((system.alpha == 0)[:, None], floor, 0)
    effort += by_row(floor, errors / system.rate + noise)
    return GradientTerms(gradient, effort, scaled(p, Y))


def has_covariance(p: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    return p > jnp.finfo(p.dtype).tiny ** 0.5


def conditional_covariances(p: Probabilities, X: PerMode) -> PerMode:
    """The error covariances `D_i`; NaN for a mode of probability zero."""
    known = has_covariance(p)
    return jnp.where(known[:, None, None], X / jnp.where(known, p, 1)[:, None, None], jnp.nan)


class LimitingDistribution(NamedTuple):
    probabilities: Probabilities
    reachable: Bool[Array, " modes"]  # from the start, so it includes the transient modes


def as_generator(rates: Rates) -> Rates:
    """Recompute the diagonal, so that the matrix stays a generator when one rate is perturbed."""
    identity = jnp.eye(len(rates), dtype=rates.dtype)
    jumps = rates * (1 - identity)
    return jumps - identity * jumps.sum(1, keepdims=True)


def limiting_distribution(rates: Rates, initial: Probabilities) -> LimitingDistribution:
    """The limit of (6). Each closed class of modes keeps the probability that flows into it."""
    leads_to = _transitive_closure(rates)
    mutual = leads_to & leads_to.T
    recurrent = (leads_to == mutual).all(1)
    first_of_class = recurrent & ~jnp.tril(mutual, -1).any(1)
    reachable = ((initial > 0)[:, None] & leads_to).any(0)

    exits = lax.stop_gradient(-jnp.diagonal(rates))
    exits = jnp.where(exits > 0, exits, jnp.where(exits.max() > 0, exits.max(), 1))
    identity = jnp.eye(len(rates), dtype=rates.dtype)
    absorption = jnp.where(recurrent[:, None], identity, rates / exits[:, None])
    absorbed = jnp.linalg.solve(absorption, (recurrent[:, None] & mutual).astype(rates.dtype))
    # One balance equation of each class is redundant, so the class's total replaces it.
    equations = jnp.where(first_of_class[None, :], absorbed, rates / exits[None, :])
    p = jnp.linalg.solve(equations.T, jnp.where(first_of_class, vecmat(initial, absorbed), 0))
    rounding = jnp.where(recurrent & reachable & (p > 0), 0, lax.stop_gradient(p))
    return LimitingDistribution(p - rounding, reachable)


def _transitive_closure(rates: Rates) -> Bool[Array, "modes modes"]:
    leads_to = (rates > 0) | jnp.eye(len(rates), dtype=bool)
    for _ in range((len(rates) - 1).bit_length()):
        leads_to = (leads_to[:, :, None] & leads_to[None, :, :]).any(1)
    return leads_to


class StationaryCost(NamedTuple):
    cost: Float[Array, ""]
    cov: PerMode
    stable: Bool[Array, ""]


def cost_rtol(gain: Gain) -> float:
    """The relative error to allow for in a cost."""
    return float(jnp.finfo(gain.dtype).eps) ** (2 / 3)


def stationary_cost(system: System, limit: LimitingDistribution, K: Gain) -> StationaryCost:
    """The stationary cost (12) and covariances. Where they are infinite, the derivative is NaN."""
    p = limit.probabilities
    lyapunov = factor_coupled_lyapunov(system.closed_loops(K), system.rates, limit.reachable)
    stable = lyapunov.is_stable()
    X = lyapunov.moments(scaled(p, system.noise(K))) * jnp.where(stable, 1, jnp.nan)
    cost = jnp.where(stable, system.running_cost(K, p, X), jnp.inf)
    cov = conditional_covariances(p, X)
    return StationaryCost(cost, jnp.where(~stable & (p > 0)[:, None, None], jnp.inf, cov), stable)


def with_unreachable_modes(
    system: System, limit: LimitingDistribution, K: Gain
) -> LimitingDistribution:
    """Include the modes that cannot be reached, if the system is then still stable.

    No value changes, but the derivative in a rate or a probability that is zero needs them.
    """
    fixed, K, everything = lax.stop_gradient((system, K, jnp.ones_like(limit.reachable)))
    harmless = lax.cond(
        limit.reachable.all(),
        lambda: jnp.bool_(True),
        lambda: factor_coupled_lyapunov(fixed.closed_loops(K), fixed.rates, everything).is_stable(),
    )
    return limit._replace(reachable=limit.reachable | harmless)


def cost_and_gradient(
    system: System, limit: LimitingDistribution, K: Gain
) -> tuple[Float[Array, ""], GradientTerms, Lyapunov]:
    """The cost and the terms of (33), which mean something only if the gain is stable."""
    p = limit.probabilities
    lyapunov = factor_coupled_lyapunov(system.closed_loops(K), system.rates, limit.reachable)
    X = lyapunov.moments(scaled(p, system.noise(K)))
    Y = lyapunov.costates(system.effective_weight(K))
    return system.running_cost(K, p, X), gradient_terms(system, K, p, X, Y), lyapunov


# An entry this close to its bound, and pushed toward it, joins the active set and takes a diagonal
# step. In the joint step, it would shorten every step and never reach the bound.
_NEAR_BOUND = 1e-3


class Point(NamedTuple):
    """The criterion at one gain, or at one gain for each of several times."""

    gain: Gains
    cost: Float[Array, ""]  # infinite where the gain is not allowed
    gradient: Gains
    metric: Metric
    active: Bool[Array, "*times n m"]  # the active set: the entries that the bound holds
    step: Gains  # to the gain that the equations propose
    details: Any = None

    def relative_norm(self, change: Gains) -> Float[Array, ""]:
        """The size of a change against that of the gain, in a measure that has no units."""
        eps = jnp.finfo(self.cost.dtype).eps
        whole = self._squared_norm(self.gain) + eps**0.5 * self.cost
        return jnp.sqrt(abs(self._squared_norm(change)) * reciprocal(whole))

    def curvatures(self) -> Gains:
        return jnp.diagonal(self.metric, axis1=-2, axis2=-1).reshape(self.gain.shape)

    def _squared_norm(self, gain: Gains) -> Float[Array, ""]:
        flat = gain.reshape(self.metric.shape[:-1])
        return (flat[..., :, None] * self.metric * flat[..., None, :]).sum()


def make_point(
    gain: Gains, cost: Float[Array, ""], gradient: Gains, metric: Metric, bound: Gains
) -> Point:
    """The step leads to the gain (15), solved for the entries that the bound leaves free."""
    pushed_out = (abs(gain) >= (1 - _NEAR_BOUND) * bound) & (gain * gradient < 0)
    active = pushed_out | (bound == 0)
    size = metric.shape[-1]
    step = jax.vmap(_step)(
        metric.reshape(-1, size, size), gradient.reshape(-1, size), active.reshape(-1, size)
    ).reshape(gain.shape)
    step = jnp.where(active, jnp.clip(gain + step, -bound, bound) - gain, step)
    finite = jnp.isfinite(cost) & jnp.isfinite(step).all() & jnp.isfinite(gradient).all()
    return Point(gain, jnp.where(finite, cost, jnp.inf), gradient, metric, active, step)


def whitener(metric: Metric, free: Bool[Array, " nm"]) -> tuple[Metric, Bool[Array, " nm"]]:
    """`T` with `T metric T' = I` on the free entries that matter, and which those are.

    An entry does not matter if it multiplies an innovation that is zero, or duplicates another.
    """
    factors = ldl(mask_rows_cols(metric, free))
    return factors.whitener(), factors.D > 0


def _step(metric: Metric, gradient: Float[Array, " nm"], active: Bool[Array, " nm"]) -> Array:
    T, _ = whitener(metric, ~active)
    alone = gradient * reciprocal(diagonal(metric))
    return -jnp.where(active, alone, matvec(T.T, matvec(T, gradient)))


@jax.jit
def point_at(system: System, limit: LimitingDistribution, bound: Gain, K: Gain) -> Point:
    cost, terms, lyapunov = cost_and_gradient(system, limit, K)
    cost = jnp.where(lyapunov.is_stable(), cost, jnp.inf)
    return make_point(K, cost, terms.gradient, terms.metric(system.V), bound)
