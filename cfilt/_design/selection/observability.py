"""How much of the state a subset's samples would determine if there were no noise."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from cfilt._design.selection.plan import Plan, make_plan, require_concrete
from cfilt._design.selection.rank import COPIES, Rank, Rows, Span, doubt_of, tremors
from cfilt._design.selection.responses import responses
from cfilt._design.selection.shaking import doubts, shaken
from cfilt._design.selection.subsets import require_model
from cfilt._math.ode import Integrator
from cfilt._math.pytrees import altered
from cfilt._model.kernels import Kernel
from cfilt._model.model import Model, state_size
from cfilt._model.status import thrown


def observability(
    model: Model,
    times: Mapping[str, Any],
    subsets: Any = None,
    *,
    window: Mapping[str, Any] | None = None,
    integrator: Integrator | None = None,
) -> Rank:
    """The rank of the map from the state to a subset's samples at these stamps, with no noise.

    The state is that at the earliest instant which the subset's sensors read, average over or
    remember. A full rank means that the samples determine it, and so every later state, with no
    help from the prior. The units of the state and of the sensors play no part, and neither does
    any noise, white or colored.

    The arguments are those of `accuracy`. It computes in float64, whatever JAX's setting.
    """
    x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    require_concrete((model, times, subsets, window), "observability")
    with jax.enable_x64(True):
        plan = make_plan(_without_kernels(model), times, None, window, integrator, np.dtype(float))
        masks = np.asarray(plan.catalog.masks(subsets, "subsets"))
        ranks = np.zeros(masks.shape[:-1], int)
        if plan.samples:
            survey = _Survey(plan, x64)
            for index in np.ndindex(ranks.shape):
                ranks[index] = survey.rank(masks[index])
    return Rank(ranks if ranks.ndim else int(ranks), state_size(model))


def _without_kernels(model: Model) -> Model:
    """White noise in place of colored, so that no shaping state counts toward the rank."""
    require_model(model)

    def white(noise: Any) -> Any:
        return np.ones(()) if isinstance(noise, Kernel) else noise

    dynamics = altered(model.dynamics, Q=white(model.dynamics.Q))
    sensors = {name: altered(s, R=white(s.R)) for name, s in model.sensors.items()}
    return altered(model, dynamics=dynamics, sensors=sensors, shared=())


class _Survey:
    """The samples' responses in shaken copies of a plan, found once for each origin."""

    def __init__(self, plan: Plan, x64: bool):
        doubt, crossing = doubts(plan, x64)
        rng = np.random.default_rng(0)
        self.states, self.places = state_size(plan.model), plan.catalog.places
        self.labels = plan.catalog.labels
        self.plans = [shaken(plan, rng, doubt * (copy > 0)) for copy in range(COPIES)]
        self.leaks = tremors(rng, crossing, self.states)
        self.essentials = functools.cache(self._essentials)
        _, firsts, status = responses(self.plans[0], np.zeros((), np.int32), self.leaks[0])
        thrown(None, status)
        self.firsts = {place: int(firsts[name]) for name in firsts for place in self.places[name]}

    def rank(self, mask: Bool[np.ndarray, " components"]) -> int:
        kept = [place for place in self.firsts if mask[place]]
        if not kept:
            return 0
        essentials = self.essentials(min(self.firsts[place] for place in kept))
        span = Span()
        span.add(np.concatenate([essentials[place][0] for place in kept], axis=1))
        overflowed = [self.labels[place] for place in kept if essentials[place][1]]
        if overflowed and len(span) < self.states:
            raise RuntimeError(
                f"The response of {overflowed[0]!r} overflows before the rank is full: an unstable "
                "mode grows too much over these stamps. Give a shorter stretch of them."
            )
        return len(span)

    def _essentials(self, origin: int) -> dict[int, tuple[Rows, bool]]:
        """By component: a few of its rows that span all the finite ones, and whether any is not."""
        copies = []
        for plan, leak in zip(self.plans, self.leaks, strict=True):
            by_sensor, _, status = responses(plan, np.asarray(origin, np.int32), leak)
            copies.append(thrown(by_sensor, status))
        rng, found = np.random.default_rng(1), {}
        for name in copies[0]:
            stacked = np.stack([by_sensor[name] for by_sensor in copies])
            for row, place in enumerate(self.places[name]):
                finite = np.isfinite(stacked[:, :, row]).all((0, 2))
                rows = stacked[:, finite, row] / 2  # which leaves room to shake the largest
                rows *= 1 + tremors(rng, doubt_of(0), *rows.shape[1:])
                found[place] = rows[:, Span().add(rows)[0]], not finite.all()
        return found
