"""Find the unknown frequency of an oscillator with a bank of models, while tracking its state.

The speed is an always-on signal and the position is read now and then. Each candidate frequency has
a filter of its own, and both channels shift the probabilities toward the one that predicts best.
"""

from argparse import Namespace

import cli
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cfilt

TRUE_FREQUENCY = 2.13  # in rad/s; on no point of the grid
GRID = np.linspace(0.5, 4, 71)
TIMES = {"speed": np.arange(1201) / 20, "position": np.arange(3.0, 61, 3)}


def oscillator(frequency: float) -> cfilt.Model:
    """The state is the position and the speed."""
    F = jnp.array([[0, 1], [-(frequency**2), -0.2]])
    return cfilt.Model(
        dynamics=cfilt.LinearSDE(F, Q=np.diag([0, 1.0])),
        sensors={
            "speed": cfilt.ContinuousSensor(H=[[0, 1]], R=0.5),
            "position": cfilt.DiscreteSensor(H=[[1, 0]], R=0.05),
        },
        prior=cfilt.Gaussian(mean=[0, 0], cov=1.0),
        t0=0.0,
    )


def plot(truth: cfilt.Truth, estimate: cfilt.Estimate) -> plt.Figure:
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 7), layout="constrained")
    times, probabilities = estimate.times, np.asarray(estimate.probabilities)
    mesh = top.pcolormesh(times, GRID, probabilities.T, cmap="Blues")
    figure.colorbar(mesh, label="probability")
    top.plot(times, estimate.average(GRID), "C1", label="posterior mean")
    top.axhline(TRUE_FREQUENCY, color="black", linestyle="--", linewidth=1, label="truth")
    top.set(title=f"A bank of {len(GRID)} models", ylabel="frequency (rad/s)")
    top.legend(loc="upper right")

    mean, spread = estimate.mean[:, 0], 2 * np.sqrt(estimate.cov[:, 0, 0])
    bottom.plot(times, truth.states[:, 0], "k--", linewidth=1, label="truth")
    bottom.plot(times, mean, label="the bank, \N{PLUS-MINUS SIGN}2 standard deviations")
    bottom.fill_between(times, mean - spread, mean + spread, alpha=0.2, linewidth=0)
    bottom.set(xlabel="time (s)", ylabel="position")
    bottom.legend(loc="lower right")
    return figure


def main(arguments: Namespace) -> plt.Figure:
    true_model = oscillator(TRUE_FREQUENCY)
    truth, data = cfilt.simulate(jax.random.key(arguments.seed), true_model, TIMES)
    estimate = cfilt.filter(cfilt.Bank.from_grid(oscillator, GRID), data)

    mean = estimate.average(GRID)[-1]
    deviation = np.sqrt(estimate.average((GRID - mean) ** 2)[-1])
    print(f"True frequency: {TRUE_FREQUENCY:.3f} rad/s")
    print(f"Posterior mean: {mean:.3f} rad/s, with a standard deviation of {deviation:.3f}")
    wrong = len(GRID) // 4
    means = {
        "the bank": estimate.mean,
        "the true model": cfilt.filter(true_model, data).mean,
        f"a wrong model ({GRID[wrong]:.2f} rad/s)": estimate.members.mean[wrong],
    }
    print("RMS position error of")
    for name, found in means.items():
        print(f"  {name:27} {np.sqrt(np.mean((found - truth.states)[:, 0] ** 2)):.3f}")
    return plot(truth, estimate)


if __name__ == "__main__":
    cli.run(main)
