"""Traces from every kind of model, long records, and `analyse --predicted`."""

import logging
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from conftest import bits, cli
from each_model import command, shipped, water

import neural_enkf
from neural_enkf import InputError
from neural_enkf.sensors.tables.probe_files import read_traces
from neural_enkf.sensors.tables.table import Table
from neural_enkf.sensors.traces import JoinedSamples, Rows, TraceReadings


def built_in(name):
    if name == "water":
        case, true, *_ = water(None)
        return case | {"truth": true}, "h", [[6.1, 1.7], [8.3, 2]], 0.25
    case = shipped(f"config/cases/{name}.yaml", estimate=[])
    variable, step = case["observations"]["variable"], float(case["solver"]["time_step"])
    return case, variable, {"building": [[0.35, 0.55], [0.54, 0.5]]}.get(name, [0.53, 0.6]), 20 * step


@pytest.mark.parametrize("name", ["sod", "burgers", "building", "water"])
def test_a_built_in_flows_traces_are_what_it_has_when_it_is_stopped(name):
    case, variable, places, sampling = built_in(name)
    seen = {"variable": variable, "sensors": places, "noise": {"absolute": 1e-9}, "end": 4 * sampling}
    whole, stopped = (
        neural_enkf.run(case | {"members": 8, "observations": seen | times}, method="none")
        for times in ({"interval": 2 * sampling, "sampling": sampling}, {"interval": sampling})
    )
    tolerance = 2e-3 if name == "water" else 1e-5  # whose steps end where it is stopped
    np.testing.assert_allclose(
        whole.trace[0].transpose("trace_time", ...), stopped.predicted[:, 0], atol=tolerance
    )
    np.testing.assert_allclose(whole.trace_observation.T, stopped.observation, atol=tolerance)
    assert np.ptp(stopped.predicted.values, axis=0).max() > 10 * tolerance


def test_readings_are_averaged_and_a_trace_is_read_over_the_same_time():
    times = np.arange(1, 1001) / 1000
    rows = pd.DataFrame({"time": times, "sensor": 0, "value": times**2, "sigma": 0.1})
    lone = pd.DataFrame({"time": [0.3], "sensor": 1, "value": 0.09, "sigma": 0.1})
    window = TraceReadings.of(Rows.of(pd.concat([rows, lone])), 2, np.linspace(0, 1, 5))
    samples = np.linspace(0, 1.01, 333)
    (predicted,), error = window.predict(JoinedSamples.of([(samples, np.c_[samples**2, samples**2])]))
    np.testing.assert_allclose(predicted[window.present], window.values[window.present], atol=1e-5)
    np.testing.assert_allclose(window.sigma[window.present], [0.1 / 250**0.5] * 4 + [0.1])
    assert error.max() < 1e-5

    stairs = (samples[::40], np.c_[samples, samples][::40] // 0.31)
    _, error = window.predict(JoinedSamples.of([stairs]))
    assert error[1, 1] > 0.1


@pytest.mark.slow
def test_a_record_of_a_million_rows_is_averaged_to_what_the_model_resolves(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    case = shipped("config/cases/echo.yaml", members=12)
    case["truth"]["parameters"]["gamma"], seen = 1.4, case["observations"] | {"end": 0.4, "interval": 0.2}
    fine = neural_enkf.run(
        case | {"observations": seen | {"sampling": 5e-4, "noise": {"absolute": 1e-9}}}, method="none"
    )
    times, random = np.arange(1_000_001) * 4e-7, np.random.default_rng(0)
    columns = [
        random.normal(np.interp(times, fine.trace_time, trace), 0.05) for trace in fine.trace_observation
    ]
    np.savetxt(
        tmp_path / "scope.csv",
        np.transpose([times, *columns]),
        "%.7g",
        ",",
        header="time,p0,p1,p2",
        comments="",
    )
    seen |= {"table": tmp_path / "scope.csv", "sampling": None, "noise": {"absolute": 0.05}}
    states = neural_enkf.run(case | {"observations": seen})
    assert (
        "readings at 1,000,000 times" in caplog.text
        and "averaged over 0.0005, which is what the model" in caplog.text
    )
    assert states.trace_time.size == 800 and abs(float(states.p_left[-1, 1].mean()) - 1) < 0.002


@pytest.fixture
def solver(tmp_path, monkeypatch):
    """A command whose probes write at times of their own, seen by two sensors."""
    monkeypatch.chdir(tmp_path)
    case, true, *_ = command(tmp_path)
    case["model"]["traces"] = "probes/*.csv"
    Path("sensors.csv").write_text("name,x,variable,sigma\nfar,0.6,h,0.02\nnear,0.45,h,0.02\n")
    case |= {
        "truth": true,
        "members": 6,
        "observations": {"sensors": "sensors.csv", "times": [0.2, 0.4], "sampling": 0.02},
    }

    def run(output="run", status=0, **model):
        Path("case.yaml").write_text(yaml.safe_dump(case | {"model": case["model"] | model}))
        result = cli("run", "case.yaml", "-o", output, "--threads", 2)
        assert result.exit_code == status, result.stderr
        return result.stderr

    return run


@pytest.mark.slow
def test_a_commands_traces_find_the_front_and_a_stopped_run_repeats_no_step(solver):
    assert "solver runs:" in solver("whole")
    states, steps = bits(Path("whole")), len(Path("calls").read_text().splitlines())
    assert abs(float(states.place[-1, 1].mean()) - 0.3) < 0.003 and list(states.sensor_name) == [
        "far",
        "near",
    ]
    last = pd.read_csv("whole/members/member-003/my state.csv").h
    np.testing.assert_allclose(last, states.h[-1, 1, 3], rtol=1e-6)

    Path("calls").unlink()
    Path("crash-1").touch()
    assert "only 5 members are left" in solver(status=1, least_members=6, retries=0)
    Path("crash-1").unlink()
    solver()
    xr.testing.assert_equal(bits(Path("run")), states)
    assert len(Path("calls").read_text().splitlines()) == steps + 1


def test_traces_that_are_not_written_are_named(solver):
    assert "it wrote no new absent.csv" in solver(status=1, traces="absent.csv", retries=0)


def test_openfoams_probes_are_known_by_their_places_and_fields(tmp_path):
    head = "# Probe 0 (1 2 0.5)\n# Probe 1 (3 2 0.5)\n#  Probe  0  1\n#  Time\n"
    (tmp_path / "p").write_text(head + "0.1  10  30\n0.2  11  31\n")
    (tmp_path / "U").write_text(head + "0.1  (1 2 3)  (4 5 6)\n0.2  (7 8 9)  (0 1 2)\n")
    cells = {"name": ["tap0", "tap1", "speed"], "x": [3, 1, 1], "y": 2, "variable": ["p", "p", "Uy"]}
    sensors = Table.of(pd.DataFrame(cells))
    times, values = read_traces([tmp_path / "p", tmp_path / "U"], sensors)
    assert list(times) == [0.1, 0.2] and values.tolist() == [[30, 10, 2], [31, 11, 8]]
    with pytest.raises(InputError, match="has no trace of the sensor speed"):
        read_traces([tmp_path / "p"], sensors)
    (tmp_path / "p").write_text(head + "0.1  10  -1e+300\n")
    with pytest.raises(InputError, match="line 5: tap0 '-1e\\+300' is no value"):
        read_traces([tmp_path / "p"], sensors.where(np.array([True, False, False])))


def front(x):
    return 1.5 - 0.5 * np.tanh(x / 0.02)


@pytest.fixture
def own_cycle():
    """Fronts that passed two sensors, and are beyond both when the forecast ends."""
    x, times, places = (
        np.linspace(0, 1, 200),
        np.linspace(0, 0.4, 81),
        np.random.default_rng(0).normal(0.3, 0.02, 20),
    )
    sensors = pd.DataFrame({"name": ["a", "b"], "x": [0.4, 0.5], "variable": "h", "sigma": 0.02})
    forecast = xr.Dataset({"h": (["member", "x"], front(x - 0.4 - places[:, None]))}, {"x": x})
    values = front(sensors.x.to_numpy()[:, None] - times - places[:, None, None])
    traces = xr.DataArray(
        values, dims=["member", "sensor", "time"], coords={"sensor": ["a", "b"], "time": times}
    )
    later = np.arange(1, 100) * 0.0071
    table = pd.DataFrame({"time": later, "a": front(0.4 - 0.315 - later), "b": front(0.5 - 0.315 - later)})
    return forecast, table, sensors, traces


def test_one_update_from_traces_moves_a_front_that_no_sensor_sees_any_more(own_cycle, tmp_path):
    forecast, table, sensors, traces = own_cycle
    analysis = neural_enkf.analyse(forecast, table, sensors=sensors, predicted=traces)
    streamed = neural_enkf.analyse(forecast, table, sensors=sensors, predicted=traces, scratch=tmp_path)
    xr.testing.assert_allclose(streamed, analysis)
    places = analysis.h.integrate("x") - 1.4
    assert abs(places.mean() - 0.315) < 0.002 and places.std() < 0.003 and analysis.h.max() < 2.02

    forecast.to_netcdf(tmp_path / "forecast.nc")
    traces.to_dataset("sensor").to_netcdf(tmp_path / "traces.nc")
    table.to_csv(tmp_path / "table.csv", index=False)
    sensors.to_csv(tmp_path / "sensors.csv", index=False)
    for index, own in enumerate(traces):
        own.T.to_pandas().to_csv(tmp_path / f"probes-{index:02d}.csv")
    given = [tmp_path / "forecast.nc", tmp_path / "table.csv", "--sensors", tmp_path / "sensors.csv"]
    for files in (sorted(tmp_path.glob("probes-*")), [tmp_path / "traces.nc"]):
        result = cli(
            "analyse", *given, "--predicted", *files, "-o", tmp_path / "a.nc", "--plot", tmp_path / "a.png"
        )
        assert "traces from 0 to 0.4" in result.stdout and "112 used" in result.stdout and not result.stderr
        xr.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc"), analysis)
        shutil.move(tmp_path / "a.nc", tmp_path / "old.nc")


def test_a_setting_that_the_update_from_traces_cannot_heed_is_named(own_cycle):
    forecast, table, sensors, traces = own_cycle
    given = {"sensors": sensors, "predicted": traces}
    summaries = []
    with pytest.warns(UserWarning, match="place of update: stochastic. The setting inflation has no effect"):
        neural_enkf.analyse(
            forecast, table, **given, method="enkf", settings={"inflation": 1.5}, report=summaries.append
        )
    assert "smoother's update, in the representation of enkf" in summaries[0]
    with pytest.warns(UserWarning, match="method smoother: The setting most_runs has no effect"):
        neural_enkf.analyse(forecast, table, **given, settings={"most_runs": 3})

    warped = neural_enkf.analyse(forecast, table, **given)
    unwarped = neural_enkf.analyse(forecast, table, **given, settings={"warp": False})
    assert abs(warped.h - unwarped.h).max() > 0.01


def test_traces_that_do_not_fit_the_members_are_refused_or_warned_of(own_cycle):
    forecast, table, sensors, traces = own_cycle
    for changes, words in (
        ({"predicted": traces[1:]}, "has traces of 19 members"),
        ({"predicted": traces.assign_coords(time=traces.time + 5)}, "has no reading after 5"),
        ({"predicted": traces.assign_coords(sensor=["a", "c"])}, "no trace of the sensor b"),
        ({"predicted": traces.where(traces.time != 0.1)}, "member 0, row 20: a 'nan' is no value"),
        ({"predicted": traces, "method": "es-mda"}, "cannot use traces"),
        ({"method": "smoother"}, "needs the members' traces"),
    ):
        with pytest.raises(InputError, match=words):
            neural_enkf.analyse(forecast, table, sensors=sensors, **changes)
    early = forecast.roll(x=-40).assign(h=lambda own: own.h.where(own.x < 0.75, 1))
    with pytest.warns(UserWarning, match="in the members' order"):
        neural_enkf.analyse(early, table, sensors=sensors, predicted=traces[::-1, :, :41])


@pytest.mark.slow
def test_a_command_whose_model_is_wrong_goes_on_window_by_window(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case, true, *_ = command(tmp_path)
    case["model"]["traces"] = "probes/*.csv"
    Path("sensors.csv").write_text("name,x,variable,sigma\nfar,0.6,h,0.02\nnear,0.45,h,0.02\n")
    seen = {"sensors": "sensors.csv", "times": [0.2, 0.5], "sampling": 0.02}
    case |= {"truth": true | {"speed": 0.8}, "observations": seen, "forecast_to": 0.55}
    # Two windows are too few to show that the updates predict better, so they are asked for.
    case["methods"] = {"smoother": {"model_error": {"length": 0.3, "displacement": 0.06}}}
    ours, rival = (
        neural_enkf.run(case, method=name, output=name, threads=2) for name in ("smoother", "es-mda")
    )
    errors = [float(abs(run.h[1, 1].mean("member") - run.h_true[1]).mean()) for run in (ours, rival)]
    assert "model_error" in ours and errors[0] < errors[1] and not Path("smoother/restart").exists()
    np.testing.assert_allclose(
        pd.read_csv("smoother/members/member-002/my state.csv").h, ours.h[-1, 1, 2], rtol=1e-6
    )
