"""Filtering a live stream: its state, and the functions that take one sample at a time.

A step buffers the sample, and `replay_from_checkpoint` filters it.
"""

import array
import dataclasses
import functools
import operator
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cfilt._base.control_flow import fused
from cfilt._base.dispatch import call_compiled
from cfilt._base.pytrees import (
    Packed,
    Packing,
    filter_jit,
    is_tracing,
    pack,
    pytree,
    replace,
    tree_where,
)
from cfilt._base.status import (
    EAGER,
    Status,
    TracedChecks,
    first_failure,
    nan_on_failure,
    raise_on_failure,
    reported,
)
from cfilt._base.times import Times, is_traced
from cfilt._base.unroll import with_reductions_unrolled
from cfilt._filter.bank import bank_status, over_members
from cfilt._filter.methods import (
    AbstractConditioning,
    Method,
    is_parallel,
    make_estimator,
    validate_method,
)
from cfilt._filter.model_changes import fingerprints_of, starting_point
from cfilt._filter.problem import AbstractMethod
from cfilt._filter.replay import (
    Contents,
    Resumable,
    as_batch,
    compensated_sum,
    memory_lags,
    next_checkpoint,
    on_calendar_of,
    replay_from_checkpoint,
)
from cfilt._filter.results import (
    Estimate,
    Innovations,
    variances_of_result,
)
from cfilt._filter.sampling_methods import AbstractSampling
from cfilt._filter.scan import Estimator
from cfilt._gaussian.manifold import EUCLIDEAN
from cfilt._model.bank import Bank, first_of
from cfilt._model.binding import bind
from cfilt._model.coefficients import as_value
from cfilt._model.coerce import (
    AnyArray,
    as_args,
    as_count,
    as_floats,
    as_scalar,
    as_times,
    check_resolution,
    require_kind,
)
from cfilt._model.dynamics import step_of
from cfilt._model.kernels import Kernel
from cfilt._model.manifolds import Blocks, make_manifold
from cfilt._model.model import Model, linear_part, sensor_coefficients
from cfilt._model.sensors import (
    AbstractSensor,
    ContinuousSensor,
    check_noise_is_stated,
    extras_of,
    per_sample_arrays,
    reads_inputs,
)
from cfilt._model.sums import args_for
from cfilt._model.tables import columns_of
from cfilt._model.types import (
    Args,
    ArrayLike,
    FunctionOfTime,
    ScalarLike,
    TimeLike,
    TimesAsGiven,
    TimesLike,
)
from cfilt._timeline.buffers import Buffer, Sample, packed
from cfilt._timeline.clock import rounding_of
from cfilt._timeline.data import (
    FilterData,
    require_sensor,
    size_of_inputs,
    working_precision,
)

_SPARE_ROWS = 3  # the sample before the checkpoint, the new one, and one for the margin
_DEFAULT_CAPACITIES = {False: 2, True: 32}  # by whether samples reach back in time


@dataclasses.dataclass(eq=False, slots=True)
class State:
    """All that a stream remembers, as a pytree of arrays of fixed size. Its fields are private.

    `init` makes one, and `step` and `set_inputs` return the next.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> isinstance(cfilt.online.init(model, t0=0), cfilt.online.State)
        True

    References:
        The manual's page "Live streams", docs/streams.md.
    """

    _static: tuple[Packing[Contents], bool]  # and whether the contents hold the inputs
    _leaves: tuple[Any, ...]  # the packed contents, and then any function that gives the inputs


# A jitted step flattens one state and builds another, so neither may run more Python than it must.
jax.tree_util.register_pytree_node(State, operator.attrgetter("_leaves", "_static"), State)


@pytree
class Update:
    """What a stream knows after a step. If the sample was refused, the numbers are NaN.

    Attributes:
        mean: The estimate at `time`, the latest timestamp so far, of shape (n,).
        cov: The covariance of its error, of shape (n, n), or None as in `Estimate`.
        variances: The diagonal of that covariance, of shape (n,).
        log_likelihood: The log-density of all the samples so far, a scalar.
        innovations: Those of this one sample, with no leading axis; None after `set_inputs`.
        probabilities: For a `Bank`, the probability of each member, of shape (models,).
        status: Whether the sample was accepted.
        effective_size: With `Particle`, the effective sample size, as in `Estimate`.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> _, update = cfilt.online.step(model, cfilt.online.init(model, t0=0), "y", 0, 1.0)
        >>> print(update.mean.round(2), update.innovations.residual)
        [0.5] [1.]

    References:
        The manual's page "Live streams", docs/streams.md.
    """

    _time: Times
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    log_likelihood: Float[Array, ""]
    innovations: Innovations | None
    probabilities: Float[Array, " models"] | None
    status: Status
    # A plain default would be a class attribute, and would hide a field that is still packed.
    effective_size: Float[Array, ""] | None = dataclasses.field(default_factory=lambda: None)
    _variances: Float[Array, " n"] | None = dataclasses.field(default_factory=lambda: None)

    @property
    def variances(self) -> Float[Array, " n"]:
        """The variance of each component of the error."""
        return variances_of_result(self)

    @property
    def time(self) -> TimesAsGiven:
        """The latest timestamp so far."""
        return self._time.as_given()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds every field unpacked."""
        return Update, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """A plain call leaves all but the mean and the covariance packed until one is read."""
            fields = vars(self)
            if name not in self.__dataclass_fields__ or "_packed" not in fields:
                raise AttributeError(f"'Update' object has no attribute {name!r}")
            with jax.core.eval_context():  # the fields are kept, so they must not become tracers
                fields.update(vars(_unpack_update(fields["_packed"])) | fields)
            return fields[name]


def init(
    model: Model | Bank,
    *,
    t0: TimeLike | None = None,
    horizon: ScalarLike = 0.0,
    capacity: int | Mapping[str, int] | None = None,
    window: Mapping[str, ScalarLike] | None = None,
    inputs: ArrayLike | FunctionOfTime | None = None,
    method: Method | None = None,
    throw: bool = True,
    args: Mapping[str, Args] | None = None,
) -> State:
    """The state of a stream before its first sample.

    Args:
        model: The system, or a `Bank`. Its prior and `t0` are read only here.
        t0: The time at which the prior holds, unless the model states it.
        horizon: How much older than the latest timestamp an out-of-sequence measurement may be.
        capacity: The most samples of one sensor, or changes of the inputs, within `horizon` plus
            the longest lag and window: one number, or one per sensor name. It is 32 by default,
            and 2 if that duration is zero.
        window: The averaging window of a continuous sensor, by its name, as in `Series`.
        inputs: `u` at `t0`, of shape (inputs,), which `set_inputs` changes; or a function of `t`.
        method: `Kalman()`, `Extended()`, `Unscented()`, a `Particle` or an `Ensemble`.
        throw: Raise if the model's values are invalid. If false, every step is refused instead.
        args: For each sensor whose samples have `args`, by its name, those of a typical sample.
            They fix the shapes, and which entries are integers.

    Returns:
        The state to pass to the first `step`.

    Raises:
        ValueError: If an argument is invalid, `t0` is given twice or not at all, or the method or
            a `PerSample` array is not supported with streams.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> state = cfilt.online.init(model, t0=0)
        >>> print(cfilt.online.forecast(model, state, 2).cov.round(2))
        [[[3.]]]

    References:
        The manual's page "Live streams", docs/streams.md.
    """
    first = first_of(model)
    method = validate_method(first, method)
    if not isinstance(method, AbstractConditioning | AbstractSampling) or is_parallel(method):
        name = "parallel=True" if is_parallel(method) else type(method).__name__
        raise ValueError(
            f"{name} is not supported with cfilt.online. Use Kalman, Extended, Unscented, "
            "Particle or Ensemble."
        )
    if (t0 is None) == (first._t0 is None):
        raise ValueError("A stream needs t0: state it in the model or to init, and only once.")
    start = as_times(t0, "t0", ndim=0) if first._t0 is None else first._t0
    start = on_calendar_of(first, start, "t0")
    horizon, window = as_scalar(horizon, "horizon"), {} if window is None else window
    message = "horizon must be finite and not negative."
    EAGER.fail_if(lambda xp, h: ~(xp.isfinite(h) & (h >= 0)), horizon, message=message)
    require_kind(window, Mapping, "window", "a dict with sensor names as keys")
    stated, args = capacity if isinstance(capacity, Mapping) else {}, {} if args is None else args
    require_kind(args, Mapping, "args", "a dict with sensor names as keys")
    for argument, names in (("window", window), ("capacity", stated), ("args", args)):
        for name in names:
            require_sensor(first, name, argument)
    windows = {name: as_scalar(length, f"window[{name!r}]") for name, length in window.items()}

    reaches_back = bool(windows or memory_lags(first) or is_traced(horizon) or horizon > 0)
    usual = _DEFAULT_CAPACITIES[reaches_back] if capacity is None or stated else capacity
    rows = tuple(
        as_count(stated.get(name, usual), "capacity") + _SPARE_ROWS for name in [*first.sensors, ""]
    )
    u = None if inputs is None else (as_value if callable(inputs) else as_floats)(inputs, "inputs")
    examples = {k: _as_args(own, args.get(k), f"args[{k!r}]") for k, own in first.sensors.items()}
    state, status = _init(model, start, horizon, windows, u, examples, rows, method, reaches_back)
    return raise_on_failure(state, status) if throw else state


def stamp(t: TimeLike) -> TimeLike:
    """A timestamp that keeps its precision when it is passed into a jitted function.

    `jit` refuses a date, and rounds Unix seconds to float32.

    Args:
        t: One number or date.

    Returns:
        A pytree that `step` and `set_inputs` take as `t`.

    Raises:
        ValueError: If `t` is not one time.

    Examples:
        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> state = cfilt.online.init(model, t0=1.7e9)
        >>> step = jax.jit(lambda state, t, y: cfilt.online.step(model, state, "y", t, y))
        >>> _, update = step(state, cfilt.online.stamp(1.7e9 + 2), 1.0)
        >>> print(update.mean.round(2))
        [0.75]

    References:
        The manual's page "Live streams", docs/streams.md.
    """
    return _as_timestamp(t)


def step(
    model: Model | Bank,
    state: State,
    name: str,
    t: TimeLike,
    value: ArrayLike,
    *,
    throw: bool = True,
    variance: ArrayLike | None = None,
    args: Args | None = None,
) -> tuple[State, Update]:
    """Predict and update with one sample, which may be out of sequence.

    The result is that of `cfilt.filter` on all the samples so far, in time order.

    Args:
        model: The one given to `init`, or one with other values. Those then hold for this sample,
            and for the time since the latest one. A stream with a horizon, a lag or a window
            refuses a change that would reach back to earlier samples.
        state: From `init`, or from the step before.
        name: The sensor's name. Under `jit` it is static.
        t: The sample's timestamp.
        value: The measurement, of shape (m,), or a scalar for one component. NaN means missing.
        throw: Raise if the sample is refused. If false, `.status` says why, and the state comes
            back as it was.
        variance: As in `Series`. It is added to the diagonal of `R` for this sample.
        args: This sample's, shaped like the example that `init` was given.

    Returns:
        The next state, and the estimate at the latest timestamp.

    Raises:
        ValueError: If the sensor or a shape is wrong. With `throw`, also if the sample is
            invalid, older than the horizon or past the capacity, or the model's change is
            refused.
        RuntimeError: If `throw` is true and the computation fails.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> state = cfilt.online.init(model, t0=0, horizon=1.5)
        >>> for t, y in [(0, 1.0), (2, 3.0), (1, 2.0)]:
        ...     state, update = cfilt.online.step(model, state, "y", t, y)
        >>> print(update.mean.round(2))
        [2.38]

    References:
        Bar-Shalom, "Update with out-of-sequence measurements in tracking: exact solution", states
        the problem. cfilt solves it by replay from a checkpoint.
    """
    first = first_of(model)
    require_sensor(first, name, "step")
    sensor = first.sensors[name]
    if sensor.R is None:
        check_noise_is_stated(name, sensor, has_variance=variance is not None)
    variance = None if variance is None else _as_value(variance, "variance")
    args = None if args is None else _as_args(sensor, args, "args")
    return _step(model, state, name, t, Sample(_as_value(value, "value"), variance, args), throw)


def set_inputs(
    model: Model | Bank, state: State, t: TimeLike, value: ArrayLike, *, throw: bool = True
) -> tuple[State, Update]:
    """Let the input `u` be `value` from `t` on.

    Args:
        model: As in `step`.
        state: From an `init` that was given the first inputs, or from a later step.
        t: The time of the change.
        value: The new `u`, of shape (inputs,), or a scalar for one input.
        throw: As in `step`.

    Returns:
        The next state, and the estimate at the latest timestamp.

    Raises:
        ValueError: If `init` was given no array of inputs, and as in `step`.
        RuntimeError: If `throw` is true and the computation fails.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1, B=1), sensors, cfilt.Gaussian(0, 1))
        >>> state = cfilt.online.init(model, t0=0, inputs=2.0)
        >>> state, update = cfilt.online.set_inputs(model, state, 3, 0.0)
        >>> print(update.mean.round(2))
        [6.]

    References:
        The manual's page "Live streams", docs/streams.md.
    """
    require_kind(state, State, "state", "what init or step returned")
    if not state._static[1]:
        raise ValueError("set_inputs needs a state that init was given the first inputs for.")
    return _step(model, state, None, t, Sample(_as_value(value, "value")), throw)


def forecast(model: Model | Bank, state: State, at: TimesLike, *, throw: bool = True) -> Estimate:
    """The estimate at other times than the latest. The stream does not change.

    Args:
        model: As in `step`.
        state: From `init` or `step`.
        at: One time, or several of shape (rows,). None may be older than the horizon.
        throw: Raise on a failure. If false, the results are NaN and `.status` says why.

    Returns:
        An `Estimate` with no innovations, whose `mean` has shape (rows, n).

    Raises:
        ValueError: If `state` or `at` is invalid. With `throw`, also if a time is too old.
        RuntimeError: If `throw` is true and the computation fails.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> state, _ = cfilt.online.step(model, cfilt.online.init(model, t0=0), "y", 0, 1.0)
        >>> print(cfilt.online.forecast(model, state, 2).cov.round(2))
        [[[2.5]]]

    References:
        The manual's page "Live streams", docs/streams.md.
    """
    require_kind(state, State, "state", "what init or step returned")
    estimate = _forecast(model, state, on_calendar_of(model, as_times(at, "at", ndim=None), "at"))
    return reported(estimate, estimate.status, throw=throw)


def _as_timestamp(t: Any) -> Times:
    """`as_times`, with a shortcut for one number, which NumPy is slow to split."""
    if not isinstance(t, float) and not (type(t) in (int, np.int64) and abs(t) <= 2**53):
        return as_times(t, "t", ndim=0)
    words, rest = array.array("f"), float(t)
    for _ in range(3):
        words.append(rest)
        rest -= words[-1]
    split = np.array(words)
    return Times((split[0, ...], split[1, ...], split[2, ...]))


def _pack(contents: Contents) -> State:
    holds_inputs = isinstance(contents.inputs, Buffer)
    function = () if holds_inputs or contents.inputs is None else (contents.inputs,)
    own = pack(contents if holds_inputs else replace(contents, inputs=None))
    return State((own.layout, holds_inputs), (*own.vectors, *function))


def _unpack(state: State) -> Contents:
    contents, last = state._static[0].unpack(state._leaves), state._leaves[-1]
    return contents if eqx.is_array(last) else replace(contents, inputs=last)


@filter_jit
def _init(
    model: Model | Bank,
    t0: Times,
    horizon: AnyArray,
    windows: dict[str, AnyArray],
    inputs: Any,
    examples: dict[str, PyTree],
    rows: tuple[int, ...],
    method: AbstractMethod,
    reaches_back: bool,
) -> tuple[State, Status]:
    first, buffers = first_of(model), {}
    dtype = working_precision(first, FilterData({}, None, inputs, None, None))
    _refuse_what_streams_lack(first)
    size, holds_inputs = size_of_inputs(inputs), inputs is not None and not callable(inputs)
    if holds_inputs:
        u = jnp.asarray(inputs, dtype).reshape(-1)
        inputs, size = Buffer.filled(rows[-1], t0, Sample(u), 1), len(u)
    # With nothing to reach back, only what is simultaneous is replayed: the samples of several
    # sensors, and a sample with the inputs that it reads.
    reads_held = holds_inputs and any(map(reads_inputs, first.sensors.values()))
    replays = reaches_back or len(first.sensors) > 1 or reads_held
    examples = jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, examples)
    bound = bind(first, jax.tree.map(lambda leaf: leaf[None], examples), size, dtype)
    for sensor, count in zip(sensor_coefficients(linear_part(bound)), rows, strict=False):
        variance = jnp.zeros(sensor.size, dtype) if replays else None
        blank = Sample(jnp.zeros(sensor.point_size, dtype), variance, examples[sensor.name])
        buffers[sensor.name] = Buffer.filled(count, t0, blank, 0)
    lacks_unit = t0.kind.dated and t0.kind.calendar is None
    kind = dataclasses.replace(t0.kind, unit=first._unit) if lacks_unit else t0.kind
    clock, zero = jnp.stack([packed(t0)] * 3), jnp.zeros(2, dtype)
    # A key is needed only for the first state, and a typed one cannot be packed.
    kept = method._with_key_of(0) if isinstance(method, AbstractSampling) else method
    parts = jax.tree.leaves(kept), jax.tree.map(lambda _: 0, kept), kind
    contents = Contents(None, None, {}, clock, zero, buffers, inputs, horizon, windows, *parts)
    start = contents.times()[0]
    model, data = as_batch(model, contents, start, start[None])

    def initial(estimator: Estimator) -> tuple[PyTree, Status]:
        return estimator.initial_state(), estimator.problem.checks.status()

    if isinstance(model, Bank):
        (saved, statuses), status = over_members(initial, model, data, method)
        status = bank_status(status, statuses)
    else:
        saved, status = initial(make_estimator(model, data, method))
    resumable = None if reaches_back else Resumable(saved, zero[0], jnp.array(True))
    contents = replace(contents, saved=saved if replays else None, resumable=resumable)
    return _pack(replace(contents, fingerprints=fingerprints_of(model, contents))), status


def _refuse_what_streams_lack(model: Model) -> None:
    for name, sensor in model.sensors.items():
        for place in per_sample_arrays(sensor):
            raise ValueError(
                f"sensor {name!r}: {place}: PerSample is not supported with cfilt.online if it "
                "holds an array. Give it a function of args, or give a function of t."
            )
        if isinstance(sensor, ContinuousSensor) and "args" in extras_of(sensor):
            raise ValueError(
                f"sensor {name!r}: args in the h of a ContinuousSensor is not supported with "
                "cfilt.online, since h is integrated before its sample arrives. Pass them as u."
            )


def _as_value(value: ArrayLike, name: str) -> AnyArray:
    # The sample takes the stream's precision, so a Python float need not become a JAX array.
    return as_floats(np.array(value) if type(value) is float else value, name)


def _as_args(sensor: AbstractSensor, args: Args | None, name: str) -> PyTree:
    return args_for(sensor, as_args(args, name), columns_of(args, is_row=True))


def _like_buffered(sample: Sample, buffered: Sample, owner: str, blocks: Blocks | None) -> Sample:
    """The sample in the shapes and types of one of a buffer's rows."""
    size, dtype = buffered.value.shape[1], buffered.value.dtype
    manifold = make_manifold(blocks, size, f"{owner}: manifold", "a sample") or EUCLIDEAN

    def as_vector(given: AnyArray, name: str, *shape: int) -> Array:
        if given.shape != shape and (given.ndim, shape) != (0, (1,)):
            raise ValueError(f"{owner}: {name} must have shape {shape}, not {given.shape}.")
        return jnp.asarray(given, dtype).reshape(-1)

    wanted = jax.tree.map(lambda rows: str(rows.shape[1:]), buffered.args)
    if (found := jax.tree.map(lambda leaf: str(leaf.shape), sample.args)) != wanted:
        raise ValueError(
            f"{owner}: args must be shaped like the example that init was given as args=, which "
            f"is {wanted}, but are {found}."
        )

    def as_stored(leaf: AnyArray, rows: Array) -> Array:
        if not np.can_cast(leaf.dtype, rows.dtype, "same_kind"):
            raise ValueError(
                f"{owner}: args hold {leaf.dtype} where the example that init was given has "
                f"{rows.dtype}. Write that example with floats."
            )
        return jnp.asarray(leaf, rows.dtype)

    m = size - manifold.excess
    variance = None if sample.variance is None else as_vector(sample.variance, "variance", m)
    args = jax.tree.map(as_stored, sample.args, buffered.args)
    return Sample(as_vector(sample.value, "value", size), variance, args)


def _step(
    model: Model | Bank, state: State, name: str | None, t: TimeLike, sample: Sample, throw: bool
) -> tuple[State, Update]:
    """`name` is None for a change of the inputs."""
    require_kind(state, State, "state", "what init or step returned")
    t = on_calendar_of(model, _as_timestamp(t), "t")
    if is_tracing():
        state, update = _advance(model, state, name, t, sample)
        return reported((state, update), update.status, throw=throw)
    state, mean, cov, rest = call_compiled(_advance_packed, model, state, name, t, sample)
    update = object.__new__(Update)
    vars(update).update(mean=mean, cov=cov, _packed=rest)
    if np.asarray(rest.vectors[0])[0]:  # the first leaf says whether there is anything to report
        return reported((state, update), update.status, throw=throw)
    return state, update


@filter_jit
def _advance(
    model: Model | Bank, state: State, name: str | None, t: Times, sample: Sample
) -> tuple[State, Update]:
    return fused(lambda: _next(model, state, name, t, sample))


def _advance_packed(
    model: Model | Bank, state: State, name: str | None, t: Times, sample: Sample
) -> tuple[State, Array, Array, Packed[tuple[Array, Update]]]:
    """`_advance`, with few results: each array that a call returns costs microseconds."""
    state, update = _next(model, state, name, t, sample)
    status = update.status
    needs_report = ~status.ok | (False if status._warned is None else status._warned > 0)
    rest = pack((needs_report, replace(update, mean=None, cov=None)))
    return state, update.mean, update.cov, rest


@filter_jit
def _unpack_update(rest: Packed[tuple[Array, Update]]) -> Update:
    return rest.layout.unpack(rest.vectors)[1]


def _next(
    model: Model | Bank, state: State, name: str | None, t: Times, sample: Sample
) -> tuple[State, Update]:
    old = _unpack(state)
    step = functools.partial(_with_sample, model, old, name, t, sample)
    # Unrolling pays where the call costs more than the work. A gate is left out, since with
    # its sums unrolled a value near the largest float overflows.
    is_light = old.resumable is not None and isinstance(model, Model)
    is_light &= not isinstance(old.blank_method, AbstractSampling)
    is_gated = any(sensor.gate is not None for sensor in first_of(model).sensors.values())
    contents, update = with_reductions_unrolled(step) if is_light and not is_gated else step()
    return _pack(contents), update


def _with_sample(
    model: Model | Bank, old: Contents, name: str | None, t: Times, sample: Sample
) -> tuple[Contents, Update]:
    owner = "inputs" if name is None else f"sensor {name!r}"
    before = old.inputs if name is None else old.buffers[name]
    assert isinstance(before, Buffer)
    blocks = None if name is None else first_of(model).sensors[name]._blocks
    sample = _like_buffered(sample, before.samples, owner, blocks)
    (t0, checkpoint, latest), first, checks = old.times(), first_of(model), TracedChecks()
    t, slack = Times(t.words, t.kind | old.kind), (step_of(first.dynamics) or 0.0) / 2
    variance = before.samples.variance  # a stream that never replays keeps none
    if variance is not None:
        variance = jnp.zeros_like(variance[0]) if sample.variance is None else sample.variance
    buffer, row = before.with_sample(t, sample._replace(variance=variance))
    _check_within_horizon(old, t, slack, f"{owner}: sample {{index}}", checks)
    checks.fail_if(
        lambda _, covered: ~covered,
        buffer.covers(checkpoint, slack),
        message=f"{owner}: sample {{index}} exceeds the stream's capacity: too many lie within its "
        "horizon, lags and windows. Give init a capacity above "
        f"{len(before.words) - _SPARE_ROWS}.",
    )
    is_later = t - latest > slack
    new, resumes = starting_point(model, old, is_later, checks)
    latest = latest.at_least(t)
    checkpoint = next_checkpoint(first, old, latest)
    if name is None:
        new, rows = replace(new, inputs=buffer), {}
    else:
        new, rows = replace(new, buffers={**old.buffers, name: buffer}), {name: row}
    replayed = new
    if name is not None and old.saved is None and not _needs_earlier_samples(first.sensors[name]):
        # They would all be blanked, and each would only lengthen the timeline.
        alone = Buffer.filled(1, t, sample, buffer.taken)
        replayed, rows = replace(new, buffers={name: alone}), {name: jnp.int32(0)}
    elif name is not None and variance is None and sample.variance is not None:
        for_all = jnp.tile(sample.variance, (len(buffer.words), 1))
        buffer = buffer._replace(samples=buffer.samples._replace(variance=for_all))
        replayed = replace(new, buffers={name: buffer})
    replay = replay_from_checkpoint(model, replayed, checkpoint, latest[None], rows, resumes)
    estimate, gained = replay.estimate, replay.log_likelihood_gained

    if old.resumable is not None:
        since = replay.log_likelihood_replayed - gained
        new = replace(new, resumable=Resumable(replay.last, since, is_later | ~resumes))
    new = replace(
        new,
        saved=None if old.saved is None else replay.saved,
        clock=jnp.stack([packed(each) for each in (t0, checkpoint, latest)]),
        log_likelihood=compensated_sum(new.log_likelihood, gained),
    )
    new = replace(new, fingerprints=fingerprints_of(model, new))
    status = replace(first_failure(checks.status(), estimate.status), _index=before.taken)
    parts = (
        estimate.mean,
        estimate.cov,
        estimate.innovations.get(name or ""),
        estimate.probabilities,
        estimate.effective_size,
        estimate._variances,
    )
    mean, cov, innovations, probabilities, *rest = jax.tree.map(lambda part: part[0], parts)
    update = Update(
        latest, mean, cov, estimate.log_likelihood, innovations, probabilities, status, *rest
    )
    return tree_where(status.ok, new, old), nan_on_failure(update, status)


def _needs_earlier_samples(sensor: AbstractSensor) -> bool:
    """Whether their timestamps matter, even to a stream that never filters them again."""
    return (
        isinstance(sensor, ContinuousSensor) or isinstance(sensor.R, Kernel) or bool(sensor.memory)
    )


@filter_jit
def _forecast(model: Model | Bank, state: State, at: Times) -> Estimate:
    contents = _unpack(state)
    checks, slack = TracedChecks(), (step_of(first_of(model).dynamics) or 0.0) / 2
    _check_within_horizon(contents, at, slack, "at[{index}]", checks)
    contents, resumes = starting_point(model, contents, jnp.array(True), checks)
    estimate = replay_from_checkpoint(
        model, contents, contents.times()[1], at, {}, resumes
    ).estimate
    status = first_failure(checks.status(), estimate.status)
    return nan_on_failure(replace(estimate, status=status), status)


def _check_within_horizon(
    contents: Contents, times: Times, slack: float, name: str, checks: TracedChecks
) -> None:
    (t0, _, latest), horizon = contents.times(), contents.horizon
    checks.finite(times, f"{name}: its time")
    check_resolution(times, name, checks)
    checks.fail_if(lambda _, x: x < -slack, times - t0, message=f"{name} is before t0.")
    checks.fail_if(
        lambda _, age, allowed: age > allowed,
        latest - times,
        horizon + slack + jnp.where(horizon > 0, rounding_of(latest, horizon), 0),
        message=f"{name} is too late: it is more than the horizon before the latest timestamp. To "
        "take such out-of-sequence measurements, give init a longer horizon.",
    )
