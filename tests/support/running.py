"""Running an example as a user would, and reading the figures that it prints."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DRIVE, FLIGHT = (ROOT.parent / "shared" / "data" / x for x in ("comma2k19", "rocket_prometheus"))
SMARTLOC, WALK = DRIVE.with_name("smartloc"), DRIVE.with_name("walk")
BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(?P<code>.*?)^\1```", re.MULTILINE | re.DOTALL)
LONG_RUNNING = ("inertial", "multipath", "posterior")  # they gain more than optimizing costs

needs_recordings = pytest.mark.skipif(
    not (DRIVE.is_dir() and FLIGHT.is_dir()), reason="the recordings are not beside this checkout"
)


def python_blocks(page):
    """Blank lines in front of each give a traceback the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"])
        for block in BLOCK.finditer(text)
    ]


def run(name, folder, *arguments):
    command = [sys.executable, ROOT / "examples" / f"{name}.py", *arguments]
    environment = {
        **os.environ,
        "MPLBACKEND": "agg",
        "JAX_COMPILATION_CACHE_DIR": str(folder / "compiled"),
        "JAX_DISABLE_MOST_OPTIMIZATIONS": str(name not in LONG_RUNNING),
    }
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def printed_by(name, folder, *arguments):
    """What an example prints. It must succeed, and save a plot."""
    result = run(name, folder, *arguments)
    assert result.returncode == 0, result.stderr
    assert next(folder.rglob("*.png")).read_bytes().startswith(b"\x89PNG")
    return result.stdout


def figure(label, printed):
    """The number that follows a label."""
    match = re.search(rf"{re.escape(label)}:? +(-?\d+\.?\d*)", printed)
    assert match, f"no number follows {label!r} in:\n{printed}"
    return float(match[1])
