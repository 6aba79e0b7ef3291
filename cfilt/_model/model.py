"""`Model`, the state-space model, with its prior and shared noises, and its validation."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from cfilt._base.pytrees import replace
from cfilt._base.status import EAGER, Checks
from cfilt._base.times import Pinned, Times, is_traced
from cfilt._gaussian.product import Product
from cfilt._model.coefficients import Coefficient, Diagonal, PerSample, as_noise, extent, shape_of
from cfilt._model.coerce import (
    AnyArray,
    Default,
    DefaultText,
    Nonlinear,
    Stated,
    as_floats,
    as_numbers,
    as_rows,
    as_times,
    as_unit,
    check_intact,
    check_size_limit,
    common_precision,
    require_kind,
)
from cfilt._model.dynamics import (
    SDE,
    Dynamics,
    DynamicsCoefficients,
    Map,
    check_dynamics_function,
    has_calendar,
    linear_dynamics,
    linear_sensor,
    step_of,
)
from cfilt._model.kernels import Kernel, KernelLike
from cfilt._model.manifolds import (
    ManifoldLike,
    as_blocks,
    as_given,
    check_plain_columns,
    check_points,
    make_manifold,
    on_tangent,
)
from cfilt._model.sensors import (
    AbstractSensor,
    ContinuousSensor,
    DiscreteSensor,
    SensorCoefficients,
    check_memory,
    is_unbound,
    likelihood_of,
    matrices_on_state,
    memory_name,
    reads_args,
    reads_inputs,
    with_parts,
    with_pinned_lags,
    with_reading,
)
from cfilt._model.types import ArrayLike, TimeLike, TimesAsGiven, TimeUnit

_SECONDS = DefaultText("s")


class Gaussian(eqx.Module):
    """A normal distribution: the prior of the state.

    Args:
        mean: Of shape (n,), or a scalar for one state.
        cov: The covariance, of shape (n, n) or `Diagonal`, which may be singular. A scalar is that
            multiple of the identity. On a `Model`'s manifold it is that of a tangent vector, which
            may have fewer components than the mean.
        diffuse: True if nothing at all is known, or a Boolean mask of shape (n,) for the components
            of which that holds. Their rows of `cov` are ignored, and their variance is infinite
            until the data determine it.

    Raises:
        ValueError: If the shapes do not agree, a value is not finite, `cov` is not symmetric and
            positive semidefinite, or `diffuse` is not a constant Boolean or mask.

    Examples:
        With a diffuse prior, the first estimate is the measurement itself.

        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> prior = cfilt.Gaussian(0, 1, diffuse=True)
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, prior)
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [7])}).mean.round(2))
        [[7.]]

    References:
        Durbin and Koopman, "Time Series Analysis by State Space Methods" (exact diffuse
        initialization).
    """

    mean: Float[AnyArray, "*n"]
    cov: Float[AnyArray, "..."] | Diagonal
    diffuse: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, mean: ArrayLike, cov: ArrayLike | Diagonal, *, diffuse: ArrayLike = False):
        self.mean = as_floats(mean, "Gaussian: mean")
        self.cov = cov if isinstance(cov, Diagonal) else as_floats(cov, "Gaussian: cov")
        if self.mean.ndim > 1 or self.mean.size == 0:
            raise ValueError(f"Gaussian: mean must be a vector, but has shape {self.mean.shape}.")
        if not isinstance(self.cov, Diagonal) and self.cov.ndim:
            check_size_limit(self.mean.size, "Gaussian: mean")
        self.diffuse = _as_mask(diffuse, self.mean.size, "Gaussian: diffuse")
        point, spread = prior_coefficients(self, "Gaussian")
        if len(shape := shape_of(self.cov, spread.name)) == 2 and 0 < shape[0] < self.mean.size:
            spread = spread._replace(shape=shape[:1] * 2)  # the model may have a manifold
        for coefficient in (point, spread):
            coefficient.check_shape()
            coefficient.check_values(EAGER)


class Stationary(eqx.Module):
    """In place of the prior: the distribution that stable linear dynamics settle to.

    It is solved for in each call, so it follows the dynamics under a gradient. Inputs, and
    coefficients that vary, are taken to have had their values at `t0` for all time before.

    Args:
        diffuse: A Boolean mask of shape (n,), for the states that have no stationary distribution,
            such as a trend. Nothing is known of them, as in `Gaussian`. They must not drive the
            other states.

    Raises:
        ValueError: If `diffuse` is not a constant Boolean or mask. A call raises if the other
            states are not stable.

    Examples:
        The variance of an autoregression is `Q / (1 - A**2)`.

        >>> import cfilt
        >>> model = cfilt.Model(cfilt.LinearMap(A=0.5, Q=3), {}, cfilt.Stationary(), t0=0)
        >>> print(cfilt.filter(model, {}, at=[0]).cov.round(2))
        [[[4.]]]

    References:
        Durbin and Koopman, "Time Series Analysis by State Space Methods", section 5.6.
    """

    diffuse: tuple[bool, ...] = eqx.field(static=True)
    # A `Model` sets these: the states to solve for, and the prior of any that are neither kind.
    _solved: tuple[bool, ...] = eqx.field(static=True)
    _stated: Gaussian | None

    def __init__(self, *, diffuse: ArrayLike = False):
        self.diffuse = _as_mask(diffuse, np.size(diffuse), "Stationary: diffuse")  # type: ignore[arg-type]
        self._solved, self._stated = (), None


Prior = Gaussian | Stationary


def _as_mask(given: ArrayLike, size: int, name: str) -> tuple[bool, ...]:
    mask = as_numbers(given, name)
    if is_traced(mask) or mask.dtype != bool or mask.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be a constant Boolean, or a mask of shape ({size},), but is {given!r}."
        )
    return tuple(np.broadcast_to(mask, size).tolist())


def _sized(prior: Stationary, dynamics: Dynamics) -> Stationary:
    if isinstance(dynamics, SDE | Map):
        raise ValueError(
            f"Model: Stationary is not supported with a nonlinear {type(dynamics).__name__}, whose "
            "stationary distribution is not Gaussian. Give a Gaussian prior."
        )
    n, given = DynamicsCoefficients.of(dynamics).F.shape[0], prior.diffuse
    diffuse = _as_mask(given[0] if len(given) == 1 else given, n, "Stationary: diffuse")
    solved = tuple(not unknown for unknown in diffuse) if prior._stated is None else prior._solved
    return replace(prior, diffuse=diffuse, _solved=solved)


def stated_part(prior: Prior) -> Gaussian:
    """The prior, with zeros for whatever is still to be solved for."""
    if isinstance(prior, Gaussian):
        return prior
    if prior._stated is not None:
        return prior._stated
    mean, cov = np.zeros(len(prior.diffuse), bool), np.zeros((), bool)  # of no precision
    return replace(object.__new__(Gaussian), mean=mean, cov=cov, diffuse=prior.diffuse)


class Shared(eqx.Module):
    """One noise `n(t)` that drives the state and disturbs sensors, on top of their own noise.

    It makes the process noise and the measurement noise correlated.

    Args:
        kernel: The covariance function of `n`, which has `k` components.
        process: A matrix `G`, of shape (states, k). `G n` enters the dynamics as `L w` does.
        sensors: By the sensor's name, a matrix `D` of shape (m, k). `D n` is added to that sensor's
            measurements.

    Raises:
        ValueError: If `kernel` is not a kernel, or neither `process` nor `sensors` is given. The
            shapes are checked when the noise joins a `Model`.

    Examples:
        The difference of two sensors cancels the noise that they share.

        >>> import cfilt
        >>> noise = cfilt.colored.Shared(cfilt.colored.Exponential(1, 1), sensors={"a": 1, "b": 1})
        >>> sensors = {"a": cfilt.DiscreteSensor(H=1, R=0), "b": cfilt.DiscreteSensor(H=0, R=0)}
        >>> dynamics, prior = cfilt.LinearSDE(F=0, Q=1), cfilt.Gaussian(0, 1)
        >>> model = cfilt.Model(dynamics, sensors, prior, shared=noise)
        >>> data = {"a": cfilt.Series([0], [3]), "b": cfilt.Series([0], [1])}
        >>> print(cfilt.filter(model, data).mean[-1].round(2))
        [2.]

    References:
        Savinov, "Linear optimal filtering under non-white noise".
    """

    kernel: Kernel
    process: Float[AnyArray, "n k"] | None
    sensors: dict[str, Float[AnyArray, "m k"]]

    def __init__(
        self,
        kernel: KernelLike,
        *,
        process: ArrayLike | None = None,
        sensors: Mapping[str, ArrayLike] | None = None,
    ):
        noise = as_noise(kernel, "colored.Shared: kernel")
        if not isinstance(noise, Kernel):
            raise ValueError("colored.Shared: kernel must be a kernel, such as colored.White(1).")
        sensors = {} if sensors is None else sensors
        require_kind(sensors, Mapping, "colored.Shared: sensors", "a dict from names to matrices")
        if process is None and not sensors:
            raise ValueError("colored.Shared acts on nothing: give process= or sensors=.")
        self.kernel = noise
        self.process = None if process is None else as_floats(process, "colored.Shared: process")
        self.sensors = {
            name: as_floats(D, f"colored.Shared: sensors[{name!r}]")
            for name, D in sorted(sensors.items())
        }


class Model(eqx.Module):
    """A state-space model: the dynamics, the sensors, and the prior.

    Args:
        dynamics: A `LinearSDE`, a `LinearMap`, an `SDE` or a `Map`, with `n` states.
        sensors: A `DiscreteSensor` or a `ContinuousSensor` for each name.
        prior: The state's distribution at `t0`: a `Gaussian` with a mean of shape (n,), or
            `Stationary`.
        t0: When the prior holds. By default the first timestamp, or the start of its averaging
            window.
        shared: One `colored.Shared` noise or several, to correlate the dynamics and the sensors.
        angles: The indices of the states that are angles in radians. A bank then mixes its members,
            and a Monte Carlo study takes its errors, without counting whole turns. A `Map` may
            then wrap them under `Unscented`.
        time_unit: If the timestamps are dates, the unit of rates, lags, windows and steps: "ns",
            "us", "ms", "s", "min", "h", "D", "W" or a timedelta. With a calendar `step`, the unit
            is one step.
        manifold: The blocks of a state that holds rotations, in order, such as
            `[6, lie.SO3(), 6]`. Each is a count of plain components, a group from `cfilt.lie`, or
            any object with the methods `plus(x, delta)` and `minus(x, origin)`. `x` and every mean
            stay flat. `Q`, `L`, the drift and every covariance have the `n` components of a tangent
            vector. The dynamics must be an `SDE` or a `Map`.

    Raises:
        ValueError: If an argument is of the wrong type, the shapes of the parts do not agree, a
            value is not finite, a covariance is not symmetric and positive semidefinite, a rotation
            is far from unit length, or two options are not supported together.

    Examples:
        A random walk that is measured with noise.

        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0, 1], [1, 2])}).mean[:, 0].round(2))
        [0.5 1.4]

    References:
        Jazwinski, "Stochastic Processes and Filtering Theory". The manual's page docs/models.md.
    """

    dynamics: Dynamics
    sensors: dict[str, AbstractSensor]
    prior: Prior
    shared: tuple[Shared, ...]
    angles: tuple[int, ...] = eqx.field(static=True)
    _manifold: Product | None = eqx.field(static=True)
    _t0: Times | None
    _unit: float = eqx.field(static=True)  # in nanoseconds
    _time_unit: Stated = eqx.field(static=True)

    def __init__(
        self,
        dynamics: Dynamics,
        sensors: Mapping[str, DiscreteSensor | ContinuousSensor],
        prior: Gaussian | Stationary,
        t0: TimeLike | None = None,
        *,
        shared: Shared | Sequence[Shared] = (),
        angles: int | Sequence[int] = (),
        time_unit: TimeUnit = _SECONDS,
        manifold: ManifoldLike | None = None,
    ):
        require_kind(dynamics, Dynamics, "Model: dynamics", "a LinearSDE, LinearMap, SDE or Map")
        require_kind(prior, Prior, "Model: prior", "a Gaussian, or Stationary()")
        require_kind(sensors, Mapping, "Model: sensors", "a dict from names to sensors")
        for name, sensor in sensors.items():
            require_kind(name, str, "Model: a sensor's name", "a string")
            kinds = "a DiscreteSensor or a ContinuousSensor"
            require_kind(sensor, AbstractSensor, f"sensor {name!r}", kinds)
            if isinstance(sensor, ContinuousSensor) and step_of(dynamics):
                raise ValueError(
                    f"sensor {name!r}: a ContinuousSensor is not supported with a "
                    f"{type(dynamics).__name__}, whose state does not exist between steps. "
                    "Use a DiscreteSensor or a LinearSDE."
                )
        prior = _sized(prior, dynamics) if isinstance(prior, Stationary) else prior
        self.dynamics, n = dynamics, np.size(stated_part(prior).mean)
        blocks = getattr(dynamics, "_blocks", None)
        blocks = blocks if manifold is None else as_blocks(manifold, "Model: manifold")
        self._manifold = (
            None
            if blocks is None
            else make_manifold(blocks, n, "Model: manifold", "the prior's mean")
        )
        self.sensors = {
            name: with_reading(
                name,
                with_pinned_lags(sensor) if step_of(dynamics) else sensor,
                n,
                self._manifold,
            )
            for name, sensor in sorted(sensors.items())
        }
        self.prior = prior
        self.shared = tuple(shared) if isinstance(shared, Sequence) else (shared,)
        for noise in self.shared:
            require_kind(noise, Shared, "Model: shared", "a colored.Shared, or a sequence of them")
        self._t0 = None if t0 is None else Pinned.of(as_times(t0, "Model: t0", ndim=0))
        self.angles = as_rows(angles, "Model: angles")
        if not all(0 <= state < n for state in self.angles):
            raise ValueError(f"Model: angles must be states from 0 to {n - 1}: {self.angles}.")
        self._unit = as_unit(time_unit, "Model: time_unit")
        self._time_unit = Stated(not isinstance(time_unit, Default))
        if self._time_unit.is_stated and has_calendar(dynamics):
            raise ValueError(
                "Model: time_unit is not supported with a calendar step, where lags, rates and t "
                "count steps. Leave time_unit out."
            )

    def __check_init__(self) -> None:
        if self._manifold is not None:
            _check_manifold(self, self._manifold)
        if isinstance(self.dynamics, SDE | Map):
            check_dynamics_function(self.dynamics, point_size(self), state_size(self), inputs=None)
        linear, names = linear_part(self), self.dynamics.names
        check_shapes(linear)
        check_values(linear, EAGER)
        check_curved_values(self, EAGER)
        if names is not None and len(names) != point_size(self):
            raise ValueError(
                f"The dynamics name {len(names)} states, but the prior's mean has "
                f"{point_size(self)} components: {', '.join(names)}."
            )

    @property
    def manifold(self) -> ManifoldLike | None:
        """The blocks of the state, or None if none is curved."""
        return None if self._manifold is None else as_given(self._manifold.blocks)

    @property
    def t0(self) -> TimesAsGiven | None:
        """When the prior holds, or None if that is left to the data."""
        return None if self._t0 is None else self._t0.as_given()


def _check_manifold(model: Model, manifold: Product) -> None:
    if not isinstance(model.dynamics, SDE | Map):
        raise ValueError(
            f"Model: a manifold is not supported with a {type(model.dynamics).__name__}, since a "
            "rotation is no vector for its matrix to act on. Use an SDE, whose drift gives the "
            "rate in the body frame, or a Map."
        )
    if model.angles:
        raise ValueError("Model: a manifold is not supported with angles. Make each one a block.")
    require_proper(model.prior, "a manifold")
    n, shape = state_size(model), shape_of(stated_part(model.prior).cov, "prior: cov")
    if shape not in ((), (n, n)):
        raise ValueError(
            f"prior: cov must have shape {(n, n)}, that of the tangent vectors of the manifold "
            f"{manifold}, but has shape {shape}."
        )


def gain_shape(model: Model) -> tuple[int, int]:
    """The shape of a gain for all the sensors at once: states by outputs."""
    return state_size(model), sum(sensor.size for sensor in sensor_coefficients(model))


def output_places(model: Model) -> dict[str, slice]:
    """Where each sensor's components lie among all the outputs."""
    sensors, first = sensor_coefficients(model), 0
    return {c.name: slice(first, first := first + c.size) for c in sensors}


def point_size(model: Model) -> int:
    """The number of components of `x`, as it is stored."""
    return np.size(stated_part(model.prior).mean)


def state_size(model: Model) -> int:
    """The number of components of the state's error: fewer than those of `x`, on a manifold."""
    return point_size(model) - (0 if model._manifold is None else model._manifold.excess)


def nonlinear_parts(model: Model) -> dict[str, Any]:
    """The nonlinear dynamics and measurement functions, each under its name in messages."""
    parts: dict[str, Any] = {}
    if isinstance(model.dynamics, SDE | Map):
        parts[f"a nonlinear {type(model.dynamics).__name__}"] = model.dynamics
    for name, sensor in model.sensors.items():
        if isinstance(sensor.H, Nonlinear):
            kind = "Nonlinear sensor" if sensor._blocks is None else "manifold of sensor"
            parts[f"the {kind} {name!r}"] = sensor.H
    return parts


def depends_on_data(model: Model) -> bool:
    """Whether a sensor or `L` takes `u` or `args`, so that a call must `bind` the model."""
    return bool(getattr(model.dynamics.L, "_extras", ())) or any(
        reads_inputs(sensor) or reads_args(sensor) for sensor in model.sensors.values()
    )


def linear_part(model: Model, inputs: int = 0) -> Model:
    """The model with zeros for whatever is nonlinear, as the functions below require.

    It has no sensor that is unbound, and no process noise if `L` is. On a manifold, its state is
    the coordinates of `x`.
    """
    unbound = {name for name, sensor in model.sensors.items() if is_unbound(sensor)}
    if not unbound and not nonlinear_parts(model) and model._manifold is None:
        return model
    size, n = point_size(model), state_size(model)
    sensors = {name: sensor for name, sensor in model.sensors.items() if name not in unbound}
    if (manifold := model._manifold) is not None:
        sensors = {name: _on_tangent(name, sensor, manifold) for name, sensor in sensors.items()}
    shared = (
        replace(noise, sensors={k: D for k, D in noise.sensors.items() if k not in unbound})
        for noise in model.shared
    )
    return replace(
        model,
        dynamics=linear_dynamics(model.dynamics, size, n, inputs),
        sensors={name: linear_sensor(name, sensor, size, n) for name, sensor in sensors.items()},
        prior=tangent_prior(model),
        _manifold=None,
        shared=tuple(noise for noise in shared if noise.sensors or noise.process is not None),
    )


def tangent_prior(model: Model) -> Prior:
    """The prior of the coordinates about its own mean."""
    if (manifold := model._manifold) is None:
        return model.prior
    mean = manifold.plain(stated_part(model.prior).mean.reshape(-1))
    return replace(model.prior, mean=mean, diffuse=(False,) * len(mean))


def _on_tangent(name: str, sensor: AbstractSensor, manifold: Product) -> AbstractSensor:
    matrices = matrices_on_state(name, sensor).items()
    changed = {place: on_tangent(H, label, manifold) for place, (label, H) in matrices}
    return with_parts(sensor, changed.get)


def prior_coefficients(prior: Prior, owner: str = "prior") -> tuple[Coefficient, Coefficient]:
    prior = stated_part(prior)
    n = np.size(prior.mean)
    mean = Coefficient(f"{owner}: mean", prior.mean, (n,))
    return mean, Coefficient(f"{owner}: cov", prior.cov, (n, n), is_covariance=True)


class SharedNoiseCoefficients:
    """The coefficients of one `Shared` noise in a model."""

    def __init__(self, shared: Shared, number: int, states: int, sizes: Mapping[str, int]):
        owner = f"shared[{number}]"
        for name in shared.sensors.keys() - sizes.keys():
            raise ValueError(f"{owner} names the unknown sensor {name!r}.")
        first = next(iter(shared.sensors.values())) if shared.process is None else shared.process
        k = extent(first, f"{owner}: each matrix", -1)
        self.noise = Coefficient(f"{owner}: kernel", shared.kernel, (k, k), is_covariance=True)
        self.process = None
        if shared.process is not None:
            self.process = Coefficient(f"{owner}: process", shared.process, (states, k))
        self.sensors = {
            name: Coefficient(f"{owner}: sensors[{name!r}]", D, (sizes[name], k))
            for name, D in shared.sensors.items()
        }

    @property
    def given(self) -> list[Coefficient]:
        return [self.noise, *([self.process] if self.process else []), *self.sensors.values()]


def sensor_coefficients(model: Model) -> list[SensorCoefficients]:
    sensors, n = sorted(model.sensors.items()), state_size(model)
    return [SensorCoefficients.of(name, sensor, n) for name, sensor in sensors]


def shared_noise_coefficients(model: Model) -> list[SharedNoiseCoefficients]:
    sizes = {s.name: s.size for s in sensor_coefficients(model)} if model.shared else {}
    n = state_size(model)
    return [SharedNoiseCoefficients(shared, k, n, sizes) for k, shared in enumerate(model.shared)]


def coefficients_of(model: Model) -> list[Coefficient]:
    sensors = [part for sensor in sensor_coefficients(model) for part in sensor.given]
    shared = [part for source in shared_noise_coefficients(model) for part in source.given]
    dynamics = DynamicsCoefficients.of(model.dynamics).given
    return [*prior_coefficients(model.prior), *dynamics, *sensors, *shared]


def model_precision(model: Model, *others: Any) -> np.dtype:
    """The `common_precision` of a linear model's coefficients and of `others`."""
    likelihoods = [likelihood_of(sensor) for sensor in model.sensors.values()]
    return common_precision([part.value for part in coefficients_of(model)], likelihoods, others)


def require_proper(prior: Prior, use: str) -> None:
    if any(prior.diffuse):
        raise ValueError(
            f"A diffuse prior is not supported with {use}. Give the prior a finite covariance."
        )


def require_stated(prior: Prior, use: str) -> None:
    """For a design, which reads the prior's own mean and covariance."""
    require_proper(prior, f"{use}, whose error it would make infinite")
    if isinstance(prior, Stationary):
        raise ValueError(f"Stationary is not supported with {use}. Give a Gaussian prior.")


def check_shapes(model: Model) -> None:
    F, n = DynamicsCoefficients.of(model.dynamics).F, state_size(model)
    if F.shape != (n, n):
        raise ValueError(
            f"{F.name} has shape {F.shape}, but the prior's mean has {n} components. "
            "They must describe the same state."
        )
    for coefficient in coefficients_of(model):
        coefficient.check_shape()
    for sensor in sensor_coefficients(model):
        if sensor.likelihood is not None:
            sensor.likelihood._check_shape(sensor.size, f"sensor {sensor.name!r}: likelihood")


def check_prior(prior: Prior, checks: Checks) -> None:
    for coefficient in prior_coefficients(prior):
        coefficient.check_values(checks)


def check_values(model: Model, checks: Checks, *, with_prior: bool = True) -> None:
    for coefficient in coefficients_of(model)[0 if with_prior else 2 :]:
        coefficient.check_values(checks)
    for name, sensor in model.sensors.items():
        if (likelihood := likelihood_of(sensor)) is not None:
            likelihood._check_values(checks, f"sensor {name!r}: likelihood")
        for term, memory in enumerate(sensor.memory):
            check_memory(memory, memory_name(name, term), checks)
    if model._t0 is not None:
        check_intact(model._t0, "Model: t0", checks)
        checks.finite(model._t0, "Model: t0")


def check_curved_values(model: Model, checks: Checks) -> None:
    """Check what the linear part leaves out of the prior's mean and of the sensors' arrays."""
    if (manifold := model._manifold) is None:
        return
    checks.finite(mean := stated_part(model.prior).mean, "prior: mean")
    check_points(manifold, mean.reshape(-1), "prior: mean", checks)
    for name, sensor in model.sensors.items():
        for label, H in matrices_on_state(name, sensor).values():
            array: Any = H.array if isinstance(H, PerSample) else H
            if array is not None and not callable(array):
                check_plain_columns(manifold, array, label, checks)
