from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from cfilt._model.arrays import AnyArray, as_floats
from cfilt._model.checks import AT_ONCE
from cfilt._model.coefficients import Coefficient


class Gaussian(eqx.Module):
    """A normal distribution: what is known of the state at the start.

    Args:
        mean: A vector, or a scalar for one state.
        cov: Its covariance, which may be singular. A scalar is that multiple of the identity.
    """

    mean: Float[AnyArray, "*n"]
    cov: Float[AnyArray, "..."]

    def __init__(self, mean: Any, cov: Any):
        self.mean = as_floats(mean, "Gaussian: mean")
        self.cov = as_floats(cov, "Gaussian: cov")
        if self.mean.ndim > 1 or self.mean.size == 0:
            raise ValueError(f"Gaussian: mean must be a vector, but has shape {self.mean.shape}.")
        for coefficient in prior_coefficients(self, "Gaussian"):
            coefficient.check_shape()
            coefficient.check_values(AT_ONCE)


def prior_coefficients(prior: Gaussian, owner: str = "prior") -> tuple[Coefficient, Coefficient]:
    n = np.size(prior.mean)
    return (
        Coefficient(f"{owner}: mean", prior.mean, (n,)),
        Coefficient(f"{owner}: cov", prior.cov, (n, n), is_covariance=True),
    )
