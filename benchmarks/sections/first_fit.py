"""A first fit of the Nile's flow, standard errors included, against dynamax's first gradient."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import cfilt
from benchmarks.report import Row, cost, if_fused
from benchmarks.timing import best_of, in_fresh_process

START = {"Q": 1e3, "R": 1e4}
WIDE = 1e7  # the variance of a proper prior
FITTED = {"Q": 1469.2, "R": 15098.5}  # by statsmodels, from a diffuse prior


def run() -> Iterator[Row]:
    for precision in ("float32", "float64"):
        first_call = partial(in_fresh_process, _first_call_seconds, precision)
        jobs = ("diffuse", "proper", "dynamax")
        *ours, peer = best_of(*(partial(first_call, job) for job in jobs), repeats=3)
        target = if_fused(2.5) if precision == "float32" else None
        for prior, seconds in zip(jobs, ours, strict=False):
            case = f"Nile, {precision}, {prior} prior / dynamax's gradient"
            yield cost(case, seconds, peer, at_most=target)


def _first_call_seconds(precision: str, job: str) -> float:
    """Building the model, tracing, compiling and running; not imports, nor starting JAX."""
    from statsmodels.datasets import nile

    jax.config.update("jax_enable_x64", precision == "float64")
    flow = nile.load_pandas().data["volume"].to_numpy()
    call = _gradient_by_dynamax() if job == "dynamax" else partial(_fit, job == "diffuse")
    jax.block_until_ready(jnp.zeros(1) + 1)
    start = time.perf_counter()
    jax.block_until_ready(call(flow))
    return time.perf_counter() - start


def _fit(diffuse: bool, flow: np.ndarray) -> cfilt.Fit:
    def build(params):
        sensors = {"y": cfilt.DiscreteSensor(1, params["R"])}
        prior = cfilt.Gaussian(0, WIDE, diffuse=diffuse)
        return cfilt.Model(cfilt.LinearMap(1, params["Q"]), sensors, prior)

    start = {name: cfilt.Positive(value) for name, value in START.items()}
    fit = cfilt.fit(build, start, {"y": cfilt.Series(np.arange(len(flow)), flow)})
    assert fit.converged
    for name, value in FITTED.items():
        assert abs(float(fit.params[name]) - value) < 0.01 * float(fit.standard_errors[name]) < 50
    return fit


def _gradient_by_dynamax() -> Callable:
    from dynamax.linear_gaussian_ssm import inference

    def log_likelihood(logs, flow):
        one, (Q, R) = jnp.eye(1), jnp.exp(logs)
        params = inference.make_lgssm_params(jnp.zeros(1), WIDE * one, one, Q * one, one, R * one)
        return inference.lgssm_filter(params, flow[:, None]).marginal_loglik

    return partial(jax.jit(jax.value_and_grad(log_likelihood)), np.log(list(START.values())))
