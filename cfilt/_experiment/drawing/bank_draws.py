"""Drawing from a bank. Each jump is an epoch, so that the mode is constant within every gap."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from cfilt._experiment.drawing.draws import Draws, Regime, draw
from cfilt._experiment.drawing.jumps import Path, choose, draw_path
from cfilt._inference.banks.members import check_bank, map_members, require_equal
from cfilt._inference.banks.verdict import bank_verdict
from cfilt._inference.banks.weighing import everyone
from cfilt._inference.methods import AbstractMethod
from cfilt._inference.problem import Problem, make_problem
from cfilt._inference.samples import by_sample
from cfilt._math.times import Times
from cfilt._math.varying import solve_mean
from cfilt._model.bank import Bank, member, split_members
from cfilt._model.checks import Checks
from cfilt._model.coefficients import Coefficient, PerSample
from cfilt._model.deferred import Deferred
from cfilt._model.model import Model, channels_of, linear_part, state_size
from cfilt._model.sensors import Channel, DiscreteSensor
from cfilt._model.series import Series
from cfilt._timeline.clock import Clock
from cfilt._timeline.epochs import make_timeline, take
from cfilt._timeline.record import Record, working_precision
from cfilt._timeline.streams import Event, Stream

# Jumps join the timeline as the samples of a sensor that reads nothing, and is sorted last.
_JUMPS = Stream(Event.SAMPLE, chr(0x10FFFF))


def draw_from_bank(
    key: PRNGKeyArray, bank: Bank, record: Record, method: AbstractMethod, room: int
) -> Draws:
    checks, (for_first, for_path, for_noise) = Deferred(), jax.random.split(key, 3)
    check_bank(bank, record, method, checks)
    first, model = choose(for_first, jnp.asarray(bank.probabilities)), member(bank, 0)
    dtype, clock = working_precision(model, record, with_values=False), Clock.of(model, record)
    timeline = make_timeline(clock)
    if bank.rates is None or not len(timeline):
        varied, join = split_members(bank)
        model = join([jnp.asarray(leaf)[first] for leaf in varied])
        drawn = draw(for_noise, make_problem(model, record, method, dtype))
        status = bank_verdict(checks.status(), jax.tree.map(lambda x: x[None], drawn.status))
        whole = Series(clock.start()[None], first[None].astype(dtype))
        return drawn._replace(status=status, modes=jnp.full(len(drawn.states), first), path=whole)

    _check_spans(bank, record, checks)
    rates = jnp.asarray(bank.rates)
    path = draw_path(for_path, first, rates, clock, timeline.times[-1], room, checks)
    data = {**record.data, _JUMPS.sensor: Series(path.times, np.zeros(room, np.float32))}
    record = dataclasses.replace(record, data=data, at=timeline.rows()[0])

    def run(model: Model, _: None) -> Draws:
        blind = DiscreteSensor(np.zeros((1, state_size(model))), 1)
        model = eqx.tree_at(lambda m: m.sensors, model, {**model.sensors, _JUMPS.sensor: blind})
        problem = make_problem(model, record, method, dtype)
        regime = _regime(problem, path)
        channels = [_over_jumps(problem, channel, regime) for channel in problem.channels]
        return draw(for_noise, dataclasses.replace(problem, channels=channels), regime)

    everyones = map_members(run, bank, None, coupled=True)
    drawn = jax.tree.map(lambda part: part[0], everyones)
    del drawn.values[_JUMPS.sensor]
    whole = Series(Times.join([clock.start(), path.times]), path.modes.astype(dtype))
    return drawn._replace(status=bank_verdict(checks.status(), everyones.status), path=whole)


def _check_spans(bank: Bank, record: Record, checks: Checks) -> None:
    """Some matrices multiply a whole span at once, and so cannot change within it."""
    reason = "simulating rates, since a jump may fall inside a continuous sample"
    for channel in channels_of(linear_part(member(bank, 0))):
        if channel.continuous and channel.name in record.data:
            places = ["H"] * channel.H.per_sample
            places += [f"memory[{term}].H" for term in range(len(channel.memory))]
            for place in places:
                require_equal(bank, f"sensors[{channel.name!r}].{place}", reason, checks)


def _regime(problem: Problem, path: Path) -> Regime:
    def pick(mode: Array, own: Any) -> Any:
        return jax.tree.map(lambda part: part[mode], everyone(own))

    timeline = problem.timeline
    jumps = lax.cummax(jnp.where(timeline.gaps > 0, timeline.passed(_JUMPS), 0))
    return Regime(path.modes[0], take(path.modes, jumps), pick)


def _over_jumps(problem: Problem, channel: Channel, regime: Regime) -> Channel:
    """A continuous sensor's `R` and offset as their means over each span, whatever modes held."""
    if not channel.continuous:
        return channel
    timeline = problem.timeline
    gaps, (pending, is_open) = (
        timeline.gaps.astype(problem.dtype),
        timeline.open_spans(channel.name),
    )
    stamps = problem.clock.sensors[channel.name]
    spans = take((stamps.times - stamps.openings()).astype(problem.dtype), pending)
    fractions = jnp.where(is_open, gaps / jnp.where(spans > 0, spans, 1), 0)

    def averaged(part: Coefficient) -> Coefficient:
        def mean(gap: tuple[Array, Array]) -> Array:
            return solve_mean(problem.integrator, lambda t: part.at(t, problem.dtype), *gap)[0]

        own = by_sample(problem, channel, part)
        if part.varies:
            own = lax.map(mean, (timeline.departures(), jnp.where(is_open, gaps, 0)))
        elif part.per_sample:
            own = take(own, pending)
        held = jax.vmap(regime.pick)(regime.modes, jnp.broadcast_to(own, (len(gaps), *part.shape)))
        shares = jax.vmap(jnp.multiply)(fractions, held)
        means = jax.ops.segment_sum(shares, pending, len(stamps.times))
        return part._replace(value=PerSample(means))

    return channel._replace(
        R=averaged(channel.R), offset=channel.offset and averaged(channel.offset)
    )
