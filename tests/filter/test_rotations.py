"""Filters on the Lie groups, against an EKF in NumPy, least squares and closed forms."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import cfilt
from benchmarks.peers import numpy_eskf
from cfilt import lie
from support.problems import assert_close, covariance

slow = pytest.mark.slow

so3, se2, KEY = lie.SO3(), lie.SE2(), jax.random.key(0)
EULER = cfilt.Extended(integrator=cfilt.Integrator(diffrax.Euler(), steps=1))
DENSITIES = np.array([0.05, 0.01, 0.02, 0.003])
GRAVITY, EARTH_RATE, ANTENNA = np.array([[0, 0, 9.8], [0.02, 0, -0.03], [0.1, -0.3, 0.2]])
P0 = np.diag(np.repeat([0.3, 0.2, 0.1, 0.1, 0.02], 3) ** 2)
START = Rotation.from_euler("xyz", [0.2, 1.55, 2.5])  # nearly at gimbal lock


def quaternion(rotation):
    return rotation.as_quat(scalar_first=True)


def inertial_record():
    """Uneven samples, one of which comes with a fix. One fix is missing."""
    rng = np.random.default_rng(0)
    times = 1.7e9 + np.cumsum(rng.integers(5, 12, 200)) / 1024
    imu = rng.normal(size=(200, 6)) + np.append(START.inv().apply(-GRAVITY), [0.5, 0, -1])
    fix_times, fixes = (
        times[[20, 61, 100, 150, 199]] + [0.001, 0, 0.002, 0.003, 0.01],
        rng.normal(size=(5, 6)) / 5,
    )
    fixes[2] = np.nan
    return times, imu, fix_times, fixes, rng.uniform(0.01, 0.1, (5, 6))


def fix(t, x, u, args):
    R = so3.as_matrix(x[6:10])
    return x[:6] + jnp.append(R @ args, R @ jnp.cross(u[3:] - x[13:], args))


def navigate(function, densities=DENSITIES, turn=None, method=EULER, **options):
    """With the unit turned in its housing by `turn`."""
    (times, imu, fix_times, fixes, variances), turn = inertial_record(), turn or Rotation.identity()
    noises = dict(
        zip(("accelerometer", "gyro", "accelerometer_bias", "gyro_bias"), densities, strict=True)
    )
    model = cfilt.Model(
        cfilt.models.strapdown(**noises, gravity=GRAVITY, earth_rate=EARTH_RATE),
        {"fix": cfilt.DiscreteSensor(cfilt.Nonlinear(fix))},
        cfilt.Gaussian([0] * 6 + [*quaternion(START * turn.inv())] + [0] * 6, P0),
        t0=times[0],
    )
    arms = np.tile(turn.apply(ANTENNA), (5, 1))
    data = {"fix": cfilt.Series(fix_times, fixes, variance=variances, args=arms)}
    inputs = cfilt.Series(times, turn.apply(imu.reshape(-1, 3)).reshape(-1, 6))
    return function(model, data, inputs=inputs, method=method, **options)


def by_numpy(densities=DENSITIES):
    setup = numpy_eskf.Setup(
        densities, GRAVITY, EARTH_RATE, ANTENNA, np.zeros(3), START.as_matrix(), P0
    )
    return numpy_eskf.filter(setup, *inertial_record())


@pytest.mark.parametrize(
    ("x64", "tolerance"), [(True, 1e-10), pytest.param(False, 2e-5, marks=slow)]
)
def test_strapdown_is_the_error_state_ekf_however_the_unit_is_mounted(x64, tolerance):
    positions, covs, log_likelihood = by_numpy()
    with jax.enable_x64(x64):
        found, turned = navigate(cfilt.filter), navigate(cfilt.filter, turn=Rotation.random(rng=1))
    assert_close(found.cov, covs, tolerance)
    for estimate in (found, turned):
        assert_close(estimate.mean[:, :3], positions, tolerance)
        assert_close(estimate.log_likelihood, log_likelihood, tolerance)
    table = found.to_pandas()
    assert list(table)[5:8] == ["vz", "qw", "qx"]
    assert_close(table["gyro_bias_z_std"], np.sqrt(covs[:, 14, 14]), tolerance)
    # A turn by a small angle changes the quaternion by half as much.
    turns = np.trace(covs[:, 6:9, 6:9], axis1=1, axis2=2)
    assert_close((table.filter(regex="^q._std") ** 2).sum(axis=1), turns / 4, tolerance)


@slow
def test_the_gradient_is_that_of_the_numpy_filter():
    found = jax.grad(lambda densities: navigate(cfilt.log_likelihood, densities))(DENSITIES)
    steps = 1e-5 * np.eye(4)
    expected = [(by_numpy(DENSITIES + h)[2] - by_numpy(DENSITIES - h)[2]) / 2e-5 for h in steps]
    assert_close(found, expected, 1e-6)


@slow
def test_both_groups_of_strapdown_predict_the_same_spread_from_noises_by_axis():
    """To first order a prediction does not depend on the coordinates of the error."""
    (times, imu, *_), noises = (
        inertial_record(),
        {"accelerometer": [0.5, 0.1, 0], "gyro": [0, 0.1, 0.3]},
    )
    noises |= {"accelerometer_bias": 0.1, "gyro_bias": [0.1, 0, 0.05], "earth_rate": EARTH_RATE}
    q, motion, biases = quaternion(START), np.arange(6.0), np.full(6, 0.1)

    def table(mean, method, **group):
        model = cfilt.Model(
            cfilt.models.strapdown(**noises, **group), {}, cfilt.Gaussian(mean, 0), t0=times[0]
        )
        return cfilt.filter(
            model, {}, at=times[-1:], inputs=cfilt.Series(times, imu), method=method
        ).to_pandas()

    expected = table(np.r_[motion, q, biases], cfilt.Extended(integrator=cfilt.Integrator(steps=2)))
    found = table(np.r_[q, motion, biases], None, group=lie.SE23(frame="world"))
    assert_close(found[expected.columns], expected, 1e-6)


@slow
@pytest.mark.parametrize("frame", ["body", "world"])
def test_the_iterated_smoother_reaches_the_optimum_of_least_squares(frame):
    rng, group, count = np.random.default_rng(1), lie.SO3(frame=frame), 4
    Q, P, R = (0.05 * covariance(rng, size) for size in (6, 6, 3))
    first, rate, up = Rotation.from_rotvec([1, 2, 0.5]), np.array([0.9, -0.4, 0.6]), np.eye(3)[2]
    path = first * Rotation.from_rotvec(np.outer(np.arange(1, count + 1), rate))
    attitudes = path * Rotation.from_rotvec(0.3 * rng.normal(size=(count, 3)))
    verticals = path.inv().apply(up) + 0.2 * rng.normal(size=(count, 3))

    def minus(a, b):
        return (b.inv() * a if frame == "body" else a * b.inv()).as_rotvec()

    def residuals(flat):
        x = flat.reshape(-1, 6)
        turns, rates = Rotation.from_rotvec(x[:, :3]), x[:, 3:]
        moved = (turns[:-1] * Rotation.from_rotvec(rates[:-1])).inv() * turns[1:]
        terms = [
            (P, np.append(minus(turns[0], first), rates[0] - rate)[None]),
            (Q, np.hstack([moved.as_rotvec(), np.diff(rates, axis=0)])),
            (R, minus(attitudes, turns[1:])),
            (0.04 * np.eye(3), verticals - turns[1:].inv().apply(up)),
        ]
        return np.concatenate(
            [np.linalg.solve(np.linalg.cholesky(C), r.T).ravel() for C, r in terms]
        )

    guess = np.hstack(
        [Rotation.concatenate([first, path]).as_rotvec(), np.tile(rate, (count + 1, 1))]
    )
    best = least_squares(
        residuals, guess.ravel(), "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14
    ).x.reshape(-1, 6)

    sensors = {
        "attitude": cfilt.DiscreteSensor(np.eye(4, 7), R, manifold=group),
        "vertical": cfilt.DiscreteSensor(
            cfilt.Nonlinear(lambda t, x: so3.apply(so3.inverse(x[:4]), up)), 0.04
        ),
    }
    dynamics = cfilt.Map(lambda t, x, u: jnp.append(so3.plus(x[:4], x[4:]), x[4:]), Q)
    prior, times = cfilt.Gaussian([*quaternion(first), *rate], P), np.arange(1, count + 1)
    # A quaternion and its negative are one rotation.
    data = {
        "attitude": cfilt.Series(times, -quaternion(attitudes)),
        "vertical": cfilt.Series(times, verticals),
    }
    model = cfilt.Model(dynamics, sensors, prior, t0=0, manifold=[group, 3])
    found = np.asarray(cfilt.smooth(model, data, at=np.arange(count + 1), iterations=25).mean)
    assert_close(so3.as_matrix(found[:, :4]), Rotation.from_rotvec(best[:, :3]).as_matrix(), 1e-6)
    assert_close(found[:, 4:], best[:, 3:], 1e-6)


def at_rest(t, x, u):
    return jnp.zeros(3)


def resting(spread=0.0, Q=0.0, **options):
    sensors = {"y": cfilt.DiscreteSensor(np.eye(4), 0.01, manifold=so3, **options)}
    return cfilt.Model(
        cfilt.SDE(at_rest, Q), sensors, cfilt.Gaussian(so3.identity(), spread), manifold=so3
    )


@slow
def test_a_simulated_rotation_diffuses_as_brownian_motion_on_the_group(optimized):
    def draw(key):
        truth, data = cfilt.simulate(key, resting(Q=1.0), {"y": [0, 1.5]})
        return truth.states[1], data["y"].values[1]

    states, values = jax.jit(jax.vmap(draw))(jax.random.split(KEY, 4000))
    assert_close(np.linalg.norm(values, axis=1), np.ones(4000))
    # One Gaussian step in the tangent space would give 0.176 in place of 0.223.
    assert np.einsum("kii->", so3.as_matrix(states)) / 12_000 == pytest.approx(
        np.exp(-1.5), abs=0.015
    )
    assert_close(np.cov(so3.minus(values, states).T) / 0.01, np.eye(3), 0.07)


@slow
def test_the_unscented_filter_warns_when_its_points_pass_half_a_turn():
    data = {"y": cfilt.Series([0], [so3.identity()])}
    with pytest.warns(RuntimeWarning, match="a rotation on the manifold passes half a turn"):
        cfilt.filter(resting(spread=3.4), data, method=cfilt.Unscented())
    estimate = cfilt.filter(resting(spread=3.2), data, method=cfilt.Unscented())
    assert_close(estimate.cov[0], np.eye(3) / (1 / 3.2 + 100))


@slow
def test_a_bank_reports_its_covariance_in_the_frame_of_its_mean():
    """Two poses at one place know their position along the same line, and face different ways."""

    def member(heading):
        along = np.array([np.cos(heading), -np.sin(heading), 0])
        prior = cfilt.Gaussian(se2.exp([0, 0, heading]), np.outer(along, along))
        return cfilt.Model(cfilt.SDE(at_rest, 0), {}, prior, t0=0, manifold=se2)

    estimate = cfilt.filter(cfilt.Bank([member(0.8), member(-0.8)]), {}, at=[0])
    assert_close(estimate.mean[0], se2.identity())
    # The logarithm turns a translation by half the angle, and stretches it.
    along = np.array([np.cos(0.4), np.sin(0.4)]) * 0.4 / np.sin(0.4)
    assert_close(estimate.cov[0], np.diag([*along**2, 0.64]))


@slow
def test_an_error_in_the_world_frame_warns_far_from_the_origin(float32):
    dynamics, sensors = (
        cfilt.Map(lambda t, x, u: x, 1e-4),
        {"y": cfilt.DiscreteSensor(np.eye(2, 4, 2), 0.01)},
    )

    def run(offset):
        prior = cfilt.Gaussian([1, 0, offset, offset], np.diag([0.01, 0.01, 0]))
        model = cfilt.Model(dynamics, sensors, prior, manifold=lie.SE2(frame="world"))
        return cfilt.filter(model, {"y": cfilt.Series(np.arange(9), np.full((9, 2), offset))})

    with warnings.catch_warnings(action="error"):
        assert_close(run(100.0).to_pandas()["x2_std"], run(0.0).to_pandas()["x2_std"], 1e-4)
    with pytest.warns(RuntimeWarning, match="Subtract a nearby origin"):
        run(1e4)


@slow
def test_strapdown_can_be_simulated_at_rest_and_from_a_known_start(float32):
    """Most entries of its Jacobian are then mere rounding, which the solver must not chase."""
    dynamics = cfilt.models.strapdown(
        accelerometer=0.01, gyro=1e-3, accelerometer_bias=0, gyro_bias=0, gravity=GRAVITY
    )
    model = cfilt.Model(
        dynamics, {}, cfilt.Gaussian([0] * 6 + [*quaternion(START)] + [0] * 6, 0), t0=0
    )
    inputs = cfilt.Series([0], [[*START.inv().apply(-GRAVITY), 0, 0, 0]])
    truth, _ = cfilt.simulate(KEY, model, {}, at=np.arange(1, 301) / 100, inputs=inputs)
    assert np.diff(truth.states[:, 5]).std() == pytest.approx(0.01 * 0.1, rel=0.15)


def planar(group):
    """The benchmark of Brossard, Barrau and Bonnabel, "A code for unscented Kalman filtering on
    manifolds (UKF-M)". Its odometry errs by the given deviations at each of 100 steps a second.
    """
    step, Q = np.array([np.pi / 4, 0, np.pi / 20]) / 100, np.square([1e-4, 1e-4, np.radians(0.01)])
    return cfilt.Model(
        cfilt.Map(lambda t, x, u: se2.plus(x, step), np.diag(Q), step=0.01),
        {"fix": cfilt.DiscreteSensor(np.eye(2, 4, 2), 1)},
        cfilt.Gaussian(se2.identity(), np.diag([0, 0, np.pi / 4]) ** 2),
        t0=0,
        manifold=group,
    )


@slow
@pytest.mark.parametrize("method", [cfilt.Extended(), cfilt.Unscented()], ids=["EKF", "UKF"])
def test_the_planar_benchmark(method, optimized):
    def squared_error(truth, estimate):
        return ((truth.states - estimate.mean)[:, 2:] ** 2).sum(1).mean()

    times = {"times": {"fix": np.arange(1, 40)}, "at": np.arange(400) / 10}
    study = cfilt.monte_carlo(
        KEY, planar(se2), **times, runs=100, method=method, reduce=squared_error
    )
    low, high = np.sqrt(np.array(study.bounds.reduced))
    assert low < 0.45 < high < low + 0.1
    assert study.nees[200:].mean() / 3 == pytest.approx(1, abs=0.2)


@slow
@pytest.mark.parametrize("steps", [1, 3])
def test_inputs_that_share_an_epoch_give_what_an_epoch_for_each_gives(steps):
    """Queries at all the changes make each an epoch. Some inputs lie outside the record."""
    rng, method = (
        np.random.default_rng(2),
        cfilt.Unscented(integrator=cfilt.Integrator(diffrax.Heun(), steps=steps)),
    )
    changes = np.sort(np.append(rng.uniform(-0.1, 1.1, 150), [-0.1, 0.5, 0.5]))
    inputs = cfilt.Series(changes, rng.normal(size=(153, 2)))
    dynamics = cfilt.SDE(lambda t, x, u: jnp.stack([u[0] * t - x[1], u[1]]), 0.1)
    model = cfilt.Model(
        dynamics, {"y": cfilt.DiscreteSensor([[1, 0]], 0.1)}, cfilt.Gaussian([1, 0], 1), t0=0
    )
    data, at = (
        {"y": cfilt.Series([0.2, 0.5, 1], [1, 0.5, 2])},
        np.append([0.2, 0.5, 1], changes.clip(0, 1)),
    )
    found, expected = (
        cfilt.smooth(model, data, at=own, inputs=inputs, method=method) for own in (None, at)
    )
    assert_close(found.mean, expected.mean[:3])
    assert_close(found.cov, expected.cov[:3])
