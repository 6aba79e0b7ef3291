"""Noise that is correlated in time: kernels for `Q` and `R`, and the direct filter."""

from cfilt._design.direct.method import Direct
from cfilt._design.direct.verbs import direct_gain, error_covariance
from cfilt._experiment.best_gain import BestGain, best_gain
from cfilt._inference.estimate import Noise, Noises
from cfilt._model.kernels import Covariance, White
from cfilt._model.markov_kernels import DampedCosine, Exponential, Matern32, Matern52, RandomWalk
from cfilt._model.shared import Shared

__all__ = [
    "BestGain",
    "Covariance",
    "DampedCosine",
    "Direct",
    "Exponential",
    "Matern32",
    "Matern52",
    "Noise",
    "Noises",
    "RandomWalk",
    "Shared",
    "White",
    "best_gain",
    "direct_gain",
    "error_covariance",
]
