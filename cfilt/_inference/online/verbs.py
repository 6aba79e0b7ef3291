"""The verbs of a live stream."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfilt._inference.estimate import Estimate, Innovations
from cfilt._inference.online.resuming import resume
from cfilt._inference.online.state import (
    Contents,
    State,
    contents_of,
    laid_out,
    next_mark,
    state_of,
    times_of,
)
from cfilt._math.loops import in_one_kernel
from cfilt._math.pytrees import altered, either, pytree
from cfilt._math.times import Times, add_exactly
from cfilt._model.arrays import AnyArray, as_floats, require_kind
from cfilt._model.bank import Bank, first_of
from cfilt._model.dates import as_times, check_resolution
from cfilt._model.deferred import Deferred
from cfilt._model.dynamics import step_of
from cfilt._model.model import Model
from cfilt._model.status import Status, first_failure, spoiled, thrown
from cfilt._timeline.buffers import packed
from cfilt._timeline.record import require_sensor
from cfilt._timeline.stamps import rounding_of


@pytree
class Update:
    """What a stream knows after a step. If the sample was refused, the numbers are NaN.

    Attributes:
        mean: The estimate at `time`, the latest stamp so far.
        cov: The covariance of its error.
        log_likelihood: The log-density of all the samples so far.
        innovations: Those of this one sample, with no leading axis; None after `set_inputs`.
        probabilities: For a `Bank`, that each member holds.
        status: Whether the sample was taken.
    """

    _time: Times
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    log_likelihood: Float[Array, ""]
    innovations: Innovations | None
    probabilities: Float[Array, " models"] | None
    status: Status

    @property
    def time(self) -> Any:
        """The latest stamp so far."""
        return self._time.as_given()


def stamp(t: Any) -> Any:
    """A time that passes into a jitted function unharmed: a date, or Unix seconds in float32."""
    return as_times(t, "t", ndim=0)


def step(
    model: Model | Bank, state: State, name: str, t: Any, value: Any, *, throw: bool = True
) -> tuple[State, Update]:
    """Take one sample. The result is that of `cfilt.filter` on all the samples so far, in order.

    Args:
        model: The one given to `init`.
        state: From `init`, or from the step before.
        name: The sensor's; under `jit` it is static.
        t: The sample's stamp.
        value: A vector, or a scalar for one component. NaN means missing.
        throw: Raise if the sample is refused: too late, invalid, or past the capacity. If false,
            `.status` says why, and the state comes back as it was.
    """
    require_sensor(first_of(model), name, "step")
    return _take(model, state, name, t, value, throw)


def set_inputs(
    model: Model | Bank, state: State, t: Any, value: Any, *, throw: bool = True
) -> tuple[State, Update]:
    """Let `u` be `value` from `t` on. The arguments are those of `step`."""
    if not getattr(state, "_holds_inputs", False):
        raise ValueError("set_inputs needs a state that init was given the first inputs for.")
    return _take(model, state, None, t, value, throw)


def forecast(model: Model | Bank, state: State, at: Any, *, throw: bool = True) -> Estimate:
    """The estimate at one time or several, none older than the horizon. It has no innovations."""
    require_kind(state, State, "state", "what init or step returned")
    estimate = _forecast(model, state, as_times(at, "at", ndim=None))
    return thrown(estimate, estimate.status) if throw else estimate


def _take(
    model: Model | Bank, state: State, name: str | None, t: Any, value: Any, throw: bool
) -> tuple[State, Update]:
    require_kind(state, State, "state", "what init or step returned")
    state, update = _advance(model, state, name, stamp(t), as_floats(value, "value"))
    return thrown((state, update), update.status) if throw else (state, update)


@eqx.filter_jit
def _advance(
    model: Model | Bank, state: State, name: str | None, t: Times, value: AnyArray
) -> tuple[State, Update]:
    def advance() -> tuple[State, Update]:
        contents, update = _with_sample(model, contents_of(state), name, t, value)
        return state_of(contents, state), update

    return in_one_kernel(advance)


def _with_sample(
    model: Model | Bank, contents: Contents, name: str | None, t: Times, value: AnyArray
) -> tuple[Contents, Update]:
    owner, old = (
        ("inputs", contents.inputs)
        if name is None
        else (f"sensor {name!r}", contents.buffers[name])
    )
    if value.shape != old.values.shape[1:] and (value.ndim, old.values.shape[1]) != (0, 1):
        raise ValueError(
            f"{owner}: value must have shape {old.values.shape[1:]}, not {value.shape}."
        )
    (t0, mark, latest), first, checks = times_of(contents), first_of(model), Deferred()
    t, slack = Times(t.words, t.kind | contents.kind), (step_of(first.dynamics) or 0.0) / 2
    buffer, place = old.with_sample(t, jnp.asarray(value, old.values.dtype).reshape(-1))
    _check_recent(contents, t, slack, f"{owner}: sample {{index}}", checks)
    checks.forbid(
        lambda _, covered: ~covered,
        buffer.covers(mark, slack),
        message=f"{owner}: sample {{index}} exceeds the stream's capacity: too many lie within its "
        "horizon, lags and windows. Give init a larger capacity.",
    )
    latest = latest.at_least(t)
    mark = next_mark(first, contents, latest)
    changes = (
        {"inputs": buffer} if name is None else {"buffers": {**contents.buffers, name: buffer}}
    )
    new = dataclasses.replace(contents, **changes)
    sample = {} if name is None else {name: place}
    found = resume(
        *laid_out(model, new, mark, latest[None]), contents.method, contents.saved, sample
    )

    high, error = add_exactly(contents.settled[0], found.settled)
    clock = jnp.stack([packed(each) for each in (t0, mark, latest)])
    settled = jnp.stack([high, contents.settled[1] + jax.lax.stop_gradient(error)])
    new = dataclasses.replace(new, saved=found.saved, clock=clock, settled=settled)
    status = altered(first_failure(checks.status(), found.estimate.status), _index=old.taken)
    estimate = _in_all(found.estimate, contents)
    rows = estimate.mean, estimate.cov, estimate.innovations.get(name or ""), estimate.probabilities
    mean, cov, innovations, shares = jax.tree.map(lambda part: part[0], rows)
    update = Update(latest, mean, cov, estimate.log_likelihood, innovations, shares, status)
    return either(status.ok, new, contents), spoiled(update, status)


@eqx.filter_jit
def _forecast(model: Model | Bank, state: State, at: Times) -> Estimate:
    contents = contents_of(state)
    checks, slack = Deferred(), (step_of(first_of(model).dynamics) or 0.0) / 2
    _check_recent(contents, at, slack, "at[{index}]", checks)
    found = resume(
        *laid_out(model, contents, times_of(contents)[1], at), contents.method, contents.saved, {}
    )
    status = first_failure(checks.status(), found.estimate.status)
    return spoiled(altered(_in_all(found.estimate, contents), status=status), status)


def _in_all(estimate: Estimate, contents: Contents) -> Estimate:
    total = contents.settled[0] + (contents.settled[1] + estimate.log_likelihood)
    return altered(estimate, log_likelihood=total)


def _check_recent(
    contents: Contents, times: Times, slack: float, name: str, checks: Deferred
) -> None:
    t0, _, latest = times_of(contents)
    checks.finite(times, f"{name}: its time")
    check_resolution(times, name, checks)
    checks.forbid(lambda _, x: x < -slack, times - t0, message=f"{name} is before t0.")
    checks.forbid(
        lambda _, age, allowed: age > allowed,
        latest - times,
        contents.horizon
        + slack
        + jnp.where(contents.horizon > 0, rounding_of(latest, contents.horizon), 0),
        message=f"{name} is too late: it is more than the horizon before the latest stamp. To take "
        "such samples, give init a longer horizon.",
    )
