"""The verdict on runs whose readings or priors have one known fault, and on their sound control."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT, cli

import neural_enkf
from neural_enkf.reports.checks.estimates import estimates_table
from neural_enkf.reports.run_tables import parameters_as_text
from neural_enkf.reports.verdict import verdict
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.results import Result
from neural_enkf.runs.running import run_experiment

X = np.linspace(0, 1, 201)
PLACES = {"A": 0.3, "B": 0.45, "C": 0.6, "D": 0.75}
TIMES = np.arange(1, 61) / 60
SIGMA = 0.01
PRIOR = {"height": {"mean": 0.9, "std": 0.15}, "speed": {"mean": 0.76, "std": 0.04}}


def pressure(x, time, height=1.0, speed=0.8):
    """A front that runs into a gas at the pressure 2, with a hump behind it."""
    behind = 0.1 + speed * time - x
    return 2 + height * (0.5 + 0.5 * np.tanh(behind / 0.03) + 0.5 * np.exp(-(((behind - 0.15) / 0.06) ** 2)))


def model(values=lambda parameters: (parameters["height"], parameters["speed"])):
    def state(time, parameters):
        field = ("x", pressure(X, time, *values(parameters)), {"units": "bar"})
        return xr.Dataset({"p": field}, {"x": ("x", X, {"units": "m"})})

    return {"start": lambda given: state(0, given), "advance": lambda _, t0, t1, given: state(t1, given)}


def record(**changed):
    """Return the sensors' readings, of which some are given without their noise."""
    clean = {name: pressure(x, TIMES) for name, x in PLACES.items()} | changed
    noise = np.random.default_rng(1).normal(0, SIGMA, (TIMES.size, len(PLACES)))
    return pd.DataFrame(clean) + noise


def case(readings=None, sigma=SIGMA, **changes):
    readings = record() if readings is None else readings
    rows = readings.assign(time=TIMES).melt("time", var_name="name")
    table = rows.assign(x=rows.name.map(PLACES), variable="p", sigma=sigma)
    seen = {"table": table, "interval": 0.5, "withheld": ["B"], "time_unit": "ms"}
    prior = changes.get("prior", PRIOR)
    keys = {"model": model(), "members": 12, "prior": prior, "estimate": list(prior), "observations": seen}
    return keys | {"check": False, "baseline": True} | changes


def run(folder, method="es-mda", **changes):
    """Return a run that is held in memory, so that a test can change it."""
    config = Config()
    experiment = config.experiment(RunName(config.add(case(**changes)), method=method))
    stored = run_experiment(experiment, folder)
    result = Result(folder, (stored.states.load(), stored.metrics))
    result.blind = stored.baseline()
    result.blind.states.load()
    stored.close()
    return result


def said(result, check, grade="bad"):
    chosen = [each for each in verdict(result) if each.check == check and each.grade == grade]
    return " ".join(f"{each.headline} {each.detail}" for each in chosen)


def number_after(words, text):
    return float(re.search(words + r" ([-+]?[\d.]+(e[-+]\d+)?)", text)[1].rstrip("."))


@pytest.fixture(scope="module")
def sound_run(tmp_path_factory):
    return run(tmp_path_factory.mktemp("sound"), "smoother")


@pytest.fixture
def sound(sound_run):
    """A copy of the control, whose stored values a test may change."""
    result = Result(sound_run.folder, (sound_run.states.copy(deep=True), sound_run.metrics))
    result.blind = sound_run.blind
    return result


def test_the_control_has_only_good_lines_with_its_peak_and_its_arrival(sound):
    assert {each.grade for each in verdict(sound)} == {"good"}
    text = said(sound, "withheld", "good")
    assert number_after("peak is", text) == pytest.approx(3.5, abs=0.03)
    assert number_after("front arrives at", text) == pytest.approx((0.45 - 0.1) / 0.8, abs=0.005)
    assert " bar" in text and " ms" in text


def decayed(x, decay_time):
    fine = np.linspace(0, 1, 2001)
    jumps = np.diff(pressure(x, fine))
    return np.array([2 + np.sum((jumps * np.exp((fine[1:] - t) / decay_time))[fine[1:] <= t]) for t in TIMES])


AT_C = pressure(PLACES["C"], TIMES)


@pytest.mark.parametrize(
    ("values", "words", "size"),
    [
        (AT_C + 0.2, "zero_std of", 0.2),
        (2 + 1.15 * (AT_C - 2), "gain_std of", 0.15),
        (2 - 0.5 * (AT_C - 2), "wrong sign, with a gain of", -0.5),
        (2 + 10 * (AT_C - 2), "has a gain of", 10),
        (AT_C + 0.2 * TIMES, "drift_std of", 0.2),
        (pressure(0.62, TIMES), "place_std of about", 0.02),
        (decayed(0.6, 1.5), "decay_time of about", 1.5),
    ],
    ids=["zero", "gain", "sign", "probe", "drift", "place", "decay"],
)
def test_a_sensors_fault_is_named_with_its_size(tmp_path, values, words, size):
    result = run(tmp_path, "least-squares", readings=record(C=values))
    (finding,) = [each for each in verdict(result) if each.check == "sensor"]
    assert (finding.subject, finding.grade) == ("C", "bad")
    tolerance = 0.35 if "place" in words else 0.2  # a place also needs the front's speed
    assert number_after(words, f"{finding.headline} {finding.detail}") == pytest.approx(size, rel=tolerance)


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        (
            record().rename(columns={"A": "C", "C": "A"}),
            "The sensor (A|C) and the sensor (A|C) seem to be swapped",
        ),
        (record().assign(C=record().C.clip(upper=3.2)), "C is clipped at 3.2 bar.*saturation_high"),
        (record() - 1.95, "A, B, C and D read 0 at first.*barg"),
        (record() + 1.013, "A, B, C and D read an atmosphere too much"),
        (record().assign(C=14.5 * record().C), "C reads about 10 times.*another unit"),
    ],
    ids=["swapped", "clipped", "gauge", "absolute", "psi"],
)
def test_a_gross_fault_is_named_whatever_the_fit(tmp_path, readings, words):
    assert re.search(words, said(run(tmp_path, readings=readings), "sensor"))


def test_noise_far_above_the_sigma_is_measured(tmp_path):
    text = said(run(tmp_path, sigma=SIGMA / 8), "noise")
    assert number_after("the noise is", text) == pytest.approx(8, rel=0.25)


def test_a_withheld_sensor_that_strays_is_not_dropped(sound):
    sound.states.trace_observation[1] = sound.blind.states.trace[0, :, 1].mean("member")
    assert "Worse than no assimilation, at the withheld sensor B" in said(sound, "gain")


def test_quiet_readings_do_not_hide_a_missed_crest(sound):
    sound.states.trace_observation[1, 37] += 1.0
    (finding,) = [each for each in verdict(sound) if each.check == "withheld"]
    assert number_after("band holds", finding.detail) > 80 and finding.grade == "bad"
    assert "too narrow at the withheld sensor B" in said(sound, "band")


def test_an_estimate_on_a_bound_is_not_called_determined(tmp_path):
    result = run(tmp_path, prior=PRIOR | {"height": {"mean": 0.8, "std": 0.15, "high": 0.97}})
    assert "height rests on its upper bound, 0.97" in said(result, "bound")
    assert not said(result, "determined", "good")


def test_an_estimate_far_outside_its_prior_is_named(tmp_path):
    result = run(tmp_path, "least-squares", prior=PRIOR | {"height": {"mean": 0.7, "std": 0.05}})
    assert number_after("which is", said(result, "prior")) == pytest.approx(6, abs=0.3)


def test_a_sign_that_the_readings_cannot_tell_is_a_second_solution(tmp_path):
    squared = model(lambda given: (given["root"] ** 2, given["speed"]))
    prior = {"root": {"mean": 0.1, "std": 1}, "speed": {"mean": 0.8, "std": 0.005}}
    result = run(tmp_path, "least-squares", model=squared, prior=prior, members=20)
    assert "second solution, with another mode of root" in said(result, "solutions")


def test_members_in_two_groups_and_a_spread_of_zero_are_named(sound):
    sound.states.height[-1, 1, :5] *= -1
    sound.states.speed[-1, 1] = 0.8
    assert "height has two modes" in said(sound, "solutions")
    assert "The spread of speed is zero" in said(sound, "spread")


def test_fewer_members_than_parameters_are_named(tmp_path):
    prior = PRIOR | {f"idle{index}": {"mean": 0, "std": 1} for index in range(10)}
    assert "12 cannot span 12 parameters" in said(run(tmp_path, prior=prior), "members")


def test_lost_members_are_tied_to_their_parameter(tmp_path):
    def fragile(given):
        if given["height"] < 0.85:
            raise RuntimeError("too weak")
        return given["height"], given["speed"]

    result = run(tmp_path, model=model(fragile), members=20)
    assert "they are those with a low height" in said(result, "members")


def test_a_run_that_loses_too_many_members_names_their_parameter(tmp_path):
    def fragile(given):
        if given["speed"] > 0.74:
            raise RuntimeError("too fast")
        return given["height"], given["speed"]

    with pytest.raises(neural_enkf.SolverError, match=r"all those with speed above 0\.7[0-3]"):
        run(tmp_path, model=model(fragile), members=20)


def test_a_member_that_blew_up_is_named(sound):
    sound.states.trace[1, 3, :, 40:] = 1e9
    assert "blew up in member 3." in said(sound, "members")


def with_model_error(result, misfit, parts):
    """Make a sound run look like one whose model misses a wave of this size, with two parts' heights."""
    states = result.states
    height = float(states.height[-1, 1].mean())
    states.coords["fitted_parameter"] = ["height", "speed"]
    states.coords["part"] = ["the first half", "the second half"]
    states["trace_model"] = states.trace[1] + misfit * np.sin(25 * states.trace_time + states.sensor_x * 40)
    states["model_error"] = ("cycle", [0.0, 0.0])
    states["systematic"] = ("fitted_parameter", [0.0015, 0.0])
    states["part_estimate"] = (("part", "fitted_parameter"), [[height + part, 0.8] for part in parts])
    states["part_spread"] = xr.full_like(states.part_estimate, 0.0005)


def test_the_note_on_model_error_tells_a_slight_misfit_from_a_gross_one(sound):
    with_model_error(sound, misfit=0.03, parts=(0, 0))
    assert re.search(r"slight model error.*0.0015 for height \(1% of", said(sound, "model", "open"))
    assert estimates_table(sound).systematic.tolist() == [0.0015, 0]
    with_model_error(sound, misfit=0.6, parts=(0, 0))
    assert "gross model error" in said(sound, "model")


def test_parts_that_disagree_are_bad_only_beyond_the_spread(sound):
    with_model_error(sound, misfit=0.03, parts=(-0.002, 0.002))
    assert "disagree about height" in said(sound, "parts", "open")
    with_model_error(sound, misfit=0.03, parts=(-0.05, 0.05))
    assert re.search("from the first half, and .* from the second half", said(sound, "parts"))


def test_changed_totals_and_an_unsettled_fit_are_given(sound):
    sound.states.coords["total"] = ["mass", "energy"]
    sound.states["total_change"] = (("cycle", "total"), [[0.1, 0], [0.85, -0.02]])
    sound.states.attrs["unsettled_fit"] = 1
    assert "the total mass by +85.00% and the total energy by -2.00%" in said(sound, "totals")
    assert "has not settled" in said(sound, "fit", "open")


def test_the_files_hold_the_pages_verdict_the_given_prior_and_the_units(tmp_path):
    keys = case()
    keys["observations"]["table"] = keys["observations"]["table"].assign(zero_std=0.02)
    states = neural_enkf.run(keys, method="es-mda", output=tmp_path)
    table = pd.read_csv(tmp_path / "verdict.csv")
    page = (tmp_path / "report.html").read_text()
    assert list(table.columns) == ["check", "subject", "grade", "text"]
    assert re.findall(r'<li class="(\w+)">', page) == table.grade.tolist()
    assert table.subject[table.check == "withheld"].tolist() == ["B"]

    parameters = pd.read_csv(tmp_path / "parameters.csv", index_col=0)
    given = parameters.loc[["height", "zero_A"], ["prior", "prior spread"]]
    assert given.to_numpy().tolist() == [[0.9, 0.15], [0, 0.02]]
    assert json.loads(states.attrs["units_by_name"])["x"] == "m"
    assert "zero_A (bar)" in page and "p along used traces (bar)" in page


def test_an_estimate_with_a_large_offset_keeps_its_digits(sound):
    sound.states["height"] = sound.states.height + 5_300_000
    shown = float(parameters_as_text(sound).posterior["height"])
    assert shown == pytest.approx(float(sound.states.height[-1, 1].mean()), abs=2e-4, rel=0)


def test_a_released_smoother_gets_a_verdict_that_counts_no_used_reading_as_a_test(tmp_path):
    shutil.copytree(ROOT / "tests/data/release-smoother", tmp_path, dirs_exist_ok=True)
    assert cli("report", tmp_path).exit_code == 0
    table = pd.read_csv(tmp_path / "verdict.csv", index_col="check")
    assert "a cycle ahead" not in table.text["band"] and "model error" in table.text["model"]
