"""One problem with any mix of the options, in any units, and what the dense Gaussian says of it."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

import cfilt
from cfilt import colored
from oracles import dense
from support.problems import Linear, two_channels, with_dynamics, with_samples

OPTIONS = (
    *("memory", "anomalies", "gate", "bank", "switching", "colored", "nonlinear", "diffuse"),
    *(
        "factored",
        "parallel",
        "KalmanBucy",
        "Unscented",
        "Direct",
        "Particle",
        "Ensemble",
        "stream",
    ),
)
SCALES, VARIANCE, RATE, LAG, TAU = (1.0, 3.0), 0.5, 0.8, 0.3, 0.2  # of the members' Q, and so on
H_MEMORY, SPIKE = np.array([[0.5, 0], [0, -0.3]]), 1e6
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


def problem_of(mix, seed):
    problem = two_channels(seed, missing=0)
    if "KalmanBucy" in mix:  # which is exact only where no signal is held
        problem = with_samples(problem, "flow", values=np.full((6, 1), np.nan))
    return problem


def build(mix, seed, frame):
    """The arguments of `filter`."""
    problem, units, tick = problem_of(mix, seed), np.array(frame.units), frame.tick
    (fix, flow), square = problem.sensors.values(), np.outer(units, units)

    def measurement(H, offset):
        linear = H / units, offset
        return (cfilt.Nonlinear(Linear(*linear)), None) if "nonlinear" in mix else linear

    def member(scale):
        F, Q = (
            problem.dynamics.F * np.outer(units, 1 / units) / tick,
            scale * problem.dynamics.Q * square / tick,
        )
        dynamics = (
            cfilt.SDE(Linear(F, np.zeros(2)), Q) if "nonlinear" in mix else cfilt.LinearSDE(F, Q)
        )
        kernel = colored.Exponential(VARIANCE, RATE / tick)
        memory = [
            cfilt.Memory(H_MEMORY / units, at=frame.time(TAU)),
            cfilt.Memory(H_MEMORY / units, lag=LAG * tick, capacity=6),
        ]
        H, offset = measurement(fix.H, fix.offset)
        options = {
            "memory": memory * ("memory" in mix),
            "gate": cfilt.Gate(1e-100) if "gate" in mix else None,
        }
        R = kernel + colored.White(fix.R) if "colored" in mix else fix.R
        kind = cfilt.ContinuousSensor if "Direct" in mix else cfilt.DiscreteSensor
        sensors = [kind(H, R, offset=offset, **options)]
        H, offset = measurement(flow.H, flow.offset)
        sensors.append(cfilt.ContinuousSensor(H, flow.R * tick, offset=offset))
        prior = cfilt.Gaussian(problem.mean * units, problem.cov * square, diffuse="diffuse" in mix)
        return cfilt.Model(
            dynamics, dict(zip(frame.names, sensors, strict=True)), prior, frame.time(0.0)
        )

    model = member(1.0)
    if mix & {"bank", "switching"}:
        model = cfilt.Bank(
            map(member, SCALES), rates=np.zeros((2, 2)) if "switching" in mix else None
        )
    times, values, _ = problem.data["fix"]
    values = values + SPIKE * outlier_mask(mix, "anomalies", "gate")
    order = np.argsort(np.append(times, frame.blanks))
    values = np.pad(values, ((0, len(frame.blanks)), (0, 0)), constant_values=np.nan)[order]
    mask = np.pad(outlier_mask(mix, "anomalies"), ((0, len(frame.blanks)), (0, 0)))[order]
    series = [
        cfilt.Series(
            frame.time(np.append(times, frame.blanks)[order]),
            values,
            anomalous=mask if mask.any() else None,
        ),
        cfilt.Series(frame.time(problem.data["flow"].times), problem.data["flow"].values),
    ]
    return model, dict(zip(frame.names, series, strict=True))


def outlier_mask(mix, *options):
    wrong = np.zeros((4, 2), bool)
    for option in mix & set(options):
        wrong[(2, 0) if option == "gate" else (3, 1)] = True
    return wrong


def method_of(mix):
    form = "factored" if "factored" in mix else "auto"
    if "Direct" in mix:
        return colored.Direct(0.1 * np.eye(2, 3))
    for name in mix & {"Particle", "Ensemble"}:
        return getattr(cfilt, name)(jax.random.key(0), SAMPLES)
    if "KalmanBucy" in mix:
        return cfilt.KalmanBucy()
    if "Unscented" in mix:
        return cfilt.Unscented(form=form)
    if "parallel" in mix or "nonlinear" not in mix:
        return cfilt.Kalman(form, parallel="parallel" in mix)
    return cfilt.Extended(form=form)


def expected(mix, seed):
    """The smoothed mean and covariance at each sample."""
    scales = SCALES if mix & {"bank", "switching"} else [1.0]
    means, covs, logs = map(np.array, zip(*(of_member(mix, seed, s) for s in scales), strict=True))
    shares = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    mean = np.tensordot(shares, means, 1)
    return mean, np.tensordot(
        shares, covs + (means - mean)[..., None] * (means - mean)[..., None, :], 1
    )


def of_member(mix, seed, scale):
    problem = problem_of(mix, seed)
    problem = with_dynamics(problem, Q=scale * problem.dynamics.Q)
    extra = 2 * ("colored" in mix)
    own, (fix, flow) = np.eye(2, extra), problem.sensors.values()
    H_memory = np.hstack([H_MEMORY, 0 * own])
    terms = dense.Memory(H_memory, at=TAU), dense.Memory(H_memory, lag=LAG)
    F, Q = problem.dynamics[:2]
    problem = problem._replace(
        dynamics=dense.SDE(
            block_diag(F, -RATE * np.eye(extra)), block_diag(Q, 2 * RATE * VARIANCE * np.eye(extra))
        ),
        sensors={
            "fix": fix._replace(H=np.hstack([fix.H, own])),
            "flow": flow._replace(H=np.pad(flow.H, ((0, 0), (0, extra)))),
        },
        mean=np.pad(problem.mean, (0, extra)),
        cov=block_diag(problem.cov, VARIANCE * np.eye(extra)),
        memory={"fix": terms} if "memory" in mix else None,
        anomalies={"fix": outlier_mask(mix, "anomalies", "gate")},
    )
    diffuse = [True, True] + [False] * extra
    mean, cov, log = (
        dense.smooth_diffuse(problem, diffuse) if "diffuse" in mix else dense.smooth(problem)[1:]
    )
    return mean[:, :2], cov[:, :2, :2], log
