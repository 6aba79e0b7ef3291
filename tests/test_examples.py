"""Every example runs as a user would run it, and prints the figures that it should."""

import pytest
from running import DRIVE, ROOT, figure, needs_recordings, printed_by, run


def test_every_example_has_a_test():
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/test_*.py"))
    examples = {path.stem for path in ROOT.glob("examples/*.py")} - {"cli", "logs"}
    assert {name for name in examples if f'printed_by("{name}"' not in tests} == set()


def test_navigation(tmp_path):
    printed = printed_by("navigation", tmp_path)
    assert "simulated" in printed
    assert figure("smoothed", printed) < figure("filtered", printed) < figure("raw", printed) < 5


@pytest.mark.slow
def test_co2(tmp_path):
    printed = printed_by("co2", tmp_path)
    assert figure("Filled", printed) == 59
    assert figure("to within", printed) < 1.5
    assert figure("RMS error", printed) < 2
    assert figure("95% band", printed) > 80


@pytest.mark.slow
@needs_recordings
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
