"""The bound that a search must reach, and the one figure by which it judges a subset."""

import dataclasses
import math
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from cfilt._design.selection.accuracy import admit_weight, measure
from cfilt._design.selection.plan import Plan, require_concrete
from cfilt._model.arrays import AnyArray, as_scalar
from cfilt._model.status import thrown

Criterion = Literal["final", "worst"]


@dataclasses.dataclass(frozen=True)
class Goal:
    plan: Plan
    weight: AnyArray
    bound: float
    criterion: Criterion

    @property
    def candidates(self) -> Int[np.ndarray, " candidates"]:
        """The places in a mask of the components that take samples."""
        places = self.plan.catalog.places
        return np.array([place for name in self.plan.record.data for place in places[name]], int)

    def masks(self, chosen: Bool[np.ndarray, "*subsets candidates"]) -> np.ndarray:
        masks = np.zeros((*chosen.shape[:-1], len(self.plan.catalog.labels)), bool)
        masks[..., self.candidates] = chosen
        return masks

    def figures(
        self, chosen: Bool[np.ndarray, "subsets candidates"], batch: int
    ) -> Float[np.ndarray, " subsets"]:
        """`J` by the criterion. Every batch is filled up to one size, which is compiled once."""
        masks, found = self.masks(chosen), []
        for first in range(0, len(masks), batch):
            filled = masks.take(range(first, first + batch), axis=0, mode="clip")
            result = measure(self.plan, filled, self.weight)
            thrown(None, result.status)
            found.append(np.asarray(getattr(result, self.criterion), float))
        return np.concatenate(found)[: len(masks)]


def make_goal(verb: str, plan: Plan, bound: Any, criterion: Criterion, weight: Any) -> Goal:
    require_concrete((plan, bound, weight), verb)
    if criterion not in ("final", "worst"):
        raise ValueError(f'criterion must be "final" or "worst", but is {criterion!r}.')
    bound = float(as_scalar(bound, "bound"))
    if not 0 <= bound < math.inf:
        raise ValueError(f"bound must be finite and not negative, but is {bound}.")
    return Goal(plan, admit_weight(plan, weight), bound, criterion)
