"""Fit the noise levels of the car in navigation.py to its own record.

The fit sees the speed signal and the fixes, and never the reference, which only judges the result.
"""

from argparse import Namespace

import cli
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cfilt
from navigation import DRIVE_FILES, POSITION, Drive, plot_band, read_drive, simulate_drive

# A hundred times off the levels of navigation.py, from which the simulated drive is drawn. They
# are intensities, but for the variance of a fix, in meters and seconds.
GUESS = {"acceleration": 50.0, "bias": 1e-3, "speed": 1e-3, "gps": 0.12}


def car_model(noise: dict, t0: float) -> cfilt.Model:
    Q = jnp.diag(jnp.array([0, noise["acceleration"], noise["bias"]]))
    return cfilt.Model(
        dynamics=cfilt.LinearSDE(F=[[0, 1, 0], [0, 0, 0], [0, 0, 0]], Q=Q),
        sensors={
            "speed": cfilt.ContinuousSensor(H=[[0, 1, 1]], R=noise["speed"]),
            "gps": cfilt.DiscreteSensor(H=[[1, 0, 0]], R=noise["gps"]),
        },
        prior=cfilt.Gaussian(mean=[0, 8, 0], cov=np.diag([100, 4, 0.04])),
        t0=t0,
    )


def position_errors(drive: Drive, estimate: cfilt.Estimate) -> tuple[np.ndarray, ...]:
    """Times, errors and claimed standard deviations, where there is a reference."""
    times, known = estimate.times, drive.reference_times
    shown = (known[0] <= times) & (times <= known[-1])
    error = drive.error(times, np.asarray(estimate.mean)[:, POSITION])
    deviation = np.sqrt(np.asarray(estimate.cov)[:, POSITION, POSITION])
    return times[shown], error[shown], deviation[shown]


def plot(drive: Drive, estimates: dict[str, cfilt.Estimate], title: str) -> plt.Figure:
    figure, axes = plt.subplots(figsize=(9, 5), layout="constrained")
    fixes = drive.data["gps"]
    axes.axhline(0, color="gray", linewidth=0.8)
    axes.plot(fixes.times, drive.error(fixes.times, fixes.values.ravel()), "k.", label="raw fixes")
    for name, estimate in estimates.items():
        times, error, deviation = position_errors(drive, estimate)
        plot_band(axes, times, error, 2 * deviation, f"smoothed, {name} noise levels")
    axes.set(title=title, xlabel="time (s)", ylabel="position error (m)")
    axes.legend(title="with \N{PLUS-MINUS SIGN}2 standard deviations")
    return figure


def main(arguments: Namespace) -> plt.Figure:
    title = cli.announce(arguments, "drive")
    drive = simulate_drive(arguments.seed) if arguments.data is None else read_drive(arguments.data)
    start = {name: cfilt.Positive(value) for name, value in GUESS.items()}
    fit = cfilt.fit(lambda noise: car_model(noise, drive.start), start, drive.data)
    print(fit)

    models = {"guessed": car_model(GUESS, drive.start), "fitted": fit.model}
    estimates = {name: cfilt.smooth(model, drive.data) for name, model in models.items()}
    for name, estimate in estimates.items():
        _, error, deviation = position_errors(drive, estimate)
        print(f"With the {name} levels the log-likelihood is {estimate.log_likelihood:.3f}:")
        print(f"  {name} RMS position error  {np.sqrt(np.mean(error**2)):.3f} m")
        print(f"  {name} claim of that error {np.sqrt(np.mean(deviation**2)):.3f} m")
    return plot(drive, estimates, title)


if __name__ == "__main__":
    cli.run(main, data=DRIVE_FILES)
