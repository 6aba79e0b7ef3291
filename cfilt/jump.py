"""One robust gain for a system whose mode jumps at random times.

The method is that of Lomakina and Smagin, "Robust filtering in continuous systems with jump-like
changes of parameters at random times", with the coupling of the modes in their (13) mended.
"""

from cfilt._design.jump.design import design_gain
from cfilt._design.jump.filtering import filter
from cfilt._design.jump.judging import cost, error_covariance, stability_conditions
from cfilt._design.jump.results import Conditions, Design

__all__ = [
    "Conditions",
    "Design",
    "cost",
    "design_gain",
    "error_covariance",
    "filter",
    "stability_conditions",
]
