"""Design one gain for a system that jumps between two modes, and then misread the mode.

A mass on a spring has its position measured. At each sample the filter is told the mode, by a
detector that is late, or now and then wrong. Beside it run a filter with each mode's own Kalman
gain, which is told the same, and the IMM, which is told nothing. The Rao-Blackwellized particle
filter is told nothing either, and tends to the exact filter, the best that the signal allows.
"""

from argparse import Namespace
from typing import NamedTuple

import cli
import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_continuous_are

import cfilt
from cfilt import jump

ALPHA, STEP = 0.001, 0.05
TIMES = STEP * np.arange(2001)
SETTLED = TIMES > 5
RATES = [[-0.25, 0.25], [0.25, -0.25]]
H, Q = np.array([[1.0, 0]]), np.diag([0, 1.0])
PRIOR = cfilt.Gaussian(mean=[0, 0], cov=1.0)
WRONG_SHARES, DELAYS = [0, 0.1, 0.5], [0, 0.5, 2]
PARTICLES = 1000
REPORT = 10  # samples for which a wrong report lasts


class Mode(NamedTuple):
    stiffness: float
    damping: float
    R: float

    @property
    def F(self) -> np.ndarray:
        return np.array([[0, 1], [-self.stiffness, -self.damping]])

    @property
    def kalman_gain(self) -> np.ndarray:
        return solve_continuous_are(self.F.T, H.T, Q, self.R) @ H.T / self.R


SYSTEMS = {
    "The sensor's noise jumps": [Mode(1, 0.5, 0.001), Mode(1, 0.5, 0.3)],
    "The stiffness jumps": [Mode(1, 0.5, 0.01), Mode(4, 0.5, 0.01)],
    "The stiffness jumps, and the swing grows": [Mode(1, -0.1, 0.01), Mode(1.5, -0.1, 0.01)],
}


def bank_of(modes: list[Mode], sensors: list[cfilt.ContinuousSensor]) -> cfilt.Bank:
    models = [
        cfilt.Model(cfilt.LinearSDE(mode.F, Q), {"y": sensor}, PRIOR)
        for mode, sensor in zip(modes, sensors, strict=True)
    ]
    return cfilt.Bank(models, rates=RATES)


def filter_with_own_gains(modes: list[Mode], data: dict, told: cfilt.Series) -> cfilt.Estimate:
    """A gain per mode is the identity as the one gain, on the signal times that mode's gain."""
    gains = np.array([mode.kalman_gain for mode in modes])
    sensors = [
        cfilt.ContinuousSensor(K @ H, mode.R * K @ K.T)
        for K, mode in zip(gains, modes, strict=True)
    ]
    in_window = np.roll(told.values, 1).astype(int)  # a timestamp ends its window
    signal = cfilt.Series(TIMES, gains[in_window, :, 0] * np.reshape(data["y"].values, (-1, 1)))
    return jump.filter(bank_of(modes, sensors), np.eye(2), {"y": signal}, modes=told)


def misreadings(true: np.ndarray, seed: int) -> dict[str, list[np.ndarray]]:
    luck = np.random.default_rng(seed).uniform(size=len(TIMES))[np.arange(len(TIMES)) // REPORT]
    earlier = [np.maximum(np.arange(len(TIMES)) - round(delay / STEP), 0) for delay in DELAYS]
    return {
        "wrong": [np.where(luck < share, 1 - true, true) for share in WRONG_SHARES],
        "late": [true[rows] for rows in earlier],
    }


def plot_design(axes: plt.Axes, bank: cfilt.Bank, modes: list[Mode], design: jump.Design) -> None:
    grid = np.stack(np.meshgrid(np.geomspace(0.1, 30, 40), np.geomspace(0.03, 60, 40)), axis=-1)
    costs = jax.vmap(lambda K: jump.cost(bank, K, alpha=ALPHA))(grid.reshape(-1, 2, 1))
    excess = np.reshape(costs, (40, 40)) / float(design.cost)
    lines = axes.contour(*grid.transpose(2, 0, 1), excess, [1.1, 1.5, 2, 4], colors="gray")
    axes.clabel(lines, inline=False, colors="black", fmt="%g \N{MULTIPLICATION SIGN}")
    axes.plot(*design.gain, "*", markersize=12, label="one gain")
    axes.plot(*np.hstack([mode.kalman_gain for mode in modes]), "o", label="own gains")
    axes.set(xscale="log", yscale="log", xlabel="gain on the position", ylabel="gain on the speed")


def study(title: str, modes: list[Mode], seed: int, row: list[plt.Axes]) -> None:
    bank = bank_of(modes, [cfilt.ContinuousSensor(H, mode.R) for mode in modes])
    design = jump.design_gain(bank, alpha=ALPHA)
    print(f"{title}\n  gain {np.ravel(design.gain).round(3)}: {design.message}")
    plot_design(row[0], bank, modes, design)
    row[0].set_title(title, loc="left")

    truth, data = cfilt.simulate(jax.random.key(seed), bank, {"y": TIMES}, max_jumps=128)

    def error(estimate: cfilt.Estimate) -> float:
        return np.sqrt((np.asarray(estimate.mean - truth.states)[SETTLED] ** 2).sum(1).mean())

    filters = {
        "one gain": lambda told: jump.filter(bank, design.gain, data, modes=told),
        "own gains": lambda told: filter_with_own_gains(modes, data, told),
    }
    imm = error(cfilt.filter(bank, data))
    exact = error(cfilt.filter(bank, data, method=cfilt.Particle(jax.random.key(seed), PARTICLES)))
    print(f"  RMS error predicted {np.sqrt(np.einsum('kii->', design.cov) / 2):.3f}, IMM {imm:.3f}")
    print(f"  with the mode unknown, {PARTICLES} particles reach {exact:.3f}")
    kinds = misreadings(np.asarray(truth.modes), seed).items()
    for axes, levels, (kind, reports) in zip(row[1:], [WRONG_SHARES, DELAYS], kinds, strict=True):
        print(f"  {kind:11}" + "".join(f"{level:8g}" for level in levels))
        for name, run in filters.items():
            errors = [error(run(cfilt.Series(TIMES, told))) for told in reports]
            print(f"    {name:9}" + "".join(f"{each:8.3f}" for each in errors))
            axes.plot(levels, errors, "o-", label=name)
        axes.axhline(imm, color="gray", linestyle="--", label="IMM")
        axes.axhline(exact, color="black", linestyle=":", label="particles")
        axes.set(ylabel="RMS error of the state", ylim=(0, 1.1 * axes.get_ylim()[1]))
    row[1].set_xlabel("share of the time that the mode is wrong")
    row[2].set_xlabel("delay of the mode (s)")


def main(arguments: Namespace) -> plt.Figure:
    print("Simulated runs. The mode is wrong for a share of the time, or late by some seconds.")
    figure, rows = plt.subplots(len(SYSTEMS), 3, figsize=(12, 10), layout="constrained")
    for (title, modes), row in zip(SYSTEMS.items(), rows, strict=True):
        study(title, modes, arguments.seed, row)
    rows[0, 0].legend(title="cost against the least")
    rows[0, 1].legend()
    return figure


if __name__ == "__main__":
    cli.run(main)
