"""Gating: an update rule that rejects outliers by the Mahalanobis distance of their innovation.

See Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation". The
test itself is `detect_outliers`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._filter.kalman_filter import UpdateInput, UpdateOutput, WrappingRule
from cfilt._filter.measurement import measurements_of
from cfilt._filter.problem import Problem
from cfilt._gaussian.kalman import Innovation
from cfilt._gaussian.outliers import OutlierFlags, detect_outliers
from cfilt._model.sensors import threshold_of

Rejections = Int[Array, "sources m"]  # how often in a row each component has failed the test

# From one model's flags and the false-alarm probability, to the flags that a bank agrees on.
Vote = Callable[[OutlierFlags, Float[Array, ""]], OutlierFlags]


class Screening(NamedTuple):
    rejected: Bool[Array, " m"]
    log_density: Float[Array, ""]  # of the rejected components
    rejections: Rejections


class Gates:
    """The settings of each event source's gate. A patience of 0 means no gate."""

    def __init__(self, problem: Problem):
        count, self.width = len(problem.timeline.sizes), problem.width
        self.thresholds, self.false_alarms = np.ones(count), np.zeros(count)
        self.patience = np.zeros(count, np.int32)
        for sensor in problem.sensors:
            if (gate := sensor.gate) is not None:
                source = problem.timeline.number(measurements_of(sensor))
                self.thresholds[source] = threshold_of(gate)
                self.false_alarms[source], self.patience[source] = gate.false_alarm, gate.patience

    @staticmethod
    def of(problem: Problem) -> "Gates | None":
        return Gates(problem) if any(s.gate is not None for s in problem.sensors) else None

    def no_rejections(self) -> Rejections:
        return jnp.zeros((len(self.patience), self.width), jnp.int32)

    def screen(
        self,
        innovation: Innovation,
        mask: Bool[Array, " m"],
        source: Int[Array, ""],
        rejections: Rejections,
        vote: Vote | None = None,
    ) -> Screening:
        patience, consecutive = jnp.asarray(self.patience)[source], rejections[source]
        tested, dtype = mask & (patience > 0), innovation.S.dtype
        flags = detect_outliers(innovation, tested, jnp.asarray(self.thresholds, dtype)[source])
        if vote is not None:
            flags = vote(flags, jnp.asarray(self.false_alarms, dtype)[source])
        # After `patience` rejections in a row, the filter is likelier to be wrong than the sensor.
        # Accepting the measurement then recovers from that lock-out, unless it would overflow.
        rejected = flags.flagged & ((consecutive < patience) | flags.overflows)
        counted = jnp.where(flags.flagged, consecutive + 1, jnp.where(tested, 0, consecutive))
        consecutive = jnp.where(flags.overflows, consecutive, counted)
        is_source = jnp.arange(len(rejections), dtype=jnp.int32) == source
        rejections = jnp.where(is_source[:, None], consecutive[None, :], rejections)
        return Screening(rejected, jnp.where(rejected, flags.log_densities, 0).sum(), rejections)


@dataclasses.dataclass(frozen=True)
class GatedUpdate(WrappingRule):
    gates: Gates
    vote: Vote | None = None

    def initial_state(self) -> tuple[Rejections, PyTree]:
        return self.gates.no_rejections(), self.inner.initial_state()

    def update(self, given: UpdateInput, rule_state: tuple[Rejections, PyTree]) -> UpdateOutput:
        (rejections, inner_state), mask = rule_state, given.linearized.projected.mask
        tested = mask if given.is_diffuse is None else mask & ~given.is_diffuse
        rejected, log_density, rejections = self.gates.screen(
            given.innovation, tested, given.measurement.source, rejections, self.vote
        )
        result, used, _, inner_state, _ = self.inner.update(
            given.with_mask(mask & ~rejected), inner_state
        )
        result = result._replace(log_density=log_density + result.log_density)
        return UpdateOutput(result, used, rejected, (rejections, inner_state))
