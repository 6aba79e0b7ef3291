"""Under `vmap` over the values alone, one model's covariances are computed once for all.

They depend on the values only through which of them are missing.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax

from cfilt._math.batching import in_common, is_batched
from cfilt._model.bank import Bank
from cfilt._model.model import Model, nonlinear_parts
from cfilt._timeline.record import Record

T = TypeVar("T")


class Mapped(enum.Enum):
    """What a `vmap` around a call maps over."""

    NOTHING = enum.auto()
    VALUES = enum.auto()
    MORE = enum.auto()


def mapped_in(model: Model | Bank, record: Record) -> Mapped:
    """To be asked before `jit` hides it."""
    if not is_batched((model, record)):
        return Mapped.NOTHING
    stamps = [series._times for series in record.data.values()]
    return Mapped.MORE if values_matter(model) or is_batched((model, stamps)) else Mapped.VALUES


def values_matter(model: Model | Bank) -> bool:
    """Do the covariances depend on them?"""
    if isinstance(model, Bank):
        return model.rates is not None or values_matter(model._members)
    return bool(nonlinear_parts(model)) or any(s.gate is not None for s in model.sensors.values())


def run_mapped(run: Callable[[Record], T], record: Record, mapped: Mapped) -> T:
    apart = dataclasses.replace(record, mapped=mapped is not Mapped.NOTHING)
    if mapped is not Mapped.VALUES or not record.data:
        return run(apart)
    alike, missing = in_common({name: jnp.isnan(s.values) for name, s in record.data.items()})
    return lax.cond(
        alike, lambda: run(dataclasses.replace(record, missing=missing)), lambda: run(apart)
    )
