"""Measurements that are not Gaussian: the values of a `DiscreteSensor`'s `likelihood`."""

from cfilt._base.public import publish as _publish
from cfilt._model.likelihoods import Bernoulli, Huber, LogDensity, Mixture, Poisson, StudentT

__all__ = ["Bernoulli", "Huber", "LogDensity", "Mixture", "Poisson", "StudentT"]

_publish(__name__)
