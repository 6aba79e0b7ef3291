"""The direct gain and the error of any gain, against closed forms, quadrature and simulation."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import cfilt
from cfilt import colored
from cfilt._design.colored.covariance import log_growth
from support.scalar_colored import (
    PAPER,
    ROWS,
    SECOND,
    as_function,
    built_in,
    grid,
    scalar,
    settled,
)

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("parameters", "end", "gain", "variance"),
    [
        (PAPER, 4000, (1.29256e-7, 5e-13), (0.00527225, 5e-9)),
        (SECOND, 150, (0.0990099, 5e-8), (8.44779, 5e-6)),
    ],
)
def test_the_known_gains_and_their_variances(parameters, end, gain, variance):
    model, times, (b, Dw, alpha, Dv, _) = scalar(*parameters), grid(end), parameters
    gains = colored.direct_gain(model, times)[:, 0, 0]
    assert_allclose(gains, -Dw / (alpha + b) * np.expm1(-(alpha + b) * times) / Dv, rtol=1e-8)
    assert_allclose(gains[-1], gain[0], atol=gain[1], rtol=0)
    found = colored.error_covariance(model, None, times)[-1, 0, 0]
    assert_allclose(found, variance[0], atol=variance[1], rtol=0)


def test_the_papers_example_falls_below_25_m_at_599_s():
    model, times = scalar(*PAPER, P0=1e8), 579 + grid(40)
    model = cfilt.Model(model.dynamics, model.sensors, model.prior, t0=0.0)
    # The filter starts at 0, and the signal is that of a state which starts at 10 km.
    ticks = np.arange(621.0)
    signal = 1e4 * np.exp(-0.01 * ticks) * np.expm1(0.01) / 0.01
    found = cfilt.filter(
        model, {"z": cfilt.Series(ticks, signal)}, at=times, method=colored.Direct()
    )
    for error in (1e4 * np.exp(-0.01 * times) - found.mean[:, 0], np.sqrt(found.cov[:, 0, 0])):
        assert round(np.interp(-25, -error, times)) == 599
    assert np.isnan(found.log_likelihood)


def test_fixed_steps_give_the_known_gain():
    times, (b, Dw, alpha, Dv, _) = grid(2), SECOND
    gains = colored.direct_gain(scalar(*SECOND), times, integrator=cfilt.Integrator(steps=8))
    expected = -Dw / (alpha + b) * np.expm1(-(alpha + b) * times) / Dv
    assert_allclose(gains[:, 0, 0], expected, rtol=1e-8)


def test_white_process_noise_counts_whole_and_a_whitening_kernel_by_half():
    white = colored.direct_gain(scalar(1.0, 0.0, 1.0, 4.0, 2.0, white=(3.0, 0.0)), grid(1))
    assert_allclose(white, 3 / 4, rtol=1e-12)
    narrow = colored.direct_gain(scalar(1.0, 1.5e4, 1e4, 4.0, 2.0), grid(1))  # its area is 3
    assert_allclose(narrow[-1], 3 / 8, rtol=2e-4)


def test_a_function_gives_what_its_built_in_form_gives():
    ours, theirs = scalar(*SECOND, kernel=as_function), scalar(*SECOND)
    for function in (
        colored.direct_gain,
        lambda model, t: colored.error_covariance(model, None, t),
    ):
        assert_allclose(function(ours, grid(20)), function(theirs, grid(20)), rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("kernel", [built_in, as_function])
def test_units_play_no_part(kernel, unit):
    b, Dw, alpha, Dv, beta = SECOND
    model = scalar(b / unit, Dw, alpha / unit, Dv * unit**2, beta / unit, kernel=kernel)
    expected = colored.error_covariance(scalar(*SECOND), None, grid(20)) * unit**2
    assert_allclose(colored.error_covariance(model, None, grid(20 * unit)), expected, rtol=1e-7)


def test_a_gain_per_time_is_joined_by_straight_lines_under_white_noise():
    model, times = scalar(0.3, 0.0, 1.0, 0.0, 1.0, P0=1e8, white=(2.0, 0.5)), 15 * grid(1) ** 2
    gains = 1 + np.sin(np.arange(ROWS))

    def rate(t, P):
        gain = np.interp(t, times, gains)
        return -2 * (0.3 + gain) * P + 2 + 0.5 * gain**2

    expected = [1e8]
    for ends in pairwise(times):
        expected.append(integrate.solve_ivp(rate, ends, expected[-1:], rtol=1e-12, atol=0).y[0, -1])
    found = colored.error_covariance(model, gains[:, None, None], times)
    assert_allclose(found[:, 0, 0], expected, rtol=1e-7)


def drifting_kernel(t, s, xp=jnp):
    """Of two noises. It is not stationary, and the second is in part the first, delayed."""

    def base(t, s):
        return (1 + t / 4) * (1 + s / 4) * xp.exp(-((t - s) ** 2))

    own = (1 + xp.minimum(t, s)) * xp.exp(-abs(t - s))
    return xp.array(
        [
            [base(t, s), base(t, s - 0.5) / 2],
            [base(t - 0.5, s) / 2, base(t - 0.5, s - 0.5) / 4 + own],
        ]
    )


def test_a_varying_system_with_correlated_functions_matches_quadrature():
    G, D, times = np.array([1.0, 0.0]), np.array([0.0, 1.0]), np.array([0.7, 2.0])
    model = cfilt.Model(
        cfilt.LinearSDE(lambda t: -0.5 - t / 3, colored.Matern32(0.4, 2.0), L=lambda t: 1 + t),
        {"z": cfilt.ContinuousSensor(lambda t: 2 - t / 2, 0.0)},
        cfilt.Gaussian(0.0, 3.0),
        t0=0.0,
        shared=colored.Shared(drifting_kernel, process=[G], sensors={"z": [D]}),
    )

    def own(t, s):
        return (1 + t) * (1 + s) * 0.4 * (1 + 2 * abs(t - s)) * np.exp(-2 * abs(t - s))

    def gain(t):
        def with_x(s):  # (23) and (24)
            both = drifting_kernel(t, s, np) @ G + G * own(t, s)
            return both * np.exp(-(t - s) / 2 - (t**2 - s**2) / 6)

        Kwz, Kvz = drifting_kernel(t, t, np) @ D + integrate.quad_vec(with_x, 0, t)[0] * (2 - t / 2)
        return Kwz / Kvz

    def variance(end):
        """With the gain `t`, for which `F - A H` integrates in closed form."""

        def decay(s):
            return np.exp(np.diff(np.polyval([1 / 6, -7 / 6, -0.5, 0], [s, end]))[0])

        def pair(s, t):
            both = (G - t * D) @ drifting_kernel(t, s, np) @ (G - s * D) + own(t, s)
            return 2 * decay(t) * decay(s) * both

        return 3 * decay(0) ** 2 + integrate.dblquad(pair, 0, end, 0, lambda t: t)[0]

    found = colored.direct_gain(model, times, steps=60)
    assert_allclose(found[:, 0, 0], [gain(t) for t in times], rtol=1e-8)
    found = colored.error_covariance(model, lambda t: t, times, steps=60)
    assert_allclose(found[:, 0, 0], [variance(t) for t in times], rtol=1e-8)


F, L = np.array([[-0.4, 1.0], [-0.8, -0.6]]), np.array([[0.2], [1.0]])
H, G, D = np.array([[1.0, 0.2], [-0.3, 1.0]]), np.array([[0.5], [-0.4]]), np.array([[0.6], [0.3]])
P0 = np.array([[1.0, 0.3], [0.3, 2.0]])


def two_sensors(kernel=built_in, **known):
    return cfilt.Model(
        cfilt.LinearSDE(F, kernel(2.0, 0.7) + colored.White(0.3), L=L, **known),
        {
            "a": cfilt.ContinuousSensor(H[:1], colored.RandomWalk(0.1, variance=0.5), offset=0.4),
            "b": cfilt.ContinuousSensor(H[1:], kernel(0.8, 2.0)),
        },
        cfilt.Gaussian([1.0, -2.0], P0),
        t0=0.0,
        shared=colored.Shared(kernel(1.5, 1.1), process=G, sensors={"a": D[:1], "b": D[1:]}),
    )


def two_sensor_gain(t):
    """(26), with the integrals (23) and (24) in closed form."""

    def with_x(variance, rate, feed):
        roots, V = np.linalg.eig(F - rate * np.eye(2))
        return variance * ((V * np.expm1(roots * t) / roots) @ np.linalg.inv(V)).real @ feed

    Kwx = L @ with_x(2.0, 0.7, L).T + G @ with_x(1.5, 1.1, G).T + 0.3 * L @ L.T
    Kv, Kvx = np.diag([0.5 + 0.1 * t, 0.8]) + 1.5 * D @ D.T, D @ with_x(1.5, 1.1, G).T
    return (1.5 * G @ D.T + Kwx @ H.T) @ np.linalg.inv(Kv + Kvx @ H.T)


def test_correlated_built_in_kernels_give_the_gain_26():
    found = colored.direct_gain(two_sensors(), grid(4))
    assert_allclose(found, [two_sensor_gain(t) for t in grid(4)], atol=1e-8, rtol=0)


@pytest.mark.parametrize("kernel", [built_in, as_function])
def test_the_filter_holds_samples_and_inputs_and_skips_what_is_missing(kernel):
    B, at = np.array([[0.0], [1.0]]), np.array([3.0, 0.25, 1.0, 2.0])
    data = {
        "a": cfilt.Series([0.0, 0.5, 1.0, 2.0], [9.0, 1.0, np.nan, -1.0]),
        "b": cfilt.Series([0.75, 2.0], [2.0, 0.5], window=0.5),
    }
    inputs = cfilt.Series([0.0, 1.25], [1.0, -2.0])
    model = two_sensors(kernel, B=B, offset=[0.1, 0.0])
    found = cfilt.filter(model, data, at=at, inputs=inputs, method=colored.Direct())

    def rate(t, y, z, u):
        """Of the estimate and the integral of `H xhat`; and of `Cov [error, noises, residual]`."""
        gain, P = two_sensor_gain(t) * ~np.isnan(z), y[4:].reshape(8, 8)
        into_x = np.hstack([F, L, np.zeros((2, 2)), G, np.zeros((2, 2))])
        into_z = np.hstack([H, np.zeros((2, 1)), np.eye(2), D, np.zeros((2, 2))])
        M = np.vstack([into_x - gain @ into_z, np.eye(4, 8, 2) * -np.c_[[0.7, 0, 2, 1.1]], into_z])
        Q = linalg.block_diag(0.3 * L @ L.T, np.diag([2.8, 0.1, 3.2, 3.3, 0, 0]))
        expected = H @ y[:2] + [0.4, 0]
        mean = F @ y[:2] + [0.1, u] + gain @ np.nan_to_num(z - expected)
        return np.concatenate([mean, expected, (M @ P + P @ M.T + Q).ravel()])

    first = linalg.block_diag(P0, np.diag([2.0, 0.5, 0.8, 1.5, 0, 0]))
    path = {0.0: np.concatenate([[1, -2, 0, 0], first.ravel()])}
    for t in np.arange(0, 3, 0.25):
        a = 1.0 if t < 0.5 else -1.0 if 1 <= t < 2 else np.nan
        b = 2.0 if 0.25 <= t < 0.75 else 0.5 if 1.5 <= t < 2 else np.nan
        kept = np.append(np.ones(7), t != 1.5)  # the last averaging window of "b" opens
        y = path[t] * np.append(kept[4:], np.outer(kept, kept))
        held = np.array([a, b]), 1.0 if t < 1.25 else -2.0
        solution = integrate.solve_ivp(
            rate, (t, t + 0.25), y, "DOP853", args=held, rtol=1e-11, atol=1e-12
        )
        path[t + 0.25] = solution.y[:, -1]

    assert_allclose(found.mean, [path[t][:2] for t in at], atol=1e-8, rtol=0)
    assert_allclose(found.cov, [path[t][4:].reshape(8, 8)[:2, :2] for t in at], atol=1e-8, rtol=0)
    residual, variance = 0.5 - path[2.0][3] / 0.5, path[2.0][-1] / 0.25
    own = found.innovations["b"]
    last = [part[-1].item() for part in (own.residual, own.cov, own.nis)]
    expected = [residual, variance, residual**2 / variance]
    assert_allclose(last, expected, rtol=1e-7)
    assert np.isnan(found.innovations["a"].nis).tolist() == [True, False, True, False]


def test_simulation_confirms_the_error_covariance():
    model, ticks, runs = two_sensors(), grid(2), 10_000
    truth, data = jax.vmap(
        lambda key: cfilt.simulate(key, model, {"a": ticks, "b": ticks}, at=ticks)
    )(jax.random.split(jax.random.key(0), runs))
    signal = np.concatenate([data["a"].values - 0.4, data["b"].values], axis=2)
    gains = np.asarray(colored.direct_gain(model, ticks))
    covs, mean = colored.error_covariance(model, None, ticks), np.array([[1.0], [-2.0]])
    for k in range(1, ROWS):  # the filter, by the trapezoid rule
        gain, step = (gains[k - 1] + gains[k]) / 2, ticks[1]
        M = F - gain @ H
        change = M @ mean + gain @ signal[:, k].T
        mean = mean + np.linalg.inv(np.eye(2) / step - M / 2) @ change
        white = np.linalg.inv(np.linalg.cholesky(covs[k])) @ (
            np.asarray(truth.states)[:, k].T - mean
        )
        assert_allclose(white @ white.T / runs, np.eye(2), atol=4 * np.sqrt(2 / runs))


@pytest.mark.parametrize("kernel", [built_in, as_function])
def test_gradients_match_the_closed_form_under_jit_and_vmap(kernel):
    def found(p):
        return colored.error_covariance(scalar(*p, kernel=kernel), None, [0.0, 20.0])[-1, 0, 0]

    def expected(p):
        return settled(p[1] / (p[0] + p[2]) / p[3], *p)

    points = jnp.array([[0.8, 1.0, 1.0, 2.0, 3.0], [0.5, 2.0, 1.5, 1.0, 0.7]])
    gradients = jax.jit(jax.vmap(jax.grad(found)))(points)
    assert_allclose(gradients, jax.vmap(jax.grad(expected))(points), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("kernel", [built_in, as_function])
def test_float32_with_unix_timestamps(kernel, float32):
    model = scalar(0.8, 1.0, 1.0, 2.0, 3.0, kernel=kernel)
    expected = settled(1 / 3.6, 0.8, 1.0, 1.0, 2.0, 3.0)
    assert_allclose(colored.error_covariance(model, None, grid(20))[-1], expected, rtol=1e-4)
    if kernel is built_in:
        assert_allclose(
            colored.error_covariance(model, None, 1.7e9 + grid(20))[-1], expected, rtol=1e-4
        )
    else:
        with pytest.raises(RuntimeError, match="too coarsely rounded"):
            colored.error_covariance(model, None, 1.7e9 + grid(20))


UNSTABLE = (-0.5, 1.0, 1.0, 10.0, 5.0)  # the gain tends to 0.2, and the plant grows at 0.5


@pytest.mark.parametrize("kernel", [built_in, as_function])
def test_unstable_error_dynamics_are_reported(kernel):
    with pytest.raises(RuntimeError, match=r"unstable.*allow_unstable=True"):
        colored.direct_gain(scalar(*UNSTABLE, kernel=kernel), grid(10))
    assert np.isnan(
        colored.direct_gain(scalar(*UNSTABLE, kernel=kernel), grid(10), throw=False)
    ).all()
    # The error grows at first here too, until the gain has risen past 0.5.
    gains = colored.direct_gain(scalar(-0.5, 1.0, 1.0, 3.0, 5.0, kernel=kernel), grid(10))
    assert_allclose(gains[-1], -np.expm1(-5) / 1.5, rtol=1e-7)


def test_an_unstable_gain_is_given_on_request():
    gains = colored.direct_gain(scalar(*UNSTABLE), grid(4000), allow_unstable=True)
    assert_allclose(gains[-1], 0.2, rtol=1e-8)
    cov = colored.error_covariance(
        scalar(-0.5, 0, 1, 0, 1, P0=1), 0.2, grid(10), allow_unstable=True
    )
    assert_allclose(cov[:, 0, 0], np.exp(0.6 * grid(10)), rtol=1e-8)


def test_the_spectral_radius_ignores_transient_growth():
    for M in ([[0, 1e3], [0, 0]], [[-0.1, 1e4], [0, -0.2]], [[0.02, 3], [-3, 0.02]]):
        found = log_growth(np.stack([linalg.expm(np.array(M))] * 4), np.arange(4) > 0)
        assert_allclose(found, 3 * linalg.eigvals(M).real.max(), atol=1e-4)


def test_it_lowers_for_a_gpu():
    """With functions only: diffrax's own error callback cannot be lowered for an absent device."""

    def cov(model):
        return colored.error_covariance(model, None, grid(4), throw=False)

    lowered = jax.jit(cov).trace(two_sensors(as_function)).lower(lowering_platforms=("cuda",))
    assert "lapack" not in lowered.as_text()
    assert "geev" not in lowered.as_text()


def with_sensor(sensor, dynamics=None):
    return cfilt.Model(dynamics or cfilt.LinearSDE(-1, 1), {"z": sensor}, cfilt.Gaussian(0, 1))


def gain_of(model, end=20):
    return colored.direct_gain(model, grid(end))


def run(function=cfilt.filter, method=None, **options):
    data = {"z": cfilt.Series([0, 1], [0, 1], **options)}
    return function(scalar(*SECOND), data, method=method or colored.Direct())


KERNEL = colored.Exponential(1, 1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: gain_of(with_sensor(cfilt.DiscreteSensor(1, KERNEL))), "'z': a Discrete.*default"),
        (
            lambda: gain_of(with_sensor(cfilt.DiscreteSensor(1, 1), cfilt.LinearMap(1, 1))),
            "LinearMap",
        ),
        (
            lambda: gain_of(with_sensor(cfilt.ContinuousSensor(1, KERNEL, gate=cfilt.Gate(0.1)))),
            "Gate",
        ),
        (
            lambda: gain_of(
                with_sensor(cfilt.ContinuousSensor(1, KERNEL, memory=cfilt.Memory(1, at=0)))
            ),
            "'z': memory is not supported.*default method",
        ),
        (lambda: gain_of(scalar(*SECOND, white=(0.0, 0.1))), "'z': white noise.*best_gain"),
        (lambda: gain_of(scalar(1.0, 1.0, 1.0, 0.0, 1.0)), "singular covariance Kv.*best_gain"),
        (
            lambda: gain_of(scalar(1.0, -1.0, 1.0, 1.0, 1.0, kernel=as_function)),
            "Q at t = s = 0 must",
        ),
        (lambda: colored.direct_gain(scalar(*SECOND), [0, 2, 1]), r"times\[2\] is earlier"),
        (lambda: colored.direct_gain(two_sensors(), [-1, 2]), r"times\[0\] is before t0"),
        (
            lambda: colored.error_covariance(two_sensors(), [1, 2], [1, 2]),
            r"shape \(2, 2\).*\(2,\)",
        ),
        (lambda: colored.error_covariance(scalar(*SECOND), np.nan, [1]), "gain must be finite"),
        (lambda: colored.Direct(steps=0), "steps must be a positive integer"),
        (lambda: run(method=colored.Direct(np.ones((2, 1, 1)))), "or be a function of t"),
        (lambda: run(anomalous=[False, True]), "anomalous is not supported with Direct"),
        (lambda: run(cfilt.smooth), "Direct is not supported with smooth"),
        (lambda: run(cfilt.log_likelihood), "Direct is not supported with the likelihood"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("kernel", "message"), [(built_in, "ran out of steps.*Kvaerno5"), (as_function, "Raise steps=")]
)
def test_an_unresolved_kernel_is_a_failure(kernel, message):
    with pytest.raises(RuntimeError, match=message):
        gain_of(scalar(1.0, 1.0, 1e6, 1.0, 1.0, kernel=kernel))


def test_a_grid_is_either_accurate_or_refused():
    parameters, refused = (0.5, 1.0, 1.0, 1.0, 5.0), []
    for step in (0.02, 0.1, 0.2, 0.4, 1, 10, 1000):
        times = grid(500 * step)
        found = colored.error_covariance(
            scalar(*parameters, kernel=as_function), None, times, throw=False
        )
        if np.isnan(found).all():
            refused.append(step)
        else:
            assert_allclose(found, colored.error_covariance(scalar(*parameters), None, times), 1e-4)
    assert 0.1 < min(refused) <= 1  # half of the shortest time constant is enough


def hum(frequency, t, s):
    return 10 * jnp.exp(-0.1 * abs(t - s)) * jnp.cos(2 * np.pi * frequency * (t - s))


def test_an_oscillation_cannot_hide_between_the_nodes():
    """A cell is 0.1 long, so each multiple of 60 has the same phase at all the regular nodes."""

    def variance(frequency):
        R = colored.Covariance(jax.tree_util.Partial(hum, jnp.asarray(float(frequency))))
        sensors = {"z": cfilt.ContinuousSensor(1, R)}
        model = cfilt.Model(cfilt.LinearSDE(-0.2, KERNEL), sensors, cfilt.Gaussian(0, 1))
        return colored.error_covariance(model, 0.7, np.arange(51.0))[-1, 0, 0]

    for frequency in (0.1, 1):
        expected = (1 / 1.9 + 4.9 / (1 + (2 * np.pi * frequency) ** 2)) / 0.9
        assert_allclose(variance(frequency), expected, rtol=1e-6)
    for frequency in (10, 30, 60, 60.01, 120, 720, 1500, 6e4, 6e6):
        with pytest.raises(RuntimeError, match="Raise steps="):
            variance(frequency)
