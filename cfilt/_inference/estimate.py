"""What `filter` and `smooth` return."""

import equinox as eqx
from jaxtyping import Array, Bool, Float

from cfilt._math.times import Times
from cfilt._model.arrays import AnyArray
from cfilt._model.status import Status


class Innovations(eqx.Module):
    """How one sensor's samples differed from the filter's predictions, a row per sample.

    Attributes:
        residual: The sample minus its prediction; NaN where the sample is missing.
        cov: The predicted covariance of the residual.
        nis: The normalized innovation squared, over the components that were used; NaN if none
            was. Under a right model it is chi-square, with a degree of freedom per component.
        rejected: The components that were present, but left out as anomalous.
    """

    residual: Float[Array, "samples m"]
    cov: Float[Array, "samples m m"]
    nis: Float[Array, " samples"]
    rejected: Bool[Array, "samples m"]


class Estimate(eqx.Module):
    """The state over time.

    Attributes:
        mean: The estimate at each of `times`.
        cov: The covariance of its error.
        log_likelihood: The log-density of all the data, with all constants.
        innovations: The filter's `Innovations`, by sensor name.
        status: Whether the call succeeded. If it did not, the numbers here are NaN.
    """

    _times: Times
    mean: Float[Array, "rows n"]
    cov: Float[Array, "rows n n"]
    log_likelihood: Float[Array, ""]
    innovations: dict[str, Innovations]
    status: Status

    @property
    def times(self) -> Float[AnyArray, " rows"]:
        """The time of each row: in NumPy's float64, unless it is traced."""
        return self._times.value
