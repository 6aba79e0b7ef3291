"""From an estimate that holds the shaping states to one of the user's states and noises."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cfilt._inference.estimate import Estimate, Noise, Noises
from cfilt._model.coefficients import Coefficient
from cfilt._model.dynamics import Motion
from cfilt._model.model import Model, channels_of, linear_part, sources_of, state_size
from cfilt._model.whitening import noise_outputs


def unwhitened(estimate: Estimate, model: Model, *, noise: bool = False) -> Estimate:
    n, tracked, members = state_size(model), estimate.tracked, estimate.members
    if tracked is not None:
        tracked = dataclasses.replace(
            tracked,
            mean=tracked.mean[..., :n],
            cov=tracked.cov[..., :n, :n],
            cross_cov=tracked.cross_cov[..., :n, :n],
        )
    return dataclasses.replace(
        estimate,
        mean=estimate.mean[..., :n],
        cov=estimate.cov[..., :n, :n],
        tracked=tracked,
        members=None if members is None else unwhitened(members, model, noise=noise),
        noise=_noises(estimate, linear_part(model)) if noise else None,
    )


def _noises(estimate: Estimate, model: Model) -> Noises:
    outputs = noise_outputs(model)

    def read(part: Coefficient) -> Noise:
        C = outputs.get(part.name, np.zeros((part.shape[0], estimate.mean.shape[-1])))
        return _along(estimate, C, state_size(model))

    return Noises(
        read(Motion.of(model.dynamics).Q),
        {channel.name: read(channel.R) for channel in channels_of(model)},
        tuple(read(source.noise) for source in sources_of(model)),
    )


def _along(estimate: Estimate, C: Float[np.ndarray, "m states"], n: int) -> Noise:
    rows, cov = jnp.asarray(C[:, n:], estimate.mean.dtype), estimate.cov[..., n:, n:]
    return Noise(
        jnp.einsum("ai,...i->...a", rows, estimate.mean[..., n:], precision="highest"),
        jnp.einsum("ai,...ij,bj->...ab", rows, cov, rows, precision="highest"),
    )
