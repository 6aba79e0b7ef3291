"""How much of the state the noise, or the inputs, can reach."""

import functools
from typing import Literal

import jax
import numpy as np
from jaxtyping import Float

from cfilt._design.selection.plan import require_concrete
from cfilt._design.selection.rank import Rank, Span, doubt_of, tremors
from cfilt._design.selection.shaking import resolution_of
from cfilt._design.selection.subsets import require_model
from cfilt._math.pytrees import altered
from cfilt._model.coefficients import Coefficient
from cfilt._model.dynamics import Motion
from cfilt._model.model import Model, sources_of, state_size
from cfilt._model.whitening import whiten

Source = Literal["noise", "inputs"]


def controllability(model: Model, *, by: Source = "noise") -> Rank:
    """The rank of `[G, F G, ..., F^(n-1) G]`, with `A` for the `F` of a `LinearMap`.

    The units of the state play no part. The matrices involved must be constant.

    Args:
        model: The system.
        by: With "noise", `G` spans what the process noise drives, the range of `L Q L'`, and what
            shared noises do. Colored noise acts through its shaping states, which are not counted.
            With "inputs", `G` is `B`.
    """
    require_model(model)
    require_concrete((model.dynamics, model.shared), "controllability")
    if by not in ("noise", "inputs"):
        raise ValueError(f'by must be "noise" or "inputs", but is {by!r}.')
    n, model = state_size(model), _unobserved(model)
    F, drives = _drives(model, by)
    parts = [F, *(factor for drive in drives for factor in drive)]
    for part in parts:
        if part.varies:
            raise ValueError(
                f"{part.name} is a function of time, which clashes with controllability, a test "
                "for constant matrices. Test a model that holds its value at one instant."
            )

    rng, doubt = np.random.default_rng(0), doubt_of(resolution_of(parts, x64=True))
    if by == "noise":
        with jax.enable_x64(True):
            F, drives = _drives(whiten(model, np.dtype(float)), by)

    def copies(part: Coefficient) -> Float[np.ndarray, "copies rows columns"]:
        return _matrix(part) * (1 + tremors(rng, doubt, *part.shape))

    drift, columns = copies(F), [functools.reduce(np.matmul, map(copies, d)) for d in drives]
    # Multiplying only what is new, as Arnoldi does, keeps high powers from becoming parallel.
    span, reached, rows = Span(), Span(), np.concatenate(columns, axis=2).mT
    while (new := span.add(rows)[1]).shape[1]:
        reached.add(new[..., :n])
        rows = new @ drift.mT
    return Rank(len(reached), n)


def _unobserved(model: Model) -> Model:
    """Without the sensors, and the noises that reach only them."""
    shared = tuple(altered(s, sensors={}) for s in model.shared if s.process is not None)
    return altered(model, sensors={}, shared=shared)


def _drives(model: Model, by: Source) -> tuple[Coefficient, list[list[Coefficient]]]:
    """`F`, and the factors of each block of columns in `G`."""
    motion = Motion.of(model.dynamics)
    if by == "inputs":
        if motion.B is None:
            raise ValueError('by="inputs" clashes with dynamics that have no B.')
        return motion.F, [[motion.B]]
    pairs = [(motion.L, motion.Q), *((s.process, s.noise) for s in sources_of(model))]
    return motion.F, [[part for part in pair if part is not None] for pair in pairs]


def _matrix(part: Coefficient) -> Float[np.ndarray, "rows columns"]:
    """Whitening leaves only one kernel: that of a shared white noise, which holds a matrix."""
    value = np.asarray(part.value.intensity if part.colored else part.value, float)
    return value * np.eye(part.shape[0]) if value.ndim == 0 else value
