"""The state of a live stream, and how it starts.

It holds the filter's state at a mark, and the samples since. The mark trails the latest stamp by as
much as a new sample can reach back, so that each step can run the batch filter on from there.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfilt._inference.admission import admit_method
from cfilt._inference.methods import AbstractConditioning, AbstractMethod, is_parallel
from cfilt._inference.online.resuming import start_of
from cfilt._math.kinds import Kind
from cfilt._math.packing import Packed, pack
from cfilt._math.pytrees import altered, pytree, static
from cfilt._math.times import Times, is_traced
from cfilt._model.arrays import as_count, as_floats, as_scalar, require_kind
from cfilt._model.bank import Bank, first_of
from cfilt._model.checks import AT_ONCE
from cfilt._model.coefficients import as_value
from cfilt._model.dates import as_times
from cfilt._model.dynamics import step_of
from cfilt._model.model import Model, channels_of, linear_part
from cfilt._model.status import thrown
from cfilt._timeline.buffers import Buffer, packed, unpacked
from cfilt._timeline.record import Record, require_sensor, working_precision
from cfilt._timeline.stamps import rounding_of

_SPARE = 3  # rows: the sample before the mark, the new one, and one for the mark's margin
_CAPACITIES = {False: 2, True: 32}  # by whether samples reach back


@pytree
class Contents:
    saved: Any  # the filter's `Carry` at the mark
    clock: Float[Array, "3 3"]  # `t0`, the mark and the latest stamp
    settled: Float[Array, " 2"]  # the log-likelihood up to the mark, and its rounding error
    buffers: dict[str, Buffer]
    inputs: Any  # a `Buffer`, a function of time, or None
    horizon: Float[Array, ""]
    windows: dict[str, Float[Array, ""]]
    kind: Kind = static()
    method: AbstractMethod = static()


@pytree
class State:
    """All that a stream remembers, in arrays of fixed size. Its fields are private."""

    _packed: Packed[Contents]
    _function: Any  # the inputs, if they are a function of time
    _holds_inputs: bool = static()


def state_of(contents: Contents, before: State | None = None) -> State:
    held = isinstance(contents.inputs, Buffer)
    arrays = contents if held else altered(contents, inputs=None)
    like = None if before is None else before._packed
    return State(pack(arrays, like), None if held else contents.inputs, held)


def contents_of(state: State) -> Contents:
    contents = state._packed.unpack()
    return contents if state._holds_inputs else altered(contents, inputs=state._function)


def init(
    model: Model | Bank,
    *,
    t0: Any = None,
    horizon: Any = 0.0,
    capacity: int | Mapping[str, int] | None = None,
    window: Mapping[str, Any] | None = None,
    inputs: Any = None,
    method: AbstractMethod | None = None,
    throw: bool = True,
) -> State:
    """The state of a stream before its first sample.

    Args:
        model: The system, or a `Bank`. Pass the same one to `step` and `forecast`.
        t0: When the prior holds, unless the model states it.
        horizon: How much older than the latest stamp a sample may be.
        capacity: The most samples of one sensor, or changes of the inputs, within a stretch of
            `horizon` plus the longest lag and window: one number, or one per sensor name. It is 32
            by default, and 2 if that stretch is empty.
        window: The `window` of a continuous sensor, by its name.
        inputs: `u` at `t0`, which `set_inputs` changes; or a function of `t`.
        method: `Kalman()`, `Extended()` or `Unscented()`.
        throw: Raise if the model's values are invalid. If false, every step is refused instead.
    """
    first = first_of(model)
    method = admit_method(first, method)
    if not isinstance(method, AbstractConditioning) or is_parallel(method):
        name = "parallel=True" if is_parallel(method) else type(method).__name__
        raise ValueError(f"{name} clashes with cfilt.online. Use Kalman, Extended or Unscented.")
    if (t0 is None) == (first._t0 is None):
        raise ValueError("A stream needs t0: state it in the model or to init, and only once.")
    start: Any = first._t0 if t0 is None else as_times(t0, "t0", ndim=0)
    horizon, window = as_scalar(horizon, "horizon"), {} if window is None else window
    message = "horizon must be finite and not negative."
    AT_ONCE.forbid(lambda xp, h: ~(xp.isfinite(h) & (h >= 0)), horizon, message=message)
    require_kind(window, Mapping, "window", "a dict with sensor names as keys")
    stated = capacity if isinstance(capacity, Mapping) else {}
    for argument, names in (("window", window), ("capacity", stated)):
        for name in names:
            require_sensor(first, name, argument)
    windows = {name: as_scalar(span, f"window[{name!r}]") for name, span in window.items()}

    reaches = bool(windows or _lags(first) or is_traced(horizon) or horizon > 0)
    usual = _CAPACITIES[reaches] if capacity is None or stated else capacity
    rows = tuple(as_count(stated.get(k, usual), "capacity") + _SPARE for k in [*first.sensors, ""])
    if inputs is not None:
        inputs = (as_value if callable(inputs) else as_floats)(inputs, "inputs")
    state, status = _init(model, start, horizon, windows, inputs, rows, method)
    return thrown(state, status) if throw else state


@eqx.filter_jit
def _init(
    model: Model | Bank,
    t0: Times,
    horizon: Any,
    windows: dict[str, Any],
    inputs: Any,
    rows: tuple[int, ...],
    method: AbstractMethod,
) -> tuple[State, Any]:
    first, buffers = first_of(model), {}
    dtype = working_precision(first, Record({}, None, inputs, None, None))
    for channel, count in zip(channels_of(linear_part(first)), rows, strict=False):
        for part in (part for part in channel.given if part.per_sample):
            raise ValueError(
                f"{part.name}: PerSample clashes with cfilt.online. Give a function of t."
            )
        buffers[channel.name] = Buffer.filled(count, t0, jnp.full(channel.size, jnp.nan, dtype), 0)
    if inputs is not None and not callable(inputs):
        inputs = Buffer.filled(rows[-1], t0, jnp.asarray(inputs, dtype).reshape(-1), 1)
    kind = dataclasses.replace(t0.kind, unit=first._unit) if t0.kind.dated else t0.kind
    clock, settled = jnp.stack([packed(t0)] * 3), jnp.zeros(2, dtype)
    contents = Contents(None, clock, settled, buffers, inputs, horizon, windows, kind, method)
    start = times_of(contents)[0]
    saved, status = start_of(*laid_out(model, contents, start, start[None]), method)
    return state_of(altered(contents, saved=saved)), status


def times_of(contents: Contents) -> tuple[Times, ...]:
    """`t0`, the mark, and the latest stamp."""
    return tuple(unpacked(words, contents.kind) for words in contents.clock)


def next_mark(model: Model, contents: Contents, latest: Times) -> Times:
    """Earlier than any epoch that a sample still to come can add."""
    lags, windows = (
        jnp.max(jnp.array([0.0, *spans])) for spans in (_lags(model), contents.windows.values())
    )
    reach = jnp.asarray(contents.horizon + lags + windows)
    reach = jnp.where(reach > 0, 1.001 * reach + 2 * rounding_of(latest, reach), 0)
    if step := step_of(model.dynamics):
        reach = jnp.ceil(reach / step) * step
    return latest.shifted(-jax.lax.stop_gradient(reach)).at_least(times_of(contents)[1])


def laid_out(model: Model | Bank, contents: Contents, mark: Times, at: Times) -> tuple[Any, Record]:
    """The model and the record of a batch call that goes on from the state's mark to a new one."""
    (t0, saved, _), first, kind = times_of(contents), first_of(model), contents.kind
    buffers, inputs = contents.buffers, contents.inputs
    if sorted(first.sensors) != sorted(buffers):
        raise ValueError("model has other sensors than the one that this state was made for.")
    data = {k: b.as_samples(kind, contents.windows.get(k)) for k, b in sorted(buffers.items())}
    inputs = inputs.as_inputs(t0) if isinstance(inputs, Buffer) else inputs
    capacities = tuple(
        ((name, term), min(filter(None, [memory.capacity, len(data[name].values)])))
        for name, sensor in first.sensors.items()
        for term, memory in enumerate(sensor.memory)
        if memory.lag is not None
    )
    record = Record(data, at, inputs, None, None, capacities, marks=Times.join([saved, mark]))
    if first._t0 is not None:
        return model, record
    if isinstance(model, Bank):  # `_t0` is the last field, so its leaves come last
        axes = (*model._axes, *[None] * len(t0.words))
        return altered(model, _members=altered(model._members, _t0=t0), _axes=axes), record
    return altered(model, _t0=t0), record


def _lags(model: Model) -> list[Any]:
    return [m.lag for sensor in model.sensors.values() for m in sensor.memory if m.lag is not None]
