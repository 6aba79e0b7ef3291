"""One minimal subset, where there are too many to search them all."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from cfilt._design.selection.goal import Criterion, Goal, make_goal
from cfilt._design.selection.plan import make_plan
from cfilt._design.selection.subsets import Subset
from cfilt._math.ode import Integrator
from cfilt._model.model import Model


@dataclasses.dataclass(frozen=True)
class Choice:
    """What `greedy` chose.

    Attributes:
        subset: The components. If they miss the bound together, all of them.
        value: Their `J`, by the criterion.
        reached: Whether that is within the bound.
    """

    subset: Subset
    value: float
    reached: bool


def greedy(
    model: Model,
    times: Mapping[str, Any],
    *,
    bound: Any,
    criterion: Criterion = "final",
    weight: Any = None,
    at: Any = None,
    window: Mapping[str, Any] | None = None,
    integrator: Integrator | None = None,
) -> Choice:
    """One of the minimal subsets that `search` would find, though not always a smallest one.

    It adds the component that lowers `J` most until the bound is reached, and then drops those
    that have become needless. The work grows with the square of the number of components.
    The arguments are those of `search`.
    """
    plan = make_plan(model, times, at, window, integrator)
    goal = make_goal("greedy", plan, bound, criterion, weight)
    count = len(goal.candidates)
    chosen = np.ones(count, bool)
    (J,) = goal.figures(chosen[None], max(count, 1))
    if count and goal.bound >= J:
        chosen = ~chosen
        (J,) = goal.figures(chosen[None], count)
        while goal.bound < J:
            chosen, J = _best_change(goal, chosen, among=~chosen)
        while chosen.any():
            fewer, without = _best_change(goal, chosen, among=chosen)
            if without > goal.bound:
                break
            chosen, J = fewer, without
    return Choice(plan.catalog.named(goal.masks(chosen)), float(J), bool(goal.bound >= J))


def _best_change(
    goal: Goal, chosen: Bool[np.ndarray, " candidates"], among: Bool[np.ndarray, " candidates"]
) -> tuple[Bool[np.ndarray, " candidates"], float]:
    """The most accurate subset that differs from `chosen` in one of `among`, and its `J`."""
    neighbors = chosen ^ np.eye(len(chosen), dtype=bool)[among]
    figures = goal.figures(neighbors, len(chosen))
    return neighbors[figures.argmin()], figures.min()
