"""How good is the navigation filter, and does it know? Simulate many drives and count.

One filter has the right model. The other trusts the fixes sixteen times too much: its error is a
little larger, and it claims that it is far smaller.
"""

from argparse import Namespace

import cli
import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np

import cfilt
from navigation import POSITION, car_model

RUNS = 2000


def main(arguments: Namespace) -> plt.Figure:
    right = car_model(t0=0.0)
    trusting = eqx.tree_at(lambda m: m.sensors["gps"].R, right, right.sensors["gps"].R / 16)
    ticks = np.arange(121) / 2
    times, key = {"speed": ticks, "gps": ticks[4::4]}, jax.random.key(arguments.seed)

    figure, panels = plt.subplots(2, 2, sharex=True, figsize=(11, 7), layout="constrained")
    for (top, bottom), (name, model) in zip(
        panels.T, {"right": right, "trusting": trusting}.items(), strict=True
    ):
        study = cfilt.monte_carlo(key, model, times, runs=RUNS, truth=right, at=ticks[4:])
        error, claim = study.rmse[-1, POSITION], study.predicted_std[-1, POSITION]
        print(f"The {name} model, mean NEES {study.nees.mean():.2f} for 3 states:")
        print(f"  at the end the position is {error:.2f} m off, and claims {claim:.2f} m")
        cfilt.plot.rmse(study, states=POSITION, names=["position (m)", "speed", "bias"], ax=top)
        cfilt.plot.nees(study, ax=bottom)
        top.set_title(f"The {name} model, over {RUNS:,} simulated drives")
    return figure


if __name__ == "__main__":
    cli.run(main)
