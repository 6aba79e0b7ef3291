"""`Particle` and `Ensemble`: the values of `method=` that represent the state by random samples."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from cfilt._base.pytrees import replace
from cfilt._base.stats import RandomStream
from cfilt._base.status import EAGER, Checks
from cfilt._base.times import is_traced
from cfilt._filter.ensemble_filter import EnsembleFilter
from cfilt._filter.jump_particles import JumpParticleFilter
from cfilt._filter.localization import Localization, make_tapers
from cfilt._filter.methods import AbstractRecursive
from cfilt._filter.particle_dynamics import make_particle_dynamics
from cfilt._filter.particle_filter import ParticleFilter
from cfilt._filter.problem import AbstractMethod, Problem
from cfilt._gaussian.ode import Integrator, is_explicit
from cfilt._model.bank import Bank, switched_by
from cfilt._model.coerce import AnyArray, as_count, as_scalar, require_kind
from cfilt._model.model import Model, require_proper
from cfilt._model.sensors import likelihood_of
from cfilt._model.types import ScalarLike


class AbstractSampling(AbstractRecursive):
    """A filter whose results depend on a random key."""

    key: PRNGKeyArray

    def __check_init__(self) -> None:
        self._check_values(EAGER)
        shape = getattr(self.key, "shape", None)
        is_typed = isinstance(self.key, jax.Array) and jnp.issubdtype(
            self.key.dtype, jax.dtypes.prng_key
        )
        if not (shape == () if is_typed else shape == (2,) and self.key.dtype == np.uint32):
            raise ValueError(
                f"{type(self).__name__}: key must be one random key, such as jax.random.key(0), "
                f"but is {self.key!r}."
            )

    @abc.abstractmethod
    def _check_values(self, checks: Checks) -> None:
        """Of the options that may be traced."""

    def _check(self, model: Model) -> None:
        super()._check(model)
        require_proper(model.prior, f"{type(self).__name__}, which must draw from it")

    def _prepared(self, problem: Problem) -> RandomStream:
        """Check what the model alone does not show, and give the random numbers."""
        self._check_values(problem.checks)
        if problem.has_nonlinear_drift and self.integrator and not is_explicit(self.integrator):
            solver = type(self.integrator.solver).__name__
            raise ValueError(
                f"{type(self).__name__} is not supported with {solver} for a nonlinear SDE. It "
                "needs an explicit solver, such as diffrax.Tsit5()."
            )
        return RandomStream(self._with_key_of(0).key, jnp.zeros((), jnp.uint32))

    def _with_key_of(self, number: Any) -> "AbstractSampling":
        """The same with other random numbers, as for one of many runs. Its key is two integers."""
        return replace(self, key=_two_words(jax.random.fold_in(self.key, number)))


class Particle(AbstractSampling):
    """The particle filter (sequential Monte Carlo), which is exact in the limit of many particles.

    It resamples systematically when the effective size falls below half the count. For a linear
    Gaussian sensor it proposes from the Kalman update. On a `Bank` that switches it is
    Rao-Blackwellized: each particle draws the jumps of the mode, and carries a Kalman filter.

    Args:
        key: A JAX random key.
        count: The number of particles.
        jitter: For dynamics that have no noise. After resampling, noise is added whose deviation is
            this fraction of the particles' own; try 0.3. They are first shrunk toward their mean,
            so that their covariance stays the same. It biases the likelihood.
        integrator: As in `Kalman`. With `steps`, a nonlinear SDE draws its noise in that many
            steps. Otherwise they follow its time constants.

    Raises:
        ValueError: If `key` is not one key, `count` is not an integer above one, or `jitter` is
            not at least 0 and below 1.

    Examples:
        A measurement of `x**2` leaves two modes, at -2 and 2.

        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(cfilt.Nonlinear(lambda t, x: x**2), R=0.1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 4))
        >>> method = cfilt.Particle(jax.random.key(0), 10_000)
        >>> print(cfilt.filter(model, {"y": cfilt.Series([0], [4])}, method=method).cov.round())
        [[[4.]]]

    References:
        Doucet, Godsill and Andrieu, "On sequential Monte Carlo sampling methods for Bayesian
        filtering". Ścibior and Wood, "Differentiable particle filtering without modifying the
        forward pass". For the jitter, Liu and West, "Combined parameter and state estimation in
        simulation-based filtering".
    """

    count: int = eqx.field(static=True)
    jitter: Float[AnyArray, ""] | float

    _collapse_warning: ClassVar[str] = (
        "The particles have collapsed at t = {time}: only a few distinct ones carry any weight, so "
        "the estimate there is less certain than it claims. See effective_size. Use more "
        "particles. If a state has no noise, give Particle a jitter; if a sample is an outlier, "
        "give its sensor a Gate or a heavy-tailed likelihood; and in smooth, give a lag."
    )

    def __init__(
        self,
        key: PRNGKeyArray,
        count: int,
        *,
        jitter: ScalarLike = 0.0,
        integrator: Integrator | None = None,
    ):
        AbstractMethod.__init__(self, integrator=integrator)
        self.key, self.count = key, _as_size(count, "Particle: count")
        jitter = as_scalar(jitter, "Particle: jitter")
        # A plain zero is static, so that no jitter is compiled.
        self.jitter = jitter if is_traced(jitter) or jitter else 0.0

    @property
    def _size(self) -> int:
        return self.count

    def _check_values(self, checks: Checks) -> None:
        checks.fail_if(
            lambda _, jitter: ~((jitter >= 0) & (jitter < 1)),
            as_scalar(self.jitter, "Particle: jitter"),
            message="Particle: jitter must be at least 0, and below 1.",
        )

    def _estimator(self, problem: Problem) -> ParticleFilter:
        is_none = isinstance(self.jitter, float) and not self.jitter
        jitter = None if is_none else jnp.asarray(self.jitter, problem.dtype)
        key = self._prepared(problem)
        return ParticleFilter(problem, make_particle_dynamics(problem), key, self.count, jitter)

    def _jump_estimator(
        self, problem: Problem, bank: Bank, probability: Float[Array, ""]
    ) -> JumpParticleFilter:
        option = f"Particle on a Bank with {switched_by(bank)}"
        if problem.has_nonlinear_drift:
            raise ValueError(
                f"{option} is not supported with nonlinear dynamics or a Nonlinear "
                "ContinuousSensor, since each particle carries a Kalman filter. Use Extended."
            )
        message = f"{option} is not supported with jitter, which its Kalman filters do not need."
        problem.checks.fail_if(
            lambda _, jitter: jitter != 0, jnp.asarray(self.jitter), message=message
        )
        return JumpParticleFilter(problem, bank, probability, self._prepared(problem), self.count)


class Ensemble(AbstractSampling):
    """The ensemble transform Kalman filter (ETKF), for models with many states.

    With nonlinear dynamics, discrete sensors and `Diagonal` or scalar covariances, it forms no
    matrix of states by states, and their number has no limit.

    Args:
        key: A JAX random key.
        members: The size of the ensemble.
        inflation: It multiplies the members' deviations from their mean, before each update. A few
            percent above one makes up for the spread that a small ensemble loses.
        localization: A `Localization`, for the local form (LETKF).
        rotate: Mix the members by a random rotation after each update. That keeps their mean and
            covariance, and stops a few from becoming outliers. Its cost is cubic in `members`.
        integrator: As in `Particle`.

    Raises:
        ValueError: If `key` is not one key, `members` is not an integer above one, or `inflation`
            is not positive.

    Examples:
        >>> import cfilt, jax
        >>> sensors = {"y": cfilt.DiscreteSensor(H=1, R=1)}
        >>> model = cfilt.Model(cfilt.LinearSDE(F=0, Q=1), sensors, cfilt.Gaussian(0, 1))
        >>> data = {"y": cfilt.Series([0, 1, 2], [1, 2, 3])}
        >>> method = cfilt.Ensemble(jax.random.key(0), 50_000)
        >>> print(cfilt.filter(model, data, method=method).mean[:, 0].round(1))
        [0.5 1.4 2.4]

    References:
        Bishop, Etherton and Majumdar, "Adaptive sampling with the ensemble transform Kalman
        filter". Hunt, Kostelich and Szunyogh, "Efficient data assimilation for spatiotemporal
        chaos: a local ensemble transform Kalman filter".
    """

    members: int = eqx.field(static=True)
    inflation: Float[AnyArray, ""]
    localization: Localization | None
    rotate: bool = eqx.field(static=True)

    _can_avoid_matrices: ClassVar[bool] = True
    _collapse_warning: ClassVar[str] = (
        "The ensemble has diverged by t = {time}: its residuals stay over twice as large as it "
        "predicts, so the estimate is less certain than it claims. Use more inflation, more "
        "members or a localization, or check the model's noises."
    )

    def __init__(
        self,
        key: PRNGKeyArray,
        members: int,
        *,
        inflation: ScalarLike = 1.0,
        localization: Localization | None = None,
        rotate: bool = False,
        integrator: Integrator | None = None,
    ):
        AbstractMethod.__init__(self, integrator=integrator)
        wanted = "a cfilt.Localization(distances, half_width)"
        require_kind(localization, Localization | None, "Ensemble: localization", wanted)
        require_kind(rotate, bool, "Ensemble: rotate", "True or False")
        self.key, self.members = key, _as_size(members, "Ensemble: members")
        self.inflation = as_scalar(inflation, "Ensemble: inflation")
        self.localization, self.rotate = localization, rotate

    @property
    def _size(self) -> int:
        return self.members

    def _check_values(self, checks: Checks) -> None:
        message = "Ensemble: inflation must be positive and finite."
        checks.fail_if(lambda xp, x: ~(xp.isfinite(x) & (x > 0)), self.inflation, message=message)

    def _check(self, model: Model) -> None:
        super()._check(model)
        for name, sensor in model.sensors.items():
            if (likelihood := likelihood_of(sensor)) is not None:
                raise ValueError(
                    f"sensor {name!r}: the likelihood {type(likelihood).__name__} is not supported "
                    "with Ensemble, whose update is for Gaussian noise. Use Particle, or a Gate."
                )

    def _estimator(self, problem: Problem) -> EnsembleFilter:
        key, inflation = self._prepared(problem), jnp.asarray(self.inflation, problem.dtype)
        tapers = None if self.localization is None else make_tapers(self.localization, problem)
        return EnsembleFilter(problem, key, self.members, inflation, tapers, self.rotate)


def _two_words(key: PRNGKeyArray) -> UInt32[Array, " 2"]:
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def _as_size(value: Any, name: str) -> int:
    if as_count(value, name) < 2:
        raise ValueError(f"{name} must be at least 2, since one sample has no spread.")
    return int(value)
