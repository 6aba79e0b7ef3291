"""Follow two chaotic systems with ensembles and with particles, and tune a local ensemble.

Lorenz 96 is a ring of 40 states, which 24 members follow, or 7 with localization. The inflation and
the half-width of those 7 are then tuned by the gradient of their error in short simulations.
Lorenz 63 is read so seldom that its forecasts are far from Gaussian, and there particles do better.
With so little inflation a run now and then diverges, and warns, so each figure is a median of runs.
The set-ups are the standard ones of Raanes and others, "DAPPER: data assimilation with Python".
"""

from argparse import Namespace
from collections.abc import Callable

import cli
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import cfilt

RING = np.arange(40)
SAMPLES, RUNS, TRAINING_RUNS = 1400, 7, 3
PIECE, SETTLING, STEPS = 120, 60, 40  # over a longer piece, chaos makes the gradient explode


def runge_kutta(rate: Callable, step: float) -> cfilt.Map:
    def transition(t, x, u):
        a = rate(x)
        b = rate(x + step / 2 * a)
        c = rate(x + step / 2 * b)
        return x + step / 6 * (a + 2 * b + 2 * c + rate(x + step * c))

    return cfilt.Map(transition, Q=0)


def ring_rate(x):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def convection_rate(x):
    return jnp.stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def measured(dynamics: cfilt.Map, R: float, prior: cfilt.Gaussian) -> cfilt.Model:
    sensor = cfilt.DiscreteSensor(cfilt.Nonlinear(lambda t, x: x), R)
    return cfilt.Model(dynamics, {"y": sensor}, prior, t0=0)


def local_ensemble(key: jax.Array, inflation: float, half_width: float) -> cfilt.Ensemble:
    near = cfilt.Localization.from_positions(RING, RING, half_width, period=40, neighbors=33)
    return cfilt.Ensemble(key, 7, inflation=inflation, localization=near, rotate=True)


def tuned(key: jax.Array, model: cfilt.Model, runs: list) -> dict:
    """Each step of the descent simulates a new piece, from a state of the first run.

    Short pieces seldom show a divergence, so the whole runs decide where the descent should stop.
    """

    def options(free: jax.Array) -> dict:
        return {"inflation": 1 + jnp.exp(free[0]), "half_width": jnp.exp(free[1] / 2)}

    def loss(free: jax.Array, key: jax.Array, start: jax.Array) -> jax.Array:
        own = cfilt.Model(model.dynamics, model.sensors, cfilt.Gaussian(start, 0.03), t0=0)
        for_truth, for_members = jax.random.split(key)
        truth, data = cfilt.simulate(for_truth, own, {"y": 1 + np.arange(PIECE)})
        method = local_ensemble(for_members, **options(free))
        estimate = cfilt.filter(own, data, method=method, throw=False)
        return jnp.log(jnp.mean((estimate.mean - truth.states)[SETTLING:] ** 2))

    def error(free: jax.Array) -> float:
        method = local_ensemble(key, **options(free))
        each = ((cfilt.filter(model, data, method=method), truth) for truth, data in runs)
        return np.mean([(found.mean - truth.states) ** 2 for found, truth in each])

    free, gradient = jnp.log(jnp.array([0.15, 3.0**2])), jax.jit(jax.grad(loss))
    optimizer = optax.adam(optax.linear_schedule(0.2, 0.02, STEPS), b1=0.5, b2=0.8)
    state, path, starts = optimizer.init(free), [], runs[0][0].states
    for own, start in zip(jax.random.split(key, STEPS), starts[-10 * STEPS :: 10], strict=True):
        change, state = optimizer.update(gradient(free, own, start), state)
        path.append(free := free + change)
    return options(min(path[:9:-5], key=error))


def compare(axes: plt.Axes, model: cfilt.Model, runs: list, skipped: int, methods: dict) -> None:
    for name, method in methods.items():
        each = [cfilt.filter(model, data, method=method) for _, data in runs]
        errors = [
            np.asarray(found.mean - truth.states)
            for found, (truth, _) in zip(each, runs, strict=True)
        ]
        errors = np.sqrt(np.mean(np.square(errors), axis=2))
        spreads = np.sqrt(np.mean([found.variances for found in each], axis=2))
        error, spread = (np.median(own[:, skipped:].mean(1)) for own in (errors, spreads))
        print(f"  {name:24} RMS error {error:.3f}, spread {spread:.3f}")
        running = [np.convolve(own, np.full(100, 0.01), "valid") for own in errors]
        axes.plot(np.median(running, axis=0), label=name, linewidth=1)
    top = 1.4 * axes.get_ylim()[1]
    axes.set(xlabel="sample", ylabel="RMS error over 100 samples, median run", ylim=(0, top))
    axes.legend(loc="upper right")


def main(arguments: Namespace) -> plt.Figure:
    key, *keys = jax.random.split(jax.random.key(arguments.seed), 1 + TRAINING_RUNS + RUNS)
    for_training, for_runs = keys[:TRAINING_RUNS], keys[TRAINING_RUNS:]
    figure, rows = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")

    print("Simulated runs.\nLorenz 96")
    model = measured(runge_kutta(ring_rate, 0.05), 1, cfilt.Gaussian(np.eye(40)[0], 0.001))
    times = {"y": 1 + np.arange(SAMPLES)}
    best = tuned(key, model, [cfilt.simulate(own, model, times) for own in for_training])
    print(f"  tuned: inflation {best['inflation']:.3f}, half-width {best['half_width']:.1f}")
    runs = [cfilt.simulate(own, model, times) for own in for_runs]
    methods = {
        "ETKF, 24 members": cfilt.Ensemble(key, 24, inflation=1.013, rotate=True),
        "LETKF, 7 members": local_ensemble(key, 1.04, 7.3),
        "LETKF, 7 members, tuned": local_ensemble(key, **best),
    }
    compare(rows[0, 1], model, runs, 400, methods)
    figure.colorbar(rows[0, 0].imshow(runs[0][0].states[400:600].T, aspect="auto"))
    rows[0, 0].set(title="Lorenz 96", xlabel="sample", ylabel="state")

    print("Lorenz 63")
    prior = cfilt.Gaussian([1.509, -1.531, 25.46], 2)
    model = measured(runge_kutta(convection_rate, 0.01), 2, prior)
    runs = [cfilt.simulate(own, model, {"y": 25 * times["y"]}) for own in for_runs]
    methods = {
        "ETKF, 10 members": cfilt.Ensemble(key, 10, inflation=1.02, rotate=True),
        "800 particles": cfilt.Particle(key, 800, jitter=0.3),
    }
    compare(rows[1, 1], model, runs, 64, methods)
    rows[1, 0].plot(*runs[0][0].states[:, ::2].T, ".", markersize=2)
    rows[1, 0].set(title="Lorenz 63, at the samples", xlabel="x", ylabel="z")
    return figure


if __name__ == "__main__":
    cli.run(main)
