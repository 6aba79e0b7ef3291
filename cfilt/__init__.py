"""Differentiable state estimation in JAX."""

from cfilt import colored, jump, online, plot, selection
from cfilt._design.steady.verb import SteadyState, steady_state
from cfilt._experiment.diagnostics import Diagnosis, SensorDiagnosis, diagnose
from cfilt._experiment.drawing.posterior import Trajectories, sample_posterior
from cfilt._experiment.drawing.simulate import Truth, simulate
from cfilt._experiment.fitting.constraints import Generator, Positive, PositiveDefinite
from cfilt._experiment.fitting.fit import Fit, fit
from cfilt._experiment.studies.monte_carlo import monte_carlo
from cfilt._experiment.studies.study import Bounds, Interval, Study
from cfilt._inference.estimate import Estimate, Innovations, Tracked
from cfilt._inference.methods import Extended, Kalman, KalmanBucy, Unscented
from cfilt._inference.verbs import filter, log_likelihood, smooth
from cfilt._math.ode import Integrator
from cfilt._model.bank import Bank
from cfilt._model.coefficients import PerSample
from cfilt._model.dynamics import LinearMap, LinearSDE
from cfilt._model.functions import Nonlinear
from cfilt._model.gate import Gate
from cfilt._model.gaussian import Gaussian
from cfilt._model.memory import Memory
from cfilt._model.model import Model
from cfilt._model.nonlinear import SDE, Map
from cfilt._model.sensors import ContinuousSensor, DiscreteSensor
from cfilt._model.series import Series
from cfilt._model.status import Status
from cfilt._timeline.padding import batch

__all__ = [
    "SDE",
    "Bank",
    "Bounds",
    "ContinuousSensor",
    "Diagnosis",
    "DiscreteSensor",
    "Estimate",
    "Extended",
    "Fit",
    "Gate",
    "Gaussian",
    "Generator",
    "Innovations",
    "Integrator",
    "Interval",
    "Kalman",
    "KalmanBucy",
    "LinearMap",
    "LinearSDE",
    "Map",
    "Memory",
    "Model",
    "Nonlinear",
    "PerSample",
    "Positive",
    "PositiveDefinite",
    "SensorDiagnosis",
    "Series",
    "Status",
    "SteadyState",
    "Study",
    "Tracked",
    "Trajectories",
    "Truth",
    "Unscented",
    "batch",
    "colored",
    "diagnose",
    "filter",
    "fit",
    "jump",
    "log_likelihood",
    "monte_carlo",
    "online",
    "plot",
    "sample_posterior",
    "selection",
    "simulate",
    "smooth",
    "steady_state",
]
