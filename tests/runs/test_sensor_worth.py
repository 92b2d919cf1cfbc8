"""The worth of a run's sensors and candidates, against running again, and in its files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import cli
from ring import measured, ring

import neural_enkf
from neural_enkf.api import _experiment
from neural_enkf.errors import InputError
from neural_enkf.reports.worth import worth_lines
from neural_enkf.runs.results import Result
from neural_enkf.runs.running import run_experiment

PARAMETERS = ["height", "place", "speed"]
PLACES = pd.DataFrame(
    {
        "name": ["a", "<b>", "007", "near", "<i>far"],
        "x": [0.3, 0.55, 0.95, 0.32, 0.1],
        "variable": "q",
        "sigma": [0.02, 0.05, 0.03, 0.04, 0.02],
    }
)
CANDIDATES = PLACES[3:]
ARRIVALS = pd.DataFrame({"x": [0.6, 0.8], "variable": "q", "threshold": 1.4, "sigma": 0.003})


def listed(sensors=PLACES[:3], **observations):
    seen = {"sensors": sensors, "interval": 0.5, "sampling": 0.025, "end": 1}
    return ring(members=10, check=False, observations=seen | observations)


def observing(case, **changes):
    return case | {"observations": case["observations"] | changes}


def result_of(case, method="smoother"):
    return run_experiment(_experiment(case, method, 0), None)


@pytest.mark.parametrize("method", ["smoother", pytest.param("least-squares", marks=pytest.mark.slow)])
def test_the_factors_are_those_of_running_again(method):
    def spreads(*withheld):
        states = result_of(listed(PLACES, withheld=list(withheld)), method).states
        return np.array([states[name][-1, 1].std() for name in PARAMETERS])

    # A parameter that is not stored counts all the same.
    result = result_of(listed(candidates=CANDIDATES) | {"estimate": ["place"]}, method)
    usual = spreads(*CANDIDATES.name)
    without = [spreads(name, *CANDIDATES.name) / usual for name in PLACES.name[:3]]
    added = [spreads("<i>far") / usual, spreads("near") / usual]
    assert np.max(without) > 2 and np.min(added) < 0.7
    # Each run also estimates its readings' errors anew, from only 40 for each sensor, which moves a spread.
    np.testing.assert_allclose(result.sensor_worth[PARAMETERS], without, rtol=0.15)
    np.testing.assert_allclose(result.candidate_worth[PARAMETERS], added, rtol=0.15)


def with_wrong_model():
    return observing(ring(truth={"gain": 0.3}, members=8, check=False), end=1.5, correlation_length=0.2)


def with_table():
    return measured(neural_enkf.run(ring(members=4), method="none")) | {"members": 8, "truth": None}


def with_faults_and_arrivals():
    sensors = PLACES[:3].assign(zero_std=0.02)
    return listed(sensors, arrivals=ARRIVALS, clock={"std": 0.005}, withheld=["007"]) | {"forecast_to": 1.5}


@pytest.mark.parametrize(
    ("make", "method"),
    [(with_wrong_model, "smoother"), (with_table, "es-mda"), (with_faults_and_arrivals, "smoother")],
)
def test_candidates_change_nothing_else(make, method):
    case = make()
    plain = result_of(case, method)
    result = result_of(observing(case, candidates=CANDIDATES), method)
    assert ("model_error" in plain.states) == (make is with_wrong_model)
    assert ("added model error" in worth_lines(result)) == (make is with_wrong_model)
    # A product of matrices may round differently with more sensors, so the corrected traces are only close.
    apart = ["seconds", "trace"]
    xr.testing.assert_equal(
        result.states.drop_dims("candidate_name").drop_vars(apart), plain.states.drop_vars(apart)
    )
    xr.testing.assert_allclose(result.states.trace, plain.states.trace, rtol=1e-12)
    pd.testing.assert_frame_equal(result.metrics, plain.metrics)
    assert list(result.candidate_worth.index) == list(CANDIDATES.name)
    assert (result.candidate_worth < 1).all(axis=None) and (result.sensor_worth >= 1 - 1e-9).all(axis=None)
    if make is with_faults_and_arrivals:
        assert list(result.sensor_worth.index) == ["a", "<b>", "arrival 1", "arrival 2"]
        assert list(result.sensor_worth.columns) == [*PARAMETERS, "clock"]


def test_a_candidate_has_its_own_variable_and_unit_and_its_readings_are_averaged_too(tmp_path):
    sections = [
        {"length": 1, "bore": 0.05, "pressure": "driver", "temperature": 293},
        {"length": 2, "bore": 0.05, "pressure": 1e5, "temperature": 293},
    ]
    sensors = pd.DataFrame({"name": ["p1"], "x (m)": 2.0, "variable": "p", "sigma": 4000})
    (tmp_path / "new.csv").write_text(
        "name,x (mm),variable,sigma,unit\ntwin,2000,p,4,kPa\nflow,2500,u,5,m/s\n"
    )
    seen = {"sensors": sensors, "candidates": tmp_path / "new.csv", "end": 0.004, "sampling": 2e-6}
    case = {
        "tube": {"sections": sections, "cells": 60},
        "members": 8,
        "prior": {"driver": {"mean": 5e5, "std": 0.1, "log": True}},
        "truth": {"driver": 5.2e5},
        "observations": seen | {"interval": 0.002},
    }
    result = result_of(case)
    assert result.states.sizes["trace_time"] < 500 and not result.metrics.variable.str.contains("u at").any()
    assert result.candidate_worth.driver["twin"] == pytest.approx(np.sqrt(0.5), rel=0.01)
    assert result.candidate_worth.driver["flow"] < 0.9


def test_the_files_and_the_page_have_the_worth(tmp_path):
    neural_enkf.run(listed(candidates=CANDIDATES), output=tmp_path)
    result = Result(tmp_path)
    table = pd.read_csv(tmp_path / "sensor_worth.csv", dtype={"sensor": str})
    factors = table.set_index(["change", "sensor", "parameter"])["spread factor"]
    assert len(factors) == 15
    assert factors["removed", "007", "speed"] == pytest.approx(result.sensor_worth.speed["007"])
    assert factors["added", "near", "place"] == pytest.approx(result.candidate_worth.place["near"])
    result.close()

    (tmp_path / "report.html").unlink()
    assert cli("report", tmp_path).exit_code == 0
    page = (tmp_path / "report.html").read_text()
    assert "The sensor a matters most" in page and "The best candidate is &lt;i&gt;far" in page
    assert "<b>" not in page and "<i>" not in page and "No usable reading" not in page


def test_too_few_members_and_a_filter_say_that_they_cannot_rank(caplog):
    caplog.set_level("INFO")
    case = listed(candidates=CANDIDATES) | {"members": 6}
    assert "spread_without_sensor" not in neural_enkf.run(case, method="es-mda")
    assert "cannot be ranked: 6 members are too few" in caplog.text
    assert neural_enkf.run(case, method="enkf").sizes["sensor"] == 3
    assert "enkf is a filter, and cannot rank them" in caplog.text


@pytest.mark.parametrize(
    ("candidates", "cause"),
    [
        (CANDIDATES.assign(name=["A", "z"]), "row 3: name 'A' is given twice"),
        (CANDIDATES.assign(sigma=[1, 0]), "row 4: sigma '0' must be a number above zero"),
        (CANDIDATES.assign(zero_std=1), "has no use for a candidate"),
        (CANDIDATES.assign(variable="w"), "candidates, row 3"),
        (CANDIDATES.drop(columns="x"), "candidates"),
        (CANDIDATES[:0], "lists no candidate"),
        ("nowhere.csv", "observations.candidates: there is no file"),
    ],
)
def test_a_wrong_table_of_candidates_is_refused(candidates, cause):
    with pytest.raises(InputError, match=cause):
        neural_enkf.run(listed(candidates=candidates))


def test_candidates_need_the_times_of_other_sensors():
    with pytest.raises(InputError, match="there are only arrivals"):
        neural_enkf.run(ring(observations={"arrivals": ARRIVALS, "end": 1, "candidates": CANDIDATES}))
