"""Covariance analysis: the accuracy `J = tr(D P)` of the Kalman filter on subsets of the sensors.

A linear filter's covariance depends on the model and the timestamps, but not on the measured
values. So the filter runs on zeros, once per subset and under one compilation, with the
components outside the subset marked as missing. `J` is equation (34) of Zhadan, "On the procedure
of excluding anomalous measurements".
"""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree
from typing_extensions import TypeAliasType

from cfilt._base.linalg import diagonal, pad_to
from cfilt._base.pytrees import filter_jit, replace
from cfilt._base.status import EAGER, NOT_FINITE, Status, nan_on_failure, raise_on_failure
from cfilt._base.times import Times, is_traced
from cfilt._design.limits import require_workspace
from cfilt._filter.kalman_filter import FilterState, GaussianFilter
from cfilt._filter.methods import Kalman, make_gaussian_filter, validate
from cfilt._filter.problem import AbstractMethod, Problem, status_from_failures
from cfilt._filter.propagation import StoredPropagator
from cfilt._filter.scan import Step, run_forward
from cfilt._gaussian.ode import Integrator
from cfilt._model.bank import Bank
from cfilt._model.coefficients import Coefficient
from cfilt._model.coerce import AnyArray, as_floats, as_numbers, require_kind
from cfilt._model.model import Gaussian, Model, nonlinear_parts, sensor_coefficients, state_size
from cfilt._model.sensors import likelihood_of, with_parts
from cfilt._model.types import ArrayLike, ScalarLike, TimesAsGiven, TimesLike
from cfilt._timeline.blank import blank_data
from cfilt._timeline.data import FilterData, working_precision
from cfilt._timeline.events import EventKind, sorting_order, take

Subset = tuple[str, ...]
# Names of sensors or components, a list of such lists, or a Boolean mask.
Subsets = TypeAliasType("Subsets", Collection[str] | Sequence[Collection[str]] | ArrayLike)

_FORMS = 'a list of names such as ["gps", "imu[0]"], a list of such lists, or a Boolean mask'
_MAX_STORED = 2**24  # the most numbers to store so that the subsets can share their transitions


class Accuracy(eqx.Module):
    """The accuracy `J = tr(D P)` over time, as `accuracy` returns it. Smaller is better.

    Attributes:
        values: `J` at each of `times`, of shape (*subsets, rows). It is infinite once a variance
            that `D` weights has overflowed.
        final: `J` at the latest of `times`, of shape (*subsets,).
        worst: The largest `J` at any of `times`, of shape (*subsets,).
        status: Whether the call succeeded for all its subsets. If not, the numbers here are NaN.

    Examples:
        >>> import cfilt
        >>> sensors = {"a": cfilt.DiscreteSensor(H=1, R=1), "b": cfilt.DiscreteSensor(H=1, R=4)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> times = {"a": [0, 1, 2], "b": [0, 1, 2]}
        >>> print(cfilt.selection.accuracy(model, times, [["a"], ["b"]]))
        Accuracy(final=[0.6154 1.436], worst=[0.6154 1.436], rows=6)

    References:
        Zhadan, "On the procedure of excluding anomalous measurements", equation (34).
    """

    _times: Times
    values: Float[Array, "*subsets rows"]
    final: Float[Array, "*subsets"]
    worst: Float[Array, "*subsets"]
    status: Status

    @property
    def times(self) -> TimesAsGiven:
        """The time of each row, of the kind that the timestamps or `at` were given in."""
        return self._times.as_given()

    def __repr__(self) -> str:
        if not isinstance(self.final, jax.Array | np.ndarray) or is_traced(self):
            return "Accuracy(...)"
        final, worst = (
            np.array2string(np.asarray(part), formatter={"float_kind": "{:.4g}".format})
            for part in (self.final, self.worst)
        )
        return f"Accuracy(final={final}, worst={worst}, rows={self.values.shape[-1]})"


def accuracy(
    model: Model,
    times: Mapping[str, TimesLike],
    subsets: Subsets | None = None,
    *,
    weight: ArrayLike | None = None,
    at: TimesLike | None = None,
    window: Mapping[str, ScalarLike] | None = None,
    integrator: Integrator | None = None,
    throw: bool = True,
) -> Accuracy:
    """Compute `J = tr(D P)` over time, where `P` is the filter's covariance from some components.

    It needs no data and no inputs, and it works under `jit`, `vmap` and `grad`. A call whose
    subsets and timestamps would take more than 24 GiB is refused at once.

    Args:
        model: A linear system with `n` states and every candidate sensor. Gates are ignored.
        times: The timestamps of each sensor that is sampled, of shape (samples,), by its name.
        subsets: A list of names, each of a whole sensor or of one of the `components`; a list of
            such lists; or a Boolean mask of shape (*subsets, components). By default all
            components are used.
        weight: `D`, positive semidefinite, of shape (n, n). A scalar is that multiple of the
            identity. The default is the identity.
        at: The times of the rows, of shape (rows,). By default there is one row per sample of any
            sensor, whether it is in the subset or not.
        window: The averaging window of each continuous sensor, as in `simulate`.
        integrator: The ODE solver's settings, as in `Kalman`.
        throw: Raise on a failure. If false, the results are NaN and `.status` says why.

    Returns:
        An `Accuracy`, whose `values` have shape (*subsets, rows).

    Raises:
        ValueError: If an argument is invalid, or the model is nonlinear or a `Bank`.
        RuntimeError: If `throw` is true and the computation fails, as by an overflow in a state
            that `D` ignores.

    Examples:
        >>> import cfilt
        >>> sensors = {"a": cfilt.DiscreteSensor(H=1, R=1), "b": cfilt.DiscreteSensor(H=1, R=4)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> times = {"a": [0, 1, 2], "b": [0, 1, 2]}
        >>> print(cfilt.selection.accuracy(model, times, [["a"], ["a", "b"]]).final.round(2))
        [0.62 0.52]

    References:
        Zhadan, "On the procedure of excluding anomalous measurements", equation (34).
    """
    plan = make_plan(model, times, at, window, integrator)
    masks = plan.catalog.masks(subsets, "subsets")
    result = evaluate_accuracy(plan, masks, validate_weight(plan, weight))
    return raise_on_failure(result, result.status) if throw else result


def components(model: Model) -> tuple[str, ...]:
    """Name the scalar components of the sensors, in the order that a mask has them.

    Args:
        model: The system, with every candidate sensor.

    Returns:
        The names, by sorted sensor name and then by row. The rows of a sensor "gps" are "gps[0]",
            "gps[1]" and so on. A sensor with one row goes by its own name.

    Raises:
        ValueError: If `model` is not a `Model`, or a sensor is nonlinear or has the name of
            another sensor's row.

    Examples:
        >>> import cfilt
        >>> sensors = {"gps": cfilt.DiscreteSensor([[1], [1]], 1), "a": cfilt.DiscreteSensor(1, 1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> cfilt.selection.components(model)
        ('a', 'gps[0]', 'gps[1]')

    References:
        The manual's page "Choosing sensors", docs/selection.md.
    """
    return Catalog.of(model).labels


class Catalog(tuple[tuple[str, int], ...]):
    """Each sensor's name and number of components. It converts between names and masks."""

    @staticmethod
    def of(model: Model) -> "Catalog":
        require_model(model)
        catalog = Catalog((sensor.name, sensor.size) for sensor in sensor_coefficients(model))
        for name, row in ((name, row) for name, size in catalog for row in range(size)):
            if (label := f"{name}[{row}]") in model.sensors:
                raise ValueError(
                    f"Sensor {label!r} has the name of row {row} of sensor {name!r}. Rename one."
                )
        return catalog

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(
            name if size == 1 else f"{name}[{row}]" for name, size in self for row in range(size)
        )

    @property
    def indices(self) -> dict[str, range]:
        """The indices of each sensor's components in a mask."""
        ends = np.cumsum([size for _, size in self]).tolist()
        return {name: range(end - size, end) for (name, size), end in zip(self, ends, strict=True)}

    def names_of(self, mask: Bool[np.ndarray, " components"]) -> Subset:
        return tuple(label for label, kept in zip(self.labels, mask, strict=True) if kept)

    def masks(self, subsets: Any, argument: str) -> Bool[AnyArray, "*subsets components"]:
        """Convert any form of `Subsets`, or refuse it. None stands for all the components."""
        count = len(self.labels)
        if subsets is None:
            return np.ones(count, bool)
        if _is_names(subsets):
            return self._mask(subsets, argument)
        if isinstance(subsets, list | tuple) and all(map(_is_names, subsets)):
            return np.stack([self._mask(subset, argument) for subset in subsets])
        require_kind(subsets, list | tuple | np.ndarray | jax.Array, argument, _FORMS)
        masks = as_numbers(subsets, f"{argument}, unless it holds only names,")
        if masks.dtype != bool or masks.shape[-1:] != (count,):
            raise ValueError(
                f"{argument} must be {_FORMS} whose last axis has the model's {count} components, "
                f"but is {masks.dtype} of shape {masks.shape}."
            )
        return masks

    def _mask(self, names: str | Collection[str], argument: str) -> Bool[np.ndarray, " components"]:
        known: dict[str, range | int] = dict(self.indices)
        for name, indices in self.indices.items():
            known |= {f"{name}[{row}]": index for row, index in enumerate(indices)}
        mask = np.zeros(len(self.labels), bool)
        for name in [names] if isinstance(names, str) else names:
            if name not in known:
                raise ValueError(
                    f"{argument} names the unknown sensor or component {name!r}. "
                    f"The model has: {', '.join(map(repr, self.labels)) or 'none'}."
                )
            mask[known[name]] = True
        return mask


def _is_names(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "U" and value.ndim == 1
    if isinstance(value, Mapping | jax.Array) or not isinstance(value, Collection):
        return False
    return all(isinstance(item, str) for item in value)


class Plan(eqx.Module):
    """A model and its timestamps, reduced to what determines the covariances.

    The prior mean and all measurements are zero, so that no measurement can contradict the model.
    """

    model: Model
    data: FilterData
    method: AbstractMethod

    @property
    def catalog(self) -> Catalog:
        return Catalog.of(self.model)

    @property
    def samples(self) -> int:
        return sum(len(series.values) for series in self.data.series.values())

    def filter(self) -> GaussianFilter:
        return make_gaussian_filter(self.model, self.data, self.method)


def make_plan(
    model: Model,
    times: Mapping[str, TimesLike],
    at: TimesLike | None,
    window: Mapping[str, ScalarLike] | None,
    integrator: Integrator | None,
    dtype: np.dtype | None = None,
) -> Plan:
    require_linear(model)
    centered = _zero_mean(model)
    blank = blank_data(centered, times, {} if window is None else window)
    data, method = validate(centered, blank, Kalman(integrator=integrator), at=at)
    if dtype is None:
        dtype = working_precision(model, data, with_values=False)
    zeros = {k: replace(s, values=np.zeros(s.values.shape, dtype)) for k, s in data.series.items()}
    return Plan(centered, replace(data, series=zeros), method)


def _zero_mean(model: Model) -> Model:
    """Remove the prior mean, the inputs, the offsets and the gates."""

    def without_known_terms(place: str, part: Any) -> Any:
        return None if place in ("offset", "D") else part

    sensors = {
        name: replace(with_parts(sensor, without_known_terms), gate=None)
        for name, sensor in model.sensors.items()
    }
    dynamics, prior = replace(model.dynamics, B=None, offset=None), model.prior
    if isinstance(prior, Gaussian):
        xp = jnp if is_traced(prior.mean) else np
        prior = replace(
            prior, mean=xp.zeros(np.shape(prior.mean), np.result_type(prior.mean.dtype))
        )
    return replace(model, dynamics=dynamics, sensors=sensors, prior=prior)


def require_model(model: object) -> None:
    if isinstance(model, Bank):
        raise ValueError(
            "Sensor selection is not supported with a Bank, whose accuracy depends on the data. "
            "Pass its models one at a time."
        )
    require_kind(model, Model, "model", "a cfilt.Model")


def require_linear(model: Model) -> None:
    require_model(model)
    for part in nonlinear_parts(model):
        raise ValueError(
            f"Sensor selection is not supported with {part}, whose accuracy depends on the state. "
            "Linearize it at an operating point, or along a trajectory with functions of t."
        )
    for name in (name for name, s in model.sensors.items() if likelihood_of(s) is not None):
        raise ValueError(
            f"Sensor selection is not supported with the likelihood of sensor {name!r}, whose "
            "accuracy depends on the data. Give the sensor a Gaussian R."
        )


def require_concrete(values: PyTree, function: str) -> None:
    if is_traced(values):
        raise ValueError(
            f"selection.{function} is not supported with jit, vmap and grad: it decides on the "
            "host, from concrete values. Only selection.accuracy can be traced."
        )


def validate_weight(plan: Plan, weight: ArrayLike | None) -> AnyArray:
    """Check `D`, and that there is a row to apply it to."""
    if not (plan.samples if plan.data.at is None else len(plan.data.at)):
        raise ValueError("There is no time at which to find the accuracy: give timestamps, or at=.")
    weight = as_floats(1.0 if weight is None else weight, "weight")
    _weight_coefficient(plan, weight).check_shape()
    _weight_coefficient(plan, weight).check_values(EAGER)
    return weight


def _weight_coefficient(plan: Plan, weight: AnyArray) -> Coefficient:
    n = state_size(plan.model)
    return Coefficient("weight", weight, (n, n), is_covariance=True)


@filter_jit
def evaluate_accuracy(plan: Plan, masks: AnyArray, weight: AnyArray) -> Accuracy:
    *batch, count = masks.shape
    flat = jnp.reshape(masks, (math.prod(batch), count))
    times, J, status = covariance_per_subset(plan, flat, weight)
    J = J.reshape(*batch, len(times))
    latest = -1 if plan.data.at is None else sorting_order(times)[-1]
    return Accuracy(times, J, J[..., latest], J.max(-1), status)


def covariance_per_subset(
    plan: Plan, masks: Bool[Array, "subsets components"], weight: AnyArray
) -> tuple[Times, Float[Array, "subsets rows"], Status]:
    """Return the rows' times, `tr(D P)` for each subset and row, and one status for them all."""
    filter = plan.filter()
    problem, measurements = filter.problem, filter.measurements
    weighting = _weight_coefficient(plan, weight)
    weighting.check_values(problem.checks)
    D, n = weighting.at(None, problem.dtype), state_size(plan.model)  # without shaping states
    times, rows = problem.timeline.rows()
    what = f"The accuracy of {len(masks):,} subsets at {len(times):,} times"
    require_workspace(len(masks) * len(times), problem.dtype, what, "Give fewer subsets at once.")
    indices = _mask_indices(plan, problem)
    fits = len(problem.timeline) * problem.layout.size**2 <= _MAX_STORED
    if len(masks) > 1 and (filter.propagator.is_costly or fits):
        filter = dataclasses.replace(filter, propagator=StoredPropagator(filter.propagator))

    def keep(step: Step[FilterState]) -> tuple[Array, Array, Array]:
        state, undetermined = step.state.gaussian, jnp.array(False)
        if state.diffuse is not None:
            undetermined = state.diffuse.has_infinite_variance(pad_to(D, len(state.cov))).any()
        return (D * state.marginal()[0].cov[:n, :n]).sum(), undetermined, step.predicted.failure

    def evaluate(mask: Array) -> tuple[Array, Array]:
        y = jnp.where(take(jnp.append(mask, False), indices), measurements.data.y, jnp.nan)
        subset = dataclasses.replace(measurements, data=measurements.data._replace(y=y))
        forward, kept = run_forward(dataclasses.replace(filter, measurements=subset), keep)
        J, undetermined, in_propagation = kept
        diverged = _diverged(J, forward.failures, D)
        failures = jnp.where(diverged, in_propagation, forward.failures)
        return take(jnp.where(diverged | undetermined, jnp.inf, J), rows), failures

    # On a CPU this keeps each scan in one native loop, and is faster than `vmap`.
    J, failures = lax.map(evaluate, masks)
    status = status_from_failures(problem, failures.max(0, initial=0))
    return times, nan_on_failure(J, status), status


def _mask_indices(plan: Plan, problem: Problem) -> Int[Array, "epochs width"]:
    """The index in a mask of each component measured at each epoch. Padding is past the end."""
    indices, timeline = plan.catalog.indices, problem.timeline
    table = np.full((len(timeline.sizes), problem.width), len(plan.catalog.labels), np.int32)
    for row, source in zip(table, timeline.sizes, strict=True):
        if source.kind == EventKind.MEASUREMENT:
            row[: len(indices[source.sensor])] = indices[source.sensor]
    return take(jnp.asarray(table), timeline.source)


def _diverged(
    J: Float[Array, " epochs"], failures: Int[Array, " epochs"], D: Float[Array, "n n"]
) -> Bool[Array, " epochs"]:
    """Mark the epochs from an overflow on, if it is certainly in a variance that `D` weights.

    A subset that misses an unstable mode then has an infinite `J`, which is not a failure. An
    overflow in a state that `D` ignores turns the others into NaN too, and remains a failure.
    """
    overflowed = jnp.cumsum(~jnp.isfinite(J) | (failures == NOT_FINITE), dtype=jnp.int32) > 0
    growing = jnp.where(overflowed, 0, J).max() > float(jnp.finfo(J.dtype).max) ** 0.5
    return overflowed & (growing | (diagonal(D) > 0).all())
