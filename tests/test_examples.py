"""Every example runs as a user would run it, and prints the figures that it should."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from examples import logs

ROOT = Path(__file__).parents[1]
DRIVE = ROOT.parent / "shared" / "data" / "comma2k19"
EXAMPLES = sorted(path.stem for path in ROOT.glob("examples/*.py") if path.stem != "logs")
QUICK = {"navigation"}


def run(name, folder, *arguments):
    command = [sys.executable, ROOT / "examples" / f"{name}.py", *arguments]
    environment = {**os.environ, "MPLBACKEND": "agg"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def printed_by(name, folder, *arguments):
    result = run(name, folder, *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def figure(label, printed):
    """The number that follows a label."""
    match = re.search(rf"{re.escape(label)}:? +(-?\d+\.?\d*)", printed)
    assert match, f"no number follows {label!r} in:\n{printed}"
    return float(match[1])


def check_navigation(printed):
    assert "simulated" in printed
    assert figure("smoothed", printed) < figure("filtered", printed) < figure("raw", printed) < 5


def check_co2(printed):
    assert figure("Filled", printed) == 59
    assert figure("to within", printed) < 1.5
    assert figure("RMS error", printed) < 2
    assert figure("95% band", printed) > 80


CHECKS = {"navigation": check_navigation, "co2": check_co2}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in EXAMPLES],
)
def test_example_prints_its_figures_and_saves_a_plot(name, tmp_path):
    assert name in CHECKS, f"add a check of what examples/{name}.py prints"
    CHECKS[name](printed_by(name, tmp_path))
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.skipif(not DRIVE.is_dir(), reason="the recorded drive is not beside this checkout")
def test_navigation_on_the_recorded_drive(tmp_path):
    printed = printed_by("navigation", tmp_path, "--data", DRIVE, "--output", "plots/drive.png")
    assert "simulated" not in printed
    assert figure("Log-likelihood", printed) == 7757.066
    errors = [figure(name, printed) for name in ("raw", "filtered", "smoothed")]
    assert errors == [3.525, 2.015, 0.968]
    assert (tmp_path / "plots" / "drive.png").exists()


@pytest.mark.slow
def test_navigation_reports_a_bad_log_without_a_traceback(tmp_path):
    (tmp_path / "speed.csv").write_text("t,speed\n0,8\n1,fast\n")
    result = run("navigation", tmp_path, "--data", tmp_path)
    assert result.returncode == 1
    assert "speed.csv: line 3, column 'speed': 'fast'" in result.stderr
    assert "Traceback" not in result.stderr


LOG = "t,north,note\n0.5,-1.25,a\n1,,b\n2,1234.5,c\n"
SAVED_AS = {
    "plain": LOG.encode(),
    "byte-order mark": LOG.encode("utf-8-sig"),
    "UTF-16": LOG.encode("utf-16"),
    "UTF-16 with no mark": LOG.encode("utf-16-be"),
    "code page": LOG.replace(",a", ",\N{DEGREE SIGN}").encode("cp1252"),
    "Windows line ends": LOG.replace("\n", "\r\n").encode(),
    "tabs": LOG.replace(",", "\t").encode(),
    "semicolons and decimal commas": LOG.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": b't,north\n"0,5","-1,25"\n1,NA\n2,"1.234,5"\n',
    "thousands separators": LOG.replace("1234.5", '"1,234.5"').encode(),
    "title and padded names": b"My drive\n\n North , T \n-1.25, 0.5\n, 1\n1234.5, 2\n",
    "blank, repeated and unordered rows": b"t,north\n2,1234.5\n,\n1\n\n0.5,-1.25\n1,\n2,1234.5\n",
    "two logs joined": (LOG + LOG).encode(),
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_a_log_reads_the_same_however_it_was_saved(content, tmp_path):
    path = tmp_path / "log.csv"
    path.write_bytes(content)
    np.testing.assert_array_equal(logs.read(path, "north"), [[0.5, 1, 2], [-1.25, np.nan, 1234.5]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        ("", "no line names the columns t, north"),
        ("t,east\n0,1\n", "no line names the columns t, north. It starts with 't,east'"),
        ("t,north,north\n0,1,2\n", "line 1 names the column 'north' twice"),
        ("t,north\n", "there are no samples"),
        ("t,north\n0,1\n1,2 m\n2,x\n", "line 3, column 'north': '2 m' is not a number"),
        ("t,north\n0,\n1,\n", "column 'north' has no values"),
        ("t,north\n0,inf\n", "line 2, column 'north': 'inf' is not a number"),
        ("t;north\n0,5;1,5\n1;2.5\n", "line 3, column 'north': '2.5' is not a number like 1,5"),
        ("t;north\n0;1,234\n", "line 2, column 'north': '1,234' may have a decimal comma"),
        ("t,north\n0,5,1,25\n", "line 2 has 4 cells under 2 column names"),
        ("t,north\n,1\n", "line 2, column 't': the time is missing"),
        ("t,north\n0,1\n0,2\n", "line 3, column 't': 0.0 is also the time of line 2"),
    ],
)
def test_a_bad_log_is_refused_with_the_place_and_the_cause(content, message, tmp_path):
    path = tmp_path / "log.csv"
    if content is not None:
        path.write_text(content)
    with pytest.raises(logs.LogError, match=re.escape(f"log.csv: {message}")):
        logs.read(path, "north")
