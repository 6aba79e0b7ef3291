"""What goes with each sample of a sensor: its `args`, the inputs at its time, and its rotations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cfilt._base.pytrees import replace
from cfilt._base.status import Checks
from cfilt._base.times import last_not_after
from cfilt._model.augment import Extras
from cfilt._model.binding import bind, only_sensors_read_inputs
from cfilt._model.manifolds import check_points
from cfilt._model.model import Model, sensor_coefficients
from cfilt._model.sensors import ContinuousSensor, extras_of, reads_inputs
from cfilt._model.series import Series, check_series
from cfilt._timeline.clock import Clock
from cfilt._timeline.data import FilterData, input_function, input_size


def bound_to(model: Model, data: FilterData, dtype: np.dtype) -> Model:
    """`bind`, to the samples and the inputs of a call."""
    args = {name: args_of(series, dtype) for name, series in data.series.items()}
    masks = data.missing or {name: jnp.isnan(own.values) for name, own in data.series.items()}
    missing = {name: jnp.reshape(mask, (len(mask), -1)).all(1) for name, mask in masks.items()}
    return bind(model, args, input_size(data), dtype, missing)


def args_of(series: Series, dtype: np.dtype) -> PyTree:
    """Those that are not finite belong to missing samples, and give way to another sample's.

    Otherwise a gradient would be NaN, although the sample is not used.
    """
    args = jax.tree.map(jnp.asarray, series.args)
    floats = [leaf for leaf in jax.tree.leaves(args) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    if not floats:
        return args
    is_finite = jnp.hstack([jnp.isfinite(x).reshape(len(x), -1) for x in floats]).all(1)

    def filled(leaf: Array) -> Array:
        kept = jnp.expand_dims(is_finite, range(1, leaf.ndim))
        leaf = jnp.where(kept, leaf, leaf[is_finite.argmax()][None])
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(filled, args)


def are_inputs_only_sampled(model: Model) -> bool:
    """Whether the inputs act on nothing but discrete sensors."""
    signals = (s for s in model.sensors.values() if isinstance(s, ContinuousSensor))
    return only_sensors_read_inputs(model) and not any(map(reads_inputs, signals))


def extras_at_samples(
    model: Model, linear: Model, data: FilterData, clock: Clock, dtype: np.dtype, checks: Checks
) -> dict[str, Extras]:
    """`model` is bound, and `linear` is its linear part. A signal reads `u` as time goes on."""
    found = {}
    for name, series in data.series.items():
        sensor, u = model.sensors[name], None
        if reads_inputs(sensor) and not isinstance(sensor, ContinuousSensor):
            u = _inputs_at_samples(linear, data, clock, name, dtype, checks)
        found[name] = Extras(u, args_of(series, dtype) if "args" in extras_of(sensor) else None)
    return found


def in_coordinates(
    linear: Model, data: FilterData, extras: dict[str, Extras], dtype: np.dtype, checks: Checks
) -> tuple[FilterData, dict[str, Extras]]:
    """The samples of each sensor with a manifold, in the coordinates about themselves.

    Their points join the `extras`. A curved block with any NaN is missing altogether.
    """
    series, extras = dict(data.series), dict(extras)
    for sensor in sensor_coefficients(linear):
        if (manifold := sensor.manifold) is None or (own := series.get(sensor.name)) is None:
            continue
        y, owner = (
            jnp.asarray(own.values, dtype).reshape(-1, manifold.size),
            f"sensor {sensor.name!r}",
        )
        ignored = None if own.anomalous is None else jnp.reshape(own.anomalous, y.shape)
        used = y if ignored is None else manifold.without_blocks(y, ignored)
        check_points(manifold, used, f"{owner}, sample {{index}}", checks)
        y = manifold.without_invalid(y)
        y = manifold.without_blocks(y, jnp.isnan(y))
        series[sensor.name] = replace(
            own,
            values=jnp.where(manifold.any_in_blocks(jnp.isnan(y)), jnp.nan, manifold.plain(y)),
            anomalous=None if ignored is None else manifold.any_in_blocks(ignored),
        )
        if own.variance is not None:
            check_series(series[sensor.name], owner, checks)
        extras[sensor.name] = extras.get(sensor.name, Extras())._replace(y=y)
    return replace(data, series=series), extras


def _inputs_at_samples(
    model: Model, data: FilterData, clock: Clock, name: str, dtype: np.dtype, checks: Checks
) -> Float[Array, "samples inputs"]:
    """`u` at each timestamp of a sensor. A held input that changes then has its new value."""
    times = clock.sensors[name].times
    if (function := input_function(model, data)) is not None:
        u = jax.vmap(lambda t: function.at(t, dtype))(times.as_instants(clock.start()))
        checks.finite(u, f"inputs, at sample {{index}} of sensor {name!r},")
        return u
    assert isinstance(data.inputs, Series)
    assert clock.inputs is not None
    values = jnp.asarray(data.inputs.values, dtype).reshape(len(clock.inputs), -1)
    # Grids such as `0.1 * k` and `k / 10` differ by rounding.
    rounding = 2 * min(times.resolution, float(np.finfo(np.float64).eps)) * abs(times.value)
    return values[last_not_after(clock.inputs, times, clock.slack + rounding)]
