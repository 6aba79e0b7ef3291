from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from cfilt._math.times import is_traced
from cfilt._model.arrays import AnyArray, as_floats, as_numbers
from cfilt._model.checks import AT_ONCE
from cfilt._model.coefficients import Coefficient
from cfilt._model.limits import require_small


class Gaussian(eqx.Module):
    """A normal distribution: what is known of the state at the start.

    Args:
        mean: A vector, or a scalar for one state.
        cov: Its covariance, which may be singular. A scalar is that multiple of the identity.
        diffuse: True if nothing at all is known, or a Boolean mask of the components for which that
            holds. Their rows of `cov` are ignored, and their variance is infinite until the data
            determine it.
    """

    mean: Float[AnyArray, "*n"]
    cov: Float[AnyArray, "..."]
    diffuse: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, mean: Any, cov: Any, *, diffuse: Any = False):
        self.mean = as_floats(mean, "Gaussian: mean")
        self.cov = as_floats(cov, "Gaussian: cov")
        if self.mean.ndim > 1 or self.mean.size == 0:
            raise ValueError(f"Gaussian: mean must be a vector, but has shape {self.mean.shape}.")
        require_small(self.mean.size, "Gaussian: mean")
        mask = as_numbers(diffuse, "Gaussian: diffuse")
        if is_traced(mask) or mask.dtype != bool or mask.shape not in ((), (self.mean.size,)):
            raise ValueError(
                f"Gaussian: diffuse must be a constant Boolean, or a mask of shape "
                f"({self.mean.size},), but is {diffuse!r}."
            )
        self.diffuse = tuple(np.broadcast_to(mask, self.mean.size).tolist())
        for coefficient in prior_coefficients(self, "Gaussian"):
            coefficient.check_shape()
            coefficient.check_values(AT_ONCE)


def prior_coefficients(prior: Gaussian, owner: str = "prior") -> tuple[Coefficient, Coefficient]:
    n = np.size(prior.mean)
    return (
        Coefficient(f"{owner}: mean", prior.mean, (n,)),
        Coefficient(f"{owner}: cov", prior.cov, (n, n), is_covariance=True),
    )


def require_proper(prior: Gaussian, use: str) -> None:
    if any(prior.diffuse):
        raise ValueError(f"A diffuse prior clashes with {use}. Give the prior a finite covariance.")
