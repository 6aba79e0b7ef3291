"""The iterated EKF: an update rule that linearizes again about its own result.

See Bell and Cathey, "The iterated Kalman filter update as a Gauss-Newton method".
"""

import dataclasses

from jax import lax
from jaxtyping import Array, Int, PyTree

from cfilt._filter.kalman_filter import UpdateInput, UpdateOutput, WrappingRule
from cfilt._filter.measurement import Linearization
from cfilt._gaussian.kalman import innovation_of


@dataclasses.dataclass(frozen=True)
class IteratedUpdate(WrappingRule):
    iterations: int

    def update(self, given: UpdateInput, rule_state: PyTree) -> UpdateOutput:
        def update_with(linearized: Linearization) -> UpdateOutput:
            innovation = innovation_of(given.prior, linearized.projected)
            again = given._replace(linearized=linearized, innovation=innovation)
            return self.inner.update(again, rule_state)

        def relinearize(_: Int[Array, ""], linearized: Linearization) -> Linearization:
            posterior = update_with(linearized).update.posterior
            again = given.measurement.linearize(given.prior, posterior.moments)
            return given._replace(linearized=again).with_mask(linearized.projected.mask).linearized

        return update_with(lax.fori_loop(1, self.iterations, relinearize, given.linearized))
