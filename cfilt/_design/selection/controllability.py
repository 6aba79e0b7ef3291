"""How much of the state the noise, or the inputs, can reach."""

from typing import Literal

import numpy as np
from jaxtyping import Float

from cfilt._design.selection.plan import require_concrete
from cfilt._design.selection.rank import Rank, Span, doubt_of, tremors
from cfilt._design.selection.shaking import resolution_of
from cfilt._design.selection.subsets import require_model
from cfilt._model.coefficients import Coefficient
from cfilt._model.dynamics import Motion
from cfilt._model.model import Model


def controllability(model: Model, *, by: Literal["noise", "inputs"] = "noise") -> Rank:
    """The rank of `[G, F G, ..., F^(n-1) G]`, with `A` for the `F` of a `LinearMap`.

    The units of the state play no part. The matrices involved must be constant.

    Args:
        model: The system.
        by: With "noise", `G` spans what the process noise drives, the range of `L Q L'`.
            With "inputs", `G` is `B`.
    """
    require_model(model)
    require_concrete(model.dynamics, "controllability")
    if by not in ("noise", "inputs"):
        raise ValueError(f'by must be "noise" or "inputs", but is {by!r}.')
    motion = Motion.of(model.dynamics)
    factors = [p for p in ([motion.L, motion.Q] if by == "noise" else [motion.B]) if p is not None]
    if not factors:
        raise ValueError('by="inputs" clashes with dynamics that have no B.')
    for part in (motion.F, *factors):
        if part.varies:
            raise ValueError(
                f"{part.name} is a function of time, which clashes with controllability, a test "
                "for constant matrices. Test a model that holds its value at one instant."
            )

    rng, doubt = np.random.default_rng(0), doubt_of(resolution_of([motion.F, *factors], x64=True))
    F, G, *rest = (
        _matrix(part) * (1 + tremors(rng, doubt, *part.shape)) for part in (motion.F, *factors)
    )
    # Multiplying only what is new, as Arnoldi does, keeps high powers from becoming parallel.
    span, rows = Span(), (G @ rest[0] if rest else G).mT
    while rows.shape[1]:
        rows = span.add(rows)[1] @ F.mT
    return Rank(len(span), motion.F.shape[0])


def _matrix(part: Coefficient) -> Float[np.ndarray, "rows columns"]:
    value = np.asarray(part.value, float)
    return value * np.eye(*part.shape) if value.ndim == 0 else value
