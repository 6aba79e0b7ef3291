"""One problem with any mix of the options, in any units, and what the dense Gaussian says of it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov, solve_discrete_lyapunov

import cfilt
from cfilt import colored
from oracles import dense
from support.problems import two_channels, with_dynamics, with_samples, with_sensor

MAPS = {"PerStep", "calendar", "transitions"}  # the options that need discrete time
BANKS = {"bank", "switching", "transitions"}
SCALES, VARIANCE, RATE = (1.0, 3.0), 0.5, 0.8  # of the members' Q, and of the kernel
SPIKE, MIXTURE_VARIANCE = 1e6, 0.2
GROWTH = 1 + np.arange(8) / 3  # of Q, by step
SAMPLES = 20_000  # particles or members


class Frame(NamedTuple):
    """Ways to write the same problem."""

    units: tuple = (1.0, 1.0)
    tick: float = 1.0
    origin: float = 0.0
    names: tuple = ("fix", "flow")
    blanks: tuple = ()  # more timestamps of the discrete sensor, without values

    def time(self, t):
        return self.origin + self.tick * np.asarray(t)


class Logarithmic:
    """The positive numbers. The problem is linear in their logarithm, and so has exact answers."""

    def plus(self, x, delta):
        return x * jnp.exp(delta)

    def minus(self, x, origin):
        return jnp.log(x / origin)


LOGARITHMIC = Logarithmic()


class Affine(eqx.Module):
    """An affine function of the state's coordinates, to be passed off as a nonlinear one."""

    matrix: np.ndarray
    offset: np.ndarray
    is_curved: bool = eqx.field(static=True)

    def __call__(self, t, x, u=None):
        return self.matrix @ (x.at[1].set(jnp.log(x[1])) if self.is_curved else x) + self.offset


class AffineTransition(Affine):
    def __call__(self, t, x, u):
        x = super().__call__(t, x)
        return x.at[1].set(jnp.exp(x[1])) if self.is_curved else x


class AffineWithArgs(Affine):
    def __call__(self, t, x, args):
        return super().__call__(t, x) + args


def offset_from(args):
    return args


def problem_of(mix, seed):
    """The problem without its memory, outliers and colored noise."""
    problem = two_channels(seed, missing=0)
    if "Stationary" in mix:  # stable, and the state that may be diffuse does not drive the other
        problem = with_dynamics(problem, F=np.tril(problem.dynamics.F, -1) - np.diag([0.4, 0.7]))
    if "likelihood" in mix:
        problem = with_sensor(problem, "fix", R=np.diag(np.diag(problem.sensors["fix"].R)))
    if mix & MAPS:
        F, Q = problem.dynamics[:2]
        sensors = {name: dense.Discrete(*sensor) for name, sensor in problem.sensors.items()}
        problem = problem._replace(dynamics=dense.Map(expm(F), Q), sensors=sensors)
        problem = with_samples(problem, "fix", times=np.array([2.0, 3, 5, 7]))
        return with_samples(problem, "flow", times=np.arange(1.0, 7))
    if "KalmanBucy" in mix:  # which is exact only where no signal is held
        return with_samples(problem, "flow", values=np.full((6, 1), np.nan))
    return problem


def memory_of(mix):
    """The matrix, the fixed instant and the lag. A memory cannot read a curved block."""
    H = np.diag([0.5, 0 if "manifold" in mix else -0.3])
    return (H, 1.0, 2.0) if mix & MAPS else (H, 0.2, 0.3)


def per_sample(seed):
    """The offset and the added variance of each sample of the discrete sensor."""
    return np.random.default_rng(seed).uniform(0.1, 1, size=(2, 4, 2))


def outlier_mask(mix, *options):
    wrong = np.zeros((4, 2), bool)
    for option in mix & set(options):
        wrong[(2, 0) if option == "gate" else (3, 1)] = True
    return wrong


def build(mix, seed, frame):
    """The arguments of `filter`."""
    if not mix & BANKS:
        return _model(mix, seed, frame, 1.0), _data(mix, seed, frame)
    staying = {"switching": {"rates": np.zeros((2, 2))}, "transitions": {"transitions": np.eye(2)}}
    options = {key: value for name in mix & set(staying) for key, value in staying[name].items()}
    members = [_model(mix, seed, frame, scale) for scale in SCALES]
    return cfilt.Bank(members, **options), _data(mix, seed, frame)


def _timestamps(mix, frame, t):
    if "calendar" in mix:
        return np.datetime64("2030-01") + np.asarray(t).astype(int)
    return frame.time(t)


def _model(mix, seed, frame, scale):
    problem, units, tick = problem_of(mix, seed), np.array(frame.units), frame.tick
    (fix, flow), square = problem.sensors.values(), np.outer(units, units)
    is_curved = "manifold" in mix
    is_nonlinear = is_curved or "nonlinear" in mix

    F, Q = problem.dynamics[0] * np.outer(units, 1 / units), scale * problem.dynamics.Q * square
    if mix & MAPS:
        Q = cfilt.PerStep(GROWTH[:, None, None] * Q) if "PerStep" in mix else Q
        step = "MS" if "calendar" in mix else tick
        A = AffineTransition(F, np.zeros(2), is_curved) if is_nonlinear else F
        dynamics = (cfilt.Map if is_nonlinear else cfilt.LinearMap)(A, Q, step=step)
    elif is_nonlinear:
        dynamics = cfilt.SDE(Affine(F / tick, np.zeros(2), is_curved), Q / tick)
    else:
        dynamics = cfilt.LinearSDE(F / tick, Q / tick)

    def measurement(sensor, takes_args):
        if is_nonlinear:
            h = AffineWithArgs if takes_args else Affine
            return {
                "H": cfilt.Nonlinear(
                    h(sensor.H / units, sensor.offset * (not takes_args), is_curved)
                )
            }
        offset = cfilt.PerSample(offset_from) if takes_args else sensor.offset
        return {"H": sensor.H / units, "offset": offset}

    options = {"R": fix.R, **measurement(fix, "args" in mix)}
    if "colored" in mix:
        options["R"] = colored.Exponential(VARIANCE, RATE / tick) + colored.White(fix.R)
    if "memory" in mix:
        H, instant, lag = memory_of(mix)
        options["memory"] = [
            cfilt.Memory(H / units, at=_timestamps(mix, frame, instant)),
            cfilt.Memory(H / units, lag=lag * tick, capacity=6),
        ]
    if "gate" in mix:
        options["gate"] = cfilt.Gate(1e-100)
    if "likelihood" in mix:  # of two equal Gaussians
        options["likelihood"] = cfilt.likelihoods.Mixture(
            [0.3, 0.7], [0, 0], [MIXTURE_VARIANCE] * 2
        )
    is_continuous = "Direct" in mix and "likelihood" not in mix and not mix & MAPS
    sensors = [(cfilt.ContinuousSensor if is_continuous else cfilt.DiscreteSensor)(**options)]
    kind, R = (
        (cfilt.DiscreteSensor, flow.R) if mix & MAPS else (cfilt.ContinuousSensor, flow.R * tick)
    )
    sensors.append(kind(R=R, **measurement(flow, False)))

    mean = np.append(problem.mean[0], np.exp(problem.mean[1])) if is_curved else problem.mean
    if "Stationary" in mix:
        prior = cfilt.Stationary(diffuse=[False, "diffuse" in mix])
    else:
        prior = cfilt.Gaussian(mean * units, problem.cov * square, diffuse="diffuse" in mix)
    return cfilt.Model(
        dynamics,
        dict(zip(frame.names, sensors, strict=True)),
        prior,
        _timestamps(mix, frame, 0.0),
        manifold=[1, LOGARITHMIC] if is_curved else None,
    )


def _data(mix, seed, frame):
    fix, flow = problem_of(mix, seed).data.values()
    times = np.append(fix.times, frame.blanks)
    order = np.argsort(times)

    def with_blanks(rows, fill):
        return np.pad(rows, ((0, len(frame.blanks)), (0, 0)), constant_values=fill)[order]

    options = {}
    if "anomalies" in mix:
        options["anomalous"] = with_blanks(outlier_mask(mix, "anomalies"), False)
    if "args" in mix:
        options["args"], options["variance"] = (with_blanks(a, 0) for a in per_sample(seed))
    values = with_blanks(fix.values + SPIKE * outlier_mask(mix, "anomalies", "gate"), np.nan)
    series = [
        cfilt.Series(_timestamps(mix, frame, times[order]), values, **options),
        cfilt.Series(_timestamps(mix, frame, flow.times), flow.values),
    ]
    return dict(zip(frame.names, series, strict=True))


def method_of(mix):
    form = "factored" if "factored" in mix else "auto"
    options = {"integrator": cfilt.Integrator(steps=24)} if "steps" in mix else {}
    if "Direct" in mix:
        return colored.Direct(0.1 * np.eye(2, 3), **options)
    for name in mix & {"Particle", "Ensemble"}:
        # Where the mode switches, each particle carries a Kalman filter, and fewer are as accurate.
        count = SAMPLES // 10 if mix & {"switching", "transitions"} else SAMPLES
        return getattr(cfilt, name)(jax.random.key(0), count, **options)
    if "KalmanBucy" in mix:
        return cfilt.KalmanBucy(**options)
    if "Unscented" in mix:
        return cfilt.Unscented(form=form, **options)
    if "parallel" in mix or not mix & {"nonlinear", "manifold"}:
        return cfilt.Kalman(form, parallel="parallel" in mix, **options)
    return cfilt.Extended(form=form, **options)


def expected(mix, seed):
    """The smoothed mean and covariance at each sample, in the state's coordinates."""
    scales = SCALES if mix & BANKS else [1.0]
    means, covs, logs = map(np.array, zip(*(of_member(mix, seed, s) for s in scales), strict=True))
    shares = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    mean = np.tensordot(shares, means, 1)
    spread = (means - mean)[..., None] * (means - mean)[..., None, :]
    return mean, np.tensordot(shares, covs + spread, 1)


def of_member(mix, seed, scale):
    problem = problem_of(mix, seed)
    F, Q, (fix, flow) = problem.dynamics[0], scale * problem.dynamics.Q, problem.sensors.values()
    extra = 2 * ("colored" in mix)  # the states of the shaping filter
    own, I = np.eye(2, extra), np.eye(extra)

    if mix & MAPS:
        growth = GROWTH if "PerStep" in mix else np.ones_like(GROWTH)
        dynamics = dense.Map(
            block_diag(F, np.exp(-RATE) * I),
            lambda t: block_diag(growth[round(t)] * Q, -np.expm1(-2 * RATE) * VARIANCE * I),
        )
    else:
        dynamics = dense.SDE(block_diag(F, -RATE * I), block_diag(Q, 2 * RATE * VARIANCE * I))

    mean, cov, diffuse = problem.mean, problem.cov, [True, True]
    if "Stationary" in mix:
        mean, diffuse = np.zeros(2), [False, True]
        cov = solve_discrete_lyapunov(F, Q) if mix & MAPS else solve_continuous_lyapunov(F, -Q)

    R, offset = fix.R + MIXTURE_VARIANCE * ("likelihood" in mix) * np.eye(2), fix.offset
    if "args" in mix:
        offsets, variances = per_sample(seed)
        R, offset = dense.PerSample(R + variances[:, None] * np.eye(2)), dense.PerSample(offsets)

    H, instant, lag = memory_of(mix)
    H = np.hstack([H, 0 * own])
    terms = dense.Memory(H, at=instant), dense.Memory(H, lag=lag)
    problem = problem._replace(
        dynamics=dynamics,
        sensors={
            "fix": dense.Discrete(np.hstack([fix.H, own]), R, offset),
            "flow": flow._replace(H=np.pad(flow.H, ((0, 0), (0, extra)))),
        },
        mean=np.pad(mean, (0, extra)),
        cov=block_diag(cov, VARIANCE * I),
        memory={"fix": terms} if "memory" in mix else None,
        anomalies={"fix": outlier_mask(mix, "anomalies", "gate")},
        diffuse=diffuse + [False] * extra if "diffuse" in mix else None,
    )
    _, mean, cov, log_likelihood = dense.smooth(problem)
    return mean[:, :2], cov[:, :2, :2], log_likelihood
