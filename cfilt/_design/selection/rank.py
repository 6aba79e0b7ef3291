"""A numerical rank that does not depend on the units of rows or columns.

No threshold on size can tell a small entry from rounding error when units are arbitrary. So every
quantity comes in copies, on the leading axis: the first from the model as given, and the others
from models that were shaken by a little more than their rounding. A number counts as zero unless
the copies agree on its leading digit.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

COPIES = 7
_AGREEMENT = 8  # how many times the copies' spread a number must exceed
_FINEST = 1e-12  # leaves room for the rounding of whatever computed a float64 coefficient

Rows = Float[np.ndarray, "copies rows n"]


@dataclasses.dataclass(frozen=True, repr=False)
class Rank:
    """How many directions of the state are observable, or controllable.

    Attributes:
        rank: That number; an array of them for several subsets.
        states: The size of the state.
    """

    rank: int | Int[np.ndarray, "*subsets"]
    states: int

    @property
    def full(self) -> bool | Bool[np.ndarray, "*subsets"]:
        """True where the whole state is."""
        return self.rank == self.states

    def __bool__(self) -> bool:
        return bool(self.full)

    def __repr__(self) -> str:
        return f"Rank({self.rank} of {self.states})"


def doubt_of(resolution: float) -> float:
    """By what share to shake numbers that were rounded to `resolution`."""
    return max(_FINEST, 2 * resolution)


def tremors(rng: np.random.Generator, doubt: float, *shape: int) -> Float[np.ndarray, "copies ..."]:
    """A relative change for each copy of each entry. The first copy has none."""
    return np.concatenate([np.zeros((1, *shape)), doubt * rng.normal(size=(COPIES - 1, *shape))])


class Span:
    """The span of some rows, grown by Gaussian elimination of all copies in step."""

    def __init__(self) -> None:
        self._pivots: list[tuple[int, Float[np.ndarray, "copies n"]]] = []

    def __len__(self) -> int:
        return len(self._pivots)

    def add(self, rows: Rows) -> tuple[list[int], Rows]:
        """Which of the rows were new, and what was new in each."""
        rows, known, taken = _leveled(rows), len(self), []
        for column, pivot in self._pivots:
            rows = _cleared(rows, column, pivot)
        while (place := _surest(rows)) is not None:
            row, column = place
            taken.append(row)
            self._pivots.append((column, rows[:, row]))
            rows = _cleared(rows, column, rows[:, row])
        new = [pivot[:, None] for _, pivot in self._pivots[known:]]
        return taken, np.concatenate([rows[:, :0], *new], axis=1)


def _leveled(rows: Rows) -> Rows:
    """Scaled exactly, by powers of two, so that no product overflows."""
    return np.ldexp(rows, -np.frexp(abs(rows).max((0, 2), keepdims=True))[1])


def _cleared(rows: Rows, column: int, pivot: Float[np.ndarray, "copies n"]) -> Rows:
    rows = rows - rows[:, :, column, None] * (pivot / pivot[:, column, None])[:, None, :]
    rows[:, :, column] = 0
    return rows


def _surest(rows: Rows) -> tuple[int, int] | None:
    """The entry that stands highest above the doubt in its row and column, if any is nonzero."""
    size, spread = abs(rows[0]), abs(rows - rows[:1]).max(0)
    spread = np.maximum(spread, np.finfo(float).eps * size + np.finfo(float).tiny)
    nonzero = size > _AGREEMENT * spread
    if not nonzero.any():
        return None
    unit = spread.max(0)
    height = np.where(nonzero, size / unit / (spread / unit).max(1, keepdims=True), -1)
    row, column = np.unravel_index(height.argmax(), height.shape)
    return int(row), int(column)
