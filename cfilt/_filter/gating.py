"""Gating: an update rule that rejects outliers by the Mahalanobis distance of their innovation.

See Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation". The
test itself is `detect_outliers`.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from cfilt._filter.kalman_filter import UpdateInput, UpdateOutput, UpdateRule, WrappingRule
from cfilt._filter.measurement import measurements_of
from cfilt._filter.problem import Problem
from cfilt._gaussian.outliers import OutlierFlags, detect_outliers
from cfilt._model.sensors import threshold_of

Rejections = Int[Array, "sources m"]  # how often in a row each component has failed the test

# From one model's flags and the false-alarm probability, to the flags that a bank agrees on.
Vote = Callable[[OutlierFlags, Float[Array, ""]], OutlierFlags]


@dataclasses.dataclass(frozen=True)
class GatedUpdate(WrappingRule):
    """The arrays hold the settings of each event source's gate. A patience of 0 means no gate."""

    width: int
    thresholds: Float[np.ndarray, " sources"]
    false_alarms: Float[np.ndarray, " sources"]
    patience: Int[np.ndarray, " sources"]
    vote: Vote | None = None

    @staticmethod
    def around(inner: UpdateRule, problem: Problem) -> "GatedUpdate":
        count = len(problem.timeline.sizes)
        thresholds, false_alarms = np.ones(count), np.zeros(count)
        patience = np.zeros(count, np.int32)
        for sensor in problem.sensors:
            if (gate := sensor.gate) is not None:
                source = problem.timeline.number(measurements_of(sensor))
                thresholds[source], false_alarms[source] = threshold_of(gate), gate.false_alarm
                patience[source] = gate.patience
        return GatedUpdate(inner, problem.width, thresholds, false_alarms, patience)

    def initial_state(self) -> tuple[Rejections, PyTree]:
        return jnp.zeros((len(self.patience), self.width), jnp.int32), self.inner.initial_state()

    def update(self, given: UpdateInput, rule_state: tuple[Rejections, PyTree]) -> UpdateOutput:
        (rejections, inner_state), source = rule_state, given.measurement.source
        mask, dtype = given.linearized.projected.mask, given.prior.cov.dtype
        patience, consecutive = jnp.asarray(self.patience)[source], rejections[source]
        tested = mask & (patience > 0)
        if given.is_diffuse is not None:
            tested &= ~given.is_diffuse

        threshold = jnp.asarray(self.thresholds, dtype)[source]
        flags = detect_outliers(given.innovation, tested, threshold)
        if self.vote is not None:
            flags = self.vote(flags, jnp.asarray(self.false_alarms, dtype)[source])
        # After `patience` rejections in a row, the filter is likelier to be wrong than the sensor.
        # Accepting the measurement then recovers from that lock-out, unless it would overflow.
        rejected = flags.flagged & ((consecutive < patience) | flags.overflows)
        counted = jnp.where(flags.flagged, consecutive + 1, jnp.where(tested, 0, consecutive))
        consecutive = jnp.where(flags.overflows, consecutive, counted)
        is_source = jnp.arange(len(rejections), dtype=jnp.int32) == source
        rejections = jnp.where(is_source[:, None], consecutive[None, :], rejections)

        result, used, _, inner_state, _ = self.inner.update(
            given.with_mask(mask & ~rejected), inner_state
        )
        log_density = jnp.where(rejected, flags.log_densities, 0).sum() + result.log_density
        result = result._replace(log_density=log_density)
        return UpdateOutput(result, used, rejected, (rejections, inner_state))
