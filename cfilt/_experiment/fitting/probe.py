"""The Hessian times one direction, from exact gradients on both sides of a point.

The step is searched for until it is a set share of a standard error, so units play no part. A
second step of another length shows whether the loss is a parabola there at all. It is not along
a curved ridge or toward a bound, where the Hessian at the point gives a meaningless error bar.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfilt._experiment.fitting.landscape import Point, Precision, dot
from cfilt._math.pytrees import either

_TRIES = 14
_AGREEMENT = 0.2


class Probe(NamedTuple):
    direction: Float[Array, " n"]
    step: Float[Array, ""]
    too_short: Float[Array, ""]
    too_long: Float[Array, ""]
    longest: Float[Array, ""]  # beyond it, errors in the direction itself would be measured
    evaluations: Int[Array, ""]  # forward and backward in turn
    forward: Point  # one step ahead
    checking: Bool[Array, ""]  # the right step has been taken, and this is half of it
    product: Float[Array, " n"]  # the Hessian times the direction
    least: Float[Array, ""]  # the least curvature met, which is the most local at a bound
    lowest: Point  # of the points that lead further down; unknown if there is none
    done: Bool[Array, ""]
    parabolic: Bool[Array, ""]

    def trial(self, center: Point) -> Float[Array, " n"]:
        sign = jnp.where(self.evaluations % 2 == 0, 1, -1)
        return center.x + sign * self.step * self.direction


def begin(
    direction: Float[Array, " n"], step: Float[Array, ""], longest: Float[Array, ""]
) -> Probe:
    zero, zeros, no = jnp.zeros_like(step), jnp.zeros_like(direction), jnp.asarray(False)
    return Probe(
        direction=direction,
        step=jnp.minimum(step, longest),
        too_short=zero,
        too_long=zero + jnp.inf,
        longest=longest,
        evaluations=jnp.int32(0),
        forward=Point.unknown(zeros),
        checking=no,
        product=zeros,
        least=zero + jnp.inf,
        lowest=Point.unknown(zeros),
        done=no,
        parabolic=no,
    )


def absorb(probe: Probe, center: Point, point: Point, precision: Precision) -> Probe:
    rise, slack = point.value - center.value, precision.slack(center.value)
    falling = dot(point.gradient, point.x - center.x) < -precision.tolerance
    leads_down = point.finite & ((rise < -slack) | (falling & (rise < slack)))
    lowest = either(leads_down & (point.value < probe.lowest.value), point, probe.lowest)
    probe = probe._replace(evaluations=probe.evaluations + 1, lowest=lowest)

    product = (probe.forward.gradient - point.gradient) / (2 * probe.step)
    product = jnp.where(probe.forward.finite & point.finite, product, jnp.nan)
    # From one plateau a step may reach another, and only the values show what lies between.
    leapt = abs(probe.forward.value - center.value + rise) > 1 + slack
    resized = _resized(probe, product, leapt, precision)
    paired = either(probe.checking, _checked(probe, product), resized)
    return either(probe.evaluations % 2 == 1, probe._replace(forward=point), paired)


def _resized(
    probe: Probe, product: Float[Array, " n"], leapt: Bool[Array, ""], precision: Precision
) -> Probe:
    low, high = precision.probes
    curvature = abs(dot(product, probe.direction))
    least = jnp.where(leapt, 1.0, 0.0)
    reach = jnp.maximum(probe.step * jnp.sqrt(curvature), least)  # in standard errors
    short, right = reach < low, (low <= reach) & (reach <= high)
    too_short = jnp.where(short, probe.step, probe.too_short)
    too_long = jnp.where(short, probe.too_long, probe.step)

    factor = jnp.where(jnp.isnan(reach), 0.01, jnp.clip((low * high) ** 0.5 / reach, 1e-3, 1e3))
    bracketed = (too_short > 0) & jnp.isfinite(too_long)
    step = jnp.where(bracketed, jnp.sqrt(too_short) * jnp.sqrt(too_long), factor * probe.step)
    hopeless = (short & (probe.step >= probe.longest)) | (probe.evaluations >= 2 * _TRIES)
    return probe._replace(
        step=jnp.where(right, probe.step / 2, jnp.minimum(step, probe.longest)),
        too_short=too_short,
        too_long=too_long,
        checking=right,
        product=product,
        least=jnp.where(leapt, probe.least, jnp.fmin(probe.least, curvature)),
        done=hopeless & ~right,
    )


def _checked(probe: Probe, product: Float[Array, " n"]) -> Probe:
    coarse, fine = dot(probe.product, probe.direction), dot(product, probe.direction)
    return probe._replace(
        product=(4 * product - probe.product) / 3,  # Richardson's: an error of fourth order
        least=jnp.fmin(probe.least, abs(fine)),
        done=jnp.asarray(True),
        parabolic=abs(coarse - fine) < _AGREEMENT * fine,
    )
