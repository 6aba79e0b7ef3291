"""From the failures of single steps to a status that says what to try."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from cfilt._inference.problem import Problem
from cfilt._math import failures
from cfilt._model.status import Complaint, Status
from cfilt._timeline.streams import Event

_CAUSES = {
    failures.IMPOSSIBLE_SAMPLE: "the sample is impossible: the model predicts it exactly, and "
    "differently. Give the sensor some noise R, or the state some noise Q.",
    failures.PRECISION_LOST: "the sensor's noise is lost in the rounding error of a much wider "
    "covariance. Check the units of the stamps, narrow the prior or make it diffuse, or "
    "compute in float64, if need be with form='factored'.",
    failures.NOT_FINITE: "the result is not finite. An unstable model may have overflowed over a "
    "long gap, or one of the model's functions may have returned NaN.",
    failures.GAP_TOO_LONG: "the gap that ends here is too long for these dynamics. "
    "Check the units of the stamps and of t0.",
    failures.SOLVE_FAILED: "the solve across the gap that ends here failed: it ran out of steps, "
    "or met NaN. Pass an Integrator with more max_steps, or with a stiff solver such as "
    "diffrax.Kvaerno5().",
    failures.NEEDS_THE_PAST: "parallel=True clashes with a noiseless reading that no process noise "
    "has reached since the epoch before. Give the sensor some noise R, or use parallel=False.",
}


def verdict(problem: Problem, failed: Int[Array, " epochs"]) -> Status:
    timeline = problem.timeline
    if len(timeline):
        places = [
            f"sensor {stream.sensor!r}, sample {{index}} (t = {{time}})"
            if stream.event == Event.SAMPLE
            else "At t = {time}"
            for stream in timeline.sizes
        ]
        complaints = [
            Complaint(f"{place}: {_CAUSES[kind]}", RuntimeError)
            for place in places
            for kind in sorted(_CAUSES)
        ]
        epoch = lax.argmax(failed > 0, 0, jnp.int32)
        kind = failed[epoch].astype(jnp.int32)
        choice = jnp.where(kind > 0, timeline.stream[epoch] * len(_CAUSES) + kind, 0)
        index, time = timeline.index_in_stream(epoch), timeline.instants(timeline.times[epoch])
        problem.checks.add(complaints, choice, index, time)
    return problem.checks.status()
