"""Plots of estimates and studies. Calling one needs matplotlib, the extra `cfilt[plot]`.

Each draws on `ax`, or else on a new figure, and returns the axes: one `Axes`, or an array of
stacked ones.
"""

from cfilt._base.public import publish as _publish
from cfilt._plot.plots import estimate, forecast, innovations, nees, probabilities, rmse

__all__ = ["estimate", "forecast", "innovations", "nees", "probabilities", "rmse"]

_publish(__name__)
