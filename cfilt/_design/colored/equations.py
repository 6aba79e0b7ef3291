"""The equations of the direct filter for colored noise: its gain (26), and its error (16).

The numbers refer to Savinov, "Linear optimal filtering under non-white noise". A `Plant` writes a
model as `x' = F x + G n + white` and `z = H x + D n + white`, with all its sensors stacked. The
colored noise `n` holds the shaping states of the built-in kernels, and then the noises that are
known only by a covariance function. For a constant gain, the file also has the stationary error
covariance and the starts of the search for the best gain.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from cfilt._base.linalg import (
    Gain,
    Square,
    deviations,
    diagonal,
    matmul,
    outer,
    pad_to,
    sandwich,
    typical_rate,
)
from cfilt._design.fixed_gain import Held
from cfilt._model.coefficients import Coefficient
from cfilt._model.dynamics import DynamicsCoefficients, LinearMap
from cfilt._model.kernels import Covariance, ShapingFilter, Sum, White, stacked, terms_of
from cfilt._model.model import (
    Model,
    gain_shape,
    nonlinear_parts,
    output_places,
    require_stated,
    sensor_coefficients,
    shared_noise_coefficients,
)
from cfilt._solvers.balance import Units, balanced_units, cycle_rate
from cfilt._solvers.lyapunov import factor_lyapunov
from cfilt._solvers.riccati import care_sign_function

Time = Float[Array, ""]
INSTEAD = "Use cfilt.filter's default method, which is optimal for the built-in kernels."
_DECADES = 8  # the starting gains scale the sensors' noise by up to this power of ten, both ways


class PlantMatrices(NamedTuple):
    """The plant's matrices at one time."""

    F: Float[Array, "n n"]
    H: Float[Array, "m n"]
    G: Float[Array, "n k"]
    D: Float[Array, "m k"]
    colored: Float[Array, "k k"]  # the covariance of `n`
    white: Float[Array, "n+m n+m"]  # the intensity in the state and the signal together


def refuse_unsupported(model: Model) -> None:
    def refuse(what: str, remedy: str = INSTEAD) -> None:
        raise ValueError(f"{what} is not supported with the direct filter and its gains. {remedy}")

    if isinstance(model.dynamics, LinearMap):
        refuse("A LinearMap", f"They need continuous time. {INSTEAD}")
    for name in nonlinear_parts(model):
        refuse(name[0].upper() + name[1:], "Use Extended() or Unscented().")
    require_stated(model.prior, "the direct filter")
    if not model.sensors:
        refuse("A model without sensors", "Give it a ContinuousSensor.")
    for sensor in sensor_coefficients(model):
        owner = f"sensor {sensor.name!r}"
        if not sensor.continuous:
            refuse(f"{owner}: a DiscreteSensor", f"They need a ContinuousSensor. {INSTEAD}")
        if sensor.memory:
            refuse(f"{owner}: memory")
        if sensor.angles:
            refuse(f"{owner}: angles")
        if sensor.gate is not None:
            refuse(f"{owner}: a Gate")
        for part in sensor.given:
            if part.per_sample:
                refuse(f"{part.name}: PerSample", "Give a function of t.")


class Plant:
    """A linear model with continuous sensors, with each noise split into white and colored."""

    def __init__(self, model: Model, dtype: np.dtype):
        self.model, self.dtype = model, dtype
        self.dynamics = DynamicsCoefficients.of(model.dynamics)
        self.sensors = sensor_coefficients(model)
        self.n, self.m = gain_shape(model)
        self.places = output_places(model)
        self._sources = shared_noise_coefficients(model)
        shared = [source.noise for source in self._sources]
        self.noises = [self.dynamics.Q, *(sensor.R for sensor in self.sensors), *shared]
        self._shapings = [_built_in(noise, dtype) for noise in self.noises]
        self.function_noises = [noise for noise in self.noises if _terms(noise, arbitrary=True)]
        self.shaping_F, Q, self._P0 = stacked(self._shapings)
        # A shaping state is stationary, or a random walk whose variance grows linearly.
        FP = matmul(self.shaping_F, self._P0)
        self._growth = jnp.where((self.shaping_F == 0).all(1)[:, None], FP + FP.T + Q, 0)

    def covariance(self, noise: Coefficient, t: Time, s: Time) -> Float[Array, "k k"]:
        """The part of one noise that is given by functions."""
        values = [jnp.asarray(term.function(t, s), self.dtype) for term in _terms(noise, True)]
        identity = np.eye(noise.shape[0], dtype=self.dtype)
        first, *rest = (value if value.ndim else value * identity for value in values)
        return sum(rest, first)

    def kernel(self, t: Time, s: Time) -> list[Float[Array, "k k"]]:
        """The covariance of each noise that is given by functions. They are independent."""
        return [self.covariance(noise, t, s) for noise in self.function_noises]

    def at(self, t: Time, elapsed: Float[Array, ""]) -> PlantMatrices:
        shaped, unshaped, white = [], [], jnp.zeros((self.n + self.m,) * 2, self.dtype)
        Ls = self._input_matrices(t)
        for noise, shaping, L in zip(self.noises, self._shapings, Ls, strict=True):
            shaped.append(matmul(L, jnp.asarray(shaping.C, self.dtype)))
            unshaped += [L] * bool(_terms(noise, arbitrary=True))
            white += sandwich(L, shaping.white if noise.colored else noise.at(t, self.dtype))
        colored = self._P0 + elapsed * self._growth
        if self.function_noises:
            colored = block_diag(colored, *self.kernel(t, t))
        G, D = jnp.split(jnp.concatenate(shaped + unshaped, axis=1), [self.n])
        H = jnp.concatenate([sensor.H.at(t, self.dtype) for sensor in self.sensors])
        return PlantMatrices(self.dynamics.F.at(t, self.dtype), H, G, D, colored, white)

    def _input_matrices(self, t: Time) -> list[Array]:
        """For each noise, the matrix that takes it into the state and the signal."""
        into_x, into_z = np.split(np.eye(self.n + self.m, dtype=self.dtype), [self.n], axis=1)

        def through(columns: np.ndarray, matrix: Coefficient | None = None) -> Array:
            L = jnp.asarray(columns)
            return L if matrix is None else matmul(L, matrix.at(t, self.dtype))

        matrices = [through(into_x, self.dynamics.L)]
        matrices += [through(into_z[:, place]) for place in self.places.values()]
        for source in self._sources:
            parts = [through(into_z[:, self.places[name]], D) for name, D in source.sensors.items()]
            parts += [through(into_x, source.process)] if source.process else []
            matrices.append(sum(parts[1:], parts[0]))
        return matrices


def _terms(noise: Coefficient, arbitrary: bool) -> list[Any]:
    terms = terms_of(noise.value) if noise.colored else ()
    return [term for term in terms if isinstance(term, Covariance) == arbitrary]


def _built_in(noise: Coefficient, dtype: np.dtype) -> ShapingFilter:
    kernel = Sum((White(np.zeros(())), *_terms(noise, arbitrary=False)))
    return kernel._shaping(noise.shape[0], dtype, noise.name)


class Cells(NamedTuple):
    """The intervals between epochs, subdivided by a uniform grid."""

    start: Float[Array, "*cells"]
    elapsed: Float[Array, "*cells"]  # from `t0` to the start
    length: Float[Array, "*cells"]
    late: Bool[Array, "*cells"]  # in the second half of the time
    held: Held | None
    ramp: tuple[Array, Array] | None  # of a gain per time: its value at the start, and its rate


class ErrorDynamics(NamedTuple):
    """`y' = M y + N n + white`. The estimate follows `M` too, driven by `drive` instead.

    `y` is the estimation error. With data, it goes on with the integral of `z - H xhat` over each
    sensor's open averaging window.
    """

    M: Float[Array, "d d"]
    N: Float[Array, "d k"]
    white: Float[Array, "d d"]
    drive: Float[Array, " d"]
    closed_loop: Float[Array, "n n"]  # `F - A H`, with no component missing


def savinov_gain(now: PlantMatrices, X: Float[Array, "n k"]) -> tuple[Gain, Array]:
    """(26) from `X = Cov(x, n)`, and the sign of the determinant that it divides by.

    White process noise counts with its whole delta function, as in (29).
    """
    n = len(now.F)
    cov_nz = matmul(now.colored, now.D.T) + matmul(now.H, X).T
    numerator = matmul(now.G, cov_nz) + matmul(now.white[:n, :n], now.H.T)
    denominator = matmul(now.D, cov_nz)
    if len(denominator) == 1:
        return numerator / denominator, jnp.sign(denominator[0, 0])
    return _savinov_solve(denominator, numerator, deviations(sandwich(now.D, now.colored)))


def _savinov_solve(denominator: Square, numerator: Gain, noise: Array) -> tuple[Gain, Array]:
    """In units of the sensors' `noise`, so that the pivots do not depend on their own units."""
    z = _or_one(lax.stop_gradient(noise))
    scaled = denominator / outer(z, z)
    gain = jnp.linalg.solve(scaled.T, (numerator / z[None, :]).T).T / z[None, :]
    return gain, jnp.linalg.slogdet(scaled)[0]


def error_dynamics(now: PlantMatrices, gain: Gain) -> ErrorDynamics:
    M = now.F - matmul(gain, now.H)
    mixing = jnp.concatenate([jnp.eye(len(M), dtype=M.dtype), -gain], axis=1)
    N = now.G - matmul(gain, now.D)
    return ErrorDynamics(M, N, sandwich(mixing, now.white), jnp.zeros_like(M[0]), M)


class Filter(NamedTuple):
    """The filter (15), at a time `offset` into a cell."""

    plant: Plant
    gain: Coefficient | None  # None for Savinov's, or where the cells hold a gain per time
    inputs: Coefficient | None = None  # if they are a function of time
    gain_only: bool = False  # skip the error, which could overflow or be stiff

    def uses_savinov_gain(self, cells: Cells) -> bool:
        return self.gain is None and cells.ramp is None

    def matrices_at(self, cell: Cells, offset: Time) -> PlantMatrices:
        return self.plant.at(cell.start + offset, cell.elapsed + offset)

    def gain_at(
        self, cell: Cells, offset: Time, now: PlantMatrices, X: Array
    ) -> tuple[Array, Array]:
        dtype = self.plant.dtype
        if cell.ramp is not None:
            return cell.ramp[0] + offset * cell.ramp[1], jnp.ones((), dtype)
        if self.gain is not None:
            return self.gain.at(cell.start + offset, dtype), jnp.ones((), dtype)
        return savinov_gain(now, X)

    def dynamics(self, cell: Cells, offset: Time, now: PlantMatrices, gain: Array) -> ErrorDynamics:
        whole = error_dynamics(now, gain)
        if cell.held is None:
            return ErrorDynamics(*map(jnp.zeros_like, whole)) if self.gain_only else whole
        drive, bias = cell.held.known_terms(self.plant.model, self.inputs, cell.start + offset)
        (gain, correction), (n, m) = cell.held.correction(gain, bias), gain.shape
        mixing = jnp.eye(n + m, dtype=gain.dtype).at[:n, n:].set(-gain)
        return ErrorDynamics(
            pad_to(matmul(mixing, jnp.concatenate([now.F, now.H])), n + m, n + m),
            matmul(mixing, jnp.concatenate([now.G, now.D])),
            sandwich(mixing, now.white),
            jnp.concatenate([drive + correction, bias]),
            whole.M,
        )

    def kept(self, cell: Cells) -> Float[Array, " d"]:
        """Zero for the integrals that restart with this cell, and one for the rest of `y`."""
        error = jnp.ones(self.plant.n, self.plant.dtype)
        if cell.held is None:
            return error
        return jnp.append(error, (~cell.held.restarts).astype(error.dtype))


def noise_rate(dynamics: ErrorDynamics, E: Float[Array, "d k"]) -> Float[Array, "d d"]:
    """The noises' term in the rate of `Cov y`, given `E = Cov(y, n)`."""
    one_side = matmul(dynamics.N, E.T)
    return one_side + one_side.T + dynamics.white


def stationary_covariance(
    now: PlantMatrices, shaping: Float[Array, "k k"], units: Units, gain: Gain
) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """The limit of the error covariance, and whether the error is stable so that it has one."""
    dynamics, x = error_dynamics(now, gain), units.rounded().states
    M, N, white = (
        dynamics.M * outer(1 / x, x),
        dynamics.N / x[:, None],
        dynamics.white / outer(x, x),
    )
    dynamics = dynamics._replace(M=M, N=N, white=white)
    E, (n, k) = N, N.shape
    if k:
        w = _or_one(deviations(lax.stop_gradient(now.colored)))
        sylvester = jnp.kron(M, jnp.eye(k, dtype=E.dtype))
        sylvester += jnp.kron(jnp.eye(n, dtype=E.dtype), shaping * outer(1 / w, w))
        forcing = matmul(N, now.colored / w[None, :])
        E = jnp.linalg.solve(sylvester, -forcing.ravel()).reshape(n, k) * w[None, :]
    lyapunov = factor_lyapunov(M)
    return lyapunov.moments(noise_rate(dynamics, E)[None])[0] * outer(x, x), lyapunov.is_stable()


def search_units(
    now: PlantMatrices, shaping: Float[Array, "k k"], horizon: Float[Array, ""]
) -> tuple[Units, Float[Array, " m"]]:
    """Units for the search for a constant gain, and the deviation of the sensors' noise in them.

    A colored noise counts as a white one that lasts for the shortest time constant.
    """
    n, least = len(now.F), 1 / horizon
    least = jnp.maximum(least, cycle_rate(shaping)) if shaping.size else least
    lasts = 1 / _or_one(jnp.maximum(least, cycle_rate(now.F)))
    L = jnp.concatenate([now.G, now.D])
    noise = diagonal(sandwich(L, now.colored) * lasts + now.white)
    units = balanced_units(now.F, noise[:n], now.H, noise[n:], least)
    rate = jnp.maximum(least, typical_rate(now.F * outer(1 / units.states, units.states)))
    rate = jnp.where(rate > 0, rate, units.rate)
    return units._replace(rate=rate), jnp.sqrt(noise[n:]) * jnp.sqrt(rate)


def starting_gains(
    now: PlantMatrices, units: Units, noise: Float[Array, " m"]
) -> tuple[Float[Array, "starts n m"], Gain]:
    """The gains from which a search can start, and a typical size for each entry of a gain.

    The first is zero. The others are Kalman's gains for white noise on every state, which are
    stable if any gain is. They assume ever less `noise` in the sensors.
    """
    x, z, duration = units.states, jnp.where(noise > 0, noise, units.outputs), 1 / units.rate
    F, H = now.F * duration * x[None, :] / x[:, None], now.H * x[None, :] / z[:, None]
    scales = 10 ** jnp.arange(-_DECADES, _DECADES + 1, dtype=F.dtype)
    gains = jax.vmap(lambda t: t * matmul(care_sign_function(F, t * matmul(H.T, H)), H.T))(scales)
    gains = jnp.where(jnp.isfinite(gains), gains, 0) * (x[:, None] / z[None, :] / duration)[None]
    return jnp.insert(gains, 0, 0, axis=0), units.of_gain / duration


def _or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)
