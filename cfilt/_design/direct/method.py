"""`Direct`: the filter (15), on recorded data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from cfilt._design.direct.cells import Held
from cfilt._design.direct.equations import Filter
from cfilt._design.direct.follow import STEPS, Options, follow
from cfilt._design.direct.plant import Plant, refuse_clashes
from cfilt._design.direct.verbs import as_gain, checked_plant, gain_coefficient
from cfilt._inference.estimate import Estimate
from cfilt._inference.innovations import innovation_of_span
from cfilt._inference.methods import AbstractFixedGain
from cfilt._math.ode import Integrator
from cfilt._model.arrays import as_count
from cfilt._model.coefficients import Value
from cfilt._model.deferred import Deferred
from cfilt._model.model import Model
from cfilt._model.series import Series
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
from cfilt._timeline.streams import INPUT, Event, Stream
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
        _refuse_anomalies(record)
        check_record_shapes(model, record)
        clock, checks = Clock.of(model, record), Deferred()
        driving = record.inputs.values if isinstance(record.inputs, Series) else record.inputs
        samples = [series.values for series in record.data.values()]
        plant = checked_plant(model, checks, self.gain, driving, samples)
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

        n, innovations = plant.n, {}
        for name, own in plant.places.items():
            parts = mean[:, n:][:, own], cov[:, n:, n:][:, own, own]
            expected, spread = (timeline.select(Stream(Event.SAMPLE, name), x) for x in parts)
            values, spans = expected, expected[:, 0]  # empty, for a sensor without samples
            if (stamps := clock.sensors.get(name)) is not None:
                values = jnp.asarray(record.data[name].values, plant.dtype).reshape(expected.shape)
                spans = jnp.asarray(stamps.times - stamps.openings(), plant.dtype)
            innovations[name] = jax.vmap(innovation_of_span)(values, spans, expected, spread)

        times, rows = timeline.rows()
        mean, cov = take(mean[:, :n], rows), take(cov[:, :n, :n], rows)
        undefined = jnp.full((), jnp.nan, plant.dtype)
        return Estimate(times, mean, cov, undefined, innovations, None, checks.status())


def _refuse_anomalies(record: Record) -> None:
    for name, series in record.data.items():
        for option in ("anomalous", "anomaly_directions"):
            if getattr(series, option) is not None:
                raise ValueError(
                    f"sensor {name!r}: {option} clashes with Direct. Mark a bad sample with NaN."
                )


def _held(plant: Plant, timeline: Timeline, record: Record) -> Held:
    signal = jnp.full((len(timeline), plant.m), jnp.nan, plant.dtype)
    opens, inputs = jnp.zeros(signal.shape, bool), signal[:, :0]
    for name, series in record.data.items():
        values = jnp.asarray(series.values, plant.dtype).reshape(len(series.values), -1)
        (pending, is_open), own = timeline.open_spans(name), plant.places[name]
        signal = signal.at[:, own].set(jnp.where(is_open[:, None], take(values, pending), jnp.nan))
        goes_on = is_open & jnp.append(False, is_open[:-1] & (pending[1:] == pending[:-1]))
        opens = opens.at[:, own].set(~goes_on[:, None])
    if isinstance(record.inputs, Series):
        inputs = timeline.held(INPUT, record.inputs).astype(plant.dtype)
    return Held(signal, inputs, opens)
