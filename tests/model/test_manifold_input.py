"""Bad input to a model or a sensor with a manifold, and to the ready models."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cfilt
from cfilt import lie, models
from support.problems import assert_close

so3, START, UNIT = lie.SO3(), [0, 0, 1, 0, 0, 0], np.eye(4)[:2]
NOISES = {"accelerometer": 1, "gyro": 1, "accelerometer_bias": 1, "gyro_bias": 1}
FIRST = np.eye(1, 6)


def at_rest(t, x, u):
    return jnp.zeros(5)


def attitude(**options):
    return cfilt.DiscreteSensor(np.eye(4, 6, 2), **{"R": 1, "manifold": so3, **options})


def model(sensor=None, dynamics=None, mean=START, cov=1, **options):
    dynamics, sensors = dynamics or cfilt.SDE(at_rest, 1), {"y": sensor or attitude()}
    return cfilt.Model(
        dynamics, sensors, cfilt.Gaussian(mean, cov), **{"manifold": [2, so3], **options}
    )


def run(values=UNIT, sensor=None, **options):
    return cfilt.filter(model(sensor), {"y": cfilt.Series([0, 1], values, **options)})


def remembering(H):
    return cfilt.DiscreteSensor(FIRST, 1, memory=cfilt.Memory(H, at=0))


class Backward:
    """Its `minus` has the arguments in the wrong order."""

    def plus(self, x, delta):
        return so3.plus(x, delta)

    def minus(self, origin, x):
        return so3.minus(x, origin)


CASES = {
    "prior: mean: the rotation of SO3, from component 2 on, is far from unit": lambda: model(
        mean=np.ones(6)
    ),
    "whose points have 7 components, but the prior's mean has 6": lambda: model(manifold=[3, so3]),
    r"cov must have shape \(5, 5\), that of the tangent vectors": lambda: model(cov=np.eye(6)),
    r"cov must have shape \(6, 6\)": lambda: cfilt.Model(
        cfilt.LinearSDE(np.eye(6), 1), {}, cfilt.Gaussian(START, np.eye(5))
    ),
    r"SDE: Q must have shape \(5, 5\).*tangent vectors have 5": lambda: model(
        dynamics=cfilt.SDE(at_rest, np.eye(6))
    ),
    r"drift must return shape \(5,\), a tangent vector": lambda: model(
        dynamics=cfilt.SDE(lambda t, x, u: x, 1)
    ),
    r"transition must return shape \(6,\), like x": lambda: model(dynamics=cfilt.Map(at_rest, 1)),
    "H has 5 columns, but x has 6": lambda: model(cfilt.DiscreteSensor(np.eye(5), 1)),
    "whose points have 4 components, but H x has 1": lambda: model(
        cfilt.DiscreteSensor(FIRST, 1, manifold=so3)
    ),
    r"R must have shape \(3, 3\)": lambda: model(attitude(R=np.eye(4))),
    r"manifold\[1\] must be .* the class SO3 itself. Call it": lambda: model(manifold=[2, lie.SO3]),
    "manifold is not supported with a LinearSDE": lambda: model(
        dynamics=cfilt.LinearSDE(np.eye(5), 1)
    ),
    "Model: a manifold is not supported with angles": lambda: model(angles=0),
    "DiscreteSensor: a manifold is not supported with angles": lambda: attitude(angles=0),
    "Poisson is not supported with a manifold": lambda: attitude(
        R=None, likelihood=cfilt.likelihoods.Poisson()
    ),
    "diffuse prior is not supported with a manifold": lambda: cfilt.Model(
        cfilt.SDE(at_rest, 1), {}, cfilt.Gaussian(START, 1, diffuse=True), manifold=[2, so3]
    ),
    "memory 0: H is not supported with the curved blocks": lambda: model(
        remembering(np.eye(1, 6, 3))
    ),
    "'y': H is not supported with the curved blocks": lambda: model(
        cfilt.DiscreteSensor(cfilt.PerSample(np.ones((2, 1, 6))), 1)
    ),
    "the manifold is .*body.* in models.0. and .*world": lambda: cfilt.Bank(
        [model(), model(manifold=[2, lie.SO3(frame="world")])]
    ),
    "track= is not supported with a Bank on a manifold": lambda: cfilt.filter(
        cfilt.Bank([model(t0=0)] * 2), {}, at=[1], track=[0]
    ),
    r"values must have shape \(2, 4\), since its manifold": lambda: run(np.zeros((2, 3))),
    r"variance must have shape \(2, 3\), since its manifold": lambda: run(variance=np.ones((2, 4))),
    r"variance must have shape \(2, 2\), since H has 2 rows": lambda: run(
        np.ones((2, 2)), cfilt.DiscreteSensor(np.eye(2, 6)), variance=np.ones((2, 1))
    ),
    "a manifold is not supported with anomaly_directions": lambda: run(
        anomaly_directions=np.ones((4, 1))
    ),
    "The dynamics name 2 states, but the prior's mean has 6": lambda: model(
        dynamics=cfilt.SDE(at_rest, 1, names=["a", "b"])
    ),
    "names must be strings that all differ": lambda: cfilt.LinearSDE(
        np.eye(2), 1, names=["a", "a"]
    ),
    "dimensions must be 1, 2 or 3": lambda: models.constant_velocity(1, dimensions=4),
    "coordinated_turn: Q_turn": lambda: models.coordinated_turn(1, -1),
    "strapdown: gyro .*negative": lambda: models.strapdown(**NOISES | {"gyro": -1}),
    r"gravity must be a vector of shape \(3,\)": lambda: models.strapdown(**NOISES, gravity=9.8),
    "strapdown needs inputs with 6 components": lambda: cfilt.filter(
        cfilt.Model(models.strapdown(**NOISES), {}, cfilt.Gaussian(np.eye(16)[6], 1), t0=0),
        {},
        at=[1],
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_names_the_cause(message):
    with pytest.raises(ValueError, match=message):
        CASES[message]()


@pytest.mark.slow
def test_a_sample_that_is_no_rotation_is_refused_unless_it_is_marked():
    values = np.array([[0.71, 0.71, 0, 0], [0, 0, 0, 0]])  # the first is merely rounded
    with pytest.raises(ValueError, match="sensor 'y', sample 1: the rotation of SO3"):
        run(values, anomalous=np.zeros((2, 4), bool))
    marked = run(values, anomalous=np.array([[False] * 4, [False, True, False, False]]))
    assert_close(marked.mean[1, 2:], so3.exp([np.pi / 4, 0, 0]))


@pytest.mark.slow
def test_what_only_a_call_can_see():
    data = {"y": cfilt.Series([0, 1], [0, 0])}
    with pytest.raises(ValueError, match=r"for Backward, the Jacobian of minus\(plus"):
        cfilt.filter(model(cfilt.DiscreteSensor(FIRST, 1), manifold=[2, Backward()]), data)
    with pytest.raises(ValueError, match="memory 0: H is not supported with the curved blocks"):
        cfilt.filter(model(remembering(lambda t: t * jnp.ones((1, 6)))), data)
    misread = cfilt.DiscreteSensor(np.eye(4, 6), 1, manifold=so3)
    with pytest.raises(ValueError, match="what it reads at the prior's mean: the rotation of SO3"):
        cfilt.filter(model(misread, mean=[2, 0, 1, 0, 0, 0]), {"y": cfilt.Series([0, 1], UNIT)})
    traced = jax.jit(
        lambda mean: cfilt.filter(model(remembering(FIRST), mean=mean), data, throw=False)
    )
    assert "far from unit length" in traced(np.ones(6)).status.message


def test_a_quaternion_sensor_without_its_manifold_warns():
    with pytest.warns(UserWarning, match="reads a quaternion, but the sensor has no manifold"):
        model(attitude(manifold=None))


def test_a_table_has_a_variance_for_each_tangent_component():
    table = pd.DataFrame(np.hstack([UNIT, np.ones((2, 3))]), columns=list("wxyzabc"))
    series = cfilt.Series.from_pandas(table, variance=list("abc"))
    assert cfilt.batch([{"y": series}] * 2)["y"].variance.shape == (2, 2, 3)


def test_the_blocks_can_be_read_back():
    assert list(map(type, model(manifold=[2, Backward()]).manifold)) == [int, Backward]
    assert attitude().manifold == (so3,)
    assert (
        model(
            cfilt.DiscreteSensor(FIRST, 1), cfilt.LinearSDE(np.eye(6), 1), manifold=[2, 4]
        ).manifold
        is None
    )
