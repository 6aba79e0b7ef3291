"""A car among tall buildings, located from an odometer and the ranges to satellites.

A reflected signal travels farther, so the errors of the ranges are skewed, and many of them are
bad at once. A gate does not help. A mixture does, and `fit` learns it from the ranges alone.
"""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import cli
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cfilt
import logs

EAST, NORTH, UP, HEADING, CLOCK, DRIFT, GLONASS_OFFSET = range(7)
Q = np.diag([5e-4, 5e-4, 5e-4, 8e-7, 5e-4, 2e-5, 0])
PRIOR_DEVIATIONS = np.array([100, 100, 100, 0.05, 100, 10, 30])
METHOD = cfilt.Extended(integrator=cfilt.Integrator(steps=1))
EARTH_RATE, LIGHT_SPEED, GLONASS = 7.292115e-5, 299_792_458, 4
FIRST_HEADING = 1.25  # radians from east
DRIVE_FILES = (
    "the smartLoc drive at Potsdamer Platz: ranges.csv with the columns t, range, variance, sat_x, "
    "sat_y, sat_z and system, odometry.csv with t, speed and yaw_rate, and reference.csv with t, "
    "x, y and z. Positions are in the Earth's frame"
)


class Drive(NamedTuple):
    """Positions are in meters east, north and up of a first fix."""

    ranges: cfilt.Series  # less each satellite's distance from that fix, and the first clock error
    odometry: cfilt.Series
    times: np.ndarray
    reference: np.ndarray
    first_drift: float


def motion(t, x, u):
    speed, yaw_rate = u
    east, north = speed * jnp.cos(x[HEADING]), speed * jnp.sin(x[HEADING])
    return jnp.array([east, north, 0, yaw_rate, x[DRIFT], 0, 0])


def pseudorange(t, x, args):
    """`|s - p| - |s|` is written so that it does not cancel, and so holds in float32 too."""
    satellite, position = args["satellite"], x[:3]
    distances = jnp.linalg.norm(satellite - position) + jnp.linalg.norm(satellite)
    farther = jnp.sum(position * (position - 2 * satellite)) / distances
    return farther + x[CLOCK] + args["is_glonass"] * x[GLONASS_OFFSET]


def car_model(first_drift: float, spread: float = 1.0, **errors) -> cfilt.Model:
    mean = np.zeros(7)
    mean[[HEADING, DRIFT]] = FIRST_HEADING, first_drift
    return cfilt.Model(
        dynamics=cfilt.SDE(motion, Q),
        sensors={"ranges": cfilt.DiscreteSensor(cfilt.Nonlinear(pseudorange), **errors)},
        prior=cfilt.Gaussian(mean, cfilt.Diagonal((spread * PRIOR_DEVIATIONS) ** 2)),
    )


def mixture_of(params: dict) -> cfilt.likelihoods.Mixture:
    """The first Gaussian is the direct signal. The clock would absorb any mean of it."""
    weights = jax.nn.softmax(jnp.append(0, params["log odds"]))
    return cfilt.likelihoods.Mixture(weights, jnp.append(0, params["means"]), params["scales"] ** 2)


def random_guess(rng: np.random.Generator) -> dict:
    return {
        "log odds": rng.normal(0, 0.5, 2),
        "means": np.array([10, 30]) * 2 ** rng.uniform(-1.5, 1.5, 2),
        "scales": np.array([5, 15, 45]) * 2 ** rng.uniform(-1.5, 1.5, 3),
    }


def simulate_drive(seed: int) -> Drive:
    """A minute of driving, under ten satellites that keep their places in the sky."""
    rng, times = np.random.default_rng(seed), np.arange(300) / 5
    azimuth, elevation = rng.uniform(0, 2 * np.pi, 10), rng.uniform(0.2, 1.4, 10)
    level = np.cos(elevation)
    sky = 2.2e7 * np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], 1)
    args = {"satellite": np.tile(sky, (300, 1)), "is_glonass": np.tile(np.arange(10) < 4, 300)}
    plan = cfilt.Series(np.repeat(times, 10), np.zeros(3000), args=args)
    odometry = cfilt.Series(times, np.stack([8 + 3 * np.sin(times / 4), np.sin(times / 6) / 5], 1))
    errors = cfilt.likelihoods.Mixture([0.4, 0.3, 0.3], [0, 15, 50], np.square([2, 10, 35]))
    model = car_model(-50.0, spread=0.3, likelihood=errors)
    truth, data = cfilt.simulate(
        jax.random.key(seed),
        model,
        {"ranges": plan},
        at=times,
        inputs=odometry,
        integrator=METHOD.integrator,
    )
    values = np.asarray(data["ranges"].values[:, 0])
    ranges = cfilt.Series(plan.times, values, variance=np.full(3000, 100.0), args=args)
    return Drive(ranges, odometry, times, np.asarray(truth.states[:, :3]), -50.0)


def distances_from(position: np.ndarray, satellites: np.ndarray) -> np.ndarray:
    """With the Earth's turn while the signal travels."""
    turn = (
        EARTH_RATE / LIGHT_SPEED * (satellites[:, 0] * position[1] - satellites[:, 1] * position[0])
    )
    return np.linalg.norm(satellites - position, axis=1) + turn


def first_fix(ranges: np.ndarray, satellites: np.ndarray) -> tuple[np.ndarray, float]:
    """The position and the clock's error, by Gauss-Newton from the center of the Earth."""
    x = np.zeros(4)
    for _ in range(10):
        distances = distances_from(x[:3], satellites)
        H = np.column_stack([(x[:3] - satellites) / distances[:, None], np.ones(len(ranges))])
        x += np.linalg.lstsq(H, ranges - distances - x[3])[0]
    return x[:3], x[3]


def read_drive(folder: Path) -> Drive:
    columns = "range", "variance", "system", "sat_x", "sat_y", "sat_z"
    table = np.column_stack(logs.read(folder / "ranges.csv", *columns, simultaneous=True))
    table = table[np.isfinite(table).all(1)]
    (t, ranges, variances, system), satellites = table.T[:4], table[:, 4:]
    epochs = np.unique(t)
    if len(epochs) < 2 or (first := t == epochs[0]).sum() < 4:
        raise logs.LogError(
            f"{folder / 'ranges.csv'}: it needs two times, and four ranges at first."
        )
    origin, clock = first_fix(ranges[first], satellites[first])
    up = origin / np.linalg.norm(origin)
    east = np.cross([0, 0, 1], up) / np.hypot(*up[:2])
    to_local = np.column_stack([east, np.cross(up, east), up])

    ranges = ranges - distances_from(origin, satellites) - clock
    soon = epochs[min(10, len(epochs) - 1)]
    drift = np.median(ranges[t == soon]) / (soon - epochs[0])
    args = {"satellite": (satellites - origin) @ to_local, "is_glonass": system == GLONASS}
    odometry = np.column_stack(logs.read(folder / "odometry.csv", "speed", "yaw_rate"))
    odometry = odometry[np.isfinite(odometry).all(1)]
    times, *reference = logs.read(folder / "reference.csv", "x", "y", "z")
    return Drive(
        cfilt.Series(t, ranges, variance=variances, args=args),
        cfilt.Series(odometry[:, 0], odometry[:, 1:]),
        times,
        (np.column_stack(reference) - origin) @ to_local,
        drift,
    )


def main(arguments: Namespace) -> plt.Figure:
    title = cli.announce(arguments, "drive")
    drive = simulate_drive(arguments.seed) if arguments.data is None else read_drive(arguments.data)
    stated = {"ranges": drive.ranges}
    # The mixture takes the place of the variances that the receiver states.
    bare = {"ranges": cfilt.Series(drive.ranges.times, drive.ranges.values, args=drive.ranges.args)}
    options = {"inputs": drive.odometry, "method": METHOD}

    def build(params: dict) -> cfilt.Model:
        return car_model(drive.first_drift, likelihood=mixture_of(params))

    # The likelihood has many maxima, so the search starts from the best of some random guesses.
    rng = np.random.default_rng(arguments.seed)
    guesses = [random_guess(rng) for _ in range(100)]
    start = max(guesses, key=lambda guess: cfilt.log_likelihood(build(guess), bare, **options))
    start["scales"] = cfilt.Positive(start["scales"])
    fit = cfilt.fit(build, start, bare, max_steps=40, **options)
    mixture = mixture_of(fit.params)
    print("The fitted mixture:")
    for weight, mean, variance in zip(
        mixture.weights, mixture.means, mixture.variances, strict=True
    ):
        print(f"  weight {weight:.2f}, mean {mean:5.1f} m, deviation {variance**0.5:4.1f} m")

    cases = {
        "Gaussian": (car_model(drive.first_drift), stated),
        "with a gate": (car_model(drive.first_drift, gate=cfilt.Gate(1e-3)), stated),
        "with the mixture": (build(fit.params), bare),
    }
    figure, (plan, course) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
    plan.plot(*drive.reference[:, :2].T, "k--", label="reference", zorder=3)
    print("RMS error of the filter, in three dimensions:")
    for name, (model, data) in cases.items():
        position = np.asarray(cfilt.filter(model, data, at=drive.times, **options).mean[:, :3])
        errors = np.linalg.norm(position - drive.reference, axis=1)
        print(f"  {name:17} {np.sqrt(np.nanmean(errors**2)):.1f} m")
        plan.plot(*position[:, :2].T, label=name)
        course.plot(drive.times, errors, label=name)
    plan.set(xlabel="east (m)", ylabel="north (m)", aspect="equal", title=title)
    course.set(xlabel="time (s)", ylabel="error (m)", ylim=0, title="The filter's error")
    figure.legend(*plan.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


if __name__ == "__main__":
    cli.run(main, data=DRIVE_FILES)
