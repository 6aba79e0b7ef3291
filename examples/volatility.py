"""Estimate the volatility of daily returns with particles, and fit its dynamics.

The logarithm of the variance follows an autoregression. The Gaussian filter approximates each
update by its moments, and is quick. The particle filter is exact in the limit, so it shows how good
that approximation is, and its weighted particles give intervals that need not be symmetric.
"""

from argparse import Namespace

import cli
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax.scipy.stats import norm

import cfilt

DAYS, TRUE = np.arange(500), {"persistence": 0.95, "variance": 0.1}
DENSITY = cfilt.likelihoods.LogDensity(lambda y, z: norm.logpdf(y, 0, jnp.exp(z / 2)))


def build(params: dict) -> cfilt.Model:
    dynamics = cfilt.LinearMap(A=params["persistence"], Q=params["variance"])
    sensors = {"returns": cfilt.DiscreteSensor(H=1, likelihood=DENSITY)}
    return cfilt.Model(dynamics, sensors, cfilt.Stationary(), t0=0)


def quantiles(particles: cfilt.Particles, levels: list[float]) -> np.ndarray:
    states, weights = np.asarray(particles.states[:, :, 0]), np.asarray(particles.weights)
    return np.quantile(states, levels, axis=1, weights=weights, method="inverted_cdf")


def main(arguments: Namespace) -> plt.Figure:
    key, for_truth = jax.random.split(jax.random.key(arguments.seed))
    model = build(TRUE)
    truth, _ = cfilt.simulate(for_truth, model, {}, at=DAYS)
    true = np.asarray(truth.states[:, 0])
    returns = np.exp(true / 2) * np.random.default_rng(arguments.seed).normal(size=len(DAYS))
    data, method = {"returns": cfilt.Series(DAYS, returns)}, cfilt.Particle(key, 5000)

    print("Simulated returns.")
    estimates = {
        "Gaussian filter": cfilt.filter(model, data),
        "particle filter": cfilt.filter(model, data, method=method, particles=True),
        "particle smoother": cfilt.smooth(model, data, method=method),
    }
    for name, estimate in estimates.items():
        error = np.sqrt(np.mean((estimate.mean[:, 0] - true) ** 2))
        print(f"  {name:18} RMS error {error:.3f}, log-likelihood {estimate.log_likelihood:.2f}")
    start = {"persistence": cfilt.Bounded(0.7, -1, 1), "variance": cfilt.Positive(0.5)}
    options = {"optimizer": optax.adam(0.05), "max_steps": 200}
    print(cfilt.fit(build, start, data, method=cfilt.Particle(key, 500), **options))

    figure, rows = plt.subplots(3, sharex=True, figsize=(10, 8), layout="constrained")
    rows[0].plot(DAYS, returns, linewidth=0.7)
    rows[0].set(title="Simulated returns", ylabel="return")
    low, median, high = np.exp(
        quantiles(estimates["particle filter"].particles, [0.05, 0.5, 0.95]) / 2
    )
    rows[1].fill_between(DAYS, low, high, alpha=0.3, label="filter, 90%")
    rows[1].plot(DAYS, median, linewidth=1, label="filter, median")
    rows[1].plot(DAYS, np.exp(estimates["particle smoother"].mean / 2), label="smoother")
    rows[1].plot(DAYS, np.exp(true / 2), color="black", linewidth=0.7, label="truth")
    rows[1].set_ylabel("volatility")
    rows[1].legend(ncols=4)
    for name in ("particle filter", "particle smoother"):
        rows[2].plot(DAYS, estimates[name].effective_size, linewidth=0.7, label=name)
    rows[2].set(xlabel="day", ylabel="effective sample size", ylim=(0, 5800))
    rows[2].legend(ncols=2, loc="upper right")
    return figure


if __name__ == "__main__":
    cli.run(main)
