"""The smoothers on arrays, with models of a few lines."""

from dataclasses import replace

import numpy as np
import pytest

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.errors import DivergenceError
from neural_enkf.methods.catalogue import Methods
from neural_enkf.methods.smoothers.array_simulator import ArraySimulator
from neural_enkf.methods.smoothers.building import smoother_of
from neural_enkf.methods.smoothers.es_mda import EsMda
from neural_enkf.methods.smoothers.misfits import correlation_time, whiten
from neural_enkf.methods.smoothers.protocol import SensorRecord
from neural_enkf.sensors.traces import Rows, TraceReadings

X = (np.arange(80) + 0.5) / 80
RING = Geometry.of_grid([X], np.zeros(X.size, bool), [1.0])
SMOOTHER = smoother_of(Methods.shipped()["smoother"])


def record_of(times, values, sigma, windows):
    """`values` has the shape (time, sensor), and the windows are of equal length."""
    sensors = np.arange(values.shape[1])
    rows = Rows(
        times.repeat(sensors.size), np.tile(sensors, times.size), values.ravel(), np.full(values.size, sigma)
    )
    borders = np.linspace(0, times[-1], windows + 1)
    window_of = np.searchsorted(borders, times - 1e-9)
    return SensorRecord(
        TraceReadings.of(rows, sensors.size), window_of, borders, windows, list(map(str, sensors))
    )


def line(members, seed=0):
    """The first parameter is the level at the start, and the second is its rate of growth."""
    random = np.random.default_rng(seed)
    times = np.linspace(0.1, 1, 10)
    values = 0.5 - times + random.normal(0, 0.3, times.size)
    simulator = ArraySimulator(
        start=lambda scores: Ensemble(scores[:, :1, None] + np.zeros(X.size), RING, (False,)),
        advance=lambda fields, scores, t0, t1: fields + scores[:, 1:, None] * (t1 - t0),
        observe=lambda fields: fields[:, :, 0],
        scores=random.standard_normal((members, 2)),
        record=record_of(times, values[:, None], 0.3, windows=2),
    )
    design = np.c_[np.ones(times.size), times] / 0.3
    covariance = np.linalg.inv(np.eye(2) + design.T @ design)
    return simulator, covariance @ design.T @ values / 0.3, covariance


def pulse(x):
    return 1 + np.exp(-((((x + 0.5) % 1 - 0.5) / 0.06) ** 2))


def carried(fields, scores, t0, t1):
    shifts = (1 + 0.03 * scores[:, 1:, None]) * (t1 - t0)
    return np.fft.irfft(np.fft.rfft(fields) * np.exp(-2j * np.pi * np.arange(41) * shifts))


def ring(acceleration, seed, windows=4, readings=80):
    """A pulse of uncertain place and speed. The true one may speed up, which no member can."""
    random = np.random.default_rng(seed)
    times = np.arange(1, readings + 1) * (2 / readings)
    places = 0.2 + times + acceleration * times**2 / 2
    sensors = [8, 36, 64]
    values = random.normal(pulse(X[sensors] - places[:, None]), 0.02)
    simulator = ArraySimulator(
        start=lambda scores: Ensemble(pulse(X - 0.22 - 0.03 * scores[:, :1, None]), RING, (True,)),
        advance=carried,
        observe=lambda fields: fields[:, 0, sensors],
        scores=random.standard_normal((14, 2)),
        record=record_of(times, values, 0.02, windows),
    )
    return simulator, pulse(X - places[-1])


def last_error(simulator, truth):
    return np.sqrt(np.mean((simulator.members.ensemble.fields.mean(axis=0) - truth) ** 2))


@pytest.mark.parametrize(("method", "members", "tolerance"), [(SMOOTHER, 8, 1e-9), (EsMda(), 2000, 0.1)])
def test_a_linear_model_gives_the_bayesian_regression(method, members, tolerance):
    simulator, mean, covariance = line(members)
    method.smooth(simulator)
    spreads = np.sqrt(np.diag(covariance))
    scores = simulator.members.scores
    np.testing.assert_allclose(scores.mean(axis=0) / spreads, mean / spreads, atol=tolerance)
    np.testing.assert_allclose(np.cov(scores.T), covariance, rtol=tolerance)
    assert not simulator.results


def test_a_wrong_model_is_followed_window_by_window_and_ends_nearer_than_es_mda():
    ratios = []
    for seed in range(3):
        ours, truth = ring(0.15, seed)
        rival, _ = ring(0.15, seed)
        SMOOTHER.smooth(ours, seed)
        EsMda().smooth(rival, seed)
        assert ours.results[-1].model_error > 0 and ours.windows_left >= 0
        ratios.append(last_error(ours, truth) / last_error(rival, truth))
    assert np.median(ratios) < 0.6


def test_hundreds_of_windows_do_not_make_a_right_model_look_wrong():
    taken_for_wrong = 0
    for seed in range(5):
        simulator, _ = ring(0, seed, windows=500, readings=500)
        taken_for_wrong += SMOOTHER.smooth(simulator, seed).is_model_wrong
    assert taken_for_wrong <= 1


def test_a_field_of_the_smoother_changes_what_it_does():
    patient, _ = ring(0, seed=0)
    hasty, _ = ring(0, seed=0)
    SMOOTHER.smooth(patient)
    replace(SMOOTHER, fit=replace(SMOOTHER.fit, settled=1e9), least_evidence=1e9, gross_error=1e9).smooth(
        hasty
    )
    assert hasty.windows_left == 20 * 4 - 2 * 4 > patient.windows_left

    capped, _ = ring(0.15, seed=0)
    replace(SMOOTHER, window_updates=replace(SMOOTHER.window_updates, largest_size=0.025)).smooth(capped)
    assert max(result.model_error for result in capped.results) == 0.025


def test_a_model_that_gives_nan_is_not_passed_over():
    simulator, _, _ = line(8)
    simulator._advance = lambda fields, *_: fields * np.nan
    with pytest.raises(DivergenceError, match=r"NaN .* in window 1"):
        SMOOTHER.smooth(simulator)


def test_the_correlation_time_of_an_autoregressive_series_is_that_of_theory():
    noise = np.random.default_rng(0).standard_normal(200_000)
    series = np.convolve(noise, 0.8 ** np.arange(100), "valid")
    assert correlation_time(series, 10) == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.1)
    assert correlation_time(noise, 10) == pytest.approx(1, abs=0.05)


def test_whitening_is_that_of_the_dense_covariance():
    random, lags = np.random.default_rng(0), abs(np.arange(24) - np.arange(24)[:, None])
    sigma, sizes, rows = random.uniform(0.1, 1, 24), random.uniform(0, 2, 24), random.normal(size=(24, 3))
    covariance = np.diag(sigma**2) + np.outer(sizes, sizes) * 0.7**lags
    white, determinant = whiten(rows, sigma, sizes, 0.7)
    np.testing.assert_allclose(white, np.linalg.solve(np.linalg.cholesky(covariance), rows))
    assert determinant == pytest.approx(np.linalg.slogdet(covariance)[1])
