"""Why a fit could not start."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._experiment.fitting.coordinates import Coordinates
from cfilt._experiment.fitting.objective import total_log_likelihood
from cfilt._experiment.fitting.recordings import Batch, Recording
from cfilt._inference.methods import AbstractMethod
from cfilt._inference.verbs import log_likelihood
from cfilt._math.times import is_traced
from cfilt._model.bank import Bank
from cfilt._model.deferred import Deferred
from cfilt._model.model import Model
from cfilt._model.status import Complaint, Status, thrown

T = TypeVar("T")
Penalty = Callable[[Any], Float[Array, ""] | float]

_OPENING = "fit cannot start:"


def start_status(coordinates: Coordinates, penalty: Penalty, started: Bool[Array, ""]) -> Status:
    checks = Deferred()

    def forbid(wrong: Bool[Array, ""], text: str, exception: type[Exception] = ValueError) -> None:
        checks.add([Complaint(f"{_OPENING} {text}", exception)], wrong.astype(jnp.int32))

    x = coordinates.start
    for path, free in jax.tree.leaves_with_path(coordinates.unravel(x)):
        name = f"params{jax.tree_util.keystr(path)}"
        forbid(~jnp.isfinite(free).all(), f"{name} is not finite, or breaks its constraint.")
    value, gradient = jax.value_and_grad(lambda x: 1.0 * penalty(coordinates.params(x)))(x)
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    forbid(~finite, "the penalty or its gradient is not finite at the starting params.")
    forbid(
        ~started,
        "the log-likelihood or its gradient is not finite at the starting params. If "
        "cfilt.log_likelihood(..., throw=True) names no cause it is the gradient: look in build "
        "for a square root or a norm of zero, or a NaN in an untaken branch of jnp.where.",
        RuntimeError,
    )
    return checks.status()


def raise_at_start(
    result: T,
    status: Status,
    model: Model | Bank,
    recordings: list[Recording],
    batches: list[Batch],
    method: AbstractMethod | None,
) -> T:
    """Raise a failure, in the filter's own words if it is the filter that failed on `model`."""
    if is_traced(status):

        def explained() -> Status:
            value = total_log_likelihood(model, batches, method, throw=True)
            # Never true, but a status that waits for the value lets the filter complain first.
            return jax.tree.map(lambda leaf: jnp.where(value == jnp.inf, 1, leaf), status)

        return thrown(result, lax.cond(unvmap_any(~status.ok), explained, lambda: status))
    if not np.asarray(status.ok):
        for number, (data, inputs) in enumerate(recordings):
            try:
                log_likelihood(model, data, inputs=inputs, method=method, throw=True)
            except (ValueError, RuntimeError) as error:
                record = f" of record {number}" * (len(recordings) > 1)
                raise type(error)(
                    f"{_OPENING} the log-likelihood{record} is not finite at the starting params. "
                    f"{error}"
                ) from None
    return thrown(result, status)
