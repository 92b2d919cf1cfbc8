"""Trials, on a linear model whose posterior Kalman's theory gives."""

import inspect
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
import yaml
from conftest import COMMAND, ROOT, cli, heed_ctrl_c, wait_for
from each_model import command, gas, python, water
from scipy import integrate, stats

import neural_enkf
from neural_enkf import InputError
from neural_enkf.methods.updates.kalman import stochastic
from neural_enkf.runs.trials.scores import crps_with_noise

X = np.linspace(0, 1, 11)
FORM = xr.Dataset({"q": ("x", X)}, {"x": X})
PLACES = np.array([0.1, 0.5, 0.9])
SIGMA = 0.2


def start(parameters):
    return FORM.copy(data={"q": parameters["level"] + parameters["slope"] * X})


def advance(state, t0, t1, parameters):
    if parameters["level"] > parameters["limit"]:
        raise RuntimeError("the level is too high")
    return FORM.copy(data={"q": state.q.values + parameters["rise"] * (t1 - t0)})


def line(observations=(), **changes):
    """A straight line, which three sensors read once. The one in the middle is withheld."""
    seen = {
        "variable": "q",
        "sensors": PLACES,
        "noise": {"absolute": SIGMA},
        "times": [1],
        "withheld": ["q1"],
    }
    return {
        "model": {"start": start, "advance": advance, "retries": 0},
        "members": 30,
        "prior": {"level": {"mean": 0, "std": 1}, "slope": {"mean": 0, "std": 1}},
        "known": {"rise": 0, "limit": 100},
        "estimate": ["level", "slope"],
        "laws": "none",
        "observations": seen | dict(observations),
    } | changes


def kalman_spreads():
    operator = np.array([[1, 0.1], [1, 0.9]]) / SIGMA
    return np.sqrt(np.diag(np.linalg.inv(np.eye(2) + operator.T @ operator)))


def tried(case, caplog, **arguments):
    caplog.set_level("INFO")
    caplog.clear()
    return neural_enkf.trial(case, **arguments), caplog.text


def test_on_a_linear_model_the_trials_give_kalmans_answer(tmp_path, caplog):
    table, said = tried(line(members=8, forecast_to=2), caplog, count=60, method="smoother", output=tmp_path)
    assert list(table)[:6] == ["trial", "parameter", "truth", "estimate", "spread", "covered"]
    assert table.trial.tolist() == np.repeat(range(60), 2).tolist()
    for (name, rows), spread in zip(table.groupby("parameter"), kalman_spreads(), strict=True):
        assert rows.spread.median() == pytest.approx(spread, rel=0.01)
        assert stats.kstest(rows.truth, "norm").pvalue > 0.01
        assert stats.kstest((rows.estimate - rows.truth) / spread, "norm").pvalue > 0.01
        assert f"You may quote {name} with its 90% interval" in said

    summary = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    np.testing.assert_allclose(summary["share of the prior's"], kalman_spreads(), rtol=0.01)
    assert (summary["coverage low"] < 0.9).all() and (summary["coverage high"] > 0.9).all()
    readings = pd.read_csv(tmp_path / "readings.csv").groupby("kind").mean(numeric_only=True)
    assert readings.readings.to_dict() == {"later": 3, "withheld": 1}
    np.testing.assert_allclose(readings.coverage, 0.9, atol=0.08)
    expected_crps = SIGMA * np.sqrt(1.5 / np.pi)  # of a Gaussian with the variance of the noise and the mean
    assert readings.crps["withheld"] == pytest.approx(expected_crps, rel=0.2)
    assert (
        "You may quote the 90% band of q beyond the last analysis" in (tmp_path / "report.html").read_text()
    )
    assert said.index("will take about") < said.index("trials done")


def too_sure(rows, predicted, observed, sigma, random):
    rows = stochastic(rows, predicted, observed, sigma, random)
    return rows.mean(axis=0) + (rows - rows.mean(axis=0)) / 3


def biased(rows, predicted, observed, sigma, random):
    return stochastic(rows, predicted, observed + SIGMA, sigma, random)


def deaf(rows, predicted, observed, sigma, random):
    return rows


@pytest.mark.parametrize(
    ("update", "words"),
    [
        (too_sure, "Do not quote level as it is: its interval is too narrow"),
        (biased, "Do not quote level as it is: the estimate is biased. It is too high"),
        (deaf, "Do not quote level as measured: the data do not determine it"),
    ],
)
def test_a_method_that_is_broken_on_purpose_is_found_out(update, words, caplog):
    _, said = tried(line(methods={"enkf": {"update": update}}), caplog, count=25, method="enkf")
    assert words in said and "You may quote level" not in said


def test_the_crps_is_the_integral_that_defines_it():
    members = np.array([[0.3], [-1.0], [2.0]])

    def squared_gap(x):
        return (stats.norm.cdf(x, members, 0.5).mean() - (x > 0.7)) ** 2

    exact = integrate.quad(squared_gap, -9, 9, points=[0.7])[0]
    assert crps_with_noise(members, np.array([0.7]), np.array([0.5])) == pytest.approx(exact)


def test_nature_makes_the_readings_with_its_own_model_and_the_same_truths(caplog):
    case = line(members=8)
    plain = neural_enkf.trial(case, count=12, method="smoother")
    nature = line(known={"rise": 0.5, "limit": 100})
    risen, said = tried(case, caplog, count=12, method="smoother", nature=nature)
    np.testing.assert_array_equal(risen.truth, plain.truth)
    assert "Do not quote level as it is: the estimate is biased" in said
    assert (risen.estimate - plain.estimate)[risen.parameter == "level"].median() == pytest.approx(
        0.5, abs=0.05
    )


def test_natures_sensors_are_matched_by_name_and_may_have_other_units_and_faults():
    def with_unit(parameters):
        state = start(parameters).assign_coords(x=("x", X, {"units": "m"}))
        return state.assign(q=state.q.assign_attrs(units="m"))

    def kept(state, t0, t1, parameters):
        return state

    def case_with(sensors):
        seen = {"sensors": pd.DataFrame(sensors | {"variable": "q"}), "times": [1]}
        return line(members=8, model={"start": with_unit, "advance": kept}) | {"observations": seen}

    case = case_with({"name": ["a", "b"], "x": [0.1, 0.9], "unit": "m", "sigma": 1e-3})
    sensors = {"name": ["spare", "b", "a"], "x": [0.5, 0.9, 0.1], "unit": "mm", "sigma": 1}
    table = neural_enkf.trial(case, count=3, method="smoother", nature=case_with(sensors))
    np.testing.assert_allclose(table.estimate, table.truth, atol=0.01)
    table = neural_enkf.trial(case, count=3, method="smoother", nature=case_with(sensors | {"zero_std": 500}))
    assert not table.covered.any()

    # The truths of the sensors' own parameters are in the case's units, whichever nature has.
    faulty = pd.DataFrame({"name": ["a", "b"], "x": [0.1, 0.9], "unit": "m", "sigma": 0.01})
    faulty = faulty.assign(zero_std=0.5, gain_std=0.1, place_std=0.01)
    in_mm = (faulty.set_index(["name", "unit"]) * 1000).reset_index().assign(unit="mm", gain_std=0.1)
    faulty_case = case_with(faulty.to_dict("list")) | {"members": 12}
    nature = case_with(in_mm.rename(columns={"x": "x (mm)"}).to_dict("list"))
    alike = neural_enkf.trial(faulty_case, count=1, method="es-mda")
    table = neural_enkf.trial(faulty_case, count=1, method="es-mda", nature=nature)
    assert {"zero_a", "gain_a", "place_a"} < set(table.parameter)
    np.testing.assert_allclose(table[["truth", "estimate"]], alike[["truth", "estimate"]], atol=1e-4)

    with pytest.raises(InputError, match="nature: observations: has no sensor named a"):
        neural_enkf.trial(case, nature=case_with(sensors | {"name": ["spare", "b", "c"]}))


def test_natures_sensor_must_read_the_same_variable():
    def with_two(parameters):
        return start(parameters).assign(r=lambda state: 2 * state.q)

    def case_reading(variable):
        sensors = pd.DataFrame({"name": ["a"], "x": 0.5, "variable": variable, "sigma": SIGMA})
        model = {"start": with_two, "advance": lambda state, t0, t1, parameters: state}
        return line(members=8, model=model) | {"observations": {"sensors": sensors, "times": [1]}}

    with pytest.raises(InputError, match="the sensor a reads r, and the case's sensor of that name reads q"):
        neural_enkf.trial(case_reading("q"), count=1, method="es-mda", nature=case_reading("r"))


def test_a_tables_times_and_gaps_are_used_and_its_values_are_not():
    def measured(value):
        table = pd.DataFrame({"time": [0.5, 1], "q0": [value, np.nan], "q1": value, "q2": [np.nan, value]})
        return line({"table": table, "times": None, "interval": 1}, members=8)

    table = neural_enkf.trial(measured(0.0), count=2)
    pd.testing.assert_frame_equal(table, neural_enkf.trial(measured(7.0), count=2))
    np.testing.assert_allclose(table.spread, np.tile(kalman_spreads(), 2), rtol=0.01)


def test_declared_faults_are_drawn_and_estimated():
    case = line({"instrument": {"zero_std": 0.5}, "sampling": 0.1}, members=10)
    table = neural_enkf.trial(case, count=10).set_index("parameter")
    assert table.truth["zero_q0"].std() > 0.2
    assert table.covered.mean() > 0.75


def test_errors_that_are_correlated_in_space_are_drawn_so():
    seen = {"sensors": np.linspace(0, 1, 30), "withheld": []}
    nature = line(seen | {"correlation_length": 10})
    case = line(seen, members=8, prior={"level": {"mean": 0, "std": 1}}, estimate=["level"])
    for each in (case, nature):
        each |= {"prior": case["prior"], "estimate": ["level"], "known": each["known"] | {"slope": 0}}
    table = neural_enkf.trial(case, count=12, method="smoother", nature=nature)
    assert (table.estimate - table.truth).std() == pytest.approx(SIGMA, rel=0.5)


def test_a_failed_trial_is_a_result(tmp_path, caplog):
    case = line(members=8, known={"rise": 0, "limit": 0.3})
    table, said = tried(case, caplog, count=10, method="es-mda", output=tmp_path)
    failed = table[table.failure != ""]
    assert len(table) == 20 and 0 < len(failed) < 20
    assert failed.estimate.isna().all() and failed.truth.notna().all() and not failed.covered.any()
    assert (table.failure[table.truth.gt(0.3) & (table.parameter == "level")].str.contains("true run")).all()
    assert f"{len(failed) // 2} of the 10 trials failed" in said and "the level is too high" in said


def test_a_parameter_that_nature_lacks_is_not_judged(caplog):
    def flat(parameters):
        return start(parameters | {"slope": 0})

    nature = line(model={"start": flat, "advance": advance}, estimate=[])
    del nature["prior"]["slope"]
    table, said = tried(line(members=8), caplog, count=2, method="es-mda", nature=nature)
    assert table.covered[table.parameter == "slope"].isna().all()
    assert "There is no truth to judge slope by" in said


def test_trials_resume_and_can_be_extended_and_others_are_set_aside(tmp_path, caplog):
    case = line(members=8)
    whole = neural_enkf.trial(case, count=4, method="es-mda")
    neural_enkf.trial(case, count=3, method="es-mda", output=tmp_path)
    written = (tmp_path / "trials/0000.json").stat().st_mtime_ns
    (tmp_path / "trials/0001.json").write_text("{")
    resumed, said = tried(case, caplog, count=4, method="es-mda", output=tmp_path)
    pd.testing.assert_frame_equal(resumed, whole)
    assert "resuming: 2 of the 4" in said and (tmp_path / "trials/0000.json").stat().st_mtime_ns == written

    other = neural_enkf.trial(case, count=1, method="es-mda", seed=1, output=tmp_path)
    assert other.truth[0] != whole.truth[0]
    assert len(pd.read_csv(tmp_path / "trials-set-aside-1/trials.csv")) == 8


def test_a_case_that_cannot_be_sent_to_a_process_runs_here(caplog):
    lock = threading.Lock()

    def locked(parameters):
        with lock:
            return start(parameters)

    case = line(members=4, model={"start": locked, "advance": advance})
    table, said = tried(case, caplog, count=2, method="es-mda", threads=2)
    assert len(table) == 4 and "one at a time" in said


@pytest.mark.parametrize(
    ("case", "arguments", "words"),
    [
        (line(), {"count": 0}, "count: must be a whole number of at least 1"),
        (line(), {"count": 10**9}, "count: 1,000,000,000 is more than the limit"),
        (line({"withheld": []}, estimate=[]), {}, "a trial has nothing to judge"),
        (line({"sensors": [0.1, 0.5, 7]}), {}, "outside"),
        (line(), {"nature": line(members=1)}, "nature: members"),
    ],
)
def test_a_mistake_is_named_before_any_trial(case, arguments, words):
    with pytest.raises(InputError, match=words):
        neural_enkf.trial(case, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [(gas, "chain"), (gas, "enkf"), (water, "smoother"), (python, "morphing"), (command, None)],
)
def test_any_model_and_method_can_be_tried_in_parallel(model, method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case, _, variable, places, times, sigma = model(tmp_path)
    seen = {"variable": variable, "sensors": np.array(places).tolist(), "noise": {"absolute": sigma}}
    case |= {"observations": seen | {"times": times}, "forecast_to": None}
    table = neural_enkf.trial(case, count=2, method=method, threads=2)
    pd.testing.assert_frame_equal(table, neural_enkf.trial(case, count=2, method=method), rtol=1e-3)
    if method == "enkf":
        assert table.failure.str.contains("diverged").any()
    else:
        prior_std = case["prior"][case["estimate"][0]]["std"]
        assert ((table.estimate - table.truth).abs() < prior_std).all()


@pytest.mark.slow
def test_a_benchmark_and_times_of_arrival_can_be_tried(tmp_path):
    case = yaml.safe_load((ROOT / "config/cases/tanh.yaml").read_text())
    table = neural_enkf.trial(case | {"estimate": list(case["prior"])}, count=2, method="morphing")
    assert not table.failure.any()

    shutil.copytree(ROOT / "examples/blast-energy", tmp_path, dirs_exist_ok=True)
    text = (tmp_path / "blast.yaml").read_text().replace("cells: 800", "cells: 100")
    (tmp_path / "blast.yaml").write_text(text.replace("mean: 1e6, std: 1,", "mean: 4e6, std: 0.3,"))
    table = neural_enkf.trial(tmp_path / "blast.yaml", count=3)
    assert ((table.estimate - table.truth).abs() < 4 * table.spread).all()
    assert (table.spread < 0.02 * table.truth).all()


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def write_line(folder):
    preamble = "import numpy as np, xarray as xr\nX = np.linspace(0, 1, 11)\n"
    preamble += "FORM = xr.Dataset({'q': ('x', X)}, {'x': X})\n"
    (folder / "line.py").write_text(preamble + inspect.getsource(start) + inspect.getsource(advance))
    case = line({"sensors": PLACES.tolist()}, members=8, model={"python": "line.py"})
    (folder / "line.yaml").write_text(yaml.safe_dump(case))


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_command_leaves_no_worker_and_resumes(stop, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_line(tmp_path)
    arguments = ["trial", "line.yaml", "--method", "es-mda", "--threads", "2"]
    process = subprocess.Popen([*COMMAND, *arguments, "--count", "2000"], preexec_fn=heed_ctrl_c)
    try:
        wait_for(Path("line-trials/trials/0003.json"), process)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(stop)
        assert process.wait(60) == (130 if stop == signal.SIGINT else -signal.SIGKILL)
    finally:
        process.kill()
    assert len(workers) >= 2
    deadline = time.monotonic() + 60
    while any(map(is_running, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.05)

    result = cli(*arguments, "--count", 6)
    assert result.exit_code == 0 and "resuming" in result.stderr and "report.html" in result.stdout
    whole = neural_enkf.trial("line.yaml", count=6, method="es-mda")
    np.testing.assert_allclose(pd.read_csv("line-trials/trials.csv").estimate, whole.estimate, rtol=1e-12)


@pytest.mark.slow
def test_each_trial_can_be_a_slurm_job_and_a_lost_job_is_tried_again(tmp_path, monkeypatch):
    """The scheduler is a stand-in, whose sbatch starts the job here. It loses the first one."""
    monkeypatch.chdir(tmp_path)
    write_line(tmp_path)
    run_job = 'touch queue/$$; (SLURM_JOB_ID=$$ sh "$1"; rm queue/$$) >/dev/null 2>&1 &'
    sbatch = f"if ! mkdir lost 2>/dev/null; then {run_job} fi; echo job $$"
    scripts = {"sbatch": sbatch, "srun": "", "squeue": "ls queue"}
    Path("queue").mkdir()
    Path("bin").mkdir()
    for name, script in scripts.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=":")
    monkeypatch.setattr("neural_enkf.models.slurm.RESULT_SECONDS", 0.1)
    monkeypatch.setattr("neural_enkf.models.slurm.QUEUE_SECONDS", 0.1)

    arguments = ["trial", "line.yaml", "--method", "es-mda", "--count", 2, "--slurm", "partition=short"]
    result = cli(*arguments)
    assert result.exit_code == 1 and "1 of the jobs gave no result" in result.stderr
    result = cli(*arguments)
    assert result.exit_code == 0 and "resuming: 1 of the 2" in result.stderr
    assert "--partition=short" in next(Path("line-trials/logs/slurm").glob("*.sh")).read_text()
    here = neural_enkf.trial("line.yaml", count=2, method="es-mda")
    np.testing.assert_allclose(pd.read_csv("line-trials/trials.csv").estimate, here.estimate, rtol=1e-12)
