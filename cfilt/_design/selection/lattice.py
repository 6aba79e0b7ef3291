"""Settling every subset of a small set by a monotone test. Subset `k` holds the bits of `k`."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

Table = Bool[np.ndarray, " subsets"]


def members(subsets: Int[np.ndarray, " k"], count: int) -> Bool[np.ndarray, "k count"]:
    return (subsets[:, None] >> np.arange(count)) & 1 == 1


def settle(
    figures: Callable[[Bool[np.ndarray, "k count"]], Float[np.ndarray, " k"]],
    bound: float,
    count: int,
    batch: int,
) -> tuple[Table, Float[np.ndarray, " subsets"]]:
    """Which subsets have a figure within `bound`, and the figures; NaN where none was needed.

    A subset that misses the bound settles all its subsets, and one that reaches it all its
    supersets. Taking the open ones in random order closes in on the border between the two from
    both sides, wherever it lies. The order changes only the work, never the answer.
    """
    found = np.full(2**count, np.nan)
    reached, missed = np.zeros(2**count, bool), np.zeros(2**count, bool)
    queue = np.random.default_rng(0).permutation(2**count - 1)
    queue, done = np.append(2**count - 1, queue), 0
    while len(queue):
        # Rounds grow, so that the passes over the tables stay a small part of the work.
        tried = queue[: batch * max(1, done // (8 * batch))]
        found[tried] = figures(members(tried, count))
        reached[tried] = found[tried] <= bound
        missed[tried] = ~reached[tried]
        _add_supersets(reached)
        _add_supersets(missed[::-1])  # reversing a table takes each subset to its complement
        queue, done = queue[~(reached | missed)[queue]], done + len(tried)
    return reached, found


def least(table: Table) -> Int[np.ndarray, " k"]:
    """The minimal subsets in a table that holds all supersets of its subsets."""
    minimal = table.copy()
    for (without, _), (_, beside) in zip(_halves(table), _halves(minimal), strict=True):
        beside &= ~without
    return np.flatnonzero(minimal)


def _add_supersets(table: Table) -> None:
    for without, beside in _halves(table):
        beside |= without


def _halves(table: Table) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each member: views of the subsets without it, and of the same subsets with it."""
    pairs = (table.reshape(-1, 2, 2**bit) for bit in range(len(table).bit_length() - 1))
    return [(pair[:, 0], pair[:, 1]) for pair in pairs]
