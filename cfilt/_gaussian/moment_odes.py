"""The differential equations of a transition, where coefficients vary in time or with the state.

Each solve is for a transition, never for the covariance, so a wide prior cannot make it stiff. See
Särkkä and Solin, "Applied Stochastic Differential Equations", chapters 6, 9 and 10.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cfilt._base.control_flow import remat, save_for_backward
from cfilt._base.linalg import (
    deviations,
    diagonal,
    fastest_rate,
    mask_rows_cols,
    matmul,
    matvec,
    outer,
    pad_to,
    peak_of,
    reach,
    reciprocal,
    sandwich,
    symmetrize,
    vecmat,
)
from cfilt._gaussian.discretize import Drift
from cfilt._gaussian.information import InformationForm
from cfilt._gaussian.linearize import Affine
from cfilt._gaussian.manifold import Euclidean, Manifold, Point
from cfilt._gaussian.ode import Integrator, check_equal_steps, integrate, is_euler, rk_step
from cfilt._gaussian.state import Moments, Transition, with_charts

Time = Float[Array, ""]
Unwrapped = dict[str, Float[Array, " m"]]  # the signals that have angles, by sensor

_NEGLIGIBLE = 0.01  # as a fraction of a standard deviation
ANGLE_SCALE = 100.0  # radians; an angle that only chooses a branch needs few digits


class _Scales(NamedTuple):
    """Rough magnitudes, against which the solver measures its errors."""

    transition: Transition  # of each entry, in its own units
    duration: Float[Array, ""]
    max_rate: Float[Array, ""]


def solve_transition(
    integrator: Integrator, drift: Callable[[Time], Drift], start: Time, length: Float[Array, ""]
) -> tuple[Transition, Int[Array, ""]]:
    """The transition of `drift`, whose `B` is one column that already holds the inputs."""

    def rate(t: Time, so_far: Transition) -> Transition:
        return _transition_rate(drift(t), so_far)

    peak: Drift = peak_of(drift, start, length)
    typical, _, max_rate = _scales(peak, length)
    end, failure = integrate(integrator, rate, _identity(peak), start, length, typical, max_rate)
    return end._replace(keep=peak.keep()), failure


class NonlinearDrift(Protocol):
    """Its `angles` are followed along the mean without wrapping, and choose its branches."""

    manifold: Manifold
    size: int  # of its value: the tangent components of `x`, and any running integrals

    def with_inputs(self, u: Float[Array, " inputs"]) -> "NonlinearDrift": ...

    def linearize(self, t: Time, around: Moments, angles: Unwrapped) -> Affine:
        """Its value is the mean's drift. The Jacobian and the noise are those of the error."""

    def angle_rates(self, t: Time, x: Point, velocity: Point) -> Unwrapped: ...


class Pieces(NamedTuple):
    """The consecutive parts of an interval, in each of which the inputs are held."""

    start: Float[Array, "*epochs pieces"]
    length: Float[Array, "*epochs pieces"]
    inputs: Float[Array, "*epochs pieces inputs"]

    @staticmethod
    def whole(start: Time, length: Float[Array, ""], inputs: Float[Array, " inputs"]) -> "Pieces":
        return Pieces(start[None], length[None], inputs[None])


class _Flow(NamedTuple):
    """The solution so far, or its rate. Beside `x`, the last two cover the running integrals."""

    A: Float[Array, "dynamic n"]
    moved: Point  # how far the mean's stored components have come
    Q: Float[Array, "dynamic dynamic"]
    angles: Unwrapped


class _LinearizedODE(NamedTuple):
    """The equations of a `_Flow` that starts from `initial`."""

    function: NonlinearDrift
    initial: Moments

    def identity(self, angles: Unwrapped) -> _Flow:
        (mean, P), size = self.initial, self.function.size
        moved = jnp.zeros(size + len(mean) - len(P), P.dtype)
        A, Q = jnp.eye(size, len(P), dtype=P.dtype), jnp.zeros((size, size), P.dtype)
        return _Flow(A, moved, Q, angles)

    def moments(self, so_far: _Flow) -> Moments:
        (mean, P), n = self.initial, len(self.initial.cov)
        x = mean + so_far.moved[: len(mean)]
        return Moments(x, sandwich(so_far.A[:n], P) + so_far.Q[:n, :n])

    def drift(self, t: Time, around: Moments, angles: Unwrapped) -> Drift:
        once = lax.optimization_barrier  # or XLA computes these again for each use
        around = around._replace(mean=once(around.mean))
        value, jacobian, Q, *_ = self.function.linearize(t, around, angles)
        return Drift(once(jacobian), once(value)[:, None], Q)

    def first_rate(self, t: Time, x: Point, now: Drift) -> _Flow:
        """The rate of a flow that starts at `x`, where the drift is `now`."""
        velocity = self.function.manifold.velocity(x, now.B[:, 0])
        turning = lax.stop_gradient(self.function.angle_rates(t, x, velocity[: len(x)]))
        return _Flow(now.F, velocity, now.Q, turning)

    def rate(self, least_variances: Float[Array, " n"], t: Time, so_far: _Flow) -> _Flow:
        (x, cov), n = self.moments(so_far), len(self.initial.cov)
        # Sigma points about a variance that has decayed away would give a Jacobian of mere noise.
        cov = mask_rows_cols(cov, diagonal(cov) > least_variances)
        now = self.drift(t, Moments(x, cov), so_far.angles)
        A, Q = matmul(now.F, so_far.A[:n]), now.lyapunov(so_far.Q) + now.Q
        return self.first_rate(t, x, now)._replace(A=A, Q=Q)

    def transition(self, end: _Flow) -> Transition:
        manifold, mean = self.function.manifold, self.initial.mean
        change = end.A - np.eye(*end.A.shape, dtype=end.A.dtype)
        b = manifold.plain(end.moved) - matvec(change, manifold.plain(mean))
        transition = Transition(end.A, b, end.Q, Drift(end.A, b, end.Q).keep())
        return with_charts(transition, manifold, None, mean + end.moved[: len(mean)])

    def projected(self, end: _Flow) -> _Flow:
        """With the mean back on the manifold, which a solver has left slightly."""
        manifold, mean = self.function.manifold, self.initial.mean
        last = manifold.projected(mean + end.moved[: len(mean)], mean)
        return end._replace(moved=manifold.with_curved(manifold.plain(end.moved), last - mean))


def solve_linearized(
    integrator: Integrator,
    function: NonlinearDrift,
    initial: Moments,
    angles: Unwrapped,
    pieces: Pieces,
) -> tuple[Transition, Unwrapped, Int[Array, ""]]:
    """The transition of a drift that is linearized about the Gaussian as that moves.

    On a manifold it is that of the error. Only equal steps take more than one piece.
    """
    ode = _LinearizedODE(function, initial)
    solve = _solve_adaptively if integrator.steps is None else _solve_in_equal_steps
    end, failure = solve(integrator, ode, angles, pieces)
    return ode.transition(end), end.angles, failure


def _solve_adaptively(
    integrator: Integrator, ode: _LinearizedODE, angles: Unwrapped, pieces: Pieces
) -> tuple[_Flow, Int[Array, ""]]:
    """The mean is solved for with its Jacobian, so that the steps suit both at an equilibrium."""
    (start,), (length,), _ = pieces
    manifold, (mean, P) = ode.function.manifold, ode.initial
    first = lax.stop_gradient(ode.drift(start, ode.initial, angles))
    typical, _, max_rate = _scales(jax.tree.map(abs, first), length)
    if isinstance(manifold, Euclidean):
        typical = _widened_to(typical, ode.initial)
    else:
        typical = _widened_for_turning(typical, manifold, ode.initial)
        max_rate = jnp.maximum(max_rate, lax.stop_gradient(manifold.turn_rate(mean, first.B[:, 0])))
    angle_scales = {name: jnp.full_like(own, ANGLE_SCALE) for name, own in angles.items()}
    scales = _Flow(typical.A, typical.b, typical.Q, angle_scales)
    rate = functools.partial(
        ode.rate, float(jnp.finfo(P.dtype).eps) * diagonal(typical.Q)[: len(P)]
    )
    end, failure = integrate(
        integrator, rate, ode.identity(angles), start, length, scales, max_rate
    )
    return ode.projected(end), failure


def _solve_in_equal_steps(
    integrator: Integrator, ode: _LinearizedODE, angles: Unwrapped, pieces: Pieces
) -> tuple[_Flow, Int[Array, ""]]:
    """Each step's own transition is composed with those before it, as the epochs' would be.

    So the result does not depend on which changes of the inputs are epochs.
    """
    manifold, P = ode.function.manifold, ode.initial.cov
    steps, identity = _equal_steps(pieces, integrator.steps or 1), ode.identity(angles)

    def one_step(around: Moments, angles: Unwrapped, own: Pieces) -> tuple[_Flow, _Rates]:
        (t, h, u), x = own, around.mean
        local = _LinearizedODE(ode.function.with_inputs(u), around)
        now, start = local.drift(t, around, angles), identity._replace(angles=angles)
        first = local.first_rate(t, x, now)
        if is_euler(integrator):  # along the manifold, which is exact for a constant rate of turn
            done = jax.tree.map(lambda y, rate: y + h * rate, start, first)
            done = done._replace(moved=manifold.displacement(x, h * now.B[:, 0]))
        else:
            rate = functools.partial(local.rate, jnp.zeros(len(P), P.dtype))
            done = local.projected(rk_step(integrator, rate, start, t, h, first))
        rates = _Rates(
            abs(now.F[: len(P)]), jnp.asarray(manifold.turn_rate(x, now.B[:, 0]), h.dtype)
        )
        return done, lax.stop_gradient(jax.tree.map(lambda rate: rate * abs(h), rates))

    def and_step(so_far: _Flow, peak: _Rates, own: Pieces) -> tuple[tuple[_Flow, _Rates], None]:
        around = ode.moments(so_far)
        done, rates = one_step(around, so_far.angles, own)
        A, moved = lax.optimization_barrier(done.A), so_far.moved + done.moved
        step = Transition(A, done.moved, done.Q, Drift(A, done.moved, done.Q).keep())
        flow = _Flow(step.AX(so_far.A), moved, step.APAt(so_far.Q) + step.Q, done.angles)
        return (flow, jax.tree.map(jnp.maximum, peak, rates)), None

    if len(steps.length) == 1:
        end, peak = one_step(ode.initial, angles, jax.tree.map(lambda part: part[0], steps))
    else:
        none = _Rates(jnp.zeros_like(P), jnp.zeros((), P.dtype))
        # With a step to each piece, reverse mode stores as much as it would with an epoch to each.
        # It then need not compile this loop a second time.
        stored = save_for_backward if integrator.steps == 1 else lambda flow: flow
        step = remat(and_step)
        (end, peak), _ = lax.scan(
            lambda carry, own: step(stored(carry[0]), carry[1], own), (identity, none), steps
        )
        end = stored(end)
    longest = jnp.maximum(fastest_rate(peak.jacobian), peak.turning)
    return end, check_equal_steps(integrator, end, longest)


class _Rates(NamedTuple):
    """Magnitudes per step, which show whether the steps are too long."""

    jacobian: Float[Array, "n n"]
    turning: Float[Array, ""]


def _equal_steps(pieces: Pieces, steps: int) -> Pieces:
    if steps == 1:
        return pieces
    start, length, inputs = (jnp.repeat(part, steps, axis=0) for part in pieces)
    numbers = (np.arange(len(length)) % steps).astype(length.dtype)
    return Pieces(start + (numbers * length / steps).astype(start.dtype), length / steps, inputs)


def solve_kalman_bucy(
    integrator: Integrator,
    system: Callable[[Time], tuple[Drift, InformationForm]],
    initial: Float[Array, "n n"],
    start: Time,
    length: Float[Array, ""],
) -> tuple[tuple[Transition, InformationForm], Int[Array, ""]]:
    """The Kalman-Bucy equations, solved for every initial state at once.

    `system` gives a square drift, and the signal's information per unit of time. The matrix
    `initial` acts on the state first. The result is the transition given the signal, and the
    signal's information on the state before `initial`.
    """

    def rate(
        t: Time, so_far: tuple[Transition, InformationForm]
    ) -> tuple[Transition, InformationForm]:
        drift, (eta, J, constant) = system(t)
        A, mean, P, *_ = so_far[0]
        free = _transition_rate(drift, so_far[0])
        score, PJ = eta - matvec(J, mean), matmul(P, J)
        # The trace is Ito's correction: the held signal is smooth, and the true one is not.
        quadratic = (mean * (eta + score)).sum() - diagonal(PJ).sum()
        return (
            Transition(
                free.A - matmul(PJ, A),
                free.b + matvec(P, score),
                free.Q - symmetrize(matmul(PJ, P)),
            ),
            InformationForm(vecmat(score, A), matmul(A.T, matmul(J, A)), constant + quadratic / 2),
        )

    drift, signal = peak_of(system, start, length)
    typical, duration, max_rate = _scales(drift, length)
    typical = typical._replace(A=matmul(typical.A, abs(initial)))
    root_J = vecmat(jnp.sqrt(diagonal(signal.J) * duration), typical.A)
    scales = (
        typical._replace(b=typical.b + jnp.sqrt(diagonal(typical.Q))),
        InformationForm(root_J, outer(root_J, root_J), jnp.ones_like(length)),
    )
    first = (_identity(drift)._replace(A=initial), jax.tree.map(jnp.zeros_like, signal))
    return integrate(integrator, rate, first, start, length, scales, max_rate)


def solve_mean(
    integrator: Integrator, function: Callable[[Time], Array], start: Time, length: Float[Array, ""]
) -> tuple[Array, Int[Array, ""]]:
    """The mean of `function` over an interval; zero if the interval is empty."""
    peak, divisor = peak_of(function, start, length), jnp.where(length > 0, length, 1)
    return integrate(
        integrator, lambda t, _: function(t) / divisor, jnp.zeros_like(peak), start, length, peak
    )


def _widened_to(typical: Transition, initial: Moments) -> Transition:
    """Scales that ignore errors far below the state's own uncertainty.

    A Jacobian that is fitted to sigma points has noise at that level.
    """
    before = deviations(lax.stop_gradient(initial.cov))
    after = matvec(typical.A, before) + jnp.sqrt(diagonal(typical.Q))
    return Transition(
        typical.A + _NEGLIGIBLE * outer(after, reciprocal(before)),
        typical.b + matvec(typical.A, abs(initial.mean)),
        typical.Q + _NEGLIGIBLE**2 * outer(after, after),
    )


def _widened_for_turning(typical: Transition, manifold: Manifold, initial: Moments) -> Transition:
    """A rotation mixes the axes, so an entry near zero has the rounding error of its neighbors."""
    change = typical.A - np.eye(*typical.A.shape, dtype=typical.A.dtype)
    A = typical.A + change.max(1, keepdims=True) / 10
    cov = initial.cov + typical.Q[: len(initial.cov), : len(initial.cov)]
    A, b, Q, *_ = _widened_to(typical._replace(A=A), Moments(manifold.plain(initial.mean), cov))
    b += matvec(A, manifold.magnitudes(jnp.zeros_like(initial.mean)))
    # A curved block is measured in its stored units.
    return Transition(A, manifold.with_curved(b, jnp.ones_like(initial.mean)), Q)


def empty_transition(dynamic: int, n: int, dtype: np.dtype) -> Transition:
    """What `solve_linearized` gives for an interval of no length."""
    still = Drift(*(jnp.zeros((dynamic, columns), dtype) for columns in (n, 1, dynamic)))
    return _identity(still)._replace(keep=still.keep())


def _identity(drift: Drift) -> Transition:
    A = jnp.eye(len(drift.F), drift.F.shape[1], dtype=drift.F.dtype)
    return Transition(A, jnp.zeros_like(drift.B[:, 0]), jnp.zeros_like(drift.Q))


def _transition_rate(drift: Drift, so_far: Transition) -> Transition:
    n = drift.F.shape[1]
    return Transition(
        matmul(drift.F, so_far.A[:n]),
        matvec(drift.F, so_far.b[:n]) + drift.B[:, 0],
        drift.lyapunov(so_far.Q) + drift.Q,
    )


def _scales(peak: Drift, length: Float[Array, ""]) -> _Scales:
    d, n = peak.F.shape
    max_rate = fastest_rate(peak.F[:n])
    duration = lax.stop_gradient(jnp.minimum(abs(length), 1 / max_rate))
    A = reach(pad_to(peak.F, d, d), duration)
    deviation = matvec(A, jnp.sqrt(diagonal(peak.Q) * duration))
    b = matvec(A, peak.B[:, 0] * duration)
    return _Scales(Transition(A[:, :n], b, outer(deviation, deviation)), duration, max_rate)
