"""Conversion of a user's arguments to arrays, functions and `Times`, and the limits on sizes.

Concrete values stay in NumPy, where they can be checked even inside `jit`.
"""

import dataclasses
import datetime
import importlib
import inspect
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cfilt._base.status import Checks, warn
from cfilt._base.times import CHANGED, NUMBERS, Pinned, Sealed, Times, is_traced, widest_float
from cfilt._model.dates import read_dates
from cfilt._model.types import FunctionOfState

AnyArray = Array | np.ndarray

# Past these limits a call is refused, before it allocates anything.
LARGE = 256  # beyond this many components, an ensemble reports only variances
MAX_STATES = 2048  # also the most components of one sensor
MAX_AUGMENTED_STATES = 4096  # the states, with their integrals and clones
MAX_BYTES = 16 * 2**30  # of the covariances that one call keeps

_UNITS = {"ns": "ns", "us": "us", "ms": "ms", "s": "s", "min": "m", "h": "h", "D": "D", "W": "W"}


class Default:
    """Marks a default argument, where stating the same value means something else."""


class DefaultNumber(Default, float): ...


class DefaultText(Default, str): ...


@dataclasses.dataclass(frozen=True)
class Stated:
    """Whether the user gave an argument. All compare equal, to keep a pytree's structure alike."""

    is_stated: bool = dataclasses.field(compare=False)


def require_kind(value: Any, kind: Any, name: str, wanted: str) -> None:
    if not isinstance(value, kind):
        found = f"of type {type(value).__name__}"
        if isinstance(value, type):
            found = f"the class {value.__name__} itself. Call it"
        raise ValueError(f"{name} must be {wanted}, but is {found}.")


def as_numbers(value: Any, name: str) -> AnyArray:
    """A copy of real numbers in their own dtype, with masked entries as NaN."""
    array: AnyArray
    try:
        if is_traced(value):
            array = jnp.asarray(value)
        elif np.ma.isMaskedArray(value):
            array = np.array(value.data)
            if np.ma.is_masked(value):
                array = np.where(value.mask, np.nan, array)
        else:
            array = np.array(value)
            # A DataFrame whose columns mix Booleans with numbers, or are nullable.
            if array.dtype == object and _has_numeric_columns(value):
                array = value.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if not (array.dtype.kind in "iub" or jnp.issubdtype(array.dtype, np.floating)):
        found = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        hint = " Give a duration as a number, in the model's time_unit."
        hint *= "timedelta" in found.lower()
        raise ValueError(f"{name} must hold real numbers, but is {found}.{hint}")
    return array


def _has_numeric_columns(value: Any) -> bool:
    is_frame = hasattr(value, "iloc") and value.ndim == 2
    return is_frame and all(dtype.kind in "iufb" for dtype in value.dtypes)


def as_floats(value: Any, name: str) -> AnyArray:
    array = as_numbers(value, name)
    if type(value) in (int, float) and widest_float() == np.float64:
        # A Python number takes its precision from the arrays around it, as it does in JAX.
        with jax.ensure_compile_time_eval():
            return jnp.asarray(float(value))
    if jnp.issubdtype(array.dtype, np.floating):
        return array if array.dtype.itemsize in (4, 8) else array.astype(np.float32)
    return array.astype(float)


def as_arrays(tree: Any, name: str) -> Any:
    """`as_numbers` for each leaf of a pytree, in which a list or a tuple of numbers is one leaf."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) or (type(node) is tuple and all(map(np.isscalar, node)))

    return jax.tree.map(lambda leaf: as_numbers(leaf, name), tree, is_leaf=is_array)


def as_args(args: Any, name: str) -> Any:
    """Integers stay integers, so that they can index."""
    arrays = as_arrays(args, name)
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu":
            narrowed = jax.dtypes.canonicalize_dtype(leaf.dtype)
            if (leaf.astype(narrowed) != leaf).any():
                raise ValueError(
                    f"{name} has integers too large for {narrowed}, in which JAX would hold them. "
                    'Number them from zero, or set "jax_enable_x64".'
                )
    return arrays


def as_scalar(value: Any, name: str) -> AnyArray:
    """One float, in NumPy unless it is traced, so that it can be compared inside `jit`."""
    array = as_floats(as_numbers(value, name), name)
    if array.ndim != 0:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return array


def as_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive integer, but is {value!r}.")
    return int(value)


def as_limit(value: Any, name: str) -> Any:
    """A count as an array, which `jit` traces, so that another value does not compile again."""
    return np.asarray(min(as_count(value, name), np.iinfo(np.int32).max), np.int32)


def as_rows(value: Any, name: str) -> tuple[int, ...]:
    rows = np.atleast_1d(value)
    if rows.ndim > 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(f"{name} must list components by number, but is {value!r}.")
    return tuple(sorted(set(rows.tolist())))


def as_probability(value: Any, name: str) -> float:
    if is_traced(value) or not 0 < as_scalar(value, name).item() < 1:
        raise ValueError(f"{name} must be a constant between 0 and 1, but is {value}.")
    return float(value)


def common_precision(*trees: Any) -> np.dtype:
    """The dtype that JAX gives all their floats together, and at least float32."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(1.0, *filter(eqx.is_inexact_array, jax.tree.leaves(trees)))
    return dtype if dtype.itemsize >= 4 else np.dtype(np.float32)


class _PlainFunction(eqx.Module):
    """Holds a function as a static field, since `jax.jit` refuses one as a leaf."""

    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, /, *given: Any, **named: Any) -> Any:
        return self.function(*given, **named)


def as_function(function: Callable[..., Any]) -> Callable[..., Any]:
    return _PlainFunction(function) if jax.tree_util.all_leaves([function]) else function


class Nonlinear(eqx.Module):
    """A nonlinear measurement function, in place of a sensor's `H`: `y = h(t, x) + offset + e`.

    Args:
        h: A function of `t`, of shape (), and `x`, of shape (n,), that returns shape (m,) or a
            scalar. JAX must be able to trace it. Make it an `eqx.Module` if it has parameters to
            tune. If a further required parameter is named `u`, it gets the inputs at `t`, and if
            one is named `args`, it gets those of the sample.

    Raises:
        ValueError: If `h` is not callable. Its result is checked when the sensor joins a `Model`,
            or in the first call if it takes `u` or `args`.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(lambda t, x: x**2), R=4)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(1, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [3])}).mean.round(2))
        [[1.5]]

    References:
        Jazwinski, "Stochastic Processes and Filtering Theory" (the EKF).
    """

    h: Callable[..., Any]
    _extras: tuple[str, ...] = eqx.field(static=True)  # which of `u` and `args` it takes
    _shape: tuple[int, ...] | None = eqx.field(static=True)  # of its result, once `bind` has run

    def __init__(self, h: FunctionOfState):
        require_kind(h, Callable, "Nonlinear: h", "a function of t and x")
        self.h, self._extras, self._shape = as_function(h), extra_arguments(h), None

    @property
    def _is_unbound(self) -> bool:
        return bool(self._extras) and self._shape is None

    def _call(self, t: Array, x: Array, u: Array | None = None, args: Any = None) -> Any:
        offered = {"u": u, "args": args}
        return self.h(t, x, **{name: offered[name] for name in self._extras})

    def _result_shape(self, states: int, name: str) -> tuple[int, ...]:
        if self._shape is not None:
            return self._shape
        if (count := required_arguments(self.h)) > 2:
            raise ValueError(
                f"{name} must be a function of t and x, but has {count} required parameters. Any "
                "further one must be named u or args."
            )
        return shape_from(self.h, [(), (states,)], name, "t and x")


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """The list is empty if the function does not tell."""
    function = function.function if isinstance(function, _PlainFunction) else function
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def required_arguments(function: Callable[..., Any]) -> int:
    """How many positional arguments a function requires."""
    return sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in _parameters(function))


def extra_arguments(function: Callable[..., Any]) -> tuple[str, ...]:
    """Which of `u` and `args` a function requires by name, after its first two parameters."""
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    later = [p.name for p in _parameters(function)[2:] if p.default is p.empty and p.kind in named]
    return tuple(name for name in ("u", "args") if name in later)


def warn_if_not_given(function: Callable[..., Any], name: str, passed: Sequence[str]) -> None:
    """Of a parameter with this `name` that will not get what it names. `passed` go by position."""
    for position, parameter in enumerate(_parameters(function)):
        if parameter.name != name or parameter.kind == parameter.VAR_POSITIONAL:
            continue
        if position < len(passed):
            warn(
                f"A function's parameter {name!r} will get {passed[position]}, by its position. "
                "Write h(t, x, u, args) or L(t, x, u), and PerSample(function) for a coefficient "
                "that is computed from args."
            )
        elif parameter.default is None:
            warn(f"A function's parameter {name!r} has a default, and so will not get a value.")


def takes_two_arguments(function: Callable[..., Any]) -> bool:
    return required_arguments(function) == 2


def shape_from(
    function: Callable[..., Any], shapes: Sequence[tuple[int, ...] | None], name: str, wanted: str
) -> tuple[int, ...]:
    """The shape that a function returns for arguments of these shapes. None is passed as is."""
    arguments = [None if s is None else jax.ShapeDtypeStruct(s, widest_float()) for s in shapes]
    try:
        with jax.numpy_dtype_promotion("standard"):
            result = jax.eval_shape(lambda *args: jnp.asarray(function(*args)), *arguments)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise ValueError(
            f"{name} must be a function of {wanted} that JAX can trace and that returns an array "
            f"(use jax.numpy, and jnp.where for branches). Calling it raised "
            f"{type(error).__name__}: {error}"
        ) from error
    if jnp.iscomplexobj(result):
        raise ValueError(f"{name} must return real numbers, but returns {result.dtype}.")
    return result.shape


def uses_time(function: Callable[..., Any], *others: Any) -> bool:
    """Whether a function uses its first argument, `t`."""
    program = jax.make_jaxpr(lambda t: function(t, *others))(jnp.zeros((), widest_float())).jaxpr
    used = [*program.outvars, *(var for equation in program.eqns for var in equation.invars)]
    return any(var is program.invars[0] for var in used)


def as_times(value: Any, name: str, ndim: int | None, *, dates: bool = True) -> Times:
    """Convert times. `ndim` is 0 or 1, or None to make one time or several into a vector."""
    times = value if isinstance(value, Times) else None
    if times is None and not _is_numeric(value):
        times = read_dates(value, name)
    if times is not None and times.kind.dated and not dates:
        hint = "Count from t0, in numbers."
        raise ValueError(f"{name}: dates are not supported with a design. {hint}")
    if times is None:
        if _is_text(value):
            hint = "Use np.datetime64 on it."
            raise ValueError(f"{name} must hold numbers or dates, not text. {hint}")
        array = as_numbers(value, name)
        if array.dtype == np.bool_:
            raise ValueError(f"{name} must hold times, but is bool of shape {array.shape}.")
        with np.errstate(invalid="ignore", over="ignore"):  # the caller reports what is not finite
            times = Times.split(array)
    if ndim is None and not times.shape:
        times = times[None]
    if len(times.shape) != (1 if ndim is None else ndim):
        wanted = "one time" if ndim == 0 else "a one-dimensional array of times"
        raise ValueError(f"{name} must be {wanted}, but has shape {times.shape}.")
    # A single time is never a row of a result, so `0` and `0.0` may share a compilation.
    return Times(times.words, NUMBERS) if ndim == 0 and not times.kind.dated else times


def as_unit(value: Any, name: str) -> float:
    """The length of a unit of time, in nanoseconds."""
    if isinstance(value, str) and value in _UNITS:
        value = np.timedelta64(1, _UNITS[value])  # type: ignore[call-overload]
    if isinstance(value, datetime.timedelta | np.timedelta64):
        length = np.asarray(value, "m8[ns]").astype(np.int64)
        if length > 0:
            return float(length)
    raise ValueError(f"{name} must be a timedelta or one of {', '.join(_UNITS)}, but is {value!r}.")


def _is_numeric(value: Any) -> bool:
    """A quick test for the usual numbers, which need not be searched for dates."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "iufb"
    items = value if isinstance(value, list | tuple | range) else [value]
    return all(isinstance(item, int | float | jax.Array) for item in items) or is_traced(value)


def _is_text(value: Any) -> bool:
    if _is_numeric(value):
        return False
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.dtype.kind in "US" or isinstance(next(array.flat, 0), str)
    return isinstance(next(iter(value), 0) if np.iterable(value) else value, str)


def check_resolution(times: Times, name: str, checks: Checks) -> None:
    """Require rounding to be small beside the mean interval. Small whole numbers are exact."""

    def too_coarse(xp: ModuleType, t: Any) -> AnyArray:
        interval = (t.max() - t.min()) / max(t.size - 1, 1)
        rounding = times.resolution * abs(t).max() / 2
        fractional = (t != xp.rint(t)).any() & (interval > 0) & (rounding > interval / 4)
        return fractional | ((rounding > 1) & (rounding > interval / 1000))

    if len(times.words) == 1 and times.words[0].size:
        message = (
            f"{name}: the times have lost their precision in {times.words[0].dtype}. Give float64, "
            "integers or dates, outside jit: to a Series, a Model or cfilt.online.stamp."
        )
        checks.fail_if(too_coarse, times.words[0], message=message)


def check_intact(times: Any, name: str, checks: Checks) -> None:
    """Refuse times that were changed as leaves of a pytree. Decoded ones have nothing to check."""
    remedy = " Train only the values, and put them in with Series.with_values."
    is_series = isinstance(times, Times) and bool(times.shape)
    checks.fail_if(
        lambda _, times: np.zeros(0, bool) if times is None else ~times.intact,
        times if isinstance(times, Pinned | Sealed) else None,
        message=f"{name} {CHANGED}" + remedy * is_series,
    )


def placeholder(*shape: int) -> np.ndarray:
    """Zeros that stand for something nonlinear. They take no memory, and have no precision."""
    return np.broadcast_to(False, shape)


def is_placeholder(value: Any) -> bool:
    is_constant = isinstance(value, np.ndarray) and value.ndim == 2 and not any(value.strides)
    return is_constant and value.dtype == bool and not value[:1, :1].any()


def check_size_limit(size: int, name: str) -> None:
    if size > MAX_STATES:
        raise ValueError(
            f"{name} has {size:,} components, and the limit is {MAX_STATES:,}: covariances are "
            "dense. Split it into independent parts, or reduce the model. Ensemble has no limit, "
            "given nonlinear dynamics, discrete sensors and Diagonal covariances."
        )


def check_memory_limit(count: int, size: int, itemsize: int, what: str) -> None:
    """Refuse to store `count` square matrices of `size` rows if they exceed `MAX_BYTES`."""
    advice = (
        "Split the record into pieces, stream it through cfilt.online, or use log_likelihood, "
        "which keeps no trajectory."
    )
    detail = f", for {count:,} covariances of size {size}"
    check_bytes(count * size**2 * itemsize, what, advice, detail)


def check_bytes(needed: int, what: str, advice: str, detail: str = "") -> None:
    if needed > MAX_BYTES:
        scale = 1 if needed > 100 * 2**30 else 10
        gibibytes = math.ceil(needed / 2**30 * scale) / scale  # upward, to stay above the limit
        raise ValueError(
            f"{what} would take {gibibytes:,.12g} GiB{detail}, and the limit is "
            f"{MAX_BYTES // 2**30} GiB. {advice}"
        )


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}, which comes with the extra "
            f"cfilt[{extra}]. In a clone of cfilt, run: pip install '.[{extra}]'"
        ) from None
