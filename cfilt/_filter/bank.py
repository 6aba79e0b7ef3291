"""Running a `Bank`: one member's estimator, mapped over the members, and the checks on them."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from cfilt._base.control_flow import map_entries
from cfilt._base.status import EAGER, Checks, ErrorTemplate, Status, TracedChecks, with_warnings_of
from cfilt._base.times import is_traced
from cfilt._filter.imm import IMM
from cfilt._filter.jump_particles import JumpParticleMember
from cfilt._filter.methods import is_parallel, make_estimator, make_gaussian_filter
from cfilt._filter.mmae import (
    MEMBERS,
    MMAE,
    CoupledMMAE,
    Member,
    MemberResult,
    combine_members,
    member_result,
)
from cfilt._filter.problem import AbstractMethod, make_problem
from cfilt._filter.results import Estimate
from cfilt._filter.run import run_filter, run_likelihood, run_smoother
from cfilt._filter.sampling_methods import AbstractSampling, Ensemble, Particle
from cfilt._gaussian.mixture import Weights, normalized
from cfilt._model.bank import (
    Bank,
    check_chain,
    first_of,
    is_time_like,
    member,
    parts_of,
    split_members,
    switched_by,
)
from cfilt._model.coefficients import PerSample
from cfilt._model.coerce import LARGE, check_memory_limit
from cfilt._model.model import Model, require_proper
from cfilt._model.sensors import ContinuousSensor
from cfilt._timeline.data import FilterData

T = TypeVar("T")


def run_bank(bank: Bank, data: FilterData, method: AbstractMethod, *, smooth: bool) -> Estimate:
    def result(member: Member) -> MemberResult:
        return member_result(member, run_smoother(member) if smooth else run_filter(member))

    results, status = over_members(result, bank, data, method)
    problem = make_problem(first_of(bank), data, method)
    count, n = len(bank) * len(problem.timeline), problem.layout.n_states
    check_memory_limit(count, n, problem.dtype.itemsize, "The members' estimates")
    return combine_members(problem, results, bank_status(status, results.estimate.status))


def bank_likelihood(
    bank: Bank, data: FilterData, method: AbstractMethod
) -> tuple[Float[Array, ""], Status]:
    def share(member: Member) -> tuple[Weights, Status]:
        forward, status = run_likelihood(member)
        return member.share_of_likelihood(forward), status

    (shares, statuses), status = over_members(share, bank, data, method)
    return normalized(shares)[1].as_log(), bank_status(status, statuses)


def over_members(
    function: Callable[[Member], T], bank: Bank, data: FilterData, method: AbstractMethod
) -> tuple[T, Status]:
    """The result for each member's estimator, and the status of the checks on the whole bank."""
    checks, coupled = TracedChecks(), _coupled_by(bank, data) is not None
    check_bank(bank, data, method, checks)
    data = dataclasses.replace(data, mapped=data.mapped and not coupled)

    def run(model: Model, probability: Float[Array, ""]) -> T:
        if switched_by(bank) and isinstance(method, Particle):
            jumping = method._jump_estimator(make_problem(model, data, method), bank, probability)
            return function(JumpParticleMember(jumping, probability))
        if switched_by(bank):
            return function(IMM(make_gaussian_filter(model, data, method), probability, bank))
        filter = make_estimator(model, data, method)
        if filter.problem.is_large or filter.problem.is_wide:
            raise ValueError(
                f"A Bank is not supported with an Ensemble of more than {LARGE} states or "
                "components, which has no covariances to mix."
            )
        return function((CoupledMMAE if coupled else MMAE)(filter, probability))

    probabilities = jnp.asarray(bank.probabilities)
    results = map_members(run, bank, probabilities / probabilities.sum(), coupled=coupled)
    return results, checks.status()


def map_members(
    function: Callable[[Model, PyTree], T], bank: Bank, each: PyTree, *, coupled: bool
) -> T:
    """`function(model, its entry of each)`. Coupled members share the axis name `MEMBERS`."""
    varied, join = split_members(bank)
    varied = [jnp.asarray(leaf) for leaf in varied]
    if coupled:
        # `check_bank` has seen to it that their times are equal, so the first member's serve all.
        axes = [None if is_time else 0 for _, is_time, own in _varied_parts(bank) for _ in own]
        varied = [x[0] if axis is None else x for x, axis in zip(varied, axes, strict=True)]
        mapped = jax.vmap(lambda own, x: function(join(own), x), (axes, 0), axis_name=MEMBERS)
        return mapped(varied, each)
    return map_entries(lambda pair: function(join(pair[0]), pair[1]), (varied, each))


def validate_bank(
    bank: Bank, validate_member: Callable[[Model], tuple[FilterData, AbstractMethod]]
) -> tuple[FilterData, AbstractMethod]:
    """Members whose times differ are each validated. Each memory gets the largest capacity."""
    times = [leaves for _, is_time, leaves in _varied_parts(bank) if is_time]
    each = []
    for number in range(len(bank) if times and not is_traced(times) else 1):
        try:
            data, method = validate_member(member(bank, number))
        except ValueError as error:
            raise (ValueError(f"models[{number}]: {error}") if number else error) from None
        each.append(data.capacities)
    check_bank(bank, data, method, EAGER)
    return dataclasses.replace(data, capacities=tuple(map(max, zip(*each, strict=True)))), method


def check_bank(bank: Bank, data: FilterData, method: AbstractMethod, checks: Checks) -> None:
    check_chain(bank, checks)
    if chain := switched_by(bank):
        require_proper(bank._members.prior, f"{chain}, since unknown states cannot be mixed")
        if is_parallel(method):
            raise ValueError(
                f"parallel=True is not supported with {chain}: the modes mix at every step."
            )
    if isinstance(method, AbstractSampling):
        _check_for_sampling(bank, data, method, checks)
    if bank._members._manifold is not None and data.track is not None:
        raise ValueError("track= is not supported with a Bank on a manifold. Use smooth.")
    if (option := _coupled_by(bank, data)) is not None:
        for place in [place for place, is_time, _ in _varied_parts(bank) if is_time]:
            require_equal(bank, place, f"{option}: the members must share one timeline", checks)
    for name in data.series:
        sensor, place = bank._members.sensors[name], f"sensors[{name!r}]"
        if method._uses_kalman_bucy and isinstance(sensor, ContinuousSensor):
            option = "KalmanBucy, whose likelihood is a ratio against that noise. Use Kalman"
            require_equal(bank, f"{place}.R", option, checks)
        for term, memory in enumerate(sensor.memory):
            if chain and memory.lag is not None:
                option = f"{chain}: it is applied before the mode at the measurement is known"
                require_equal(bank, f"{place}.memory[{term}].H", option, checks)


def _check_for_sampling(
    bank: Bank, data: FilterData, method: AbstractSampling, checks: Checks
) -> None:
    chain, kind, sensors = switched_by(bank), type(method).__name__, bank._members.sensors
    if chain and isinstance(method, Ensemble):
        raise ValueError(f"Ensemble is not supported with a Bank with {chain}. Use Particle.")
    if chain:
        check_window_matrices(bank, data, f"Particle and {chain}", checks, is_averaged=False)
    for name in (name for name in data.series if not chain and sensors[name].gate is not None):
        raise ValueError(
            f"sensor {name!r}: a Gate is not supported with {kind} on a Bank that does not switch, "
            "whose members would not reject the same samples."
        )


def check_window_matrices(
    bank: Bank, data: FilterData, use: str, checks: Checks, *, is_averaged: bool
) -> None:
    """Some coefficients apply to a whole averaging window at once, so no jump may change them.

    An `R` or an offset that varies in time does, unless it `is_averaged` between the jumps.
    """
    reason = f"{use}, since a jump may fall inside an averaging window"
    for name, sensor in member(bank, 0).sensors.items():
        if isinstance(sensor, ContinuousSensor) and name in data.series:
            places = ["H"] * isinstance(sensor.H, PerSample)
            places += [f"memory[{term}].H" for term in range(len(sensor.memory))]
            places += [
                k for k in ("R", "offset") if callable(getattr(sensor, k)) and not is_averaged
            ]
            for place in places:
                require_equal(bank, f"sensors[{name!r}].{place}", reason, checks)


def require_equal(bank: Bank, place: str, option: str, checks: Checks) -> None:
    """All members must have the same value at `place`, because of `option`."""
    for leaves in (leaves for found, _, leaves in _varied_parts(bank) if found == place):
        checks.fail_if(
            lambda xp, leaves: xp.stack(
                [(x != x[:1]).reshape(len(bank), -1).any(1) for x in leaves], axis=1
            ),
            leaves,
            message=f"Bank: {place} differs between models[0] and models[{{index}}], which "
            f"is not supported with {option}.",
        )


def _coupled_by(bank: Bank, data: FilterData) -> str | None:
    """The option that makes the members run in step, if any."""
    if chain := switched_by(bank):
        return chain
    if data.checkpoints is not None:
        return "cfilt.online"
    gated = [name for name in data.series if bank._members.sensors[name].gate is not None]
    return f"the Gate of sensor {gated[0]!r}" if gated else None


def _varied_parts(bank: Bank) -> Iterator[tuple[str, bool, list[Array]]]:
    """For each part that is stacked by member: its place, whether it is a time, and its leaves."""
    axes = iter(bank._axes)
    for place, part in parts_of(bank._members).items():
        if leaves := [leaf for leaf in jax.tree.leaves(part) if next(axes) == 0]:
            yield place, is_time_like(place, part), leaves


@dataclasses.dataclass(frozen=True)
class _TemplatesByMember:
    """The error templates, and then a copy for each member. The copies are made on demand."""

    templates: tuple[ErrorTemplate, ...]
    members: int
    later: tuple[ErrorTemplate, ...] = ()  # for the bank as a whole

    def __len__(self) -> int:
        return len(self.templates) * (1 + self.members) + len(self.later)

    def __add__(self, later: tuple[ErrorTemplate, ...]) -> "_TemplatesByMember":
        return dataclasses.replace(self, later=self.later + later)

    def __getitem__(self, position: int) -> ErrorTemplate:
        if position >= (copies := len(self) - len(self.later)):
            return self.later[position - copies]
        block, own = divmod(int(position), len(self.templates))
        text, exception = self.templates[own]
        return ErrorTemplate(f"models[{block - 1}]: {text}" if block else text, exception)


def bank_status(own: Status, members: Status) -> Status:
    """The bank's `own` failure, or else the first member's, by number unless all share it."""
    codes, templates = members._code, own._templates + members._templates
    first = jnp.argmax(codes > 0).astype(jnp.int32)
    block = jnp.where((codes == codes[first]).all(), 0, 1 + first)
    code = jnp.where(codes[first] > 0, block * len(templates) + len(own._templates), 0)
    theirs = (code + codes[first], members._index[first], members._time[first])
    ours = (own._code, own._index, own._time)
    code, index, time = (jnp.where(own.ok, *pair) for pair in zip(theirs, ours, strict=True))
    named: Any = _TemplatesByMember(templates, len(codes))
    return with_warnings_of(Status(code, index, time, named), members)
