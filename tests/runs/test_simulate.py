"""One plain run of a case."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from conftest import ROOT, cli
from each_model import command, gas, python, shipped, water
from ring import X, pulse, ring

import neural_enkf
from neural_enkf import InputError, SolverError

SHOT = ROOT / "examples/oscilloscope/shot.yaml"


def test_the_fields_and_traces_are_the_exact_ones_with_no_noise():
    simulation = neural_enkf.simulate(ring(), {"speed": 0.5})
    np.testing.assert_allclose(simulation.time, [0.5, 1, 1.5, 2])
    np.testing.assert_allclose(
        simulation.q, pulse(X - 0.2 - 0.5 * simulation.time.values[:, None]), atol=1e-6
    )
    times = 0.025 * np.arange(1, 81)
    np.testing.assert_allclose(simulation.trace_time, times)
    exact = np.array([np.interp([0.1, 0.45, 0.8], X, pulse(X - 0.2 - 0.5 * time)) for time in times])
    np.testing.assert_allclose(simulation.trace.transpose("trace_time", "sensor"), exact, atol=1e-6)
    assert simulation.parameter_speed == 0.5 and simulation.parameter_place == 0.2


def test_with_no_truth_a_parameter_has_its_priors_mean_and_no_prior_is_needed():
    case = ring() | {"truth": None}
    assert neural_enkf.simulate(case).parameter_place == 0.25
    with pytest.raises(InputError, match="there is no truth to observe"):
        neural_enkf.run(case)
    tube = shipped(SHOT, prior={}, estimate=[], known={"driver": 6e5, "friction": 1})
    tube["observations"] = {"variable": "p", "sensors": [2], "noise": {"absolute": 1}, "times": [0.001]}
    assert neural_enkf.simulate(tube).p.max() == pytest.approx(6e5, rel=1e-3)
    with pytest.raises(InputError, match="prior: is missing"):
        neural_enkf.run(tube | {"truth": {}})


@pytest.mark.parametrize("model", [gas, water, python, command])
def test_it_is_the_true_run_of_a_twin_experiment(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case, true, variable, places, times, sigma = model(tmp_path)
    seen = {"variable": variable, "sensors": np.array(places).tolist(), "noise": {"absolute": 1e-9 * sigma}}
    case |= {"members": 2, "truth": true, "observations": seen | {"times": times}, "check": False}
    case["forecast_to"] = None
    simulation = neural_enkf.simulate(case)
    twin = neural_enkf.run(case, method="none", output="run")
    np.testing.assert_allclose(simulation[variable], twin[f"{variable}_true"], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(simulation.trace.T, twin.observation, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("kind", ["tube", "water"])
def test_a_model_in_si_units_takes_places_in_any_unit_of_length(kind, tmp_path):
    if kind == "tube":
        case = shipped(SHOT)
        sensors = pd.DataFrame({"name": ["a"], "x": 2.0, "variable": "p", "sigma": 1})
    else:
        case, *_ = water(tmp_path)
        sensors = pd.DataFrame({"name": ["a"], "x": 7.3, "y": 1.8, "variable": "h", "sigma": 1})
    in_cm = sensors.assign(x=100 * sensors.x).rename(columns={"x": "x (cm)"})
    case |= {"observations": {"sensors": in_cm, "times": [0.002]}, "forecast_to": None}
    assert neural_enkf.simulate(case).sensor_x.item() == pytest.approx(sensors.x[0])


def test_a_flow_that_does_not_move_has_its_one_state():
    simulation = neural_enkf.simulate("tanh")
    assert simulation.sizes["cycle"] == simulation.sizes["trace_time"] == 1


def test_the_sensors_faults_are_parameters_too():
    case = ring()
    case["observations"] |= {"instrument": {"zero_std": 0.1, "gain_std": 0.1}}
    ideal = neural_enkf.simulate(case).trace
    faulty = neural_enkf.simulate(case, {"zero_q1": 0.5, "gain_q1": 2}).trace
    np.testing.assert_allclose(faulty.sel(sensor="q1"), 2 * ideal.sel(sensor="q1") + 0.5)
    np.testing.assert_array_equal(faulty.sel(sensor="q0"), ideal.sel(sensor="q0"))


def test_the_command_writes_what_a_measured_record_shows(tmp_path):
    values = ["driver=6e5", "friction=1.3", "clock=0.0021"]
    for name in ("shot.csv", "shot.nc"):
        assert cli("simulate", SHOT, *values, "-o", tmp_path / name).exit_code == 0
    traces = pd.read_csv(tmp_path / "shot.csv", index_col="time")
    measured = pd.read_csv(SHOT.with_name("scope.csv"), skiprows=1, index_col=0)
    assert list(traces) == ["CH1 (Pa)", "CH2 (Pa)", "CH3 (Pa)"]
    assert np.std(traces.values / 1e5 - measured.values) < 0.045
    simulation = xr.load_dataset(tmp_path / "shot.nc")
    assert simulation.p.units == "Pa"
    np.testing.assert_allclose(simulation.trace.T, traces.values)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["drivr=1"], "drivr"),
        (["driver"], "'driver' is not of the form NAME=NUMBER"),
        (["driver=nan"], "driver: must be a finite number"),
        (["driver=-1"], "pressure: must be above 0"),
        (["-o", "out.txt"], "must be a file that ends in .nc or .csv"),
        (["-o", SHOT.with_name("scope.csv")], "is the case's observations.table, and would be overwritten"),
    ],
)
def test_a_mistake_is_named(words, message, tmp_path):
    result = cli("simulate", SHOT, "-o", tmp_path / "out.nc", *words)
    assert result.exit_code == 2 and message in result.stderr and not list(tmp_path.iterdir())


def test_a_solver_that_fails_leaves_its_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    case, _, variable, _, times, sigma = command(tmp_path)
    case["observations"] = {
        "variable": variable,
        "sensors": [0.5],
        "noise": {"absolute": sigma},
        "times": times,
    }
    Path("case.yaml").write_text(yaml.safe_dump(case))
    Path("crash-8").touch()
    with pytest.raises(SolverError, match="cycle 2") as raised:
        neural_enkf.simulate("case.yaml")
    assert "the solver blew up" in Path(str(raised.value).rpartition("see ")[2]).read_text()
