"""The oracle: one dense joint Gaussian, in NumPy and SciPy. It shares no code with cfilt.

Every instant that matters goes on one grid. The state at each grid point, its integral over each
cell, and so each sample, is an affine function of one vector of independent standard normals.
An estimate is a projection in that space; there is no recursion over samples.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg


class SDE(NamedTuple):
    F: Any
    Q: Any
    L: Any = None
    B: Any = None
    offset: Any = None


class Map(NamedTuple):
    A: Any
    Q: Any
    L: Any = None
    B: Any = None
    offset: Any = None
    step: float = 1.0


class Discrete(NamedTuple):
    H: Any
    R: Any
    offset: Any = None


class Continuous(NamedTuple):
    H: Any
    R: Any
    offset: Any = None


class PerSample(NamedTuple):
    array: Any


class Memory(NamedTuple):
    H: Any
    at: Any = None
    lag: Any = None
    start: Any = None
    capacity: int | None = None  # means nothing to the oracle


class Samples(NamedTuple):
    times: Any
    values: Any
    window: Any = None


class Problem(NamedTuple):
    """A model and its data. Matrices have their full shapes, and may be functions of `t`."""

    dynamics: SDE | Map
    sensors: dict[str, Discrete | Continuous]
    mean: Any
    cov: Any
    data: dict[str, Samples]
    t0: Any = None
    inputs: Any = None
    memory: dict[str, tuple[Memory, ...]] | None = None
    anomalies: dict[str, Any] | None = None  # a Boolean mask, or the directions `C`
    diffuse: Any = None  # a mask of the states with a flat prior


class Estimate(NamedTuple):
    times: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    log_likelihood: float


class Measurement(NamedTuple):
    """One sample. Column 0 of `variable` is its mean; the rest multiplies the standard normals."""

    time: float
    name: str
    index: int
    variable: np.ndarray
    value: np.ndarray


def filter(problem, at=None):
    return estimate(problem, at, known_until=lambda t: t)


def smooth(problem, at=None, lag=np.inf):
    return estimate(problem, at, known_until=lambda t: t + lag)


def log_likelihood(problem):
    joint = Joint(problem)
    return Posterior(joint.measurements, joint.flat).log_likelihood


def smooth_diffuse(problem, diffuse):
    """The smoothed moments and the likelihood, by generalized least squares for the start."""
    return smooth(problem._replace(diffuse=diffuse))[1:]


def estimate(problem, at, known_until):
    """Each `x(t)`, given the samples timestamped up to `known_until(t)`."""
    times = timestamps(problem) if at is None else np.asarray(at, float)
    joint = Joint(problem, times)
    posterior = Posterior(joint.measurements, joint.flat)
    moments = [posterior.of(joint.state(t), known_until(t)) for t in times]
    means, covs = zip(*moments, strict=True)
    return Estimate(times, np.array(means), np.array(covs), posterior.log_likelihood)


def innovations(problem):
    """By sensor and sample: the residual and its covariance, given the earlier ones."""
    joint = Joint(problem)
    found = {name: {} for name in problem.data}
    for k, measurement in enumerate(joint.recorded):
        mean, cov = Posterior(joint.measurements[:k]).of(measurement.variable)
        found[measurement.name][measurement.index] = (measurement.value - mean, cov)
    return found


def tracked(problem, instants, at=None):
    """By row and instant: the moments of `x(t)` stacked on `x(tau)`, from the samples up to `t`."""
    times = timestamps(problem) if at is None else np.asarray(at, float)
    joint = Joint(problem, [*times, *instants])
    posterior = Posterior(joint.measurements)
    found = [
        [posterior.of(np.vstack([joint.state(t), joint.state(tau)]), t) for tau in instants]
        for t in times
    ]
    return tuple(np.array([[pair[k] for pair in row] for row in found]) for k in (0, 1))


def timestamps(problem):
    return np.sort(np.concatenate([[], *(samples.times for samples in problem.data.values())]))


def moments(variable):
    return variable[:, 0], variable[:, 1:] @ variable[:, 1:].T


class Posterior:
    """The measurements, made orthonormal in order. Square roots keep it right under wide priors.

    The last `flat` columns of each variable multiply unknowns with a flat prior, which generalized
    least squares estimates. What they leave undetermined has an infinite variance.
    """

    def __init__(self, measurements, flat=0):
        rows = [
            (measurement.time, row, value)
            for measurement in measurements
            for row, value in zip(measurement.variable, measurement.value, strict=True)
            if not np.isnan(value)
        ]
        self.times = np.array([time for time, _, _ in rows])
        self.log_likelihood, self.flat = 0.0, flat
        self.normal = slice(1, -flat or None)
        if rows:
            variables, values = (np.array([row[k] for row in rows]) for k in (1, 2))
            self.basis, triangle = np.linalg.qr(variables[:, self.normal].T)
            self.design = variables[:, variables.shape[1] - flat :]
            sides = np.column_stack([values - variables[:, 0], self.design])
            sides = linalg.solve_triangular(triangle.T, sides, lower=True)
            self.white, self.white_design = sides[:, 0], sides[:, 1:]
            best, _, _, log_information = self._least_squares(len(rows))
            rest = self.white - self.white_design @ best
            log_determinant = np.log(2 * np.pi * np.diag(triangle) ** 2).sum() + log_information
            self.log_likelihood = -(log_determinant + rest @ rest) / 2

    def of(self, variable, until=np.inf, level=1e-9):
        """A component is undetermined if more than `level` of it lies in the null space."""
        known = np.count_nonzero(self.times <= until)
        mean, rest = variable[:, 0], variable[:, self.normal]
        reach, null = variable[:, variable.shape[1] - self.flat :], np.eye(self.flat)
        if known:
            explained = rest @ self.basis[:, :known]
            best, root, null, _ = self._least_squares(known)
            left = reach - explained @ self.white_design[:known]
            mean = mean + explained @ self.white[:known] + left @ best
            rest = np.hstack([rest - explained @ self.basis[:, :known].T, left @ root])
        is_open = (abs(reach @ null) > level * abs(reach).max(1, initial=0)[:, None]).any(1)
        cov = np.where(is_open[:, None] | is_open, 0, rest @ rest.T)
        return mean, np.where(np.diag(is_open), np.inf, cov)

    def _least_squares(self, known):
        """The shortest solution, a root of its covariance, the null space, and log det(X' X)."""
        null = linalg.null_space(self.design[:known], 1e-13) if self.flat else np.zeros((0, 0))
        seen = linalg.null_space(null.T) if null.size else np.eye(self.flat)
        basis, triangle = np.linalg.qr(self.white_design[:known] @ seen)
        root = seen @ np.linalg.inv(triangle)
        return root @ basis.T @ self.white[:known], root, null, np.log(np.diag(triangle) ** 2).sum()


class Joint:
    """The states, their integrals and the samples of a problem, before any conditioning."""

    def __init__(self, problem, instants=()):
        self.problem = problem
        self.n = n = len(problem.mean)
        windows = {name: _windows(problem.sensors[name], s) for name, s in problem.data.items()}
        edges = [t for rows in windows.values() for window in rows for t in window]
        t0 = min(edges) if problem.t0 is None else float(problem.t0)
        switches = problem.inputs.times if isinstance(problem.inputs, Samples) else ()
        remembered = [
            t
            for name, rows in windows.items()
            for term in self._terms(name)
            for window in rows
            if (acting := self._acting(name, term, *window))
            for t in ([term.at] if term.lag is None else np.subtract(acting, term.lag))
        ]
        remembered = [max(t, t0) if np.isclose(t, t0, 0, 1e-12) else t for t in remembered]
        self.grid = np.unique(
            [t0, *edges, *instants, *remembered, *(t for t in switches if t > t0)]
        )
        assert self.grid[0] == t0, "an instant lies before t0"

        # Beside x go the integral of x, and that of H(t) x for each H that varies in a window.
        self.integrands = {None: np.eye(n)}
        for name, sensor in problem.sensors.items():
            if isinstance(sensor, Continuous) and callable(sensor.H):
                self.integrands[name] = sensor.H
            for j, term in enumerate(self._terms(name)):
                if isinstance(sensor, Continuous) and callable(term.H) and term.lag is not None:
                    self.integrands[name, j] = lambda t, term=term: term.H(t + term.lag)
        sizes = [len(_at(H, t0)) for H in self.integrands.values()]
        bounds = pairwise(n + np.cumsum([0, *sizes]))
        self.rows = {key: slice(*ends) for key, ends in zip(self.integrands, bounds, strict=True)}

        noises = sum(np.size(samples.values) for samples in problem.data.values())
        known = np.ones(n, bool) if problem.diffuse is None else ~np.array(problem.diffuse)
        self.flat = np.count_nonzero(~known)
        self.width = 1 + len(self.grid) * (n + sum(sizes)) + noises + self.flat
        self.used = 1
        self.nodes = [self.draw(problem.mean, problem.cov * np.outer(known, known))]
        self.nodes[0][:, self.width - self.flat :] = np.eye(n)[:, ~known]
        is_map = isinstance(problem.dynamics, Map)
        transition = self._map_transition if is_map else self._sde_transition
        for start, end in pairwise(self.grid):
            matrix, shift, noise = transition(start, end)
            self.nodes.append(matrix @ self.nodes[-1][:n] + self.draw(shift, noise))

        measurements = [
            self._measurement(name, k, *window)
            for name, rows in windows.items()
            for k, window in enumerate(rows)
            if isinstance(problem.sensors[name], Discrete) or window[0] < window[1]
        ]
        self.recorded = sorted(measurements, key=lambda measurement: measurement[:3])
        self.measurements = [self._cleaned(measurement) for measurement in self.recorded]

    def draw(self, mean, cov):
        """A new variable, independent of all before it."""
        variable = np.zeros((len(mean), self.width))
        variable[:, 0] = mean
        variable[:, self.used : self.used + len(mean)] = _root(np.asarray(cov, float))
        self.used += len(mean)
        return variable

    def state(self, t):
        return self.nodes[self._place(t)][: self.n]

    def integral(self, start, end, integrand=None):
        cells = self.nodes[self._place(start) + 1 : self._place(end) + 1]
        rows = self.rows[integrand]
        return sum((cell[rows] for cell in cells), np.zeros((rows.stop - rows.start, self.width)))

    def _place(self, t):
        (place,) = np.flatnonzero(self.grid == max(t, self.grid[0]))
        return place

    def _measurement(self, name, k, start, end):
        sensor = self.problem.sensors[name]
        value = np.atleast_1d(np.asarray(self.problem.data[name].values, float)[k])
        H, R, offset = (part.array[k] if isinstance(part, PerSample) else part for part in sensor)
        offset = np.zeros(len(value)) if offset is None else offset
        if isinstance(sensor, Discrete):
            signal = _at(H, end) @ self.state(end) + self._remembered(name, k, start, end)
            variable = signal + self.draw(_at(offset, end), _at(R, end))
        else:
            signal = self.integral(start, end, name if callable(H) else None)
            signal = signal if callable(H) else np.asarray(H) @ signal
            noise = self.draw(_integral_of(offset, start, end), _integral_of(R, start, end))
            variable = (signal + self._remembered(name, k, start, end) + noise) / (end - start)
        return Measurement(end, name, k, variable, value)

    def _terms(self, name):
        return (self.problem.memory or {}).get(name, ())

    def _acting(self, name, term, start, end):
        """The part of an averaging window in which a memory term acts, or None."""
        first = start if term.start is None else max(start, term.start)
        acts = first <= end if isinstance(self.problem.sensors[name], Discrete) else first < end
        return (first, end) if acts else None

    def _remembered(self, name, k, start, end):
        """The memory terms of a measurement, or their integral over a window."""
        total = 0
        for j, term in enumerate(self._terms(name)):
            if not (window := self._acting(name, term, start, end)):
                continue
            H = term.H.array[k] if isinstance(term.H, PerSample) else term.H
            if isinstance(self.problem.sensors[name], Discrete):
                total += _at(H, end) @ self.state(term.at if term.lag is None else end - term.lag)
            elif term.lag is None:
                total += _integral_of(H, *window) @ self.state(term.at)
            elif callable(H):
                total += self.integral(*np.subtract(window, term.lag), (name, j))
            else:
                total += H @ self.integral(*np.subtract(window, term.lag))
        return total

    def _cleaned(self, measurement):
        """What the known outliers leave of a measurement."""
        known = (self.problem.anomalies or {}).get(measurement.name)
        if known is None:
            return measurement
        if known.dtype == bool:
            return measurement._replace(
                value=np.where(known[measurement.index], np.nan, measurement.value)
            )
        C, present = (
            known[measurement.index] if known.ndim == 3 else known,
            ~np.isnan(measurement.value),
        )
        rows = linalg.null_space(C[present].T).T if present.any() else np.zeros((0, 0))
        variable, value = rows @ measurement.variable[present], rows @ measurement.value[present]
        return measurement._replace(variable=variable, value=value)

    def _coefficients(self, t, held_at):
        """The matrix, the forcing and the noise of the dynamics."""
        dynamics, inputs = self.problem.dynamics, self.problem.inputs
        L = np.eye(self.n) if dynamics.L is None else _at(dynamics.L, t)
        forcing = np.zeros(self.n) if dynamics.offset is None else _at(dynamics.offset, t)
        if isinstance(inputs, Samples):
            held = inputs.values[np.searchsorted(inputs.times, held_at, side="right") - 1]
            forcing = forcing + _at(dynamics.B, t) @ np.atleast_1d(held)
        elif inputs is not None:
            forcing = forcing + _at(dynamics.B, t) @ np.atleast_1d(inputs(t))
        return _at(dynamics[0], t), forcing, L @ _at(dynamics.Q, t) @ L.T

    def _map_transition(self, start, end):
        step = self.problem.dynamics.step
        total = np.eye(self.n), np.zeros(self.n), np.zeros((self.n, self.n))
        for t in start + step * np.arange(round((end - start) / step)):
            total = _then(total, self._coefficients(t, t + 1e-9 * step))
        return total

    def _sde_transition(self, start, end):
        def enlarged(t):
            F, forcing, noise = self._coefficients(t, start)
            columns = np.vstack([F, *(_at(H, t) for H in self.integrands.values())])
            extra = (0, len(columns) - self.n)
            return np.pad(columns, ((0, 0), extra)), np.pad(forcing, extra), np.pad(noise, extra)

        parts = (*self.problem.dynamics, self.problem.inputs, *self.integrands.values())
        if any(callable(part) for part in parts):
            matrix, shift, noise = _solve(enlarged, start, end)
        else:
            matrix, shift, noise = _van_loan(*enlarged(start), end - start)
        return matrix[:, : self.n], shift, noise


def _windows(sensor, samples):
    """What each sample averages over. A discrete one has a window of no length."""
    ends = np.asarray(samples.times, float)
    if isinstance(sensor, Discrete):
        starts = ends
    elif samples.window is None:
        starts = np.append(ends[:1], ends[:-1])
    else:
        starts = np.maximum(np.append(-np.inf, ends[:-1]), ends - samples.window)
    return list(zip(starts, ends, strict=True))


def _at(value, t):
    return np.asarray(value(t) if callable(value) else value, float)


def _integral_of(value, start, end):
    if callable(value):
        return integrate.quad_vec(lambda t: _at(value, t), start, end, epsrel=1e-13)[0]
    return np.asarray(value, float) * (end - start)


def _root(cov):
    """A square root of a covariance that may be singular, whatever the units of its rows."""
    scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
    variances, axes = np.linalg.eigh(cov / np.outer(scale, scale))
    return scale[:, None] * axes * np.sqrt(np.maximum(variances, 0))


def _then(first, second):
    A, shift, noise = second
    return A @ first[0], A @ first[1] + shift, A @ first[2] @ A.T + noise


def _van_loan(F, forcing, noise, interval):
    d = len(F)
    halvings = int(np.ceil(np.log2(max(1, np.linalg.norm(F, 1) * interval))))
    short = interval / 2**halvings
    blocks = linalg.expm(short * np.block([[F, noise], [np.zeros((d, d)), -F.T]]))
    forced = linalg.expm(short * np.block([[F, forcing[:, None]], [np.zeros((1, d + 1))]]))
    total = blocks[:d, :d], forced[:d, d], blocks[:d, d:] @ blocks[:d, :d].T
    for _ in range(halvings):
        total = _then(total, total)
    return total


def _solve(coefficients, start, end):
    d = len(coefficients(start)[0])

    def unpack(y):
        return y[: d * d].reshape(d, d), y[d * d : -d * d], y[-d * d :].reshape(d, d)

    def rate(t, y):
        (F, forcing, noise), (A, shift, P) = coefficients(t), unpack(y)
        return np.concatenate([F @ A, F @ shift + forcing, F @ P + P @ F.T + noise], axis=None)

    initial = np.concatenate([np.eye(d), np.zeros(d + d * d)], axis=None)
    solution = integrate.solve_ivp(rate, (start, end), initial, "DOP853", rtol=1e-13, atol=1e-15)
    assert solution.success
    return unpack(solution.y[:, -1])
