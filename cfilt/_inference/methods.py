"""The choices for `method=`."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx

from cfilt._math.ode import Integrator
from cfilt._model.arrays import require_kind
from cfilt._model.model import Model
from cfilt._timeline.record import Record

if TYPE_CHECKING:
    from cfilt._inference.estimate import Estimate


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


class Kalman(AbstractMethod):
    """Condition exactly on what was recorded. This is the default.

    Args:
        integrator: Cross every gap with diffrax, set up in this way. Without it, constant
            coefficients take the closed form, and those that vary take `Integrator()`.
    """


class KalmanBucy(AbstractMethod):
    """Integrate the continuous filter equations between the discrete samples.

    Each continuous sample is held over its span and taken for the signal itself, which is
    overconfident unless sampling is fine. The continuous sensors' share of the log-likelihood is
    a ratio against pure noise, so their `R` cannot be fitted, and must be positive definite.

    Args:
        integrator: How diffrax solves the equations; by default `Integrator()`.
    """
