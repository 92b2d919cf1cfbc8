"""A filter's parameters are constants unless they are given a drift, and have a systematic error."""

import logging

import numpy as np
import pytest
from ring import ring

import neural_enkf
from neural_enkf.methods.updates.constants import SystematicError, without_inflation
from neural_enkf.methods.updates.inflation import widened
from neural_enkf.methods.updates.kalman import etkf
from neural_enkf.runs.cases.priors import Gaussian, Prior
from neural_enkf.runs.checkpoints import Checkpoints


def often_read(truth=(), **changes):
    seen = {"variable": "q", "sensors": [0.1, 0.3, 0.45, 0.6, 0.8, 0.95], "noise": {"absolute": 0.02}}
    return ring(truth=truth, observations=seen | {"interval": 0.125, "end": 2}, **changes)


def test_a_constant_gets_kalmans_answer_for_an_independent_error_of_the_state():
    """The state is twice the constant, and its variance is inflated ninefold before it is read."""
    random = np.random.default_rng(0)
    constant = random.standard_normal((12, 1))
    constant = (constant - constant.mean()) / constant.std(ddof=1)
    rows = widened(np.hstack([constant, 2 * constant]), 3)
    analysis = etkf(rows, rows[:, 1:], np.array([5.0]), np.array([2.0]), random)

    new = without_inflation(constant, analysis[:, :1], 3, constant, random)

    gain = 2 / (9 * 4 + 4)
    assert new.mean() == pytest.approx(gain * 5)
    assert new.var(ddof=1) == pytest.approx(1 - gain * 2)
    assert np.cov(new[:, 0], analysis[:, 1])[0, 1] == pytest.approx(2 - gain * 9 * 4)


def test_too_few_members_for_uncorrelated_noise_still_get_noise_with_no_mean():
    random = np.random.default_rng(0)
    before = random.standard_normal((3, 4))
    new = without_inflation(before, widened(before, 2), 2, before, random)
    np.testing.assert_allclose(new.mean(axis=0), before.mean(axis=0))


def test_only_scatter_beyond_the_spreads_is_systematic():
    proposals = np.array([[0.05, 0.5], [-0.05, -0.5]])
    errors = SystematicError(factor=1).of(proposals, np.full((2, 2), 0.3), np.zeros(2))
    np.testing.assert_allclose(errors, [0, 0.4])


@pytest.mark.parametrize("settings", [{"inflation": 1.3}, {"relaxation": 0.9, "rotation": True}])
def test_no_inflation_widens_a_constant_that_no_reading_shows(settings):
    case = often_read(check=False, methods={"enkf": settings | {"update": "etkf"}})
    case["prior"] |= {"idle": {"mean": 0, "std": 1}}
    case["truth"] |= {"idle": 0}
    case["estimate"] += ["idle"]
    spreads = neural_enkf.run(case, method="enkf").idle.std("member").values
    assert (spreads[:-1, 1] <= 1.2 * spreads[:-1, 0]).all()
    assert spreads[-2, 1] < spreads[0, 0]


def test_a_wrong_model_leaves_a_systematic_error_in_the_last_members():
    """The true pulse speeds up, so the early readings and the late ones disagree about its speed."""
    right = neural_enkf.run(often_read(), method="morphing")
    wrong = neural_enkf.run(often_read(truth={"gain": 0.05}, forecast_to=2.25), method="morphing")
    assert wrong.fitted_parameter.values.tolist() == ["place", "height", "speed"]

    def share(states):
        return float(states.systematic.sel(fitted_parameter="speed") / states.speed[-1, 1].std(ddof=1))

    assert share(right) < 0.7 < 0.9 < share(wrong) < 1
    np.testing.assert_array_equal(wrong.speed[-1, 1], wrong.speed.sel(cycle=16, stage="analysis"))
    assert abs(wrong.height[-1, 1].mean() - 1) < 0.15


def test_a_drift_lets_a_filter_follow_a_parameter():
    case = often_read(truth={"gain": 0.05})
    case["prior"]["speed"]["drift"] = 0.08
    states = neural_enkf.run(case, method="morphing")
    assert states.speed[-1, 1].mean() == pytest.approx(1.1, abs=0.03)
    assert states.systematic.sel(fitted_parameter="speed") == 0


@pytest.mark.parametrize("log", [False, True])
def test_the_steps_of_a_record_add_up_to_the_drift(log):
    gaussians = {"a": Gaussian(mean=5, std=0.1, drift=0.2, log=log), "b": Gaussian(mean=0, std=1)}
    prior = Prior(gaussians, {}, 2, seed=0)
    assert prior.drifting == ["a"]
    random = np.random.default_rng(0)
    scores = np.zeros((4000, 2))
    for share in (0.5, 0.3, 0.2):
        scores = prior.drifted(scores, prior.names, share, random)
    a, b = prior.values(scores).T
    assert (np.log(a) if log else a).std() == pytest.approx(0.2, rel=0.04)
    assert not b.any()


def test_a_bound_reflects_a_drift():
    gaussian = Gaussian(mean=0.5, std=10, low=0, high=1, drift=1)
    scores = gaussian.moved(gaussian.scores(np.array([0.1, 0.5, 0.9])), np.array([-0.3, 0.2, 0.3]))
    np.testing.assert_allclose(gaussian.values(scores), [0.2, 0.7, 0.8])


def test_es_mda_warns_that_it_knows_no_drift(caplog):
    case = ring()
    case["prior"]["speed"]["drift"] = 0.01
    with caplog.at_level(logging.WARNING):
        neural_enkf.run(case, method="es-mda")
    assert "prior.speed.drift: es-mda holds every parameter constant" in caplog.text


def test_a_filter_resumes_to_the_same_bits_with_its_totals_and_estimates(tmp_path, monkeypatch):
    monkeypatch.setattr("neural_enkf.reports.pictures.run_pictures.draw_run", lambda *_: None)
    case = ring(
        truth={"gain": 0.15}, methods={"morphing": {"model_error": {"length": 0.2, "std": {"q": 0.02}}}}
    )
    del case["observations"]["sampling"]
    case["prior"]["speed"]["drift"] = 0.05
    save = Checkpoints.save

    def save_and_stop(self, name, value):
        save(self, name, value)
        if name == "members-0002":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "save", save_and_stop)
        neural_enkf.run(case, method="morphing", output=tmp_path)
    resumed = neural_enkf.run(case, method="morphing", output=tmp_path)
    whole = neural_enkf.run(case, method="morphing")
    for name in ("q", "speed", "height", "total_change", "systematic"):
        np.testing.assert_array_equal(resumed[name], whole[name])
