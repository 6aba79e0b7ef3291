"""`simulate`: draw states and measurements from a model, or from a bank of models.

The mode of a switching bank is a Markov chain, drawn from jump to jump as in Gillespie, "Exact
stochastic simulation of coupled chemical reactions". Each jump becomes an epoch, so that the mode
is constant within every interval. `sample_prior` then draws the states and the measurements.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cfilt._base.control_flow import map_entries
from cfilt._base.platforms import by_platform
from cfilt._base.pytrees import filter_jit, replace
from cfilt._base.status import Checks, Status, TracedChecks, nan_on_failure, raise_on_failure
from cfilt._base.times import Times, is_traced, widest_float
from cfilt._filter.api import validate_model_or_bank
from cfilt._filter.bank import bank_status, check_bank, check_window_matrices, map_members
from cfilt._filter.measurement import by_sample
from cfilt._filter.problem import AbstractMethod, Problem, make_problem
from cfilt._gaussian.moment_odes import solve_mean
from cfilt._gaussian.ode import Integrator
from cfilt._model.bank import Bank, first_of, member, split_members, switched_by
from cfilt._model.binding import bind
from cfilt._model.coefficients import Coefficient, PerSample
from cfilt._model.coerce import as_count, require_kind
from cfilt._model.model import Model, depends_on_data, nonlinear_parts, point_size
from cfilt._model.sensors import DiscreteSensor, SensorCoefficients
from cfilt._model.series import Inputs, Series
from cfilt._model.types import ScalarLike, TimesAsGiven, TimesLike
from cfilt._timeline.blank import blank_data
from cfilt._timeline.clock import Clock
from cfilt._timeline.data import FilterData, size_of_inputs, working_precision
from cfilt._timeline.events import EventKind, EventSource, make_timeline, take
from cfilt._tools.sample_prior import Draws, sample_prior, select_mode

_TRACED_MAX_JUMPS = 256  # for when tracing hides how many jumps to expect
_MAX_EXPECTED_JUMPS = 10**7
# Jumps join the timeline as the samples of a sensor that measures nothing and sorts last.
_JUMPS = EventSource(EventKind.MEASUREMENT, chr(0x10FFFF))


class Truth(eqx.Module):
    """A simulated trajectory, with the rows that `filter` gives for the same timestamps and `at`.

    Attributes:
        states: The state at each of `times`, of shape (rows, n).
        status: Whether the call succeeded. If it did not, the states and measurements are NaN.
        modes: For a `Bank`, the index of the member that holds at each of `times`, of shape
            (rows,). Otherwise None.
        path: For a `Bank`, a `Series` of that index from `t0` and from each jump on, as
            `jump.filter` takes its `modes`. It is padded to a fixed length with repeats at the
            last time. Otherwise None.

    Examples:
        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> truth, _ = cfilt.simulate(jax.random.key(0), model, {"y": [0.0, 1.0, 2.0]})
        >>> print(truth.times, truth.states.shape)
        [0. 1. 2.] (3, 1)

    References:
        The manual's page "Filtering and smoothing", docs/filtering.md.
    """

    _times: Times
    states: Float[Array, "rows n"]
    status: Status
    modes: Int[Array, " rows"] | None = None
    path: Series | None = None

    @property
    def times(self) -> TimesAsGiven:
        """The time of each row, of the kind that the timestamps or `at` were given in."""
        return self._times.as_given()


def simulate(
    key: PRNGKeyArray,
    model: Model | Bank,
    times: Mapping[str, TimesLike | Series],
    *,
    at: TimesLike | None = None,
    inputs: Inputs | None = None,
    window: Mapping[str, ScalarLike] | None = None,
    integrator: Integrator | None = None,
    max_jumps: int | None = None,
    throw: bool = True,
) -> tuple[Truth, dict[str, Series]]:
    """Draw states and measurements from their joint distribution.

    The draw is exact, except that a nonlinear SDE is drawn in short steps by local linearization.

    Args:
        key: A JAX random key.
        model: The system, with `n` states. From a `Bank`, one member is drawn, or if they switch a
            path of them.
        times: The timestamps of each sensor that is sampled, of shape (samples,), by its name. A
            `Series` gives its timestamps, `window`, `variance`, `args` and missing values.
        at: The times of the truth's rows, of shape (rows,). By default there is one row per sample.
        inputs: The `u` of the dynamics, as in `filter`.
        window: The `window` of a continuous sensor's `Series`, by the sensor's name. Without one,
            the first sample only starts the next one's averaging window, and is NaN.
        integrator: The ODE solver's settings, as in `Kalman`. With `steps`, a nonlinear SDE is
            drawn in four times that many equal steps.
        max_jumps: The most jumps that a `Bank` that switches may make; one more is a failure. The
            default is practically never exceeded, unless the rates or the times are traced: it is
            then 256, or one per sample if that is more. It has no other effect on what is drawn.
        throw: Raise on a failure. If false, the results are NaN and the truth's `.status` says why.

    Returns:
        The `Truth`, whose `states` have shape (rows, n), and the data as `filter` takes them: for
            each sensor in `times`, a `Series` whose values have shape (samples, components).

    Raises:
        ValueError: If an argument is invalid, or the prior is diffuse.
        RuntimeError: If `throw` is true and the computation fails, as by an overflow or by more
            than `max_jumps` jumps.

    Examples:
        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> truth, data = cfilt.simulate(jax.random.key(0), model, {"y": [0.0, 1.0, 2.0]})
        >>> print(truth.states.shape, data["y"].times, data["y"].values.shape)
        (3, 1) [0. 1. 2.] (3, 1)

    References:
        Särkkä and Solin, "Applied Stochastic Differential Equations". For a switching `Bank`,
        Gillespie, "Exact stochastic simulation of coupled chemical reactions".
    """
    plan = plan_simulation(model, times, at, inputs, window, integrator, max_jumps)
    truth, values = _simulate(key, plan)
    if throw:
        truth, values = raise_on_failure((truth, values), truth.status)
    return truth, plan.data(values)


class Simulation(eqx.Module):
    """The validated arguments of `simulate`, apart from the key."""

    model: Model | Bank
    blank: dict[str, Series]
    record: FilterData
    method: AbstractMethod
    max_jumps: int = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray, *, mapped: bool = False) -> tuple[Truth, dict[str, Array]]:
        """It runs inside compiled code. A failure is in the status, and not yet marked with NaN."""
        model, data, method = self.model, self.record, self.method
        if isinstance(model, Bank):
            drawn, model = _sample_bank(key, model, data, method, self.max_jumps), member(model, 0)
        else:
            data = dataclasses.replace(data, mapped=mapped and bool(nonlinear_parts(model)))
            dtype = working_precision(model, data, with_values=False)
            drawn = sample_prior(key, make_problem(model, data, method, dtype))
        states = drawn.states[:, : point_size(model)]
        return Truth(drawn.times, states, drawn.status, drawn.modes, drawn.path), drawn.values

    def data(self, values: dict[str, Array]) -> dict[str, Series]:
        return self.blank | {k: replace(self.blank[k], values=own) for k, own in values.items()}


def plan_simulation(
    model: Model | Bank,
    times: Mapping[str, TimesLike | Series],
    at: TimesLike | None,
    inputs: Inputs | None,
    window: Mapping[str, ScalarLike] | None,
    integrator: Integrator | None,
    max_jumps: int | None,
) -> Simulation:
    require_kind(model, Model | Bank, "model", "a cfilt.Model or a cfilt.Bank")
    first = first_of(model)
    sized = first
    if (size := size_of_inputs(inputs)) and depends_on_data(first):
        sized = bind(first, {}, size, widest_float())
    blank = blank_data(sized, times, {} if window is None else window, takes_series=True)
    require_kind(integrator, Integrator | None, "integrator", "a cfilt.Integrator")
    method = AbstractMethod(integrator=integrator)
    data, _ = validate_model_or_bank(model, blank, method, at=at, inputs=inputs)
    max_jumps = 0 if max_jumps is None else as_count(max_jumps, "max_jumps")
    if not max_jumps and isinstance(model, Bank) and switched_by(model):
        max_jumps = _default_max_jumps(model, Clock.of(first, data))
    return Simulation(model, blank, data, method, max_jumps)


@filter_jit
def _simulate(key: PRNGKeyArray, plan: Simulation) -> tuple[Truth, dict[str, Array]]:
    truth, values = by_platform(Simulation.draw, plan, key)
    return nan_on_failure((truth, values), truth.status)


def _sample_bank(
    key: PRNGKeyArray, bank: Bank, data: FilterData, method: AbstractMethod, max_jumps: int
) -> Draws:
    checks, (for_first, for_path, for_noise) = TracedChecks(), jax.random.split(key, 3)
    check_bank(bank, data, method, checks)
    first, model = sample_index(for_first, jnp.asarray(bank.probabilities)), member(bank, 0)
    dtype, clock = working_precision(model, data, with_values=False), Clock.of(model, data)
    timeline = make_timeline(clock)
    if not switched_by(bank) or not len(timeline):
        varied, join = split_members(bank)
        model = join([jnp.asarray(leaf)[first] for leaf in varied])
        drawn = sample_prior(for_noise, make_problem(model, data, method, dtype))
        status = bank_status(checks.status(), jax.tree.map(lambda x: x[None], drawn.status))
        mode_series = Series(clock.start()[None], first[None].astype(dtype))
        modes = jnp.full(len(drawn.states), first)
        return drawn._replace(status=status, modes=modes, path=mode_series)

    check_window_matrices(bank, data, "simulating rates", checks, is_averaged=True)
    path = _sample_path(for_path, first, bank, clock, timeline.times[-1], max_jumps, checks)
    series = {**data.series, _JUMPS.sensor: Series(path.times, np.zeros(max_jumps, np.float32))}
    data = dataclasses.replace(data, series=series, at=timeline.rows()[0])

    def run(model: Model, _: None) -> Draws:
        dummy = DiscreteSensor(np.zeros((1, point_size(model))), 1)
        model = eqx.tree_at(lambda m: m.sensors, model, {**model.sensors, _JUMPS.sensor: dummy})
        problem = make_problem(model, data, method, dtype)
        events = problem.timeline
        jumps = lax.cummax(jnp.where(events.intervals > 0, events.passed(_JUMPS), 0))
        first_mode, modes = path.modes[0], take(path.modes, jumps)
        sensors = [_average_over_modes(problem, sensor, modes) for sensor in problem.sensors]
        problem = dataclasses.replace(problem, sensors=sensors)
        return sample_prior(for_noise, problem, first_mode, modes)

    each = map_members(run, bank, None, coupled=True)
    drawn = jax.tree.map(lambda part: part[0], each)
    del drawn.values[_JUMPS.sensor]
    mode_series = Series(Times.join([clock.start(), path.times]), path.modes.astype(dtype))
    return drawn._replace(status=bank_status(checks.status(), each.status), path=mode_series)


def _average_over_modes(
    problem: Problem, sensor: SensorCoefficients, modes: Int[Array, " epochs"]
) -> SensorCoefficients:
    """Average a continuous sensor's `R` and offset over the modes within each window."""
    if not sensor.continuous:
        return sensor
    timeline, timestamps = problem.timeline, problem.clock.sensors[sensor.name]
    intervals = timeline.intervals.astype(problem.dtype)
    pending, is_open = timeline.open_windows(sensor.name)
    windows = take((timestamps.times - timestamps.window_starts()).astype(problem.dtype), pending)
    fractions = jnp.where(is_open, intervals / jnp.where(windows > 0, windows, 1), 0)

    def averaged(part: Coefficient) -> Coefficient:
        def mean(interval: tuple[Array, Array]) -> Array:
            return solve_mean(problem.integrator, lambda t: part.at(t, problem.dtype), *interval)[0]

        own = by_sample(problem, sensor, part)
        if part.varies:
            own = map_entries(mean, (timeline.interval_starts(), jnp.where(is_open, intervals, 0)))
        elif part.per_sample:
            own = take(own, pending)
        held = jax.vmap(select_mode)(modes, jnp.broadcast_to(own, (len(intervals), *part.shape)))
        terms = jax.vmap(jnp.multiply)(fractions, held)
        means = jax.ops.segment_sum(terms, pending, len(timestamps.times))
        return part._replace(value=PerSample(means))

    return sensor._replace(R=averaged(sensor.R), offset=sensor.offset and averaged(sensor.offset))


class _Jump(NamedTuple):
    elapsed: Float[Array, "*jumps"]
    mode: Int[Array, "*jumps"]  # from then on


class _ModePath(NamedTuple):
    times: Times  # of the jumps, padded with the last time
    modes: Int[Array, " jumps+1"]  # the first, and the one after each jump


def _sample_path(
    key: PRNGKeyArray,
    first: Int[Array, ""],
    bank: Bank,
    clock: Clock,
    end: Times,
    max_jumps: int,
    checks: Checks,
) -> _ModePath:
    rates = jnp.asarray(bank.rates if bank.transitions is None else bank.transitions)
    rates = lax.stop_gradient(jnp.where(jnp.eye(len(rates), dtype=bool), 0, rates))
    rates, duration = rates.astype(widest_float()), lax.stop_gradient(end - clock.start())
    step = clock.step or 1.0

    def jump(state: _Jump, key: PRNGKeyArray) -> tuple[_Jump, _Jump]:
        (elapsed, mode), (for_wait, for_mode) = state, jax.random.split(key)
        exit_rate = rates[mode].sum()
        wait = jax.random.exponential(for_wait, dtype=rates.dtype)
        if bank.transitions is None:
            elapsed += wait / exit_rate
        else:  # a geometric number of steps, and then into the middle of the step that switches
            stays = jnp.floor(wait / -jnp.log1p(-jnp.minimum(exit_rate, 1)))
            elapsed = (jnp.ceil(elapsed / step) + stays + 0.5) * step
        elapsed = jnp.where(exit_rate > 0, elapsed, jnp.inf)
        mode = jnp.where(elapsed < duration, sample_index(for_mode, rates[mode]), mode)
        return _Jump(elapsed, mode), _Jump(elapsed, mode)

    keys = jax.vmap(functools.partial(jax.random.fold_in, key))(jnp.arange(max_jumps + 1))
    elapsed, modes = lax.scan(jump, _Jump(jnp.zeros((), rates.dtype), first), keys)[1]
    checks.fail_if(
        lambda _, next_jump, duration: next_jump < duration,
        elapsed[-1],
        duration,
        message=f"Bank: the mode jumped more than {max_jumps} times. Pass a larger max_jumps.",
        exception=RuntimeError,
    )
    happens = elapsed[:-1] < duration
    elapsed = jnp.where(happens, elapsed[:-1], 0)
    if clock.step is not None:
        # A map takes each step in the mode that holds when the step ends.
        elapsed = jnp.floor(elapsed / clock.step) * clock.step
    times = clock.start()[None].shifted(elapsed).replaced(~happens, end[None]).at_most(end[None])
    return _ModePath(times, jnp.append(first, modes[:-1]))


def _default_max_jumps(bank: Bank, clock: Clock) -> int:
    """A number of jumps that is practically never exceeded."""
    timestamps = [sensor.times for sensor in clock.sensors.values()]
    times = timestamps if clock.at is None else [*timestamps, clock.at]
    if is_traced((bank.rates, bank.transitions, times, clock.start())):
        return max(_TRACED_MAX_JUMPS, sum(map(len, timestamps)))
    duration = max([np.max(each - clock.start(), initial=0) for each in times], default=0)
    rates = bank.rates
    if bank.transitions is not None:
        rates = (1 - np.diag(bank.transitions)) / (clock.step or 1.0)
    expected = float(duration * abs(np.asarray(rates)).max())
    if expected > _MAX_EXPECTED_JUMPS:
        raise ValueError(
            f"Bank: {switched_by(bank)} allow about {expected:.3g} jumps over these times, too "
            "many to draw. Check that the rates and the timestamps have the same unit."
        )
    # A power of two, so that similar calls share a compilation.
    return 2 ** math.ceil(math.log2(expected + 8 * math.sqrt(expected) + 16))


def sample_index(key: PRNGKeyArray, weights: Float[Array, " k"]) -> Int[Array, ""]:
    return jax.random.categorical(key, jnp.log(lax.stop_gradient(weights))).astype(jnp.int32)
