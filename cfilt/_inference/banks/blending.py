"""From the members' estimates to that of their mixture."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfilt._inference.estimate import Estimate, Innovations, Tracked
from cfilt._inference.innovations import innovations_of
from cfilt._inference.problem import Problem
from cfilt._math.belief import unbounded
from cfilt._math.linearize import near
from cfilt._math.mixture import Standing, Weights, average, merged, normalized, posterior
from cfilt._math.transition import Moments
from cfilt._model.model import angle_mask
from cfilt._model.status import Status

T = TypeVar("T")


class Forecast(NamedTuple):
    """A member's prediction of each sample of one sensor, and its weight until then."""

    expected: Float[Array, "*models samples m"]
    standing: Standing


class Contribution(NamedTuple):
    estimate: Estimate
    standing: Standing  # at each row
    forecasts: dict[str, Forecast]
    likelihood: Weights


def blended(problem: Problem, contributions: Contribution, status: Status) -> Estimate:
    """Everything in `contributions` has a leading axis over the members."""
    members, standings, forecasts, likelihoods = contributions
    shares = posterior(standings)
    angles = angle_mask(problem.model, members.mean.shape[-1])
    beliefs = _aligned(shares, Moments(members.mean, members.cov), angles)
    mean, cov = _merged(shares, beliefs)
    innovations = {
        name: _innovations(problem, name, own, forecasts[name])
        if name in forecasts
        else _first(own)
        for name, own in members.innovations.items()
    }
    tracked = members.tracked and _tracked(
        shares, members.tracked, beliefs.mean - mean[None], angles
    )
    log_likelihood = normalized(likelihoods)[1].as_log()
    times = _first(members._times)
    return Estimate(
        times, mean, cov, log_likelihood, innovations, tracked, status, shares.T, members
    )


def _aligned(shares: Float[Array, "models rows"], members: Moments, angles: Any) -> Moments:
    """Each row's angles, on the branch of its likeliest member."""
    return near(members.mean[shares.argmax(0), jnp.arange(shares.shape[1])], members, angles)


def _merged(shares: Float[Array, "models ..."], members: Moments) -> Moments:
    """What is unknown to any member that may hold is unknown to the mixture."""
    unknown = jnp.isinf(members.cov)
    mean, cov = merged(shares, members._replace(cov=jnp.where(unknown, 0, members.cov)))
    unknown = average(shares, unknown.any(-1).astype(cov.dtype)) > 0
    return Moments(mean, jnp.vectorize(unbounded, signature="(n,n),(n)->(n,n)")(cov, unknown))


def _first(tree: T) -> T:
    return jax.tree.map(lambda part: part[0], tree)


def _innovations(problem: Problem, name: str, own: Innovations, forecast: Forecast) -> Innovations:
    shares, missing = posterior(forecast.standing), jnp.isnan(own.residual[0])
    cov = _merged(shares, Moments(forecast.expected, own.cov)).cov
    residual = average(shares, jnp.where(missing[None], 0, own.residual))
    residual = jnp.where(missing, jnp.nan, residual)
    return innovations_of(problem, problem.channel(name), residual, cov, None, own.rejected[0])


def _tracked(
    shares: Float[Array, "models rows"],
    own: Tracked,
    apart: Float[Array, "models rows n"],
    angles: Any,
) -> Tracked:
    """`apart` is each member's estimate of `x(t)`, less the mixture's."""
    parts = (own.mean, own.cov, own.cross_cov)
    means, covs, crosses = (jnp.where(jnp.isnan(part), 0, part) for part in parts)
    means = _aligned(shares, Moments(means, covs), angles).mean
    mean, cov = _merged(shares, Moments(means, covs))
    spread = apart[:, :, None, :, None] * (means - mean[None])[..., None, :]
    found = zip(parts, (mean, cov, average(shares, crosses + spread)), strict=True)
    return Tracked(_first(own._times), *(jnp.where(jnp.isnan(a[0]), jnp.nan, b) for a, b in found))
