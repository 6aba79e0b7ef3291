"""The update by a likelihood in information form, which need not be that of one measurement.

See Anderson and Moore, "Optimal Filtering", chapter 6.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfilt._base.linalg import matmul, matvec, solve, symmetrize
from cfilt._gaussian.state import GaussianState, Moments


class InformationForm(NamedTuple):
    """The log-likelihood `constant + eta' z - z' J z / 2` of the state `z`."""

    eta: Float[Array, " n"]
    J: Float[Array, "n n"]
    constant: Float[Array, ""]


class InformationUpdate(NamedTuple):
    posterior: GaussianState
    inv_I_plus_PJ: Float[Array, "n n"]
    score: Float[Array, " n"]  # the gradient of the log-likelihood at the prior mean
    log_density: Float[Array, ""]


def information_update(prior: GaussianState, information: InformationForm) -> InformationUpdate:
    """Multiply a Gaussian by the likelihood. Neither `P` nor `J` need be invertible."""
    z, P, (eta, J, constant) = prior.coordinates, prior.cov, information
    system = jnp.eye(len(P), dtype=P.dtype) + matmul(P, J)
    both, log_determinant = solve(system, jnp.hstack([jnp.eye(len(P), dtype=P.dtype), P]))
    inverse, cov = both[:, : len(P)], symmetrize(both[:, len(P) :])
    score = eta - matvec(J, z)
    delta = matvec(cov, score)
    quadratic = (z * (eta + score) + delta * score).sum()
    log_density = constant + (quadratic - log_determinant) / 2
    posterior = prior.with_moments(Moments(prior.plus(delta), cov))
    return InformationUpdate(posterior, inverse, score, log_density)
