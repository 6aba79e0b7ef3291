"""From a model to its Riccati equation, or to the reason why it has none."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from cfilt._design.steady.doubling import Square, radius
from cfilt._design.steady.equations import Continuous, Discrete
from cfilt._math import discretize
from cfilt._math.elimination import eliminate
from cfilt._math.matrices import pad_to, sandwich
from cfilt._model.arrays import require_kind
from cfilt._model.bank import Bank
from cfilt._model.deferred import Deferred
from cfilt._model.dynamics import LinearMap, Motion
from cfilt._model.model import (
    Model,
    channels_of,
    nonlinear_parts,
    output_places,
    sources_of,
)

# A long gap's fast modes have mostly died out, and their rounding with them.
_MOST_TURNS = 16


def admit_model(model: Model, has_interval: bool) -> None:
    def refuse(what: str, why: str) -> None:
        raise ValueError(f"steady_state clashes with {what}: {why}.")

    if isinstance(model, Bank):
        refuse("a Bank", "its covariance depends on the data. Pass one of its models")
    require_kind(model, Model, "steady_state: model", "a cfilt.Model")
    for name in nonlinear_parts(model):
        refuse(name, "its covariance depends on the state. Linearize it at an operating point")
    motion, channels = Motion.of(model.dynamics), channels_of(model)
    for part in (motion.F, motion.Q, motion.L, *(p for c in channels for p in (c.H, c.R))):
        if part is not None and (part.varies or part.per_sample):
            kind = "PerSample" if part.per_sample else "a function of time"
            refuse(f"{kind} ({part.name})", "the matrices must be constant")
    for channel in channels:
        if channel.memory:
            refuse(f"Memory (sensor {channel.name!r})", "filter a long record instead")

    signals, readings = ([c.name for c in channels if c.continuous == k] for k in (True, False))
    if signals and readings:
        mix = f"the ContinuousSensor {signals[0]!r} beside the DiscreteSensor {readings[0]!r}"
        refuse(mix, "the covariance keeps cycling between readings. Filter a long record instead")
    if isinstance(model.dynamics, LinearMap):
        if has_interval:
            raise ValueError("interval clashes with a LinearMap, which is read at every step.")
    elif signals and has_interval:
        raise ValueError(
            f"interval clashes with the ContinuousSensor {signals[0]!r}, which is always on."
        )
    elif readings and not has_interval:
        raise ValueError(
            f"steady_state needs interval=, the time between readings of the DiscreteSensor "
            f"{readings[0]!r}."
        )


def equation_of(
    model: Model, interval: Float[Array, ""] | None, dtype: np.dtype, checks: Deferred
) -> Discrete | Continuous:
    """Of a whitened model. One without sensors gets a sensor that sees nothing."""
    F, _, Q = Motion.of(model.dynamics)._replace(B=None, offset=None).at(None, dtype)
    n, channels = len(F), channels_of(model)
    H = jnp.concatenate([c.H.at(None, dtype) for c in channels] or [jnp.zeros((1, n), dtype)])
    R = block_diag(*([c.R.at(None, dtype) for c in channels] or [jnp.ones((1, 1), dtype)]))
    joint = block_diag(Q, R) + _shared_noise(model, n, n + len(R), dtype)
    Q, R, cross = joint[:n, :n], joint[n:, n:], joint[:n, n:]
    if isinstance(model.dynamics, LinearMap):
        return Discrete(F - jnp.eye(n, dtype=dtype), Q, H, R, jnp.maximum(radius(F), 1))
    if interval is not None:
        change, Q = _sampled(F, Q, interval, checks)
        return Discrete(change, Q, H, R, jnp.minimum(radius(F * interval), _MOST_TURNS))

    singular, places = eliminate(R).pivots == 0, output_places(model)
    for channel in channels:
        checks.forbid(
            lambda _, own: own,
            singular[places[channel.name]],
            message=f"{channel.R.name} is singular, which clashes with a steady state in "
            "continuous time: the gain would be infinite. Give each component some white noise.",
        )
    return Continuous(F, Q, H, R, cross)


def _shared_noise(model: Model, n: int, size: int, dtype: np.dtype) -> Float[Array, "size size"]:
    """On the state and then the sensors."""
    total = jnp.zeros((size, size), dtype)
    for source in sources_of(model):
        k = source.noise.shape[0]
        feeds = [(source.process, n)]
        for channel in channels_of(model):
            feeds.append((D := source.sensors.get(channel.name), channel.size))
            if D is not None and not channel.continuous:
                raise ValueError(
                    f"{D.name}: shared White noise clashes with a DiscreteSensor in continuous "
                    "time, which takes a colored kernel."
                )
        rows = [jnp.zeros((m, k), dtype) if D is None else D.at(None, dtype) for D, m in feeds]
        intensity = source.noise.expand(source.noise.value.intensity, dtype)
        total += sandwich(pad_to(jnp.concatenate(rows), size, k), intensity)
    return total


def _sampled(
    F: Square, Q: Square, interval: Float[Array, ""], checks: Deferred
) -> tuple[Square, Square]:
    """`A - I`, as the running integral of `F x` so that it keeps its digits, and the noise."""
    n, none = len(F), jnp.zeros((2 * len(F), 0), F.dtype)
    drift = discretize.Drift(jnp.concatenate([F, F]), none, pad_to(Q, 2 * n, 2 * n))
    gap, failure = discretize.across(drift, interval)
    change, noise = gap.matrix[n:], gap.noise[:n, :n]
    checks.forbid(
        lambda xp, both: (failure > 0) | ~xp.isfinite(both).all(),
        change + noise,
        message="interval is too long for these dynamics, which overflow. Check its units.",
    )
    return change, noise
