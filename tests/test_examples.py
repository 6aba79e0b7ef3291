"""Every example runs as a user would run it, and prints the figures that it should."""

import re

import pytest

from support.running import (
    DRIVE,
    FLIGHT,
    ROOT,
    SMARTLOC,
    WALK,
    figure,
    needs_recordings,
    printed_by,
    run,
)


def test_every_example_has_a_test():
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    examples = {path.stem for path in ROOT.glob("examples/*.py")} - {"cli", "logs"}
    assert {name for name in examples if f'printed_by("{name}"' not in tests} == set()


def test_navigation(tmp_path):
    printed = printed_by("navigation", tmp_path)
    assert "simulated" in printed
    assert figure("smoothed", printed) < figure("filtered", printed) < figure("raw", printed) < 5
    assert list(tmp_path.glob("compiled/jit__compiled-*")), "the smoother was not cached"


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


@pytest.mark.slow
def test_latency(tmp_path):
    printed = printed_by("latency", tmp_path)
    miss = figure("Estimated latency", printed) - figure("True latency", printed)
    assert abs(miss) < 3.5 * figure("standard error", printed) < 0.1
    assert figure("gained", printed) > 10


def assert_the_gate_holds(printed):
    assert figure("Largest spike", printed) == pytest.approx(-600, abs=10)
    assert 2 <= figure("Rejected", printed) <= 10
    assert figure("with the gate", printed) < 1
    assert figure("without it", printed) > 10
    assert figure("later GPS fixes", printed) < 8


@pytest.mark.slow
def test_rocket(tmp_path):
    printed = printed_by("rocket", tmp_path)
    assert_the_gate_holds(printed)
    assert figure("RMS altitude error", printed) < 0.015 * figure("Apogee", printed)


@pytest.mark.slow
@needs_recordings
def test_rocket_rejects_the_recorded_spike_and_keeps_tracking(tmp_path):
    printed = printed_by("rocket", tmp_path, "--data", FLIGHT)
    assert_the_gate_holds(printed)
    assert figure("at t =", printed) == 29.6
    assert figure("RMS miss of the", printed) > 200  # fixes, all the way down
    assert figure("Apogee", printed) == pytest.approx(4133, abs=10)  # by GPS alone


@pytest.mark.slow
def test_multipath(tmp_path):
    printed = printed_by("multipath", tmp_path)
    assert "simulated" in printed
    assert figure("deviation", printed) == pytest.approx(2, abs=0.3)  # of the direct signal
    assert 2 * figure("with the mixture", printed) < figure("with a gate", printed)


@pytest.mark.slow
@pytest.mark.skipif(not SMARTLOC.is_dir(), reason="the recording is not beside this checkout")
def test_multipath_on_the_recorded_drive(tmp_path):
    printed = printed_by("multipath", tmp_path, "--data", SMARTLOC)
    assert figure("Gaussian", printed) == 64.4  # as by an independent EKF
    assert figure("with the mixture", printed) < 19  # libRSF's adaptive mixture


def assert_the_outages_are_bridged(printed):
    assert figure("error at the", printed) == 120
    assert figure("filter", printed) <= 2.4
    assert figure("smoother", printed) <= 0.25
    assert float(re.search(r"largest change is (\S+) m", printed)[1]) < 1e-6


@pytest.mark.slow
def test_inertial(tmp_path):
    assert_the_outages_are_bridged(printed_by("inertial", tmp_path))


@pytest.mark.slow
@pytest.mark.skipif(not WALK.is_dir(), reason="the recording is not beside this checkout")
def test_inertial_on_the_recorded_walk(tmp_path):
    assert_the_outages_are_bridged(printed_by("inertial", tmp_path, "--data", WALK))


def assert_the_fit_helps(printed):
    assert "Converged" in printed
    error = figure("fitted RMS position error", printed)
    assert error < figure("guessed RMS position error", printed)
    assert error < 2.5 * figure("fitted claim of that error", printed)


@pytest.mark.slow
def test_fit_drive(tmp_path):
    printed = printed_by("fit_drive", tmp_path)
    assert_the_fit_helps(printed)
    for name, truth in {"acceleration": 0.5, "speed": 1e-5, "gps": 12}.items():
        value, error = map(float, re.search(rf"{name} +(\S+) +(\S+)", printed).groups())
        assert abs(value - truth) < 3.5 * error < 2 * truth


@pytest.mark.slow
@needs_recordings
def test_fit_drive_on_the_recorded_drive(tmp_path):
    printed = printed_by("fit_drive", tmp_path, "--data", DRIVE)
    assert_the_fit_helps(printed)
    # The fit never sees the reference, yet finds the fixes' mean square error against it.
    assert figure("gps", printed) == pytest.approx(3.525**2, rel=0.1)
    assert figure("fitted RMS position error", printed) < 1.1
    assert figure("fitted levels the log-likelihood is", printed) > 7757.066  # navigation.py's


@pytest.mark.slow
def test_tune_drive(tmp_path):
    printed = printed_by("tune_drive", tmp_path, *(["--data", DRIVE] if DRIVE.is_dir() else []))
    rows = re.findall(r"by the (\w+) +(\S+) m +(\S+) m", printed)
    errors = {name: (float(first), float(second)) for name, first, second in rows}
    assert errors["reference"][0] < errors["likelihood"][0]
    assert max(errors["reference"][1], errors["likelihood"][1]) < figure("The fixes alone", printed)


@pytest.mark.slow
def test_posterior(tmp_path):
    printed = printed_by("posterior", tmp_path)
    assert figure("divergent", printed) == 0
    for name, tolerance in {"Q": 0.12, "R": 0.03}.items():
        on_a_grid = figure(f"{name} on a grid", printed)
        assert figure(f"mean of {name}", printed) == pytest.approx(on_a_grid, rel=tolerance)
