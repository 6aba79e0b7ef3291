"""`Bank`, a finite set of candidate models for the MMAE and the IMM.

The members are stacked into one `Model` whose leaves have a leading axis, so that the filter can
`vmap` over them. They must therefore have the same structure.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from typing_extensions import TypeAliasType

from cfilt._base.batching import is_batched
from cfilt._base.pytrees import replace
from cfilt._base.status import EAGER, Checks
from cfilt._base.times import Pinned, Times, inside_tree_at, is_traced, pin_duration
from cfilt._model.coefficients import Diagonal, PerSample, PerStep, as_matrix, shape_of
from cfilt._model.coerce import AnyArray, Nonlinear, as_arrays, as_floats, require_kind
from cfilt._model.dynamics import step_of
from cfilt._model.kernels import describe_kernel
from cfilt._model.likelihoods import AbstractLikelihood
from cfilt._model.model import (
    Model,
    check_values,
    coefficients_of,
    linear_part,
    nonlinear_parts,
    state_size,
)
from cfilt._model.sensors import extras_of, functions_of_args, likelihood_of, memory_name
from cfilt._model.types import ArrayLike

Axes = tuple[int | None, ...]  # for each leaf: 0, or None where the members share it
# An array, or a pytree of arrays such as a dict, and one point of it.
Grid = TypeAliasType("Grid", Any)
GridPoint = TypeAliasType("GridPoint", Any)

_SUM_TOLERANCE = 1e-5  # allows for numbers that were rounded to float32


class Bank(eqx.Module):
    """Several candidate models, of which the data tell which holds. It can replace a `Model`.

    By default one member holds throughout, and filtering is multiple-model adaptive estimation
    (MMAE). With `rates` or `transitions` the members switch, and filtering uses the interacting
    multiple model (IMM).

    Args:
        models: The members. They may differ in any value, but not in structure.
        probabilities: That each member holds at `t0`, of shape (models,). Equal by default.
        rates: The generator of a continuous-time Markov chain over the members, of shape
            (models, models). `rates[i, j]` is the rate of jumps from `i` to `j`, and each row sums
            to zero.
        transitions: For members that are maps, in place of `rates`: the probabilities of switching
            in one step, of shape (models, models). `transitions[i, j]` is that of going from `i` to
            `j`, and each row sums to one.

    Raises:
        ValueError: If there are no members, they differ in structure, the probabilities are not a
            distribution, `rates` is not a generator, or `transitions` is not a stochastic matrix.

    Examples:
        >>> import cfilt
        >>> dynamics, sensors = cfilt.LinearSDE(F=0, Q=1), {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> models = [cfilt.Model(dynamics, sensors, cfilt.Gaussian(mean, 1)) for mean in (0, 2)]
        >>> bank = cfilt.Bank(models)
        >>> print(cfilt.filter(bank, {"y": cfilt.Series([0], [2])}).probabilities.round(2))
        [[0.27 0.73]]

    References:
        Magill, "Optimal adaptive estimation of sampled stochastic processes". Blom and Bar-Shalom,
        "The interacting multiple model algorithm for systems with Markovian switching
        coefficients".
    """

    _members: Model  # a leaf has a leading axis over the members where `_axes` says 0
    _axes: Axes = eqx.field(static=True)
    # An optimizer moves these three freely, so they are read through `_repaired`.
    _probabilities: Float[AnyArray, " models"]
    _rates: Float[AnyArray, "models models"] | None
    _transitions: Float[AnyArray, "models models"] | None
    # Positive if all were valid as given. It is zero in a gradient, which must not be repaired.
    _began_valid: Float[AnyArray, ""]

    def __init__(
        self,
        models: Iterable[Model],
        probabilities: ArrayLike | None = None,
        rates: ArrayLike | None = None,
        *,
        transitions: ArrayLike | None = None,
    ):
        stacked = models if isinstance(models, _Stack) else _stack_of(models)
        self._members, self._axes, count = stacked.members, stacked.axes, stacked.count
        given = np.full(count, 1 / count) if probabilities is None else probabilities
        p = self._probabilities = as_floats(given, "Bank: probabilities")
        Q = self._rates = None if rates is None else as_floats(rates, "Bank: rates")
        P = None if transitions is None else as_floats(transitions, "Bank: transitions")
        self._transitions = P
        if P is not None and (Q is not None or step_of(self._members.dynamics) is None):
            other = "rates" if Q is not None else "dynamics in continuous time, which have no steps"
            raise ValueError(f"Bank: transitions is not supported with {other}. Give rates alone.")
        for name, value in (("probabilities", p), ("rates", Q), ("transitions", P)):
            wanted = (count,) if value is p else (count, count)
            if value is not None and value.shape != wanted:
                raise ValueError(
                    f"Bank: {name} must have shape {wanted}, for {count} models, "
                    f"but has shape {value.shape}."
                )
        xp = jnp if is_traced((p, Q, P)) else np
        with np.errstate(invalid="ignore"):
            valid = _is_distribution(xp.asarray(p)) & (Q is None or _is_generator(xp.asarray(Q)))
            valid &= P is None or _is_distribution(xp.asarray(P)).all()
        self._began_valid = xp.where(valid, np.float32(1), np.float32(-1))
        check_chain(self, EAGER)

    @property
    def probabilities(self) -> Float[AnyArray, " models"]:
        """That each member holds at `t0`. They stay a distribution when the bank is trained."""
        return _repaired(self._probabilities, self._began_valid, _as_distribution)

    @property
    def rates(self) -> Float[AnyArray, "models models"] | None:
        """The rates of jumps, or None. They stay a generator when the bank is trained."""
        return _repaired(self._rates, self._began_valid, _as_generator)

    @property
    def transitions(self) -> Float[AnyArray, "models models"] | None:
        """The probabilities of each switch, or None. They stay valid when the bank is trained."""
        return _repaired(self._transitions, self._began_valid, _as_stochastic)

    @staticmethod
    def from_grid(
        build: Callable[[GridPoint], Model],
        grid: Grid,
        *,
        probabilities: ArrayLike | None = None,
        rates: ArrayLike | None = None,
        transitions: ArrayLike | None = None,
    ) -> "Bank":
        """Make a member `build(point)` for each point of a grid of parameters.

        `build` is traced once, under `vmap`. The parameter's posterior mean over time is then
        `estimate.average(grid)`.

        Args:
            build: A function from one point to a `Model`.
            grid: An array of shape (models, ...), or a dict of such arrays.
            probabilities: As in `Bank`.
            rates: As in `Bank`.
            transitions: As in `Bank`.

        Returns:
            A `Bank`, with its members in the order of the grid.

        Raises:
            ValueError: If the grid is empty or its arrays differ in length, `build` does not return
                a valid `Model` at some point, or another argument is invalid.
        """
        points, count = as_grid(grid, "Bank.from_grid: grid")
        stacked: Any = _Stack(*_stack_by_vmap(build, points), count)
        bank = Bank(stacked, probabilities, rates, transitions=transitions)
        if not is_traced(bank._members):
            for number in range(count):
                try:
                    check_values(linear_part(member(bank, number)), EAGER)
                except ValueError as error:
                    raise ValueError(f"Bank.from_grid: at point {number}: {error}") from None
        return bank

    def __len__(self) -> int:
        return np.shape(self._probabilities)[-1]

    @property
    def models(self) -> tuple[Model, ...]:
        """The members, each as a `Model` of its own."""

        def chosen(node: Any) -> Any:
            known = isinstance(node, PerMemberFunction) and not is_traced(node.index)
            return node.options[int(node.index)] if known else node

        members = (member(self, number) for number in range(len(self)))
        return tuple(jax.tree.map(chosen, each, is_leaf=callable) for each in members)


def switched_by(model: Model | Bank) -> str | None:
    """The argument that makes the members of a bank switch, if there is one."""
    chains = {name: getattr(model, f"_{name}", None) for name in ("rates", "transitions")}
    return next((name for name, chain in chains.items() if chain is not None), None)


def split_members(bank: Bank) -> tuple[list[Any], Callable[[list[Any]], Model]]:
    """The leaves to `vmap` over, and a function from one member's slices of them to its model."""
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
    """The model itself, or a bank's first member, whose structure all the members share."""
    require_kind(model, Model | Bank, "model, the first argument,", "a cfilt.Model or a cfilt.Bank")
    return member(model, 0) if isinstance(model, Bank) else model


def as_grid(grid: Any, name: str) -> tuple[Any, int]:
    """Arrays with one entry per member on the leading axis, and the number of members."""
    points = as_arrays(grid, name)
    shapes = [leaf.shape for leaf in jax.tree.leaves(points)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"{name} must have one entry per member on the leading axis of each array, "
            f"but has the shapes {shapes}."
        )
    return points, shapes[0][0]


def _repaired(stored: Any, began_valid: Any, repair: Callable[..., tuple[Any, Any]]) -> Any:
    """`repair` returns whether the value needs it, and the valid value that it stands for."""
    if not (eqx.is_array(stored) and eqx.is_array(began_valid)) or inside_tree_at():
        return stored
    xp = jnp if is_traced((stored, began_valid)) else np
    with np.errstate(all="ignore"):
        needed, valid = repair(xp, xp.asarray(stored))
    needed = needed & (xp.asarray(began_valid) > 0)
    if xp is np and not needed.any():
        return stored
    return xp.where(needed.reshape(needed.shape + (1,) * (valid.ndim - needed.ndim)), valid, stored)


def _as_distribution(xp: ModuleType, p: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A negative entry is reflected, since one that was clipped to zero would lose its gradient."""
    total = xp.abs(p).sum(-1, keepdims=True)
    return ~_is_distribution(p), abs(p) / xp.where(total > 0, total, 1)


def _as_stochastic(xp: ModuleType, P: AnyArray) -> tuple[Any, AnyArray]:
    needed, rows = _as_distribution(xp, P)
    return needed.any(-1), rows


def _as_generator(xp: ModuleType, rates: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The diagonal has no gradient, so a positive entry there is a mistake, and is left to fail."""
    diagonal = _diagonal_like(rates)
    jumps = xp.where(diagonal, 0, abs(rates))
    needed = ~_is_generator(rates) & ~(diagonal & (rates > 0)).any((-2, -1))
    return needed, xp.where(diagonal, -jumps.sum(-1, keepdims=True), jumps)


def _is_distribution(p: AnyArray) -> Any:
    return (p >= 0).all(-1) & (abs(p.sum(-1) - 1) <= _SUM_TOLERANCE)


def _is_generator(rates: Any) -> Any:
    balanced = abs(rates.sum(-1)) <= _SUM_TOLERANCE * abs(rates).sum(-1)
    return ((rates >= 0) | _diagonal_like(rates)).all((-2, -1)) & balanced.all(-1)


def _diagonal_like(matrices: AnyArray) -> np.ndarray:
    return np.broadcast_to(np.eye(matrices.shape[-1], dtype=bool), matrices.shape)


def check_chain(bank: Bank, checks: Checks) -> None:
    """Check the probabilities and the Markov chain. The members have their own checks."""
    p, rates = bank.probabilities, bank.rates
    checks.finite(p, "Bank: probabilities")
    checks.fail_if(lambda _, p: p < 0, p, message="Bank: probabilities[{index}] is negative.")
    message = "Bank: probabilities must sum to one."
    checks.fail_if(lambda _, p: abs(p.sum() - 1) > _SUM_TOLERANCE, p, message=message)
    if rates is not None:
        check_generator(rates, "Bank: rates", checks)
    if bank.transitions is not None:
        check_stochastic(bank.transitions, "Bank: transitions", checks)


def check_stochastic(matrix: Any, name: str, checks: Checks) -> None:
    checks.fail_if(
        lambda _, P: ~_is_distribution(P),
        matrix,
        message=f"{name}: row {{index}} must hold probabilities that sum to one. Entry [i, j] is "
        "that of going from i to j.",
    )


def check_generator(rates: Any, name: str, checks: Checks) -> None:
    checks.finite(rates, name)
    message = f"{name} is not a generator: row {{index}} has a negative rate off the diagonal."
    checks.fail_if(lambda xp, q: (q < 0) & ~xp.eye(len(q), dtype=bool), rates, message=message)
    checks.fail_if(
        lambda _, rates: abs(rates.sum(1)) > _SUM_TOLERANCE * abs(rates).sum(1),
        rates,
        message=f"{name} is not a generator: row {{index}} does not sum to zero. The diagonal "
        "holds minus the rate of leaving. Give a matrix of probabilities per step as transitions=.",
    )


@dataclasses.dataclass
class _Stack:
    """Members that are already stacked, which is how `from_grid` passes them to `Bank`."""

    members: Model
    axes: Axes
    count: int


def _is_part(node: Any) -> bool:
    """Whether a node is one value to a user, however many leaves it has."""
    return (
        node is None or callable(node) or isinstance(node, Diagonal | PerSample | PerStep | Times)
    )


def parts_of(model: Model) -> dict[str, Any]:
    """The values of a model by their place in it, such as `sensors['gps'].R`."""
    found = jax.tree_util.tree_leaves_with_path(model, is_leaf=_is_part)
    return {jax.tree_util.keystr(path)[1:].replace("._", ".").lstrip("_"): x for path, x in found}


def _stack_of(models: Iterable[Model]) -> _Stack:
    require_kind(models, Iterable, "Bank: models", "a sequence of Models")
    models = list(models)
    if not models:
        raise ValueError("Bank: models is empty.")
    for number, model in enumerate(models):
        require_kind(model, Model, f"Bank: models[{number}]", "a cfilt.Model")
        _check_same_structure(models[0], model, number)
    return _stack(models)


def _check_same_structure(first: Model, other: Model, number: int) -> None:
    for trait, ours, theirs in _compared(first, other):
        if ours != theirs:
            raise ValueError(
                f"Bank: members may differ in values, but not in structure: {trait} is {ours} in "
                f"models[0] and {theirs} in models[{number}]."
            )


def _compared(first: Model, other: Model) -> Iterator[tuple[str, Any, Any]]:
    theirs = dict(_traits(other))
    yield from ((trait, ours, theirs.get(trait, ours)) for trait, ours in _traits(first))
    both = parts_of(first), parts_of(other)
    for place in sorted(both[0].keys() | both[1].keys()):
        if place.rpartition(".")[2] not in ("offset", "B", "D", "L"):  # these have defaults
            a, b = ("absent" if parts.get(place) is None else "given" for parts in both)
            yield place, a, b


def _traits(model: Model) -> Iterator[tuple[str, Any]]:
    """Each property that the members must share, after its name in messages."""
    yield "the kind of dynamics", type(model.dynamics).__name__
    yield f"the {type(model.dynamics).__name__}'s step", repr(getattr(model.dynamics, "step", None))
    yield "the time_unit, in nanoseconds,", model._unit
    yield "the manifold", model._manifold
    yield "the number of states", state_size(model)
    yield "the kind of prior", type(model.prior).__name__
    yield "the list of stationary states", list(getattr(model.prior, "_solved", ()))
    yield "the prior's diffuse mask", list(model.prior.diffuse)
    yield "the list of angles", list(model.angles)
    yield "what is nonlinear", list(nonlinear_parts(model))
    yield "whether L depends on the state", isinstance(model.dynamics.L, Nonlinear)
    yield "what L takes besides", list(getattr(model.dynamics.L, "_extras", ()))
    yield "the list of sensors", sorted(model.sensors)
    for name, sensor in model.sensors.items():
        yield f"the kind of sensor {name!r}", type(sensor).__name__
        yield f"what h takes besides t and x in sensor {name!r}", extras_of(sensor)
        yield f"what is computed from args in sensor {name!r}", list(functions_of_args(sensor))
        yield f"the likelihood of sensor {name!r}", _describe(likelihood_of(sensor))
        gate = sensor.gate and f"Gate({sensor.gate.false_alarm}, patience={sensor.gate.patience})"
        yield f"the angles of sensor {name!r}", sensor.angles
        yield f"the manifold of sensor {name!r}", sensor._blocks
        yield f"the gate of sensor {name!r}", gate
        yield f"the number of memories of sensor {name!r}", len(sensor.memory)
        for term, memory in enumerate(sensor.memory):
            yield f"the capacity of {memory_name(name, term)}", memory.capacity
    for part in coefficients_of(linear_part(model)):
        yield f"the shape of {part.name}", part.shape
        if part.per_sample or part.per_step:
            yield part.name, f"{type(part.value).__name__} of {len(part.value.array)}"
        elif part.colored:
            yield part.name, describe_kernel(part.value)
        else:
            yield part.name, "not PerSample, PerStep or a kernel"


def _describe(likelihood: AbstractLikelihood | None) -> str:
    if likelihood is None:
        return "Gaussian"
    parts = [x for x in jax.tree.leaves(likelihood, is_leaf=callable) if not callable(x)]
    return f"{type(likelihood).__name__}({', '.join(f'shape {np.shape(x)}' for x in parts)})"


class PerMemberFunction(eqx.Module):
    """A member's own function or constant, selected by index, where the members' differ."""

    index: Int[AnyArray, ""]
    options: tuple[Any, ...]
    shape: tuple[int, ...] | None = eqx.field(static=True)  # None unless they are of `t` alone

    def __call__(self, /, *given: Any, **named: Any) -> Array:
        def value(option: Any) -> Array:
            array = jnp.asarray(option(*given, **named) if callable(option) else option, float)
            return array if self.shape is None else _expand(array, self.shape)

        return lax.switch(self.index, [lambda each=each: value(each) for each in self.options])


def is_time_like(place: str, part: Any) -> bool:
    """Whether a value affects the times of the epochs."""
    return isinstance(part, Times) or (part is not None and place.endswith(".lag"))


def _stack(models: Sequence[Model]) -> _Stack:
    """Stack models of the same structure. Times that are equal in all of them are kept once."""
    members = [parts_of(model) for model in models]
    stacked, axes = [], []
    for place in members[0]:
        parts = _with_defaults(place, [member[place] for member in members])
        if place.endswith(".lag") and any(isinstance(part, Pinned) for part in parts):
            parts = [pin_duration(part) for part in parts]
        shared = is_time_like(place, parts[0]) and all(_same(parts[0], each) for each in parts)
        part = parts[0] if shared else _stacked(place, parts)
        count = len(jax.tree.leaves(part))
        is_indexed = isinstance(getattr(part, "_function", part), PerMemberFunction)
        batched = 0 if shared else 1 if is_indexed else count
        stacked.append(part)
        axes += [0] * batched + [None] * (count - batched)
    structure = jax.tree.structure(models[0], _is_part)
    return _Stack(jax.tree.unflatten(structure, stacked), tuple(axes), len(models))


def _with_defaults(place: str, parts: list[Any]) -> list[Any]:
    """Replace `None` by the zeros or identity that it means, if another member has a value."""
    given = next((part for part in parts if part is not None), None)
    if given is None or all(part is not None for part in parts):
        return parts
    shape = shape_of(given, place)
    default = np.ones(()) if place.endswith(".L") else np.zeros(shape)
    if place.endswith(".L") and shape:
        default = np.eye(shape[0], shape[1])
    filler: Any = default.astype(np.float32)  # so that it does not raise the working precision
    if isinstance(given, PerSample | PerStep):
        filler = type(given)(np.broadcast_to(filler, np.shape(given.array)))
    return [filler if part is None else part for part in parts]


def _same(a: Any, b: Any) -> bool:
    if is_traced((a, b)):
        ours, theirs = jax.tree.leaves(a), jax.tree.leaves(b)
        return list(map(id, ours)) == list(map(id, theirs))
    return bool(a - b == 0) if isinstance(a, Times) else np.array_equal(a, b)


def _stacked(place: str, parts: list[Any]) -> Any:
    if isinstance(parts[0], Times):
        return Pinned.of(Times.join(parts))
    if isinstance(parts[0], PerSample) and parts[0]._is_unbound:
        functions = [part._function for part in parts]
        return replace(parts[0], _function=_stacked(f"{place}.function", functions))
    if not all(isinstance(part, Diagonal) for part in parts):
        parts = [as_matrix(part) for part in parts]
    if any(callable(part) for part in parts) and len(set(map(_signature, parts))) > 1:
        return _per_member_function(place, parts)
    return jax.tree.map(lambda *leaves: _stacked_arrays(leaves), *parts)


def _signature(part: Any) -> Any:
    leaves, structure = jax.tree.flatten(part)
    return structure, tuple(np.shape(x) if eqx.is_array_like(x) else id(x) for x in leaves)


def _per_member_function(place: str, parts: list[Any]) -> PerMemberFunction:
    def identity(part: Any) -> Any:
        return jax.tree.structure(part), tuple(map(id, jax.tree.leaves(part)))

    options = {identity(part): part for part in parts}
    index = np.array([list(options).index(identity(part)) for part in parts], np.int32)
    of_state = place.endswith((".drift", ".transition", ".h", ".f", ".function"))
    shape = None if of_state else max((shape_of(f, place) for f in options.values()), key=len)
    return PerMemberFunction(index, tuple(options.values()), shape)


def _stacked_arrays(leaves: Sequence[Any]) -> Any:
    if not eqx.is_array_like(leaves[0]):
        return leaves[0]
    shape = max((np.shape(leaf) for leaf in leaves), key=len)
    with jax.numpy_dtype_promotion("standard"):
        weak = all(jax.typeof(leaf).weak_type for leaf in leaves)
        if is_traced(leaves) or (weak and not shape):
            with jax.ensure_compile_time_eval():
                return jnp.stack([_expand(jnp.asarray(leaf), shape) for leaf in leaves])
        dtype = jnp.result_type(*leaves)
    return np.stack([_expand(np.asarray(leaf), shape) for leaf in leaves]).astype(dtype)


def _expand(array: Any, shape: tuple[int, ...]) -> Any:
    """Expand a scalar, or one per sample, to the vector or multiple of the identity it means."""
    if len(shape) - array.ndim == 2:
        identity = np.eye(shape[-1], dtype=array.dtype)
        return array[..., None, None] * np.broadcast_to(identity, shape)
    return array.reshape(shape)


def _stack_by_vmap(build: Callable[[GridPoint], Model], grid: Grid) -> tuple[Model, Axes]:
    """`build` at each point of the grid. Times that do not depend on the point are kept once."""
    seen: dict[str, Any] = {}

    def varied_leaves(point: Any) -> list[Any]:
        model = build(point)
        if not isinstance(model, Model):
            found = type(model).__name__
            raise ValueError(f"build must return a cfilt.Model, but returns {found}.")
        leaves, seen["structure"] = jax.tree.flatten(model)
        shared = []
        for place, part in parts_of(model).items():
            fixed = is_time_like(place, part) and not is_batched(part, point)
            shared += [fixed or not eqx.is_array_like(x) for x in jax.tree.leaves(part)]
        seen["shared"] = [x if keep else None for x, keep in zip(leaves, shared, strict=True)]
        return [None if keep else x for x, keep in zip(leaves, shared, strict=True)]

    varied = jax.vmap(varied_leaves)(grid)
    pairs = zip(seen["shared"], map(_on_host, varied), strict=True)
    leaves = [shared if own is None else own for shared, own in pairs]
    axes = tuple(None if own is None else 0 for own in varied)
    return jax.tree.unflatten(seen["structure"], leaves), axes


def _on_host(leaf: Any) -> Any:
    stays = leaf is None or is_traced(leaf) or jax.typeof(leaf).weak_type
    return leaf if stays else np.asarray(leaf)
