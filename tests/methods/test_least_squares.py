"""The method `least-squares` on arrays, against the closed form and scipy's `curve_fit`."""

import numpy as np
import pytest
from scipy.optimize import curve_fit
from traced_curves import TIMES, curves

from neural_enkf.errors import InputError, SolverError
from neural_enkf.methods.smoothers.least_squares import LeastSquares

SIGMA = 0.05


def line(scores, time):
    return scores[:, :1] + scores[:, 1:2] * time


def decay(scores, time):
    return (2 + scores[:, :1]) * np.exp(-np.exp(0.7 * scores[:, 1:2]) * time)


def noisy(curve, true, seed, noise=SIGMA):
    clean = np.array([curve(np.array([true]), time)[0] for time in TIMES])
    return np.random.default_rng(seed).normal(clean, noise)


@pytest.mark.parametrize("noise", [0.2 * SIGMA, 4 * SIGMA])
def test_a_linear_model_gives_the_closed_form_with_the_variance_scaled_only_upward(noise):
    values = noisy(line, [0.5, -1], seed=0, noise=noise)
    simulator = curves(line, values, SIGMA, parameters=2)
    LeastSquares().smooth(simulator)

    design = np.c_[np.ones(TIMES.size), TIMES] / SIGMA
    squares = np.linalg.lstsq(design, values[:, 0] / SIGMA)[1][0]
    factor = max(1, squares / (TIMES.size - 2))
    assert (factor > 5) == (noise > SIGMA)
    covariance = np.linalg.inv(np.eye(2) + design.T @ design / factor)
    mean = covariance @ design.T @ values[:, 0] / SIGMA / factor
    np.testing.assert_allclose(simulator.members.scores.mean(axis=0), mean, atol=1e-4)
    np.testing.assert_allclose(np.cov(simulator.members.scores.T), covariance, rtol=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_it_agrees_with_curve_fit_where_the_prior_says_little(kind, seed):
    values = noisy(decay, [0.8, -0.6], seed, noise=0.02)
    simulator = curves(lambda *given: decay(*given).astype(kind), values, 0.01, parameters=2, seed=seed)
    LeastSquares().smooth(simulator, seed)

    mean, covariance = curve_fit(lambda time, *z: decay(np.array([z]), time)[0], TIMES, values[:, 0], [0, 0])
    scores = simulator.members.scores
    assert (np.abs(scores.mean(axis=0) - mean) < 0.05 * np.sqrt(np.diag(covariance))).all()
    np.testing.assert_allclose(np.cov(scores.T), covariance, rtol=0.01)


def test_a_parameter_that_acts_in_stairs_is_found():
    def stairs(scores, time):
        return line(np.c_[scores[:, 0], np.round(scores[:, 1] / 0.07) * 0.07], time)

    for seed in range(4):
        simulator = curves(stairs, noisy(stairs, [0.5, -0.98], seed), SIGMA, parameters=2, seed=seed)
        LeastSquares().smooth(simulator)
        slopes = simulator.members.scores[:, 1]
        assert abs(slopes.mean() + 0.98) < 0.1 and slopes.std() < 0.1


def test_several_starts_find_what_the_nearest_member_does_not():
    def two_valleys(scores, time):
        return np.c_[scores[:, 0] ** 2, 0.1 * scores[:, 0]]

    found = []
    for starts in (1, 3):
        simulator = curves(two_valleys, noisy(two_valleys, [1.0], 0), SIGMA, parameters=1, members=4)
        simulator.members.scores[:, 0] = [-1, 1.5, 2.5, -3]
        LeastSquares(starts=starts).smooth(simulator)
        found.append(simulator.members.scores.mean())
    assert found == pytest.approx([-1, 1], abs=0.05)


def test_points_that_fail_are_stepped_around():
    failures = []

    def fragile(scores, time):
        has_failed = (len(scores) < 10) & (scores[:, 1:2] > -0.59)  # only single points, and beside the fit
        failures.append(has_failed.any())
        return np.where(has_failed, np.nan, decay(scores, time))

    values = noisy(decay, [0.8, -0.6], seed=0, noise=1e-3)
    simulator = curves(fragile, values, 0.01, parameters=2, members=30)
    LeastSquares().smooth(simulator)
    assert any(failures)
    np.testing.assert_allclose(simulator.members.scores.mean(axis=0), [0.8, -0.6], atol=0.005)


def test_a_model_that_fails_at_every_point_is_an_error():
    def broken(scores, time):
        return line(scores, time) * (1 if len(scores) == 10 else np.nan)

    with pytest.raises(SolverError, match="no Jacobian"):
        LeastSquares().smooth(curves(broken, noisy(line, [0, 0], 0), SIGMA, parameters=2))


def test_the_budget_holds_and_one_that_is_too_small_is_refused_before_any_run(caplog):
    runs = []

    def counted(scores, time):
        runs.append(len(scores) * (time == TIMES[-1]))
        return decay(scores, time)

    values = noisy(decay, [2.5, -2], seed=0, noise=1e-3)
    with pytest.raises(InputError, match="most_runs: leaves least squares 0 single runs"):
        LeastSquares().smooth(curves(counted, values, 1e-3, parameters=2, most_runs=2))
    assert not runs
    simulator = curves(counted, values, 1e-3, parameters=2, members=6, most_runs=3)
    LeastSquares().smooth(simulator)
    assert sum(runs) == 18 and simulator.windows_left == pytest.approx(0)
    assert "has not converged" in caplog.text


def test_fewer_members_than_parameters_keep_the_spread_of_those_that_no_reading_sees():
    simulator = curves(line, noisy(line, [0.5, -1], 0), SIGMA, parameters=40, members=10, most_runs=100)
    LeastSquares().smooth(simulator)
    scores = simulator.members.scores
    np.testing.assert_allclose(scores[:, :2].mean(axis=0), [0.5, -1], atol=0.1)
    assert scores[:, 2:].var(axis=0, ddof=1).mean() == pytest.approx(1, abs=0.25)
