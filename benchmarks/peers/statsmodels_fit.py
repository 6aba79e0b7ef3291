"""statsmodels' structural model, fitted as it comes."""

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

from benchmarks.timing import Call


def local_linear_trend(values: np.ndarray, start: np.ndarray, prior_variance: float) -> Call:
    """The variances are those of the noise, the level and the slope. It returns the likelihood."""
    peer = UnobservedComponents(values, "local linear trend")
    peer.initialize_known(np.zeros(2), prior_variance * np.eye(2))
    peer.loglikelihood_burn = 0

    def fit():
        return peer.fit(start, disp=False).llf

    return fit
