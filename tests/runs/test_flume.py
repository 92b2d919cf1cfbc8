"""The measured dam break, and model error."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import bits, cli, small_flume

import neural_enkf
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.methods.model_error import smooth_noise
from neural_enkf.runs.cases.config import Config
from neural_enkf.runs.cases.priors import Gaussian
from neural_enkf.runs.checkpoints import Checkpoints
from neural_enkf.runs.results import Result
from neural_enkf.sensors.tables.downloads import local_copy
from studies.flume import coverage_table, errors_table, forecast_scores


def run(case, folder, *options):
    result = cli("run", case, "-o", folder, *options)
    assert result.exit_code == 0, result.stderr
    return Result(folder)


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.skipif(
    not all(map(local_copy, Config().case("flume").observations.table)),
    reason="needs the flume's measurements: run the flume once, or set NEURAL_ENKF_DATA",
)
def test_the_flume_finds_its_parameters_and_improves_the_withheld_gauges(tmp_path):
    def medians(method):
        runs = [run("flume", tmp_path / f"{method}{n}", "--method", method, "--seed", n) for n in range(3)]
        assert all(result.states.h.min() >= 0 for result in runs)
        return pd.DataFrame(map(forecast_scores, runs)).median()

    ours, blind = medians("morphing"), medians("none")
    assert abs(ours.level - 0.4) <= 0.03 and 0.007 <= ours.manning <= 0.014
    assert ours.G6 <= 0.55 * blind.G6 and ours.velocities <= 0.8 * blind.velocities


@pytest.mark.slow
def test_neither_the_withheld_gauges_nor_the_reference_reach_the_filter(tmp_path):
    first = run(small_flume(tmp_path), tmp_path / "first", "--method", "morphing").states
    case = small_flume(tmp_path, reference__level=9)
    table = pd.read_csv(tmp_path / "flume/gauges.csv")
    table.iloc[:, 6:] *= 0.5
    table.to_csv(tmp_path / "flume/gauges.csv", index=False)
    second = run(case, tmp_path / "second", "--method", "morphing", "--threads", 2).states
    kept = ["h", "u", "v", "level", "manning"]
    xr.testing.assert_equal(first[kept], second[kept])
    assert not first.level[0, 0].equals(first.level[0, 1]) and not first.observation.equals(
        second.observation
    )
    # The mean of the readings within 0.1 s of 3 s.
    assert first.observation[0, 5] == pytest.approx(2 * table.G6[:2].mean())


@pytest.mark.slow
@pytest.mark.slow
def test_an_interrupted_flume_resumes_to_the_same_bits(tmp_path, monkeypatch):
    case, save = small_flume(tmp_path), Checkpoints.save
    options = "--method", "morphing-model-error"
    run(case, tmp_path / "whole", *options)

    def save_and_stop(self, name, value):
        save(self, name, value)
        if name.startswith("members"):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", save_and_stop)
        assert cli("run", case, "-o", tmp_path / "cut", *options).exit_code == 130
    assert "resuming after cycle 1" in cli("run", case, "-o", tmp_path / "cut", *options).stderr
    xr.testing.assert_identical(bits(tmp_path / "whole"), bits(tmp_path / "cut"))


@pytest.mark.slow
def test_model_error_widens_the_stored_forecast_and_leaves_the_banks_dry(tmp_path):
    case = small_flume(tmp_path)
    results = [run(case, tmp_path / m, "--method", m) for m in ("none", "morphing", "morphing-model-error")]
    plain, noisy = (result.states.isel(cycle=0, stage=0) for result in results[1:])
    assert float((noisy.u - plain.u).where(plain.h > 0.05).std()) == pytest.approx(0.1, rel=0.2)
    assert ((noisy.h == 0) | (plain.h != 0)).all() and noisy.h.min() == 0
    assert errors_table(results).splitlines()[2].count("(1.00)") == 3

    last = results[1].states.isel(cycle=-1, stage=0, sensor=5)
    inside = abs(last.predicted.mean() - last.observation) <= 1.645 * last.predicted.std(ddof=1)
    assert coverage_table(results).splitlines()[3].split(" | ")[2].startswith("100%" if inside else "0%")


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"water__gate": 40}, "water: gate: must be inside"),
        (
            {"water__solids": [[[1, 1], [1.001, 1], [1, 1.001]]]},
            "water.solids.0: holds the centre of no cell",
        ),
        ({"water__bed": [[1, 0], [0, 1]]}, "must rise"),
        ({"prior__manning__log": False}, "prior.manning: must not be negative"),
        ({"prior__manning__mean": -4}, "mean is the median"),
        ({"observations__withheld": ["G7"]}, "'G7' is no sensor's name"),
        (
            {"methods__morphing__model_error": {"length": 1, "std": {"p": 1}}},
            "unknown variable 'p'; known: h",
        ),
    ],
)
def test_a_mistake_in_the_case_is_named(tmp_path, change, cause):
    result = cli("run", small_flume(tmp_path, **change), "--method", "morphing", "-o", tmp_path / "run")
    assert result.exit_code == 2 and cause in result.stderr


def test_a_logarithmic_prior_has_its_median_and_its_scores():
    prior, random = Gaussian(mean=0.018, std=0.4, log=True), np.random.default_rng(0)
    values = np.array([prior.draw(0, random) for _ in range(4000)])
    assert np.median(values) == pytest.approx(0.018, rel=0.03) and np.log(values).std() == pytest.approx(
        0.4, rel=0.03
    )
    np.testing.assert_allclose(prior.scores(values), np.log(values / 0.018) / 0.4, atol=1e-9)
    np.testing.assert_allclose(prior.values(prior.scores(values)), values)


@pytest.mark.parametrize("period", [None, 10.0])
def test_the_noise_has_the_correlation_that_was_asked_for(period):
    geometry = Geometry.of_grid([np.arange(100) / 10], periods=[period])
    noise = smooth_noise(geometry, 0.5, 3000, np.random.default_rng(0))
    distances = geometry.distances(geometry.nodes[:, :1], geometry.nodes)[0]
    np.testing.assert_allclose(np.cov(noise.T)[0], np.exp(-(distances**2) / 0.5), atol=0.15)


def test_model_error_adds_to_the_variance_as_in_the_kalman_filter():
    x, random = np.linspace(0, 1, 20), np.random.default_rng(0)
    forecast = xr.Dataset({"q": (("member", "x"), np.outer(random.normal(0, 1, 2000), x**0))}, {"x": x})
    table = pd.DataFrame({"x": [x[7]], "variable": "q", "value": 3.0, "sigma": 1.0})
    settings = {"update": "etkf", "model_error": {"length": 0.1, "std": {"q": 2}}}
    at_sensor = neural_enkf.analyse(forecast, table, method="enkf", settings=settings).q[:, 7]
    assert [at_sensor.mean(), at_sensor.var()] == pytest.approx([3 * 5 / 6, 5 / 6], rel=0.03)


def test_a_twin_experiment_takes_model_error_too(tmp_path, small_case):
    case = small_case(methods__morphing__model_error={"length": 0.1, "std": {"p": 0.5}})
    first = run(case, tmp_path, "--method", "morphing").states.isel(cycle=0, stage=0)
    assert first.p.min() > 0 and first.p[:, -1].std() > 0.02
