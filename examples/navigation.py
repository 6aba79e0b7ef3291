"""Track a car along a road, from an always-on speed signal and sparse position fixes.

The speed signal is smooth but biased, so a position integrated from it drifts. The fixes do not
drift, but they are meters off and seconds apart. Together they give the position and the bias.
"""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import cli
import jax
import matplotlib.pyplot as plt
import numpy as np

import cfilt
import logs

POSITION, SPEED, BIAS = range(3)
DRIVE_FILES = (
    "a recorded drive: speed.csv with the columns t and speed, and gnss_phone.csv and "
    "reference.csv with t and north, in seconds and in meters from the start"
)


class Drive(NamedTuple):
    """What the sensors recorded, and where the car really was."""

    data: dict[str, cfilt.Series]
    reference_times: np.ndarray
    reference_positions: np.ndarray

    @property
    def start(self) -> float:
        return min(self.reference_times[0], *(series.times[0] for series in self.data.values()))

    def error(self, times: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """NaN before the reference starts and after it ends."""
        reference = self.reference_times, self.reference_positions
        return positions - np.interp(times, *reference, left=np.nan, right=np.nan)


def car_model(t0: float) -> cfilt.Model:
    """The state is the position (m), the speed (m/s), and the bias of the speed signal (m/s)."""
    return cfilt.Model(
        dynamics=cfilt.LinearSDE(F=[[0, 1, 0], [0, 0, 0], [0, 0, 0]], Q=np.diag([0, 0.5, 1e-5])),
        sensors={
            "speed": cfilt.ContinuousSensor(H=[[0, 1, 1]], R=1e-5),
            "gps": cfilt.DiscreteSensor(H=[[1, 0, 0]], R=12.0),
        },
        prior=cfilt.Gaussian(mean=[0, 8, 0], cov=np.diag([100, 4, 0.04])),
        t0=t0,
    )


def simulate_drive(seed: int) -> Drive:
    """One minute, with the speed at 50 Hz and a fix every two seconds."""
    ticks = np.arange(3001) / 50
    times = {"speed": ticks, "gps": ticks[100::100]}
    truth, data = cfilt.simulate(jax.random.key(seed), car_model(t0=0.0), times, at=ticks)
    return Drive(data, ticks, np.asarray(truth.states)[:, POSITION])


def read_drive(folder: Path) -> Drive:
    data = {
        "speed": cfilt.Series(*logs.read(folder / "speed.csv", "speed")),
        "gps": cfilt.Series(*logs.read(folder / "gnss_phone.csv", "north")),
    }
    times, north = logs.read(folder / "reference.csv", "north")
    known = ~np.isnan(north)
    return Drive(data, times[known], north[known])


def print_errors(drive: Drive, estimates: dict[str, cfilt.Estimate]) -> None:
    fixes = drive.data["gps"]
    known = ~np.isnan(drive.error(fixes.times, fixes.values.ravel()))
    times = fixes.times[known]
    positions = {"raw": fixes.values.ravel()[known]}
    for name, estimate in estimates.items():
        positions[name] = np.interp(times, estimate.times, estimate.mean[:, POSITION])

    print(f"RMS position error at the {len(times)} fixes:")
    for name, position in positions.items():
        print(f"  {name:9} {np.sqrt(np.mean(drive.error(times, position) ** 2)):.3f} m")


def plot(drive: Drive, estimates: dict[str, cfilt.Estimate], title: str) -> plt.Figure:
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, figsize=(9, 6), height_ratios=[2, 1], layout="constrained"
    )
    fixes = drive.data["gps"]
    top.axhline(0, color="gray", linewidth=0.8)
    top.plot(fixes.times, drive.error(fixes.times, fixes.values.ravel()), "k.", label="raw fixes")
    for name, estimate in estimates.items():
        times, mean = estimate.times, np.asarray(estimate.mean)
        spread = 2 * np.sqrt(np.diagonal(estimate.cov, axis1=1, axis2=2))
        label = f"{name}, \N{PLUS-MINUS SIGN}2 standard deviations"
        plot_band(top, times, drive.error(times, mean[:, POSITION]), spread[:, POSITION], label)
        plot_band(bottom, times, mean[:, BIAS], spread[:, BIAS], label)
    top.set(title=title, ylabel="position error (m)")
    bottom.set(xlabel="time (s)", ylabel="speed bias (m/s)")
    top.legend()
    return figure


def plot_band(axes: plt.Axes, times, center, spread, label: str) -> None:
    (line,) = axes.plot(times, center, label=label)
    axes.fill_between(
        times, center - spread, center + spread, color=line.get_color(), alpha=0.2, linewidth=0
    )


def main(arguments: Namespace) -> plt.Figure:
    title = cli.announce(arguments, "drive")
    drive = simulate_drive(arguments.seed) if arguments.data is None else read_drive(arguments.data)
    model = car_model(t0=drive.start)
    estimates = {
        "filtered": cfilt.filter(model, drive.data),
        "smoothed": cfilt.smooth(model, drive.data),
    }
    print(f"Log-likelihood: {estimates['filtered'].log_likelihood:.3f}")
    print_errors(drive, estimates)
    return plot(drive, estimates, title)


if __name__ == "__main__":
    cli.run(main, data=DRIVE_FILES)
