"""The model's error at the sensors, and the fit's damping, on curves that are formulas."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import ndtr
from traced_curves import TIMES, curves

from neural_enkf.methods.smoothers.bins import Bins
from neural_enkf.methods.smoothers.discrepancy import Discrepancy
from neural_enkf.methods.smoothers.error_terms import TERMS, Term
from neural_enkf.methods.smoothers.passes import Passes
from neural_enkf.methods.smoothers.regression import Regression
from neural_enkf.methods.smoothers.smoother import Smoother
from neural_enkf.methods.smoothers.trace_fit import FitCriteria
from neural_enkf.methods.smoothers.trace_shapes import front_width, smoothed
from neural_enkf.methods.smoothers.variances import Part, deviance, most_likely

SMOOTHER = Smoother(window_updates=None)
PLACES = np.array([0.2, 0.45, 0.7])


def front(scores, time):
    """A front passes three sensors. Its height and its start are uncertain, and its speed is 1."""
    height = 1 + 0.2 * scores[:, :1]
    return 0.02 + height * ndtr((time - PLACES - 0.05 * scores[:, 1:2]) / 0.03)


def readings_of(curve, truth, times, sigma, seed):
    clean = np.array([curve(np.array([truth]), time)[0] for time in times])
    return np.random.default_rng(seed).normal(clean, sigma)


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.name)
def test_the_draws_of_a_term_have_its_covariance_and_do_not_depend_on_later_times(term):
    times = (np.arange(12) + 0.5) / 40
    draws = term.drawn(times, 20_000, np.random.default_rng(0))
    covariance = term.covariance(times, times)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.04 * covariance.max())
    np.testing.assert_allclose(term.drawn(times[:5], 20_000, np.random.default_rng(0)), draws[:, :5])


def test_the_most_likely_variances_are_those_that_scipy_finds():
    random = np.random.default_rng(1)
    times = np.linspace(0, 1, 60)
    patterns = [np.exp(-abs(times[:, None] - times) / 0.3), np.eye(60)]
    known = 0.01 * np.eye(60)
    errors = random.multivariate_normal(np.zeros(60), known + 2 * patterns[0] + 0.3 * patterns[1])
    parts = [Part(pattern, np.zeros(60, int), np.ones(1)) for pattern in patterns]
    found = [part.variances[0] for part in most_likely(errors, known, parts, steps=100)]
    best = minimize(lambda logs: deviance(errors, known + np.tensordot(np.exp(logs), patterns, 1)), [0, 0])
    np.testing.assert_allclose(found, np.exp(best.x), rtol=1e-3)


def test_the_posterior_is_that_of_generalised_least_squares():
    def line(scores, time):
        return scores[:, :1] + scores[:, 1:] * time

    values = (0.5 - TIMES + 0.3 * np.sin(9 * TIMES))[:, None]
    passes = Passes(curves(line, values, 0.05, parameters=2), FitCriteria(), Regression())
    level = Term("level", "constant", 0.1, 0.01, "level")
    problem = Discrepancy((level,), most_cells=40).found_in(
        passes.record, passes.last_fit, passes.last.scores
    )
    size = problem.variances[0, 0] * problem.traces.shapes.scale[0, 0] ** 2
    covariance = problem.noise + size * np.exp(-abs(TIMES[:, None] - TIMES) / 0.1)
    design = np.c_[np.ones(40), TIMES]
    weighted = 0.2 * np.linalg.solve(covariance, design).T
    expected = np.linalg.inv(np.eye(2) + weighted @ design)
    posterior = problem.posterior(weight=0.2)
    np.testing.assert_allclose(posterior.root @ posterior.root, expected, rtol=1e-6)
    np.testing.assert_allclose(posterior.mean, expected @ weighted @ values[:, 0], rtol=1e-6)


def test_a_bin_is_the_mean_of_the_readings_that_it_has():
    present = np.array([[1, 1, 1, 0], [0, 0, 1, 1]], bool)
    bins = Bins(np.array([0.25, 0.5, 0.75, 1]), present, count=2)
    assert bins.means(np.arange(8.0).reshape(2, 4)).tolist() == [0.5, 2, 6.5]
    assert bins.sensors.tolist() == [0, 0, 1] and bins.middles(until=1.2).tolist() == [0.25, 0.75, 1.25]


def test_the_features_of_a_sine_are_those_of_theory_on_uneven_times():
    times = np.linspace(0, 1, 4000) ** 1.3
    wave = np.sin(20 * np.pi * times)[None]
    assert front_width(wave, times) == pytest.approx(1 / (20 * np.pi), rel=0.01)
    passed = np.sinc(20 * np.sqrt(1.5) * 0.01) ** 2  # by two running means
    inside = (times > 0.1) & (times < 0.9)
    np.testing.assert_allclose(smoothed(wave, times, 0.01)[:, inside], passed * wave[:, inside], atol=1e-3)


def test_a_front_that_is_too_slow_gets_honest_parameters_and_traces_that_are_sharp_and_on_time():
    errors = []
    for seed in range(12):
        truth = np.random.default_rng([seed, 1]).standard_normal(2)
        values = readings_of(front, truth, 1.12 * TIMES, 0.01, seed)
        simulator = curves(front, values, 0.01, parameters=2, members=16, seed=seed)
        conclusion = SMOOTHER.smooth(simulator, seed)
        scores = simulator.members.scores
        errors.append((scores.mean(axis=0) - truth) / scores.std(axis=0, ddof=1))
        assert conclusion.is_model_wrong and conclusion.systematic_shares.min() > 0.8
        assert np.sqrt(np.mean((conclusion.traces - values.T) ** 2)) < 0.04
        assert conclusion.traces.min() > 0
    assert np.mean(np.abs(errors) < 1.645) > 0.8 and np.abs(errors).max() < 4


@pytest.mark.parametrize("declared", [0.01 / 3, 0.01, 0.03])
def test_a_right_model_is_not_called_wrong_whatever_its_sigma(declared):
    called_wrong = 0
    for seed in range(10):
        truth = np.random.default_rng([seed, 1]).standard_normal(2)
        simulator = curves(front, readings_of(front, truth, TIMES, 0.01, seed), declared, 2, 16, seed)
        called_wrong += SMOOTHER.smooth(simulator, seed).is_model_wrong
    assert called_wrong <= 1


def test_the_halves_of_a_record_tell_of_a_parameter_that_has_changed():
    def wave(scores, time):
        return (2 + scores) * np.sin(19 * time)

    heights = np.where(TIMES > 0.5, 1.0, -1.0)
    values = np.random.default_rng(0).normal((2 + heights) * np.sin(19 * TIMES), 0.01)[:, None]
    parts = SMOOTHER.smooth(curves(wave, values, 0.01, parameters=1)).parts
    assert list(parts) == ["the first half", "the second half"]
    assert parts["the first half"][0, 0] < -0.5 and parts["the second half"][0, 0] > 0.5


def test_a_step_into_parameters_at_which_the_model_fails_is_shortened(caplog):
    def steep(scores, time):
        return np.where(scores > 3.2, np.nan, np.exp(scores) * time)

    for seed in range(3):
        values = readings_of(steep, [3.0], TIMES, 0.05, seed)
        simulator = curves(steep, values, 0.05, parameters=1, seed=seed)
        assert SMOOTHER.smooth(simulator).is_settled
        assert simulator.members.scores.mean() == pytest.approx(3, abs=0.01)


def test_a_pass_that_is_worse_is_taken_back_and_the_best_one_is_the_result():
    def plateau(scores, time):
        return np.minimum(np.exp(scores), 40) * time

    values = readings_of(plateau, [3.0], TIMES, 0.05, seed=0)
    damped = curves(plateau, values, 0.05, parameters=1)
    SMOOTHER.smooth(damped)
    assert damped.members.scores.mean() == pytest.approx(3, abs=0.01)

    # With no runs left for a shorter step, the prior's pass is the best.
    hasty = curves(plateau, values, 0.05, parameters=1, most_runs=2)
    assert not replace(SMOOTHER, regression=Regression(misfit_sizes=(0,))).smooth(hasty).is_settled
    np.testing.assert_array_equal(hasty.members.scores, hasty.prior_scores)
