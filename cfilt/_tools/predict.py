"""`predict_measurements`: what the sensors would read, and `models.split`: each part's share.

Each row of the estimate is taken as the prior of one sample. The filter's own measurement model
then linearizes it, so a prediction means what an innovation does.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfilt._base.linalg import diagonals, matmul, matvec, sandwich, symmetrize
from cfilt._base.pytrees import filter_jit, replace
from cfilt._base.status import Status, TracedChecks, nan_on_failure, reported
from cfilt._base.times import Times
from cfilt._filter.bank import bank_status, map_members
from cfilt._filter.likelihoods import LikelihoodUpdate
from cfilt._filter.measurement import MeasurementData, make_measurement_model, offsets_of
from cfilt._filter.methods import AbstractConditioning, Method, validate_method
from cfilt._filter.mmae import mixture_of, on_one_branch
from cfilt._filter.problem import AbstractMethod, Problem, make_problem
from cfilt._filter.results import Estimate, Joint, has_colored_noise
from cfilt._filter.scan import InnovationRecord
from cfilt._gaussian.manifold import with_angles
from cfilt._gaussian.state import GaussianState, Moments, as_reported
from cfilt._model.bank import Bank, first_of
from cfilt._model.binding import bind
from cfilt._model.coerce import Nonlinear, as_args, as_floats, as_probability, require_kind
from cfilt._model.dynamics import LinearMap, LinearSDE, step_of
from cfilt._model.kernels import Kernel
from cfilt._model.likelihoods import AbstractLikelihood
from cfilt._model.manifolds import is_curved
from cfilt._model.model import (
    Model,
    linear_part,
    point_size,
    sensor_coefficients,
    state_size,
    stated_part,
)
from cfilt._model.sensors import (
    DiscreteSensor,
    check_noise_is_stated,
    likelihood_of,
    per_sample_arrays,
    reads_args,
    reads_inputs,
)
from cfilt._model.series import Inputs, Series, check_series, check_series_shape
from cfilt._model.sums import SENSOR, args_for, part_of
from cfilt._model.tables import at_dates, columns_of, write_table
from cfilt._model.types import Args, ArrayLike, TimesAsGiven
from cfilt._timeline.data import (
    FilterData,
    Known,
    as_inputs,
    check_inputs_known,
    require_sensor,
    series_on_calendar,
    size_of_inputs,
)
from cfilt._tools.monte_carlo import Interval

if TYPE_CHECKING:
    import pandas

_BLANK = Series(np.zeros(0), np.zeros(0))


class Prediction(eqx.Module):
    """What one sensor would read at each row of an estimate, or one part's share of that.

    Attributes:
        mean: Of shape (rows, m). For a sensor with a manifold, each row is a point.
        cov: The covariance about that mean, of shape (rows, m, m). A variance is infinite while a
            diffuse prior leaves that component undetermined.
        status: Whether the call succeeded. If it did not, the numbers here are NaN.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=3)}
        >>> model = cfilt.Model(cfilt.LinearMap(A=1, Q=0), sensors, cfilt.Gaussian(5, 1), t0=0)
        >>> prediction = cfilt.predict_measurements(model, cfilt.filter(model, {}, at=[1]))["y"]
        >>> print(*(bound.round(2) for bound in prediction.interval(0.95)))
        [[1.08]] [[8.92]]

    References:
        The manual's page docs/time-series.md.
    """

    _times: Times
    mean: Float[Array, "rows m"]
    cov: Float[Array, "rows m m"]
    status: Status
    _name: str = eqx.field(static=True)
    _likelihood: type[AbstractLikelihood] | None = eqx.field(static=True, default=None)

    @property
    def times(self) -> TimesAsGiven:
        """The time of each row, as in the estimate."""
        return self._times.as_given()

    def interval(self, confidence: float = 0.95) -> Interval:
        """The central interval of each component, under a Gaussian with these moments.

        For `Poisson` counts it is that of a negative binomial with these moments, and for
        `Bernoulli` values it is exact. Their bounds are whole, and hold at least the `confidence`.

        Args:
            confidence: The probability that it holds.

        Returns:
            The lower and the upper bounds, each shaped like `mean`.

        Raises:
            ValueError: If `confidence` is not between 0 and 1, or the sensor has a manifold.
        """
        tail = (1 - as_probability(confidence, "confidence")) / 2
        variances = jnp.maximum(diagonals(self._plain_cov("interval")), 0)
        quantile = (self._likelihood or AbstractLikelihood)._quantile
        return Interval(*(quantile(p, self.mean, variances) for p in (tail, 1 - tail)))

    def to_pandas(self, names: Sequence[str] | None = None) -> "pandas.DataFrame":
        """A DataFrame by time: each component, and then each `<name>_std`.

        Args:
            names: One for each component. By default they follow the sensor's or the part's name.

        Returns:
            A table with one row for each of `times`.

        Raises:
            ValueError: If the prediction is traced or batched, the sensor has a manifold, or
                `names` has the wrong length.
        """
        cov, names = self._plain_cov("to_pandas"), labels_of(self) if names is None else names
        return write_table(self.times, self.mean, cov.diagonal(0, -2, -1), None, names)

    def _plain_cov(self, use: str) -> Float[Array, "rows m m"]:
        if self.mean.shape != self.cov.shape[:-1]:
            raise ValueError(f"{use} is not supported with the manifold of sensor {self._name!r}.")
        return self.cov


def labels_of(prediction: Prediction) -> list[str]:
    name, m = prediction._name, prediction.mean.shape[-1]
    return [name] if m == 1 else [f"{name}[{k}]" for k in range(m)]


def predict_measurements(
    model: Model | Bank,
    estimate: Estimate,
    *,
    inputs: Inputs | None = None,
    args: Mapping[str, Args] | None = None,
    variance: Mapping[str, ArrayLike] | None = None,
    sensors: str | Sequence[str] | None = None,
    method: Method | None = None,
    throw: bool = True,
) -> dict[str, Prediction]:
    """Predict a new sample of each sensor at each row of an estimate, with its noise.

    For a forecast, make the estimate with `at=` past the data.

    Args:
        model: The model, or the `Bank`, that the estimate was made with.
        estimate: From `filter`, `smooth` or `online.forecast`.
        inputs: The `u` at the rows, as in `filter`, for a sensor that reads it.
        args: For a sensor that takes `args`, by its name: those of each row, as in `Series`. A
            table that is indexed by dates may hold other dates too.
        variance: What to add to a sensor's `R`, by its name: that of each row, as in `Series`.
        sensors: The names of those to predict. By default they are all the discrete ones.
        method: How to linearize a nonlinear sensor: `Extended()` by default, or `Unscented()`.
        throw: Raise on a failure. If false, the results are NaN and `.status` says why.

    Returns:
        A `Prediction` for each sensor's name, whose `mean` has shape (rows, m).

    Raises:
        ValueError: If an argument is invalid or is lacking, the estimate is not this model's, or a
            sensor is continuous, or has a memory or a `PerSample` array.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=2, R=1)}
        >>> model = cfilt.Model(cfilt.LinearMap(A=0.5, Q=1), sensors, cfilt.Gaussian(8, 0), t0=0)
        >>> y = cfilt.predict_measurements(model, cfilt.filter(model, {}, at=[1, 2]))["y"]
        >>> print(y.mean[:, 0].round(2), y.cov[:, 0, 0].round(2))
        [8. 4.] [5. 6.]

    References:
        Durbin and Koopman, "Time Series Analysis by State Space Methods", section 4.11.
    """
    first = first_of(model)
    if sensors is None:
        discrete = [k for k, s in first.sensors.items() if isinstance(s, DiscreteSensor)]
        sensors = discrete or list(first.sensors)
    names = [sensors] if isinstance(sensors, str) else sensors
    options = inputs, args, variance, method, throw
    return {name: _of_sensor(model, estimate, name, {name: None}, *options)[name] for name in names}


def split(
    model: Model | Bank,
    estimate: Estimate,
    *,
    args: Mapping[str, Args] | None = None,
    sensor: str = SENSOR,
    throw: bool = True,
) -> dict[str, Prediction]:
    """Split an estimate into what each part of a sum adds to the series.

    A state belongs to the part that its name gives before the first dot, such as "trend.level".

    Args:
        model: The model, or the `Bank`, that the estimate was made with.
        estimate: From `filter` or `smooth`.
        args: For a regression, those of the estimate's rows, as in `predict_measurements`.
        sensor: The name of the sensor that reads the sum.
        throw: Raise on a failure. If false, the results are NaN and `.status` says why.

    Returns:
        A `Prediction` for each part's name, with no measurement noise. Its `mean` has shape
            (rows, m).

    Raises:
        ValueError: If the states have no names, the sensor is nonlinear, or an argument is invalid
            as for `predict_measurements`.

    Examples:
        >>> import cfilt
        >>> model = cfilt.models.trend(0.0) + cfilt.models.seasonal(2) + cfilt.models.noise(0.1)
        >>> estimate = cfilt.smooth(model, {"y": cfilt.Series([0, 1, 2], [6, 4, 6])})
        >>> parts = cfilt.models.split(model, estimate)
        >>> print(parts["trend"].mean[:, 0].round(2), parts["seasonal"].mean[:, 0].round(2))
        [5. 5. 5.] [ 1. -1.  1.]

    References:
        Harvey, "Forecasting, Structural Time Series Models and the Kalman Filter".
    """
    first = first_of(model)
    require_sensor(first, sensor, "sensor")
    if first.dynamics.names is None:
        raise ValueError('split needs names= in the dynamics, such as "trend.level".')
    if first._manifold is not None or isinstance(first.sensors[sensor].H, Nonlinear):
        raise ValueError("split is not supported with a Nonlinear sensor, which reads no sum.")
    parts = [part_of(name) for name in first.dynamics.names]
    shares = {part: tuple(each == part for each in parts) for part in parts}
    return _of_sensor(model, estimate, sensor, shares, None, args, None, None, throw)


def _of_sensor(
    model: Model | Bank,
    estimate: Estimate,
    name: str,
    shares: Mapping[str, tuple[bool, ...] | None],
    inputs: Inputs | None,
    args: Mapping[str, Args] | None,
    variance: Mapping[str, ArrayLike] | None,
    method: Method | None,
    throw: bool,
) -> dict[str, Prediction]:
    """Each share is that of the states in its mask, or for None the whole."""
    first = first_of(model)
    _check_estimate(model, estimate)
    require_sensor(first, name, "sensors")
    for argument, given in (("args", args), ("variance", variance)):
        require_kind(given, Mapping | None, argument, "a dict with sensor names as keys")
        for key in given or ():
            require_sensor(first, key, argument)
    own_args, added = (args or {}).get(name), (variance or {}).get(name)
    _check_sensor(first, name, has_args=own_args is not None)
    if None in shares.values():
        check_noise_is_stated(name, first.sensors[name], has_variance=added is not None)
    method = validate_method(first, method)
    require_kind(method, AbstractConditioning, "method", "Kalman(), Extended() or Unscented()")

    inputs = inputs if reads_inputs(first.sensors[name]) else None
    inputs = series_on_calendar(inputs, estimate._times.kind.calendar, "inputs")
    added = at_dates(added, estimate._times, f"variance[{name!r}]")
    matched = as_args(at_dates(own_args, estimate._times, f"args[{name!r}]"), f"args[{name!r}]")
    samples = replace(
        _BLANK,
        _times=estimate._times,
        variance=None if added is None else as_floats(added, f"variance[{name!r}]"),
        args=args_for(first.sensors[name], matched, columns_of(own_args)),
    )
    data = FilterData({name: samples}, None, as_inputs(inputs), None, None)
    found, status = _predict(model, _rows_of(estimate), data, method, tuple(shares.values()))
    found = reported(found, status, throw=throw)
    likelihood = likelihood_of(first.sensors[name]) if None in shares.values() else None
    kind = None if likelihood is None else type(likelihood)
    return {
        share: Prediction(estimate._times, *moments, status, share, kind)
        for share, moments in zip(shares, found, strict=True)
    }


def _check_estimate(model: Model | Bank, estimate: Estimate) -> None:
    require_kind(estimate, Estimate, "estimate", "an Estimate, from filter or smooth")
    first, members = first_of(model), len(model) if isinstance(model, Bank) else 0
    if estimate.mean.ndim != 2:
        raise ValueError(f"estimate has a mean of shape {estimate.mean.shape}. Use jax.vmap.")
    if estimate.cov is None:
        raise ValueError(
            "predict_measurements is not supported with an Ensemble of so many states, whose "
            "estimate has no cov. Ask for particles=True, and apply h to the members."
        )
    if not len(estimate.mean):
        raise ValueError("estimate has no rows. Give filter samples, or at=.")
    if members and estimate.members is None and estimate.probabilities is not None:
        raise ValueError(
            "A Bank's forecast from cfilt.online is not supported with predicted measurements, "
            "since it lacks the members' estimates. Use filter."
        )
    found = estimate.mean.shape[1], 0 if estimate.members is None else len(estimate.members.mean)
    if found != (point_size(first), members):
        raise ValueError(
            f"estimate is not this model's: it has {found[0]} states and {found[1]} members, and "
            f"the model has {point_size(first)} and {members}."
        )


def _check_sensor(model: Model, name: str, *, has_args: bool) -> None:
    sensor, owner = model.sensors[name], f"sensor {name!r}"
    if not isinstance(sensor, DiscreteSensor):
        raise ValueError(
            f"{owner}: a ContinuousSensor is not supported with predicted measurements, since it "
            "reads nothing at an instant. Its innovations hold the prediction of each window."
        )
    if sensor.memory:
        raise ValueError(
            f"{owner}: Memory is not supported with predicted measurements, since an estimate "
            "holds no past state. Leave it out of sensors=. Its innovations predict its samples."
        )
    for place in per_sample_arrays(sensor):
        raise ValueError(
            f"{owner}: {place}: a PerSample array is not supported with predicted measurements, "
            "since its entries belong to the samples. Make it a function of args."
        )
    if reads_args(sensor) and not has_args:
        raise ValueError(
            f"{owner} takes args. Give those of the estimate's rows, as args={{{name!r}: ...}}."
        )


class _Rows(NamedTuple):
    """Of one model's estimate, or with a leading axis of a bank's members'."""

    joint: Joint
    t0: Times | None


def _rows_of(estimate: Estimate) -> tuple[_Rows, Float[Array, "rows models"] | None]:
    own = estimate.members or estimate
    joint = own._joint or Joint(None, None, {})
    joint = joint._replace(moments=joint.moments or Moments(own.mean, own.cov))
    return _Rows(joint, own._t0), estimate.probabilities


@filter_jit
def _predict(
    model: Model | Bank,
    estimate: tuple[_Rows, Float[Array, "rows models"] | None],
    data: FilterData,
    method: AbstractMethod,
    shares: tuple[tuple[bool, ...] | None, ...],
) -> tuple[list[Moments], Status]:
    def of_member(model: Model, rows: _Rows) -> tuple[list[Moments], Status]:
        problem = _problem_at_rows(model, rows, data, method)
        found = [_moments(problem, rows.joint, share) for share in shares]
        return found, problem.checks.status()

    (rows, probabilities), (name,) = estimate, data.series
    sensor = first_of(model).sensors[name]
    if isinstance(model, Model):
        found, status = of_member(model, rows)
    elif is_curved(sensor._blocks):
        raise ValueError(f"sensor {name!r}: a manifold is not supported with a Bank's predictions.")
    else:
        assert probabilities is not None
        each, statuses = map_members(of_member, model, rows, coupled=False)
        space, weights = with_angles(sensor.angles, each[0].mean.shape[-1]), probabilities.T
        found = [mixture_of(weights, Moments(on_one_branch(space, weights, x), P)) for x, P in each]
        status = bank_status(TracedChecks().status(), statuses)
    if sensor.angles:
        found = [Moments(with_angles(sensor.angles, len(P[0])).wrap(x), P) for x, P in found]
    return nan_on_failure(found, status), status


def _problem_at_rows(
    model: Model, rows: _Rows, data: FilterData, method: AbstractMethod
) -> Problem:
    """One sample at each row, and no dynamics. With no other event the rows may be in any order."""
    ((name, samples),), n = data.series.items(), state_size(model)
    sensor, owner = model.sensors[name], f"sensor {name!r}"
    assert rows.joint.moments is not None
    count, dtype = len(samples._times), rows.joint.moments.mean.dtype
    if has_colored_noise(model, name) and name not in rows.joint.noises:
        raise ValueError(
            f"{owner} has colored noise, of which this estimate holds nothing. Make the estimate "
            "with this model and the default method."
        )
    still = np.zeros((n, n), bool)
    dynamics: Any = LinearSDE(still, 0)
    if step_of(model.dynamics):
        dynamics = LinearMap(still, 0, step=model.dynamics.step)  # type: ignore[union-attr]
    prior = stated_part(model.prior)
    prior = replace(prior, diffuse=(False,) * len(prior.diffuse))
    changes = {"dynamics": dynamics, "prior": prior, "shared": (), "_t0": rows.t0}
    model = replace(model, sensors={name: replace(sensor, gate=None)}, **changes)

    samples = replace(samples, values=np.zeros(count, dtype), variance=None)
    check_series_shape(samples, owner)
    bound = bind(model, {name: samples.args}, size_of_inputs(data.inputs), dtype)
    (parts,) = sensor_coefficients(linear_part(bound))
    if isinstance(sensor.R, Kernel):
        white = sensor.R._shaping(parts.size, dtype, parts.R.name).white
        model = replace(model, sensors={name: replace(sensor, gate=None, R=white)})
    # A missing point is compared with the reading itself.
    values = np.full((count, parts.point_size), np.nan if parts.manifold else 0, dtype)
    if (variance := data.series[name].variance) is not None and variance.ndim == 1:
        variance = variance[:, None]
    samples = replace(samples, values=values, variance=variance)
    check_series_shape(samples, owner)
    known = Known(has_valid_times=True, has_valid_samples=True)
    problem = make_problem(model, replace(data, series={name: samples}, known=known), method, dtype)

    checks = problem.checks
    check_series(replace(samples, _times=Times.split(np.arange(count))), owner, checks)
    check_inputs_known(data, checks)
    if isinstance(data.inputs, Series):
        times = problem.clock.sensors[name].times
        checks.fail_if(
            lambda _, early: early < -problem.clock.slack,
            times - Times(data.inputs._times[:1].words, times.kind | data.inputs._times.kind),
            message="inputs start after row {index} of the estimate.",
        )
    return problem


def _moments(problem: Problem, joint: Joint, share: tuple[bool, ...] | None) -> Moments:
    (sensor,), measurements = problem.sensors, make_measurement_model(problem)
    rule = None if sensor.likelihood is None else LikelihoodUpdate(problem)
    offsets = offsets_of(problem, sensor)
    offsets = jnp.zeros((1, sensor.size), problem.dtype) if offsets is None else offsets
    offsets = jnp.broadcast_to(offsets, (len(problem.timeline), sensor.size))

    def at_row(row: Joint, data: MeasurementData, offset: Float[Array, " m"]) -> Moments:
        assert row.moments is not None
        state = GaussianState(*row.moments, manifold=problem.manifold)
        measurement = measurements.at(data)
        (H, R, *_), _, intercept, _ = measurement.linearize(state)
        if share is not None:
            H = jnp.where(np.array(share)[None, :], H, 0)
        mean, cov = matvec(H, state.coordinates), sandwich(H, state.cov)
        if share is None:
            mean, cov = mean + intercept, cov + R
            if (noise := row.noises.get(sensor.name)) is not None:
                cross = matmul(H, noise.cross_cov)
                mean, cov = mean + noise.mean, cov + noise.cov + cross + cross.T
            if rule is not None:
                record, mean = rule.reported(
                    measurement, InnovationRecord(mean, cov, mean, None), mean
                )
                cov = record.cov
            mean += offset
        if sensor.manifold is not None:
            assert measurements.h is not None
            mean = sensor.manifold.point(
                mean, measurements.h.reading(sensor, measurement, state.mean)
            )
        undetermined = row.undetermined and row.undetermined.of_combinations(H)
        return as_reported(Moments(mean, symmetrize(cov)), undetermined)

    return jax.vmap(at_row)(joint, measurements.data, offsets)
