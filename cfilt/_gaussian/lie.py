"""The Lie groups of rotations and rigid motions, as blocks of a state or of a measurement.

They are stored and ordered as in jaxlie. Every function is smooth at zero rotation, and none makes
a library call, which would split a compiled loop. See Solà, Deray and Atchuthan, "A micro Lie
theory for state estimation in robotics".
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from cfilt._base.linalg import deviations, matmul, matvec, outer, pad_to, vecmat
from cfilt._gaussian.manifold import Point, Tangent
from cfilt._gaussian.product import Block, Square

Scalar = Float[Array, ""]
Vector = Float[Array, "3"]
Quaternion = Float[Array, "4"]

UNIT_TOLERANCE = 0.02  # a quaternion that is rounded to two decimals is still within it
_SERIES_TERMS = {4: 6, 8: 10}  # by bytes per number: enough for the ranges below
_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)[None, :])


@dataclasses.dataclass(frozen=True)
class LieGroup(Block):
    """The public methods take any leading axes. The private ones take one element."""

    frame: str
    _space_size: ClassVar[int]  # of the vectors that it acts on
    _rotation_size: ClassVar[int]  # the leading components of a point, which have unit length
    _matrix_size: ClassVar[int]

    def __init__(self, *, frame: Literal["body", "world"] = "body"):
        if frame not in ("body", "world"):
            name = type(self).__name__
            raise ValueError(f'{name}: frame must be "body" or "world", but is {frame!r}.')
        object.__setattr__(self, "frame", frame)

    def plus(self, x: ArrayLike, delta: ArrayLike) -> Float[Array, "*batch point"]:
        """`x * exp(delta)` in the body frame, and `exp(delta) * x` in the world frame."""
        return self._mapped("_plus", x=(x, self.size), delta=(delta, self.tangent_size))

    def minus(self, x: ArrayLike, origin: ArrayLike) -> Float[Array, "*batch tangent"]:
        """The shortest `delta` for which `plus(origin, delta)` is `x`."""
        return self._mapped("_minus", x=(x, self.size), origin=(origin, self.size))

    def identity(self) -> Float[np.ndarray, " point"]:
        """No rotation, and no translation."""
        return np.eye(self.size)[0]

    def exp(self, tangent: ArrayLike) -> Float[Array, "*batch point"]:
        """The element that the identity reaches in unit time, at this rate in its own frame."""
        return self._mapped("_exp", tangent=(tangent, self.tangent_size))

    def log(self, x: ArrayLike) -> Float[Array, "*batch tangent"]:
        """The inverse of `exp`, with a rotation of at most half a turn."""
        return self._mapped("_log", x=(x, self.size))

    def multiply(self, a: ArrayLike, b: ArrayLike) -> Float[Array, "*batch point"]:
        """`a * b`, which applies `b` first."""
        return self._mapped("_multiply", a=(a, self.size), b=(b, self.size))

    def inverse(self, x: ArrayLike) -> Float[Array, "*batch point"]:
        """The element that undoes `x`."""
        return self._mapped("_inverse", x=(x, self.size))

    def apply(self, x: ArrayLike, vector: ArrayLike) -> Float[Array, "*batch space"]:
        """A vector of the body frame in the world frame: rotated, and moved by any position."""
        return self._mapped("_apply", x=(x, self.size), vector=(vector, self._space_size))

    def adjoint(self, x: ArrayLike) -> Float[Array, "*batch tangent tangent"]:
        """The matrix that takes a tangent vector from the body frame to the world frame."""
        return self._mapped("_adjoint", x=(x, self.size))

    def as_matrix(self, x: ArrayLike) -> Float[Array, "*batch rows rows"]:
        """The rotation matrix, or with translations the homogeneous matrix."""
        return self._mapped("_as_matrix", x=(x, self.size))

    def from_matrix(self, matrix: ArrayLike) -> Float[Array, "*batch point"]:
        """The inverse of `as_matrix`."""
        return self._mapped("_from_matrix", matrix=(matrix, *[self._matrix_size] * 2))

    def _mapped(self, method: str, **arguments: tuple) -> Array:
        """Each argument is a value, and then the shape of one element."""
        arrays = [jnp.asarray(value) for value, *_ in arguments.values()]
        for array, (name, (_, *shape)) in zip(arrays, arguments.items(), strict=True):
            if list(array.shape[-len(shape) :]) != shape:
                raise ValueError(
                    f"{type(self).__name__}.{method[1:]}: {name} must have shape "
                    f"(..., {', '.join(map(str, shape))}), but has shape {array.shape}."
                )
        ranks = tuple(len(given) - 1 for given in arguments.values())
        return _over_leading_axes(self, method, ranks, *arrays)

    def _plus(self, x: Point, delta: Tangent) -> Point:
        pair = (x, self._exp(delta)) if self.frame == "body" else (self._exp(delta), x)
        return self._projected(self._multiply(*pair), x)

    def _minus(self, x: Point, origin: Point) -> Tangent:
        if self.frame == "body":
            return self._log(self._between(origin, x))
        return self._log(self._multiply(x, self._inverse(origin)))

    def _between(self, origin: Point, x: Point) -> Point:
        """`inverse(origin) * x`. The translations are subtracted first, to keep their digits."""
        k = self._rotation_size
        turn_back = self._inverse(pad_to(origin[:k], self.size))
        return self._multiply(turn_back, jnp.concatenate([x[:k], x[k:] - origin[k:]]))

    @property
    def _body(self) -> "LieGroup":
        return type(self)()

    def _error_gain(self, mean: Point) -> Square | None:
        return None if self.frame == "body" else self._adjoint(mean)

    def _as_motion(self, mean: Point, delta: Tangent) -> Tangent:
        return delta if self.frame == "body" else matvec(self._adjoint(self._inverse(mean)), delta)

    def _error_jacobian(self, mean: Point, v: Tangent) -> Square | None:
        return -self._bracket_with(v) if self.frame == "body" else None

    def _directions(self, x: Point) -> Float[Array, "tangent point"]:
        def moved(g: Point) -> Point:
            return self._multiply(x, g) if self.frame == "body" else self._multiply(g, x)

        identity, generators = (a.astype(x.dtype) for a in (self.identity(), self._generators()))
        return jax.vmap(lambda rate: jax.jvp(moved, (identity,), (rate,))[1])(generators)

    def _generators(self) -> Float[np.ndarray, "tangent point"]:
        """`_directions` at the identity. A quaternion turns by half the angle."""
        k, rows = self._rotation_size, np.eye(self.size)
        return np.vstack([rows[k:], rows[1:k] * 2 / k])

    def _moved(self, x: Point, motion: Tangent) -> Point:
        return self._multiply(x, self._exp(motion))

    def _projected(self, x: Point, near: Point) -> Point:
        rotation = x[: self._rotation_size]
        is_rotation = np.arange(self.size) < self._rotation_size
        return x * jnp.where(is_rotation, lax.rsqrt((rotation * rotation).sum()), 1)

    def _wraps(self, x: Point, delta: Tangent) -> Bool[Array, ""]:
        return (delta[1 - self._rotation_size :] ** 2).sum() > math.pi**2

    def _cancels(self, x: Point, P: Square) -> Bool[Array, ""] | bool:
        """An error in the world frame turns about the origin, however far away that is."""
        if self.frame == "body" or self.size == self._rotation_size:
            return False
        J = self._directions(x)[:, self._rotation_size :]
        rounding = float(jnp.finfo(P.dtype).eps) * vecmat(deviations(P), abs(J)) ** 2
        return (100 * rounding > (J * matmul(P, J)).sum(0)).any()

    def _magnitudes(self, x: Point) -> Tangent:
        translations = x[self._rotation_size :]
        return pad_to(translations, self.tangent_size, fill=1)

    def _is_invalid(self, x: Float[ArrayLike, "*batch point"]) -> Bool[Array, "*batch"]:
        rotation = x[..., : self._rotation_size]  # type: ignore[index]
        return abs((rotation * rotation).sum(-1) ** 0.5 - 1) > UNIT_TOLERANCE

    @abc.abstractmethod
    def _exp(self, tangent: Tangent) -> Point: ...

    @abc.abstractmethod
    def _log(self, x: Point) -> Tangent: ...

    @abc.abstractmethod
    def _multiply(self, a: Point, b: Point) -> Point: ...

    @abc.abstractmethod
    def _inverse(self, x: Point) -> Point: ...

    @abc.abstractmethod
    def _adjoint(self, x: Point) -> Square: ...

    @abc.abstractmethod
    def _bracket_with(self, v: Tangent) -> Square:
        """The matrix of the Lie bracket `[v, .]`."""


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _over_leading_axes(
    group: LieGroup, method: str, ranks: tuple[int, ...], *arrays: Array
) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(1.0, *arrays)
    dtype = dtype if dtype.itemsize >= 4 else np.dtype(np.float32)
    pairs = list(zip(arrays, ranks, strict=True))
    batch = np.broadcast_shapes(*(x.shape[:-rank] for x, rank in pairs))
    function: Callable[..., Array] = getattr(group, method)
    for _ in batch:
        function = jax.vmap(function)
    return function(*(jnp.broadcast_to(x.astype(dtype), batch + x.shape[-k:]) for x, k in pairs))


class SpatialGroup(LieGroup):
    """A quaternion and some translations of three components. A tangent vector ends in the turn."""

    _space_size, _rotation_size = 3, 4

    def _exp(self, tangent: Tangent) -> Point:
        turn = tangent[-3:]
        z = (turn * turn).sum()
        cosine, sinc = _stumpff(z / 4, 0, 1)
        rotation = jnp.append(cosine, sinc / 2 * turn)
        if self.size == 4:
            return rotation
        K, (c2, c3) = hat(turn), _stumpff(z, 2, 3)
        V = _identity(3, z) + c2 * K + c3 * matmul(K, K)
        return jnp.concatenate([rotation, _each(V, tangent[:-3])])

    def _log(self, x: Point) -> Tangent:
        turn = _rotation_vector(x[:4])
        if self.size == 4:
            return turn
        K, (c2, c3, c4) = hat(turn), _stumpff((turn * turn).sum(), 2, 4)
        V_inv = _identity(3, c2) - K / 2 + (c3 - 2 * c4) / (2 * c2) * matmul(K, K)
        return jnp.concatenate([_each(V_inv, x[4:]), turn])

    def _multiply(self, a: Point, b: Point) -> Point:
        rotation = matvec(_left_product(a[:4]), b[:4])
        return jnp.concatenate([rotation, a[4:] + _each(_rotation_matrix(a[:4]), b[4:])])

    def _inverse(self, x: Point) -> Point:
        conjugate = x[:4] * np.array([1, -1, -1, -1], x.dtype)
        return jnp.concatenate([conjugate, -_each(_rotation_matrix(x[:4]).T, x[4:])])

    def _apply(self, x: Point, vector: Vector) -> Vector:
        return matvec(_rotation_matrix(x[:4]), vector) + pad_to(x[4:7], 3)

    def _adjoint(self, x: Point) -> Square:
        R = _rotation_matrix(x[:4])
        return _triangular(R, [matmul(hat(t), R) for t in x[4:].reshape(-1, 3)])

    def _bracket_with(self, v: Tangent) -> Square:
        return _triangular(hat(v[-3:]), [hat(rate) for rate in v[:-3].reshape(-1, 3)])

    def _velocity(self, x: Point, v: Tangent) -> Point:
        turning = matvec(_left_product(x[:4])[:, 1:], v[-3:] / 2)
        return jnp.concatenate([turning, _each(_rotation_matrix(x[:4]), v[:-3])])

    def _turn_rate(self, x: Point, v: Tangent) -> Scalar:
        return jnp.sqrt((v[-3:] ** 2).sum()) / 2

    def _as_matrix(self, x: Point) -> Float[Array, "rows rows"]:
        top = jnp.hstack([_rotation_matrix(x[:4]), x[4:].reshape(-1, 3).T])
        return jnp.vstack([top, _identity(self._matrix_size, x)[3:]])

    def _from_matrix(self, matrix: Float[Array, "rows rows"]) -> Point:
        # This is `4 q q'`. Its largest diagonal entry marks the row that holds `q` most accurately.
        R = matrix[:3, :3]
        trace = jnp.trace(R)
        axis = jnp.stack([R[2, 1] - R[1, 2], R[0, 2] - R[2, 0], R[1, 0] - R[0, 1]])
        lower = jnp.column_stack([axis, R + R.T + (1 - trace) * _identity(3, R)])
        products = jnp.vstack([jnp.append(1 + trace, axis), lower])
        row = products[jnp.diagonal(products).argmax()]
        x = jnp.concatenate([jnp.where(row[0] < 0, -row, row), matrix[:3, 3:].T.reshape(-1)])
        return self._projected(x, x)


class SO3(SpatialGroup):
    """Rotations in space, stored as the unit quaternion `w, x, y, z` from the body to the world.

    A tangent vector is a rotation vector in radians, so a drift gives the body rate.

    Args:
        frame: Where the error lies. With "body" it is left-invariant, `x = mean * exp(error)`, and
            with "world" it is right-invariant, `x = exp(error) * mean`. The drift, `Q` and `L` are
            in the body frame either way.

    Raises:
        ValueError: If `frame` is neither.

    Examples:
        A quarter turn about the third axis takes the first axis to the second.

        >>> import cfilt, numpy as np
        >>> so3 = cfilt.lie.SO3()
        >>> print(so3.apply(so3.exp([0, 0, np.pi / 2]), [1, 0, 0])[1].round(2))
        1.0

    References:
        Solà, "Quaternion kinematics for the error-state Kalman filter". The manual's page
        docs/rotations.md.
    """

    size, tangent_size, _matrix_size = 4, 3, 3

    def from_rpy(self, angles: ArrayLike) -> Float[Array, "*batch 4"]:
        """From roll, pitch and yaw in radians: the rotation `Rz(yaw) Ry(pitch) Rx(roll)`."""
        return self._mapped("_from_rpy", angles=(angles, 3))

    def as_rpy(self, x: ArrayLike) -> Float[Array, "*batch 3"]:
        """The inverse of `from_rpy`, with a pitch of at most a quarter turn."""
        return self._mapped("_as_rpy", x=(x, 4))

    def _from_rpy(self, angles: Vector) -> Quaternion:
        roll, pitch, yaw = jax.vmap(self._exp)(jnp.diag(angles))
        return self._multiply(yaw, self._multiply(pitch, roll))

    def _as_rpy(self, q: Quaternion) -> Vector:
        # In half sums and half differences, the angles give the rotation at gimbal lock too.
        w, x, y, z = q
        total, difference = jnp.arctan2(z + x, w - y), jnp.arctan2(z - x, w + y)
        pitch = 2 * jnp.arctan2(jnp.hypot(w + y, z - x), jnp.hypot(w - y, z + x)) - math.pi / 2
        angles = jnp.stack([total - difference, pitch, total + difference])
        return angles - 2 * math.pi * jnp.round(angles / (2 * math.pi))


class SE3(SpatialGroup):
    """Poses in space, stored as the quaternion `w, x, y, z` and then the position.

    A tangent vector is a translation and then a rotation vector, so a drift gives the velocity and
    the rate in the body frame.

    Args:
        frame: Where the error lies, as in `SO3`.

    Raises:
        ValueError: If `frame` is neither "body" nor "world".

    Examples:
        >>> import cfilt
        >>> print(cfilt.lie.SE3().exp([2, 0, 0, 0, 0, 0]))
        [1. 0. 0. 0. 2. 0. 0.]

    References:
        Barfoot, "State Estimation for Robotics". The manual's page docs/rotations.md.
    """

    size, tangent_size, _matrix_size = 7, 6, 4


class SE23(SpatialGroup):
    """Extended poses, stored as the quaternion `w, x, y, z`, the position and the velocity.

    A tangent vector changes the position, the velocity and the rotation, in that order. With this
    group, the EKF of an inertial unit is the invariant EKF.

    Args:
        frame: Where the error lies, as in `SO3`.

    Raises:
        ValueError: If `frame` is neither "body" nor "world".

    Examples:
        >>> import cfilt
        >>> print(cfilt.lie.SE23().exp([2, 0, 0, 0, 3, 0, 0, 0, 0]))
        [1. 0. 0. 0. 2. 0. 0. 0. 3. 0.]

    References:
        Barrau and Bonnabel, "The invariant extended Kalman filter as a stable observer". The
        manual's page docs/rotations.md.
    """

    size, tangent_size, _matrix_size = 10, 9, 5


class SE2(LieGroup):
    """Poses in the plane, stored as the heading's cosine and sine, and then the position.

    A tangent vector is a translation and then an angle, so a drift gives the forward speed, the
    speed to the left and the turn rate.

    Args:
        frame: Where the error lies, as in `SO3`.

    Raises:
        ValueError: If `frame` is neither "body" nor "world".

    Examples:
        A quarter of a circle of radius 1.

        >>> import cfilt, numpy as np
        >>> print(cfilt.lie.SE2().exp([np.pi / 2, 0, np.pi / 2])[2:].round(2))
        [1. 1.]

    References:
        Brossard, Barrau and Bonnabel, "A code for unscented Kalman filtering on manifolds (UKF-M)".
        The manual's page docs/rotations.md.
    """

    size, tangent_size = 4, 3
    _space_size, _rotation_size, _matrix_size = 2, 2, 3

    def _exp(self, tangent: Tangent) -> Point:
        angle = tangent[2]
        cosine, c1, c2 = _stumpff(angle**2, 0, 2)
        position = _complex_product(jnp.stack([c1, angle * c2]), tangent[:2])
        return jnp.concatenate([jnp.stack([cosine, angle * c1]), position])

    def _log(self, x: Point) -> Tangent:
        angle = jnp.arctan2(x[1], x[0])
        c1, c2 = _stumpff(angle**2, 1, 2)
        return jnp.append(_complex_product(jnp.stack([c1 / c2, -angle]) / 2, x[2:]), angle)

    def _multiply(self, a: Point, b: Point) -> Point:
        return jnp.concatenate([_complex_product(a[:2], b[:2]), self._apply(a, b[2:])])

    def _inverse(self, x: Point) -> Point:
        conjugate = x[:2] * np.array([1, -1], x.dtype)
        return jnp.concatenate([conjugate, -self._rotated(conjugate, x[2:])])

    def _apply(self, x: Point, vector: Float[Array, "2"]) -> Float[Array, "2"]:
        return self._rotated(x, vector) + x[2:]

    def _rotated(self, x: Point, vector: Float[Array, "2"]) -> Float[Array, "2"]:
        return _complex_product(x[:2], vector) * lax.rsqrt((x[:2] * x[:2]).sum())

    def _adjoint(self, x: Point) -> Square:
        return self._as_matrix(jnp.concatenate([x[:2], -_quarter_turn(x[2:])]))

    def _bracket_with(self, v: Tangent) -> Square:
        turning = v[2] * np.array([[0, -1], [1, 0]], v.dtype)
        return pad_to(jnp.column_stack([turning, -_quarter_turn(v[:2])]), 3, 3)

    def _velocity(self, x: Point, v: Tangent) -> Point:
        return jnp.concatenate([v[2] * _quarter_turn(x[:2]), self._rotated(x, v[:2])])

    def _turn_rate(self, x: Point, v: Tangent) -> Scalar:
        return abs(v[2])

    def _as_matrix(self, x: Point) -> Float[Array, "3 3"]:
        x = self._projected(x, x)
        top = jnp.column_stack([x[:2], _quarter_turn(x[:2]), x[2:]])
        return jnp.vstack([top, _identity(3, x)[2:]])

    def _from_matrix(self, matrix: Float[Array, "3 3"]) -> Point:
        x = jnp.concatenate([matrix[:2, 0], matrix[:2, 2]])
        return self._projected(x, x)


def _quarter_turn(v: Float[Array, "2"]) -> Float[Array, "2"]:
    return v[::-1] * np.array([-1, 1], v.dtype)


def _complex_product(a: Float[Array, "2"], b: Float[Array, "2"]) -> Float[Array, "2"]:
    return a[0] * b + a[1] * _quarter_turn(b)


def _identity(n: int, like: Array) -> Float[np.ndarray, "n n"]:
    return np.eye(n, dtype=like.dtype)


def hat(v: Vector) -> Float[Array, "3 3"]:
    """The matrix of the cross product with `v`."""
    return vecmat(-v, jnp.asarray(_LEVI_CIVITA.reshape(3, 9), v.dtype)).reshape(3, 3)


def _each(matrix: Float[Array, "3 3"], vectors: Float[Array, " k"]) -> Float[Array, " k"]:
    """The matrix times each of some vectors, which lie end to end."""
    return matmul(vectors.reshape(-1, 3), matrix.T).reshape(-1) if len(vectors) else vectors


def _triangular(diagonal: Float[Array, "3 3"], last: list[Float[Array, "3 3"]]) -> Square:
    """A matrix of blocks, with one block all along its diagonal and others in its last column."""
    zero, count = jnp.zeros_like(diagonal), len(last)
    rows = [[diagonal if j == i else zero for j in range(count)] for i in range(count + 1)]
    return jnp.block([[*row, end] for row, end in zip(rows, [*last, diagonal], strict=True)])


def _left_product(q: Quaternion) -> Float[Array, "4 4"]:
    """The matrix that multiplies a quaternion by `q` from the left."""
    terms = np.zeros((4, 4, 4), q.dtype)
    terms[0], terms[1:, 1:, 1:] = np.eye(4), -_LEVI_CIVITA
    terms[1:, 1:, 0], terms[1:, 0, 1:] = np.eye(3), -np.eye(3)
    return vecmat(q, jnp.asarray(terms.reshape(4, 16))).reshape(4, 4)


def _rotation_terms() -> Float[np.ndarray, "4 36"]:
    """Each entry of a rotation matrix, as a symmetric quadratic form in the quaternion."""
    terms, identity = np.zeros((4, 4, 3, 3)), np.eye(3)
    terms[0, 0], terms[0, 1:] = identity, -2 * _LEVI_CIVITA
    products = np.einsum("ai,bj->abij", identity, identity)
    terms[1:, 1:] = 2 * products - np.einsum("ab,ij->abij", identity, identity)
    return (terms + terms.swapaxes(0, 1)).reshape(4, 36) / 2


def _rotation_and_jacobian(q: Quaternion) -> tuple[Float[Array, "9"], Float[Array, "4 9"]]:
    scaled = q / (q * q).sum()
    half = vecmat(scaled, jnp.asarray(_rotation_terms(), q.dtype)).reshape(4, 9)
    R = vecmat(q, half)
    return R, 2 * (half - outer(scaled, R))


# These closed forms of derivatives compile in a fraction of the time that autodiff's take.
@jax.custom_jvp
def _rotation_matrix(q: Quaternion) -> Float[Array, "3 3"]:
    """For a quaternion of any length."""
    return _rotation_and_jacobian(q)[0].reshape(3, 3)


@_rotation_matrix.defjvp
def _rotation_matrix_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    R, jacobian = _rotation_and_jacobian(*primals)
    return R.reshape(3, 3), vecmat(*tangents, jacobian).reshape(3, 3)


def _rotation_vector(q: Quaternion) -> Vector:
    q = jnp.where(q[0] < 0, -q, q)
    w, square = q[0], (q[1:] * q[1:]).sum()
    is_small = square < 0.02 * w * w
    length, safe_w = jnp.sqrt(jnp.where(is_small, 1, square)), jnp.where(is_small, w, 1)
    coefficients = 1 / (2 * np.arange(_SERIES_TERMS[q.dtype.itemsize]) + 1)
    series = _polynomial(coefficients, -jnp.where(is_small, square, 0) / safe_w**2) / safe_w
    return 2 * jnp.where(is_small, series, jnp.arctan2(length, w) / length) * q[1:]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _stumpff(z: Scalar, first: int, last: int) -> Float[Array, " orders"]:
    """The sums of `(-z)**k / (2 k + order)!`: for `z = a**2`, they are `cos a`, `sin a / a`, ..."""
    orders = range(first, last + 1)
    is_small = z < 1
    large, small = jnp.where(is_small, 1, z), jnp.where(is_small, z, 0)
    angle = jnp.sqrt(large)
    closed = [jnp.cos(angle), jnp.sin(angle) / angle]
    for order in range(last - 1):
        closed.append((1 / math.factorial(order) - closed[order]) / large)
    terms = range(_SERIES_TERMS[z.dtype.itemsize])
    table = np.array([[1 / math.factorial(2 * k + order) for order in orders] for k in terms])
    series = _polynomial(table, -small)
    return jnp.where(is_small, series, jnp.stack(closed[first:]))


@_stumpff.defjvp
def _stumpff_jvp(
    first: int, last: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    values = _stumpff(*primals, first, last + 2)
    slopes = (np.arange(first, last + 1, dtype=values.dtype) * values[2:] - values[1:-1]) / 2
    return values[:-2], slopes * tangents[0]


def _polynomial(coefficients: Float[np.ndarray, "terms ..."], x: Scalar) -> Array:
    """By Horner's rule. The coefficients start with the constant."""
    total, *lower = coefficients[::-1].astype(x.dtype)
    return functools.reduce(lambda so_far, term: so_far * x + term, lower, total)
