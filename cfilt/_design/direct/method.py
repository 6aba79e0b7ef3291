"""`Direct`: the filter (15), on recorded data."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from cfilt._design.direct.cells import Held
from cfilt._design.direct.equations import Filter
from cfilt._design.direct.follow import STEPS, Options, follow
from cfilt._design.direct.plant import Plant, refuse_clashes
from cfilt._design.direct.verbs import as_gain, checked_plant, gain_coefficient
from cfilt._design.fixed_gain import held_signal, numbers_of, refuse_anomalies, span_innovations
from cfilt._inference.estimate import Estimate
from cfilt._inference.methods import AbstractFixedGain
from cfilt._math.ode import Integrator
from cfilt._math.transition import Moments
from cfilt._model.arrays import as_count
from cfilt._model.coefficients import Value
from cfilt._model.deferred import Deferred
from cfilt._model.model import Model
from cfilt._timeline.clock import Clock
from cfilt._timeline.epochs import Timeline, make_timeline, take
from cfilt._timeline.instants import check_instants
from cfilt._timeline.record import (
    Record,
    check_inputs_known,
    check_record_shapes,
    check_record_values,
    input_function,
)
from cfilt._timeline.time_checks import check_clock


class Direct(AbstractFixedGain):
    """The filter `xhat' = F xhat + A (z - H xhat)`, which adds no states for colored noise.

    Each sample is held over its span, and a missing component corrects nothing. The estimate's
    `cov` is the true error covariance of the continuous filter, missing samples allowed for. Its
    `log_likelihood` is NaN, since a gain that is not Kalman's defines none.

    Args:
        gain: `A`: a matrix or a function of `t`. By default it is the paper's, `direct_gain`.
        integrator: As in `direct_gain`.
        steps: As in `direct_gain`.
        allow_unstable: As in `direct_gain`.
    """

    gain: Value | None
    steps: int = eqx.field(static=True)
    allow_unstable: bool = eqx.field(static=True)

    def __init__(
        self,
        gain: Any = None,
        *,
        integrator: Integrator | None = None,
        steps: int = STEPS,
        allow_unstable: bool = False,
    ):
        super().__init__(integrator=integrator)
        self.gain = None if gain is None else as_gain(gain, "Direct: gain")
        self.steps = as_count(steps, "Direct: steps")
        self.allow_unstable = bool(allow_unstable)

    def _filter(self, model: Model, record: Record) -> Estimate:
        refuse_clashes(model)
        refuse_anomalies(record, "Direct")
        check_record_shapes(model, record)
        clock, checks = Clock.of(model, record), Deferred()
        plant = checked_plant(model, checks, self.gain, numbers_of(record))
        check_record_values(record, checks)
        check_inputs_known(record, checks)
        check_clock(clock, checks)
        otherwise = ", or be a function of t"
        gain = None if self.gain is None else gain_coefficient(model, self.gain, otherwise, checks)

        timeline = make_timeline(clock)
        check_instants(model, record, timeline, checks)
        mean, cov = follow(
            Filter(plant, gain, input_function(model, record)),
            timeline.start,
            timeline.times,
            Options(self.integrator, self.steps, self.allow_unstable),
            checks,
            held=_held(plant, timeline, record),
        ).moments

        n = plant.n
        integrals = Moments(mean[:, n:], cov[:, n:, n:])
        innovations = span_innovations(model, record, clock, timeline, lambda _: integrals)
        times, rows = timeline.rows()
        mean, cov = take(mean[:, :n], rows), take(cov[:, :n, :n], rows)
        undefined = jnp.full((), jnp.nan, plant.dtype)
        return Estimate(times, mean, cov, undefined, innovations, None, checks.status())


def _held(plant: Plant, timeline: Timeline, record: Record) -> Held:
    signal = held_signal(plant.model, record, timeline, plant.dtype)
    opens = jnp.zeros(signal.shape, bool)
    for name in record.data:
        pending, is_open = timeline.open_spans(name)
        goes_on = is_open & jnp.append(False, is_open[:-1] & (pending[1:] == pending[:-1]))
        opens = opens.at[:, plant.places[name]].set(~goes_on[:, None])
    return Held(signal, timeline.held_inputs(record.inputs, plant.dtype), opens)
