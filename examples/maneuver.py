"""Track a target that cruises and now and then turns, from irregular position fixes.

A model with little process noise is smooth but loses the target in a turn. One with much follows
every turn, and the noise too. A bank that switches between the two (an IMM) beats either.
"""

from argparse import Namespace

import cli
import matplotlib.pyplot as plt
import numpy as np

import cfilt

DURATION, SPEED, FIX_ERROR = 300, 20.0, 10.0  # s, m/s, m
TURNS = [(60, 72, 0.15), (140, 150, -0.2), (220, 240, 0.1)]  # from and until (s), and rad/s
QUIET, AGILE = 0.001, 15.0  # intensities of the acceleration, in m^2/s^3
RATES = [[-1 / 70, 1 / 70], [1 / 14, -1 / 14]]  # cruises last about 70 s, and turns 14 s
POSITION, VELOCITY = np.eye(2, 4), np.eye(2, 4, 2)


def target_model(intensity: float) -> cfilt.Model:
    """The state is the position (m), east and north, and its velocity (m/s)."""
    return cfilt.Model(
        dynamics=cfilt.LinearSDE(F=POSITION.T @ VELOCITY, Q=intensity, L=VELOCITY.T),
        sensors={"radar": cfilt.DiscreteSensor(H=POSITION, R=FIX_ERROR**2)},
        prior=cfilt.Gaussian(mean=[0, 0, SPEED, 0], cov=np.diag([100, 100, 25, 25])),
        t0=0.0,
    )


def true_positions(times: np.ndarray) -> np.ndarray:
    """Straight legs and circular arcs, which none of the models describes exactly."""
    ticks = np.arange(100 * DURATION + 1) / 100
    heading = sum(rate * (np.clip(ticks, start, end) - start) for start, end, rate in TURNS)
    path = np.interp(times, ticks, np.cumsum(SPEED * np.exp(1j * heading)) / 100)
    return np.stack([path.real, path.imag], axis=1)


def misses(estimate: cfilt.Estimate, truth: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.asarray(estimate.mean)[:, :2] - truth, axis=1)


def plot(truth: np.ndarray, fixes: cfilt.Series, estimates: dict) -> plt.Figure:
    figure, panels = plt.subplot_mosaic(
        [["map", "error"], ["map", "mode"]], figsize=(12, 6), layout="constrained"
    )
    ground, error, mode = (panels[name] for name in ("map", "error", "mode"))
    ground.plot(*truth.T, "k", linewidth=0.8, label="truth")
    ground.plot(*fixes.values.T, ".", color="gray", markersize=2, label="fixes")
    for name, color in [("quiet model", "C2"), ("agile model", "C3"), ("IMM filter", "C0")]:
        ground.plot(*np.asarray(estimates[name].mean)[:, :2].T, color, linewidth=1, label=name)
        error.plot(fixes.times, misses(estimates[name], truth), color, linewidth=1, label=name)
    ground.set(title="A maneuvering target", xlabel="east (m)", ylabel="north (m)", aspect="equal")
    ground.legend()
    error.set(ylabel="position error (m)", ylim=(0, 5 * FIX_ERROR))
    for name, color in [("IMM filter", "C0"), ("IMM smoother", "C1")]:
        mode.plot(fixes.times, estimates[name].probabilities[:, 1], color, linewidth=1, label=name)
    mode.legend(loc="upper left")
    mode.set(xlabel="time (s); turns are shaded", ylabel="probability of the agile model")
    for axes in error, mode:
        for start, end, _ in TURNS:
            axes.axvspan(start, end, color="gray", alpha=0.2, linewidth=0)
    return figure


def main(arguments: Namespace) -> plt.Figure:
    rng = np.random.default_rng(arguments.seed)
    times = np.sort(rng.uniform(0, DURATION, 2 * DURATION))
    truth = true_positions(times)
    data = {"radar": cfilt.Series(times, rng.normal(truth, FIX_ERROR))}

    bank = cfilt.Bank([target_model(QUIET), target_model(AGILE)], [0.8, 0.2], rates=RATES)
    estimates = {
        "quiet model": cfilt.filter(target_model(QUIET), data),
        "agile model": cfilt.filter(target_model(AGILE), data),
        "IMM filter": cfilt.filter(bank, data),
        "IMM smoother": cfilt.smooth(bank, data),
    }

    def rms(estimate: cfilt.Estimate) -> float:
        return np.sqrt(np.mean(misses(estimate, truth) ** 2))

    print("RMS position error:")
    for name, estimate in estimates.items():
        print(f"  {name:17} {rms(estimate):6.2f} m")
    between = np.geomspace(QUIET, 10 * AGILE, 40)
    best = min(rms(cfilt.filter(target_model(intensity), data)) for intensity in between)
    print(f"  best single model {best:6.2f} m, of {len(between)}, chosen with hindsight")

    turning = np.any([(start <= times) & (times <= end) for start, end, _ in TURNS], axis=0)
    agile = np.asarray(estimates["IMM smoother"].probabilities)[:, 1]
    print("Mean smoothed probability of the agile model:")
    print(f"  in turns {agile[turning].mean():.2f}, elsewhere {agile[~turning].mean():.2f}")
    return plot(truth, data["radar"], estimates)


if __name__ == "__main__":
    cli.run(main)
