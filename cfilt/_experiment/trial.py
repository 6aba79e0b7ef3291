"""One run of a study: simulate, estimate, and score the estimate against the truth."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from cfilt._experiment.simulate import Simulation, Truth
from cfilt._inference.estimate import Estimate
from cfilt._inference.innovations import standardize
from cfilt._inference.methods import AbstractMethod
from cfilt._inference.verbs import estimate_of_either
from cfilt._model.arrays import require_kind
from cfilt._model.bank import Bank
from cfilt._model.model import Model
from cfilt._model.series import Series
from cfilt._model.status import Status, first_failure
from cfilt._timeline.record import Record

Data = dict[str, Series]


class Scores(NamedTuple):
    """NaN stands for nothing to count."""

    error: Float[Array, "rows n"]
    squared_error: Float[Array, "rows n"]
    variance: Float[Array, "rows n"]
    nees: Float[Array, " rows"]
    nis: dict[str, Float[Array, " samples"]]


class Trial(eqx.Module):
    simulation: Simulation
    model: Model | Bank
    record: Record  # as the filter takes it, but blank
    method: AbstractMethod
    corrupt: Callable[[PRNGKeyArray, Data], Data] | None
    estimator: Callable[[Truth, Data], Estimate] | None
    reduce: Callable[[Truth, Estimate], PyTree] | None
    smooth: bool = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> tuple[Scores, PyTree, Truth, Status]:
        truth, values = self.simulation.draw(key)
        data = self.simulation.data(values)
        if self.corrupt is not None:
            data = self._corrupted(jax.random.fold_in(key, 4), data)
        estimate = self._estimate(data) if self.estimator is None else self.estimator(truth, data)
        require_kind(estimate, Estimate, "The result of estimator", "an Estimate")
        if estimate.mean.shape != truth.states.shape:
            raise ValueError(
                f"The estimate has shape {estimate.mean.shape}, and the truth "
                f"{truth.states.shape}. They must have the same rows and the same states."
            )
        reduced = None if self.reduce is None else self.reduce(truth, estimate)
        status = first_failure(truth.status._prefixed("In simulating the truth: "), estimate.status)
        return _scores(truth, estimate), reduced, truth, status

    def _corrupted(self, key: PRNGKeyArray, data: Data) -> Data:
        assert self.corrupt is not None
        changed = self.corrupt(key, dict(data))
        require_kind(changed, Mapping, "The result of corrupt", "a dict of Series")
        for name in data.keys() | changed.keys():
            require_kind(
                changed.get(name), Series, f"The result of corrupt, at {name!r},", "a Series"
            )
            if name not in data or len(changed[name].values) != len(data[name].values):
                raise ValueError(
                    f"corrupt must keep each sensor's samples, but changed those of {name!r}. "
                    "For a dropout, set the values to NaN."
                )
        return dict(changed)

    def _estimate(self, data: Data) -> Estimate:
        own = {name: data[name] for name in self.record.data}
        missing: Any = None
        if self.corrupt is None:  # so that all runs share the covariances
            missing = {name: jnp.zeros(series.values.shape, bool) for name, series in own.items()}
        record = dataclasses.replace(self.record, data=own, missing=missing)
        return estimate_of_either(self.model, record, self.method, smooth=self.smooth)


def _scores(truth: Truth, estimate: Estimate) -> Scores:
    variance = jnp.diagonal(estimate.cov, axis1=1, axis2=2)
    known, error = jnp.isfinite(variance), estimate.mean - truth.states
    white = jax.vmap(standardize)(error, estimate.cov, known)
    nees = (jnp.where(jnp.isnan(white), 0, white) ** 2).sum(1)
    return Scores(
        jnp.where(known, error, jnp.nan),
        jnp.where(known, error**2, jnp.nan),
        jnp.where(known, variance, jnp.nan),
        jnp.where(known.all(1), nees, jnp.nan),
        {name: own.nis for name, own in estimate.innovations.items()},
    )
