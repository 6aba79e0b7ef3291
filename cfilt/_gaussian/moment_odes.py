"""The differential equations of a transition, where coefficients vary in time or with the state.

Each solve is for a transition, never for the covariance, so a wide prior cannot make it stiff. See
Särkkä and Solin, "Applied Stochastic Differential Equations", chapters 6, 9 and 10.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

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
from cfilt._gaussian.ode import Integrator, integrate
from cfilt._gaussian.state import Moments, Transition

Time = Float[Array, ""]
Unwrapped = dict[str, Float[Array, " m"]]  # the signals that have angles, by sensor

_NEGLIGIBLE = 0.01  # as a fraction of a standard deviation
_ANGLE_SCALE = 100.0  # radians; an angle that only chooses a branch needs few digits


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

    def linearize(self, t: Time, around: Moments, angles: Unwrapped) -> Affine: ...

    def angle_rates(
        self, t: Time, x: Float[Array, " n"], velocity: Float[Array, " n"]
    ) -> Unwrapped: ...


def solve_linearized(
    integrator: Integrator,
    function: NonlinearDrift,
    initial: Moments,
    angles: Unwrapped,
    start: Time,
    length: Float[Array, ""],
) -> tuple[Transition, Unwrapped, Int[Array, ""]]:
    """The transition of a drift that is linearized about the Gaussian as that moves.

    The mean is solved for together with its Jacobian, so the steps suit both at an equilibrium.
    """
    (mean, P), n = initial, len(initial.cov)

    def drift(t: Time, around: Moments, angles: Unwrapped) -> Drift:
        once = lax.optimization_barrier  # or XLA computes these again for each use
        around = around._replace(mean=once(around.mean))
        value, jacobian, Q, *_ = function.linearize(t, around, angles)
        return Drift(once(jacobian), once(value)[:, None], Q)

    def rate(t: Time, state: tuple[Transition, Unwrapped]) -> tuple[Transition, Unwrapped]:
        """Here `b` is how far the mean has moved."""
        so_far, angles = state
        x, cov = mean + so_far.b[:n], sandwich(so_far.A[:n], P) + so_far.Q[:n, :n]
        # Sigma points about a variance that has decayed away would give a Jacobian of mere noise.
        resolved = diagonal(cov) > float(jnp.finfo(cov.dtype).eps) * diagonal(typical.Q)[:n]
        now = drift(t, Moments(x, mask_rows_cols(cov, resolved)), angles)
        turning = lax.stop_gradient(function.angle_rates(t, x, now.B[:n, 0]))
        return _transition_rate(now, so_far)._replace(b=now.B[:, 0]), turning

    peak: Drift = jax.tree.map(abs, lax.stop_gradient(drift(start, initial, angles)))
    (typical, _, max_rate), identity = _scales(peak, length), _identity(peak)
    typical = _widened_to(typical, initial)
    scales = typical, {name: jnp.full_like(own, _ANGLE_SCALE) for name, own in angles.items()}
    (end, angles), failure = integrate(
        integrator, rate, (identity, angles), start, length, scales, max_rate
    )
    b = end.b - matvec(end.A - identity.A, mean)
    return Transition(end.A, b, end.Q, peak.keep()), angles, failure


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
        A, mean, P, _ = so_far[0]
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
