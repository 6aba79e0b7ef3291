"""Under `vmap` over the values alone, one model's covariances are computed once for all.

They depend on the values only through which of them are missing.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from cfilt._math.batching import in_common, is_batched
from cfilt._model.bank import Bank
from cfilt._model.model import Model, nonlinear_parts
from cfilt._timeline.record import Record

T = TypeVar("T")


def can_share(model: Model | Bank, record: Record) -> bool:
    if not is_batched([series.values for series in record.data.values()]):
        return False
    if isinstance(model, Bank):
        if model.rates is not None:
            return False
        model = model._members
    stamps = [series._times for series in record.data.values()]
    gated = any(sensor.gate is not None for sensor in model.sensors.values())
    arrays = [leaf for leaf in jax.tree.leaves((model, stamps)) if isinstance(leaf, jax.Array)]
    return not (gated or nonlinear_parts(model) or is_batched(arrays))


def sharing_covariances(run: Callable[[Record], T], record: Record) -> T:
    own = {name: jnp.isnan(series.values) for name, series in record.data.items()}
    alike, common = in_common(own)
    masked = jax.jit(lambda missing: run(dataclasses.replace(record, missing=missing)))
    return lax.cond(alike, lambda: masked(common), lambda: masked(own))
