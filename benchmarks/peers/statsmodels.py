"""statsmodels' compiled Kalman filter, without the model classes around it."""

from itertools import product

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from benchmarks.problems import Problem
from benchmarks.timing import Call


def filter(problem: Problem, *, steady_state: bool, lean: bool = True) -> Call:
    """With `steady_state`, its default, it stops updating the covariance once that has settled.

    Unless it is `lean`, it also stores its predictions and gains, as it does by default.
    """
    peer = _filter_of(problem)
    peer.set_conserve_memory(
        memory_no_forecast=lean,
        memory_no_predicted=lean,
        memory_no_gain=lean,
        memory_no_smoothing=lean,
        memory_no_std_forecast=lean,
    )
    if not steady_state:
        peer.tolerance = 0

    def moments():
        result = peer.filter()
        return result.filtered_state.T, np.moveaxis(result.filtered_state_cov, -1, 0)

    return moments


def likelihoods(problem: Problem) -> list[Call]:
    """With each of its ways to filter: whole or univariate, and collapsed if the sensor is wide."""
    outputs, states = problem.matrices.H.shape
    calls = []
    for univariate, collapsed in product([False, True], [False, True][: 1 + (outputs > states)]):
        peer = _filter_of(problem)
        peer.filter_univariate, peer.filter_collapsed = univariate, collapsed
        calls.append(peer.loglike)
    return calls


def _filter_of(problem: Problem) -> KalmanFilter:
    F, Q, H, R, mean, cov = problem.matrices
    outputs, states = H.shape
    peer = KalmanFilter(
        outputs, states, transition=F, selection=np.eye(states), state_cov=Q, design=H, obs_cov=R
    )
    peer.bind(np.ascontiguousarray(problem.values))
    peer.initialize_known(mean, cov)
    return peer
