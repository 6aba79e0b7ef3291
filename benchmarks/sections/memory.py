"""The peak memory of a whole process, JAX included, that handles a million samples."""

from collections.abc import Iterator

import jax
import numpy as np

from benchmarks import ours, problems
from benchmarks.report import Row
from benchmarks.timing import in_fresh_process, peak_bytes

SIZE, SAMPLES = (4, 2), 1_000_000
GIGABYTES = {"filter": 1.5, "gradient": 3}


def run() -> Iterator[Row]:
    for job, limit in GIGABYTES.items():
        peak = in_fresh_process(_peak_bytes_of, job) / 1e9
        yield Row(f"{SIZE} {job}, {SAMPLES:,} samples", "", "", peak, "GB at peak", at_most=limit)


def _peak_bytes_of(job: str) -> int:
    result = jax.block_until_ready(getattr(ours, job)(problems.irregular(*SIZE, SAMPLES))())
    peak = peak_bytes()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    return peak
