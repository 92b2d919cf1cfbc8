"""Lines, functions and uncertain places with every kind of model, and what is special to functions."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from conftest import ROOT, cli
from each_model import gas, shipped, water
from ring import ring

import neural_enkf
from neural_enkf import InputError, SolverError
from neural_enkf.runs.cases.config import Config, RunName

TUBE = {
    "sections": [
        {"length": 0.4, "bore": 0.04, "pressure": "driver", "temperature": 295},
        {"length": 0.6, "bore": 0.04, "pressure": 1e5, "temperature": 295},
    ],
    "cells": 50,
}


def solver_case(folder, probe="0.5", columns="", traces="probes/*"):
    (folder / "template").mkdir(exist_ok=True)
    shutil.copy(ROOT / "tests/data/moving_probe_solver.py", folder / "template/solver.py")
    model = {"template": str(folder / "template"), "state": "state.csv", "traces": traces}
    model["advance"] = f"python -S solver.py {{start}} {{t0}} {{t1}} {probe} {columns}"
    prior = {"start": {"mean": 0.33, "std": 0.03}}
    return {"model": model, "members": 4, "prior": prior, "truth": {"start": 0.3}}


def model_case(kind, folder):
    """Return a case, the variable to read, a place, the ends of a line, and the time to run for."""
    if kind in ("gas", "exact gas"):
        case, true, *_ = gas(folder)
        truth = {"solution": "solver" if kind == "gas" else "exact", "parameters": true}
        return case | {"truth": truth}, "p", [0.55], [[0.2], [0.6]], 0.06
    if kind == "2D gas":
        case = shipped("config/cases/building.yaml", methods={})
        time = 40 * float(case["solver"]["time_step"])
        return case, "p", [0.35, 0.55], [[0.2, 0.7], [0.45, 0.5]], time
    if kind == "water":
        case, true, *_ = water(folder)
        return case | {"truth": true}, "h", [7.3, 1.8], [[6, 1.5], [9, 2]], 0.5
    if kind == "tube":
        case = {
            "tube": TUBE,
            "prior": {"driver": {"mean": 3e5, "std": 0.1, "log": True}},
            "truth": {"driver": 3.2e5},
        }
        return case, "p", [0.6], [[0.3], [0.7]], 5e-4
    if kind == "python":
        return ring(), "q", [0.45], [[0.1], [0.4]], 0.2
    probe = "{place_tap}" if kind == "command" else "0.5"
    traces = "probes/*" if kind == "command" else None
    return solver_case(folder, probe, "beam mean", traces), "h", [0.5], [[0], [1]], 0.2


KINDS = ["gas", "water", "tube", "python", "command", "command without traces"]
KINDS += [pytest.param(kind, marks=pytest.mark.slow) for kind in ("exact gas", "2D gas")]


@pytest.mark.parametrize("kind", KINDS)
def test_each_model_gives_a_line_a_function_and_a_sensor_at_each_members_own_place(kind, tmp_path):
    case, variable, place, (start, end), time = model_case(kind, tmp_path)
    axes = "xy"[: len(place)]
    rows = [
        {"name": "mean"},
        {"name": "tap", "variable": variable, "place_std": 0.03, **dict(zip(axes, place, strict=True))},
        {"name": "beam", "variable": variable, **dict(zip(axes, start, strict=True))},
    ]
    rows[2] |= {f"{axis}2": value for axis, value in zip(axes, end, strict=True)}
    seen = {"sensors": pd.DataFrame(rows).assign(sigma=1e-9), "times": [time / 2, time], "sampling": time / 4}
    seen["functions"] = {"mean": lambda state: state[variable].mean()}
    case |= {"members": 3, "observations": seen, "estimate": [], "methods": {"none": {"traces": True}}}
    states = neural_enkf.run(case, method="none", output=tmp_path / "run").isel(stage=0)

    traces = states.trace.sel(trace_time=states.time, method="nearest")
    fields = states[variable].astype(float)
    if "point" in fields.dims:
        fields = fields.swap_dims(point="x")
    tolerance = 3e-3 * float(fields.max() - fields.min())  # a solver's probe does not interpolate
    own = {axis: states["place_tap" if axes == "x" else f"place_{axis}_tap"] for axis in axes}
    shares = xr.DataArray((np.arange(2000) + 0.5) / 2000, dims="share")
    along = {axis: a + (b - a) * shares for axis, a, b in zip(axes, start, end, strict=True)}
    along["x"] = along["x"].clip(float(states.x[0]), float(states.x[-1]))
    expected = [fields.mean(list(axes)), fields.interp(own), fields.interp(along).mean("share", skipna=False)]
    for sensor, values in enumerate(expected):
        trace = traces.isel(sensor=sensor).transpose(*values.dims)
        np.testing.assert_allclose(trace, values, atol=tolerance, equal_nan=False)
    at_listed_place = fields.interp(dict(zip(axes, place, strict=True)))
    assert abs(expected[1] - at_listed_place).max() > 3 * tolerance
    np.testing.assert_allclose(states.predicted.isel(sensor=0), expected[0], rtol=1e-5)

    true_reading = states.trace_observation.isel(sensor=0, trace_time=-1)
    assert float(true_reading) == pytest.approx(float(states[f"{variable}_true"][-1].mean()), rel=1e-5)


def test_a_built_in_flows_function_is_read_at_each_readings_time(tmp_path):
    case, *_ = model_case("tube", tmp_path)
    seen = {"variable": "p", "sensors": [0.6], "noise": {"absolute": 1}, "times": [6e-4], "sampling": 5e-5}
    case |= {"members": 2, "observations": seen}
    plain = neural_enkf.run(case, method="none").trace[0]
    seen["functions"] = {"same": lambda state: np.interp(0.6, state.x, state.p)}
    traces = neural_enkf.run(case, method="none").trace[0]
    np.testing.assert_allclose(traces.isel(sensor=1), traces.isel(sensor=0), rtol=1e-9)
    np.testing.assert_allclose(traces.isel(sensor=0), plain.isel(sensor=0), atol=0.03 * np.ptp(plain.values))


@pytest.mark.slow
def test_a_solvers_own_probes_are_not_taken_for_what_they_do_not_read(tmp_path):
    sensors = pd.DataFrame({"name": ["tap", "beam"], "x": 0.5, "x2": [None, 1], "variable": "h", "sigma": 1})

    def run(case, sensors):
        seen = {"sensors": sensors, "times": [0.1], "sampling": 0.02}
        shutil.rmtree(tmp_path / "run", ignore_errors=True)
        neural_enkf.run(case | {"observations": seen}, output=tmp_path / "run")

    for listed in (sensors, sensors[1:]):
        with pytest.raises((InputError, SolverError), match="the solver must compute the value itself"):
            run(solver_case(tmp_path), listed)
    with pytest.raises(InputError, match=r"the trace of beam ends at 1\.4"):  # it is the mean of all cells
        run(solver_case(tmp_path, columns="beam"), sensors)
    with pytest.raises(InputError, match=r"write \{place_tap\} for its place"):
        run(solver_case(tmp_path), sensors.assign(place_std=0.01))
    with pytest.raises(InputError, match=r"let the solver write them, and set model\.traces"):
        run(solver_case(tmp_path, traces=None) | {"members": 2}, sensors.assign(decay_time=1))


def excess(state):
    """The pulse's area on the ring."""
    return float(state.q.mean()) - 1


def with_function(function, **observations):
    sensors = pd.DataFrame({"name": ["area"], "sigma": 0.001})
    seen = {"sensors": sensors, "functions": {"area": function}, "times": [0.1]}
    return ring(observations=seen | observations, estimate=["height"])


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("enkf", {}),
        ("enkf", {"update": "etkf", "localisation": 0.1}),
        ("morphing", {}),
        ("morphing", {"localisation": 0.1}),
        ("smoother", {}),
        pytest.param("chain", {}, marks=pytest.mark.slow),
    ],
)
def test_a_function_may_be_the_only_sensor(method, settings):
    case = with_function(excess) | {"methods": {method: settings}}
    states = neural_enkf.run(case, method=method).isel(cycle=0)
    heights = states.height.sel(stage="analysis")
    assert abs(heights.mean() - 1) < 0.04 and heights.std() < 0.03
    areas = states.q.mean("x") - 1
    np.testing.assert_allclose(states.predicted.isel(sensor=0), areas, atol=1e-6)
    before, after = np.sqrt(((areas - states.observation.item()) ** 2).mean("member"))
    assert after < 0.3 * before


def test_a_filter_takes_points_lines_and_functions_together_on_a_built_in_flow(tmp_path):
    case, true, *_ = gas(tmp_path)
    sensors = {"name": ["tap", "beam", "mass"], "x": [0.7, 0.3, None], "x2": [None, 0.9, None]}
    sensors = pd.DataFrame(sensors | {"variable": ["p", "rho", None], "sigma": 0.002})
    seen = {"sensors": sensors, "times": [0.05], "correlation_length": 0.01}
    seen["functions"] = {"mass": lambda state: state.rho.mean()}
    states = neural_enkf.run(case | {"truth": true, "observations": seen}, method="morphing").isel(cycle=0)
    errors = abs(states.predicted.mean("member") - states.observation) / 0.002
    assert errors[0, 1:].min() > 5 and errors[1].max() < 4
    assert list(states.sensor_variable.values) == ["p", "rho", "mass"]


def test_a_function_sees_the_states_parameters_as_an_update_changes_them():
    def start(parameters):
        return ring()["model"]["start"](parameters).assign(height=parameters["height"])

    sensors = pd.DataFrame(
        {"name": ["area", "tap"], "x": [None, 0.8], "variable": [None, "q"], "sigma": 0.01}
    )
    case = with_function(lambda state: state.height, sensors=sensors)
    case |= {"model": {"start": start, "advance": lambda state, t0, t1, parameters: state}}
    states = neural_enkf.run(case | {"parameters": ["height"]}, method="morphing")
    heights = states.predicted[0, 1, :, 0]
    assert abs(heights.mean() - states.observation[0, 0]) < 0.01 and 0.005 < heights.std() < 0.02


def test_a_function_cannot_spoil_the_state():
    def spoiler(state):
        area = excess(state)
        state.q.values[:] = 0
        return area

    for method in ("enkf", "es-mda"):
        runs = [neural_enkf.run(with_function(each), method=method) for each in (excess, spoiler)]
        np.testing.assert_array_equal(runs[0].q, runs[1].q)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("return state.missing", "which the sensor area reads, raised AttributeError"),
        ("return float('nan')", "which the sensor area reads, gave nan"),
        ("return state.q", r"which the sensor area reads, must return one number"),
        ("return None", r"which the sensor area reads, must return one number"),
        ("return (", "cannot be loaded"),
    ],
)
@pytest.mark.parametrize("method", ["enkf", "smoother"])
def test_a_functions_fault_names_its_file(body, cause, method, tmp_path):
    (tmp_path / "own.py").write_text(f"def area(state):\n    {body}\n")
    with pytest.raises(InputError, match=rf"own\.py: the function area,? {cause}"):
        neural_enkf.run(with_function(f"{tmp_path}/own.py:area"), method=method)


def test_a_member_that_blows_up_is_lost_and_its_function_is_not_blamed():
    case = with_function(lambda state: state.q.values.mean(), sampling=0.05)
    usual = case["model"]["advance"]

    def advance(state, t0, t1, parameters):
        return usual(state, t0, t1, parameters) * (np.nan if parameters["height"] < 0.7 else 1)

    case["model"] = case["model"] | {"advance": advance}
    heights = neural_enkf.run(case, method="none").height[0, 0]
    assert heights.isnull().any() and heights.min() >= 0.7


def test_functions_that_do_not_fit_the_list_are_refused():
    sensors = pd.DataFrame({"name": ["area", "other"], "sigma": 1})
    for changes, cause in [
        ({"functions": {"area": "no-function"}}, r"must be like sensors\.py:mass"),
        ({"functions": {"area": "gone.py:f"}}, r"functions\.area: there is no file"),
        ({"functions": {"area": excess, "more": excess}}, "'more' is no sensor's name"),
        ({"sensors": sensors}, "'other' is not in observations.functions"),
        ({"sensors": sensors[:1].assign(place_std=0.1)}, "reads a function, and has no place_std"),
    ]:
        with pytest.raises(InputError, match=cause):
            neural_enkf.run(with_function(excess, **changes), method="smoother")


def test_a_run_with_a_table_depends_on_the_functions_file_and_reports_without_it(tmp_path):
    case, *_ = model_case("tube", tmp_path)
    (tmp_path / "own.py").write_text("def peak(state):\n    return state['T'].max()\n")
    (tmp_path / "sensors.csv").write_text(
        "name,x,x2,variable,sigma\npeak,,,,0.5\nbeam,0.5,0.9,p,200\ntap,0.6,,p,200\n"
    )
    seen = {"sensors": "sensors.csv", "functions": {"peak": "own.py:peak"}, "times": [5e-4]}
    case |= {"members": 6, "estimate": ["driver"]}
    path = tmp_path / "case.yaml"
    path.write_text(yaml.safe_dump(case | {"observations": seen | {"sampling": 5e-5}}))
    readings = neural_enkf.run(path, method="none").trace_observation
    table = pd.DataFrame(readings.values.T, readings.trace_time.values, readings.sensor_name.values)
    table.rename_axis("time").to_csv(tmp_path / "table.csv")

    case["reference"] = case.pop("truth")
    path.write_text(
        yaml.safe_dump(case | {"observations": seen | {"table": "table.csv", "withheld": ["peak"]}})
    )
    driver = neural_enkf.run(path, output=tmp_path / "run").driver[-1, 1]
    assert abs(driver.mean() - 3.2e5) < 3.5 * driver.std(ddof=1) < 3000
    assert "peak along withheld traces" in (tmp_path / "run/scores.csv").read_text()

    def fingerprint():
        return Config().experiment(RunName(str(path), method="smoother")).fingerprint

    before = fingerprint()
    (tmp_path / "own.py").write_text("def peak(state):\n    return 0\n")
    assert fingerprint() != before
    (tmp_path / "own.py").unlink()
    assert cli("report", tmp_path / "run").exit_code == 0
