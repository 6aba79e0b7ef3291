"""Tune the filter of the car in navigation.py against its reference, and by the likelihood.

Both see only the first half of the drive, and are scored on the second. Tuning needs a reference,
and suits a filter to this one criterion. Half a minute is little, so it may fit that half too well.
"""

from argparse import Namespace

import cli
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cfilt
from fit_drive import GUESS, car_model
from navigation import DRIVE_FILES, POSITION, read_drive, simulate_drive


def main(arguments: Namespace) -> plt.Figure:
    title = cli.announce(arguments, "drive")
    drive = simulate_drive(arguments.seed) if arguments.data is None else read_drive(arguments.data)
    fixes, times, reference = drive.data["gps"], drive.reference_times, drive.reference_positions
    times, reference = (part[times >= fixes.times[0]] for part in (times, reference))
    is_early = times < (middle := (times[0] + times[-1]) / 2)
    early = {
        name: cfilt.Series(own.times[own.times < middle], own.values[own.times < middle])
        for name, own in drive.data.items()
    }

    start = {name: cfilt.Positive(value) for name, value in GUESS.items()}
    fitted = cfilt.fit(lambda noise: car_model(noise, drive.start), start, early).params

    # An error depends little on a common factor of the noises, so that of the fixes stays.
    def mean_square_error(noise: dict):
        model = car_model(fitted | noise, drive.start)
        estimate = cfilt.filter(model, early, at=times[is_early], throw=False)
        return jnp.mean((estimate.mean[:, POSITION] - reference[is_early]) ** 2)

    tuning = cfilt.tune(mean_square_error, {k: own for k, own in start.items() if k != "gps"})
    print(f"The tuning {'converged' if tuning.converged else 'stopped'} in {tuning.steps} steps.")

    figure, axes = plt.subplots(figsize=(9, 5), layout="constrained")
    raw = drive.error(fixes.times, fixes.values.ravel())
    axes.axvspan(times[0], middle, color="0.92", label="used for tuning")
    axes.axhline(0, color="gray", linewidth=0.8)
    axes.plot(fixes.times, raw, "k.", label="raw fixes")
    print("The filter's RMS error   first half  second half")
    for name, noise in {"likelihood": fitted, "reference": fitted | tuning.params}.items():
        estimate = cfilt.filter(car_model(noise, drive.start), drive.data, at=times)
        error = np.asarray(estimate.mean[:, POSITION]) - reference
        first, second = (np.sqrt(np.mean(error[half] ** 2)) for half in (is_early, ~is_early))
        print(f"  by the {name:14} {first:8.3f} m {second:10.3f} m")
        axes.plot(times, error, label=f"tuned by the {name}")
    print(f"The fixes alone: {np.sqrt(np.nanmean(raw[fixes.times >= middle] ** 2)):.3f} m")
    axes.set(title=title, xlabel="time (s)", ylabel="position error (m)")
    axes.legend()
    return figure


if __name__ == "__main__":
    cli.run(main, data=DRIVE_FILES)
