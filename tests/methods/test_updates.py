"""The updates, against Kalman theory, quadrature and published scores."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import norm

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.methods.representations.pointwise import Identity, Logarithm, NormalScore
from neural_enkf.methods.updates.inflation import AdaptiveInflation, inflate, rotate
from neural_enkf.methods.updates.kalman import etkf, particle, stochastic
from neural_enkf.methods.updates.localisation import Lattice, LocalUpdate
from neural_enkf.methods.updates.sampled import Sampling
from neural_enkf.methods.updates.tempering import Tempering
from neural_enkf.sensors.innovations import has_collapsed
from neural_enkf.sensors.observations import grid_neighbours, weighted_sensors


def temper(update, rows, predict, observed, sigma, steps, random):
    return Tempering(most_steps=steps).apply(update, rows, predict, observed, sigma, random)


def sample(rows, predict, observed, sigma, random):
    sampling = Sampling()
    return sampling.sample(sampling.leading_directions(rows), predict, observed, sigma, random)


def linear_problem(members, observations=3, seed=0):
    random = np.random.default_rng(seed)
    forecast = random.normal(size=(members, 4)) @ random.normal(size=(4, 4)) + 1
    operator = random.normal(size=(observations, 4))
    sigma = random.uniform(0.5, 1.5, observations)
    observed = random.normal(operator @ forecast[0], sigma)
    mean = forecast.mean(axis=0)
    covariance = np.cov(forecast.T)
    gain = covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + np.diag(sigma**2))
    kalman = mean + gain @ (observed - operator @ mean), covariance - gain @ operator @ covariance
    return forecast, operator, observed, sigma, kalman, random


@pytest.mark.parametrize(("update", "steps"), [(stochastic, 1), (stochastic, 12), (particle, 1)])
def test_large_ensembles_agree_with_the_kalman_filter(update, steps):
    forecast, operator, observed, sigma, (mean, covariance), random = linear_problem(200_000)
    analysis, _ = temper(update, forecast, lambda rows: rows @ operator.T, observed, sigma, steps, random)
    np.testing.assert_allclose(analysis.mean(axis=0), mean, atol=0.03)
    np.testing.assert_allclose(np.cov(analysis.T), covariance, atol=0.02, rtol=0.02)


@given(st.integers(2, 12), st.integers(1, 30), st.integers(1, 12), st.integers(0, 10**6))
def test_the_square_root_update_is_the_kalman_filter_however_it_is_tempered(
    members, observations, steps, seed
):
    forecast, operator, observed, sigma, (mean, covariance), random = linear_problem(
        members, observations, seed
    )
    analysis, shares = temper(etkf, forecast, lambda rows: rows @ operator.T, observed, sigma, steps, random)
    assert sum(shares) == pytest.approx(1) and len(shares) <= steps
    np.testing.assert_allclose(analysis.mean(axis=0), mean, atol=1e-8)
    np.testing.assert_allclose(np.cov(analysis.T), covariance, atol=1e-8)


def test_tempering_follows_a_curved_operator_that_one_step_misses():
    forecast = np.random.default_rng(0).normal(size=(50, 1))
    one, _ = temper(etkf, forecast, np.exp, np.exp([2.0]), np.array([0.05]), 1, None)
    many, _ = temper(etkf, forecast, np.exp, np.exp([2.0]), np.array([0.05]), 12, None)
    assert abs(many.mean() - 2) < 0.02 < 0.3 < abs(one.mean() - 2)


def lorenz_96(members, analyse):
    """The mean RMSE in the setting of Sakov and Oke (2008), whose scores DAPPER lists."""

    def step(x, dt=0.05):
        def f(x):
            return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

        a = f(x)
        b = f(x + dt / 2 * a)
        c = f(x + dt / 2 * b)
        return x + dt / 6 * (a + 2 * b + 2 * c + f(x + dt * c))

    random = np.random.default_rng(0)
    truth = np.eye(40)[0]
    errors = []
    ensemble = truth + 0.03 * random.normal(size=(members, 40))
    for _ in range(3000):
        truth = step(truth)
        ensemble = analyse(step(ensemble), random.normal(truth), random)
        errors.append(np.sqrt(np.mean((ensemble.mean(axis=0) - truth) ** 2)))
    return np.mean(errors[400:])


@pytest.mark.slow
def test_the_stochastic_filter_meets_dappers_score_on_lorenz_96():
    def analyse(forecast, observed, random):
        return inflate(forecast, stochastic(forecast, forecast, observed, np.ones(40), random), 1.06, 0)

    assert lorenz_96(40, analyse) == pytest.approx(0.22, abs=0.015)


@pytest.mark.slow
def test_the_local_filter_meets_dappers_score_with_seven_members_and_the_global_one_is_lost():
    def filter_with(update):
        def analyse(forecast, observed, random):
            analysis = update(forecast, forecast, observed, np.ones(40), random)
            return rotate(inflate(forecast, analysis, 1.04, 0), random)

        return analyse

    ring = Geometry.of_grid([np.arange(40.0)], periods=[40.0])
    local = LocalUpdate(Lattice(ring, radius=4), ring.nodes, ring.nodes)
    assert lorenz_96(7, filter_with(local)) == pytest.approx(0.22, abs=0.015)
    assert lorenz_96(7, filter_with(etkf)) > 2


@pytest.mark.parametrize(("members", "observations"), [(2, 1), (10, 3), (30, 40), (200, 3)])
def test_the_sampled_update_is_the_kalman_filter_on_a_linear_problem(members, observations):
    forecast, operator, observed, sigma, (mean, covariance), random = linear_problem(members, observations)
    blends, shares = sample(forecast, lambda draws: draws @ forecast @ operator.T, observed, sigma, random)
    assert sum(shares) == pytest.approx(1)
    np.testing.assert_allclose((blends @ forecast).mean(axis=0), mean, atol=0.01)
    np.testing.assert_allclose(np.cov((blends @ forecast).T), covariance, atol=0.01, rtol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_the_sampled_update_agrees_with_quadrature_on_a_front_between_two_sensors(seed):
    def read(fronts):
        return 0.5 + 0.5 * np.tanh((fronts - [0.4, 0.5]) / 0.002)

    random = np.random.default_rng(seed)
    observed = np.array([1.0, 0.0])
    sigma = np.full(2, 0.02)
    fronts = random.normal(0.6, 0.1, (30, 1))
    places = np.linspace(0, 1, 20_001)
    density = norm.pdf(places, fronts.mean(), fronts.std(ddof=1))
    density *= norm.pdf(observed, read(places[:, None]), sigma).prod(axis=1)
    mean = np.average(places, weights=density)
    spread = np.sqrt(np.average((places - mean) ** 2, weights=density))
    blends, _ = sample(fronts, lambda draws: read(draws @ fronts), observed, sigma, random)
    assert (blends @ fronts).mean() == pytest.approx(mean, abs=0.2 * spread)
    assert (blends @ fronts).std(ddof=1) == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("too_narrow", [1, 2, 2.8])
def test_adaptive_inflation_restores_part_of_a_missing_spread_and_leaves_a_sound_one(too_narrow):
    random = np.random.default_rng(0)
    factors = []
    for _ in range(50):
        predicted = random.normal(size=(100, 80)) / too_narrow
        observed = random.normal(0, 1.005, 80)
        factors.append(AdaptiveInflation().factor(predicted, observed, np.full(80, 0.1)))
    assert max(1, 0.65 * too_narrow) <= np.median(factors) <= too_narrow


@pytest.mark.parametrize("update", [stochastic, etkf])
def test_memory_is_linear_in_the_state_and_the_observations(update):
    random = np.random.default_rng(0)
    forecast = random.normal(size=(10, 50_000))
    tracemalloc.start()
    update(forecast, forecast, forecast[0], np.ones(50_000), random)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 12 * forecast.nbytes


def test_inflation_and_relaxation_set_the_spread_and_keep_the_mean():
    random = np.random.default_rng(0)
    forecast = random.normal(size=(9, 5))
    analysis = 0.1 * random.normal(size=(9, 5))
    inflated = inflate(forecast, analysis, 1.2, 0.25)
    np.testing.assert_allclose(inflated.std(0), 1.2 * (0.25 * forecast.std(0) + 0.75 * analysis.std(0)))
    np.testing.assert_allclose(inflated.mean(0), analysis.mean(0))
    pooled = inflate(forecast, analysis, 1, 1, pooled=True)
    np.testing.assert_allclose(
        pooled.std(0) / analysis.std(0), np.sqrt(forecast.var(0).sum() / analysis.var(0).sum())
    )


@pytest.mark.parametrize("kind", [Identity, Logarithm, NormalScore])
def test_pointwise_representations_lose_nothing(kind):
    fields = np.random.default_rng(0).integers(1, 6, (7, 2, 30)) - np.array([[0.0], [3.0]])  # with ties
    representation = kind(Ensemble(fields, Geometry.of_grid([np.arange(30.0)]), (True, False)))
    np.testing.assert_allclose(representation.decode(representation.rows), fields, atol=1e-12)
    np.testing.assert_allclose(
        representation.decode(representation.rows, np.array([4, 9])), fields[..., [4, 9]], atol=1e-12
    )
    representation, rows = representation.spelled_out(representation.rows)
    assert (representation.decode(rows - 9)[:, 0].min() > 0) == (kind is not Identity)


@given(st.integers(1, 3), st.integers(0, 10**6))
def test_sensors_interpolate_as_scipy_does(dimensions, seed):
    random = np.random.default_rng(seed)
    axes = [np.cumsum(random.uniform(0.1, 1, n)) for n in (5, 3, 4)[:dimensions]]
    field = random.normal(size=[axis.size for axis in axes])
    positions = np.array([random.uniform(axis[0], axis[-1], 6) for axis in axes])
    neighbours = grid_neighbours(Geometry.of_grid(axes[::-1]), positions[::-1])
    read = weighted_sensors(np.ones(6, int), *neighbours)(np.array([[0 * field.ravel(), field.ravel()]]))
    np.testing.assert_allclose(read[0], RegularGridInterpolator(axes, field)(positions.T), atol=1e-12)


def test_the_collapse_warning_tells_an_overconfident_ensemble_from_a_sound_one():
    sound = np.random.default_rng(0).normal(size=(500, 12))
    assert not any(map(has_collapsed, sound))
    assert np.mean([has_collapsed(5 * row) for row in sound]) > 0.95
    assert not has_collapsed(np.append(sound[0], 1e6))
