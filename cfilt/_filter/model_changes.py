"""Changes of the model between the steps of a stream.

A sample must never be filtered again by another model than its own. If nothing reaches back, the
stream also keeps the state after the latest samples, and resumes from there. Otherwise a change
that bears on what is replayed is refused.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.pytrees import (
    replace,
    tree_where,
)
from cfilt._base.status import (
    TracedChecks,
)
from cfilt._base.times import Times
from cfilt._filter.replay import Contents, compensated_sum, on_calendar_of
from cfilt._model.bank import Bank, first_of
from cfilt._model.dynamics import step_of
from cfilt._model.fingerprints import (
    differs,
    dynamics_fingerprint,
    memory_fingerprint,
    sensor_fingerprint,
)
from cfilt._model.kernels import Kernel
from cfilt._model.model import Model
from cfilt._model.sensors import (
    ContinuousSensor,
    memory_name,
)
from cfilt._timeline.buffers import Buffer, unpacked
from cfilt._timeline.data import size_of_inputs


def starting_point(
    model: Model | Bank, contents: Contents, is_later: Bool[Array, ""], checks: TracedChecks
) -> tuple[Contents, Bool[Array, ""]]:
    """The contents to run from, and whether their saved state has seen every buffered sample.

    Simultaneous samples are replayed where that is possible, to take them in the batch's order.
    """
    first, resumable = first_of(model), contents.resumable
    if sorted(first.sensors) != sorted(contents.buffers):
        raise ValueError("model has other sensors than the one that this state was made for.")
    before = {k: x.view(contents.log_likelihood.dtype) for k, x in contents.fingerprints.items()}
    must_resume = is_later
    for label, part in _watched_parts(model, contents).items():
        changed = differs(part.fingerprint, before.get(label)) & part.reaches_back
        if resumable is not None and not part.is_remembered:
            must_resume |= changed
            continue
        checks.fail_if(
            lambda _, changed: changed,
            changed,
            message=f"model: {label} changed since the step before, and the change would reach "
            "back in time, through the stream's horizon, windows or memories. Keep one model, and "
            "write what varies as a function of t.",
        )
    if resumable is None:
        return contents, jnp.array(False)
    if contents.saved is None:
        resumes, saved = jnp.array(True), resumable.state
    else:
        resumes = must_resume | ~resumable.is_replayable
        saved = tree_where(resumes, resumable.state, contents.saved)
    total = compensated_sum(
        contents.log_likelihood, jnp.where(resumes, resumable.log_likelihood, 0)
    )
    return replace(contents, saved=saved, log_likelihood=total), resumes


class _Part(NamedTuple):
    """A part of the model, as a stream watches it for changes."""

    fingerprint: Float[Array, " _"]
    reaches_back: Bool[Array, ""]  # whether it acts on anything that earlier steps have filtered
    is_remembered: bool = False  # whether it does so without a replay too


def _watched_parts(model: Model | Bank, contents: Contents) -> dict[str, _Part]:
    """By their names in messages. A function of `t` is read at a time that is replayed."""
    first, (t0, checkpoint, latest) = first_of(model), contents.times()
    step, interval = step_of(first.dynamics) or 0.0, lax.stop_gradient(latest - checkpoint)
    covers_time, parts, u = interval > step / 2, {}, _input_size(contents)
    if contents.resumable is None:
        t = latest.as_instants(t0) - (step or interval / 2)
        parts["the dynamics"] = _Part(dynamics_fingerprint(model, t, u), covers_time)
    for name, sensor in first.sensors.items():
        buffer = contents.buffers[name]
        last = unpacked(buffer.words[-1], contents.kind)
        args = jax.tree.map(lambda rows: rows[-1], buffer.samples.args)
        if contents.saved is not None:
            is_replayed = (buffer.taken > 0) & (checkpoint - last <= step / 2)
            if isinstance(sensor, ContinuousSensor) or isinstance(sensor.R, Kernel):
                is_replayed |= covers_time
            fingerprint = sensor_fingerprint(model, name, last.as_instants(t0), u, args)
            parts[f"sensor {name!r}"] = _Part(fingerprint, is_replayed)
        for term, memory in enumerate(sensor.memory):
            is_cloned = latest - t0 > step / 2
            if memory._at is not None:
                at = Times(on_calendar_of(first, memory._at, "at").words, contents.kind)
                is_cloned = checkpoint - at > step / 2
            fingerprint = memory_fingerprint(model, name, term, checkpoint.as_instants(t0), u, args)
            parts[memory_name(name, term)] = _Part(fingerprint, is_cloned, is_remembered=True)
    return parts


def _input_size(contents: Contents) -> int:
    if isinstance(contents.inputs, Buffer):
        return contents.inputs.samples.value.shape[1]
    return size_of_inputs(contents.inputs)


def fingerprints_of(model: Model | Bank, contents: Contents) -> dict[str, Int[Array, " _"]]:
    """They keep the sizes that they had in `init`, as the state must.

    As integers, long ones do not lengthen the state's vector of floats, which would slow a step.
    """
    dtype, before = contents.log_likelihood.dtype, contents.fingerprints
    parts = _watched_parts(model, contents)
    found = {k: part.fingerprint.astype(dtype).view(jnp.int32) for k, part in parts.items()}
    return {k: jnp.resize(found.get(k, old), old.shape) for k, old in before.items()} or found
