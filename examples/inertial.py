"""A walk with an inertial unit and RTK fixes, which are withheld twice for 15 seconds.

The filter coasts through each outage on the inertial unit alone, and the smoother bridges it from
both ends. The attitude is a quaternion, so it does not matter how the unit is mounted.
"""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import cli
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cfilt
import logs

OUTAGES = (24, 39), (69, 84)  # seconds from the first inertial sample
WALK_FILES = (
    "Tim Everett's walk: imu.csv with the columns t, fx, fy, fz, wx, wy and wz, and gnss.csv with "
    "t, north, east, down, vn, ve, vd, and for each of those its deviation, such as sd_north"
)


class Walk(NamedTuple):
    """In SI units. The world is north, east and down, and the body forward, right and down."""

    imu_times: np.ndarray
    imu: np.ndarray  # the specific force and the angular rate
    fix_times: np.ndarray
    fixes: np.ndarray  # the antenna's position and velocity
    deviations: np.ndarray


# From here to `navigate`'s end is all that the estimation needs.
SO3 = cfilt.lie.SO3()
GRAVITY, EARTH_RATE = np.array([0, 0, 9.7968]), np.array([5.578e-5, 0, -4.697e-5])
ANTENNA, FIRST_ANGLES = np.array([0, -0.05, 0]), np.radians([-0.97, 0.39, 136.6])
NOISES = {"accelerometer": 0.014, "gyro": 1e-3, "accelerometer_bias": 2.7e-3, "gyro_bias": 1.3e-5}
PRIOR_DEVIATIONS = [0.1] * 6 + [*np.radians([2, 2, 30])] + [0.2] * 3 + [np.radians(0.2)] * 3


def receiver(t, x, u, args):
    """The position and the velocity of an antenna at `args` in the body frame."""
    attitude, rate = x[6:10], u[3:] - x[13:16]
    return x[:6] + SO3.apply(attitude, jnp.stack([args, jnp.cross(rate, args)])).ravel()


def navigate(estimator, walk: Walk, attitude: np.ndarray, antenna: np.ndarray) -> cfilt.Estimate:
    position = walk.fixes[0, :3] - SO3.apply(attitude, antenna)
    mean = np.concatenate([position, np.zeros(3), attitude, np.zeros(6)])
    model = cfilt.Model(
        dynamics=cfilt.models.strapdown(**NOISES, gravity=GRAVITY, earth_rate=EARTH_RATE),
        sensors={"gnss": cfilt.DiscreteSensor(cfilt.Nonlinear(receiver))},
        prior=cfilt.Gaussian(mean, cfilt.Diagonal(np.square(PRIOR_DEVIATIONS))),
        t0=walk.imu_times[0],
    )
    arms = np.tile(antenna, (len(walk.fixes), 1))
    gnss = cfilt.Series(walk.fix_times, walk.fixes, variance=walk.deviations**2, args=arms)
    imu = cfilt.Series(walk.imu_times, walk.imu)
    method = cfilt.Extended(integrator=cfilt.Integrator(steps=1))
    return estimator(model, {"gnss": gnss}, inputs=imu, method=method)


def simulate_walk(seed: int) -> Walk:
    """Figures of eight from rest, with a swaying unit that has constant biases."""
    rng, h = np.random.default_rng(seed), 1e-3

    def position(t: np.ndarray) -> np.ndarray:
        phase = (t - 3 * np.tanh(t / 3)) / 6
        return np.column_stack([7 * np.sin(phase), 4 * np.sin(2 * phase), np.cos(5 * phase) / 5])

    def attitude(t: np.ndarray) -> np.ndarray:
        sway = np.sin(np.outer(t, [2.1, 1.7, 0.3])) * [0.1, 0.1, 2]
        return np.asarray(SO3.from_rpy(FIRST_ANGLES + sway))

    def velocity(t: np.ndarray) -> np.ndarray:
        return (position(t + h) - position(t - h)) / (2 * h)

    def rate(t: np.ndarray) -> np.ndarray:
        return np.asarray(SO3.minus(attitude(t + h), attitude(t - h))) / (2 * h)

    intervals = rng.uniform(0.006, 0.009, 14_000)
    times = np.cumsum(intervals) - intervals
    middles = times + intervals / 2  # each sample holds until the next
    force = (velocity(middles + h) - velocity(middles - h)) / (2 * h) - GRAVITY
    force += 2 * np.cross(EARTH_RATE, velocity(middles))
    to_body = SO3.inverse(attitude(middles))
    imu = np.hstack([SO3.apply(to_body, force), rate(middles) + SO3.apply(to_body, EARTH_RATE)])
    densities = np.repeat([NOISES["accelerometer"], NOISES["gyro"]], 3)
    imu += rng.normal(0, PRIOR_DEVIATIONS[9:]) + rng.normal(0, np.outer(intervals**-0.5, densities))

    t = np.arange(0.04, times[-1], 0.25)
    arm, swing = (SO3.apply(attitude(t), v) for v in (ANTENNA, np.cross(rate(t), ANTENNA)))
    deviations = np.tile(np.repeat([0.01, 0.05], 3), (len(t), 1))
    fixes = rng.normal(np.hstack([position(t) + arm, velocity(t) + swing]), deviations)
    return Walk(times, imu, t, fixes, deviations)


def read_walk(folder: Path) -> Walk:
    """An inertial sample that lacks a value is left out, so that the one before holds longer."""
    imu = np.column_stack(logs.read(folder / "imu.csv", "fx", "fy", "fz", "wx", "wy", "wz"))
    imu = imu[np.isfinite(imu).all(1)]
    names = ["north", "east", "down", "vn", "ve", "vd"]
    gnss = np.column_stack(logs.read(folder / "gnss.csv", *names, *(f"sd_{k}" for k in names)))
    if (gnss[:, 7:] <= 0).any():
        raise logs.LogError(f"{folder / 'gnss.csv'}: a deviation is not positive.")
    gnss[:, 1:7][np.isnan(gnss[:, 7:])] = np.nan

    # The filter starts at the first whole position, and ends with the inertial samples.
    start, end = imu[[0, -1], 0] if len(imu) else (np.inf, np.inf)
    has_started = np.logical_or.accumulate((gnss[:, 0] >= start) & np.isfinite(gnss[:, 1:4]).all(1))
    used = gnss[has_started & (gnss[:, 0] <= end + 0.1)]
    if not len(used) or used[0, 0] > start + 1 or used[-1, 0] < start + OUTAGES[0][1]:
        raise logs.LogError(
            f"{folder}: the fixes must start within a second of the inertial samples, and both "
            f"must last at least {OUTAGES[0][1]} s."
        )
    print(f"Using {len(imu)} inertial samples, and {len(used)} of the {len(gnss)} fixes.")
    return Walk(imu[:, 0], imu[:, 1:], used[:, 0], used[:, 1:7], used[:, 7:])


def main(arguments: Namespace) -> plt.Figure:
    title = cli.announce(arguments, "walk")
    whole = simulate_walk(arguments.seed) if arguments.data is None else read_walk(arguments.data)
    elapsed = whole.fix_times - whole.imu_times[0]
    withheld = np.any([(first <= elapsed) & (elapsed < last) for first, last in OUTAGES], axis=0)
    walk = whole._replace(fixes=np.where(withheld[:, None], np.nan, whole.fixes))
    attitude = SO3.from_rpy(FIRST_ANGLES)

    figure, (plan, course) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
    plan.plot(*walk.fixes[:, 1::-1].T, ".", color="0.6", markersize=3, label="fixes")
    plan.plot(*whole.fixes[withheld, 1::-1].T, "k.", markersize=4, label="withheld", zorder=3)
    print(f"Horizontal RMS error at the {withheld.sum()} withheld fixes:")
    for name, estimator in {"filter": cfilt.filter, "smoother": cfilt.smooth}.items():
        mean = np.asarray(navigate(estimator, walk, attitude, ANTENNA).mean)
        track = mean[:, :3] + SO3.apply(mean[:, 6:10], ANTENNA)
        errors = np.linalg.norm(track[:, :2] - whole.fixes[:, :2], axis=1)
        print(f"  {name:9} {np.sqrt(np.nanmean(errors[withheld] ** 2)):.2f} m")
        plan.plot(*np.where(withheld[:, None], track, np.nan)[:, 1::-1].T, label=name)
        course.semilogy(elapsed, errors)

    turn = SO3.exp(np.random.default_rng(arguments.seed).normal(0, 2, 3))
    turned = walk._replace(imu=SO3.apply(turn, walk.imu.reshape(-1, 2, 3)).reshape(-1, 6))
    mounting = SO3.multiply(attitude, SO3.inverse(turn)), SO3.apply(turn, ANTENNA)
    change = abs(navigate(cfilt.smooth, turned, *mounting).mean - mean)[:, :3].max()
    print(f"With the unit turned at random, the largest change is {change:.0e} m.")

    plan.set(xlabel="east (m)", ylabel="north (m)", aspect="equal", title=title)
    course.set(xlabel="time (s)", ylabel="error (m)", title="The horizontal distance from each fix")
    figure.legend(loc="outside lower center", ncols=4)
    return figure


if __name__ == "__main__":
    cli.run(main, data=WALK_FILES)
