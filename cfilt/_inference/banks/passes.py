"""The work of each verb for a bank, inside compiled code: one model's, mapped over the members."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfilt._inference.banks.blending import Contribution, Forecast, blended
from cfilt._inference.banks.members import check_bank, coupled_by, map_members
from cfilt._inference.banks.switching import Switching
from cfilt._inference.banks.switching_back import run_switching_smoother
from cfilt._inference.banks.verdict import bank_verdict
from cfilt._inference.banks.weighing import Voting, Weighing
from cfilt._inference.engine import Engine, make_engine
from cfilt._inference.estimate import Estimate
from cfilt._inference.forward import Trace, run_forward
from cfilt._inference.methods import AbstractMethod
from cfilt._inference.passes import run_filter, run_smoother
from cfilt._inference.problem import Problem, make_problem
from cfilt._inference.samples import by_sample
from cfilt._inference.verdict import verdict
from cfilt._math.mixture import Standing, Weights, normalized
from cfilt._model.bank import Bank, member
from cfilt._model.deferred import Deferred
from cfilt._model.limits import require_room
from cfilt._model.model import Model
from cfilt._model.status import Status
from cfilt._timeline.epochs import take
from cfilt._timeline.record import Record, working_precision
from cfilt._timeline.streams import Event, Stream

T = TypeVar("T")


def contribution_of(
    engine: Engine, weighing: Weighing, *, smooth: bool
) -> tuple[Contribution, Trace]:
    if smooth and isinstance(weighing, Switching):
        estimate, trace, standing = run_switching_smoother(engine)
        before, _ = weighing.standings(trace)
    else:
        estimate, trace, epochs = (run_smoother if smooth else run_filter)(engine)
        before, after = weighing.standings(trace)
        standing = jax.tree.map(functools.partial(take, positions=epochs), after)
    forecasts = _forecasts(engine.problem, trace, before)
    return Contribution(estimate, standing, forecasts, weighing.share_of_likelihood(trace)), trace


def run_bank(bank: Bank, record: Record, method: AbstractMethod, *, smooth: bool) -> Estimate:
    def contribute(engine: Engine, weighing: Weighing) -> Contribution:
        return contribution_of(engine, weighing, smooth=smooth)[0]

    contributions, status = over_members(contribute, bank, record, method)
    first = member(bank, 0)
    problem = make_problem(first, record, method, working_precision(first, record))
    count = len(bank) * len(problem.timeline)
    require_room(count, problem.layout.states, problem.dtype.itemsize, "The members' estimates")
    return blended(problem, contributions, bank_verdict(status, contributions.estimate.status))


def bank_likelihood(
    bank: Bank, record: Record, method: AbstractMethod
) -> tuple[Float[Array, ""], Status]:
    def contribute(engine: Engine, weighing: Weighing) -> tuple[Weights, Status]:
        trace, _ = run_forward(engine, lambda _: None)
        return weighing.share_of_likelihood(trace), verdict(engine.problem, trace.failures)

    (shares, statuses), status = over_members(contribute, bank, record, method)
    return normalized(shares)[1].as_log(), bank_verdict(status, statuses)


def over_members(
    function: Callable[[Engine, Weighing], T], bank: Bank, record: Record, method: AbstractMethod
) -> tuple[T, Status]:
    """The members' results, and the status of the checks on the bank as a whole."""
    checks, coupled = Deferred(), coupled_by(bank, record) is not None
    check_bank(bank, record, method, checks)
    record = dataclasses.replace(record, mapped=record.mapped and not coupled)

    def run(model: Model, probability: Float[Array, ""]) -> T:
        engine = make_engine(model, record, method)
        probability = probability.astype(engine.problem.dtype)
        if bank.rates is None:
            weighing = Voting(probability) if coupled else Weighing(probability)
        else:
            weighing = Switching(probability, jnp.asarray(bank.rates), engine.problem)
        return function(engine._replace(coupling=weighing), weighing)

    probabilities = jnp.asarray(bank.probabilities)
    results = map_members(run, bank, probabilities / probabilities.sum(), coupled=coupled)
    return results, checks.status()


def _forecasts(problem: Problem, trace: Trace, before: Standing) -> dict[str, Forecast]:
    found = {}
    for channel in problem.channels:
        select = functools.partial(problem.timeline.select, Stream(Event.SAMPLE, channel.name))
        expected = select(trace.notes.expected[:, : channel.size])
        if channel.offset is not None:
            expected += jnp.atleast_2d(by_sample(problem, channel, channel.offset))
        found[channel.name] = Forecast(expected, jax.tree.map(select, before))
    return found
