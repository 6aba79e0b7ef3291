"""A model and a record, checked and laid out in time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cfilt._inference.methods import AbstractMethod, KalmanBucy, is_factored
from cfilt._math.batching import scan_in_turn
from cfilt._math.belief import Belief, Unknown
from cfilt._math.matrices import pad_to, restrict
from cfilt._math.ode import Integrator
from cfilt._math.roots import Root
from cfilt._model.deferred import Deferred
from cfilt._model.dynamics import Motion
from cfilt._model.gaussian import prior_coefficients
from cfilt._model.model import (
    Model,
    channels_of,
    check_shapes,
    check_values,
    linear_part,
    state_size,
)
from cfilt._model.sensors import Channel
from cfilt._model.terms import Terms, nonlinear_terms
from cfilt._model.whitening import whiten
from cfilt._timeline.clock import Clock
from cfilt._timeline.epochs import Timeline, make_timeline
from cfilt._timeline.instants import check_instants
from cfilt._timeline.layout import Layout, make_layout
from cfilt._timeline.record import (
    Record,
    check_inputs_known,
    check_record_shapes,
    check_record_values,
    input_size,
)
from cfilt._timeline.time_checks import check_clock


@dataclasses.dataclass(frozen=True)
class Problem:
    """Made inside compiled code. Whatever is built from it adds its own `checks`."""

    model: Model  # its linear part, with white noise
    terms: Terms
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
    def scan(self) -> Callable[..., tuple[Any, Any]]:
        in_turn = self.record.mapped and len(self.timeline) and jax.default_backend() == "cpu"
        return scan_in_turn if in_turn else lax.scan

    @property
    def width(self) -> int:
        """The size of the widest sensor."""
        return max((channel.size for channel in self.channels), default=1)

    def channel(self, name: str) -> Channel:
        return next(channel for channel in self.channels if channel.name == name)

    def prior(self) -> Belief:
        mean, cov = (part.at(None, self.dtype) for part in prior_coefficients(self.model.prior))
        size, diffuse = self.layout.size, np.flatnonzero(self.model.prior.diffuse)
        mean, cov, root, unknown = pad_to(mean, size), pad_to(cov, size, size), None, None
        if len(diffuse):
            reach = np.eye(size, dtype=self.dtype)[:, diffuse]
            cov = restrict(cov, jnp.asarray(~reach.any(1)))
            unknown = Unknown(jnp.asarray(reach), jnp.eye(len(diffuse), dtype=self.dtype))
        if is_factored(self.method, self.dtype):
            root = Root.of(cov)
        return Belief(mean, cov, root, unknown)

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
    given, model = model, linear_part(model, input_size(record))
    check_shapes(model)
    check_record_shapes(model, record)
    record = _opaque(record)
    clock, checks = Clock.of(model, record), Deferred()
    check_values(model, checks)
    check_record_values(record, checks)
    check_inputs_known(record, checks)
    check_clock(clock, checks)

    terms = nonlinear_terms(given, model, input_size(record), dtype)
    model = whiten(model, dtype)
    channels = [channel for channel in channels_of(model) if channel.name in record.data]
    motion, timeline = Motion.of(model.dynamics), make_timeline(clock)
    check_instants(given, record, timeline, checks)
    integrated = not isinstance(method, KalmanBucy)
    layout = make_layout(state_size(model), channels, record, timeline, integrated)
    return Problem(
        model, terms, record, method, dtype, motion, channels, clock, timeline, layout, checks
    )


def _opaque(record: Record) -> Record:
    """Keep XLA from folding data that a user's `jit` closed over, which takes long."""
    return jax.tree.map(
        lambda leaf: lax.optimization_barrier(leaf) if isinstance(leaf, jnp.ndarray) else leaf,
        record,
    )
