"""Checks inside compiled code, which end in a status.

Each reduction is a kernel to compile, so checks of like shape share one.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cfilt._math.matrices import pad_to
from cfilt._math.times import widest_float
from cfilt._model.checks import SEMIDEFINITE, SYMMETRIC, Checks, Test, indefinite, not_symmetric
from cfilt._model.status import Complaint, Status

_NONE = np.iinfo(np.int32).max


class _Finding(NamedTuple):
    code: Int[Array, ""]  # one more than the position of the complaint, or `_NONE`
    sample: Int[Array, ""]
    time: Float[Array, ""] | float


class Deferred(Checks):
    """Gathers checks into a status. Of those that fail, the earliest added wins."""

    def __init__(self) -> None:
        self._complaints: list[Complaint] = []
        self._findings: list[_Finding] = []
        self._codes: dict[tuple[int, ...], list[Array]] = defaultdict(list)  # by shape
        self._covariances: dict[np.dtype, list[tuple[Array, int]]] = defaultdict(list)
        self._times: Array | None = None

    def forbid(
        self, test: Test, *values: Any, message: str, exception: type[Exception] = ValueError
    ) -> None:
        wrong = jnp.atleast_1d(test(jnp, *lax.stop_gradient(values)))
        if not wrong.size:
            return
        self._complaints.append(Complaint(message, exception))
        codes = jnp.where(wrong, jnp.int32(len(self._complaints)), _NONE)
        if self._times is None:
            self._codes[codes.shape].append(codes)
        else:
            code, sample = first_least(codes)
            self._findings.append(_Finding(code, sample, self._times[sample]))

    def covariance(self, value: Any, name: str) -> None:
        if value.ndim > 2 or value.size == 1:
            super().covariance(value, name)
            return
        self._complaints += [Complaint(name + SYMMETRIC), Complaint(name + SEMIDEFINITE)]
        value = lax.stop_gradient(jnp.asarray(value))
        self._covariances[value.dtype].append((value, len(self._complaints)))

    @contextlib.contextmanager
    def at_times(self, times: Float[Array, " samples"]) -> Iterator[None]:
        """Let the messages of the checks made within name a `{time}`."""
        self._times = times
        yield
        self._times = None

    def add(
        self,
        complaints: list[Complaint],
        choice: Int[Array, ""],
        index: Int[Array, ""] | int = 0,
        time: Float[Array, ""] | float = np.nan,
    ) -> None:
        """Record the complaint at position `choice`, counted from 1; 0 stands for none."""
        code = jnp.where(choice > 0, jnp.int32(choice) + len(self._complaints), _NONE)
        self._findings.append(_Finding(code, jnp.int32(index), time))
        self._complaints += complaints

    def status(self) -> Status:
        groups = [functools.reduce(jnp.minimum, codes) for codes in self._codes.values()]
        groups += [_judge_together(pairs) for pairs in self._covariances.values()]
        findings = self._findings + [_Finding(*first_least(codes), np.nan) for codes in groups]
        found = [jnp.int32(_NONE), jnp.int32(0), jnp.zeros((), widest_float())]
        for finding in findings:
            earlier = finding.code < found[0]
            found = [jnp.where(earlier, *pair) for pair in zip(finding, found, strict=True)]
        code, index, time = found
        code = jnp.where(code == _NONE, 0, code)
        return Status(code, index, lax.stop_gradient(time), tuple(self._complaints))


def first_least(values: Int[Array, "samples ..."]) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The least value, and the first sample that holds it."""

    def least(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])

    samples = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    none = jnp.int32(_NONE)
    return lax.reduce((values, samples), (none, none), least, range(values.ndim))


def _judge_together(pairs: list[tuple[Array, int]]) -> Int[Array, "matrices n n"]:
    size = max(len(matrix) for matrix, _ in pairs)
    stack = jnp.stack([pad_to(matrix, size, size) for matrix, _ in pairs])
    codes = jnp.asarray([code for _, code in pairs], jnp.int32)[:, None, None]
    negative = jnp.where(indefinite(jnp, stack)[:, None, None], codes, _NONE)
    return jnp.where(not_symmetric(jnp, stack), codes - 1, negative)
