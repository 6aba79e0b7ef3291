"""L-BFGS and its line search within bounds, on quadratics whose minima are known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cfilt._solvers.lbfgs import LBFGS, AbstractDescent, Point

HESSIAN, CENTER = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]]), np.array([3.0, -1, 0.5])
INF = np.inf


class Bounded(AbstractDescent):
    """L-BFGS without a preconditioner, which restarts when the active bounds change."""

    def __init__(self, bound, wolfe):
        self.bound, self.wolfe = bound, wolfe

    def active(self, point):
        return (abs(point.x) == self.bound) & (point.x * point.gradient <= 0)

    def free_gradient(self, point):
        return jnp.where(self.active(point), 0, point.gradient)

    def slack(self, value):
        return 1e-12

    def next_line(self, search, point):
        same = (self.active(point) == self.active(search.best)).all()
        lbfgs = jax.lax.cond(same, lambda: search.memory, lambda: LBFGS.empty(point.x))
        direction, lbfgs = lbfgs.direction(point.x, self.free_gradient(point))
        return self.line(point, lbfgs, direction, jnp.ones(()))


@partial(jax.jit, static_argnums=0)
def _solve(wolfe, start, bound, wall, max_steps):
    """The loss is NaN outside the bound, and where `x[0]` exceeds `wall`."""

    def evaluate(x):
        gradient = HESSIAN @ (x - CENTER)
        allowed = (abs(x) <= bound).all() & (x[0] <= wall)
        return Point(x, jnp.where(allowed, gradient @ (x - CENTER) / 2, jnp.nan), gradient)

    def done(point):
        return abs(descent.free_gradient(point)).max() < 1e-10

    descent = Bounded(bound, wolfe)
    return descent.run(evaluate, descent.begin(start, LBFGS.empty(start)), done, max_steps)[0]


@pytest.fixture(params=[True, False], ids=["Wolfe", "backtracking"])
def solve(request):
    return partial(_solve, request.param)


@pytest.mark.parametrize("start", [[0.0, 0, 0], [-50.0, 20, 9]], ids=["inside", "outside"])
@pytest.mark.parametrize(
    ("bound", "minimum"),
    [
        ([INF, INF, INF], CENTER),
        ([10.0, 10, 10], CENTER),
        ([1, INF, INF], [1, 1 / 3, -1 / 6]),
        ([INF, 0, INF], [2.5, 0, 0]),
        ([INF, 0.5, INF], [2.75, -0.5, 0.25]),
        ([1, 0.1, 0.01], [1, 0.1, -0.01]),
    ],
)
def test_the_minimum_within_the_bounds(solve, start, bound, minimum):
    found = solve(np.array(start), np.array(bound), INF, 100)
    assert_allclose(found.x, minimum, atol=1e-9)
    assert (abs(found.x) <= np.array(bound)).all()


def test_no_steps_give_the_start_projected_onto_the_bounds(solve):
    found = solve(np.array([-5, 0.5, 2]), np.ones(3), INF, 0)
    assert found.x.tolist() == [-1, 0.5, 1]
    assert found.finite


def test_a_point_where_the_loss_is_nan_is_never_accepted(solve):
    start, found = (solve(np.zeros(3), np.full(3, INF), 0.5, steps) for steps in (0, 100))
    assert found.value < start.value
    assert 0.49 < found.x[0] <= 0.5


def test_a_start_where_the_loss_is_nan_ends_the_search(solve):
    found = solve(np.ones(3), np.full(3, INF), 0.5, 100)
    assert not found.finite
    assert found.x.tolist() == [1, 1, 1]
