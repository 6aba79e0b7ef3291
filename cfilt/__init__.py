"""Differentiable state estimation in JAX."""

from cfilt import colored, jump, selection
from cfilt._experiment.constraints import Generator, Positive, PositiveDefinite
from cfilt._experiment.fit import Fit, fit
from cfilt._experiment.simulate import Truth, simulate
from cfilt._inference.estimate import Estimate, Innovations, Tracked
from cfilt._inference.methods import Kalman, KalmanBucy
from cfilt._inference.verbs import filter, log_likelihood, smooth
from cfilt._math.ode import Integrator
from cfilt._model.bank import Bank
from cfilt._model.coefficients import PerSample
from cfilt._model.dynamics import LinearMap, LinearSDE
from cfilt._model.gate import Gate
from cfilt._model.gaussian import Gaussian
from cfilt._model.memory import Memory
from cfilt._model.model import Model
from cfilt._model.sensors import ContinuousSensor, DiscreteSensor
from cfilt._model.series import Series
from cfilt._model.status import Status

__all__ = [
    "Bank",
    "ContinuousSensor",
    "DiscreteSensor",
    "Estimate",
    "Fit",
    "Gate",
    "Gaussian",
    "Generator",
    "Innovations",
    "Integrator",
    "Kalman",
    "KalmanBucy",
    "LinearMap",
    "LinearSDE",
    "Memory",
    "Model",
    "PerSample",
    "Positive",
    "PositiveDefinite",
    "Series",
    "Status",
    "Tracked",
    "Truth",
    "colored",
    "filter",
    "fit",
    "jump",
    "log_likelihood",
    "selection",
    "simulate",
    "smooth",
]
