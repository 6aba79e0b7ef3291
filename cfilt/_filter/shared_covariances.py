"""Under `vmap` over the values alone, one model's covariances are computed once for many records.

They depend on the values only through which of them are missing. With one mask for all records,
`vmap` therefore batches nothing but the means.

On a CPU that wins only while the batched step stays one native loop. For a small model, a wider
batch is slower than no sharing at all, so its records share their covariances in groups.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax

from cfilt._base.batching import in_common, in_groups
from cfilt._base.control_flow import on_accelerator
from cfilt._filter.methods import AbstractConditioning, is_parallel
from cfilt._filter.problem import AbstractMethod, make_problem
from cfilt._filter.propagation import varying_coefficients
from cfilt._model.model import Model
from cfilt._timeline.data import FilterData

T = TypeVar("T")

_GROUP_TERMS = 2048  # in a group's largest product; XLA hands twice as many to a library
_SMALLEST_GROUP = 16  # with fewer, the repeated covariances cost more than groups save


def run_shared(
    run: Callable[[FilterData], T], model: Model, data: FilterData, method: AbstractMethod
) -> T:
    """`run(data)`. Records that do not all lack the same values share nothing."""
    alike, missing = in_common({name: jnp.isnan(s.values) for name, s in data.series.items()})
    shared = functools.partial(run, dataclasses.replace(data, missing=missing))
    if size := _group_size(model, data, method):
        shared = functools.partial(in_groups, shared, size)
    return lax.cond(alike, shared, lambda: run(dataclasses.replace(data, mapped=True)))


def _group_size(model: Model, data: FilterData, method: AbstractMethod) -> int | None:
    """None where the covariances are costly enough for the whole batch to share them."""
    by_solver = method.integrator is not None or not isinstance(method, AbstractConditioning)
    if by_solver or is_parallel(method) or on_accelerator():
        return None
    problem = make_problem(model, data, method)
    size = _GROUP_TERMS // (problem.layout.size * max(problem.layout.size, problem.width))
    return None if size < _SMALLEST_GROUP or varying_coefficients(problem) else size
