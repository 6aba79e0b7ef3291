"""A model and its stamps, reduced to what decides the covariances."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from cfilt._design.selection.subsets import Catalog, require_model
from cfilt._inference.admission import admit
from cfilt._inference.engine import Engine, make_engine
from cfilt._inference.methods import AbstractMethod, Kalman
from cfilt._math.ode import Integrator
from cfilt._math.pytrees import altered
from cfilt._math.times import is_traced
from cfilt._model.model import Model
from cfilt._timeline.blank import blank_data
from cfilt._timeline.record import Record, working_precision


class Plan(eqx.Module):
    """The mean starts at zero and every sample is zero, so that no sample is ever impossible."""

    model: Model
    record: Record
    method: AbstractMethod

    @property
    def catalog(self) -> Catalog:
        return Catalog.of(self.model)

    @property
    def samples(self) -> int:
        return sum(len(series.values) for series in self.record.data.values())

    def engine(self) -> Engine:
        return make_engine(self.model, self.record, self.method)


def make_plan(
    model: Model,
    times: Mapping[str, Any],
    at: Any,
    window: Mapping[str, Any] | None,
    integrator: Integrator | None,
    dtype: np.dtype | None = None,
) -> Plan:
    require_model(model)
    centered = _centered(model)
    blank = blank_data(centered, times, {} if window is None else window)
    record, method = admit(centered, blank, Kalman(integrator=integrator), at=at)
    if dtype is None:
        dtype = working_precision(model, record, with_values=False)
    data = {
        name: altered(series, values=np.zeros(series.values.shape, dtype))
        for name, series in record.data.items()
    }
    return Plan(centered, altered(record, data=data), method)


def _centered(model: Model) -> Model:
    """Without inputs, offsets and gates."""
    sensors = {name: altered(s, offset=None, gate=None) for name, s in model.sensors.items()}
    xp = jnp if is_traced(model.prior.mean) else np
    mean = xp.zeros(np.shape(model.prior.mean), np.result_type(model.prior.mean.dtype))
    return altered(
        model,
        dynamics=altered(model.dynamics, B=None, offset=None),
        sensors=sensors,
        prior=altered(model.prior, mean=mean),
    )


def require_concrete(values: Any, verb: str) -> None:
    if is_traced(values):
        raise ValueError(
            f"selection.{verb} clashes with jit, vmap and grad: it decides on the host, from "
            "concrete values. Only selection.accuracy can be traced."
        )
