"""`fit`: the parameters that make the data likeliest, with their standard errors."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._experiment.fitting.coordinates import Coordinates, as_parameters, unwrapped
from cfilt._experiment.fitting.minimize import minimize
from cfilt._experiment.fitting.objective import refuse_fitted_intensities, total_log_likelihood
from cfilt._experiment.fitting.recordings import Batch, Data, as_recordings, batches_of
from cfilt._experiment.fitting.start import Penalty, raise_at_start, start_status
from cfilt._experiment.progress import Progress
from cfilt._inference.methods import AbstractMethod, KalmanBucy
from cfilt._math.times import is_traced
from cfilt._math.underived import underived
from cfilt._model.arrays import as_limit, require_kind
from cfilt._model.bank import Bank
from cfilt._model.model import Model
from cfilt._model.status import Status, spoiled

_NEAR = 0.5  # a loss this far above the minimum is one standard error from it
_UNDERIVED = (
    "fit clashes with grad: the steps of its search have no useful derivative. Fit outside grad, "
    "and differentiate cfilt.log_likelihood at the fitted parameters."
)


class Fit(eqx.Module):
    """The result of `fit`.

    Attributes:
        params: The fitted values, as `build` takes them.
        model: `build(params)`.
        log_likelihood: At `params`, without the penalty.
        converged: Whether the gradient and the Hessian show a local maximum within 0.001
            standard errors of `params`; in float32, 0.02.
        standard_errors: Shaped like `params`. Infinite where not `determined`, and NaN if the
            search ended more than a standard error from a maximum.
        determined: Shaped like `params`. False for a value that has no effect, that acts only
            together with others, or that ended at a bound, such as a variance of zero.
        steps: How many evaluations of the likelihood the search took.
        status: Whether the search could start. If not, the results are NaN.
    """

    params: PyTree
    model: Model | Bank
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    standard_errors: PyTree[Float[Array, "..."]]
    determined: PyTree[Bool[Array, "..."]]
    steps: Int[Array, ""]
    status: Status


def fit(
    build: Callable[[Any], Model | Bank],
    params: PyTree,
    data: Data | Sequence[Data],
    *,
    inputs: Any = None,
    method: AbstractMethod | None = None,
    penalty: Penalty | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    progress: bool = False,
    throw: bool = True,
) -> Fit:
    """Maximize the likelihood of the data over the parameters of a model.

    Args:
        build: From parameters to a `Model` or a `Bank`.
        params: Where to start: any pytree, whose numbers are all fitted. Wrap a value in
            `Positive`, `PositiveDefinite` or `Generator` to keep it so; `build` gets it unwrapped.
        data: One record, as `filter` takes it, or independent ones: a list, or from `batch`, which
            compiles once for all lengths.
        inputs: As in `filter`; or a list, with one entry per record.
        method: As in `filter`.
        penalty: A function of the parameters, subtracted from the log-likelihood. For a prior,
            give minus its log-density. It counts in the standard errors.
        optimizer: Any optax optimizer. The default is L-BFGS, and needs no tuning.
        max_steps: The most evaluations that the search may take.
        progress: Show a progress bar. This needs tqdm.
        throw: Raise if the likelihood is not finite at the start. If false, the results are NaN
            and `.status` says why. A search that does not converge is never raised.
    """
    require_kind(build, Callable, "build", "a function from params to a Model or a Bank")
    require_kind(penalty, Callable | None, "penalty", "a function of params")
    kinds = optax.GradientTransformation | None
    require_kind(optimizer, kinds, "optimizer", "an optax optimizer, such as optax.adam(0.1)")
    limit = as_limit(max_steps, "max_steps")
    params, recordings = as_parameters(params), as_recordings(data, inputs)
    # Mistakes that concrete values show are raised here, before anything is compiled.
    first = build(unwrapped(params))
    require_kind(first, Model | Bank, "The result of build", "a cfilt.Model or a cfilt.Bank")

    batches = batches_of(recordings, first)
    fitted, rest = _fit(build, params, batches, method, penalty, optimizer, limit, progress)
    status = rest[-1]
    if throw:
        fitted, rest = raise_at_start((fitted, rest), status, first, recordings, batches, method)
    if not is_traced(status) and not np.asarray(status.ok):  # `build` would refuse the NaNs
        return Fit(fitted, eqx.filter_jit(spoiled)(first, status), *rest)
    # Built out here, since a function inside the model may close over the parameters.
    return Fit(fitted, build(fitted), *rest)


@eqx.filter_jit
def _fit(
    build: Callable[[Any], Model | Bank],
    params: PyTree,
    batches: list[Batch],
    method: AbstractMethod | None,
    penalty: Penalty | None,
    optimizer: optax.GradientTransformation | None,
    max_steps: Int[Array, ""],
    progress: bool,
) -> tuple[PyTree, tuple[Any, ...]]:
    """The parameters, and the fields of `Fit` that follow the model."""
    coordinates = Coordinates(params)
    if isinstance(method, KalmanBucy):
        names = {name for batch in batches for name in batch.stacked.data}
        refuse_fitted_intensities(lambda x: build(coordinates.params(x)), coordinates.start, names)

    def cost(params: PyTree) -> Float[Array, ""] | float:
        if penalty is None:
            return 0.0
        value = jnp.asarray(penalty(params))
        if value.shape != ():
            raise ValueError(f"penalty must return one number, but returns shape {value.shape}.")
        return value

    def loss(params: PyTree) -> Float[Array, ""]:
        value = total_log_likelihood(build(params), batches, method)
        return jnp.asarray(cost(params), value.dtype) - value

    bar = Progress() if progress else None
    point, curvature, converged, steps = minimize(loss, coordinates, optimizer, max_steps, bar)
    status = start_status(coordinates, cost, point.finite)
    reached = coordinates.params(point.x)
    errors, determined = coordinates.standard_errors(point.x, curvature)
    near = curvature.done & (curvature.gain <= _NEAR)
    errors = jax.tree.map(lambda error: jnp.where(near, error, jnp.nan), errors)
    determined = jax.tree.map(lambda flags: flags & near, determined)
    rest = (cost(reached) - point.value, converged, errors, determined, steps, status)
    return underived(spoiled((reached, rest), status), _UNDERIVED)
