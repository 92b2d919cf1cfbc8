"""The verdicts on the paper's claims, and the measures behind them."""

from types import SimpleNamespace

import numpy as np
import pytest
from conftest import bits, cli
from scipy.stats import norm

from neural_enkf.errors import InputError
from neural_enkf.runs.cases.config import Config
from neural_enkf.runs.results import Result
from studies.claims.claim import Claim, claims_table
from studies.claims.networks import fitting_error_in_sigmas, shock_places
from studies.claims.runs import Runs, ratio
from studies.claims.tanh import count_peaks, distance_from_gaussian
from studies.parameter_update import parameter_update_scores
from studies.twin import Twin


def stored(method, seed, rmse, diverged=False):
    experiment = SimpleNamespace(case_name="sod", variant="baseline", method_name=method, seed=seed)
    return SimpleNamespace(experiment=experiment, rmse=rmse, diverged=diverged)


def test_a_good_median_does_not_hide_a_lost_seed():
    claim = Claim("§1", "It falls.", "share left", {0: [0.1, 0.2], 1: [0.2, 0.3], 7: [0.3, 9.0]}, high=0.5)
    *_, test, median, worst, verdict, _ = claims_table([claim]).splitlines()[-1].split("|")
    assert (test, median, worst) == (" share left: at most 0.5 ", " 0.20, 0.30 ", " 0.30, 9 ")
    assert verdict == " **holds on 2 of 3**, not on seed 7 "


def test_the_worst_value_may_lie_on_either_side():
    claim = Claim("", "", "", {0: [0.4, 1.0], 1: [1.0, 3.0], 2: [1.9, 1.1]}, low=0.5, high=2)
    assert claim.worst.tolist() == [0.4, 3.0]
    assert claim.failed_seeds == [0, 1]


def test_a_run_that_diverged_fails_the_claim():
    runs = Runs([stored("chain", 0, 0.1), stored("chain", 1, 0.1, diverged=True)])
    claim = Claim("", "", "", runs.measure(lambda run: run.rmse, "sod"), high=1)
    assert claim.failed_seeds == [1]
    assert "| 0.10 | diverged |" in claims_table([claim])


def test_two_methods_are_compared_seed_by_seed():
    runs = Runs([stored("chain", 0, 2), stored("chain", 1, 8), stored("other", 1, 4), stored("other", 5, 1)])
    other, chain = (runs.measure(lambda run: run.rmse, "sod", method) for method in ("other", "chain"))
    assert ratio(other, chain) == {1: 0.5}
    with pytest.raises(InputError, match="no run of sod, A1, chain"):
        runs.of("sod", variant="A1")


def test_a_mixture_has_two_peaks_and_is_far_from_gaussian():
    random = np.random.default_rng(0)
    gaussian = random.standard_normal(10_000)
    mixture = 0.1 * gaussian + random.choice([-1, 1], 10_000)
    assert (count_peaks(gaussian), count_peaks(mixture)) == (1, 2)
    assert distance_from_gaussian(gaussian) < 0.02
    # Half of the mixture lies below about -0.75, where a Gaussian has less than a quarter.
    assert distance_from_gaussian(mixture) == pytest.approx(0.5 - norm.cdf(-0.8), abs=0.03)


def test_the_shock_is_found_behind_a_higher_contact():
    def density(contact, shock):
        cells = np.arange(100)
        return np.select([cells <= contact, cells <= shock], [0.43, 0.27], 0.125)

    members = np.array([density(40, 70), density(55, 81) + 0.02])
    assert shock_places(members, density(50, 75)).tolist() == [70, 81]


def test_the_fits_readings_are_those_of_the_stored_fits(tmp_path):
    cli("run", "tanh", "-o", tmp_path)
    states = bits(tmp_path).isel(cycle=0)
    expected = states.h_fit.interp(x=states.sensor_x)
    np.testing.assert_allclose(states.predicted_fit, expected, atol=1e-6)
    assert 0 < fitting_error_in_sigmas(Result(tmp_path)) < 0.3


def test_updating_a_parameter_that_the_field_is_linear_in_is_the_enkf(tmp_path, small_case):
    prior = {"left": {"mean": 1.1, "std": 0.1}, "right": {"mean": 0.25, "std": 0.05}}
    case = small_case("tanh", prior=prior)
    cli("run", case, "--method", "enkf", "--seed", 3, "-o", tmp_path / "enkf")
    enkf = Result(tmp_path / "enkf")
    scores = parameter_update_scores(Twin(enkf.case, seed=3))
    assert scores.rmse.item() == pytest.approx(enkf.last("rmse", "h"), rel=1e-4)
    assert scores.spread.item() == pytest.approx(enkf.last("spread", "h"), rel=1e-4)


def test_the_blasts_claims_have_twenty_seeds():
    runs = Config().runs("reproduction", "more-seeds")
    for method in ("chain", "none"):
        assert {run.seed for run in runs if (run.case, run.method) == ("blast", method)} == set(range(20))
