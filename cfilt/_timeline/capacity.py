"""How many samples of a sliding memory are pending at once. That sets the size of the state."""

import dataclasses

import jax
import numpy as np

from cfilt._math.times import is_traced
from cfilt._model.model import Model
from cfilt._model.sensors import memory_name
from cfilt._timeline.clock import Clock
from cfilt._timeline.record import Record
from cfilt._timeline.stamps import Recall, Stamps, rounding_of


def with_capacities(model: Model, record: Record, clock: Clock) -> Record:
    """Count on the host what `jit` would hide, unless the user has stated it."""
    capacities = []
    for name, term, recall in clock.recalls():
        if recall.lag is None:
            continue
        stated, owner = model.sensors[name].memory[term].capacity, memory_name(name, term)
        stamps = dataclasses.replace(clock.sensors[name], recalls=())
        if not is_traced((stamps, recall)):
            stamps, recall = jax.tree.map(np.asarray, (stamps, recall))
            least, most = _pending(stamps, recall, clock.slack)
            if stated is not None and stated < least:
                raise ValueError(
                    f"{owner}: capacity is {stated}, but {most} samples are pending at once."
                )
            stated = stated or most
        elif stated is None:
            raise ValueError(
                f"{owner}: the stamps or the lag are traced, which hides how many samples are "
                "pending at once. State it as Memory(..., capacity=...): the most samples within "
                "any stretch of lag, both ends counted."
            )
        capacities.append(((name, term), min(stated, len(stamps.times))))
    return dataclasses.replace(record, capacities=tuple(capacities))


def _pending(stamps: Stamps, recall: Recall, slack: float) -> tuple[int, int]:
    """Bounds on the count. They differ where rounding decides whether two times are equal."""
    active = stamps.active(recall)
    elapsed = (stamps.times - stamps.times[0])[active]
    if not len(elapsed):
        return 1, 1
    lag = np.asarray(recall.lag)
    # The compiled code may hold the lag in float32.
    doubt = 4 * rounding_of(stamps.times, lag.astype(np.float32)).max()
    least, most = (
        int((np.arange(1, len(elapsed) + 1) - np.searchsorted(elapsed, elapsed - reach)).max())
        for reach in (float(lag) + slack, float(lag) + slack + doubt)
    )
    return least, most
