"""ssfortran's Kalman filter, which stops updating its covariance once that has settled."""

import numpy as np
import ssfortran

from benchmarks.problems import Problem
from benchmarks.timing import Call


def likelihoods(problem: Problem) -> list[Call]:
    """With each of its ways to filter."""
    F, Q, H, R, mean, cov = problem.matrices
    parts = {
        "transition": F,
        "selection": np.eye(len(F)),
        "state_cov": Q,
        "design": H,
        "obs_cov": R,
    }
    calls = []
    for method in (ssfortran.FILTER_CONVENTIONAL, ssfortran.FILTER_UNIVARIATE):
        peer = ssfortran.Representation(problem.values, len(F))
        for name, matrix in parts.items():
            peer[name] = matrix
        peer.initialize_known(mean, cov)
        peer.filter_method = method
        calls.append(peer.loglike)
    return calls
