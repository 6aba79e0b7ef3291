"""The Gaussian that a `Stationary` prior stands for, under the dynamics that hold at `t0`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._base.linalg import matvec, sandwich
from cfilt._base.pytrees import replace
from cfilt._base.status import Checks
from cfilt._base.times import last_not_after
from cfilt._gaussian.stationary import stationary_moments
from cfilt._model.dynamics import DynamicsCoefficients
from cfilt._model.model import (
    Gaussian,
    Model,
    Stationary,
    prior_coefficients,
    shared_noise_coefficients,
    stated_part,
)
from cfilt._model.series import Series
from cfilt._timeline.clock import Clock
from cfilt._timeline.data import FilterData, input_function


def stationary_prior(
    model: Model, data: FilterData, clock: Clock, dtype: np.dtype, checks: Checks
) -> Gaussian:
    """`model` is linear, with shaping filters in place of its colored noise."""
    prior, dynamics = model.prior, DynamicsCoefficients.of(model.dynamics)
    assert isinstance(prior, Stationary)
    mean, cov = (part.at(None, dtype) for part in prior_coefficients(prior))
    if any(prior._solved):
        own, others = np.flatnonzero(prior._solved), np.flatnonzero(~np.array(prior._solved))
        t0, block = clock.start().as_instants(clock.start()), np.ix_(own, own)
        F, B, Q = dynamics.with_entries(dynamics.entries_at(0)).at(t0, dtype)
        for shared in shared_noise_coefficients(model):
            if shared.process is not None:
                W = shared.noise.expand(shared.noise.value.intensity, dtype)
                Q += sandwich(shared.process.at(None, dtype), W)
        u = dynamics.forcing(_first_inputs(model, data, clock, t0, dtype))
        b = matvec(B[own], u) if len(u) else None
        found, exists = stationary_moments(F[block], b, Q[block], is_map=clock.step is not None)
        checks.fail_if(
            lambda _, F: F != 0,
            F[np.ix_(own, others)],
            message="Stationary: a state that is diffuse, or a noise that is a RandomWalk, drives "
            "one that is not marked, which then has no stationary distribution either. Mark that "
            "one too, in diffuse=.",
        )
        checks.fail_if(
            lambda _, exists: ~exists,
            exists,
            message=f"Stationary: {dynamics.F.name} has a mode that does not decay, or does so too "
            f"slowly for {dtype.name}, so there is no stationary distribution. Mark the states of "
            "that mode in diffuse=, or give a Gaussian prior. In a fit, use StationaryAR.",
        )
        mean, cov = mean.at[own].set(found.mean), cov.at[block].set(found.cov)
    return replace(stated_part(prior), mean=mean, cov=cov)


def _first_inputs(
    model: Model, data: FilterData, clock: Clock, t0: Float[Array, ""], dtype: np.dtype
) -> Float[Array, " inputs"]:
    if (function := input_function(model, data)) is not None:
        return function.at(t0, dtype)
    if not isinstance(data.inputs, Series) or clock.inputs is None:
        return jnp.zeros(0, dtype)
    row = last_not_after(clock.inputs, clock.start()[None], clock.slack)[0]
    return jnp.asarray(data.inputs.values, dtype)[row].reshape(-1)
