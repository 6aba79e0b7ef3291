"""A new update rule plugs into the scan, with no change to the package."""

import pytest

import cfilt
from cfilt._filter.kalman_filter import KalmanUpdate, UpdateRule
from cfilt._gaussian.kalman import innovation_of
from oracles import dense
from support.problems import assert_close, assert_same, run, two_channels, with_sensor


class InflatedNoise(UpdateRule):
    def update(self, given, rule_state):
        wider = given.linearized.projected._replace(R=4 * given.linearized.projected.R)
        given = given._replace(
            linearized=given.linearized._replace(projected=wider),
            innovation=innovation_of(given.prior, wider),
        )
        return KalmanUpdate().update(given, rule_state)


class Inflated(cfilt.Kalman):
    def _update_rule(self, measurements):
        return InflatedNoise()


@pytest.mark.dense
def test_a_rule_that_inflates_the_noise_equals_a_model_with_that_noise():
    problem = noisier = two_channels(0)
    for name, sensor in problem.sensors.items():
        noisier = with_sensor(noisier, name, R=4 * sensor.R)
    found, expected = run("smooth", problem, method=Inflated()), dense.smooth(noisier)
    assert_same(found, expected)
    assert_close(found.times, expected.times)
