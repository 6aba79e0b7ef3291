"""Random problems with awkward numbers, under random mixes of the options.

A `Mix` fixes the compiled program, and a seed the numbers: rank-deficient rows and memory, sharp
sensors, singular noises, wide priors, weakly observable states, odd units and a late start.
`errors` measures a result against the dense Gaussian.

Run this file to try many: `python -m support.awkward FIRST_MIX MIXES SEEDS`, from `tests/`.
"""

import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

import cfilt
from cfilt import colored
from oracles import dense
from support.problems import Linear, covariance

# The largest error that a result may have without a warning, by the bytes of a float. It is a
# share of the standard deviations, and for the log-likelihood of one plus a tenth of its size.
BOUNDS = {4: 0.1, 8: 1e-3}
SAMPLES, LAG, TAU, HORIZON, RATE, SPIKE = 10, 0.75, 1.25, 1.0, 0.8, 1e9
_LEAST_DEVIATION = 1e-6  # of the largest mean: above the tolerance of the ODE solver
TIMES = {"fix": 0.5 + np.arange(SAMPLES) / 2, "flow": 0.25 + np.arange(6.0)}


class Mix(NamedTuple):
    states: int = 2
    rows: int = 3
    dtype: str = "float32"
    form: str = "auto"
    options: frozenset = frozenset()

    def __str__(self):
        return "+".join([f"{self.states}x{self.rows}", *self[2:4], *sorted(self.options)])


def random_mix(number):
    rng = np.random.default_rng([0, number])
    groups = [
        ["lag", "lag", "fixed", ""],
        ["map", "signal", "", ""],
        ["mask", "directions", "gate", "", "", ""],
        ["colored", "", "", ""],
        ["bank", "switching", "", "", ""],
        [
            "diffuse",
            "diffuse",
            "partly_diffuse",
            "Extended",
            "Unscented",
            "parallel",
            "KalmanBucy",
            "",
            "",
        ],
        ["horizon", "", "", ""],
        ["jit", "", ""],
    ]
    options = {str(rng.choice(group)) for group in groups} - {""}
    refused = {
        "switching": {"diffuse", "partly_diffuse", "parallel"},
        "gate": {"parallel"},
        "KalmanBucy": {"map", "signal"},
    }
    for option in sorted(refused.keys() & options):
        options -= refused[option]
    form = (
        "auto"
        if options & {"parallel", "KalmanBucy"}
        else rng.choice(["covariance", "factored", "auto"])
    )
    sizes = rng.choice([1, 2, 2, 3]), rng.choice([1, 2, 3, 4])
    return Mix(
        *map(int, sizes), str(rng.choice(["float32", "float64"])), str(form), frozenset(options)
    )


class Numbers(NamedTuple):
    problem: dense.Problem  # in plain units, from time 0, and without colored noise
    units: np.ndarray
    origin: float
    spikes: np.ndarray
    scale: (
        float  # of a second member's `Q`. The IMM is exact if that is 1, or if it never switches.
    )


def numbers_of(mix, seed):
    rng, n, m, has = (
        np.random.default_rng([1, seed]),
        mix.states,
        mix.rows,
        mix.options.__contains__,
    )

    def either(*choices):
        return choices[rng.integers(len(choices))]

    def rows(count):
        rank = either(1, n, n)
        matrix = rng.normal(size=(count, rank)) @ rng.normal(size=(rank, n)) / np.sqrt(rank)
        return (
            either(1, 1, 1, np.append(np.ones(n - 1), 1e-3), 1.0 * (rng.random(n) < 0.7)) * matrix
        )

    drift = 0.5 * rng.normal(size=(n, n)) - 0.3 * np.eye(n)
    F = either(drift, drift, np.eye(n, k=1), 0.05 * (drift - drift.T), np.diag(np.diag(drift)))
    Q = covariance(rng, n, either(None, None, 1, 0)) * either(1, 1, 1e-4)
    dynamics = dense.Map(np.eye(n) + F / 4, Q / 4, step=0.25) if has("map") else dense.SDE(F, Q)
    R = covariance(rng, m) * either(1, 1, 1e-2, 1e-4, 1e-7)
    sharp = either(np.ones(m), np.ones(m), np.append(1e-2, np.ones(m - 1)))
    H = rows(m) * either(1, 1, not mix.options & {"lag", "fixed"})
    sensors = {"fix": dense.Discrete(H, R * np.outer(sharp, sharp), rng.normal(size=m))}
    if has("signal"):
        sensors["flow"] = dense.Continuous(rows(1), either(1, 1e-3) * np.eye(1), np.zeros(1))
    memory = [dense.Memory(rows(m), lag=LAG, start=1.0)] * has("lag")
    memory += [dense.Memory(rows(m), at=TAU, start=TAU)] * has("fixed")
    # A singular prior is exact in floats, or its own rounding would exceed what the data leave.
    line = rng.integers(-2, 3, n)
    cov = either(*[covariance(rng, n)] * 2, np.outer(line, line)) * either(1.0, 1.0, 2.0**13)
    diffuse = np.arange(n) < (n if has("diffuse") else has("partly_diffuse"))
    blank = {
        name: dense.Samples(TIMES[name], np.zeros((len(TIMES[name]), len(s.R))))
        for name, s in sensors.items()
    }
    problem = dense.Problem(
        dynamics, sensors, rng.normal(size=n), cov, blank, 0.0, None, {"fix": memory}
    )

    # The values are a draw from the model itself, so that a gate has only the spikes to reject.
    joint = dense.Joint(with_colored_noise(mix, problem._replace(cov=cov / max(1, cov.max()))))
    normals = np.append(1, rng.normal(size=joint.width - 1))
    data = {name: samples._replace(values=samples.values.copy()) for name, samples in blank.items()}
    for measurement in joint.recorded:
        data[measurement.name].values[measurement.index] = measurement.variable @ normals
    data["fix"].values[rng.random((SAMPLES, m)) < either(0, 0.2)] = np.nan
    spikes, anomalies = np.zeros((SAMPLES, m)), None
    if has("mask"):
        anomalies = {"fix": rng.random((SAMPLES, m)) < 0.2}
        spikes = SPIKE * anomalies["fix"]
    elif has("gate"):
        spikes[-1, 0] = SPIKE
        anomalies = {"fix": spikes > 0}
    elif has("directions") and m > 1:
        anomalies = {"fix": rng.normal(size=(m, 1))}
        spikes = rng.normal(size=(SAMPLES, 1)) * anomalies["fix"].T
    units = either(np.ones(n), 2.0 ** rng.integers(-13, 14, n))
    origin = either(0.0, 1.7e9)
    return Numbers(
        problem._replace(data=data, anomalies=anomalies, diffuse=diffuse),
        units,
        origin,
        spikes,
        either(1.0, 3.0, 3.0),
    )


def with_colored_noise(mix, problem):
    """The same problem, with the shaping filter of the first row's noise as one more state."""
    if "colored" not in mix.options:
        return problem

    def wider(H, column=0.0):
        return np.column_stack([H, column * np.ones(len(H))])

    F, Q, *_ = dynamics = problem.dynamics
    decay = np.exp(-RATE / 4)
    own = (decay, 1 - decay**2) if "map" in mix.options else (-RATE, 2 * RATE)
    first = {"fix": np.eye(mix.rows)[0], "flow": 0.0}
    return problem._replace(
        dynamics=type(dynamics)(block_diag(F, own[0]), block_diag(Q, own[1]), *dynamics[2:]),
        sensors={k: s._replace(H=wider(s.H, first[k])) for k, s in problem.sensors.items()},
        memory={"fix": [term._replace(H=wider(term.H)) for term in problem.memory["fix"]]},
        mean=np.append(problem.mean, 0),
        cov=block_diag(problem.cov, 1),
        diffuse=None if problem.diffuse is None else np.append(problem.diffuse, False),
    )


def model_of(mix, arrays, origin):
    """`arrays` may be traced."""
    F, Q, mean, cov, sensors, memory, second = arrays
    has, nonlinear = mix.options.__contains__, mix.options & {"Extended", "Unscented"}
    n = mix.states

    def member(scale):
        if nonlinear:
            f = Linear(F, np.zeros(n))
            dynamics = cfilt.Map(f, scale * Q, step=0.25) if has("map") else cfilt.SDE(f, scale * Q)
        else:
            dynamics = (
                cfilt.LinearMap(F, scale * Q, step=0.25)
                if has("map")
                else cfilt.LinearSDE(F, scale * Q)
            )
        when = (
            {"lag": LAG, "start": origin + 1, "capacity": 2}
            if has("lag")
            else dict.fromkeys(("at", "start"), origin + TAU)
        )
        (H, R, offset), gate = sensors["fix"], cfilt.Gate(1e-30) if has("gate") else None
        H = cfilt.Nonlinear(Linear(H, np.zeros(mix.rows))) if nonlinear else H
        terms = [cfilt.Memory(H, **when) for H in memory]
        own = {"fix": cfilt.DiscreteSensor(H, R, offset=offset, memory=terms, gate=gate)}
        if has("signal"):
            own["flow"] = cfilt.ContinuousSensor(*sensors["flow"][:2])
        shared = colored.Shared(colored.Exponential(1, RATE), sensors={"fix": np.eye(mix.rows, 1)})
        diffuse = np.arange(n) < (n if has("diffuse") else has("partly_diffuse"))
        prior = cfilt.Gaussian(mean, cov, diffuse=diffuse)
        return cfilt.Model(dynamics, own, prior, origin, shared=[shared] * has("colored"))

    if not mix.options & {"bank", "switching"}:
        return member(1.0)
    rates = (second == 1) * np.array([[-1, 1], [0.5, -0.5]]) if has("switching") else None
    return cfilt.Bank([member(1.0), member(second)], rates=rates)


def method_of(mix):
    for name in mix.options & {"Extended", "Unscented"}:
        return getattr(cfilt, name)(form=mix.form)
    if "KalmanBucy" in mix.options:
        return cfilt.KalmanBucy()
    return cfilt.Kalman(mix.form, parallel="parallel" in mix.options)


def _call(function, mix, arrays, data, origin):
    options = {"lag": HORIZON} if "horizon" in mix.options and function == "smooth" else {}
    model = model_of(mix, arrays, origin)
    return getattr(cfilt, function)(model, data, method=method_of(mix), throw=False, **options)


_jitted_call = jax.jit(_call, static_argnums=(0, 1, 4))


def estimate(function, mix, numbers):
    """cfilt's result, in the units and from the origin of `numbers`."""
    problem, units, origin, spikes, scale = numbers
    origin = 1.7e9 + 60 if "jit" in mix.options else origin  # a constant of the program
    square, (F, Q, *_) = np.outer(units, units), problem.dynamics
    arrays = (
        *(F * np.outer(units, 1 / units), Q * square, problem.mean * units, problem.cov * square),
        {name: (s.H / units, s.R, s.offset) for name, s in problem.sensors.items()},
        [term.H / units for term in problem.memory["fix"]],
        np.array(scale),
    )
    known = {}
    if "gate" not in mix.options and problem.anomalies:
        known["anomalous" if "mask" in mix.options else "anomaly_directions"] = problem.anomalies[
            "fix"
        ]
    data = {name: cfilt.Series(origin + s.times, s.values) for name, s in problem.data.items()}
    data["fix"] = cfilt.Series(origin + TIMES["fix"], problem.data["fix"].values + spikes, **known)
    with jax.enable_x64(mix.dtype == "float64"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The result may be less accurate")
        call = _jitted_call if "jit" in mix.options else _call
        return jax.device_get(call(function, mix, arrays, data, origin))


def exact(function, mix, numbers, level=1e-9):
    """The moments of the mixture over a bank's members, or of the one model."""
    problem, is_bank = numbers.problem, bool(mix.options & {"bank", "switching"})
    times, n = dense.timestamps(problem), mix.states
    lag = 0 if function == "filter" else HORIZON if "horizon" in mix.options else np.inf
    means, covs, logs = [], [], []
    for scale in [1.0, numbers.scale][: 1 + is_bank]:
        dynamics = problem.dynamics._replace(Q=scale * problem.dynamics.Q)
        joint = dense.Joint(with_colored_noise(mix, problem._replace(dynamics=dynamics)), times)
        posterior = dense.Posterior(joint.measurements, joint.flat)
        moments = [posterior.of(joint.state(t)[:n], t + lag, level) for t in times]
        means.append([mean for mean, _ in moments])
        covs.append([cov for _, cov in moments])
        prefixes = [[y for y in joint.measurements if y.time <= t + lag] for t in times]
        so_far = [dense.Posterior(each, joint.flat) for each in prefixes * is_bank]
        logs.append([each.log_likelihood for each in so_far or [posterior] * len(times)])
        logs[-1].append(posterior.log_likelihood)
    means, covs, logs = map(np.array, (means, covs, logs))
    total = np.logaddexp.reduce(logs)
    shares = np.exp(logs - total)[:, :-1, None]
    mean = (shares * means).sum(0)
    spread = (means - mean)[..., None] * (means - mean)[..., None, :]
    cov = (shares[..., None] * (np.where(np.isinf(covs), 0, covs) + spread)).sum(0)
    return mean, np.where(np.isinf(covs).any(0), np.inf, cov), total[-1] - np.log(len(logs))


class Errors(NamedTuple):
    mean: float
    cov: float
    log_likelihood: float
    excuse: str | None  # the status's failure or warning


def errors(function, mix, seed):
    numbers = numbers_of(mix, seed)
    found, (mean, cov, log_likelihood) = (
        estimate(function, mix, numbers),
        exact(function, mix, numbers),
    )
    if not found.status.ok:
        return Errors(np.inf, np.inf, np.inf, found.status.message)
    units, eps = numbers.units, np.finfo(mix.dtype).eps
    ours, theirs = (
        np.diagonal(each, 0, 1, 2) for each in (found.cov / units / units[:, None], cov)
    )
    both = np.isfinite(ours) & np.isfinite(theirs)
    # No float holds a deviation below its own rounding.
    floor = 1000 * eps * abs(mean).max(0) + _LEAST_DEVIATION * abs(mean).max()
    if mix.form == "covariance" or mix.options & {"parallel", "KalmanBucy", "switching"}:
        floor = floor + np.sqrt(100 * eps * np.median(np.where(both, theirs, 0), axis=0))
        floor = floor + (theirs < 1e-25) * np.sqrt(1e4 * eps * np.diag(numbers.problem.cov))
    deviations = np.where(both, np.sqrt(abs(theirs)) + floor, np.inf)
    with np.errstate(invalid="ignore"):
        in_mean = abs(found.mean / units - mean) / deviations
        in_cov = (
            abs(found.cov / units / units[:, None] - cov)
            / deviations[..., None]
            / deviations[:, None]
        )
    in_cov = np.where(both[..., None] & both[:, None], in_cov, 0)
    # A direction that float32 cannot tell from rounding may stay unknown.
    is_too_weak = np.array([_is_singular(each, 1000 * eps) for each in cov])[:, None] & np.isinf(
        ours
    )
    misjudged = (np.isinf(ours) != np.isinf(theirs)) & ~is_too_weak
    if misjudged.any():  # nor can it see a state's faint dependence on what is unknown
        clearly = np.diagonal(exact(function, mix, numbers, 1000 * eps)[1], 0, 1, 2)
        misjudged &= np.isinf(ours) | np.isinf(clearly)
    # The likelihood depends on the units of the diffuse states, and a gate adds to it.
    is_plain = (units == 1).all() or not numbers.problem.diffuse.any()
    in_likelihood = abs(found.log_likelihood - log_likelihood) / (1 + abs(log_likelihood) / 10)
    in_likelihood *= is_plain and not is_too_weak[-1].any() and "gate" not in mix.options
    worst = np.inf if misjudged.any() else in_cov.max()
    return Errors(in_mean.max(), worst, in_likelihood, found.status.warning)


def _is_singular(cov, level):
    """Whether some combination of the states is known far better than each."""
    if not (np.isfinite(cov).all() and np.diag(cov).all()):
        return False
    return np.linalg.eigvalsh(cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))))[0] < level**2


def is_within_bound(found, mix):
    return all(error <= BOUNDS[np.dtype(mix.dtype).itemsize] for error in found[:3])


def main(first, mixes, seeds):
    for number in range(first, first + mixes):
        mix = random_mix(number)
        jax.clear_caches()
        for seed in range(number * seeds, (number + 1) * seeds):
            for function in ("filter", "smooth"):
                found = errors(function, mix, seed)
                verdict = (
                    "ok" if is_within_bound(found, mix) else "excused" if found.excuse else "WRONG"
                )
                figures = " ".join(f"{error:.1e}" for error in found[:3])
                print(verdict, number, seed, function, mix, figures, found.excuse or "", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
