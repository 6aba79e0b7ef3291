"""The `manifold=` of a model or a sensor: its validation, and the user's own blocks."""

import copy
import dataclasses
import functools
import types
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from typing_extensions import TypeAliasType

from cfilt._base.linalg import matvec
from cfilt._base.pytrees import replace
from cfilt._base.status import EAGER, Checks, warn
from cfilt._base.times import is_traced
from cfilt._gaussian.lie import SpatialGroup
from cfilt._gaussian.manifold import Point, Tangent
from cfilt._gaussian.product import Block, Product
from cfilt._model.coefficients import Coefficient, PerSample, Value, extent, shape_of
from cfilt._model.coerce import AnyArray, Nonlinear, as_count, as_function, shape_from


class SupportsPlusMinus(Protocol):
    def plus(self, x: Array, delta: Array, /) -> ArrayLike: ...

    def minus(self, x: Array, origin: Array, /) -> ArrayLike: ...


# The blocks in order, each a count of plain components or a curved block, or one such block.
ManifoldLike = TypeAliasType("ManifoldLike", SupportsPlusMinus | Sequence[int | SupportsPlusMinus])
Blocks = tuple[int | Block, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class UserBlock(Block):
    """Objects of one class with equal attributes are equal, so that they share a compilation."""

    given: Any
    size: int = 0  # both are zero until they are known
    tangent_size: int = 0

    def __repr__(self) -> str:
        return type(self.given).__name__

    def __hash__(self) -> int:
        return hash((type(self.given), self.size))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserBlock) and self.size == other.size and _are_equal(self, other)

    def plus(self, x: ArrayLike, delta: ArrayLike) -> Point:
        return _vectorized(self.given.plus, x, delta)

    def minus(self, x: ArrayLike, origin: ArrayLike) -> Tangent:
        return _vectorized(self.given.minus, x, origin)


def _vectorized(function: Callable[[Array, Array], Any], *arrays: ArrayLike) -> Array:
    def one(a: Array, b: Array) -> Array:
        return jnp.asarray(function(a, b), jnp.result_type(a, b, 1.0)).reshape(-1)

    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(one, signature="(i),(j)->(k)")(*map(jnp.asarray, arrays))


def _are_equal(first: UserBlock, second: UserBlock) -> bool:
    a, b = first.given, second.given
    if a is b or type(a) is not type(b) or not hasattr(a, "__dict__"):
        return a is b or (type(a) is type(b) and bool(eqx.tree_equal(a, b)))
    with jax.ensure_compile_time_eval():
        return bool(eqx.tree_equal(dict(vars(a)), dict(vars(b))))


def as_blocks(manifold: Any, name: str) -> Blocks:
    is_list = isinstance(manifold, Sequence) and not hasattr(manifold, "plus")
    entries = enumerate(manifold if is_list else [manifold])
    return tuple(_as_block(entry, f"{name}[{k}]" if is_list else name) for k, entry in entries)


def as_given(blocks: Blocks | None) -> tuple[int | SupportsPlusMinus, ...] | None:
    """The inverse of `as_blocks`."""
    return blocks and tuple(b.given if isinstance(b, UserBlock) else b for b in blocks)


def is_curved(blocks: Blocks | None) -> bool:
    return any(isinstance(block, Block) for block in blocks or ())


def _as_block(entry: Any, name: str) -> int | Block:
    if isinstance(entry, int | np.integer):
        return as_count(entry, name)
    if isinstance(entry, Block):
        return entry
    is_class = isinstance(entry, type)
    if is_class or not all(callable(getattr(entry, method, None)) for method in ("plus", "minus")):
        found = f"the class {entry.__name__} itself. Call it" if is_class else repr(entry)
        raise ValueError(
            f"{name} must be a count of plain components, or an object with the methods plus and "
            f"minus, such as cfilt.lie.SO3(). But it is {found}."
        )
    if is_traced(getattr(entry, "__dict__", entry)):
        raise ValueError(f"{name} holds a traced value. A manifold must be a constant.")
    size = getattr(entry, "size", None)
    if not isinstance(entry, types.ModuleType):
        entry = copy.copy(entry)  # a compiled program would not follow a later change
    return UserBlock(entry, 0 if size is None else as_count(size, f"{name}.size"))


@functools.lru_cache(maxsize=256)
def make_manifold(blocks: Blocks | None, size: int, name: str, of: str) -> Product | None:
    """The space of points with `size` components, or None if it is plain. `of` names such a point.

    A block that does not state its size takes what the others leave.
    """
    if blocks is None:
        return None
    sizes = [block if isinstance(block, int) else block.size for block in blocks]
    unknown = [block for block, own in zip(blocks, sizes, strict=True) if not own]
    if len(set(unknown)) > 1:
        raise ValueError(
            f"{name}: the sizes of {unknown} cannot be told. Give each an attribute size, the "
            "number of components of its points."
        )
    left = size - sum(sizes)
    if (left <= 0 or left % len(unknown)) if unknown else left:
        total = f"{sum(sizes)}" + " besides those of its own blocks" * bool(unknown)
        raise ValueError(
            f"{name} is {list(blocks)}, whose points have {total} components, but {of} has {size}."
        )
    sized = (
        _with_sizes(block, own or left // len(unknown), name)
        if isinstance(block, UserBlock)
        else block
        for block, own in zip(blocks, sizes, strict=True)
    )
    manifold = Product(tuple(sized))
    return manifold if manifold.curved else None


def _with_sizes(block: UserBlock, size: int, name: str) -> UserBlock:
    owner = f"{name}: {block!r}"
    points = f"two points of {size} components"
    n = int(np.prod(shape_from(block.given.minus, [(size,), (size,)], f"{owner}.minus", points)))
    wanted = f"a point and a tangent vector of {n} components"
    moved = shape_from(block.given.plus, [(size,), (n,)], f"{owner}.plus", wanted)
    if np.prod(moved) != size or not 0 < n <= size:
        raise ValueError(
            f"{owner}: for points of {size} components, plus must return as many and minus no "
            f"more. But they return {int(np.prod(moved))} and {n}."
        )
    return UserBlock(block.given, size, n)


def check_points(manifold: Product, points: AnyArray, name: str, checks: Checks) -> None:
    """`name` says where a point is from, with `{index}` if there are several."""
    for block, stored, _ in manifold.curved:
        if block._is_invalid(np.zeros(block.size)) is None:
            continue
        checks.fail_if(
            lambda _, x, block=block: block._is_invalid(x),
            points[..., stored],
            message=f"{name}: the rotation of {type(block).__name__}, from component "
            f"{stored.start} on, is far from unit length. It must be a unit quaternion w, x, y, z, "
            "or for SE2 a cosine and a sine.",
        )


def check_user_blocks(manifold: Product, x: Point, name: str, checks: Checks) -> None:
    """At the point `x`, `minus` must undo `plus`, and autodiff must see that."""
    for block, stored, _ in (b for b in manifold.curved if isinstance(b.block, UserBlock)):
        own, n = jax.lax.stop_gradient(x[stored]), block.tangent_size
        jacobian = jax.jacfwd(lambda delta, b=block, own=own: b.minus(b.plus(own, delta), own))
        checks.fail_if(
            lambda xp, J, n=n: ~(abs(J - xp.eye(n, dtype=J.dtype)) < 0.05).all(),
            jacobian(jnp.zeros(n, own.dtype)),
            message=f"{name}: for {block!r}, the Jacobian of minus(plus(x, delta), x) at delta = 0 "
            "must be the identity, and is not. Check the order of the arguments, that x lies on "
            "the manifold, and that no norm or division makes a derivative NaN at zero.",
        )


class LinearReading(eqx.Module):
    """`H x` as a function, since it is not linear in the error of a curved block."""

    H: Value

    def __call__(self, t: Float[Array, ""], x: Point) -> Float[Array, " m"]:
        return matvec(Coefficient("H", self.H, shape_of(self.H, "H") or (1, 1)).at(t, x.dtype), x)


def as_reading(H: Value, name: str, size: int) -> Nonlinear:
    columns_of(H, name, size).check_values(EAGER)
    return Nonlinear(LinearReading(H))


def warn_if_reads_quaternion(manifold: Product, H: Any, name: str) -> None:
    """For a sensor with no manifold of its own."""
    if not isinstance(H, np.ndarray) or H.shape[1:] != (manifold.size,):
        return
    for block, stored, _ in manifold.curved:
        if isinstance(block, SpatialGroup) and H[:, stored][:, :4].any(0).all():
            warn(
                f"{name} reads a quaternion, but the sensor has no manifold. It will take q and -q "
                "for different values, though they are one rotation. Give it manifold= too."
            )


def columns_of(H: Value, name: str, size: int) -> Coefficient:
    """A matrix that multiplies a point with `size` components."""
    if (columns := extent(H, name, -1)) != size:
        raise ValueError(
            f"{name} has {columns} columns, but x has {size} components. With a manifold too, it "
            "multiplies x as that is stored, and not a tangent vector."
        )
    return Coefficient(name, H, (extent(H, name, 0), size))


def on_tangent(H: Value, name: str, manifold: Product) -> Value:
    """The matrix for the coordinates of `x`. It must also pass `check_plain_columns`."""
    part = columns_of(H, name, manifold.size)
    if isinstance(H, PerSample):
        return replace(H, array=manifold.plain(H.array))
    if part.varies:
        return as_function(lambda t: manifold.plain(part.raw(t).reshape(part.shape)))
    return manifold.plain(part.value.reshape(part.shape))


def check_plain_columns(manifold: Product, H: AnyArray, name: str, checks: Checks) -> None:
    checks.fail_if(
        lambda xp, H: xp.stack([(H[..., b.stored] != 0).any() for b in manifold.curved]).any(),
        H if H.ndim else H[None],
        message=f"{name} is not supported with the curved blocks of the manifold, so its columns "
        "for those must be zero. A Memory or a PerSample H reads plain components alone, and a "
        "Nonlinear h reads all of the present state.",
    )
