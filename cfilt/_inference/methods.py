"""The choices for `method=`."""

import abc
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import numpy as np

from cfilt._math.linearize import Affine, Function, by_sigma_points, by_tangent
from cfilt._math.ode import Integrator
from cfilt._math.times import is_traced
from cfilt._math.transition import Moments
from cfilt._model.arrays import as_count, as_scalar, require_kind
from cfilt._model.model import Model
from cfilt._timeline.record import Record

if TYPE_CHECKING:
    from cfilt._inference.estimate import Estimate

Form = Literal["auto", "covariance", "factored"]


class AbstractMethod(eqx.Module):
    integrator: Integrator | None

    def __init__(self, *, integrator: Integrator | None = None):
        name = f"{type(self).__name__}: integrator"
        require_kind(integrator, Integrator | None, name, "a cfilt.Integrator")
        self.integrator = integrator


class AbstractFixedGain(AbstractMethod):
    """A filter whose gain is designed beforehand. It has no smoother and no likelihood."""

    @abc.abstractmethod
    def _filter(self, model: Model, record: Record) -> "Estimate":
        """Inside compiled code. Failures are in the status, and not yet marked with NaN."""


class AbstractConditioning(AbstractMethod):
    form: Form = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.form not in ("auto", "covariance", "factored"):
            raise ValueError(
                f'{type(self).__name__}: form must be "auto", "covariance" or "factored", '
                f"but is {self.form!r}."
            )


class Kalman(AbstractConditioning):
    """Condition exactly on what was recorded. This is the default for a linear model.

    Args:
        form: "covariance" is the faster. "factored" carries a square root of the covariance, which
            keeps twice the digits. "auto" takes that one in float32.
        parallel: Use an associative scan, for one long record on a GPU. It has the covariance form.
        integrator: Cross every gap with diffrax, set up in this way. Without it, constant
            coefficients take the closed form, and those that vary take `Integrator()`.
    """

    parallel: bool = eqx.field(static=True)

    def __init__(
        self, form: Form = "auto", *, parallel: bool = False, integrator: Integrator | None = None
    ):
        AbstractMethod.__init__(self, integrator=integrator)
        require_kind(parallel, bool, "Kalman: parallel", "True or False")
        if parallel and form == "factored":
            raise ValueError('Kalman: parallel=True clashes with form="factored".')
        self.form, self.parallel = form, parallel


class KalmanBucy(AbstractMethod):
    """Integrate the continuous filter equations between the discrete samples.

    Each continuous sample is held over its span and taken for the signal itself, which is
    overconfident unless sampling is fine. The continuous sensors' share of the log-likelihood is
    a ratio against pure noise, so their `R` cannot be fitted, and must be positive definite.

    Args:
        integrator: How diffrax solves the equations; by default `Integrator()`.
    """

    def __init__(self, *, integrator: Integrator | None = None):
        AbstractMethod.__init__(self, integrator=integrator)


class AbstractLinearizing(AbstractConditioning):
    @abc.abstractmethod
    def _linearize(self, function: Function, around: Moments, angles: Any = None) -> Affine: ...


class Extended(AbstractLinearizing):
    """Replace each nonlinear function by its tangent at the mean. The default for such a model.

    Args:
        iterations: How often to update on each discrete sample, each time with the tangent at the
            result before. More than one helps where a sensor is far sharper than the prediction.
        form: As in `Kalman`.
        integrator: How diffrax crosses a gap; by default `Integrator()`.
    """

    iterations: int = eqx.field(static=True)

    def __init__(
        self, *, iterations: int = 1, form: Form = "auto", integrator: Integrator | None = None
    ):
        AbstractMethod.__init__(self, integrator=integrator)
        self.form, self.iterations = form, as_count(iterations, "Extended: iterations")

    def _linearize(self, function: Function, around: Moments, angles: Any = None) -> Affine:
        return by_tangent(function, around.mean)


class Unscented(AbstractLinearizing):
    """Fit each nonlinear function at the mean and at `2 n` sigma points around it.

    Args:
        alpha: The points lie `alpha sqrt(n + kappa)` standard deviations from the mean.
        beta: The extra weight of the central point in a covariance; 2 suits a Gaussian.
        kappa: See `alpha`.
        form: As in `Kalman`.
        integrator: As in `Extended`.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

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
        if is_traced(given) or not (np.isfinite(given).all() and min(given) >= 0 and given[0] > 0):
            raise ValueError(
                "Unscented: alpha must be a positive constant, and beta and kappa must not be "
                "negative, or a covariance could be."
            )
        self.form, (self.alpha, self.beta, self.kappa) = form, map(float, given)

    def _linearize(self, function: Function, around: Moments, angles: Any = None) -> Affine:
        options = {"alpha": self.alpha, "beta": self.beta, "kappa": self.kappa}
        return by_sigma_points(function, around, angles, **options)


def is_parallel(method: AbstractMethod) -> bool:
    return isinstance(method, Kalman) and method.parallel


def is_factored(method: AbstractMethod, dtype: np.dtype) -> bool:
    if not isinstance(method, AbstractConditioning) or is_parallel(method):
        return False
    return method.form == "factored" or (method.form == "auto" and dtype.itemsize < 8)
