"""All the minimal subsets that reach a bound, and the failures that the system survives."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from cfilt._design.selection.goal import Criterion, Goal, make_goal
from cfilt._design.selection.lattice import least, members, settle
from cfilt._design.selection.plan import make_plan
from cfilt._design.selection.subsets import Catalog, Subset, listed
from cfilt._math.ode import Integrator
from cfilt._model.arrays import as_count
from cfilt._model.model import Model, state_size
from cfilt._model.whitening import noise_outputs

_BATCH = 64
_MOST_CANDIDATES = 24  # the tables have an entry for each subset
_SMALL = 8  # up to this many states and components, every step costs about the same
_SHOWN = 10


@dataclasses.dataclass(frozen=True, repr=False)
class Search:
    """What `search` found.

    Attributes:
        minimal: `J` for each subset that reaches the bound, and misses it with any one component
            less. The smallest come first, and among those the most accurate. It is empty if all
            the components together miss the bound.
        fatal: The minimal sets of components whose joint failure leaves the bound out of reach,
            the smallest first. The system survives any failure that includes none of them.
        best: `J` with all the components.
        evaluated: For how many subsets the filter was run.
    """

    minimal: dict[Subset, float]
    fatal: tuple[Subset, ...]
    best: float
    evaluated: int
    _catalog: Catalog

    def survives(self, failed: Any) -> Bool[np.ndarray, "*subsets"]:
        """Is the bound still reached without `failed`, given as the `subsets` of `accuracy`?"""
        lost = np.asarray(self._catalog.masks([] if failed is None else failed, "failed"))
        survived = np.ones(lost.shape[:-1], bool)
        for fatal in self._fatal_masks:
            survived &= ~lost[..., fatal].all(-1)
        return survived[()]

    @functools.cached_property
    def _fatal_masks(self) -> Bool[np.ndarray, "fatal components"]:
        return np.array([self._catalog.masks(subset, "fatal") for subset in self.fatal])

    def __repr__(self) -> str:
        lines = [f"Search: {self.evaluated} subsets evaluated; J = {self.best:.4g} with everything"]
        if not self.minimal:
            return f"{lines[0]}, which misses the bound"
        sections = {
            "minimal subsets": [f"{listed(s)}  (J = {J:.4g})" for s, J in self.minimal.items()],
            "fatal failures": list(map(listed, self.fatal)),
        }
        for title, entries in sections.items():
            more = [f"and {len(entries) - _SHOWN} more"] * (len(entries) > _SHOWN)
            lines += [f"{title}: {len(entries)}", *(f"  {e}" for e in entries[:_SHOWN] + more)]
        return "\n".join(lines)


def search(
    model: Model,
    times: Mapping[str, Any],
    *,
    bound: Any,
    criterion: Criterion = "final",
    weight: Any = None,
    at: Any = None,
    window: Mapping[str, Any] | None = None,
    integrator: Integrator | None = None,
    max_steps: int = 10**9,
) -> Search:
    """Every minimal subset of components with `J <= bound`, and every minimal fatal failure.

    Args:
        bound: The largest `J` that will do.
        criterion: Whether the "final" or the "worst" `J` must reach it.
        max_steps: Refuse at once if a search with no pruning would take more steps of the filter.
            A step with many states or components counts as several.

    The other arguments are those of `accuracy`.
    """
    plan = make_plan(model, times, at, window, integrator)
    goal = make_goal("search", plan, bound, criterion, weight)
    _require_feasible(goal, as_count(max_steps, "max_steps"))
    catalog, count = plan.catalog, len(goal.candidates)
    batch = min(_BATCH, 2**count)
    reached, J = settle(functools.partial(goal.figures, batch=batch), goal.bound, count, batch)

    def named(subsets: np.ndarray) -> list[Subset]:
        return [catalog.named(mask) for mask in goal.masks(members(subsets, count))]

    minimal, fatal = least(reached), least(~reached[::-1])
    minimal = minimal[np.lexsort((J[minimal], np.bitwise_count(minimal)))]
    return Search(
        dict(zip(named(minimal), J[minimal].tolist(), strict=True)),
        tuple(sorted(named(fatal), key=lambda subset: (len(subset), subset))),
        float(J[-1]),
        int(np.count_nonzero(~np.isnan(J))),
        catalog,
    )


def _require_feasible(goal: Goal, max_steps: int) -> None:
    plan, count = goal.plan, len(goal.candidates)
    record, sizes = plan.record, dict(plan.catalog)
    remembered = sum(slots * sizes[name] for (name, _), slots in record.capacities)
    states = max(
        [state_size(plan.model), *(C.shape[1] for C in noise_outputs(plan.model).values())]
    )
    size = states + remembered + max(map(sizes.__getitem__, record.data), default=0)
    epochs = plan.samples + (0 if record.at is None else len(record.at))
    steps = 2**count * epochs * max(size, _SMALL) ** 2 // _SMALL**2
    if count > _MOST_CANDIDATES:
        cause = f"it takes at most {_MOST_CANDIDATES}. Give fewer sensors stamps"
    elif steps > max_steps:
        cause = (
            f"its {2**count:,} subsets may take {steps:.2g} steps of the filter, and max_steps is "
            f"{max_steps:.2g}. Raise max_steps, or give fewer stamps"
        )
    else:
        return
    raise ValueError(
        f"A search over {count} components is too large: {cause}, or let selection.greedy find "
        "one minimal subset, from the same arguments."
    )
