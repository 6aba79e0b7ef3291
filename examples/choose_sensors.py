"""Choose the sensors of a boat that must know its position, before any of them is bought.

The filter's covariance depends on the model and on when samples are taken, and not on their values.
So the accuracy of each set of sensors is known with no data.
"""

from argparse import Namespace

import cli
import matplotlib.pyplot as plt
import numpy as np

import cfilt
from cfilt import selection

REQUIRED = 1.5  # the largest RMS position error that will do, in meters
POSITION, VELOCITY = np.eye(2, 4), np.eye(2, 4, 2)
BEARINGS = np.radians([20, 100, 150])  # of three distant beacons

TIMES = {
    "beacon": np.arange(1.5, 60, 2),
    "camera": np.arange(5.0, 61, 5),
    "gps": np.arange(1.0, 61),
    "log": np.arange(61.0),
}
UNDER_WAY = np.arange(20, 60, 0.1)  # when the requirement holds, between the samples too
MEASURE = {"weight": POSITION.T @ POSITION, "at": UNDER_WAY}


def boat_model() -> cfilt.Model:
    """The state is the position (m), east and north, and its velocity (m/s)."""
    toward_beacons = np.stack([np.sin(BEARINGS), np.cos(BEARINGS)], axis=1)
    late = cfilt.Memory(POSITION[:1], lag=2.0)
    return cfilt.Model(
        dynamics=cfilt.LinearSDE(F=POSITION.T @ VELOCITY, Q=0.1, L=VELOCITY.T),
        sensors={
            "beacon": cfilt.DiscreteSensor(toward_beacons @ POSITION, R=1.0),
            "camera": cfilt.DiscreteSensor(np.zeros((1, 4)), R=0.1, memory=late),
            "gps": cfilt.DiscreteSensor(POSITION, R=4.0),
            "log": cfilt.ContinuousSensor(VELOCITY, R=0.05),
        },
        prior=cfilt.Gaussian(mean=np.zeros(4), cov=np.diag([100, 100, 4, 4])),
        t0=0.0,
    )


def report(model: cfilt.Model, found: selection.Search, choice: selection.Choice) -> None:
    names = selection.components(model)
    print(f"Components: {', '.join(names)}")
    print(f"Worst RMS position error required: {REQUIRED} m")
    print(f"With everything: {found.best**0.5:.2f} m")
    print(f"Subsets evaluated: {found.evaluated} of {2 ** len(names)}")
    print(f"Minimal subsets: {len(found.minimal)}. The smallest:")
    smallest = list(found.minimal)[:5]
    ranks = selection.observability(model, TIMES, smallest)
    for subset, rank in zip(smallest, np.asarray(ranks.rank), strict=True):
        error = found.minimal[subset] ** 0.5
        print(f"  {error:.2f} m, observing {rank} of {ranks.states} states: {', '.join(subset)}")
    print(f"Greedy choice: {choice.value**0.5:.2f} m, with {', '.join(choice.subset)}")
    for name in model.sensors:
        print(f"Without {name!r}: {'good enough' if found.survives(name) else 'too inaccurate'}")
    print(f"The process noise reaches {selection.controllability(model).rank} states.")


def plot(model: cfilt.Model, found: selection.Search) -> plt.Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5.5), layout="constrained")
    names, minimal = selection.components(model), list(found.minimal)
    shown = {"everything": names, "gps alone": ["gps"], "beacons alone": ["beacon"]}
    shown["the first minimal subset"] = minimal[0]
    accuracy = selection.accuracy(model, TIMES, list(shown.values()), **MEASURE)
    left.plot(accuracy.times, np.sqrt(accuracy.values).T, label=list(shown))
    left.axhline(REQUIRED, color="black", linestyle="--", label="required")
    left.set(title="Accuracy", xlabel="time (s)", ylabel="RMS position error (m)", ylim=(0, None))
    left.legend(loc="lower center", ncols=3)

    used = [[name in subset for name in names] for subset in minimal]
    right.imshow(used, cmap="Blues", vmax=1.4, aspect="auto")
    right.set_xticks(range(len(names)), names, rotation=45)
    right.set_yticks(range(len(minimal)), [f"{J**0.5:.2f} m" for J in found.minimal.values()])
    right.set(title="Each minimal subset, and its worst error")
    return figure


def main(arguments: Namespace) -> plt.Figure:
    model, goal = boat_model(), {"bound": REQUIRED**2, "criterion": "worst", **MEASURE}
    found = selection.search(model, TIMES, **goal)
    report(model, found, selection.greedy(model, TIMES, **goal))
    return plot(model, found)


if __name__ == "__main__":
    cli.run(main)
