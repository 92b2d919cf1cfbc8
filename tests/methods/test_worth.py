"""The worth of sensors on arrays, against Kalman theory."""

import numpy as np
import pytest
from scipy.signal import lfilter

from neural_enkf.methods.smoothers.worth import CannotRank, SensorTrace, WorthAnalysis

SIGMA = 0.3


def kalman_spreads(designs):
    """Take the readings one at a time, from a standard normal prior."""
    covariance = np.eye(designs[0].shape[1])
    for row in np.vstack(designs):
        gain = covariance @ row / (row @ covariance @ row + SIGMA**2)
        covariance = covariance - np.outer(gain, row @ covariance)
    return np.sqrt(np.diag(covariance))


def trace(design, scores, true=None, errors=0.0, own_scores=None):
    values = None if true is None else design @ true + errors
    return SensorTrace(scores @ design.T, np.full(len(design), SIGMA), values, own_scores)


@pytest.mark.parametrize("width", [1, 1e-4])
@pytest.mark.parametrize("readings", [1, 30])
def test_a_linear_model_gives_kalman_theory_wherever_the_members_are(readings, width):
    random = np.random.default_rng(0)
    designs = list(random.normal(size=(6, readings, 3)) * random.lognormal(size=(6, 1, 3)))
    scores = 0.5 + width * random.normal(size=(8, 3))
    true = random.normal(size=3)
    sensors = [trace(design, scores, true, random.normal(0, SIGMA, readings)) for design in designs[:4]]
    worth = WorthAnalysis().worth(scores, sensors, [trace(design, scores) for design in designs[4:]])

    usual = kalman_spreads(designs[:4])
    without = [kalman_spreads(designs[:index] + designs[index + 1 : 4]) for index in range(4)]
    added = [kalman_spreads([*designs[:4], design]) for design in designs[4:]]
    np.testing.assert_allclose(worth.without_sensor, without / usual, rtol=1e-6)
    np.testing.assert_allclose(worth.with_candidate, added / usual, rtol=1e-6)


def test_each_sensors_own_zero_counts_and_needs_no_more_members():
    random = np.random.default_rng(1)
    count = 12
    designs = [np.c_[1 + 0.2 * random.normal(size=(20, 2)), np.tile(own, (20, 1))] for own in np.eye(count)]
    scores = random.normal(size=(8, 2 + count))
    true = random.normal(size=2 + count)
    sensors = [trace(designs[i], scores, true, own_scores=scores[:, 2 + i, None]) for i in range(count)]
    worth = WorthAnalysis().worth(scores[:, :2], sensors)
    without = [kalman_spreads(designs[:index] + designs[index + 1 :]) for index in range(count)]
    np.testing.assert_allclose(worth.without_sensor, (without / kalman_spreads(designs))[:, :2], rtol=1e-6)


def test_without_the_only_sensor_the_prior_is_left():
    scores = np.random.default_rng(0).normal(size=(8, 2))
    design = np.array([[1e7, 0.0]])
    worth = WorthAnalysis().worth(scores, [trace(design, scores, np.zeros(2))])
    np.testing.assert_allclose(worth.without_sensor, [[1e7 / SIGMA, 1]], rtol=1e-6)


def test_a_misfit_that_is_correlated_in_time_counts_as_generalised_least_squares_says():
    """Two sensors read one level. The second also has an autoregressive error, of a known covariance."""
    count, correlation = 1500, 0.9
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    covariance = SIGMA**2 * (np.eye(count) + correlation**lags)
    good = count / SIGMA**2
    bad = np.linalg.solve(covariance, np.ones(count)).sum()
    design = np.ones((count, 1))

    found = []
    for seed in range(9):
        random = np.random.default_rng(seed)
        scores = random.normal(size=(8, 1))
        misfit = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], random.normal(0, SIGMA, count))
        errors = random.normal(0, SIGMA, (2, count)) + np.outer([0, 1], misfit)
        sensors = [trace(design, scores, np.ones(1), own) for own in errors]
        found.append(WorthAnalysis().worth(scores, sensors).without_sensor[0, 0])
    assert np.median(found) == pytest.approx(np.sqrt((good + bad) / bad), rel=0.2)


def test_a_rough_trace_that_no_parameter_explains_is_worth_little():
    """Its chance slopes among narrow members are steep, and would shrink the spread to a quarter."""
    shares = []
    for seed in range(5):
        random = np.random.default_rng(seed)
        scores = 0.03 * random.normal(size=(12, 1))
        sensor = trace(np.ones((100, 1)), scores, np.zeros(1))
        rough = SensorTrace(random.normal(0, 0.1, (12, 2000)), np.full(2000, SIGMA))
        shares.append(WorthAnalysis().worth(scores, [sensor], [rough]).with_candidate[0, 0])
    assert np.median(shares) > 0.6


@pytest.mark.parametrize(
    ("members", "width", "cause"),
    [(7, 1, "7 members are too few .* at least 8"), (20, 1e-9, "too much alike")],
)
def test_members_that_cannot_show_the_slopes_are_refused(members, width, cause):
    scores = np.random.default_rng(0).normal(size=(members, 3)) * [1, 1, width]
    with pytest.raises(CannotRank, match=cause):
        WorthAnalysis().worth(scores, [trace(np.eye(3), scores, np.zeros(3))])
