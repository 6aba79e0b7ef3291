"""Follow two chaotic systems with ensembles and with particles, and tune a local ensemble.

Lorenz 96 is a ring of 40 states, which 24 members follow, or 7 with localization. The inflation and
the half-width of those 7 are then tuned by the gradient of the likelihood, without the truth.
Lorenz 63 is read so seldom that its forecasts are far from Gaussian, and there particles do better.
The set-ups are the standard ones of Raanes and others, "DAPPER: data assimilation with Python".
"""

from argparse import Namespace
from collections.abc import Callable

import cli
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cfilt

RING = np.arange(40)
SAMPLES, TRAINING_SAMPLES = 5000, 1000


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
    near = cfilt.Localization.from_positions(RING, RING, half_width, period=40, neighbors=40)
    return cfilt.Ensemble(key, 7, inflation=inflation, localization=near, rotate=True)


def tuned(key: jax.Array, model: cfilt.Model, data: dict) -> dict:
    def loss(options: dict) -> jax.Array:
        method = local_ensemble(key, **options)
        return -cfilt.log_likelihood(model, data, method=method) / TRAINING_SAMPLES

    start = {"inflation": cfilt.Bounded(1.15, 1.01, 1.3), "half_width": cfilt.Bounded(3.0, 1, 12)}
    return cfilt.tune(loss, start, max_steps=15).params


def compare(
    axes: plt.Axes, model: cfilt.Model, simulated: tuple, skipped: int, methods: dict
) -> dict[str, cfilt.Estimate]:
    truth, data = simulated
    estimates = {name: cfilt.filter(model, data, method=each) for name, each in methods.items()}
    for name, estimate in estimates.items():
        errors = np.sqrt(np.mean((estimate.mean - truth.states) ** 2, axis=1))
        spread = np.sqrt(np.mean(estimate.variances, axis=1))[skipped:].mean()
        print(f"  {name:24} RMS error {errors[skipped:].mean():.3f}, spread {spread:.3f}")
        axes.plot(np.convolve(errors, np.full(200, 1 / 200), "valid"), label=name, linewidth=1)
    axes.set(
        xlabel="sample", ylabel="RMS error, over 200 samples", ylim=(0, 1.4 * axes.get_ylim()[1])
    )
    axes.legend(loc="upper right")
    return estimates


def main(arguments: Namespace) -> plt.Figure:
    key, for_truth, for_training = jax.random.split(jax.random.key(arguments.seed), 3)
    figure, rows = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")

    print("Simulated runs.\nLorenz 96")
    model = measured(runge_kutta(ring_rate, 0.05), 1, cfilt.Gaussian(np.eye(40)[0], 0.001))
    _, training = cfilt.simulate(for_training, model, {"y": 1 + np.arange(TRAINING_SAMPLES)})
    best = tuned(key, model, training)
    print(f"  tuned: inflation {best['inflation']:.3f}, half-width {best['half_width']:.1f}")
    simulated = cfilt.simulate(for_truth, model, {"y": 1 + np.arange(SAMPLES)})
    methods = {
        "ETKF, 24 members": cfilt.Ensemble(key, 24, inflation=1.013, rotate=True),
        "LETKF, 7 members": local_ensemble(key, 1.04, 7.3),
        "LETKF, 7 members, tuned": local_ensemble(key, **best),
    }
    estimates = compare(rows[0, 1], model, simulated, 400, methods)
    image = rows[0, 0].imshow(estimates["LETKF, 7 members"].mean[400:600].T, aspect="auto")
    figure.colorbar(image)
    rows[0, 0].set(title="Lorenz 96, as 7 members estimate it", xlabel="sample", ylabel="state")

    print("Lorenz 63")
    prior = cfilt.Gaussian([1.509, -1.531, 25.46], 2)
    model = measured(runge_kutta(convection_rate, 0.01), 2, prior)
    simulated = cfilt.simulate(for_truth, model, {"y": 25 * (1 + np.arange(SAMPLES))})
    methods = {
        "ETKF, 10 members": cfilt.Ensemble(key, 10, inflation=1.02, rotate=True),
        "800 particles": cfilt.Particle(key, 800, jitter=0.35),
    }
    estimates = compare(rows[1, 1], model, simulated, 64, methods)
    rows[1, 0].plot(*estimates["800 particles"].mean[:, ::2].T, ".", markersize=2)
    rows[1, 0].set(title="Lorenz 63, as 800 particles estimate it", xlabel="x", ylabel="z")
    return figure


if __name__ == "__main__":
    cli.run(main)
