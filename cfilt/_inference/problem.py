"""A model and a record, checked and laid out in time."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._inference.methods import AbstractMethod, Kalman, KalmanBucy
from cfilt._math.matrices import pad_to
from cfilt._math.ode import Integrator
from cfilt._math.transition import Moments
from cfilt._model.arrays import require_kind
from cfilt._model.checks import AT_ONCE, Checks
from cfilt._model.deferred import Deferred
from cfilt._model.dynamics import LinearMap, Motion
from cfilt._model.gaussian import prior_coefficients
from cfilt._model.model import (
    Model,
    channels_of,
    check_shapes,
    check_values,
    state_size,
)
from cfilt._model.sensors import Channel
from cfilt._model.series import Series
from cfilt._model.whitening import whiten
from cfilt._timeline.capacity import with_capacities
from cfilt._timeline.clock import Clock
from cfilt._timeline.epochs import Timeline, make_timeline
from cfilt._timeline.layout import Layout, make_layout
from cfilt._timeline.record import (
    Record,
    check_record_shapes,
    check_record_values,
    make_record,
)
from cfilt._timeline.time_checks import check_clock


def admit(
    model: Model,
    data: Mapping[str, Series],
    method: AbstractMethod | None,
    *,
    at: Any = None,
    inputs: Any = None,
    track: Any = None,
    lag: Any = None,
) -> tuple[Record, AbstractMethod]:
    """The checks that must come before `jit` hides the values."""
    require_kind(model, Model, "model", "a cfilt.Model or a cfilt.Bank")
    method = Kalman() if method is None else method
    require_kind(method, AbstractMethod, "method", "cfilt.Kalman() or cfilt.KalmanBucy()")
    if isinstance(model.dynamics, LinearMap):
        if isinstance(method, KalmanBucy):
            raise ValueError("KalmanBucy clashes with a LinearMap: it needs continuous time.")
        if method.integrator is not None:
            raise ValueError("An integrator clashes with a LinearMap, which has nothing to solve.")
    record = make_record(model, data, at, inputs, track, lag)
    clock = Clock.of(model, record)
    check_clock(clock, AT_ONCE)
    _check_inputs_known(record, AT_ONCE)
    return with_capacities(model, record, clock), method


def _check_inputs_known(record: Record, checks: Checks) -> None:
    if isinstance(record.inputs, Series):
        checks.finite(record.inputs.values, "inputs: the value of sample {index}")


@dataclasses.dataclass(frozen=True)
class Problem:
    """Made inside compiled code. Whatever is built from it adds its own `checks`."""

    model: Model
    record: Record
    method: AbstractMethod
    dtype: np.dtype
    motion: Motion
    channels: list[Channel]  # of the sensors that have samples
    clock: Clock
    timeline: Timeline
    layout: Layout
    checks: Deferred

    @property
    def integrator(self) -> Integrator:
        return self.method.integrator or Integrator()

    @property
    def width(self) -> int:
        """The size of the widest sensor."""
        return max((channel.size for channel in self.channels), default=1)

    def channel(self, name: str) -> Channel:
        return next(channel for channel in self.channels if channel.name == name)

    def prior(self) -> Moments:
        mean, cov = (part.at(None, self.dtype) for part in prior_coefficients(self.model.prior))
        size = self.layout.size
        return Moments(pad_to(mean, size), pad_to(cov, size, size))

    def values(self, channel: Channel) -> Float[Array, "samples m"]:
        return jnp.asarray(self.record.data[channel.name].values, self.dtype).reshape(
            -1, channel.size
        )

    def anomalous(self, channel: Channel) -> Bool[Array, "samples m"] | None:
        mask = self.record.data[channel.name].anomalous
        return None if mask is None else jnp.reshape(mask, (-1, channel.size))

    def directions(self, channel: Channel) -> Float[Array, "samples m r"] | None:
        series = self.record.data[channel.name]
        if (C := series.anomaly_directions) is None:
            return None
        return jnp.broadcast_to(jnp.asarray(C, self.dtype), (len(series.values), *C.shape[-2:]))

    def is_signal(self, channel: Channel) -> bool:
        """Is this sensor fed to the Kalman-Bucy equations, in place of being conditioned on?"""
        return channel.continuous and isinstance(self.method, KalmanBucy)


def make_problem(model: Model, record: Record, method: AbstractMethod, dtype: np.dtype) -> Problem:
    check_shapes(model)
    check_record_shapes(model, record)
    record = _opaque(record)
    clock, checks = Clock.of(model, record), Deferred()
    check_values(model, checks)
    check_record_values(record, checks)
    _check_inputs_known(record, checks)
    check_clock(clock, checks)

    model = whiten(model, dtype)
    channels = [channel for channel in channels_of(model) if channel.name in record.data]
    motion, timeline = Motion.of(model.dynamics), make_timeline(clock)
    integrated = not isinstance(method, KalmanBucy)
    layout = make_layout(state_size(model), channels, record, timeline, integrated)
    return Problem(model, record, method, dtype, motion, channels, clock, timeline, layout, checks)


def _opaque(record: Record) -> Record:
    """Keep XLA from folding data that a user's `jit` closed over, which takes long."""
    return jax.tree.map(
        lambda leaf: lax.optimization_barrier(leaf) if isinstance(leaf, jnp.ndarray) else leaf,
        record,
    )
