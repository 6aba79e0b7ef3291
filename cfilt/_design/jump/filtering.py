"""`filter`: the designed filter, on recorded data."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from cfilt._design.fixed_gain import numbers_of, refuse_anomalies, span_innovations
from cfilt._design.jump import held
from cfilt._design.jump.criterion import require_shape
from cfilt._design.jump.judging import gain_shapes
from cfilt._design.jump.modes import admit_bank, check_modes, precision_of, priors_of
from cfilt._design.jump.running import Filter, run
from cfilt._inference.admission import admit
from cfilt._inference.estimate import Estimate
from cfilt._inference.methods import Kalman
from cfilt._math.ode import Integrator
from cfilt._math.times import Times
from cfilt._math.transition import Moments
from cfilt._model.arrays import require_kind
from cfilt._model.bank import Bank, member
from cfilt._model.checks import AT_ONCE
from cfilt._model.coefficients import Coefficient, Value, as_value
from cfilt._model.deferred import Deferred
from cfilt._model.model import coefficients_of, gain_shape
from cfilt._model.series import Series, check_series_shape
from cfilt._model.status import Complaint, spoiled, thrown
from cfilt._timeline.clock import Clock
from cfilt._timeline.epochs import take
from cfilt._timeline.instants import check_instants
from cfilt._timeline.record import Record, check_record_shapes, check_record_values, input_function
from cfilt._timeline.time_checks import check_clock

_FAILED = Complaint(
    "At t = {time}: the gap that ends here could not be crossed. An unstable filter may have "
    "overflowed, a function of time may have returned NaN (as a design's gain does outside its "
    "horizon), or the Integrator may need more max_steps.",
    RuntimeError,
)


def filter(
    bank: Bank,
    gain: Any,
    data: Mapping[str, Series],
    *,
    modes: Series,
    at: Any = None,
    inputs: Any = None,
    integrator: Integrator | None = None,
    throw: bool = True,
) -> Estimate:
    """Run the filter that is told the mode and uses one gain in all of them.

    Each sample is held over its span, and a missing component corrects nothing. The result's `cov`
    is that of the continuous filter's error, if the modes are right. Its `log_likelihood` is NaN,
    since a gain that is not Kalman's defines none.

    Args:
        bank: The modes. The filter starts from the prior of the one that holds at `t0`.
        gain: A design's `gain`, or a function of `t` such as its `gain_at`.
        data: A `Series` for each sensor that has samples.
        modes: The number of the mode, from 0; each value holds until the next stamp.
        at: As in `cfilt.filter`. A time within a span has seen that span's sample.
        inputs: As in `cfilt.filter`.
        integrator: How diffrax crosses a gap. By default, constant matrices take a closed form.
        throw: As in `cfilt.filter`.
    """
    admit_bank(bank)
    model, gain = member(bank, 0), as_value(gain, "gain")
    require_shape(gain, "gain", gain_shapes(bank))
    Coefficient("gain", gain, gain_shape(model)).check_values(AT_ONCE)
    record, _ = admit(model, data, Kalman(integrator=integrator), at=at, inputs=inputs)
    require_kind(modes, Series, "modes", "a Series")
    check_series_shape(modes, "modes")
    if not len(modes.values) or modes.values.size != len(modes.values):
        raise ValueError(
            f"modes must hold one number per stamp, but has shape {modes.values.shape}."
        )
    refuse_anomalies(record, "the jump filter")
    for option in ("anomalous", "anomaly_directions", "window"):
        if getattr(modes, option) is not None:
            raise ValueError(f"modes: {option} clashes with the jump filter.")
    held.check_modes_told(modes, len(bank), Clock.of(model, record).origin(), AT_ONCE)
    estimate = _filter(bank, gain, record, modes, integrator)
    return thrown(estimate, estimate.status) if throw else estimate


@eqx.filter_jit
def _filter(
    bank: Bank, gain: Value, record: Record, modes: Series, integrator: Integrator | None
) -> Estimate:
    model, checks = member(bank, 0), Deferred()
    check_record_shapes(model, record)
    clock, dtype = Clock.of(model, record), precision_of(bank, gain, numbers_of(record))
    K, inputs = Coefficient("gain", gain, gain_shape(model)), input_function(model, record)
    timeline = held.timeline_with(clock, modes)
    check_record_values(record, checks)
    check_instants(model, record, timeline, checks)
    check_clock(clock, checks)
    held.check_modes_told(modes, len(bank), clock.origin(), checks)
    check_modes(bank, checks, timeline.departures())
    K.check_values(checks)

    if inputs is not None or any(part.varies for part in (K, *coefficients_of(model))):
        integrator = integrator or Integrator()
    trail = run(
        Filter(bank, K, inputs, integrator, dtype).cross,
        Moments(*(x[held.first_mode(clock, modes)] for x in priors_of(bank, dtype))),
        timeline.departures(),
        timeline.gaps.astype(dtype),
        held.held_in_gaps(timeline, model, record, modes, dtype),
    )
    failed = trail.failures > 0
    checks.add(
        [_FAILED],
        jnp.int32(failed.any()),
        time=timeline.instants(timeline.times[jnp.argmax(failed)]),
    )

    def integrals(sensor: int) -> Moments:
        return Moments(*(part[:, sensor] for part in trail.integrals))

    innovations = span_innovations(model, record, clock, timeline, integrals)
    rows, status = held.rows_of(timeline), checks.status()
    mean, cov = (take(part, rows) for part in trail.estimates)
    undefined = jnp.full((), jnp.nan, dtype)
    times = Times(timeline.times[rows].words, clock.row_kind())
    return spoiled(Estimate(times, mean, cov, undefined, innovations, None, status), status)
