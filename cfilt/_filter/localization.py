"""`Localization`: which measurements update each state of an ensemble, and by how much."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfilt._base.linalg import pad_to
from cfilt._base.status import EAGER, Checks
from cfilt._base.times import is_traced
from cfilt._filter.measurement import by_sample, check_diagonal, measurements_of
from cfilt._filter.problem import Problem
from cfilt._gaussian.ensemble_transform import gaspari_cohn_root
from cfilt._model.coerce import MAX_STATES, AnyArray, as_count, as_floats, as_numbers, as_scalar
from cfilt._model.types import ArrayLike, ScalarLike


class Neighbors(NamedTuple):
    """The components of one sensor that are nearest to each state."""

    components: Int[AnyArray, "n k"]
    distances: Float[AnyArray, "n k"]
    nearest_state: Int[AnyArray, " m"]
    reach: Float[AnyArray, ""]  # up to this distance none is left out, unless the user chose so


class Localization(eqx.Module):
    """Limits an `Ensemble`'s update of each state to the measurements near it (the LETKF).

    A measurement's precision is multiplied by the Gaspari-Cohn taper of its distance, which falls
    from one to zero over twice the half-width.

    Args:
        distances: From each state to each component of a sensor, of shape (n, m), or a dict of such
            matrices by the sensor's name. For many states, use `from_positions`.
        half_width: In the units of the distances. It may be tuned by gradient.
        neighbors: The most components that update one state: the nearest ones. By default it is
            all within reach. If `half_width` is traced that is not known, so stating it saves time.

    Raises:
        ValueError: If a distance is negative or NaN, or `half_width` is not positive and finite.

    Examples:
        The second state is out of reach, so it is not updated.

        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=[[1, 0]], R=1)}
        >>> dynamics = cfilt.LinearMap(A=[[1, 0], [0, 1]], Q=0)
        >>> model = cfilt.Model(dynamics, sensors, cfilt.Gaussian([0, 0], 1))
        >>> localization = cfilt.Localization([[0], [5]], half_width=2)
        >>> method = cfilt.Ensemble(jax.random.key(0), 5, localization=localization)
        >>> estimate = cfilt.filter(model, {"y": cfilt.Series([0, 1], [3, -3])}, method=method)
        >>> print(estimate.mean[0] == estimate.mean[1])
        [False  True]

    References:
        Hunt, Kostelich and Szunyogh, "Efficient data assimilation for spatiotemporal chaos: a local
        ensemble transform Kalman filter". Gaspari and Cohn, "Construction of correlation functions
        in two and three dimensions".
    """

    half_width: Float[AnyArray, ""]
    _neighbors: Neighbors | dict[str, Neighbors]

    def __init__(
        self,
        distances: ArrayLike | Mapping[str, ArrayLike],
        half_width: ScalarLike,
        *,
        neighbors: int | None = None,
    ):
        self.half_width = as_scalar(half_width, "Localization: half_width")
        _check_half_width(self.half_width, EAGER)
        count = None if neighbors is None else as_count(neighbors, "Localization: neighbors")
        reach = None if is_traced(self.half_width) else 2 * float(self.half_width)

        def nearest(given: Any) -> Neighbors:
            find = _by_tree if isinstance(given, _Positions) else _by_sorting
            return find(given, reach, count)

        self._neighbors = _by_sensor(nearest, distances)

    @staticmethod
    def from_positions(
        states: ArrayLike,
        measurements: ArrayLike | Mapping[str, ArrayLike],
        half_width: ScalarLike,
        *,
        period: ArrayLike | None = None,
        neighbors: int | None = None,
    ) -> "Localization":
        """From Euclidean distances, with no matrix of them all. On a globe, give points in space.

        Args:
            states: The position of each state, of shape (n,) or (n, axes).
            measurements: That of each component of a sensor, of shape (m,) or (m, axes), or a dict
                of such arrays by the sensor's name.
            half_width: As in `Localization`.
            period: The length after which the axes wrap around: one for all, or one for each, which
                is infinite for an axis that does not.
            neighbors: As in `Localization`.

        Returns:
            The `Localization`.

        Raises:
            ValueError: If the positions are not finite constants with the same axes, or a period
                is not positive.
        """
        own = _as_positions(states, "states")
        periods = as_numbers(np.inf if period is None else period, "Localization: period")
        if (
            is_traced(periods)
            or periods.shape not in ((), own.shape[1:])
            or not (np.asarray(periods) > 0).all()
        ):
            raise ValueError(
                "Localization: period must be a positive constant, or one for each axis."
            )

        def paired(given: ArrayLike) -> _Positions:
            if (theirs := _as_positions(given, "measurements")).shape[1] != own.shape[1]:
                raise ValueError(
                    f"Localization: the states have {own.shape[1]} axes, but the measurements have "
                    f"{theirs.shape[1]}."
                )
            return _Positions(
                own, theirs, np.broadcast_to(np.asarray(periods, float), own.shape[1])
            )

        return Localization(_by_sensor(paired, measurements), half_width, neighbors=neighbors)


class _Positions(NamedTuple):
    states: Float[np.ndarray, "n axes"]
    measurements: Float[np.ndarray, "m axes"]
    periods: Float[np.ndarray, " axes"]


def _by_sensor(function: Callable[[Any], Any], given: Any) -> Any:
    if isinstance(given, Mapping):
        return {name: function(own) for name, own in given.items()}
    return function(given)


def _check_half_width(half_width: AnyArray, checks: Checks) -> None:
    message = "Localization: half_width must be positive and finite."
    checks.fail_if(lambda xp, x: ~(xp.isfinite(x) & (x > 0)), half_width, message=message)


def _check_distances(distances: AnyArray, checks: Checks) -> None:
    message = "Localization: the distances from state {index} must not be negative or NaN."
    checks.fail_if(lambda _, x: ~(x >= 0), distances, message=message)


def _as_positions(given: ArrayLike, name: str) -> Float[np.ndarray, "count axes"]:
    array = as_floats(given, f"Localization: {name}")
    if (
        is_traced(array)
        or array.ndim not in (1, 2)
        or not array.size
        or not np.isfinite(array).all()
    ):
        raise ValueError(
            f"Localization: {name} must be finite constants, of shape (count,) or (count, axes)."
        )
    return np.asarray(array, float).reshape(len(array), -1)


def _by_sorting(given: ArrayLike, reach: float | None, count: int | None) -> Neighbors:
    distances = as_floats(given, "Localization: distances")
    if distances.ndim != 2 or not distances.size:
        raise ValueError(
            f"Localization: distances must have shape (n, m), but has {distances.shape}."
        )
    _check_distances(distances, EAGER)
    xp, kept = jnp if is_traced(distances) else np, count or distances.shape[1]
    distances = xp.asarray(distances)
    if count is None and reach is not None and xp is np:
        kept = max(int((distances < reach).sum(1).max()), 1)
    order = xp.argsort(xp.where(xp.isnan(distances), -1, distances), axis=1)[:, : kept + 1]
    found = order, xp.take_along_axis(distances, order, axis=1), distances.argmin(0)
    return _nearest(*found, kept, is_chosen=count is not None)


def _by_tree(positions: _Positions, reach: float | None, count: int | None) -> Neighbors:
    from scipy.spatial import KDTree  # it is slow to import

    *points, periods = positions
    boxes = np.where(np.isfinite(periods), periods, 0)
    # The second remainder is for a point just below zero, which the first rounds to the period.
    lengths = np.where(boxes > 0, boxes, 1)
    wrapped = (np.where(boxes > 0, own % lengths % lengths, own) for own in points)
    states, measurements = (KDTree(own, boxsize=boxes) for own in wrapped)
    kept = count or measurements.n
    if count is None and reach is not None:
        kept = max(measurements.query_ball_point(states.data, reach, return_length=True).max(), 1)
    elif count is None and states.n * kept > MAX_STATES**2:
        raise ValueError(
            "Localization: a traced half_width does not tell how many measurements are within "
            "reach, and all would be too many. State the most as neighbors=."
        )
    ranks = 1 + np.arange(min(kept + 1, measurements.n))
    distances, order = measurements.query(states.data, ranks)
    nearest_state = states.query(measurements.data)[1]
    return _nearest(order, distances, nearest_state, int(kept), is_chosen=count is not None)


def _nearest(
    order: AnyArray, distances: AnyArray, nearest_state: AnyArray, kept: int, *, is_chosen: bool
) -> Neighbors:
    """The arrays have a further column, unless all the components are kept."""
    reach = np.inf if is_chosen or distances.shape[1] <= kept else distances[:, kept].min()
    indices = order[:, :kept].astype(np.int32), nearest_state.astype(np.int32)
    return Neighbors(
        indices[0], distances[:, :kept], indices[1], np.asarray(reach, distances.dtype)
    )


class Tapers(NamedTuple):
    """A `Localization` for each event source, padded alike."""

    components: Int[Array, "*sources n k"]
    roots: Float[Array, "*sources n k"]  # of the taper
    nearest_state: Int[Array, "*sources m"]


def make_tapers(localization: Localization, problem: Problem) -> Tapers:
    if problem.layout.size > problem.n_stated:
        raise ValueError(
            "localization is not supported with colored noise, a ContinuousSensor, a Memory or "
            "track=, which add states that have no distances."
        )
    half_width, n = jnp.asarray(localization.half_width, problem.dtype), problem.n_stated
    _check_half_width(half_width, problem.checks)
    found = {}
    for sensor in problem.sensors:
        owner, given = f"sensor {sensor.name!r}", localization._neighbors
        if (own := given.get(sensor.name) if isinstance(given, dict) else given) is None:
            raise ValueError(f"Localization has no distances for {owner}.")
        if (shape := (len(own.components), len(own.nearest_state))) != (n, sensor.size):
            raise ValueError(
                f"Localization has the distances from {shape[0]} states to {shape[1]} components, "
                f"but the model has {n} states, and {owner} has {sensor.size} components."
            )
        if problem.outlier_directions(sensor) is not None:
            raise ValueError(f"{owner}: localization is not supported with anomaly_directions.")
        if not sensor.R.is_diagonal:
            check_diagonal(problem, sensor, by_sample(problem, sensor, sensor.R), "localization")
        distances = jnp.asarray(own.distances, problem.dtype)
        _check_distances(distances, problem.checks)
        problem.checks.fail_if(
            lambda _, half_width, reach: 2 * half_width > 1.001 * reach,
            half_width,
            own.reach,
            message="Localization: half_width has grown since the neighbors were found. Make the "
            "Localization anew for each half_width, or state neighbors=.",
        )
        is_near = distances < 2 * half_width
        ratios = jnp.where(is_near, jnp.where(is_near, distances, 0) / half_width, 2)
        parts = (
            jnp.asarray(own.components),
            gaspari_cohn_root(ratios),
            jnp.asarray(own.nearest_state),
        )
        found[measurements_of(sensor)] = Tapers(*parts)

    k = max((own.roots.shape[1] for own in found.values()), default=1)
    indices = jnp.zeros((n, k), jnp.int32), jnp.zeros(problem.width, jnp.int32)
    none = Tapers(indices[0], jnp.zeros((n, k), problem.dtype), indices[1])
    each = [found.get(source, none) for source in problem.timeline.sizes] or [none]

    def stacked(like: Array, *parts: Array) -> Array:
        return jnp.stack([pad_to(part, *like.shape) for part in parts])

    return jax.tree.map(stacked, none, *each)
