"""Figures, their targets, and the Markdown table that shows them."""

import os
import platform
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import jax

# Older versions of JAX fuse only the tiniest loops. The speed targets are not set for them.
JAX_FUSES_LOOPS = jax.__version_info__ >= (0, 12)

FASTER = "x faster"
_PACKAGES = (
    "jax",
    "diffrax",
    "dynamax",
    "cd-dynamax",
    "statsmodels",
    "ssfortran",
    "cuthbert",
    "filterpy",
    "jaxlie",
)
_COLUMNS = {"section": 12, "case": 54, "cfilt": 9, "other": 9, "figure": 16, "target": 6, "met": 3}


@dataclass(frozen=True)
class Row:
    """One figure, the measurements behind it, and its target if it has one."""

    case: str
    ours: str
    other: str
    figure: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def text(self) -> str:
        """A speedup below one reads as so many times slower."""
        if self.unit == FASTER and self.figure < 1:
            return f"{1 / self.figure:.2f} x slower"
        return f"{self.figure:.2f} {self.unit}"

    @property
    def target(self) -> str:
        if self.at_least is not None and self.at_least < 1:
            return f"<= {1 / self.at_least:.3g} x slower"
        if self.at_least is not None:
            return f">= {self.at_least:g}"
        return "" if self.at_most is None else f"<= {self.at_most:g}"

    @property
    def met(self) -> bool | None:
        if self.at_least is not None:
            return self.figure >= self.at_least
        return None if self.at_most is None else self.figure <= self.at_most


def speedup(case: str, ours: float, peer: float, *, at_least: float | None) -> Row:
    """How many times faster cfilt is than a peer, from the seconds that each took."""
    return Row(case, _duration(ours), _duration(peer), peer / ours, FASTER, at_least=at_least)


def cost(case: str, ours: float, baseline: float, *, at_most: float | None) -> Row:
    """How many times as long one use of cfilt takes as another."""
    figure = ours / baseline
    return Row(case, _duration(ours), _duration(baseline), figure, "x as long", at_most=at_most)


def if_fused(target: float) -> float | None:
    """A target that is set only for the versions of JAX that fuse the loop."""
    return target if JAX_FUSES_LOOPS else None


def environment() -> str:
    device = jax.devices()[0]
    hardware = _processor() if device.platform == "cpu" else device.device_kind
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        versions += [f"{package} {found.version}" for found in metadata.distributions(name=package)]
    flags = os.environ.get("XLA_FLAGS") or "none"
    return f"Hardware: {hardware}. XLA flags: {flags}.\nVersions: {', '.join(versions)}."


def line(section: str, row: Row) -> str:
    verdict = {True: "yes", False: "NO", None: ""}[row.met]
    return _cells(section, row.case, row.ours, row.other, row.text, row.target, verdict)


def skipped(section: str, peer: str) -> str:
    return _cells(section, f"skipped: {peer} cannot be imported", "", "", "", "", "")


def summary(rows: list[Row]) -> str:
    verdicts = [row.met for row in rows if row.met is not None]
    return f"{sum(verdicts)} of {len(verdicts)} targets met."


def _cells(*cells: str) -> str:
    padded = (cell.ljust(width) for cell, width in zip(cells, _COLUMNS.values(), strict=True))
    return f"| {' | '.join(padded)} |"


def _duration(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{seconds * 1e6:.2f} us"
    return f"{seconds * 1e3:.1f} ms" if seconds < 0.1 else f"{seconds:.2f} s"


def _processor() -> str:
    name, cpuinfo = platform.machine(), Path("/proc/cpuinfo")
    for entry in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if entry.startswith("model name"):
            name = entry.partition(":")[2].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{name}, cores: {cores}"


HEADER = _cells(*_COLUMNS) + "\n" + _cells(*("-" * width for width in _COLUMNS.values()))
