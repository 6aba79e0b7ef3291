from statistics import NormalDist

import equinox as eqx

from cfilt._model.arrays import as_count, as_probability


class Gate(eqx.Module):
    """Finds the anomalous components of each sample, and drops only those.

    Args:
        false_alarm: The probability that a good component is dropped.
        patience: After this many rejections in a row, the state is taken to have really jumped.
            The component is then used again, whatever it reads, until it passes the test once more.
    """

    false_alarm: float = eqx.field(static=True)
    patience: int = eqx.field(static=True)

    def __init__(self, false_alarm: float, *, patience: int = 5):
        self.false_alarm = as_probability(false_alarm, "Gate: false_alarm")
        self.patience = as_count(patience, "Gate: patience")


def threshold_of(gate: Gate) -> float:
    """The squared, standardized residual beyond which a component is anomalous."""
    return NormalDist().inv_cdf(gate.false_alarm / 2) ** 2
