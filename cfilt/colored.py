"""Noise that is correlated in time: kernels for `Q` and `R`, and the direct filter."""

from cfilt._inference.estimate import Noise, Noises
from cfilt._model.kernels import Covariance, White
from cfilt._model.markov_kernels import DampedCosine, Exponential, Matern32, Matern52, RandomWalk
from cfilt._model.shared import Shared

__all__ = [
    "Covariance",
    "DampedCosine",
    "Exponential",
    "Matern32",
    "Matern52",
    "Noise",
    "Noises",
    "RandomWalk",
    "Shared",
    "White",
]
