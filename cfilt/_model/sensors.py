"""The sensors, with their outlier gates and their memory of past states.

A sensor's shapes and values are checked when it joins a model, which knows its name.
"""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float
from typing_extensions import TypeAliasType

from cfilt._base.pytrees import replace
from cfilt._base.status import Checks
from cfilt._base.times import Pinned, duration_of, pin_duration
from cfilt._gaussian.product import Product
from cfilt._model.coefficients import (
    Coefficient,
    NoiseLike,
    PerSample,
    Value,
    as_noise,
    as_optional_value,
    as_value,
    extent,
)
from cfilt._model.coerce import (
    AnyArray,
    Nonlinear,
    as_count,
    as_probability,
    as_rows,
    as_scalar,
    as_times,
    check_intact,
    require_kind,
)
from cfilt._model.kernels import Kernel
from cfilt._model.likelihoods import AbstractLikelihood
from cfilt._model.manifolds import (
    Blocks,
    ManifoldLike,
    as_blocks,
    as_given,
    as_reading,
    is_curved,
    make_manifold,
    warn_if_reads_quaternion,
)
from cfilt._model.types import CoefficientLike, ScalarLike, TimeLike, TimesAsGiven

Likelihood = TypeAliasType("Likelihood", AbstractLikelihood)

_NO_NOISE = np.zeros((), bool)  # a Boolean does not affect the working precision


class Gate(eqx.Module):
    """An innovation test that finds the outliers (anomalous components) of each sample.

    Only those components are dropped, and the rest of the sample is used.

    Args:
        false_alarm: The probability that a good component is dropped.
        patience: After this many consecutive rejections, the state is taken to have really jumped.
            The component is then used, whatever its value, until it passes the test again.

    Raises:
        ValueError: If `false_alarm` is not a constant between 0 and 1, or `patience` is not a
            positive integer.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1, gate=cfilt.Gate(0.01))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0, 1], [1, 50])}).mean[:, 0].round(2))
        [0.5 0.5]

    References:
        Zhadan, "On the procedure of excluding anomalous measurements", for the update without the
        dropped components. The manual's page docs/anomalies.md describes the test.
    """

    false_alarm: float = eqx.field(static=True)
    patience: int = eqx.field(static=True)

    def __init__(self, false_alarm: float, *, patience: int = 5):
        self.false_alarm = as_probability(false_alarm, "Gate: false_alarm")
        self.patience = as_count(patience, "Gate: patience")


class Memory(eqx.Module):
    """A term `H x(at)` or `H x(t - lag)` that adds a past state to a sensor's measurement.

    Args:
        H: A matrix of shape (m, n), a function of the measurement's time `t`, or `PerSample`.
        at: The one instant that every sample refers to (fixed memory).
        lag: How far each sample looks back (sliding memory). Give either this or `at`.
        start: When the term begins. Earlier measurements do not have it. A continuous sample whose
            averaging window holds `start` has the term for the part after it.
        capacity: With `lag`, the most samples that are pending at once: those within any interval
            of length `lag`, both ends included. It is needed only if the timestamps or the lag are
            traced.

    Raises:
        ValueError: Unless exactly one of `at` and `lag` is given, or if an argument is of the wrong
            type.

    Examples:
        An odometer measures `x(t) - x(t - 1)`.

        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1, memory=cfilt.Memory(H=-1, lag=1))}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1), t0=0)
        >>> print(cfilt.filter(model, {"y": cfilt.Series([1, 2], [2, 4])}).mean[:, 0].round(2))
        [1. 3.]

    References:
        Demin and Rozhkova, "Filtering of stochastic signals from a set of continuous and discrete
        observations with memory in the presence of anomalous noise".
    """

    H: Value
    _at: Pinned | None
    _lag: Float[AnyArray, ""] | Pinned | None
    _start: Pinned | None
    capacity: int | None = eqx.field(static=True)

    def __init__(
        self,
        H: CoefficientLike | PerSample,
        *,
        at: TimeLike | None = None,
        lag: ScalarLike | None = None,
        start: TimeLike | None = None,
        capacity: int | None = None,
    ):
        if (at is None) == (lag is None):
            raise ValueError("Memory: give exactly one of at (an instant) and lag (a delay).")
        self.H = as_value(H, "Memory: H")
        self._at = None if at is None else Pinned.of(as_times(at, "Memory: at", ndim=0))
        self._lag = None if lag is None else as_scalar(lag, "Memory: lag")
        self._start = None if start is None else Pinned.of(as_times(start, "Memory: start", ndim=0))
        self.capacity = None if capacity is None else as_count(capacity, "Memory: capacity")

    @property
    def at(self) -> TimesAsGiven | None:
        """The instant of a fixed memory, in the type that it was given in, or None."""
        return None if self._at is None else self._at.as_given()

    @property
    def lag(self) -> Float[AnyArray, ""] | None:
        """How far a sliding memory looks back, or None."""
        return duration_of(self._lag)

    @property
    def start(self) -> TimesAsGiven | None:
        """When the term begins, or None."""
        return None if self._start is None else self._start.as_given()


class AbstractSensor(eqx.Module):
    H: Value | Nonlinear
    R: Value | Kernel | None
    offset: Value | None
    memory: tuple[Memory, ...]
    gate: Gate | None
    angles: tuple[int, ...] = eqx.field(static=True)
    _blocks: Blocks | None = eqx.field(static=True)

    def __init__(
        self,
        H: CoefficientLike | PerSample | Nonlinear,
        R: NoiseLike | PerSample,
        *,
        offset: CoefficientLike | PerSample | None = None,
        memory: Memory | Sequence[Memory] = (),
        gate: Gate | None = None,
        angles: int | Sequence[int] = (),
    ):
        kind = type(self).__name__
        self.H = H if isinstance(H, Nonlinear) else as_value(H, f"{kind}: H")
        self.R = as_noise(R, f"{kind}: R")
        self.offset = as_optional_value(offset, f"{kind}: offset")
        self.memory = tuple(memory) if isinstance(memory, Sequence) else (memory,)
        for term in self.memory:
            require_kind(term, Memory, f"{kind}: memory", "a cfilt.Memory, or a sequence of them")
        require_kind(gate, Gate | None, f"{kind}: gate", "a cfilt.Gate")
        self.gate = gate
        self.angles, self._blocks = as_rows(angles, f"{kind}: angles"), None


class DiscreteSensor(AbstractSensor):
    """A sensor that measures at instants: `y = H x(t) + D u(t) + offset + e`, with `Cov e = R`.

    Args:
        H: The measurement matrix, of shape (m, n), a function of `t`, `PerSample` or `Nonlinear`.
        R: The covariance of the noise, of shape (m, m), `Diagonal`, a function of `t` or
            `PerSample`. It may be singular, and a scalar is that multiple of the identity. For
            colored noise, give a kernel from `cfilt.colored`. It may be left out if the samples
            have a `variance`, or the `likelihood` needs none.
        offset: A known bias, of shape (m,), a function of `t` or `PerSample`.
        memory: One `Memory` or several, each of which adds a past state to the measurement.
        gate: A `Gate`, to find and drop outliers.
        angles: The indices of the components that are angles in radians. Their innovations are
            wrapped, so that a whole turn makes no difference.
        D: The feedthrough of the `inputs` of a call, of shape (m, inputs), a function of `t` or
            `PerSample`. An input that changes at the time of a sample has its new value.
        likelihood: One of `cfilt.likelihoods`, in place of the Gaussian. Each component then has
            that density by itself, about its `z = H x + D u + offset`, and `R` must be diagonal.
        manifold: The blocks of a measurement that holds rotations, as in `Model`. `H x` and the
            values are then points, and `y = plus(H x, offset + e)`. `R`, `offset`, `variance` and
            the innovations have the `m` components of a tangent vector.

    Raises:
        ValueError: If an argument is of the wrong type, or is not supported with the likelihood or
            the manifold. Shapes and values are checked when the sensor joins a `Model`.

    Examples:
        >>> import cfilt
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1, offset=10)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [11])}).mean.round(2))
        [[0.5]]

    References:
        Jazwinski, "Stochastic Processes and Filtering Theory" (continuous-discrete filtering).
    """

    D: Value | None
    likelihood: AbstractLikelihood | None

    def __init__(
        self,
        H: CoefficientLike | PerSample | Nonlinear,
        R: NoiseLike | PerSample | None = None,
        *,
        offset: CoefficientLike | PerSample | None = None,
        memory: Memory | Sequence[Memory] = (),
        gate: Gate | None = None,
        angles: int | Sequence[int] = (),
        D: CoefficientLike | PerSample | None = None,
        likelihood: Likelihood | None = None,
        manifold: ManifoldLike | None = None,
    ):
        options: dict[str, Any] = {"offset": offset, "memory": memory, "gate": gate}
        AbstractSensor.__init__(self, H, 0 if R is None else R, **options, angles=angles)
        self.R = None if R is None else self.R
        self.D = as_optional_value(D, "DiscreteSensor: D")
        wanted = "one of cfilt.likelihoods"
        require_kind(likelihood, AbstractLikelihood | None, "DiscreteSensor: likelihood", wanted)
        self.likelihood = likelihood
        self._blocks = None if manifold is None else as_blocks(manifold, "DiscreteSensor: manifold")

    @property
    def manifold(self) -> ManifoldLike | None:
        """The blocks of a measurement, or None."""
        return as_given(self._blocks)

    def __check_init__(self) -> None:
        uses = {"angles": self.angles, "a PerSample H": isinstance(self.H, PerSample)}
        for option in (option for option, used in uses.items() if used and is_curved(self._blocks)):
            raise ValueError(
                f"DiscreteSensor: a manifold is not supported with {option}. Make each angle a "
                "block, and give a Nonlinear h, which may take args."
            )
        if (likelihood := self.likelihood) is None:
            return
        refused = {"a Gate": (self.gate is not None, "whose test takes the noise as Gaussian")}
        if not likelihood._is_additive:
            refused["R"] = self.R is not None, "since it has no added noise"
            refused["angles"] = bool(self.angles), "since it has no residual to wrap"
            refused["a manifold"] = is_curved(self._blocks), "since it has no residual"
        for option, reason in ((k, why) for k, (is_used, why) in refused.items() if is_used):
            raise ValueError(
                f"DiscreteSensor: the likelihood {type(likelihood).__name__} is not supported with "
                f"{option}, {reason}."
            )


class ContinuousSensor(AbstractSensor):
    """A sensor that measures continuously: `dz = (H x + offset) dt + dv`, with `Cov dv = R dt`.

    A sample is the mean of the signal over its averaging window, which starts at the previous
    sample. Its noise therefore has the covariance `R` divided by the window's length.

    Args:
        H: The measurement matrix, of shape (m, n), as in `DiscreteSensor`.
        R: The intensity of the noise, of shape (m, m), in the forms that `DiscreteSensor` takes.
        offset: A known bias, of shape (m,), as in `DiscreteSensor`.
        memory: One `Memory` or several, each of which adds a past state to the signal.
        gate: A `Gate`, to find and drop outliers.
        angles: The indices of the components that are angles in radians.

    Raises:
        ValueError: If an argument is of the wrong type. Shapes and values are checked when the
            sensor joins a `Model`.

    Examples:
        >>> import cfilt
        >>> sensors = {"z": cfilt.ContinuousSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=0), sensors, cfilt.Gaussian(0, 1))
        >>> print(cfilt.filter(model, {"z": cfilt.Series([3], [1], window=3)}).mean.round(2))
        [[0.75]]

    References:
        Kalman and Bucy, "New results in linear filtering and prediction theory".
    """

    __init__ = AbstractSensor.__init__  # or a type checker would make one from the fields


def parts_of_sensor(sensor: AbstractSensor) -> dict[str, Any]:
    """The matrices, functions and kernels that a sensor was given, by their places."""
    parts = {place: getattr(sensor, place, None) for place in ("H", "R", "offset", "D")}
    parts |= {f"memory[{term}].H": memory.H for term, memory in enumerate(sensor.memory)}
    return {place: part for place, part in parts.items() if part is not None}


def with_parts(sensor: AbstractSensor, function: Callable[[str, Any], Any]) -> AbstractSensor:
    """The sensor with `function(place, part)` for each of its parts."""
    parts = {place: function(place, part) for place, part in parts_of_sensor(sensor).items()}
    memory = tuple(replace(m, H=parts.pop(f"memory[{k}].H")) for k, m in enumerate(sensor.memory))
    return replace(sensor, **parts, memory=memory)


def per_sample_arrays(sensor: AbstractSensor) -> dict[str, PerSample]:
    parts = parts_of_sensor(sensor).items()
    return {k: part for k, part in parts if isinstance(part, PerSample) and not part._is_unbound}


def functions_of_args(sensor: AbstractSensor) -> dict[str, PerSample]:
    parts = parts_of_sensor(sensor).items()
    return {k: part for k, part in parts if isinstance(part, PerSample) and part._is_unbound}


def extras_of(sensor: AbstractSensor) -> tuple[str, ...]:
    """Which of `u` and `args` the sensor's `h` takes."""
    return sensor.H._extras if isinstance(sensor.H, Nonlinear) else ()


def likelihood_of(sensor: AbstractSensor) -> AbstractLikelihood | None:
    return sensor.likelihood if isinstance(sensor, DiscreteSensor) else None


def reads_inputs(sensor: AbstractSensor) -> bool:
    return getattr(sensor, "D", None) is not None or "u" in extras_of(sensor)


def reads_args(sensor: AbstractSensor) -> bool:
    return "args" in extras_of(sensor) or bool(functions_of_args(sensor))


def is_unbound(sensor: AbstractSensor) -> bool:
    """Whether the sensor's shapes are unknown until `bind` gives it a call's data."""
    return any(getattr(part, "_is_unbound", False) for part in parts_of_sensor(sensor).values())


class SensorCoefficients(NamedTuple):
    """The coefficients of one named sensor."""

    name: str
    continuous: bool
    H: Coefficient
    R: Coefficient
    offset: Coefficient | None
    memory: list[Coefficient]
    gate: Gate | None
    angles: tuple[int, ...]
    D: Coefficient | None
    likelihood: AbstractLikelihood | None
    manifold: Product | None

    @staticmethod
    def of(name: str, sensor: AbstractSensor, states: int) -> "SensorCoefficients":
        owner = f"sensor {name!r}"
        if isinstance(sensor.H, Nonlinear):
            raise ValueError(
                f"{owner}: Nonlinear is not supported with this call: it needs a linear model."
            )
        m = extent(sensor.H, f"{owner}: H", 0)
        if not all(0 <= row < m for row in sensor.angles):
            raise ValueError(f"{owner}: angles must be rows from 0 to {m - 1}: {sensor.angles}.")
        H = Coefficient(f"{owner}: H", sensor.H, (m, states))
        noise = _NO_NOISE if sensor.R is None else sensor.R
        R = Coefficient(f"{owner}: R", noise, (m, m), is_covariance=True)
        b = None if sensor.offset is None else Coefficient(f"{owner}: offset", sensor.offset, (m,))
        terms = enumerate(sensor.memory)
        memory = [Coefficient(f"{memory_name(name, k)}: H", term.H, H.shape) for k, term in terms]
        if (D := getattr(sensor, "D", None)) is not None:
            D = Coefficient(f"{owner}: D", D, (m, extent(D, f"{owner}: D", -1)))
        continuous = isinstance(sensor, ContinuousSensor)
        manifold = Product(sensor._blocks) if sensor._blocks and is_curved(sensor._blocks) else None
        options = sensor.gate, sensor.angles, D, likelihood_of(sensor), manifold
        return SensorCoefficients(name, continuous, H, R, b, memory, *options)

    @property
    def size(self) -> int:
        return self.H.shape[0]

    @property
    def point_size(self) -> int:
        """How many values a sample has. `size` counts those of its residual."""
        return self.size if self.manifold is None else self.manifold.size

    @property
    def is_additive(self) -> bool:
        """Whether a measurement is its prediction plus noise, so that offsets are subtracted."""
        return self.likelihood is None or self.likelihood._is_additive

    @property
    def given(self) -> list[Coefficient]:
        parts = self.H, self.R, self.offset, self.D, *self.memory
        return [part for part in parts if part is not None]


def threshold_of(gate: Gate) -> float:
    """The squared Mahalanobis distance of one component beyond which it is an outlier."""
    return NormalDist().inv_cdf(gate.false_alarm / 2) ** 2


def with_pinned_lags(sensor: AbstractSensor) -> AbstractSensor:
    """The sensor of a map, whose lags are whole numbers of steps and so are not parameters."""
    terms = [m if m._lag is None else replace(m, _lag=pin_duration(m._lag)) for m in sensor.memory]
    return replace(sensor, memory=tuple(terms)) if terms else sensor


def with_reading(
    name: str, sensor: AbstractSensor, size: int, manifold: Product | None
) -> AbstractSensor:
    """The sensor with a function in place of a matrix `H`, if it or the state is curved."""
    H, owner = sensor.H, f"sensor {name!r}"
    is_plain = sensor._blocks is None and manifold is None
    if is_plain or isinstance(H, Nonlinear) or (isinstance(H, PerSample) and H._is_unbound):
        return sensor
    if sensor._blocks is not None:
        make_manifold(sensor._blocks, extent(H, f"{owner}: H", 0), f"{owner}: manifold", "H x")
    if isinstance(H, PerSample) or not (manifold or is_curved(sensor._blocks)):
        return sensor
    if manifold is not None and sensor._blocks is None:
        warn_if_reads_quaternion(manifold, H, f"{owner}: H")
    return replace(sensor, H=as_reading(H, f"{owner}: H", size))


def matrices_on_state(name: str, sensor: AbstractSensor) -> dict[str, tuple[str, Value]]:
    """Those that multiply a present or past state, by their places and with their names."""
    found = {
        f"memory[{k}].H": (f"{memory_name(name, k)}: H", m.H) for k, m in enumerate(sensor.memory)
    }
    return (
        found
        if isinstance(sensor.H, Nonlinear)
        else {"H": (f"sensor {name!r}: H", sensor.H), **found}
    )


def check_noise_is_stated(name: str, sensor: AbstractSensor, *, has_variance: bool) -> None:
    """For a sensor that has samples. One with no `R` is not taken to be free of noise."""
    likelihood = likelihood_of(sensor)
    if has_variance and likelihood is not None and not likelihood._is_additive:
        raise ValueError(
            f"sensor {name!r}: the likelihood {type(likelihood).__name__} is not supported with "
            "variance, since it has no added noise."
        )
    if sensor.R is None and not has_variance and (likelihood is None or likelihood._needs_scale):
        raise ValueError(
            f"sensor {name!r} has no R, and its samples have no variance. Give either. For a "
            "sensor without noise, write R=0."
        )


def check_memory(memory: Memory, owner: str, checks: Checks) -> None:
    for name, value in (("at", memory._at), ("lag", memory._lag), ("start", memory._start)):
        if value is not None:
            check_intact(value, f"{owner}: {name}", checks)
            checks.finite(value, f"{owner}: {name}")
    if memory.lag is not None:
        message = f"{owner}: lag is negative, so each sample would depend on its own future."
        checks.fail_if(lambda _, lag: lag < 0, memory.lag, message=message)


def memory_name(sensor: str, term: int) -> str:
    return f"sensor {sensor!r}, memory {term}"
