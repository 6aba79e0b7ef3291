"""What keeps cfilt fast, checked without a clock."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from support.compiling import compiler_events
from support.problems import everything, model_of, run, two_channels

LIBRARY_CALL = re.compile(r" (?:custom-call|dot|scatter)\(|kind=kCustom")


def library_calls_in_loops(function, *arguments):
    """The instructions that would split a loop, in all that the compiled loops can reach."""
    usual = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else None
    text = jax.jit(function).lower(*arguments).compile(usual).as_text()
    computations = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    pending, reached = re.findall(r"\bbody=(%[\w.-]+)", text), set()
    assert pending, "the program has no loop"
    while pending:
        name = pending.pop()
        if name not in reached:
            reached.add(name)
            pending += computations.keys() & re.findall(r"%[\w.-]+", computations[name])
    lines = (line for name in reached for line in computations[name].splitlines())
    return [line.strip() for line in lines if LIBRARY_CALL.search(line)]


def tracker(channels, samples=200):
    """Four states and two outputs, on irregular timestamps."""
    rng = np.random.default_rng(0)
    sensors = {"fix": cfilt.DiscreteSensor(np.eye(2, 4), [[1, 0.3], [0.3, 1]])}
    if channels == 2:
        sensors["speed"] = cfilt.ContinuousSensor(np.eye(2, 4, k=2), 0.1 * np.eye(2))
    prior = cfilt.Gaussian(np.zeros(4), np.eye(4))
    data = {
        name: cfilt.Series(rng.exponential(size=samples).cumsum(), rng.normal(size=(samples, 2)))
        for name in sensors
    }
    return cfilt.Model(cfilt.LinearSDE(np.eye(4, k=2), np.eye(4)), sensors, prior), data


JOBS = {"filter": cfilt.filter, "smooth": cfilt.smooth, "gradient": jax.grad(cfilt.log_likelihood)}


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("job", JOBS)
def test_the_loop_of_a_small_model_holds_no_library_call(job, channels):
    assert library_calls_in_loops(JOBS[job], *tracker(channels)) == []


@pytest.mark.parametrize(
    "step",
    [
        jnp.linalg.cholesky,
        lambda P: P @ P,
        lambda P: P.at[P[0].astype(int), 0].add(1),
        lambda P: jax.lax.cond(P[0, 0] > 0, jnp.linalg.cholesky, lambda P: P, P),
    ],
    ids=["cholesky", "product", "scatter", "in a branch"],
)
def test_a_library_call_would_be_noticed(step):
    def loop(P):
        return jax.lax.scan(lambda P, _: (step(P), None), P, length=100)[0]

    assert library_calls_in_loops(loop, np.eye(4))


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_record():
    sizes = [
        len(jax.jit(cfilt.smooth).lower(*tracker(2, n)).as_text().split()) for n in (200, 2000)
    ]
    assert sizes[1] < 1.02 * sizes[0]


def test_a_compilation_would_be_noticed():
    with compiler_events() as events:
        jax.jit(lambda x: x + 1)(1.0)
    assert events


@pytest.mark.parametrize("function", ["filter", "smooth", "log_likelihood"])
def test_a_second_call_compiles_nothing(function):
    run(function, everything(0), method=cfilt.Kalman())
    with compiler_events() as events:
        run(function, everything(1)._replace(t0=-0.123), method=cfilt.Kalman())
    assert events == []


def test_a_second_simulation_compiles_nothing():
    def simulate(seed):
        problem = two_channels(seed)
        times = {name: samples.times for name, samples in problem.data.items()}
        cfilt.simulate(jax.random.key(seed), model_of(problem), times, window={})

    simulate(0)
    with compiler_events() as events:
        simulate(1)
    assert events == []


IMPORT = """
import os, sys, typing
import jax

settings, environment = dict(jax.config.values), dict(os.environ)
import cfilt

assert {name: jax.config.values[name] for name in settings} == settings
assert dict(os.environ) == environment
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started


def build(R):
    sensors = {"y": cfilt.DiscreteSensor(1, R)}
    return cfilt.Model(cfilt.LinearSDE(0, 1), sensors, cfilt.Gaussian(0, 1))


def trace(function, *arguments, **options):
    data = {"y": cfilt.Series([0, 1, 3], [1, 2, 0])}
    jax.eval_shape(lambda: jax.tree.leaves(function(*arguments, data, **options)))


for function in (cfilt.filter, cfilt.smooth, cfilt.log_likelihood):
    trace(function, build(1))
trace(cfilt.fit, build, 1, throw=False)
assert not {"diffrax", "lineax", "optax", "optimistix"} & sys.modules.keys()

with jax.checking_leaks():  # diffrax is first imported inside a trace
    jax.eval_shape(lambda: cfilt.Integrator() and None)
import diffrax, optax

assert typing.get_type_hints(cfilt.fit)["optimizer"] == optax.GradientTransformation | None
assert typing.get_type_hints(cfilt.Integrator)["solver"] is diffrax.AbstractSolver
assert typing.get_type_hints(cfilt.Integrator.__init__)["solver"] == diffrax.AbstractSolver | None
"""


def test_importing_changes_no_setting_and_loads_solvers_only_when_needed():
    root = Path(cfilt.__file__).parents[1]
    result = subprocess.run(
        [sys.executable, "-c", IMPORT], cwd=root, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
