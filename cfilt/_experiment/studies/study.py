"""What `monte_carlo` returns."""

from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from cfilt._experiment.studies.chunks import Totals, is_average
from cfilt._math.averages import Average
from cfilt._math.times import Times
from cfilt._model.status import Status


class Interval(NamedTuple):
    """The ends of a confidence interval, each shaped like what it bounds."""

    low: Float[Array, "..."]
    high: Float[Array, "..."]


class Bounds(eqx.Module):
    """A confidence `Interval` for each entry of the `Study`'s field of the same name."""

    bias: Interval
    rmse: Interval
    predicted_std: Interval
    nees: Interval
    nis: dict[str, Interval]
    reduced: PyTree[Interval]


class Study(eqx.Module):
    """Averages over the runs that succeeded. An entry is NaN if no run had a value for it.

    Attributes:
        bias: The mean of the estimate less the truth.
        rmse: The root of that error's mean square.
        predicted_std: What the filter claims that to be: the root of its mean variance.
        nees: The mean normalized estimation error squared. For an honest filter it is the size of
            the state, or the rank of a singular covariance.
        nis: The mean of each sample's `nis`, by sensor name.
        reduced: The mean of what `reduce` returned.
        bounds: How far each of these can be trusted, going by the spread between the runs.
        runs: How many runs there were, the failed ones included.
        failed: How many of them failed.
        status: Whether all succeeded, and if not, why the first failed.
    """

    _times: Times
    bias: Float[Array, "rows n"]
    rmse: Float[Array, "rows n"]
    predicted_std: Float[Array, "rows n"]
    nees: Float[Array, " rows"]
    nis: dict[str, Float[Array, " samples"]]
    reduced: PyTree
    bounds: Bounds
    runs: int = eqx.field(static=True)
    failed: Int[Array, ""]
    status: Status

    @property
    def times(self) -> Any:
        """As in `Estimate`."""
        return self._times.as_given()


@eqx.filter_jit
def study_of(totals: Totals, runs: int, confidence: float) -> Study:
    def interval(average: Average) -> Interval:
        reach = NormalDist().inv_cdf((1 + confidence) / 2) * average.standard_error()
        return lax.stop_gradient(Interval(average.value() - reach, average.value() + reach))

    def root(square: Array) -> Array:
        return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))

    def figures(each: Any) -> tuple[Any, ...]:
        (bias, square, variance, *rest), reduced = jax.tree.map(
            each, totals[:2], is_leaf=is_average
        )
        return bias, *jax.tree.map(root, (square, variance)), *rest, reduced

    preface = "Runs failed; with throw=False they are counted and left out. The first: "
    bias, rmse, std, nees, nis, reduced = figures(Average.value)
    bounds, status = Bounds(*figures(interval)), totals.status._prefixed(preface)
    return Study(
        totals.times, bias, rmse, std, nees, nis, reduced, bounds, runs, totals.failed, status
    )
