"""`Status`, which carries a failure out of compiled code, and the checks on values.

Each check is written once, against `Checks`. `EAGER` runs it on the host and raises, and
`TracedChecks` runs it inside compiled code and collects the outcome in a `Status`.
"""

import abc
import contextlib
import functools
import inspect
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cfilt._base.control_flow import scale_unless_one
from cfilt._base.linalg import any_of, ldl, pad_to, rounding_level
from cfilt._base.pytrees import allowing_nans, filter_jit, replace
from cfilt._base.times import Times, is_traced, widest_float

T = TypeVar("T")

_LARGE_MATRIX = 24  # from this many rows, LAPACK checks a covariance, and not as part of a stack
_NOT_THE_USER = ("cfilt", "contextlib", "equinox", "jax", "jaxtyping")

# The ways in which a step of the filter can fail. Of several, the largest number is reported.
# Those up to `LAST_WARNING` leave a result, and only give a warning.
ILL_CONDITIONED = 1
TOO_LARGE = 2
UNKNOWN_BRANCH = 3
STEP_TOO_LONG = 4
NOT_CONVERGED = 5
UNRESOLVED_DENSITY = 6
COLLAPSED = LAST_WARNING = 7
IMPOSSIBLE_MEASUREMENT = 8
PRECISION_LOST = 9
NOT_FINITE = 10
INTERVAL_TOO_LONG = 11
SOLVE_FAILED = 12
NEEDS_THE_PAST = 13
INDEFINITE_FIT = 14
TURNED_TOO_FAR = 15
NO_PARTICLE_FITS = 16
NOISELESS = 17


def failure_if(failed: Bool[Array, "*shape"] | bool, kind: int) -> Int[Array, "*shape"]:
    return jnp.where(failed, jnp.int8(kind), jnp.int8(0))


def no_failure() -> Int[Array, ""]:
    return jnp.int8(0)


class ErrorTemplate(NamedTuple):
    """A message, in which `{index}` and `{time}` are filled in, and the exception to raise."""

    text: str
    exception: type[Exception] = ValueError

    def render(self, index: int, time: float) -> str:
        # Not `format`: a sensor's name may hold braces.
        return self.text.replace("{index}", str(index)).replace("{time}", f"{time:.12g}")


class Status(eqx.Module):
    """Whether a call succeeded, and if not, why. Under `vmap` it has one entry per member.

    Attributes:
        ok: True where the call succeeded. It has shape (), or that of the batch under `vmap`.
        message: The cause of the first failure, or "ok".
        warning: Why a result that did not fail is less accurate than its covariance says, or None.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=0)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=0), sensors, cfilt.Gaussian(0, 1))
        >>> data = {"y": cfilt.Series([0, 1], [1, 2])}  # exact, and different, values of a constant
        >>> print(cfilt.filter(model, data, throw=False).status.ok)
        False

    References:
        The manual's page docs/errors.md.
    """

    _code: Int[Array, "*batch"]  # 0, or one more than the position of the template
    _index: Int[Array, "*batch"]
    _time: Float[Array, "*batch"]
    _templates: tuple[ErrorTemplate, ...] = eqx.field(static=True)
    _warned: Int[Array, "*batch"] | None = None  # as `_code`; None if the call has no such check
    _warnings: tuple[str, ...] = eqx.field(static=True, default=())
    _collapsed_at: Float[Array, "*batch"] | None = None  # infinite if no particles have collapsed

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """True where the call succeeded."""
        return self._code == 0

    @property
    def message(self) -> str:
        """The cause of the first failure, or "ok". Read it outside `jit`."""
        error = _error_of(self)
        return "ok" if error is None else str(error)

    @property
    def warning(self) -> str | None:
        """Why a result is imprecise, or None. Read it outside `jit`."""
        if self._warned is None or not (warned := np.asarray(self._warned)).any():
            return None
        kind = np.where(np.asarray(self._code) == 0, warned, 0).max()
        if not kind:
            return None
        time = np.nan if self._collapsed_at is None else np.min(np.asarray(self._collapsed_at))
        return ErrorTemplate(self._warnings[kind - 1]).render(0, time)

    def _prefixed(self, text: str) -> "Status":
        return replace(
            self, _templates=tuple(c._replace(text=text + c.text) for c in self._templates)
        )

    def __repr__(self) -> str:
        readable = isinstance(self._code, jax.Array | np.ndarray) and not is_traced(self)
        if readable and self.warning:
            return f"Status({self.message!r}, warning={self.warning!r})"
        return f"Status({self.message!r})" if readable else "Status(...)"


def first_failure(first: Status, second: Status) -> Status:
    """The status `first` where it has failed, and `second` elsewhere."""
    later = jnp.where(second.ok, 0, second._code + len(first._templates))
    pairs = (later, first._code), (second._index, first._index), (second._time, first._time)
    code, index, time = (jnp.where(first.ok, *pair) for pair in pairs)
    return with_warnings_of(
        Status(code, index, time, (*first._templates, *second._templates)), first, second
    )


def with_warnings_of(status: Status, *others: Status) -> Status:
    """`status`, with a warning if any member of the others has one."""
    if not (checked := [other for other in others if other._warnings]):
        return status
    warned = functools.reduce(jnp.maximum, (jnp.max(jnp.asarray(each._warned)) for each in checked))
    times = [jnp.min(each._collapsed_at) for each in checked if each._collapsed_at is not None]
    first = functools.reduce(jnp.minimum, times) if times else None
    return replace(status, _warned=warned, _warnings=checked[0]._warnings, _collapsed_at=first)


def warnings_across(status: Status, axes: tuple[str, ...]) -> Status:
    """`status`, with a warning if any device has one, inside a `shard_map` over these axes."""
    warned = jax.tree.map(lambda own: lax.pmax(own, axes), status._warned)
    first = jax.tree.map(lambda own: lax.pmin(lax.stop_gradient(own), axes), status._collapsed_at)
    return replace(status, _warned=warned, _collapsed_at=first)


def unless_not_finite(status: Status, results: Any, covariances: Any = None) -> Status:
    """`status`, or a failure if a result is not finite. `covariances` may be infinite, not NaN."""
    wrong = [any_of(~jnp.isfinite(leaf)) for leaf in jax.tree.leaves(results)]
    wrong += [any_of(jnp.isnan(leaf)) for leaf in jax.tree.leaves(covariances)]
    failed = status.ok & functools.reduce(jnp.logical_or, wrong)
    templates = status._templates + _OVERFLOW
    code = jnp.where(failed, len(templates), status._code)
    return replace(status, _code=code, _templates=templates)


_OVERFLOW = (
    ErrorTemplate(
        "The result is not finite: it has overflowed. Check the values for a logger's fill value, "
        "the model for an unstable state, and the units.",
        RuntimeError,
    ),
)


def _error_of(status: Status) -> Exception | None:
    codes = np.asarray(status._code)
    if not codes.any():
        return None
    member = tuple(np.argwhere(codes)[0].tolist())
    template = status._templates[codes[member] - 1]
    text = template.render(np.asarray(status._index)[member], np.asarray(status._time)[member])
    if member:
        place = ", ".join(map(str, member))
        text = f"{np.count_nonzero(codes)} of {codes.size} members failed. Member {place}: {text}"
    return template.exception(text)


def nan_on_failure(results: T, status: Status) -> T:
    """Multiply failed results by NaN, so that their gradients are NaN too."""
    return _scaled(results, jnp.where(status.ok, 1.0, jnp.nan))


def raise_on_failure(results: T, status: Status) -> T:
    """Raise a failure or warn: at once if it is concrete, or when the compiled program runs."""
    if is_traced((status._code, status._warned)):
        _without_fast_dispatch()
        return _scaled(results, _one_or_raise(lax.stop_gradient(status)))
    error = _error_of(status)
    if error is not None:
        raise error
    return reported(results, status, throw=False)


def reported(results: T, status: Status, *, throw: bool) -> T:
    """`results`, after `raise_on_failure` if `throw`. A concrete warning is given in any case."""
    if throw:
        return raise_on_failure(results, status)
    if is_traced((status._code, status._warned)):
        return results
    if jax.debug_nans.value and (error := _error_of(status)) is not None:
        raise FloatingPointError(f"The result is NaN, since the call failed: {error}")
    if text := status.warning:
        warn(text, RuntimeWarning)
    return results


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, through any calls and transformations."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


def require_concrete_result(result: Any, reader: str, *, may_have_failed: bool = False) -> None:
    """Refuse a traced, batched or failed result in `reader`, a function that runs on the host."""
    kind, unsupported = type(result).__name__, f"{reader} is not supported with"
    if is_traced(result):
        raise ValueError(
            f"{unsupported} jit, vmap and grad: it runs on the host. Return the {kind}, "
            "and pass it outside."
        )
    code = np.asarray(result.status._code)
    if code.ndim:
        raise ValueError(
            f"{unsupported} a batched {kind}, here of shape {code.shape}. "
            "Take one member with jax.tree.map(lambda x: x[k], batch)."
        )
    if code and not may_have_failed:
        raise ValueError(f"{unsupported} a failed {kind}: {result.status.message}")


@jax.jit
def _without_fast_dispatch() -> None:
    """An effect that never happens, so that a failure is always a `JaxRuntimeError`.

    After one call has succeeded, JAX takes a faster path for a program without effects. That path
    turns each error into a `ValueError`.
    """
    lax.cond(False, lambda: jax.debug.callback(lambda: None), lambda: None)


@filter_jit
def _one_or_raise(status: Status) -> Float[Array, ""]:
    """A factor of 1 for the results, so that XLA cannot drop the check from any use of them."""

    def report(status: Status) -> Any:
        raise_on_failure(None, jax.tree.map(np.asarray, status))
        return np.ones(np.shape(status._code), np.float32)

    def fail() -> Array:
        result = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.pure_callback(report, result, status, vmap_method="broadcast_all")

    due = ~status.ok if status._warned is None else ~status.ok | (status._warned > 0)
    return lax.cond(unvmap_any(due), fail, lambda: jnp.float32(1))


def _scaled(results: T, factor: Float[Array, ""]) -> T:
    def exempt(node: Any) -> bool:
        return isinstance(node, Times | Status)

    def scale(leaf: Any) -> Any:
        if exempt(leaf) or not eqx.is_inexact_array(leaf):
            return leaf
        return scale_unless_one(leaf, factor.astype(leaf.dtype))

    with allowing_nans():
        return jax.tree.map(scale, results, is_leaf=exempt)


# Takes NumPy or `jax.numpy` and then the values. Returns a mask of what is wrong, with the
# samples on its leading axis.
Test = Callable[..., Array | np.ndarray]

SYMMETRIC, SEMIDEFINITE = " must be symmetric.", " must be positive semidefinite."


class Checks(abc.ABC):
    """Checks on values. The subclass decides when they run and how a failure is reported."""

    @abc.abstractmethod
    def fail_if(
        self, test: Test, *values: Any, message: str, exception: type[Exception] = ValueError
    ) -> None:
        """Fail if `test` marks anything. `{index}` in the message is the first marked sample."""

    def finite(self, value: Any, name: str) -> None:
        self.fail_if(_not_finite, value, message=f"{name} must be finite.")

    def nonnegative(self, value: Any, name: str, hint: str = "") -> None:
        message = f"{name} must be finite and not negative.{hint}"
        self.fail_if(lambda xp, x: ~(xp.isfinite(x) & (x >= 0)), value, message=message)

    def covariance(self, value: Any, name: str) -> None:
        """Check a matrix, or a stack of them, for which `name` may mention `{index}`."""
        self.fail_if(_not_symmetric, value, message=name + SYMMETRIC)
        self.fail_if(indefinite, value, message=name + SEMIDEFINITE)


class _EagerChecks(Checks):
    """Raises at once for concrete values, and skips traced ones, which `TracedChecks` covers."""

    def fail_if(
        self, test: Test, *values: Any, message: str, exception: type[Exception] = ValueError
    ) -> None:
        if not all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(values)):
            if is_traced(values):
                return
            values = jax.tree.map(np.asarray, values)
        with np.errstate(all="ignore"):
            wrong = np.atleast_1d(test(np, *values))
        if np.count_nonzero(wrong):
            raise exception(ErrorTemplate(message).render(np.argwhere(wrong)[0, 0], np.nan))


EAGER: Checks = _EagerChecks()


def passes_on_host(check: Callable[[T, Checks], None], subject: T) -> bool:
    """Whether `subject` is concrete, and passes in the precision that a program would give it."""
    leaves, structure = jax.tree.flatten(subject)
    if is_traced(leaves):
        return False
    arrays = [np.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]
    if len(arrays) < len(leaves) or sum(array.size for array in arrays) > _MOST_REMEMBERED:
        return _passes(check, subject)
    # A small model takes far longer to check than to compare.
    key = check, structure, widest_float(), *((x.shape, x.dtype, x.tobytes()) for x in arrays)
    if (verdict := _verdicts.get(key)) is None:
        if len(_verdicts) >= _MOST_VERDICTS:
            _verdicts.clear()
        verdict = _verdicts[key] = _passes(check, subject)
    return verdict


_MOST_REMEMBERED, _MOST_VERDICTS = 10_000, 32  # numbers in one subject, and subjects
_verdicts: dict[tuple, bool] = {}


def _passes(check: Callable[[T, Checks], None], subject: T) -> bool:
    def as_compiled(node: Any) -> Any:
        is_double = isinstance(node, np.ndarray) and node.dtype == np.float64
        return node.astype(np.float32) if is_double else node

    if widest_float().itemsize < 8:
        with np.errstate(over="ignore"):
            subject = jax.tree.map(as_compiled, subject, is_leaf=lambda x: isinstance(x, Times))
    try:
        check(subject, EAGER)
    except ValueError:
        return False
    return True


_PASSED = np.iinfo(np.int32).max


class _Failure(NamedTuple):
    code: Int[Array, ""]  # one more than the position of the template, or `_PASSED`
    sample: Int[Array, ""]
    time: Float[Array, ""] | float


class TracedChecks(Checks):
    """Collects checks into a `Status`. Of those that fail, the one added first is reported.

    Each reduction is a kernel to compile, so checks of the same shape share one.
    """

    def __init__(self) -> None:
        self._templates: list[ErrorTemplate] = []
        self._failures: list[_Failure] = []
        self._codes: dict[tuple[int, ...], list[Array]] = defaultdict(list)  # by shape
        self._covariances: dict[np.dtype, list[tuple[Array, int]]] = defaultdict(list)
        self._times: Array | None = None
        self._skips = False

    def fail_if(
        self, test: Test, *values: Any, message: str, exception: type[Exception] = ValueError
    ) -> None:
        self._templates.append(ErrorTemplate(message, exception))
        if self._skips or not (wrong := jnp.atleast_1d(test(jnp, *lax.stop_gradient(values)))).size:
            return
        codes = jnp.where(wrong, jnp.int32(len(self._templates)), _PASSED)
        if self._times is None:
            self._codes[codes.shape].append(codes)
        else:
            code, sample = _min_and_argmin(codes)
            self._failures.append(_Failure(code, sample, self._times[sample]))

    def covariance(self, value: Any, name: str) -> None:
        if self._skips or value.ndim > 2 or not 1 < value.size < _LARGE_MATRIX**2:
            super().covariance(value, name)
            return
        self._templates += [ErrorTemplate(name + SYMMETRIC), ErrorTemplate(name + SEMIDEFINITE)]
        value = lax.stop_gradient(jnp.asarray(value))
        self._covariances[value.dtype].append((value, len(self._templates)))

    @contextlib.contextmanager
    def unless(self, passed: bool) -> Iterator[None]:
        """Skip the checks made within, if the host has `passed` them.

        Their messages are still kept, since those are part of a status's structure as a pytree.
        """
        self._skips = passed
        yield
        self._skips = False

    @contextlib.contextmanager
    def at_times(self, times: Float[Array, " samples"]) -> Iterator[None]:
        """Let the messages of the checks made within name a `{time}`."""
        self._times = times
        yield
        self._times = None

    def add(
        self,
        templates: list[ErrorTemplate],
        choice: Int[Array, ""],
        index: Int[Array, ""] | int = 0,
        time: Float[Array, ""] | float = np.nan,
    ) -> None:
        """Record the template at position `choice`, counted from 1; 0 stands for none."""
        code = jnp.where(choice > 0, jnp.int32(choice) + len(self._templates), _PASSED)
        self._failures.append(_Failure(code, jnp.int32(index), time))
        self._templates += templates

    def status(self) -> Status:
        groups = [functools.reduce(jnp.minimum, codes) for codes in self._codes.values()]
        groups += [_covariance_codes(pairs) for pairs in self._covariances.values()]
        failures = self._failures + [_Failure(*_min_and_argmin(codes), np.nan) for codes in groups]
        found = [jnp.int32(_PASSED), jnp.int32(0), jnp.zeros((), widest_float())]
        for failure in failures:
            earlier = failure.code < found[0]
            found = [jnp.where(earlier, *pair) for pair in zip(failure, found, strict=True)]
        code, index, time = found
        code = jnp.where(code == _PASSED, 0, code)
        return Status(code, index, lax.stop_gradient(time), tuple(self._templates))


def _min_and_argmin(values: Int[Array, "samples ..."]) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The least value, and the first sample that holds it."""

    def least(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])

    samples = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    none = jnp.int32(_PASSED)
    return lax.reduce((values, samples), (none, none), least, range(values.ndim))


def _covariance_codes(pairs: list[tuple[Array, int]]) -> Int[Array, "matrices n n"]:
    """Check several covariances as one padded stack. Each comes with its code for indefinite."""
    size = max(len(matrix) for matrix, _ in pairs)
    stack = jnp.stack([pad_to(matrix, size, size) for matrix, _ in pairs])
    codes = jnp.asarray([code for _, code in pairs], jnp.int32)[:, None, None]
    negative = jnp.where(indefinite(jnp, stack)[:, None, None], codes, _PASSED)
    return jnp.where(_not_symmetric(jnp, stack), codes - 1, negative)


def _not_finite(xp: ModuleType, value: Any) -> Any:
    return ~xp.isfinite(value.words[0] if isinstance(value, Times) else value)


def _tolerance(xp: ModuleType, matrix: Any, least: float = 0.0) -> tuple[Any, Any]:
    """The error to allow in each entry, as the product of a row's factor and a column's.

    It is a fraction of the row's own variance, so that it does not depend on units, plus the
    rounding error that the largest variance may have left.
    """
    size, limits = matrix.shape[-1], np.finfo(matrix.dtype)
    variances = abs(matrix.reshape(*matrix.shape[:-2], size * size)[..., :: size + 1])
    rounding = 4 * float(limits.eps) * variances.max(-1, keepdims=True) + 4 * float(limits.tiny)
    slack = xp.sqrt(max(least, float(limits.eps) ** 0.5) * variances + rounding)
    return slack[..., None], slack[..., None, :]


def _not_symmetric(xp: ModuleType, matrix: Any) -> Any:
    if matrix.shape[-1] == 1:
        return xp.zeros(matrix.shape, bool)
    rows, columns = _tolerance(xp, matrix, least=1e-5)
    return abs(matrix - xp.swapaxes(matrix, -1, -2)) > rows * columns


def indefinite(xp: ModuleType, matrix: Any) -> Any:
    size = matrix.shape[-1]
    if size == 1:
        return matrix[..., 0, 0] < 0
    rows, columns = _tolerance(xp, matrix)
    shape = (*[1] * (matrix.ndim - 2), size, size)
    identity = np.broadcast_to(np.eye(size, dtype=matrix.dtype), shape)
    lifted = xp.clip(matrix / rows / columns, -1e15, 1e15) + identity
    if xp is np:
        return np.linalg.eigvalsh(lifted)[..., 0] <= 0
    if size >= _LARGE_MATRIX:
        return jnp.isnan(jnp.linalg.cholesky(lifted)[..., -1, -1])
    return jnp.vectorize(is_singular, signature="(n,n)->()")(lifted)


def is_singular(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    return (ldl(matrix).D == 0).any()


def dependent_columns(xp: ModuleType, C: Any) -> Any:
    """Whether a matrix lacks full column rank. In a stack of them, zero columns are ignored."""
    largest = abs(C).max(-2, keepdims=True)
    scaled = C / xp.where(largest > 0, largest, 1)
    widest = abs(scaled).max(-1, keepdims=True)  # the rows' units must not matter either
    scaled = scaled / xp.where(widest > 0, widest, 1)
    gram = (scaled[..., None] * scaled[..., None, :]).sum(-3)
    if C.ndim == 3:
        gram = xp.where((largest == 0) & xp.eye(C.shape[-1], dtype=bool)[None], 1, gram)
    if xp is np:
        return np.linalg.eigvalsh(gram)[..., 0] <= rounding_level(gram)
    return jnp.vectorize(is_singular, signature="(n,n)->()")(gram)
