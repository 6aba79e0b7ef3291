"""The values of `method=`. Each checks what it supports, and builds its estimator."""

import abc
import math
from collections.abc import Mapping
from typing import ClassVar, Literal

import equinox as eqx
import numpy as np
from typing_extensions import TypeAliasType

from cfilt._base.control_flow import on_accelerator
from cfilt._base.status import EAGER
from cfilt._base.times import is_traced
from cfilt._filter.gating import GatedUpdate, Gates
from cfilt._filter.iterated import IteratedUpdate
from cfilt._filter.iterated_smoother import IteratedSmoother
from cfilt._filter.kalman_bucy import KalmanBucyPropagator
from cfilt._filter.kalman_filter import GaussianFilter, KalmanUpdate, UpdateRule
from cfilt._filter.likelihoods import LikelihoodUpdate
from cfilt._filter.measurement import MeasurementModel, make_measurement_model
from cfilt._filter.nonlinear import nonlinear_propagator
from cfilt._filter.parallel import ParallelFilter
from cfilt._filter.problem import AbstractMethod, Problem, make_problem
from cfilt._filter.propagation import linear_propagator, stored_on_accelerator
from cfilt._filter.results import Estimate
from cfilt._filter.scan import Estimator
from cfilt._filter.sequential import NARROWEST, sequential_if_faster
from cfilt._filter.settled import SettlingFilter, can_settle
from cfilt._gaussian.linearize import Affine, NoisyFunction, linearize_unscented
from cfilt._gaussian.manifold import EUCLIDEAN, Manifold
from cfilt._gaussian.ode import Integrator
from cfilt._gaussian.state import Moments
from cfilt._model.coerce import as_count, as_scalar, require_kind
from cfilt._model.dynamics import step_of
from cfilt._model.model import Model, nonlinear_parts, require_proper
from cfilt._model.sensors import ContinuousSensor, functions_of_args, likelihood_of
from cfilt._model.series import Inputs, Series
from cfilt._model.types import ScalarLike, TimesLike
from cfilt._timeline.clock import Clock, check_clock, with_capacities
from cfilt._timeline.data import FilterData, Known, check_inputs_known, make_filter_data

Form = Literal["auto", "covariance", "factored"]
Method = TypeAliasType("Method", AbstractMethod)


class AbstractFixedGain(AbstractMethod):
    """A filter whose gain is designed beforehand. It has no smoother and no likelihood."""

    @abc.abstractmethod
    def _filter(self, model: Model, data: FilterData) -> Estimate:
        """It runs inside compiled code. A failure is in the status, and not yet marked with NaN."""

    def _check(self, model: Model) -> None:
        _require_linear(self, model)
        super()._check(model)


class AbstractRecursive(AbstractMethod):
    """A filter that the scan runs, by `predict` and `update`."""

    @abc.abstractmethod
    def _estimator(self, problem: Problem) -> Estimator: ...


class AbstractConditioning(AbstractRecursive):
    """A Gaussian filter that conditions on each sample, those of continuous sensors too."""

    form: Form = eqx.field(static=True)

    _takes_pieces: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.form not in ("auto", "covariance", "factored"):
            raise ValueError(
                f'{type(self).__name__}: form must be "auto", "covariance" or "factored", '
                f"but is {self.form!r}."
            )

    def _uses_sqrt_form(self, dtype: np.dtype) -> bool:
        return self.form == "factored" or (self.form == "auto" and dtype.itemsize < 8)

    def _estimator(self, problem: Problem) -> GaussianFilter:
        if problem.has_nonlinear_drift:
            propagator = nonlinear_propagator(problem)
        else:
            propagator = stored_on_accelerator(problem, linear_propagator(problem))
        measurements = make_measurement_model(problem)
        rule = _with_gates(self._update_rule(measurements), problem)
        is_wide, known = problem.width >= NARROWEST, problem.data.known
        # The faster paths never form the gain, and each has a branch back to the plain one.
        if problem.data.reports_gain or on_accelerator():
            known = Known()
        if is_wide and isinstance(rule, KalmanUpdate) and known.only_filters:
            measurements, sequential = sequential_if_faster(measurements)
            rule = sequential or rule
        settles = known.may_settle and can_settle(propagator, measurements, rule)
        kind = SettlingFilter if settles else _gaussian_filter_for(problem)
        return kind(problem, propagator, measurements, rule)

    def _update_rule(self, measurements: MeasurementModel) -> UpdateRule:
        return _innermost_rule(measurements.problem)


class Kalman(AbstractConditioning):
    """The Kalman filter, which conditions on what was recorded: the default for a linear model.

    Args:
        form: "covariance" is the faster. "factored" is the square-root form, which keeps twice the
            digits. "auto" takes that one in float32.
        parallel: Use an associative scan, for one long record on a GPU. It has the covariance form.
        integrator: Propagate with diffrax, set up in this way. Without it, constant coefficients
            are discretized exactly, and those that vary take `Integrator()`.

    Raises:
        ValueError: If `form` is unknown, or is "factored" with `parallel=True`.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> data = {"y": cfilt.Series([0, 1, 2], [1, 2, 3])}
        >>> estimate = cfilt.filter(model, data, method=cfilt.Kalman("covariance"))
        >>> print(estimate.mean[:, 0].round(2))
        [0.5  1.4  2.38]

    References:
        Kalman, "A new approach to linear filtering and prediction problems". For `parallel`,
        Särkkä and García-Fernández, "Temporal parallelization of Bayesian smoothers".
    """

    parallel: bool = eqx.field(static=True)

    def __init__(
        self, form: Form = "auto", *, parallel: bool = False, integrator: Integrator | None = None
    ):
        AbstractMethod.__init__(self, integrator=integrator)
        require_kind(parallel, bool, "Kalman: parallel", "True or False")
        if parallel and form == "factored":
            raise ValueError('Kalman: parallel=True is not supported with form="factored".')
        self.form, self.parallel = form, parallel

    def _check(self, model: Model) -> None:
        _require_linear(self, model)
        super()._check(model)
        if not self.parallel:
            return
        require_proper(model.prior, "parallel=True")
        for name, sensor in model.sensors.items():
            uses = {
                "angles": sensor.angles,
                "a Gate": sensor.gate,
                "a likelihood": likelihood_of(sensor),
            }
            for option in (option for option, used in uses.items() if used):
                raise ValueError(
                    f"sensor {name!r}: {option} is not supported with parallel=True, since each "
                    "update then depends on the estimate before it."
                )

    def _uses_sqrt_form(self, dtype: np.dtype) -> bool:
        return not self.parallel and super()._uses_sqrt_form(dtype)

    def _estimator(self, problem: Problem) -> GaussianFilter:
        if not self.parallel:
            return super()._estimator(problem)
        propagator = stored_on_accelerator(problem, linear_propagator(problem))
        return ParallelFilter(problem, propagator, make_measurement_model(problem), KalmanUpdate())


class KalmanBucy(AbstractRecursive):
    """The Kalman-Bucy filter: integrate its equations between the discrete measurements.

    Each continuous sample is held over its averaging window and taken for the signal itself, which
    is overconfident unless sampling is fine. The continuous sensors' share of the log-likelihood is
    a ratio against pure noise, so their `R` cannot be fitted, and must be positive definite.

    Args:
        integrator: How diffrax solves the equations; by default `Integrator()`.

    Raises:
        ValueError: If `integrator` is not an `Integrator`.

    Examples:
        The variance settles at the root of `Q R`.

        >>> import cfilt, numpy as np
        >>> sensors = {"y": cfilt.ContinuousSensor(H=1, R=4)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> data = {"y": cfilt.Series(np.arange(20), np.zeros(20))}
        >>> estimate = cfilt.filter(model, data, method=cfilt.KalmanBucy())
        >>> print(estimate.cov[-1].round(2))
        [[2.]]

    References:
        Kalman and Bucy, "New results in linear filtering and prediction theory".
    """

    _uses_kalman_bucy: ClassVar[bool] = True

    def __init__(self, *, integrator: Integrator | None = None):
        AbstractMethod.__init__(self, integrator=integrator)

    def _check(self, model: Model) -> None:
        _require_linear(self, model)
        if step_of(model.dynamics):
            kind = type(model.dynamics).__name__
            raise ValueError(
                f"KalmanBucy is not supported with a {kind}: it needs continuous time."
            )
        require_proper(model.prior, "KalmanBucy")
        for name, sensor in model.sensors.items():
            if isinstance(sensor, ContinuousSensor) and "R" in functions_of_args(sensor):
                raise ValueError(
                    f"sensor {name!r}: a PerSample function as R is not supported with KalmanBucy, "
                    "whose R must be known. Give the Series a variance, or use Kalman."
                )

    def _estimator(self, problem: Problem) -> GaussianFilter:
        propagator = stored_on_accelerator(problem, KalmanBucyPropagator(problem))
        measurements = make_measurement_model(problem)
        rule = _with_gates(_innermost_rule(problem), problem)
        return _gaussian_filter_for(problem)(problem, propagator, measurements, rule)


class Extended(AbstractConditioning):
    """The extended Kalman filter (EKF), which linearizes by the Jacobian at the mean.

    It is the default for a nonlinear model. The Jacobians come from autodiff.

    Args:
        iterations: How often to update on each discrete measurement, each time linearized at the
            result before (the iterated EKF). More than one helps where a sensor is far more
            precise than the prediction.
        form: As in `Kalman`.
        integrator: How diffrax propagates the moments; by default `Integrator()`.

    Raises:
        ValueError: If `iterations` is not a positive integer, or `form` is unknown.

    Examples:
        A precise measurement of `x**2` gives 4.

        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(lambda t, x: x**2), R=1e-4)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(1, 1))
        >>> data = {"y": cfilt.Series([0], [4])}
        >>> print(cfilt.filter(model, data, method=cfilt.Extended(iterations=5)).mean.round(2))
        [[2.]]

    References:
        Särkkä and Svensson, "Bayesian Filtering and Smoothing". For `iterations`, Bell and Cathey,
        "The iterated Kalman filter update as a Gauss-Newton method".
    """

    iterations: int = eqx.field(static=True)

    def __init__(
        self, *, iterations: int = 1, form: Form = "auto", integrator: Integrator | None = None
    ):
        AbstractMethod.__init__(self, integrator=integrator)
        self.form, self.iterations = form, as_count(iterations, "Extended: iterations")

    def _update_rule(self, measurements: MeasurementModel) -> UpdateRule:
        rule = super()._update_rule(measurements)
        iterates = self.iterations > 1 and measurements.h is not None
        return IteratedUpdate(rule, self.iterations) if iterates else rule


class Unscented(AbstractConditioning):
    """The unscented Kalman filter (UKF), which linearizes by `2 n` sigma points around the mean.

    Args:
        alpha: The points lie `alpha sqrt(n + kappa)` standard deviations from the mean.
        beta: The extra weight of the central point in a covariance; 2 suits a Gaussian.
        kappa: See `alpha`. It may be negative, if `n + kappa` is positive.
        form: As in `Kalman`.
        integrator: As in `Extended`.

    Raises:
        ValueError: If `alpha` is not a positive constant, `beta` is negative, or `form` is
            unknown.

    Examples:
        The expected square of `N(1, 1)` is 2, so a measurement of 4 has the residual 2.

        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(lambda t, x: x**2), R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(1, 1))
        >>> data = {"y": cfilt.Series([0], [4])}
        >>> estimate = cfilt.filter(model, data, method=cfilt.Unscented())
        >>> print(estimate.innovations["y"].residual.round(2))
        [[2.]]

    References:
        Julier, "The scaled unscented transformation". Särkkä, "On unscented Kalman filtering for
        state estimation of continuous-time nonlinear systems".
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    _uses_sigma_points: ClassVar[bool] = True

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        form: Form = "auto",
        integrator: Integrator | None = None,
    ):
        AbstractMethod.__init__(self, integrator=integrator)
        given = [as_scalar(x, "Unscented: alpha, beta and kappa") for x in (alpha, beta, kappa)]
        if is_traced(given) or not (np.isfinite(given).all() and given[0] > 0 and given[1] >= 0):
            raise ValueError(
                "Unscented: alpha, beta and kappa must be finite constants. alpha must be "
                "positive, and beta must not be negative."
            )
        self.form, (self.alpha, self.beta, self.kappa) = form, map(float, given)

    def _spread(self, n: int) -> float:
        return self.alpha * math.sqrt(max(n + self.kappa, 0))

    def _linearize(
        self, function: NoisyFunction, around: Moments, output_space: Manifold = EUCLIDEAN
    ) -> Affine:
        options = {"alpha": self.alpha, "beta": self.beta, "kappa": self.kappa}
        return linearize_unscented(function, around, output_space, **options)


def _require_linear(method: AbstractMethod, model: Model) -> None:
    for part in nonlinear_parts(model):
        name = type(method).__name__
        raise ValueError(f"{name} is not supported with {part}. Use Extended() or Unscented().")


def _gaussian_filter_for(problem: Problem) -> type[GaussianFilter]:
    """A linear Gaussian model's smoother is exact at once."""
    is_exact = problem.is_gaussian and not (problem.nonlinear.dynamics or problem.nonlinear.sensors)
    return GaussianFilter if is_exact or problem.data.iterations == 1 else IteratedSmoother


def _innermost_rule(problem: Problem) -> UpdateRule:
    return KalmanUpdate() if problem.is_gaussian else LikelihoodUpdate(problem)


def _with_gates(rule: UpdateRule, problem: Problem) -> UpdateRule:
    gated = any(sensor.gate is not None for sensor in problem.sensors)
    return GatedUpdate(rule, Gates(problem)) if gated else rule


def is_parallel(method: AbstractMethod) -> bool:
    return isinstance(method, Kalman) and method.parallel


def make_estimator(model: Model, data: FilterData, method: AbstractMethod) -> Estimator:
    assert isinstance(method, AbstractRecursive)
    return method._estimator(make_problem(model, data, method))


def make_gaussian_filter(model: Model, data: FilterData, method: AbstractMethod) -> GaussianFilter:
    estimator = make_estimator(model, data, method)
    assert isinstance(estimator, GaussianFilter)
    return estimator


def validate(
    model: Model,
    data: Mapping[str, Series],
    method: AbstractMethod | None,
    *,
    at: TimesLike | None = None,
    inputs: Inputs | None = None,
    track: TimesLike | None = None,
    lag: ScalarLike | None = None,
) -> tuple[FilterData, AbstractMethod]:
    """The checks that must run before `jit` hides the values, and the default method."""
    method = validate_method(model, method)
    filter_data = make_filter_data(model, data, at, inputs, track, lag)
    clock = Clock.of(model, filter_data)
    check_clock(clock, EAGER)
    check_inputs_known(filter_data, EAGER)
    return with_capacities(model, filter_data, clock), method


def validate_method(model: Model, method: AbstractMethod | None) -> AbstractMethod:
    require_kind(model, Model, "model", "a cfilt.Model or a cfilt.Bank")
    if method is None:
        return _EXTENDED if nonlinear_parts(model) else _KALMAN
    require_kind(method, AbstractMethod, "method", "a method, such as cfilt.Kalman()")
    method._check(model)
    return method


_KALMAN, _EXTENDED = Kalman(), Extended()
