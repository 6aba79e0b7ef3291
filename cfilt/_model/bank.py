"""Several models, of which one holds."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from cfilt._math.times import is_traced
from cfilt._model.arrays import AnyArray, as_floats, as_numbers, require_kind
from cfilt._model.checks import AT_ONCE, Checks
from cfilt._model.likeness import require_alike
from cfilt._model.model import Model, check_values, linear_part
from cfilt._model.stacking import Axes, Choice, stack, stack_by_vmap


class Bank(eqx.Module):
    """One of several models holds, and the data tell which. It goes wherever a `Model` does.

    Args:
        models: The members. They may differ in any value, but not in structure.
        probabilities: That each member holds at `t0`; equal by default.
        rates: The generator of a Markov chain that switches between the members in continuous
            time: `rates[i, j]` is the rate of jumps from `i` to `j`, and each row sums to zero.
            Without it the same member holds throughout.
    """

    _members: Model  # a leaf has a leading axis over the members where `_axes` says 0
    _axes: Axes = eqx.field(static=True)
    probabilities: Float[AnyArray, " models"]
    rates: Float[AnyArray, "models models"] | None

    def __init__(self, models: Iterable[Model], probabilities: Any = None, rates: Any = None):
        stacked = models if isinstance(models, _Stack) else _stack_of(models)
        self._members, self._axes, count = stacked.members, stacked.axes, stacked.count
        given = np.full(count, 1 / count) if probabilities is None else probabilities
        self.probabilities = as_floats(given, "Bank: probabilities")
        self.rates = None if rates is None else as_floats(rates, "Bank: rates")
        _check_shapes(self, count)
        check_chain(self, AT_ONCE)

    @staticmethod
    def from_grid(
        build: Callable[[Any], Model], grid: Any, *, probabilities: Any = None, rates: Any = None
    ) -> "Bank":
        """A member `build(point)` for each point of a grid of parameters.

        `build` is traced once, under `vmap`. The parameter's posterior mean over time is then
        `estimate.average(grid)`.

        Args:
            build: From one point to a `Model`.
            grid: An array with the points on its leading axis, or a dict of such arrays.
            probabilities: As in `Bank`.
            rates: As in `Bank`.
        """
        points, count = as_grid(grid, "Bank.from_grid: grid")
        stacked: Any = _Stack(*stack_by_vmap(build, points), count)
        bank = Bank(stacked, probabilities, rates)
        if not is_traced(bank._members):
            for number in range(count):
                try:
                    check_values(linear_part(member(bank, number)), AT_ONCE)
                except ValueError as error:
                    raise ValueError(f"Bank.from_grid: at point {number}: {error}") from None
        return bank

    def __len__(self) -> int:
        return np.shape(self.probabilities)[-1]

    @property
    def models(self) -> tuple[Model, ...]:
        """The members."""

        def chosen(node: Any) -> Any:
            known = isinstance(node, Choice) and not is_traced(node.index)
            return node.options[int(node.index)] if known else node

        members = (member(self, number) for number in range(len(self)))
        return tuple(jax.tree.map(chosen, each, is_leaf=callable) for each in members)


class _Stack:
    def __init__(self, members: Model, axes: Axes, count: int):
        self.members, self.axes, self.count = members, axes, count


def _stack_of(models: Iterable[Model]) -> _Stack:
    require_kind(models, Iterable, "Bank: models", "a sequence of Models")
    models = list(models)
    if not models:
        raise ValueError("Bank: models is empty.")
    for number, model in enumerate(models):
        require_kind(model, Model, f"Bank: models[{number}]", "a cfilt.Model")
        require_alike(models[0], model, number)
    return _Stack(*stack(models), len(models))


def as_grid(grid: Any, name: str) -> tuple[Any, int]:
    """Arrays with one entry per member on the leading axis, and the number of members."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) or (type(node) is tuple and all(map(np.isscalar, node)))

    points = jax.tree.map(lambda leaf: as_numbers(leaf, name), grid, is_leaf=is_array)
    shapes = [leaf.shape for leaf in jax.tree.leaves(points)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"{name} must have one entry per member on the leading axis of each array, "
            f"but has the shapes {shapes}."
        )
    return points, shapes[0][0]


def split_members(bank: Bank) -> tuple[list[Any], Callable[[list[Any]], Model]]:
    """The leaves to map over, and the function from one member's share of them to its model."""
    leaves, structure = jax.tree.flatten(bank._members)
    mapped = [axis == 0 and eqx.is_array(x) for x, axis in zip(leaves, bank._axes, strict=True)]

    def join(own: list[Any]) -> Model:
        rest = iter(own)
        pairs = zip(leaves, mapped, strict=True)
        return jax.tree.unflatten(structure, [next(rest) if mine else x for x, mine in pairs])

    return [leaf for leaf, mine in zip(leaves, mapped, strict=True) if mine], join


def member(bank: Bank, number: int) -> Model:
    """One member, which stays concrete under `jit` if the bank is."""
    varied, join = split_members(bank)
    with jax.ensure_compile_time_eval():
        return join([x[number, ...] for x in varied])


def first_of(model: Model | Bank) -> Model:
    """The model itself, or a member that shows the structure which all share."""
    require_kind(model, Model | Bank, "model, the first argument,", "a cfilt.Model or a cfilt.Bank")
    return member(model, 0) if isinstance(model, Bank) else model


def _check_shapes(bank: Bank, count: int) -> None:
    for name, rank in (("probabilities", 1), ("rates", 2)):
        value, wanted = getattr(bank, name), (count,) * rank
        if value is not None and value.shape != wanted:
            raise ValueError(
                f"Bank: {name} must have shape {wanted}, for {count} models, "
                f"but has shape {value.shape}."
            )


def check_chain(bank: Bank, checks: Checks) -> None:
    """The probabilities and the rates. The members have their own checks."""
    p, rates = bank.probabilities, bank.rates
    checks.finite(p, "Bank: probabilities")
    checks.forbid(lambda _, p: p < 0, p, message="Bank: probabilities[{index}] is negative.")
    checks.forbid(
        lambda _, p: abs(p.sum() - 1) > _SUM_TOLERANCE,
        p,
        message="Bank: probabilities must sum to one.",
    )
    if rates is not None:
        check_generator(rates, "Bank: rates", checks)


def check_generator(rates: Any, name: str, checks: Checks) -> None:
    checks.finite(rates, name)
    checks.forbid(
        lambda xp, rates: (rates < 0) & ~xp.eye(len(rates), dtype=bool),
        rates,
        message=f"{name} is no generator: row {{index}} has a negative rate off the diagonal.",
    )
    checks.forbid(
        lambda _, rates: abs(rates.sum(1)) > _SUM_TOLERANCE * abs(rates).sum(1),
        rates,
        message=f"{name} is no generator: row {{index}} does not sum to zero. The diagonal "
        "holds minus the rate of leaving; a matrix of transition probabilities will not do.",
    )


_SUM_TOLERANCE = 1e-5  # allows for numbers that were rounded to float32
