"""Where the members of a bank reach into the one scan. A single model passes straight through."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jaxtyping import Array, Float

from cfilt._inference.crossing import Crossing
from cfilt._math.anomalies import Suspects
from cfilt._math.belief import Belief
from cfilt._math.transition import Moments

if TYPE_CHECKING:
    from cfilt._inference.forward import Step


class Coupling:
    """The scan carries a state from `start`, and hands each epoch its entry of `schedule`."""

    schedule: Any = None
    start: Any = None

    def depart(
        self, state: Any, entry: Any, belief: Belief, cross: Callable[[Moments], Crossing]
    ) -> tuple[Any, Belief, Crossing]:
        """The state, and what the step starts from and crosses."""
        return state, belief, cross(belief.moments)

    def agree(self, state: Any, suspects: Suspects, false_alarm: Float[Array, ""]) -> Suspects:
        """What a gate acts on, given what this model alone suspects."""
        return suspects

    def arrive(self, state: Any, step: "Step") -> tuple[Any, Any]:
        """The state after the step, and a note that the trace keeps."""
        return state, None
