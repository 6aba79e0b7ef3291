"""A model and a record, checked and laid out in time."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cfilt._inference.methods import AbstractMethod, Kalman, KalmanBucy
from cfilt._math.matrices import pad_to
from cfilt._math.ode import Integrator
from cfilt._math.transition import Moments
from cfilt._model.checks import AT_ONCE, Checks, Deferred
from cfilt._model.dynamics import LinearMap, Motion
from cfilt._model.gaussian import prior_coefficients
from cfilt._model.model import (
    Model,
    channels_of,
    check_shapes,
    check_values,
    require_kind,
    state_size,
)
from cfilt._model.sensors import Channel
from cfilt._model.series import Series
from cfilt._timeline.clock import Clock, check_clock
from cfilt._timeline.epochs import Timeline, make_timeline
from cfilt._timeline.layout import Layout, make_layout
from cfilt._timeline.record import (
    Record,
    check_record_shapes,
    check_record_values,
    make_record,
)


def admit(
    model: Model, data: Mapping[str, Series], at: Any, inputs: Any, method: AbstractMethod | None
) -> tuple[Record, AbstractMethod]:
    """The checks that must come before `jit` hides the values."""
    require_kind(model, Model, "model", "a cfilt.Model")
    method = Kalman() if method is None else method
    require_kind(method, AbstractMethod, "method", "cfilt.Kalman() or cfilt.KalmanBucy()")
    if isinstance(model.dynamics, LinearMap):
        if isinstance(method, KalmanBucy):
            raise ValueError("KalmanBucy clashes with a LinearMap: it needs continuous time.")
        if method.integrator is not None:
            raise ValueError("An integrator clashes with a LinearMap, which has nothing to solve.")
    record = make_record(model, data, at, inputs)
    check_clock(Clock.of(model, record), AT_ONCE)
    _check_inputs_known(record, AT_ONCE)
    return record, method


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

    def prior(self) -> Moments:
        mean, cov = (part.at(None, self.dtype) for part in prior_coefficients(self.model.prior))
        size = self.layout.size
        return Moments(pad_to(mean, size), pad_to(cov, size, size))

    def values(self, channel: Channel) -> Float[Array, "samples m"]:
        return self.record.data[channel.name].values.astype(self.dtype).reshape(-1, channel.size)

    def is_signal(self, channel: Channel) -> bool:
        """Is this sensor fed to the Kalman-Bucy equations, in place of being conditioned on?"""
        return channel.continuous and channel.name not in self.layout.integrals


def make_problem(model: Model, record: Record, method: AbstractMethod, dtype: np.dtype) -> Problem:
    check_shapes(model)
    check_record_shapes(model, record)
    record = _opaque(record)
    clock, checks = Clock.of(model, record), Deferred()
    check_values(model, checks)
    check_record_values(record, checks)
    _check_inputs_known(record, checks)
    check_clock(clock, checks)

    channels = [channel for channel in channels_of(model) if channel.name in record.data]
    integrated = [c for c in channels if c.continuous and not isinstance(method, KalmanBucy)]
    layout = make_layout(state_size(model), integrated)
    motion, timeline = Motion.of(model.dynamics), make_timeline(clock)
    return Problem(model, record, method, dtype, motion, channels, clock, timeline, layout, checks)


def _opaque(record: Record) -> Record:
    """Keep XLA from folding data that a user's `jit` closed over, which takes long."""
    return jax.tree.map(
        lambda leaf: lax.optimization_barrier(leaf) if isinstance(leaf, jnp.ndarray) else leaf,
        record,
    )
