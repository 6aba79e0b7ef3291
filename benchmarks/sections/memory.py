"""The peak memory of a whole process, JAX included, that handles a million samples."""

import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from benchmarks import ours, problems
from benchmarks.report import Row
from benchmarks.timing import in_fresh_process

SIZE, SAMPLES = (4, 2), 1_000_000
GIGABYTES = {"filter": 1.5, "gradient": 3}


def run() -> Iterator[Row]:
    for job, limit in GIGABYTES.items():
        peak = in_fresh_process(_peak_bytes_of, job) / 1e9
        yield Row(f"{SIZE} {job}, {SAMPLES:,} samples", "", "", peak, "GB at peak", at_most=limit)


def _peak_bytes_of(job: str) -> int:
    result = jax.block_until_ready(getattr(ours, job)(problems.irregular(*SIZE, SAMPLES))())
    peak = _peak_bytes()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    return peak


def _peak_bytes() -> int:
    if sys.platform == "linux":  # where `getrusage` would count the parent's peak too
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    import resource  # not on Windows, where the other sections still run

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
