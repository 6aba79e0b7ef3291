"""Sample the posterior of two noise levels with BlackJAX, straight on `cfilt.log_likelihood`.

The record is the yearly flow of the Nile at Aswan, 1871 to 1970, which ships with statsmodels: a
level that wanders with the variance Q, seen through noise of the variance R. The likelihood
integrates the level out, so the sampler has two dimensions and not 102.
"""

from argparse import Namespace

import blackjax
import cli
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import nile

import cfilt

NAMES = ("Q", "R")
PRIOR_MEAN, PRIOR_DEVIATION = np.log(5000), 2.5  # of the logarithm of either variance
DRAWS = 2000

record = nile.load_pandas().data
DATA = {"flow": cfilt.Series(record["year"].to_numpy(), record["volume"].to_numpy())}


def log_posterior(logs: jax.Array) -> jax.Array:
    Q, R = jnp.exp(logs)
    model = cfilt.Model(
        dynamics=cfilt.LinearMap(A=1, Q=Q),
        sensors={"flow": cfilt.DiscreteSensor(H=1, R=R)},
        prior=cfilt.Gaussian(mean=1000, cov=1e6),
    )
    log_prior = jax.scipy.stats.norm.logpdf(logs, PRIOR_MEAN, PRIOR_DEVIATION).sum()
    return cfilt.log_likelihood(model, DATA) + log_prior


@jax.jit
def sample(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Draws of the logarithms by NUTS, and which of them diverged."""
    warmup_key, key = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, log_posterior)
    (state, tuning), _ = warmup.run(warmup_key, jnp.full(2, PRIOR_MEAN), num_steps=500)
    nuts = blackjax.nuts(log_posterior, **tuning)

    def step(state, key):
        state, info = nuts.step(key, state)
        return state, (state.position, info.is_divergent)

    return jax.lax.scan(step, state, jax.random.split(key, DRAWS))[1]


def on_a_grid() -> tuple[np.ndarray, np.ndarray]:
    """Logarithms and their posterior weights. With two parameters, this can check the sampler."""
    grid = np.stack(np.meshgrid(np.linspace(3, 10.5, 80), np.linspace(8, 10.6, 80)), axis=-1)
    densities = jax.jit(jax.vmap(log_posterior))(grid.reshape(-1, 2))
    return grid, np.asarray(jax.nn.softmax(densities)).reshape(grid.shape[:2])


def plot(logs: np.ndarray, grid: np.ndarray, weights: np.ndarray) -> plt.Figure:
    figure, axes = plt.subplots(figsize=(7, 5.5), layout="constrained")
    axes.plot(*np.exp(logs).T, ".", markersize=2, alpha=0.4, label="draws by NUTS")
    ordered = np.sort(weights, axis=None)
    levels = ordered[np.searchsorted(np.cumsum(ordered), [0.05, 0.5])]
    axes.contour(*np.exp(grid).transpose(2, 0, 1), weights, levels, colors="C1")
    axes.plot([], [], "C1", label="50% and 95% of the posterior, on a grid")
    axes.set(xscale="log", yscale="log", title="The noise levels of the Nile")
    axes.set(xlabel="Q, the variance of the level's steps", ylabel="R, the variance of the noise")
    axes.legend(loc="lower left", markerscale=4)
    return figure


def main(arguments: Namespace) -> plt.Figure:
    logs, divergent = jax.device_get(sample(jax.random.key(arguments.seed)))
    grid, weights = on_a_grid()
    print(f"{DRAWS} draws; divergent: {divergent.sum()}")
    for k, name in enumerate(NAMES):
        draws = np.exp(logs[:, k])
        low, high = np.quantile(draws, [0.025, 0.975])
        print(f"Posterior mean of {name}: {draws.mean():.0f}, with 95% in {low:.0f} to {high:.0f}")
        print(f"  {name} on a grid: {np.sum(weights * np.exp(grid[..., k])):.0f}")
    return plot(logs, grid, weights)


if __name__ == "__main__":
    cli.run(main)
