"""Models of a vehicle's motion: those of target tracking, and strapdown inertial navigation."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._base.linalg import matvec, vecmat
from cfilt._base.pytrees import replace
from cfilt._base.status import EAGER
from cfilt._base.times import is_traced
from cfilt._gaussian.lie import SE23, SO3, hat
from cfilt._model.coefficients import Diagonal, NoiseLike
from cfilt._model.coerce import AnyArray, as_count, as_floats, as_scalar, require_kind
from cfilt._model.dynamics import SDE, LinearSDE
from cfilt._model.types import ArrayLike, ScalarLike

Time = Float[Array, ""]
Vector = Float[Array, "3"]

_ATTITUDE = SO3(frame="world")


def constant_velocity(Q: NoiseLike, *, dimensions: int = 2) -> LinearSDE:
    """Motion whose acceleration is noise. The state is the position and then the velocity.

    Args:
        Q: The intensity of the acceleration, as in `LinearSDE`: a scalar, of shape
            (dimensions, dimensions), or a kernel. `colored.Exponential` gives Singer's model.
        dimensions: The number of axes, from 1 to 3.

    Returns:
        A `LinearSDE`, whose states in the plane are x, y, vx and vy.

    Raises:
        ValueError: If `dimensions` is not 1, 2 or 3, or `Q` is invalid.

    Examples:
        >>> import cfilt
        >>> dynamics = cfilt.models.constant_velocity(0.1, dimensions=1)
        >>> model = cfilt.Model(dynamics, {}, cfilt.Gaussian([0, 2], 1), t0=0)
        >>> print(dynamics.names, cfilt.filter(model, {}, at=[3]).mean.round(2))
        ('x', 'vx') [[6. 2.]]

    References:
        Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation",
        section 6.2.
    """
    return _integrators(Q, dimensions, ("", "v"), "constant_velocity")


def constant_acceleration(Q: NoiseLike, *, dimensions: int = 2) -> LinearSDE:
    """Motion whose jerk is noise. The state is the position, the velocity and the acceleration.

    Args:
        Q: The intensity of the jerk, in the forms that `constant_velocity` takes.
        dimensions: The number of axes, from 1 to 3.

    Returns:
        A `LinearSDE`, whose states in the plane are x, y, vx, vy, ax and ay.

    Raises:
        ValueError: If `dimensions` is not 1, 2 or 3, or `Q` is invalid.

    Examples:
        >>> import cfilt
        >>> dynamics = cfilt.models.constant_acceleration(0.1, dimensions=1)
        >>> model = cfilt.Model(dynamics, {}, cfilt.Gaussian([0, 0, 2], 1), t0=0)
        >>> print(cfilt.filter(model, {}, at=[3]).mean.round(2))
        [[9. 6. 2.]]

    References:
        Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation",
        section 6.2.
    """
    return _integrators(Q, dimensions, ("", "v", "a"), "constant_acceleration")


def _integrators(Q: Any, dimensions: Any, prefixes: tuple[str, ...], owner: str) -> LinearSDE:
    """A chain of integrators on each axis, whose last one the noise drives."""
    if (d := as_count(dimensions, f"{owner}: dimensions")) > 3:
        raise ValueError(f"{owner}: dimensions must be 1, 2 or 3, but is {d}.")
    names = [prefix + axis for prefix in prefixes for axis in "xyz"[:d]]
    n = len(names)
    return LinearSDE(_shift(n, n, d), Q, L=_shift(n, d, d - n), names=names)


def _shift(rows: int, columns: int, diagonal: int) -> Float[np.ndarray, "rows columns"]:
    """In float32, which does not raise the working precision."""
    return np.eye(rows, columns, diagonal, np.float32)


def coordinated_turn(Q: ScalarLike, Q_turn: ScalarLike) -> SDE:
    """Motion in the plane at a nearly constant speed and rate of turn.

    If the heading grows uncertain between samples, `Extended` is overconfident on this model, and
    `Unscented` less so. Check either with `monte_carlo`.

    Args:
        Q: The intensity of the acceleration on each axis.
        Q_turn: The intensity of the change of the turn rate, in radians.

    Returns:
        An `SDE`, whose states are x, y, vx, vy and turn_rate. That is positive from x toward y.

    Raises:
        ValueError: If an intensity is not one finite number, or is negative.

    Examples:
        A quarter of a circle of radius 1.

        >>> import cfilt, numpy as np
        >>> prior = cfilt.Gaussian([0, 0, 1, 0, 1], 0.01)
        >>> model = cfilt.Model(cfilt.models.coordinated_turn(0.1, 0.01), {}, prior, t0=0)
        >>> print(cfilt.filter(model, {}, at=[np.pi / 2]).mean[0, :2].round(2))
        [1. 1.]

    References:
        Li and Jilkov, "Survey of maneuvering target tracking. Part I: dynamic models".
    """
    for value, name in ((Q, "coordinated_turn: Q"), (Q_turn, "coordinated_turn: Q_turn")):
        EAGER.nonnegative(as_scalar(value, name), name)
    names = "x", "y", "vx", "vy", "turn_rate"
    return SDE(_turning, Diagonal([Q, Q, Q_turn]), L=_shift(5, 3, -2), names=names)


def _turning(t: Time, x: Float[Array, "5"], u: Any) -> Float[Array, "5"]:
    _, _, vx, vy, rate = x
    return jnp.stack([vx, vy, -rate * vy, rate * vx, jnp.zeros_like(rate)])


def strapdown(
    *,
    accelerometer: ArrayLike,
    gyro: ArrayLike,
    accelerometer_bias: ArrayLike,
    gyro_bias: ArrayLike,
    gravity: ArrayLike = (0.0, 0.0, 9.80665),
    earth_rate: ArrayLike = (0.0, 0.0, 0.0),
    group: SO3 | SE23 = _ATTITUDE,
) -> SDE:
    """Inertial navigation in a local level frame, which is fixed to the Earth.

    The `inputs` of a call are the inertial unit's samples: the specific force and then the angular
    rate, both in the body frame. The state is the position (3), the velocity (3), the attitude's
    quaternion (4), the accelerometer's bias (3) and the gyro's (3). Its error has 15 components, in
    that order. Each noise is a density, as in a data sheet: one number, or one for each body axis.

    Args:
        accelerometer: The density of its white noise, in m/s^2 per root hertz.
        gyro: The same, in rad/s per root hertz.
        accelerometer_bias: The density of that bias's random walk, in m/s^2 per root second.
        gyro_bias: The same, in rad/s per root second.
        gravity: The acceleration of free fall, of shape (3,). The default suits north, east, down.
        earth_rate: The Earth's rotation in that frame, of shape (3,). It adds the Coriolis force.
        group: The default gives the error-state EKF, with the attitude's error in the world frame.
            `lie.SE23()` gives the invariant EKF. The quaternion then comes first in the state, as
            that group stores it, and the errors keep their order.

    Returns:
        An `SDE` that brings its manifold with it, so that a `Model` needs no `manifold=`.

    Raises:
        ValueError: If a density is negative, a value is not finite or has the wrong shape, or
            `group` is another one.

    Examples:
        A level unit that feels 1 m/s^2 ahead goes 2 m in 2 s.

        >>> import cfilt
        >>> dynamics = cfilt.models.strapdown(
        ...     accelerometer=0.01, gyro=1e-3, accelerometer_bias=1e-3, gyro_bias=1e-5
        ... )
        >>> prior = cfilt.Gaussian([0] * 6 + [1, 0, 0, 0] + [0] * 6, 0.01)
        >>> imu = cfilt.Series([0], [[1, 0, -9.80665, 0, 0, 0]])
        >>> estimate = cfilt.filter(cfilt.Model(dynamics, {}, prior, t0=0), {}, at=[2], inputs=imu)
        >>> print(estimate.mean[0, 0].round(2), estimate.cov.shape)
        2.0 (1, 15, 15)

    References:
        Groves, "Principles of GNSS, Inertial, and Multisensor Integrated Navigation Systems". For
        `SE23`, Barrau and Bonnabel, "The invariant extended Kalman filter as a stable observer".
        The manual's page docs/rotations.md.
    """
    require_kind(group, SO3 | SE23, "strapdown: group", "a cfilt.lie.SO3 or SE23")
    given = {"accelerometer": accelerometer, "gyro": gyro}
    given |= {"accelerometer_bias": accelerometer_bias, "gyro_bias": gyro_bias}
    densities = [_as_density(value, f"strapdown: {name}") for name, value in given.items()]
    xp = jnp if is_traced(densities) else np
    # A tangent vector of the position has no noise of its own.
    variances = [np.zeros(3, np.float32), *(xp.broadcast_to(each, 3) ** 2 for each in densities)]
    constants = (
        _as_vector(gravity, "strapdown: gravity"),
        _as_vector(earth_rate, "strapdown: earth_rate"),
    )
    drift = _Strapdown(*constants, is_extended=isinstance(group, SE23))

    motion, attitude = ("x", "y", "z", "vx", "vy", "vz"), ("qw", "qx", "qy", "qz")
    biases = [f"{unit}_bias_{axis}" for unit in ("accelerometer", "gyro") for axis in "xyz"]
    Q = Diagonal(xp.concatenate(variances))
    if drift.is_extended:
        return replace(SDE(drift, Q, names=[*attitude, *motion, *biases]), _blocks=(group, 6))
    L = _turned_into_world if densities[0].ndim else None  # equal noises are so in any frame
    return replace(SDE(drift, Q, L=L, names=[*motion, *attitude, *biases]), _blocks=(6, group, 6))


def _as_density(value: Any, name: str) -> AnyArray:
    density = as_floats(value, name)
    if density.shape not in ((), (3,)):
        raise ValueError(f"{name} must be one number or three, but has shape {density.shape}.")
    EAGER.nonnegative(density, name)
    return density


def _as_vector(value: Any, name: str) -> Float[AnyArray, "3"]:
    vector = as_floats(value, name)
    if vector.shape != (3,):
        raise ValueError(f"{name} must be a vector of shape (3,), but has shape {vector.shape}.")
    EAGER.finite(vector, name)
    return vector


class _Strapdown(eqx.Module):
    gravity: Float[AnyArray, "3"]
    earth_rate: Float[AnyArray, "3"]
    is_extended: bool = eqx.field(static=True)  # is the state an extended pose, on `SE23`?

    def __call__(self, t: Time, x: Float[Array, "16"], u: Float[Array, "6"] | None) -> Array:
        if u is None or u.shape != (6,):
            raise ValueError(
                "strapdown needs inputs with 6 components: the specific force and the angular rate."
            )
        q, velocity = (x[:4], x[7:10]) if self.is_extended else (x[6:10], x[3:6])
        R, (force, rate) = _ATTITUDE.as_matrix(q), (u - x[10:]).reshape(2, 3)
        gravity, earth_rate = (jnp.asarray(v, x.dtype) for v in (self.gravity, self.earth_rate))
        falling = gravity - 2 * matvec(hat(earth_rate), velocity)
        if self.is_extended:
            moving = vecmat(velocity, R), force + vecmat(falling, R)
        else:
            moving = velocity, matvec(R, force) + falling
        return jnp.concatenate([*moving, rate - vecmat(earth_rate, R), jnp.zeros(6, x.dtype)])


def _turned_into_world(t: Time, x: Float[Array, "16"]) -> Float[Array, "15 15"]:
    """The accelerometer's noise is in the body frame, and the velocity in the world frame."""
    others = np.diag(np.arange(15) // 3 != 1).astype(x.dtype)
    return others + jnp.pad(_ATTITUDE.as_matrix(x[6:10]), (3, 9))
