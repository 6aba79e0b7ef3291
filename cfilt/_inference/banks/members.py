"""Running a function of one model over the members of a bank, and what must hold for that."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from cfilt._inference.admission import admit
from cfilt._inference.banks.weighing import MEMBERS
from cfilt._inference.methods import AbstractMethod, KalmanBucy, is_parallel
from cfilt._math.times import is_traced
from cfilt._model.bank import Bank, check_chain, member, split_members
from cfilt._model.checks import AT_ONCE, Checks
from cfilt._model.gaussian import require_proper
from cfilt._model.likeness import parts_of
from cfilt._model.model import Model
from cfilt._model.sensors import ContinuousSensor
from cfilt._model.series import Series
from cfilt._model.stacking import is_time_like
from cfilt._timeline.record import Record

T = TypeVar("T")


def admit_either(
    bank: Model | Bank, data: Mapping[str, Series], method: AbstractMethod | None, **options: Any
) -> tuple[Record, AbstractMethod]:
    """As `admit`. Members whose times differ each get their checks, and room for their memory."""
    if not isinstance(bank, Bank):
        return admit(bank, data, method, **options)
    times = [leaves for _, is_time, leaves in _varied(bank) if is_time]
    records = []
    for number in range(len(bank) if times and not is_traced(times) else 1):
        try:
            record, chosen = admit(member(bank, number), data, method, **options)
        except ValueError as error:
            raise (ValueError(f"models[{number}]: {error}") if number else error) from None
        records.append(record)
    capacities = tuple(map(max, zip(*(record.capacities for record in records), strict=True)))
    check_bank(bank, record, chosen, AT_ONCE)
    return dataclasses.replace(record, capacities=capacities), chosen


def coupled_by(bank: Bank, record: Record) -> str | None:
    """What makes the members run in step, if anything."""
    if bank.rates is not None:
        return "rates"
    if record.marks is not None:
        return "cfilt.online"
    gated = [name for name in record.data if bank._members.sensors[name].gate is not None]
    return f"the Gate of sensor {gated[0]!r}" if gated else None


def check_bank(bank: Bank, record: Record, method: AbstractMethod, checks: Checks) -> None:
    check_chain(bank, checks)
    if bank.rates is not None:
        require_proper(bank._members.prior, "rates, since unknown states cannot be mixed")
        if is_parallel(method):
            raise ValueError("parallel=True clashes with rates: the modes mix at every step.")
    if (tie := coupled_by(bank, record)) is not None:
        for place in [place for place, is_time, _ in _varied(bank) if is_time]:
            require_equal(bank, place, f"{tie}: the members must share one timeline", checks)
    for name in record.data:
        sensor, place = bank._members.sensors[name], f"sensors[{name!r}]"
        if isinstance(method, KalmanBucy) and isinstance(sensor, ContinuousSensor):
            reason = "KalmanBucy, whose likelihood is a ratio against that noise. Use Kalman"
            require_equal(bank, f"{place}.R", reason, checks)
        for term, memory in enumerate(sensor.memory):
            if bank.rates is not None and memory.lag is not None:
                reason = "rates: it is applied before the mode at the reading is known"
                require_equal(bank, f"{place}.memory[{term}].H", reason, checks)


def require_equal(bank: Bank, place: str, clash: str, checks: Checks) -> None:
    for leaves in (leaves for found, _, leaves in _varied(bank) if found == place and leaves):
        checks.forbid(
            lambda xp, leaves: xp.stack(
                [(x != x[:1]).reshape(len(bank), -1).any(1) for x in leaves], axis=1
            ),
            leaves,
            message=f"Bank: {place} differs between models[0] and models[{{index}}], which "
            f"clashes with {clash}.",
        )


def _varied(bank: Bank) -> Iterator[tuple[str, bool, list[Any]]]:
    """Each part with leaves of the members' own: its place, whether it is a time, and those."""
    axes = iter(bank._axes)
    for place, part in parts_of(bank._members).items():
        if leaves := [leaf for leaf in jax.tree.leaves(part) if next(axes) == 0]:
            yield place, is_time_like(place, part), leaves


def map_members(function: Callable[[Model, Any], T], bank: Bank, each: Any, *, coupled: bool) -> T:
    """`function(member, its entry of each)`. Coupled members can reach each other by `MEMBERS`."""
    varied, join = split_members(bank)
    varied = [jnp.asarray(leaf) for leaf in varied]
    if coupled:
        # Their times are equal, which `check_bank` sees to, so the first member's serve for all.
        axes = [None if is_time else 0 for _, is_time, own in _varied(bank) for _ in own]
        varied = [x[0] if axis is None else x for x, axis in zip(varied, axes, strict=True)]
        mapped = jax.vmap(lambda own, x: function(join(own), x), (axes, 0), axis_name=MEMBERS)
        return mapped(varied, each)
    # On a CPU each member's scan is one native loop, which `vmap` would break up.
    batch = None if jax.default_backend() == "cpu" else len(bank)
    return lax.map(lambda pair: function(join(pair[0]), pair[1]), (varied, each), batch_size=batch)
