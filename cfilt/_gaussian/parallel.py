"""The associative forms of the Kalman filter and smoother, for a Euclidean state.

See Särkkä and García-Fernández, "Temporal parallelization of Bayesian smoothers".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from cfilt._base.linalg import diagonal, matmul, matvec, sandwich, symmetrize, vecmat
from cfilt._base.pytrees import tree_where
from cfilt._base.status import no_failure
from cfilt._gaussian.information import InformationForm, information_update
from cfilt._gaussian.kalman import LinearMeasurement, SmootherTerms, innovation_of, predict, update
from cfilt._gaussian.smoother import (
    MBFAdjoint,
    RTSStep,
    mbf_information_update,
    mbf_predict,
    mbf_smooth,
    mbf_update,
    rts_step,
)
from cfilt._gaussian.state import GaussianState, Moments, Transition, compose


class FilteringElement(NamedTuple):
    """Consecutive epochs, as a function of the state before the first of them."""

    transition: Transition  # to the last epoch, given the measurements
    information: InformationForm  # the measurements' likelihood, up to a constant


def filtering_element(
    transition: Transition, measurement: LinearMeasurement
) -> tuple[FilteringElement, Bool[Array, " m"]]:
    """The element of one epoch, and the components it uses: those with noise from `Q` or `R`."""
    A, prior = transition.dense(), GaussianState(transition.b, transition.Q)
    result = update(prior, measurement, innovation_of(prior, measurement))
    (_, gain_t, S_inv, S_inv_residual, _), HA = result.smoother_terms, matmul(measurement.H, A)
    information = InformationForm(
        vecmat(S_inv_residual, HA), sandwich(HA.T, S_inv), 0 * result.log_density
    )
    conditioned = Transition(A - matmul(gain_t.T, HA), *result.posterior.moments)
    return FilteringElement(conditioned, information), ~jnp.isnan(result.standardized)


def combine(first: FilteringElement, second: FilteringElement) -> FilteringElement:
    """The associative operator."""
    A, b, Q, *_ = first.transition
    middle = information_update(GaussianState(b, Q), second.information)
    conditioned = Transition(matmul(middle.inv_I_plus_PJ, A), *middle.posterior.moments)
    transition = compose(conditioned, second.transition)
    adjoint = mbf_information_update(MBFAdjoint.zeros_like(Q), second.information, middle)
    (lam, Lam), (eta, J, constant) = mbf_predict(adjoint, first.transition), first.information
    return FilteringElement(
        transition._replace(Q=symmetrize(transition.Q)),
        InformationForm(eta + lam, symmetrize(J + Lam), constant),
    )


def parallel_smoother(
    before: GaussianState, terms: SmootherTerms, transitions: Transition, last: GaussianState
) -> tuple[Moments, Int[Array, " epochs"]]:
    """The smoothed moments at every epoch, by MBF with RTS where that cancels.

    Both recursions are affine, so each is a reverse scan that composes transitions. `before` holds
    the filtered state before each epoch.
    """

    def adjoint_step(terms: SmootherTerms, transition: Transition) -> Transition:
        A = transition.dense()
        closed_loop = A - matmul(terms.gain_t.T, matmul(terms.H, A))
        own = mbf_predict(mbf_update(MBFAdjoint.zeros_like(A), terms), transition)
        return Transition(closed_loop.T, *own)

    def state_step(
        filtered: GaussianState, terms: SmootherTerms, transition: Transition, later: MBFAdjoint
    ) -> tuple[Transition, RTSStep, Array]:
        adjoint = mbf_update(later, terms)
        smoothed, canceled = mbf_smooth(filtered, mbf_predict(adjoint, transition))
        # MBF's smoothed variances stand in for the exact ones, which the scan has yet to find.
        predicted = predict(filtered, transition)
        variances = abs(diagonal(mbf_smooth(predicted, adjoint)[0].cov))
        variances = jnp.minimum(variances, diagonal(predicted.cov))
        rts = rts_step(filtered, transition, variances, adjoint)
        by_rts = Transition(rts.gain, rts.mean - matvec(rts.gain, rts.predicted_mean), rts.cov)
        by_mbf = Transition(jnp.zeros_like(rts.gain), *smoothed)
        return tree_where(canceled, by_rts, by_mbf), rts, canceled

    def composed(steps: Transition) -> Transition:
        return lax.associative_scan(jax.vmap(compose), steps, reverse=True)

    adjoints = composed(jax.vmap(adjoint_step)(terms, transitions))
    later = (jnp.concatenate([x[1:], jnp.zeros_like(x[:1])]) for x in (adjoints.b, adjoints.Q))
    steps, rts, by_rts = jax.vmap(state_step)(before, terms, transitions, MBFAdjoint(*later))
    end = Transition(jnp.zeros_like(last.cov), *last.moments)
    states = composed(jax.tree.map(lambda x, y: jnp.concatenate([x[1:], y[None]]), steps, end))
    smoothed = Moments(states.b, symmetrize(states.Q))
    earlier = jax.tree.map(lambda x: jnp.roll(x, 1, 0), smoothed)
    failures = jnp.where(by_rts, jax.vmap(RTSStep.check)(rts, smoothed, earlier), 0)
    return smoothed, jnp.append(failures[1:], no_failure())
