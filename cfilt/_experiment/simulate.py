"""Drawing states and samples from a model."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from cfilt._inference.crossing import make_crosser
from cfilt._inference.methods import AbstractMethod, Kalman
from cfilt._inference.problem import admit, make_problem
from cfilt._inference.readings import make_reader
from cfilt._inference.verdict import verdict
from cfilt._math.elimination import square_root
from cfilt._math.failures import NOT_FINITE, failure_if
from cfilt._math.matrices import matvec, pad_to
from cfilt._math.ode import Integrator
from cfilt._math.times import Times
from cfilt._model.arrays import AnyArray, require_kind
from cfilt._model.model import Model
from cfilt._model.series import Series
from cfilt._model.status import Status, spoiled, thrown
from cfilt._timeline.blank import blank_data
from cfilt._timeline.epochs import take
from cfilt._timeline.record import Record, working_precision
from cfilt._timeline.streams import Event, Stream


class Truth(eqx.Module):
    """A simulated trajectory, with the rows that `filter` gives for the same stamps and `at`.

    Attributes:
        states: The state at each of `times`.
        status: Whether the call succeeded. If it did not, the states and samples are NaN.
    """

    _times: Times
    states: Float[Array, "rows n"]
    status: Status

    @property
    def times(self) -> Float[AnyArray, " rows"]:
        """The time of each row: in NumPy's float64, unless it is traced."""
        return self._times.value


def simulate(
    key: PRNGKeyArray,
    model: Model,
    times: Mapping[str, Any],
    *,
    at: Any = None,
    inputs: Any = None,
    window: Mapping[str, Any] | None = None,
    integrator: Integrator | None = None,
    throw: bool = True,
) -> tuple[Truth, dict[str, Series]]:
    """Draw states and samples from their exact joint distribution.

    Args:
        key: A JAX random key.
        model: The system.
        times: The stamps of each sensor that takes samples.
        at: The times of the truth's rows; by default one row per sample.
        inputs: As in `filter`.
        window: The `window` of a continuous sensor's `Series`, by sensor name. Without one, the
            first sample only opens the channel, and is NaN.
        integrator: As in `Kalman`.
        throw: As in `filter`.

    Returns:
        The truth, and the data as `filter` takes them.
    """
    require_kind(model, Model, "model", "a cfilt.Model")
    blank = blank_data(model, times, {} if window is None else window)
    record, method = admit(model, blank, Kalman(integrator=integrator), at=at, inputs=inputs)
    truth, values = _simulate(key, model, record, method)
    if throw:
        truth, values = thrown((truth, values), truth.status)
    drawn = {name: eqx.tree_at(lambda s: s.values, blank[name], values[name]) for name in values}
    return truth, blank | drawn


@eqx.filter_jit
def _simulate(
    key: PRNGKeyArray, model: Model, record: Record, method: AbstractMethod
) -> tuple[Truth, dict[str, Array]]:
    dtype = working_precision(model, record, with_values=False)
    problem = make_problem(model, record, method, dtype)
    timeline, layout = problem.timeline, problem.layout
    crosser, reader = make_crosser(problem), make_reader(problem)

    def advance(state: Array, entry: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        gap, sample, kick, error = entry
        (transition, failure, _), reading = crosser.cross(gap), reader.read(sample).recorded
        state = transition.times_vector(state) + transition.shift + _colored(transition.noise, kick)
        # The blank values are zero, so a reading holds minus the offset, or NaN for no sample.
        value = matvec(reading.H, state) + _colored(reading.R, error) - reading.value
        failure = jnp.maximum(failure, failure_if(~jnp.isfinite(state).all(), NOT_FINITE))
        return state, (state[: layout.states], value, failure)

    shapes = [(layout.states,), (len(timeline), layout.moving), (len(timeline), problem.width)]
    first, kicks, errors = (
        jax.random.normal(own_key, shape, dtype)
        for own_key, shape in zip(jax.random.split(key, 3), shapes, strict=True)
    )
    prior = problem.prior()
    _, (states, values, failures) = lax.scan(
        jax.checkpoint(advance, prevent_cse=False),
        prior.mean + _colored(prior.cov, first),
        (crosser.schedule, reader.schedule, kicks, errors),
    )
    times, epochs = timeline.rows()
    status = verdict(problem, failures)
    drawn = {
        channel.name: timeline.select(Stream(Event.SAMPLE, channel.name), values[:, : channel.size])
        for channel in problem.channels
    }
    return spoiled((Truth(times, take(states, epochs), status), drawn), status)


def _colored(cov: Float[Array, "n n"], white: Float[Array, " k"]) -> Float[Array, " n"]:
    """Noise with the covariance `cov`, which is zero outside its leading `k` rows and columns."""
    k = len(white)
    return pad_to(matvec(square_root(cov[:k, :k]), white), len(cov))
