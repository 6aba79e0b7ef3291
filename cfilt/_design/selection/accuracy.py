"""The accuracy of given subsets over time."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._design.selection.plan import Plan, make_plan
from cfilt._design.selection.sweep import sweep, weight_of
from cfilt._math.ode import Integrator
from cfilt._math.times import Times, is_traced
from cfilt._model.arrays import AnyArray, as_floats
from cfilt._model.checks import AT_ONCE
from cfilt._model.model import Model
from cfilt._model.status import Status, thrown
from cfilt._timeline.merge import sorting_order


class Accuracy(eqx.Module):
    """`J = tr(D P)` over time. Smaller is better.

    Attributes:
        values: `J` at each of `times`, after the leading axes of the subsets. It is infinite once
            a variance that it counts has overflowed.
        final: `J` at the latest of `times`.
        worst: The largest `J` at any of `times`.
        status: Whether the call succeeded, for all its subsets. If not, the numbers here are NaN.
    """

    _times: Times
    values: Float[Array, "*subsets rows"]
    final: Float[Array, "*subsets"]
    worst: Float[Array, "*subsets"]
    status: Status

    @property
    def times(self) -> Any:
        """As in `Estimate`."""
        return self._times.as_given()

    def __repr__(self) -> str:
        if not isinstance(self.final, jax.Array | np.ndarray) or is_traced(self):
            return "Accuracy(...)"
        final, worst = (
            np.array2string(np.asarray(part), formatter={"float_kind": "{:.4g}".format})
            for part in (self.final, self.worst)
        )
        return f"Accuracy(final={final}, worst={worst}, rows={self.values.shape[-1]})"


def accuracy(
    model: Model,
    times: Mapping[str, Any],
    subsets: Any = None,
    *,
    weight: Any = None,
    at: Any = None,
    window: Mapping[str, Any] | None = None,
    integrator: Integrator | None = None,
    throw: bool = True,
) -> Accuracy:
    """`J = tr(D P)` over time, where `P` is the filter's covariance from a subset of components.

    It needs no data and no inputs, and it works under `jit`, `vmap` and `grad`.

    Args:
        model: The system, with every candidate sensor. Gates play no part.
        times: The stamps of each sensor that takes samples.
        subsets: A list of names, each of a whole sensor or of one of the `components`; a list of
            such lists; or a Boolean mask of shape `(..., components)`. By default all components.
        weight: `D`, positive semidefinite. A scalar is that multiple of the identity, the default.
        at: The times of the rows; by default one row per sample of any sensor, in the subset or
            not.
        window: As in `simulate`.
        integrator: As in `Kalman`.
        throw: As in `filter`.
    """
    plan = make_plan(model, times, at, window, integrator)
    result = measure(plan, plan.catalog.masks(subsets, "subsets"), admit_weight(plan, weight))
    return thrown(result, result.status) if throw else result


def admit_weight(plan: Plan, weight: Any) -> AnyArray:
    """Check `D`, and that there is a row to apply it to."""
    if not (plan.samples if plan.record.at is None else len(plan.record.at)):
        raise ValueError("There is no time at which to find the accuracy: give stamps, or at=.")
    weight = as_floats(1.0 if weight is None else weight, "weight")
    weight_of(plan, weight).check_shape()
    weight_of(plan, weight).check_values(AT_ONCE)
    return weight


@eqx.filter_jit
def measure(plan: Plan, masks: AnyArray, weight: AnyArray) -> Accuracy:
    *batch, count = masks.shape
    times, J, status = sweep(plan, jnp.reshape(masks, (math.prod(batch), count)), weight)
    J = J.reshape(*batch, len(times))
    latest = -1 if plan.record.at is None else sorting_order(times)[-1]
    return Accuracy(times, J, J[..., latest], J.max(-1), status)
