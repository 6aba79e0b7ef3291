"""The Hessian of a loss in factored form, from central differences of exact gradients.

It gives the standard errors, and shows whether a point is a minimum. The loss is minus a
log-density, so a rise of `d**2 / 2` is a distance of `d` standard errors.

The coordinates are taken in turn, as in Cholesky's method. Each is probed along the direction that
is conjugate to the earlier ones, so a ridge is measured directly and is not left as the difference
of large numbers. The step of each Hessian-vector product (HVP) is adjusted until it is a set
fraction of a standard error, so units play no part. A second step of half the length shows whether
the loss is quadratic there. It is not along a curved ridge or toward a bound, where the Hessian at
the point would give a meaningless standard error. Along a ridge, all the coordinates that move lose
theirs. A weak coordinate loses only its own, and its local curvature still widens the others'.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from cfilt._solvers.backend import matvec, namespace, select, vecmat
from cfilt._solvers.lbfgs import Point, Scalar, Vector, dot

_TRIES = 14  # the most step lengths that one product tries
_AGREEMENT = 0.2  # the relative difference allowed between the curvatures at two step lengths
_RIDGE = 0.03  # of a coordinate's curvature, what the earlier ones leave unexplained along a ridge
_LOCAL = 0.03  # of a typical move; over this much even a weak coordinate is quadratic
_LEAST_REACH = 1e-3  # of a typical move; a direction that is flat over less may lead anywhere
_INVOLVED = 0.05  # a coordinate with this share in a ridge is undetermined too


class Precision(NamedTuple):
    """What a dtype can resolve."""

    eps: float
    tolerance: float  # how far above the minimum the loss of a converged fit may be
    target: float  # how far above it a search stops, which is well within the tolerance
    noise: float  # a difference of losses that may be rounding; gradients are trusted below it
    probes: tuple[float, float]  # the range of steps that measure curvature, in standard errors

    def slack(self, value: Scalar) -> Scalar:
        return namespace(value).maximum(self.noise, 30 * self.eps * abs(value))


SINGLE = Precision(2.0**-23, tolerance=0.02**2 / 2, target=2e-6, noise=0.05, probes=(0.05, 0.25))
DOUBLE = Precision(2.0**-52, tolerance=0.001**2 / 2, target=1e-11, noise=1e-6, probes=(0.01, 0.1))


class Scaling(NamedTuple):
    precision: Precision
    scale: Callable[[Vector], Vector]  # a typical move of each coordinate from a point


class FiniteDifferenceHVP(NamedTuple):
    """One Hessian-vector product, which asks for a forward and a backward point in turn."""

    direction: Vector
    step: Scalar
    too_short: Scalar
    too_long: Scalar
    longest: Scalar  # a longer step would measure errors in the direction itself
    reach: Scalar  # the step that takes some coordinate a typical move away
    evaluations: Int[Array, ""]
    forward: Point
    lowest: Point  # the lowest point met that leads further down; unknown if there is none
    product: Vector
    least: Scalar  # the least curvature met, which near a bound is the most local one
    checking: Bool[Array, ""]  # the right step has been taken, and `step` is half of it
    localizing: Bool[Array, ""]  # the two have disagreed, and `step` is a last and local one
    done: Bool[Array, ""]
    quadratic: Bool[Array, ""]

    @staticmethod
    def start(
        direction: Vector, step: Scalar, longest: Scalar, reach: Scalar
    ) -> "FiniteDifferenceHVP":
        xp = namespace(direction)
        zero, zeros, no = xp.zeros_like(step), xp.zeros_like(direction), xp.asarray(False)
        inf, unknown = zero + xp.inf, Point.unknown(zeros)
        steps = (xp.minimum(step, longest), zero, inf, longest, reach, xp.int32(0))
        return FiniteDifferenceHVP(direction, *steps, unknown, unknown, zeros, inf, no, no, no, no)

    def tell(self, center: Point, point: Point, precision: Precision) -> "FiniteDifferenceHVP":
        rise, slack = point.value - center.value, precision.slack(center.value)
        falling = dot(point.gradient, point.x - center.x) < -precision.tolerance
        leads_down = point.finite & ((rise < -slack) | (falling & (rise < slack)))
        lowest = select(leads_down & (point.value < self.lowest.value), lambda: point, self.lowest)
        hvp, xp = self._replace(evaluations=self.evaluations + 1, lowest=lowest), namespace(point.x)

        def paired() -> FiniteDifferenceHVP:
            product = (hvp.forward.gradient - point.gradient) / (2 * hvp.step)
            product = xp.where(hvp.forward.finite & point.finite, product, xp.nan)
            # From one plateau a step may reach another, and only the values show what lies between.
            jumped = abs(hvp.forward.value - center.value + rise) > 1 + slack
            resized = hvp._resized(product, jumped, precision)
            return select(hvp.checking, lambda: hvp._checked(product), resized)

        return select(hvp.evaluations % 2 == 0, paired, hvp._replace(forward=point))

    def _resized(
        self, product: Vector, jumped: Bool[Array, ""], precision: Precision
    ) -> "FiniteDifferenceHVP":
        xp, (low, high) = namespace(product), precision.probes
        curvature = abs(dot(product, self.direction))
        # The length of the step, in standard errors.
        size = xp.maximum(self.step * xp.sqrt(curvature), xp.where(jumped, 1.0, 0.0))
        short, right = size < low, (low <= size) & (size <= high)
        too_short = xp.where(short, self.step, self.too_short)
        too_long = xp.where(short, self.too_long, self.step)

        factor = xp.where(xp.isnan(size), 0.01, xp.clip((low * high) ** 0.5 / size, 1e-3, 1e3))
        bracketed = (too_short > 0) & xp.isfinite(too_long)
        step = xp.where(bracketed, xp.sqrt(too_short) * xp.sqrt(too_long), factor * self.step)
        exhausted = (short & (self.step >= self.longest)) | (self.evaluations >= 2 * _TRIES)
        return self._replace(
            step=xp.where(right, self.step / 2, xp.minimum(step, self.longest)),
            too_short=too_short,
            too_long=too_long,
            checking=right,
            product=product,
            least=xp.where(jumped, self.least, xp.fmin(self.least, curvature)),
            done=exhausted & ~right,
        )

    def _checked(self, product: Vector) -> "FiniteDifferenceHVP":
        xp = namespace(product)
        coarse, fine = dot(self.product, self.direction), dot(product, self.direction)
        quadratic = ~self.localizing & (abs(coarse - fine) < _AGREEMENT * fine)
        return self._replace(
            step=xp.minimum(self.step, _LOCAL * self.reach),
            # Richardson extrapolation is of fourth order.
            product=xp.where(quadratic, (4 * product - self.product) / 3, product),
            least=xp.fmin(self.least, abs(fine)),
            localizing=xp.asarray(True),
            done=quadratic | (self.step <= _LOCAL * self.reach),
            quadratic=quadratic,
        )


class HessianEstimate(NamedTuple):
    """The Hessian at `center`. Until it is `done`, `tell` it the loss at each `trial`."""

    center: Point
    coordinate: Int[Array, ""]  # the one that is being probed
    hvp: FiniteDifferenceHVP
    root: Float[Array, "n n"]  # the covariance is root' root; a flat direction's row is zero
    products: Float[Array, "n n"]  # the Hessian times each row of the root
    basis: Float[Array, "n n"]  # the root, with the flat directions filled in
    undetermined: Bool[Array, " n"]
    falling: Bool[Array, ""]  # the loss may still fall along a direction that has no minimum
    lowest: Vector  # where the search should resume

    @staticmethod
    def start(center: Point, scaling: Scaling) -> "HessianEstimate":
        xp = namespace(center.x)
        n, index = len(center.x), xp.int32(0)
        zeros, flags = xp.zeros((n, n), center.x.dtype), xp.zeros(n, bool)
        hvp = _start_hvp(index, center, zeros, zeros, scaling)
        return HessianEstimate(center, index, hvp, zeros, zeros, zeros, flags, flags[0], center.x)

    @property
    def trial(self) -> Vector:
        sign = namespace(self.root).where(self.hvp.evaluations % 2 == 0, 1, -1)
        return self.center.x + sign * self.hvp.step * self.hvp.direction

    @property
    def done(self) -> Bool[Array, ""]:
        return self.coordinate == len(self.root)

    @property
    def predicted_decrease(self) -> Scalar:
        """How much a Newton step would lower the loss: half the squared Newton decrement."""
        whitened = matvec(self.root, self.center.gradient)
        return namespace(whitened).where(self.falling, math.inf, dot(whitened, whitened) / 2)

    def tell(self, point: Point, scaling: Scaling) -> "HessianEstimate":
        told = self._replace(hvp=self.hvp.tell(self.center, point, scaling.precision))
        return select(told.hvp.done, lambda: told._next_coordinate(scaling), told)

    def _next_coordinate(self, scaling: Scaling) -> "HessianEstimate":
        center, index, hvp = self.center, self.coordinate, self.hvp
        coupling, xp = self.products[:, index], namespace(self.root)
        is_current = xp.arange(len(coupling), dtype=index.dtype) == index
        explained = dot(coupling, coupling)
        typical, is_ridge = scaling.scale(center.x)[index], hvp.least < _RIDGE * explained
        # Repeat Gram-Schmidt, since the direction's own product was not known the first time.
        overlap = matvec(self.root, hvp.product)
        direction = hvp.direction - vecmat(overlap, self.root)
        product = hvp.product - vecmat(overlap, self.products)
        curvature, slope = dot(direction, product), dot(center.gradient, hvp.direction)
        is_resolved = curvature > _least_resolved(coupling, scaling)
        # Toward a bound, the slope falls off as fast as the curvature.
        local = curvature * hvp.reach**2
        is_interior = (abs(slope) * hvp.reach < local / 8) & (local > scaling.precision.eps**0.5)
        is_weak = hvp.localizing & ~hvp.quadratic & is_resolved & is_interior & ~is_ridge
        curved = (hvp.quadratic & is_resolved) | is_weak
        row, is_filled = direction / xp.sqrt(curvature), (is_current & curved)[:, None]
        root = xp.where(is_filled, row[None], self.root)
        products = xp.where(is_filled, product[None] / xp.sqrt(curvature), self.products)

        shares = hvp.direction**2 * (self.products**2).sum(0)
        involved = (is_ridge & (shares > _INVOLVED**2 * explained)) | is_current
        # The weak coordinate is the one that moves farthest, which may be an earlier one.
        moves = abs(hvp.direction) / scaling.scale(center.x)
        lost = xp.where(curved, is_weak & (moves == moves.max()), involved)
        # A ridge may be far longer than it is wide, so its slope counts over a whole typical move.
        move = xp.maximum(typical, 1)
        inclined = (move * slope) ** 2 / 2 > scaling.precision.tolerance
        unexplored = hvp.longest < _LEAST_REACH * typical
        scaled = xp.where(curved & ~is_weak, row, xp.minimum(move, explained**-0.5) * hvp.direction)
        escapes = (~curved | is_weak) & hvp.lowest.finite
        return self._replace(
            coordinate=index + 1,
            hvp=_start_hvp(xp.minimum(index + 1, len(root) - 1), center, root, products, scaling),
            root=root,
            products=products,
            basis=xp.where(is_current[:, None], scaled[None], self.basis),
            undetermined=self.undetermined | lost,
            falling=self.falling | escapes | (~curved & (inclined | unexplored)),
            lowest=xp.where(escapes, hvp.lowest.x, self.lowest),
        )


def _start_hvp(
    index: Int[Array, ""], center: Point, root: Array, products: Array, scaling: Scaling
) -> FiniteDifferenceHVP:
    """Start the product along coordinate `index`, made conjugate to the rows of `root`."""
    precision, coupling, xp = scaling.precision, products[:, index], namespace(root)
    axis = (xp.arange(len(root), dtype=index.dtype) == index).astype(root.dtype)
    direction = axis - vecmat(coupling, root)
    longest = xp.minimum(
        xp.maximum(abs(center.x[index]), 1) / precision.eps**0.5,
        precision.probes[1] / xp.sqrt(_least_resolved(coupling, scaling)),
    )
    # This step is right for a log-variance if the loss is about the number of measurements.
    step = precision.probes[1] * scaling.scale(center.x)[index] / xp.sqrt(1 + abs(center.value))
    return FiniteDifferenceHVP.start(
        direction, step, longest, 1 / abs(direction / scaling.scale(center.x)).max()
    )


def _least_resolved(coupling: Vector, scaling: Scaling) -> Scalar:
    """The least curvature that can be told from what the earlier coordinates account for."""
    return scaling.precision.eps ** (2 / 3) * dot(coupling, coupling)
