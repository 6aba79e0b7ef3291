"""The programs that a GPU would get, as they are lowered for CUDA on this host."""

import gc
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from support.calls import CALLS, DATA, KEY, QUIET, model, pendulum, stiff
from support.lowering import loops_of, lowered

slow = pytest.mark.slow

EPOCHS = 37  # no other loop has this length
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, EPOCHS))
TWO = {"y": TIMES[::2], "z": TIMES[1::2]}
VALUES, SCALES = np.ones((23, EPOCHS)), np.arange(1.0, 24)
FIXED = cfilt.Extended(integrator=cfilt.Integrator(steps=2))


def host_calls(program):
    return re.findall(r"custom_call @(\w*(?:callback|lapack)\w*)", program.as_text())


@pytest.fixture
def checking_leaks():
    gc.collect()
    gc.freeze()  # the checker searches the whole heap at the end of each trace
    yield jax.check_tracer_leaks
    gc.unfreeze()


@pytest.mark.parametrize(
    "name", [v if v == "filter" else pytest.param(v, marks=slow) for v in CALLS]
)
def test_it_leaks_no_tracer_and_lowers_for_cuda_without_a_callback(name, checking_leaks):
    diffrax_leaks = name == "implicit solver" and jax.__version_info__ >= (0, 12)
    with checking_leaks(not diffrax_leaks):
        traced = jax.jit(CALLS[name]).trace(1.0)
    assert host_calls(traced.lower(lowering_platforms=("cuda",))) == []


def test_a_leak_and_a_callback_would_be_noticed(checking_leaks):
    kept = []
    with pytest.raises(Exception, match="Leaked"), checking_leaks(True):
        jax.jit(lambda x: kept.append(x)).trace(1.0)
    assert host_calls(lowered(lambda q: cfilt.filter(model(q), DATA), 1.0, platform="cpu"))


@slow
def test_the_gradient_through_an_implicit_solver_is_the_documented_exception():
    assert "callback" in "".join(host_calls(lowered(jax.grad(stiff), 1.0, platform="cpu")))


def linear(q=1.0, dynamics=None, **options):
    sensors = {
        "y": cfilt.DiscreteSensor([[1, 0]], 1, **options),
        "z": cfilt.ContinuousSensor([[0, 1]], 1),
    }
    dynamics = dynamics or cfilt.LinearSDE([[-q, 1], [0, -1]], q)
    return cfilt.Model(dynamics, sensors, cfilt.Gaussian([0, 0], 1), t0=0)


def nonlinear(q):
    own = pendulum(q)
    return cfilt.Model(
        own.dynamics, {**own.sensors, "z": cfilt.DiscreteSensor([[0, 1]], 1)}, own.prior
    )


def record(values=VALUES[0]):
    return {name: cfilt.Series(own, values[: len(own)]) for name, own in TWO.items()}


def map_with_gaps(q):
    sensors = {"y": cfilt.DiscreteSensor(np.ones((45, 17)), 1)}  # past every limit of size
    large = cfilt.Model(cfilt.LinearMap(np.eye(17), q), sensors, cfilt.Gaussian(np.zeros(17), 1))
    data = {"y": cfilt.Series(np.arange(EPOCHS) ** 2, np.ones((EPOCHS, 45)))}
    return cfilt.log_likelihood(large, data, method=cfilt.Kalman("factored"))


def likelihood(build, **options):
    return lambda q: cfilt.log_likelihood(build(q), record(), **options)


def study(build, **options):
    return lambda q: cfilt.monte_carlo(KEY, build(q[0]), TWO, runs=50, **options, **QUIET)


GATED, FACTORED = (lambda q: linear(q, gate=cfilt.Gate(0.01))), cfilt.Kalman("factored")
BATCHES = {
    "filter": (jax.vmap(lambda y: cfilt.filter(linear(), record(y), **QUIET)), VALUES),
    "under a jit": (jax.vmap(jax.jit(lambda y: cfilt.log_likelihood(linear(), record(y)))), VALUES),
    "gate": (jax.vmap(likelihood(GATED)), SCALES),
    "gradient": (jax.vmap(jax.grad(likelihood(linear, method=FACTORED))), SCALES),
    "varying": (
        jax.vmap(likelihood(lambda q: linear(q, cfilt.LinearSDE(lambda t: -t * jnp.eye(2), q)))),
        SCALES,
    ),
    "large map": (jax.vmap(map_with_gaps), SCALES),
    "equal steps": (jax.vmap(likelihood(nonlinear, method=FIXED)), SCALES),
    "bank": (likelihood(lambda q: cfilt.Bank([linear(each) for each in q])), SCALES),
    "study": (study(GATED, method=FACTORED), SCALES),
    "study in equal steps": (study(nonlinear, method=FIXED), SCALES),
}


@pytest.mark.parametrize(
    "name", [v if v == "filter" else pytest.param(v, marks=slow) for v in BATCHES]
)
def test_no_loop_over_time_waits_for_the_host(name):
    loops = loops_of(*BATCHES[name])
    over_time = [loop for loop in loops if loop.length == EPOCHS]
    assert over_time
    assert not any(loop.waits for loop in over_time)
    assert not [loop for loop in loops if loop.length == len(SCALES)]


def test_a_cpu_keeps_its_branches_and_takes_the_members_in_sequence():
    loops = loops_of(*BATCHES["gate"], platform="cpu")
    assert any(loop.waits for loop in loops if loop.length == EPOCHS)
    assert [loop for loop in loops if loop.length == len(SCALES)]


@slow
def test_a_fit_takes_its_records_side_by_side():
    def fitted(q):
        return cfilt.fit(linear, cfilt.Positive(q), [record()] * 13, **QUIET)

    lengths = [loop.length for loop in loops_of(fitted, 1.0)]
    assert EPOCHS in lengths
    assert 13 not in lengths


@pytest.mark.parametrize("options", [{}, pytest.param({"lag": 1.0}, marks=slow)], ids=str)
def test_the_parallel_smoother_has_no_loop_over_the_samples(options):
    def smoothed(values):
        method = cfilt.Kalman(parallel=True)
        return cfilt.smooth(linear(), record(values), method=method, **options, **QUIET)

    lengths = [loop.length for loop in loops_of(smoothed, VALUES[0], platform="cpu")]
    assert not host_calls(lowered(smoothed, VALUES[0], platform="cpu"))  # LAPACK can deadlock
    assert max(filter(None, lengths)) < len(TWO["z"]) + 1
    assert options or lengths.count(None) == 1  # it squares the transitions of long intervals


def test_a_product_in_a_users_function_has_full_precision_unless_the_user_says_otherwise(float32):
    def precisions(setting):
        def likelihood(A):
            dynamics = cfilt.Map(lambda t, x, u: A @ x, 1)
            sensors = {"y": cfilt.DiscreteSensor([[1, 0]], 1)}
            with jax.default_matmul_precision(setting):
                return cfilt.log_likelihood(cfilt.Model(dynamics, sensors, prior), data)

        products = re.findall(r"dot_general.*", lowered(likelihood, np.eye(2)).as_text())
        return {re.search(r"precision = \[(\w+)", product)[1] for product in products}

    prior, data = cfilt.Gaussian([0, 0], 1), {"y": cfilt.Series([0, 1, 2], [1, 2, 3])}
    assert precisions(None) == {"HIGHEST"}
    assert precisions("high") == {"HIGH"}
