"""The Lie groups, against jaxlie and the matrix exponential."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm_frechet
from scipy.spatial.transform import Rotation

from cfilt import lie
from cfilt._gaussian.manifold import with_angles
from cfilt._gaussian.product import Block
from support.problems import assert_close

# Each side of every switch between a series and a closed form, and nearly half a turn.
ANGLES = np.array([0, 1e-9, 1e-3, 0.28, 0.29, 0.99, 1.01, 1.99, 2.01, 3.14])


def tangents(group, seed=0):
    v = np.random.default_rng(seed).normal(size=(len(ANGLES), group.tangent_size))
    turn = v[:, -1:] if isinstance(group, lie.SE2) else v[:, -3:]
    turn *= (ANGLES / np.linalg.norm(turn, axis=1))[:, None]
    return v


def generator(group, v):
    """The element of the Lie algebra, as a matrix."""
    if isinstance(group, lie.SE2):
        return np.array([[0, -v[2], v[0]], [v[2], 0, v[1]], [0, 0, 0]])
    top = np.hstack([np.cross(np.eye(3), v[-3:]), v[:-3].reshape(-1, 3).T])
    return np.pad(top, ((0, top.shape[1] - 3), (0, 0)))


@pytest.mark.skipif(jax.__version_info__ >= (0, 12, 2), reason="jaxlie 1.5 fails to import there")
@pytest.mark.parametrize("name", ["SO3", "SE2", "SE3"])
def test_storage_order_and_operations_are_those_of_jaxlie(name):
    import jaxlie

    body, world, theirs = (
        getattr(lie, name)(),
        getattr(lie, name)(frame="world"),
        getattr(jaxlie, name),
    )
    u, v = tangents(body)[2:], tangents(body, 1)[:1:-1]

    @jax.jit
    @jax.vmap
    def both(u, v):
        a, b, point = theirs.exp(u), theirs.exp(v), v[: theirs.space_dim]
        x, y = a.parameters(), b.parameters()
        return [
            (body.exp(u), x),
            (body.log(x), a.log()),
            (body.multiply(x, y), (a @ b).parameters()),
            (body.inverse(x), a.inverse().parameters()),
            (body.apply(x, point), a @ point),
            (body.adjoint(x), a.adjoint()),
            (body.as_matrix(x), a.as_matrix()),
            (body.plus(x, v), (a @ b).parameters()),
            (world.plus(x, v), (b @ a).parameters()),
            (body.minus(x, y), (b.inverse() @ a).log()),
            (world.minus(x, y), (a @ b.inverse()).log()),
        ]

    with jax.numpy_rank_promotion("allow"):
        for found, expected in both(u, v):
            assert_close(found, expected)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-12), (False, 3e-6)])
@pytest.mark.parametrize("group", [lie.SE2(), lie.SE23()], ids=repr)
def test_exp_log_and_their_derivatives_hold_at_every_angle(group, x64, tolerance):
    v, change = tangents(group), tangents(group, 1)[::-1] / 3

    @jax.jit
    def ours(v, change):
        matrix, rate = jax.jvp(lambda v: group.as_matrix(group.exp(v)), (v,), (change,))
        return matrix, rate, *jax.jvp(lambda m: group.log(group.from_matrix(m)), (matrix,), (rate,))

    with jax.enable_x64(x64):
        found = ours(v, change)
    each = [
        expm_frechet(generator(group, a), generator(group, b))
        for a, b in zip(v, change, strict=True)
    ]
    for own, expected in zip(found, [*zip(*each, strict=True), v, change], strict=True):
        assert_close(own, expected, tolerance)


def test_second_derivatives_at_zero_rotation():
    group = lie.SO3()
    found = jax.jit(jax.hessian(lambda v: group.as_matrix(group.exp(v))))(np.zeros(3))
    K = [generator(group, axis) for axis in np.eye(3)]
    assert_close(found.transpose(2, 3, 0, 1), [[(a @ b + b @ a) / 2 for b in K] for a in K])


@pytest.mark.parametrize(
    "group", [lie.SE2(frame="world"), lie.SE23(), lie.SE23(frame="world")], ids=repr
)
def test_the_closed_forms_of_a_filter_follow_from_plus_and_minus(group):
    @jax.jit
    def both(u, v):
        x = group.exp(u)
        jacobian, gain = group._error_jacobian(x, v), group._error_gain(x)
        moved = jax.jacfwd(lambda w: group.minus(group._body.plus(x, w), x))(0 * v)
        return [
            (group._velocity(x, v), Block._velocity(group, x, v)),
            (group._directions(x), Block._directions(group, x)),
            (0 * moved if jacobian is None else jacobian, Block._error_jacobian(group, x, v)),
            (jnp.eye(len(v)) if gain is None else gain, moved),
            (group._as_motion(x, moved @ v), v),
        ]

    for found, expected in both(*tangents(group)[6:8]):
        assert_close(found, expected)


def test_roll_pitch_and_yaw_are_those_of_scipy_at_gimbal_lock_too():
    so3, angles = lie.SO3(), np.array([[0.3, -1.2, 2.9], [-3, 0.1, -2], [0.4, np.pi / 2, 1]])
    q, expected = so3.from_rpy(angles), Rotation.from_euler("xyz", angles).as_matrix()
    assert_close(so3.as_matrix(q), expected)
    assert_close(so3.as_rpy(-q)[:2], angles[:2])
    assert_close(so3.as_matrix(so3.from_rpy(so3.as_rpy(q))), expected)


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"SE3.plus: delta must have shape \(..., 6\)"):
        lie.SE3().plus(lie.SE3().identity(), np.zeros(7))
    with pytest.raises(ValueError, match='frame must be "body" or "world"'):
        lie.SO3(frame="left")


def test_only_the_differences_of_angles_wrap():
    space, x, origin = with_angles([0], 2), jnp.array([3.0, 3.0]), jnp.array([-3.0, -3.0])
    assert_close(space.minus(x, origin), [6 - 2 * np.pi, 6])
    assert_close(space.plus(x, x), [6, 6])
    assert_close(space.unwrap_about(origin, x), [3 - 2 * np.pi, 3])
