"""One run of a study: simulate, estimate, and score the estimate against the truth."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from cfilt._experiment.drawing.simulate import Simulation, Truth
from cfilt._inference.estimate import Estimate
from cfilt._inference.methods import AbstractMethod
from cfilt._inference.sharing import values_matter
from cfilt._inference.verbs import estimate_of_either
from cfilt._math.elimination import eliminate
from cfilt._math.linearize import wrapped
from cfilt._math.matrices import restrict
from cfilt._model.arrays import require_kind
from cfilt._model.bank import Bank, first_of
from cfilt._model.model import Model, angle_mask
from cfilt._model.series import Series
from cfilt._model.status import Status, first_failure
from cfilt._timeline.record import Record

Data = dict[str, Series]

_FEW_STATES = 12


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
    in_turn: bool = eqx.field(static=True)  # may runs that share nothing go one after another?

    def __call__(self, key: PRNGKeyArray) -> tuple[Scores, PyTree, Truth, Status]:
        truth, values = self.simulation.draw(key, mapped=self.in_turn)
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
        first = first_of(self.model)
        angles = angle_mask(first, truth.states.shape[1])
        reduced = None if self.reduce is None else self.reduce(truth, estimate)
        status = first_failure(truth.status._prefixed("In simulating the truth: "), estimate.status)
        return _scores(truth, estimate, angles), reduced, truth, status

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
        shares = self.corrupt is None and not values_matter(self.model)
        if shares:
            missing = {name: jnp.zeros(series.values.shape, bool) for name, series in own.items()}
        record = dataclasses.replace(
            self.record, data=own, missing=missing, mapped=self.in_turn and not shares
        )
        return estimate_of_either(self.model, record, self.method, smooth=self.smooth)


def _scores(truth: Truth, estimate: Estimate, angles: Any) -> Scores:
    variance = jnp.diagonal(estimate.cov, axis1=1, axis2=2)
    known, error = jnp.isfinite(variance), wrapped(estimate.mean - truth.states, angles)
    nees = _squared_norms(jax.vmap(_whitener)(estimate.cov, known), error)
    return Scores(
        jnp.where(known, error, jnp.nan),
        jnp.where(known, error**2, jnp.nan),
        jnp.where(known, variance, jnp.nan),
        jnp.where(known.all(1), nees, jnp.nan),
        {name: own.nis for name, own in estimate.innovations.items()},
    )


def _whitener(cov: Float[Array, "n n"], known: Bool[Array, " n"]) -> Float[Array, "n n"]:
    return eliminate(restrict(cov, known)).whitener()


def _squared_norms(W: Float[Array, "rows n n"], x: Float[Array, "rows n"]) -> Float[Array, " rows"]:
    """Of `W x`, with `W` lower triangular. Short sums are written out: XLA reduces them slowly."""
    if (n := x.shape[1]) > _FEW_STATES:
        return (jnp.einsum("rij,rj->ri", W, x, precision="highest") ** 2).sum(1)
    return jnp.asarray(sum(sum(W[:, i, j] * x[:, j] for j in range(i + 1)) ** 2 for i in range(n)))
