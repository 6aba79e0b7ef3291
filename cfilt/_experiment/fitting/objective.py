"""The likelihood of one record or many, and what `fit` must refuse."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cfilt._experiment.fitting.recordings import Batch, Recording, unpinned
from cfilt._inference.methods import AbstractMethod
from cfilt._inference.verbs import log_likelihood
from cfilt._math.times import widest_float
from cfilt._math.underived import underived
from cfilt._model.arrays import require_kind
from cfilt._model.bank import Bank
from cfilt._model.model import Model, channels_of

_FITTED_R = (
    "a continuous R that depends on params clashes with KalmanBucy, whose likelihood is only a "
    "ratio against that very noise. Fix R, or use the default method."
)


def total_log_likelihood(
    model: Model | Bank, batches: list[Batch], method: AbstractMethod | None, throw: bool = False
) -> Float[Array, ""]:
    def of_one(others: Recording, arrays: Recording) -> Float[Array, ""]:
        data, inputs = unpinned(eqx.combine(arrays, others))
        return log_likelihood(model, data, inputs=inputs, method=method, throw=throw)

    def of_batch(batch: Batch) -> Float[Array, ""]:
        arrays, others = eqx.partition(batch.stacked, eqx.is_array)
        if batch.count == 1:
            return of_one(others, arrays)
        return lax.map(partial(of_one, others), arrays).sum()

    return jnp.stack([of_batch(batch) for batch in batches]).sum()


def refuse_fitted_intensities(
    build: Callable[[Float[Array, " n"]], Model | Bank], x: Float[Array, " n"], names: set[str]
) -> None:
    """Raise if the `R` of a continuous sensor among `names` is computed from `x`.

    JAX calls a derivative rule only for what depends on the input, whatever the values are.
    """

    def watch(x: Float[Array, " n"]) -> None:
        built = build(x)
        for model in built.models if isinstance(built, Bank) else [built]:
            require_kind(model, Model, "The result of build", "a cfilt.Model or a cfilt.Bank")
            for channel in channels_of(model):
                if channel.continuous and channel.name in names:
                    R = channel.R
                    value = R.raw(jnp.zeros((), widest_float())) if R.varies else R.value
                    underived(value, f"sensor {channel.name!r}: {_FITTED_R}")

    jax.eval_shape(lambda x: jax.jvp(watch, (x,), (x,)), x)
