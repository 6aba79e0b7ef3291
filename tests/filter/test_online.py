"""A stream gives what the batch filter gives for the samples so far."""

import functools
import pickle

import jax
import numpy as np
import pytest

import cfilt
from cfilt import online
from oracles import dense
from support.compiling import compiler_events
from support.problems import (
    assert_close,
    data_of,
    everything,
    model_of,
    remembering,
    scalar,
    two_channels,
    with_dynamics,
)


def arrivals(problem, delay=0.0):
    """Each sample, held up by at most `delay`."""
    rng = np.random.default_rng(0)
    samples = [
        (t, name, y) for name, s in problem.data.items() for t, y in zip(*s[:2], strict=True)
    ]
    return sorted(samples, key=lambda sample: sample[0] + delay * rng.random())


def windows(problem):
    return {name: s.window for name, s in problem.data.items() if s.window is not None}


def streamed(model, state, samples):
    updates = []
    for t, name, value in samples:
        state, update = online.step(model, state, name, t, value)
        updates.append(update)
    return state, updates


def assert_ends_alike(update, batch):
    assert_close(update.mean, batch.mean[-1])
    assert_close(update.cov, batch.cov[-1])
    assert_close(update.log_likelihood, batch.log_likelihood)


def test_an_out_of_sequence_measurement_and_one_that_is_too_late():
    model = model_of(scalar([], []))
    state, (_, update) = streamed(
        model, online.init(model, horizon=1), [(2.0, "y", 2.0), (1.0, "y", 3.0)]
    )
    assert update.time == 2
    assert_close(update.mean, [2])
    assert_close(update.cov, [[0.625]])
    assert_close(update.innovations.residual, [3])

    for t, value, message in [
        (0.5, 1.0, "too late"),
        (3.0, np.inf, "infinite"),
        (np.nan, 1.0, "finite"),
    ]:
        with pytest.raises(ValueError, match=f"sensor 'y'.*{message}"):
            online.step(model, state, "y", t, value)
        kept, refused = online.step(model, state, "y", t, value, throw=False)
        assert np.isnan(refused.mean).all()
        jax.tree.map(np.testing.assert_array_equal, kept, state)


@pytest.mark.dense
@pytest.mark.slow
def test_every_step_of_two_channels_and_a_forecast_and_nothing_compiles():
    problem = two_channels(0)
    model, expected = model_of(problem), dense.filter(problem)
    state, updates = streamed(model, online.init(model), arrivals(problem))
    assert_close([update.mean for update in updates], expected.mean)
    assert_close([update.cov for update in updates], expected.cov)
    assert_close(updates[-1].log_likelihood, expected.log_likelihood)
    assert_close(online.forecast(model, state, [7.0, 5.0]).cov, dense.filter(problem, [7, 5]).cov)

    other = two_channels(1)
    with compiler_events() as events:
        _, updates = streamed(model_of(other), online.init(model_of(other)), arrivals(other))
    assert events == []
    assert_ends_alike(updates[-1], dense.filter(other))


def test_a_plain_update_acts_as_the_one_of_a_jitted_step():
    model = model_of(scalar([], []))
    state = online.init(model)
    step = functools.partial(online.step, model, state, "y", 2, 3.0, throw=False)
    assert jax.tree.structure(step()) == jax.tree.structure(jax.eval_shape(step))
    update = step()[1]
    jax.eval_shape(lambda: update.log_likelihood)  # the first read must not leave a tracer
    for copy in update, pickle.loads(pickle.dumps(step()[1])), jax.device_get(step()[1]):
        assert (copy.time, copy.status.ok, copy.probabilities) == (2, True, None)
        assert_close(copy.innovations.cov, [[4]])
        assert_close(copy.log_likelihood, -(np.log(8 * np.pi) + 9 / 4) / 2)
    assert jax.tree.structure(pickle.loads(pickle.dumps(state))) == jax.tree.structure(state)

    model.sensors["y"].R[...] = 5  # nothing of the model is kept from one call to the next
    assert_close(step()[1].innovations.cov, [[8]])


@pytest.mark.parametrize("t", [0.1, 1.7e9 + 0.123456, -(2**53), 2**53 + 1, np.int64(7), 1e300])
def test_a_number_is_stamped_as_an_array_of_it_is(t):
    found, expected = online.stamp(t), online.stamp(np.array(t))
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    np.testing.assert_array_equal(found.words, expected.words, strict=True)


def test_more_samples_than_the_capacity_are_refused():
    model = model_of(scalar([], []))
    with pytest.raises(ValueError, match="sample 5 exceeds the stream's capacity"):
        streamed(model, online.init(model), [(1.0, "y", 0.0)] * 6)


@pytest.mark.dense
@pytest.mark.slow
def test_memory_and_windows_in_any_order_within_the_horizon():
    for seed, grid in (0, None), (1, None), (2, 0.25):
        problem = remembering(seed, grid)
        model = model_of(problem)
        state = online.init(model, horizon=0.75, capacity=4, window=windows(problem))
        _, updates = streamed(model, state, arrivals(problem, delay=0.75))
        assert_ends_alike(updates[-1], dense.filter(problem))


@pytest.mark.dense
@pytest.mark.slow
def test_inputs():
    problem = everything(0)
    problem = problem._replace(
        data={"fix": problem.data["fix"]}, sensors={"fix": problem.sensors["fix"]}
    )
    model, (times, values, _) = model_of(problem), problem.inputs
    state = online.init(model, inputs=values[0], horizon=1.0)
    events = [*arrivals(problem), *((t, "", u) for t, u in zip(times[1:], values[1:], strict=True))]
    for t, name, value in sorted(events, key=lambda event: event[0] + (not event[1])):
        state, _ = (
            online.step(model, state, name, t, value)
            if name
            else online.set_inputs(model, state, t, value)
        )
    assert_close(online.forecast(model, state, 6.0).mean, dense.filter(problem, [6]).mean)


@pytest.mark.slow
@pytest.mark.parametrize("rates", [None, [[-1, 1], [2, -2]]], ids=["fixed", "switching"])
def test_a_gated_bank_with_dates(rates):
    def member(Q):
        sensors = {"y": cfilt.DiscreteSensor(1, 1, gate=cfilt.Gate(1e-3))}
        return cfilt.Model(cfilt.LinearMap(0.9, Q), sensors, cfilt.Gaussian(0, 1), time_unit="h")

    bank = cfilt.Bank([member(0.1), member(2.0)], rates=rates)
    times = np.datetime64("2030-01-01T00") + np.array([0, 1, 2, 4, 5, 6, 9, 10, 11, 12])
    values = np.array([0.3, 1, 50, 0, np.nan, 2, -3, 1, 60, 0.5])
    batch = cfilt.filter(bank, {"y": cfilt.Series(times, values)})
    samples = [(times[k], "y", values[k]) for k in [0, 2, 1, 3, 5, 4, 6, 8, 7, 9]]
    _, updates = streamed(bank, online.init(bank, t0=times[0], horizon=1, capacity=2), samples)
    assert updates[-1].time == times[-1]
    assert [bool(u.innovations.rejected[0]) for u in updates] == [y > 10 for _, _, y in samples]
    assert_ends_alike(updates[-1], batch)
    assert_close(updates[-1].probabilities, batch.probabilities[-1])


@pytest.mark.slow
def test_a_scan_of_steps_has_the_batch_gradient():
    problem = scalar(np.arange(8) / 2, np.sin(np.arange(8)))

    def by_stream(Q):
        model = model_of(with_dynamics(problem, Q=Q))

        def step(state, sample):
            state, update = online.step(model, state, "y", *sample, throw=False)
            return state, update.log_likelihood

        return jax.lax.scan(step, online.init(model), problem.data["y"][:2])[1][-1]

    by_batch = jax.grad(
        lambda Q: cfilt.log_likelihood(model_of(with_dynamics(problem, Q=Q)), data_of(problem))
    )
    assert_close(jax.grad(by_stream)(0.7), by_batch(0.7))


@pytest.mark.dense
@pytest.mark.slow
def test_mapped_streams_with_out_of_sequence_and_missing_samples_have_the_dense_gradient():
    times = np.array([[1.0, 0.5, 2, 1.5], [0.5, 1, 3, 2.5]])
    values = np.array([[1.0, np.nan, 2, 0], [3, 1, -1, np.nan]])

    def end(gain, times, values):
        model = model_of(with_dynamics(scalar([], [], F=-1), B=np.ones((1, 1))))

        def step(state, sample):
            state, update = online.step(model, state, "y", *sample, throw=False)
            return state, update.mean

        state = online.init(model, horizon=1, capacity=2, inputs=lambda t: gain * np.ones(1))
        return jax.lax.scan(step, state, (times, gain * values))[1][-1]

    def exact(times, values):
        order = np.argsort(times)
        problem = with_dynamics(scalar(times[order], values[order], F=-1), offset=np.ones(1))
        return dense.filter(problem).mean[-1]

    found = jax.jit(jax.vmap(jax.jacfwd(end), (None, 0, 0)))(2.0, times, values)
    assert_close(found, list(map(exact, times, values)), 1e-7)  # the mean is linear in the gain


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t0": 0}, "only once"),
        ({"horizon": -1}, "horizon must be"),
        ({"capacity": 0}, "capacity must be"),
        ({"window": {"z": 1}}, "unknown sensor 'z'"),
        ({"method": cfilt.KalmanBucy()}, "KalmanBucy is not supported with cfilt.online"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        online.init(model_of(scalar([], [])), **options)
