"""Studies, against what the filter predicts and against plain loops over `simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cfilt
from support.problems import assert_close, model_of, scalar, two_channels, with_sensor
from support.running import figure, printed_by

slow = pytest.mark.slow
KEY, WALK, TIMESTAMPS = jax.random.key(0), model_of(scalar([], [])), {"y": np.arange(1.0, 9)}


def test_a_consistent_filter_has_the_errors_that_it_predicts():
    problem = two_channels(0)
    times = {name: samples.times for name, samples in problem.data.items()}
    study = cfilt.monte_carlo(KEY, model_of(problem), times, runs=20_000)
    assert (study.runs, study.failed) == (20_000, 0)
    np.testing.assert_allclose(study.nees, 2, rtol=0.03)
    np.testing.assert_allclose(study.rmse, study.predicted_std, rtol=0.02)
    np.testing.assert_allclose(study.nis["fix"], 2, rtol=0.03)
    np.testing.assert_allclose(study.nis["flow"], [np.nan, *[1] * 5], rtol=0.04)
    assert (abs(study.bias) < 4 * study.rmse / 20_000**0.5).all()
    # The spreads of a normal and of a chi-square with two degrees of freedom.
    for (low, high), spread in (study.bounds.bias, study.predicted_std), (study.bounds.nees, 2):
        np.testing.assert_allclose((high - low) / 2, 1.96 * spread / 20_000**0.5, rtol=0.05)


def corrupt(key, data):
    """Drops a third of the samples, and makes a fifth of the runs fail."""
    values, draws = data["y"].values, jax.random.uniform(key, (9, 1))
    values = jnp.where(draws[:8] < 1 / 3, jnp.nan, values)
    return {"y": data["y"].with_values(jnp.where(draws[8] < 0.2, jnp.inf, values))}


def last_errors(truth, estimate):
    return {"absolute": abs(truth.states - estimate.mean)[-1, 0]}


@pytest.mark.slow
def test_a_mismatch_with_dropouts_and_failures_equals_a_plain_loop_in_any_chunks():
    truth = model_of(with_sensor(scalar([], []), "y", R=4 * np.ones((1, 1))))
    options = {
        "truth": truth,
        "smooth": True,
        "corrupt": corrupt,
        "reduce": last_errors,
        "runs": 50,
    }
    errors = []
    for key in (jax.random.fold_in(KEY, run) for run in range(50)):
        drawn, data = cfilt.simulate(key, truth, TIMESTAMPS)
        try:
            errors.append(
                cfilt.smooth(WALK, corrupt(jax.random.fold_in(key, 4), data)).mean - drawn.states
            )
        except ValueError:
            continue
    for size in 3, 50:
        study = cfilt.monte_carlo(KEY, WALK, TIMESTAMPS, **options, chunk_size=size, throw=False)
        assert 0 < study.failed == 50 - len(errors)
        assert_close(study.bias, np.mean(errors, 0))
        assert_close(study.rmse, np.sqrt(np.mean(np.square(errors), 0)))
        assert_close(study.reduced["absolute"], np.abs(errors)[:, -1].mean())
        assert_close(
            study.bounds.bias.high - study.bias,
            1.959963985 * np.std(errors, 0, ddof=1) / len(errors) ** 0.5,
        )
    with pytest.raises(ValueError, match=f"{50 - len(errors)} of 50: .* is infinite"):
        cfilt.monte_carlo(KEY, WALK, TIMESTAMPS, **options, chunk_size=50)


@slow
def test_the_rmse_has_a_gradient_under_jit_and_vmap():
    def rmse(R):
        model = model_of(scalar([], [], R=R))
        return cfilt.monte_carlo(
            KEY, model, TIMESTAMPS, runs=300, truth=WALK, chunk_size=128
        ).rmse.mean()

    points = np.array([4 - 1e-5, 4, 4 + 1e-5, 0.25])
    values, derivatives = jax.jit(jax.vmap(jax.value_and_grad(rmse)))(points)
    assert_close(derivatives[1], (values[2] - values[0]) / 2e-5, 1e-7)
    assert derivatives[3] < 0 < derivatives[1]


@slow
def test_the_jump_filter_is_as_good_as_its_design():
    def mode(F):
        sensors = {"y": cfilt.ContinuousSensor(1, 0.5)}
        return cfilt.Model(cfilt.LinearSDE(F, 1), sensors, cfilt.Gaussian(0, 1))

    bank, times = cfilt.Bank([mode(-2), mode(0.5)], rates=[[-1, 1], [1, -1]]), np.arange(101) / 50

    def told(truth, data):
        return cfilt.jump.filter(bank, 1.5, data, modes=truth.path, at=times[-1], throw=False)

    study = cfilt.monte_carlo(
        KEY, bank, {"y": times}, runs=1000, at=times[-1], estimator=told, confidence=0.999
    )
    assert study.bounds.nees.low < 1 < study.bounds.nees.high


@pytest.mark.slow
def test_a_progress_bar_counts_the_runs(capsys):
    cfilt.monte_carlo(KEY, WALK, TIMESTAMPS, runs=100, chunk_size=1, progress=True)
    assert "100/100" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be"),
        ({"confidence": 95}, "confidence must be"),
        ({"devices": 2 * ["cpu"]}, "devices must list"),
        ({"estimator": print, "smooth": True}, "estimator is not supported"),
        ({"corrupt": lambda key, data: {}}, "corrupt, at 'y'"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        cfilt.monte_carlo(KEY, WALK, TIMESTAMPS, **{"runs": 4, **options})


@slow
def test_the_example(tmp_path):
    printed = printed_by("monte_carlo", tmp_path)
    assert abs(figure("right model, mean NEES", printed) - 3) < 0.1
    assert figure("trusting model, mean NEES", printed) > 5
