"""Differentiable state estimation in JAX."""

from cfilt import colored, jump, lie, likelihoods, models, online, plot, selection
from cfilt._base.public import publish as _publish
from cfilt._base.status import Status
from cfilt._design.steady_state import SteadyState, steady_state
from cfilt._filter.api import filter, log_likelihood, smooth
from cfilt._filter.localization import Localization
from cfilt._filter.methods import Extended, Kalman, KalmanBucy, Unscented
from cfilt._filter.results import Estimate, Innovations, Particles, Tracked
from cfilt._filter.sampling_methods import Ensemble, Particle
from cfilt._gaussian.ode import Integrator
from cfilt._model.bank import Bank
from cfilt._model.coefficients import Diagonal, PerSample, PerStep
from cfilt._model.coerce import Nonlinear
from cfilt._model.dynamics import SDE, LinearMap, LinearSDE, Map
from cfilt._model.model import Gaussian, Model, Stationary
from cfilt._model.sensors import ContinuousSensor, DiscreteSensor, Gate, Memory
from cfilt._model.series import Series
from cfilt._solvers.parameters import (
    Bounded,
    Generator,
    Positive,
    PositiveDefinite,
    StationaryAR,
    Stochastic,
)
from cfilt._timeline.batch import batch
from cfilt._tools.diagnostics import Diagnosis, SensorDiagnosis, diagnose
from cfilt._tools.fit import Fit, fit
from cfilt._tools.monte_carlo import Bounds, Interval, Study, monte_carlo
from cfilt._tools.predict import Prediction, predict_measurements
from cfilt._tools.sample_posterior import Trajectories, sample_posterior
from cfilt._tools.simulate import Truth, simulate
from cfilt._tools.tune import Tuning, tune

__all__ = [
    "SDE",
    "Bank",
    "Bounded",
    "Bounds",
    "ContinuousSensor",
    "Diagnosis",
    "Diagonal",
    "DiscreteSensor",
    "Ensemble",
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
    "Localization",
    "Map",
    "Memory",
    "Model",
    "Nonlinear",
    "Particle",
    "Particles",
    "PerSample",
    "PerStep",
    "Positive",
    "PositiveDefinite",
    "Prediction",
    "SensorDiagnosis",
    "Series",
    "Stationary",
    "StationaryAR",
    "Status",
    "SteadyState",
    "Stochastic",
    "Study",
    "Tracked",
    "Trajectories",
    "Truth",
    "Tuning",
    "Unscented",
    "batch",
    "colored",
    "diagnose",
    "filter",
    "fit",
    "jump",
    "lie",
    "likelihoods",
    "log_likelihood",
    "models",
    "monte_carlo",
    "online",
    "plot",
    "predict_measurements",
    "sample_posterior",
    "selection",
    "simulate",
    "smooth",
    "steady_state",
    "tune",
]

_publish(__name__)
