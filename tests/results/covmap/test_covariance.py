import numpy as np
import pytest
from scipy.signal import detrend

from rtms.results.covmap import Covariance
from tests.results.nulls import assert_calibrated, slow


def test_covariance_maps_follow_their_definitions():
    rng = np.random.default_rng(0)
    weights, envelopes = slow(rng, 2, 3000) ** 2, slow(rng, 5, 3000) + 3
    envelopes[1] += 0.3 * weights[0]
    weights[1] = 0
    sums = Covariance(2, 5, rng)
    for block in np.split(np.arange(3000), 4):
        sums.add(weights[:, block], envelopes[:, block])
    beta, p, r = sums.maps()
    centred = envelopes - envelopes.mean(axis=1, keepdims=True)
    assert beta[0] == pytest.approx(np.average(centred, axis=1, weights=weights[0]))
    assert r[0] == pytest.approx(np.corrcoef(beta[0] @ centred, weights[0])[0, 1])
    assert p[0] == 0.001
    assert np.isnan([*beta[1], p[1], r[1]]).all()


@pytest.mark.parametrize("length", [300, 307])
def test_the_null_is_that_of_rotating_the_timelines(length):
    timelines, envelopes = np.random.default_rng(length).random((2, 3, length))
    sums = Covariance(3, 3, np.random.default_rng(0))
    sums.add(timelines, envelopes)
    steps = [0, *np.random.default_rng(0).integers(length, size=999)]
    level = detrend(envelopes).T
    strengths = np.array([np.sum((np.roll(timelines, n, 1) @ level) ** 2, axis=1) for n in steps])
    assert sums.maps()[1] == pytest.approx(np.mean(strengths >= strengths[0], axis=0))


def test_covariance_maps_are_calibrated_under_slow_signals_and_a_shared_trend():
    rng = np.random.default_rng(0)
    p, trend = [], np.linspace(0, 2, 2000)
    for _ in range(250):
        weights = slow(rng, 4, 2000, phi=0.95) ** 2 + trend
        envelopes = slow(rng, 3, 2000, phi=0.98) + slow(rng, 1, 2000, phi=0.98) + trend
        sums = Covariance(4, 3, rng)
        for block in np.split(np.arange(2000), 4):
            sums.add(weights[:, block], envelopes[:, block])
        p += sums.maps()[1].tolist()
    assert_calibrated(p)
