"""Out-of-sequence measurements (OOSM), handled exactly by replay from a checkpoint.

A stream keeps the estimator's state at a checkpoint, and the samples since then. The checkpoint
trails the latest timestamp by as far as a new sample can reach back. Each step runs the batch
filter from that checkpoint, and saves the next one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfilt._base.linalg import dynamic_index
from cfilt._base.pytrees import (
    pytree,
    replace,
    static,
    tree_where,
)
from cfilt._base.times import Kind, Times, add_exactly
from cfilt._filter.bank import bank_status, over_members
from cfilt._filter.methods import (
    make_estimator,
)
from cfilt._filter.mmae import Member, MemberResult, combine_members, member_result, own_slice
from cfilt._filter.problem import AbstractMethod, Problem, make_problem
from cfilt._filter.results import (
    Estimate,
    checked_for_overflow,
    drop_shaping_states,
)
from cfilt._filter.run import Run, run_filter
from cfilt._filter.scan import Estimator, EventData, ScanBody, StepOutput
from cfilt._gaussian.product import Product
from cfilt._model.bank import Bank, first_of
from cfilt._model.calendars import calendar_for, on_calendar
from cfilt._model.coefficients import Value
from cfilt._model.coerce import (
    AnyArray,
)
from cfilt._model.dynamics import has_calendar, step_of
from cfilt._model.model import Model, depends_on_data
from cfilt._timeline.buffers import Buffer, unpacked
from cfilt._timeline.clock import rounding_of
from cfilt._timeline.data import FilterData, Known
from cfilt._timeline.events import CHECKPOINT, EventKind, Timeline
from cfilt._timeline.sample_data import bound_to


class Resumable(NamedTuple):
    """What is known after the samples at the latest timestamp, which is then the checkpoint."""

    state: PyTree
    log_likelihood: Float[Array, ""]  # of those samples
    is_replayable: Bool[Array, ""]  # whether they all had one model


@pytree
class Contents:
    """An unpacked `State`."""

    saved: PyTree  # the estimator's state at the checkpoint, unless nothing is ever replayed
    resumable: "Resumable | None"  # only if nothing reaches back
    fingerprints: dict[str, Int[Array, " _"]]  # of the latest step's model, as bits
    clock: Float[Array, "3 3"]  # `t0`, the checkpoint and the latest timestamp
    log_likelihood: Float[Array, " 2"]  # up to the checkpoint, and its rounding error
    buffers: dict[str, Buffer]
    inputs: Buffer | Value | None
    horizon: AnyArray
    windows: dict[str, AnyArray]
    # The method is taken apart, since the structure of a module does not survive pickling.
    method_leaves: list[AnyArray]
    blank_method: AbstractMethod = static()
    kind: Kind = static()

    @property
    def method(self) -> AbstractMethod:
        return jax.tree.unflatten(jax.tree.structure(self.blank_method), self.method_leaves)

    def times(self) -> tuple[Times, ...]:
        """`t0`, the checkpoint and the latest timestamp."""
        return tuple(unpacked(words, self.kind) for words in self.clock)


def on_calendar_of(model: Model | Bank, times: Times, name: str) -> Times:
    dynamics = (model._members if isinstance(model, Bank) else first_of(model)).dynamics
    if not has_calendar(dynamics) and times.kind.calendar is None:
        return times
    step = getattr(dynamics, "step", None)
    # A stream has no record to take its step from, but a period knows its own.
    return on_calendar(times, calendar_for(step, [Times.join([times])[:1]]), name)


def compensated_sum(total: Float[Array, " 2"], term: Float[Array, ""]) -> Float[Array, " 2"]:
    high, error = add_exactly(total[0], term)
    return jnp.stack([high, total[1] + lax.stop_gradient(error)])


def memory_lags(model: Model) -> list[AnyArray]:
    return [m.lag for sensor in model.sensors.values() for m in sensor.memory if m.lag is not None]


def next_checkpoint(model: Model, contents: Contents, latest: Times) -> Times:
    """It is earlier than any epoch that a sample still to come can add."""
    lag, window = (
        jnp.max(jnp.array([0.0, *each])) for each in (memory_lags(model), contents.windows.values())
    )
    margin = jnp.asarray(contents.horizon + lag + window)
    margin = jnp.where(margin > 0, 1.001 * margin + 2 * rounding_of(latest, margin), 0)
    if step := step_of(model.dynamics):
        margin = jnp.ceil(margin / step) * step
    return latest.shifted(-lax.stop_gradient(margin)).at_least(contents.times()[1])


def as_batch(
    model: Model | Bank, contents: Contents, checkpoint: Times, at: Times
) -> tuple[Model | Bank, FilterData]:
    """The arguments of a batch call that runs from the saved checkpoint, past a new one."""
    (t0, saved, _), first, kind = contents.times(), first_of(model), contents.kind
    buffers, held = contents.buffers, contents.inputs
    series = {k: b.as_samples(kind, contents.windows.get(k)) for k, b in sorted(buffers.items())}
    inputs = held.as_inputs(t0) if isinstance(held, Buffer) else held
    capacities = tuple(
        ((name, term), min(filter(None, [memory.capacity, len(series[name].values)])))
        for name, sensor in first.sensors.items()
        for term, memory in enumerate(sensor.memory)
        if memory.lag is not None
    )
    checkpoints = Times.join([saved, checkpoint])
    data = FilterData(series, at, inputs, None, None, capacities, checkpoints=checkpoints)
    if isinstance(model, Bank) and first._t0 is not None:
        return model, data
    if isinstance(model, Bank):  # `_t0` is the last field, so its leaves come last
        axes = (*model._axes, *[None] * len(t0.words))
        return replace(model, _members=replace(model._members, _t0=t0), _axes=axes), data
    return replace(model, _t0=t0), data


class _States(NamedTuple):
    current: PyTree
    at_checkpoint: PyTree


class Replay(NamedTuple):
    estimate: Estimate
    saved: PyTree  # the estimator's state at the new checkpoint
    last: PyTree  # and after the last epoch
    log_likelihood_gained: Float[Array, ""]  # between the two checkpoints
    log_likelihood_replayed: Float[Array, ""]  # from the old checkpoint on


def replay_from_checkpoint(
    model: Model | Bank,
    contents: Contents,
    checkpoint: Times,
    at: Times,
    rows: dict[str, Int[Array, ""]],
    resumes: Bool[Array, ""],
) -> Replay:
    """Filter the buffered samples, or if it `resumes`, only the new one.

    `rows` gives that sample's row, and only its innovations are kept.
    """
    if contents.resumable is not None:
        buffers = {k: b.blanked(resumes, rows.get(k, -1)) for k, b in contents.buffers.items()}
        contents = replace(contents, buffers=buffers)
    (model, data), method = as_batch(model, contents, checkpoint, at), contents.method
    data = replace(data, known=Known(is_resumed=True))

    def selected(by_sensor: dict[str, PyTree]) -> dict[str, PyTree]:
        return {k: jax.tree.map(lambda x, i=i: x[i][None], by_sensor[k]) for k, i in rows.items()}

    def run_from(saved: PyTree, estimator: Estimator) -> tuple[Run, _States]:
        timeline, found = estimator.problem.timeline, []

        def scan(body: ScanBody, initial: PyTree, events: EventData) -> tuple[PyTree, StepOutput]:
            _check_same_layout(initial, saved)
            active = _active_epochs(estimator.problem, rows, resumes)
            states, outputs = _scan_from(timeline, saved, active, body, events)
            found.append(states)
            return states.at_checkpoint, outputs

        run = run_filter(estimator, scan)
        innovations = selected(run.estimate.innovations)
        return run._replace(estimate=replace(run.estimate, innovations=innovations)), found[0]

    def until_checkpoint(estimator: Estimator, log_densities: Array) -> Float[Array, ""]:
        epochs = jnp.arange(len(log_densities), dtype=jnp.int32)
        last = estimator.problem.timeline.epochs_of(CHECKPOINT)[1]
        return jnp.where(epochs <= last, log_densities, 0).sum()

    def replay_member(member: Member) -> tuple[MemberResult, _States, Array]:
        run, states = run_from(own_slice(contents.saved), member)
        result = member_result(member, run)
        gained = until_checkpoint(member, run.forward.records.modes.log_density)
        return result._replace(predictions=selected(result.predictions)), states, gained

    if isinstance(model, Bank):
        (results, states, gains), status = over_members(replay_member, model, data, method)
        model, gained = first_of(model), gains[0]
        status = bank_status(status, results.estimate.status)
        estimate = combine_members(make_problem(model, data, method), results, status)
        estimate = replace(estimate, members=None)
    else:
        estimator = make_estimator(model, data, method)
        (estimate, forward, *_), states = run_from(contents.saved, estimator)
        gained = until_checkpoint(estimator, forward.log_densities)
    replayed = estimate.log_likelihood
    total = contents.log_likelihood[0] + (contents.log_likelihood[1] + replayed)
    bound = bound_to(model, data, total.dtype) if depends_on_data(model) else model
    estimate = drop_shaping_states(replace(estimate, log_likelihood=total), bound)
    estimate = checked_for_overflow(estimate, model)
    return Replay(estimate, states.at_checkpoint, states.current, gained, replayed)


def _check_same_layout(initial: PyTree, saved: PyTree) -> None:
    def layout(tree: PyTree) -> list[Any]:
        leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Product))
        return [leaf if isinstance(leaf, Product) else jnp.shape(leaf) for leaf in leaves]

    if layout(initial) != layout(saved):
        raise ValueError(
            "model differs in structure from the one that this state was made for: in its states, "
            "manifold, kernels, memories, gates or diffuse prior. Only values may change between "
            "steps."
        )


def _active_epochs(
    problem: Problem, rows: dict[str, Int[Array, ""]], resumes: Bool[Array, ""]
) -> Bool[Array, " epochs"]:
    """Those after the old checkpoint, but for blanked samples where they have nothing to do."""
    timeline, layout = problem.timeline, problem.layout
    epochs = jnp.arange(len(timeline), dtype=jnp.int32)
    active = epochs > timeline.epochs_of(CHECKPOINT)[0]
    if layout.size > layout.n_states:  # each epoch makes the clones and resets of the one before
        return active
    for source in (source for source in timeline.sizes if source.kind == EventKind.MEASUREMENT):
        is_old = timeline.source == timeline.number(source)
        if source.sensor in rows:
            is_old &= epochs != dynamic_index(timeline.epochs_of(source), rows[source.sensor])
        active &= ~(resumes & is_old)
    return active


def _scan_from(
    timeline: Timeline,
    saved: PyTree,
    active: Bool[Array, " epochs"],
    body: ScanBody,
    events: EventData,
) -> tuple[_States, StepOutput]:
    """A scan that starts from `saved`. The epochs that it skips give zeros."""
    checkpoint = timeline.epochs_of(CHECKPOINT)[1]
    shapes = jax.eval_shape(body, saved, jax.tree.map(lambda part: part[0], events))[1]
    zeros = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)

    def visit(states: _States, entry: tuple[Array, Array, EventData]) -> tuple[_States, StepOutput]:
        (state, kept), (epoch, is_active, event) = states, entry
        state, output = lax.cond(is_active, lambda: body(state, event), lambda: (state, zeros))
        return _States(state, tree_where(epoch == checkpoint, state, kept)), output

    epochs = jnp.arange(len(timeline), dtype=jnp.int32)
    return lax.scan(visit, _States(saved, saved), (epochs, active, events))
