"""When one sensor's samples were taken, what they span, and what they remember."""

from typing import Any

import numpy as np

from cfilt._math.pytrees import pytree, static
from cfilt._math.times import Times
from cfilt._model.arrays import AnyArray


@pytree
class Recall:
    """The times of one `Memory`."""

    at: Times | None
    lag: AnyArray | None
    start: Times | None


@pytree
class Stamps:
    times: Times
    window: AnyArray | None
    recalls: tuple[Recall, ...]
    continuous: bool = static()
    extent: AnyArray | None = None  # as in `Series`

    def numbers(self) -> Any:
        """The number of each row's sample. Rows of padding have those before 0 or past the last."""
        rows = np.arange(len(self.times), dtype=np.int32)
        return rows if self.extent is None else self.extent[0] + rows

    def real(self) -> Any:
        """Which rows are no padding."""
        if self.extent is None:
            return np.ones(len(self.times), bool)
        return (self.numbers() >= 0) & (self.numbers() < self.extent[1])

    def earliest(self) -> Times:
        if self.window is None:
            return self.times[0]
        return self.times[0].replaced(self.real()[0], self.times[0].shifted(-self.window))

    def openings(self) -> Times:
        """Where each span starts. Without a window, the first span is empty."""
        previous = Times.join([self.earliest(), self.times[:-1]])
        reach = self.times if self.window is None else self.times.shifted(-self.window)
        if self.window is not None:
            previous = previous.at_least(reach)
        if self.extent is None:
            return previous
        orphaned = (self.numbers() > 0) & (np.arange(len(self.times)) == 0)
        previous = previous.replaced(self.numbers() == 0, reach)
        return previous.replaced(~self.real() | orphaned, self.times)

    def spans_with(self, recall: Recall) -> tuple[Times, Times]:
        """The part of each span in which a memory term acts. A reading's span is its instant."""
        first = self.openings() if self.continuous else self.times
        if recall.start is None:
            return first, self.times
        return first.at_least(recall.start), self.times.at_least(recall.start)

    def active(self, recall: Recall) -> Any:
        """Which samples have the memory term."""
        first, last = self.spans_with(recall)
        begun = last - first > 0 if self.continuous else self.times - last >= 0
        return begun if self.extent is None else begun & self.real()


def rounding_of(times: Times, shift: Any) -> Any:
    """How far `times - shift` may be from what the user meant."""
    eps = float(np.finfo(shift.dtype).eps)
    return 4 * eps * abs(shift) + 2 * times.resolution * abs(times.value)
