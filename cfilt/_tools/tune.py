"""`tune`: minimize any criterion, with the search and the constraints of `fit`."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.control_flow import nondifferentiable
from cfilt._base.lazy import LazyModule
from cfilt._base.pytrees import filter_jit, is_tracing, pytree
from cfilt._base.status import ErrorTemplate, Status, TracedChecks, nan_on_failure, raise_on_failure
from cfilt._model.coerce import as_limit, require_kind
from cfilt._model.types import ScalarLike
from cfilt._solvers.compiled_loss import CompiledLoss
from cfilt._solvers.lbfgs import Scalar, Vector
from cfilt._solvers.minimize import Minimum, minimize, minimize_on_host, start_status
from cfilt._solvers.parameters import Coordinates, as_parameters
from cfilt._solvers.progress import Progress
from cfilt._tools.fit import Params

if TYPE_CHECKING:
    import optax
else:
    optax = LazyModule("optax")

_NOT_FINITE = (
    "the loss or its gradient is not finite at the starting params. Call the loss on them to see "
    "which. For the gradient, look for a square root or a norm of zero, or a NaN in an untaken "
    "branch of jnp.where."
)
_NOT_DIFFERENTIABLE = "tune is not supported with grad: its search has no useful derivative."


class Tuning(eqx.Module):
    """The result of `tune`.

    Attributes:
        params: The tuned values, as the loss takes them, shaped like the starting ones.
        loss: A scalar: its value at `params`.
        converged: Whether the gradient and the Hessian show a local minimum, which is lower by at
            most 5e-8 of the loss; in float32, 2e-5. A loss near zero is held to the rounding of
            `params` instead.
        steps: How many evaluations of the loss the search took.
        status: Whether the search could start. If not, the results are NaN.

    Examples:
        >>> import cfilt
        >>> tuning = cfilt.tune(lambda x: x + 4 / x, cfilt.Positive(1))
        >>> print(tuning.converged, tuning.loss.round(2))
        True 4.0

    References:
        The manual's page on fitting, docs/fitting.md.
    """

    params: PyTree
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    status: Status


def tune(
    loss: Callable[[Params], ScalarLike],
    params: Params,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 1000,
    progress: bool = False,
    throw: bool = True,
) -> Tuning:
    """Minimize any differentiable criterion, such as a filter's error against a reference.

    Args:
        loss: A function from parameters to one number, in any units, that JAX can differentiate.
            Where the search may meet a failure, make that a NaN with `throw=False`.
        params: Where to start, with any wrappers, as in `fit`. `loss` gets them unwrapped.
        optimizer: Any optax optimizer. The default is L-BFGS, and needs no tuning.
        max_steps: The most evaluations that the search may take.
        progress: Show a progress bar. This needs tqdm.
        throw: Raise if the loss is not finite at the start. If false, the results are NaN and
            `.status` says why. Failure to converge never raises.

    Returns:
        A `Tuning`, whose `params` are shaped like `params`. Check `.converged`.

    Raises:
        ValueError: If an argument is invalid, or the search is differentiated.
        RuntimeError: If `throw` is true and the loss or its gradient is not finite at the start.
        ImportError: If `progress` is true and tqdm is not installed.

    Examples:
        >>> import cfilt
        >>> print(cfilt.tune(lambda x: x + 4 / x, cfilt.Positive(1)).params.round(2))
        2.0

    References:
        Abbeel, Coates, Montemerlo, Ng and Thrun, "Discriminative training of Kalman filters".
    """
    require_kind(loss, Callable, "loss", "a function of params")
    if optimizer is not None:
        wanted = "an optax optimizer, such as optax.adam(0.1)"
        require_kind(optimizer, optax.GradientTransformation, "optimizer", wanted)
    limit, criterion = as_limit(max_steps, "max_steps"), _Criterion(loss, as_parameters(params))
    if optimizer is not None or is_tracing() or jax.config.values["jax_disable_jit"]:
        result = _tune_compiled(criterion, optimizer, limit, progress)
    else:
        with np.errstate(all="ignore"):  # the status reports a start that is not finite
            coordinates = Coordinates(criterion.start, on_host=True)
        compiled = CompiledLoss(criterion, coordinates.start, np.inf)
        minimum = minimize_on_host(compiled, coordinates, int(limit), _bar(progress), relative=True)
        result = _result(criterion, minimum._replace(hessian=None))  # type: ignore[arg-type]
    return raise_on_failure(result, result.status) if throw else result


@pytree
class _Criterion:
    loss: Callable[[Params], ScalarLike]
    start: PyTree  # the starting parameters, with their constraints

    def __call__(self, x: Vector) -> tuple[Scalar, Scalar]:
        return self.at(Coordinates(self.start).params(x))

    def at(self, params: PyTree) -> tuple[Scalar, Scalar]:
        """The loss twice: the search weights the first, and keeps the second as it is."""
        value = jnp.asarray(self.loss(params))
        if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(
                f"loss must return one float, but returns {value.dtype} of shape {value.shape}."
            )
        return value, value


def _bar(progress: bool) -> Progress | None:
    return Progress("tune", maximizes=False) if progress else None


@filter_jit
def _tune_compiled(
    criterion: _Criterion,
    optimizer: "optax.GradientTransformation | None",
    max_steps: Int[Array, ""],
    progress: bool,
) -> Tuning:
    search = Coordinates(criterion.start), optimizer, max_steps, _bar(progress)
    minimum = minimize(criterion.at, *search, has_aux=True, relative=True)
    return nondifferentiable(_result(criterion, minimum), _NOT_DIFFERENTIABLE)


@filter_jit
def _result(criterion: _Criterion, minimum: Minimum) -> Tuning:
    (point, _, converged, steps), coordinates = minimum, Coordinates(criterion.start)
    started = point.finite, ErrorTemplate(_NOT_FINITE, RuntimeError)
    status = start_status(TracedChecks().status(), "tune cannot start:", coordinates, [started])
    params = coordinates.params(point.x.astype(coordinates.start.dtype))
    return nan_on_failure(Tuning(params, point.aux, converged, steps, status), status)
