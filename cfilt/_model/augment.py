"""State augmentation: from a model with colored noise to one with white noise and more states.

The states of the shaping filters follow `x`: those of `Q`, of each sensor's `R`, and of each shared
noise. See Gelb, "Applied Optimal Estimation". `nonlinear_terms` restates a model's nonlinear
functions on that augmented state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PyTree

from cfilt._base.linalg import matmul, matvec, pad_to, sandwich
from cfilt._base.pytrees import replace
from cfilt._gaussian.discretize import Drift, discretize
from cfilt._gaussian.manifold import EUCLIDEAN
from cfilt._model.coefficients import Coefficient, PerSample, PerStep, as_value
from cfilt._model.coerce import MAX_STATES, Nonlinear
from cfilt._model.dynamics import (
    SDE,
    DynamicsCoefficients,
    LinearMap,
    LinearSDE,
    Map,
    check_dynamics_function,
    dynamics_function,
    step_of,
)
from cfilt._model.kernels import Kernel, RandomWalk, ShapingFilter, White, stacked, terms_of
from cfilt._model.model import (
    Model,
    Stationary,
    coefficients_of,
    nonlinear_parts,
    point_size,
    prior_coefficients,
    require_proper,
    sensor_coefficients,
    shared_noise_coefficients,
    state_size,
    stated_part,
)
from cfilt._model.sensors import AbstractSensor, SensorCoefficients

Time = Float[Array, ""]
State = Float[Array, " states"]


def augment_with_shaping_filters(model: Model, dtype: np.dtype) -> Model:
    """An equivalent model without kernels, but for the white part of an SDE's shared noise."""
    colored = [part for part in coefficients_of(model) if part.colored]
    if not colored:
        return model
    n = state_size(model)
    size = n + sum(_output(model, part).shape[1] for part in colored)
    if size > MAX_STATES:
        raise ValueError(
            f"The state has {n:,} components, and the shaping filters of its kernels add "
            f"{size - n:,}. That makes {size:,}, and the limit is {MAX_STATES:,}: covariances are "
            "dense. Use kernels of a lower order, or color fewer components of the noise."
        )
    shapings = {part.name: _shaping(model, part, dtype) for part in colored}
    outputs = {name: jnp.asarray(C, dtype) for name, C in noise_outputs(model).items()}
    F_noise, Q_noise, P_noise = stacked(list(shapings.values()))
    dynamics = DynamicsCoefficients.of(model.dynamics)
    sources = shared_noise_coefficients(model)

    def white(part: Coefficient) -> Coefficient:
        return part._replace(value=shapings[part.name].white) if part.colored else part

    def with_shared(own: Array, sensor: str | None = None) -> Array:
        """A sensor's `H`, or else `F`, on the augmented state, with the shared noises' terms."""
        total = pad_to(own, size)
        for source in sources:
            if D := source.process if sensor is None else source.sensors.get(sensor):
                total += matmul(D.at(None, dtype), outputs[source.noise.name])
        return total

    def drift(F: Array, L: Array) -> Array:
        top = with_shared(F)
        if dynamics.Q.colored:
            top += matmul(L, outputs[dynamics.Q.name])
        return jnp.concatenate([top, jnp.pad(F_noise, ((0, 0), (n, 0)))])

    def sensor(parts: SensorCoefficients) -> AbstractSensor:
        own = outputs.get(parts.R.name, 0)
        given = model.sensors[parts.name]
        H = _apply(lambda H: with_shared(H, parts.name) + own, dtype, parts.H)
        memory = [
            replace(term, H=_apply(lambda H: pad_to(H, size), dtype, part))
            for term, part in zip(given.memory, parts.memory, strict=True)
        ]
        return replace(given, H=H, R=white(parts.R).value, memory=tuple(memory))

    L = dynamics.L or Coefficient("L", np.eye(n), (n, n))
    changes = {
        "F" if isinstance(model.dynamics, LinearSDE) else "A": _apply(drift, dtype, dynamics.F, L),
        "Q": _apply(lambda Q, L: block_diag(sandwich(L, Q), Q_noise), dtype, white(dynamics.Q), L),
        "L": None,
        "B": dynamics.B and _apply(lambda B: pad_to(B, size, B.shape[1]), dtype, dynamics.B),
        "offset": dynamics.offset and _apply(lambda b: pad_to(b, size), dtype, dynamics.offset),
    }
    mean, cov = (part.at(None, dtype) for part in prior_coefficients(model.prior))
    augmented = replace(model.dynamics, **changes)
    sensors = {parts.name: sensor(parts) for parts in sensor_coefficients(model)}
    prior: Any = replace(
        stated_part(model.prior), mean=pad_to(mean, size), cov=block_diag(cov, P_noise)
    )
    if isinstance(model.prior, Stationary):  # the state is then correlated with its noise
        lasts = [any(isinstance(t, RandomWalk) for t in terms_of(part.value)) for part in colored]
        solved = np.repeat(np.logical_not(lasts), [len(each.F) for each in shapings.values()])
        prior = replace(
            model.prior, _stated=prior, _solved=(*model.prior._solved, *solved.tolist())
        )
    remaining = []
    for shared, source in zip(model.shared, sources, strict=True):
        if isinstance(model.dynamics, LinearSDE) and _has_white(shared.kernel):
            W, G = shapings[source.noise.name].white, source.process
            process = G and pad_to(G.at(None, dtype), size, len(W))
            remaining.append(replace(shared, kernel=White(W), process=process))
    return replace(model, dynamics=augmented, sensors=sensors, prior=prior, shared=tuple(remaining))


def noise_outputs(model: Model) -> dict[str, Float[np.ndarray, "m states"]]:
    """For each colored coefficient, the matrix that gives its noise from the augmented state."""
    outputs = {part.name: _output(model, part) for part in coefficients_of(model) if part.colored}
    widths = [state_size(model), *(C.shape[1] for C in outputs.values())]
    firsts, size = np.cumsum(widths), sum(widths)
    return {
        name: np.pad(C, ((0, 0), (first, size - first - C.shape[1])))
        for (name, C), first in zip(outputs.items(), firsts, strict=False)
    }


def sensor_noise_states(model: Model) -> Bool[np.ndarray, " states"]:
    """Which states of the augmented model shape the colored noise of a discrete sensor.

    They drive no other state, and nothing nonlinear reads them.
    """
    own = {sensor.R.name for sensor in sensor_coefficients(model) if not sensor.continuous}
    colored = [part for part in coefficients_of(model) if part.colored]
    widths = [state_size(model), *(_output(model, part).shape[1] for part in colored)]
    return np.repeat([False, *(part.name in own for part in colored)], widths)


def _has_white(kernel: Kernel) -> bool:
    return any(isinstance(term, White) for term in terms_of(kernel))


def _white_is_state(model: Model, part: Coefficient) -> bool:
    """In discrete time, white noise that two places share is a state that lasts one step."""
    shared = any(part.name == source.noise.name for source in shared_noise_coefficients(model))
    return shared and isinstance(model.dynamics, LinearMap) and _has_white(part.value)


def _output(model: Model, part: Coefficient) -> Float[np.ndarray, "m k"]:
    assert isinstance(part.value, Kernel)
    C = part.value._output(part.shape[0])
    return np.hstack([C, np.eye(len(C))]) if _white_is_state(model, part) else C


def _shaping(model: Model, part: Coefficient, dtype: np.dtype) -> ShapingFilter:
    assert isinstance(part.value, Kernel)
    shaping = part.value._shaping(part.shape[0], dtype, part.name)
    if not isinstance(model.dynamics, LinearMap):
        return shaping
    A, Q, P, _, white = shaping
    if len(A):
        drift = Drift(A, jnp.zeros((len(A), 0), dtype), Q)
        (A, _, Q, *_), _ = discretize(drift, jnp.asarray(step_of(model.dynamics), dtype))
    if _white_is_state(model, part):
        A, Q, P = block_diag(A, 0 * white), block_diag(Q, white), block_diag(P, white)
    return ShapingFilter(A, Q, P, _output(model, part), white)


def _apply(function: Callable[..., Array], dtype: np.dtype, *parts: Coefficient) -> Any:
    """`function` of some coefficients, which is per sample, per step or of `t` if they are."""
    if tables := [part for part in parts if part.per_step]:
        for part in (part for part in parts if part.varies):
            raise ValueError(
                f"{tables[0].name} is PerStep and {part.name} a function of t, which is not "
                "supported with colored noise. Make both PerStep."
            )

        def at_step(k: Array) -> Array:
            each = (p._replace(value=p.samples[k]) if p.per_step else p for p in parts)
            return function(*(part.at(None, dtype) for part in each))

        return PerStep(jax.vmap(at_step)(jnp.arange(min(len(part.samples) for part in tables))))
    if parts[0].per_sample:
        return PerSample(jax.vmap(lambda x: function(parts[0].expand(x, dtype)))(parts[0].samples))

    def at(t: Time | None) -> Array:
        return function(*(part.at(t, dtype) for part in parts))

    return as_value(at, "") if any(part.varies for part in parts) else at(None)


class Extras(NamedTuple):
    """What a sensor's `h` is offered besides `t` and `x`. What it does not take may be None."""

    u: Float[Array, "*epochs inputs"] | None = None
    args: PyTree = None
    y: Float[Array, "*epochs point"] | None = None  # on a manifold, what `h` is compared with


class NonlinearTerms(NamedTuple):
    """Terms to add to the linear part. `dynamics` also gives any covariance to add to `L Q L'`."""

    dynamics: Callable[[Time, State, Array], tuple[Array, Array | None]] | None
    sensors: dict[str, Callable[[Time, State, Extras], Array]]
    has_noise: bool = False  # does `L` depend on the state or the inputs?


def nonlinear_terms(model: Model, linear: Model, inputs: int, dtype: np.dtype) -> NonlinearTerms:
    """The nonlinear functions of `model`, on the augmented state `z` of its `linear` part."""
    size, n, dynamics = point_size(model), state_size(model), model.dynamics
    for part in nonlinear_parts(model):
        require_proper(model.prior, f"{part}, which must be linearized about something known")

    def call(function: Callable[..., Any], t: Time, z: State, *extras: Any) -> Array:
        return jnp.asarray(function(t, z[:size], *extras), dtype)

    def measurement(H: Nonlinear) -> Callable[[Time, State, Extras], Array]:
        return lambda t, z, extras: call(H._call, t, z, extras.u, extras.args).reshape(-1)

    sensors = {k: measurement(s.H) for k, s in model.sensors.items() if isinstance(s.H, Nonlinear)}
    if not isinstance(dynamics, SDE | Map):
        return NonlinearTerms(None, sensors)
    check_dynamics_function(dynamics, size, n, inputs)
    Q, manifold = DynamicsCoefficients.of(linear.dynamics).Q, model._manifold or EUCLIDEAN
    values = manifold.body if isinstance(dynamics, Map) else EUCLIDEAN

    def dynamics_term(t: Time, z: State, u: Float[Array, " inputs"]) -> tuple[Array, Array | None]:
        value = call(dynamics_function(dynamics), t, z, u if inputs else None).reshape(-1)
        if not isinstance(dynamics.L, Nonlinear):
            return value, None
        L = call(dynamics.L._call, t, z, u).reshape(n, -1)
        if not Q.colored:
            return value, sandwich(L, Q.at(t, dtype))
        colored = matvec(jnp.asarray(noise_outputs(linear)[Q.name], dtype), manifold.plain(z))
        white = Q.value._shaping(Q.shape[0], dtype, Q.name).white
        return values.plus(value, matvec(L, colored)), sandwich(L, white)

    return NonlinearTerms(dynamics_term, sensors, isinstance(dynamics.L, Nonlinear))
