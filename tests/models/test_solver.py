"""A user's solver in the loop."""

import os
import shutil
import signal
import subprocess
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from conftest import COMMAND, ROOT, bits, cli, edit_yaml, heed_ctrl_c, wait_for
from mlflow import MlflowClient

from neural_enkf.models.placeholders import commands_in, filled
from neural_enkf.runs.cases.priors import Gaussian
from neural_enkf.sensors.series import read_series
from neural_enkf.sensors.settings import Observing

CASE = """
model:
  template: the template
  start: python -S front_solver.py start {place}
  advance: python -S front_solver.py advance {t0} {t1} {speed} {member}
  state: my state.csv
members: 10
prior:
  place: {mean: 0.25, std: 0.05}
  speed: {mean: 0.7, std: 0.3, low: 0, high: 1.5}
estimate: [place, speed]
observations: {table: gauges.csv, withheld: [G7]}
baseline: false
check: false
"""
TIMES, GAUGES = [0.1, 0.27, 0.4], np.linspace(0.2, 0.8, 13)


def readings(times):
    table = pd.DataFrame(
        [(t, f"G{k}", x) for t in times for k, x in enumerate(GAUGES)], columns=["time", "name", "x"]
    )
    return table.assign(
        variable="h", value=1.5 - 0.5 * np.tanh((table.x - 0.3 - table.time) / 0.03), sigma=0.05
    )


@pytest.fixture
def case(tmp_path, monkeypatch):
    folder = tmp_path / "my case"
    (folder / "the template").mkdir(parents=True)
    shutil.copy(ROOT / "tests/data/front_solver.py", folder / "the template")
    readings(TIMES).drop([3, 20]).to_csv(folder / "gauges.csv", index=False)
    (folder / "front.yaml").write_text(CASE)
    monkeypatch.setenv("FAULTS", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    return lambda **changes: edit_yaml(folder / "front.yaml", folder / "front.yaml", **changes)


def run(case, output="run", *options, status=0):
    result = cli("run", case, "-o", output, "--threads", 2, *options)
    assert result.exit_code == status, result.stderr
    return result.stdout + result.stderr


def calls():
    return pd.read_csv("calls", sep=" ", names=["member", "start", "speed"], float_precision="round_trip")


def has_ended(pid):
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline:
        if not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie":
            return True
        time.sleep(0.05)
    return False


@pytest.mark.slow
def test_measurements_find_the_parameters_and_beat_no_assimilation(case):
    said = run(case(baseline=None))
    states = xr.load_dataset("run/states.nc")
    assert (
        states.h.dims[:3] == states.speed.dims == ("cycle", "stage", "member") and list(states.time) == TIMES
    )
    assert np.argwhere(states.observation.isnull().values).shape == (2, 2)
    assert float(states.speed[-1, 1].mean()) == pytest.approx(1, abs=0.06) and states.speed.max() < 1.5
    second = calls()[:30].query("start == 0.1").sort_values("member")
    np.testing.assert_array_equal(second.speed, states.speed[0, 1])

    scores = pd.read_csv("run/scores.csv", index_col=0)
    assert list(scores.index) == ["h at used sensors", "h at withheld sensors"]
    assert (scores["morphing: last"] < 0.3 * scores["none: last"]).all() and "posterior spread" in said
    assert {path.stem for path in Path("run/figures").iterdir()} == {
        "fields",
        "parameters",
        "scores",
        "sensors",
    }
    np.testing.assert_allclose(
        pd.read_csv("run/members/member-003/my state.csv").h, states.h[-1, 1, 3], rtol=1e-6
    )


@pytest.mark.slow
def test_a_withheld_sensor_plays_no_part(case):
    run(case(), "first")
    table = pd.read_csv(path := case().with_name("gauges.csv"), float_precision="round_trip")
    table.assign(value=table.value.mask(table.name == "G7", 1.2)).to_csv(path, index=False)
    run(case(), "second")
    xr.testing.assert_equal(bits(Path("first")).h, bits(Path("second")).h)


@pytest.mark.slow
@pytest.mark.slow
def test_a_twin_experiment_is_scored_on_its_truth_and_can_store_moments_alone(case):
    twin = {
        "truth": {"place": 0.3, "speed": 1},
        "observations": {"sensors": "list.csv", "interval": 0.2, "end": 0.4},
    }
    readings([0]).drop(columns=["time", "value"]).to_csv(case().with_name("list.csv"))
    run(case(**twin), "whole")
    run(case(store="moments"), "small")
    whole, small = bits(Path("whole")), bits(Path("small"))
    assert "h" not in small and float(np.abs(small.h_average - small.h_true)[-1, 1].max()) < 0.2
    np.testing.assert_allclose(small.h_spread, whole.h.std("member", ddof=1), atol=1e-6)
    last = pd.read_csv("small/metrics.csv").query("variable == 'h'").rmse.iloc[-1]
    assert last == pytest.approx(
        float(np.sqrt(((small.h_average - small.h_true)[-1, 1] ** 2).mean())), rel=1e-3
    )


@pytest.mark.slow
def test_members_that_fail_are_tried_again_and_then_dropped(case):
    for fault in ("crash-1", "hang-2", "idle-3", "nan-4", "once-5"):
        Path(fault).touch()
    said = run(case(model__time_limit=2))
    for member, cause in ((1, "status 1"), (2, "time limit"), (3, "no new my state.csv"), (4, "NaN")):
        (line,) = [line for line in said.splitlines() if f"dropped member-00{member}" in line]
        assert cause in line and f"logs/member-00{member}.log" in line
    assert "the solver blew up" in Path("run/logs/member-001.log").read_text() and has_ended(
        int(Path("pid").read_text())
    )
    assert list(calls().query("start == 0.1").member.value_counts().sort_index()) == [
        1,
        2,
        2,
        2,
        2,
        2,
        1,
        1,
        1,
        1,
    ]
    states = bits(Path("run"))
    for lost in (states.speed.isnull(), states.h.isnull().all("point")):
        assert list(np.flatnonzero(lost[-1, 1])) == [1, 2, 3, 4] and not lost[0].any()


@pytest.mark.slow
def test_too_few_members_stop_the_run_and_it_goes_on_once_they_are_mended(case):
    run(case(model__least_members=9), "undisturbed")
    for fault in ("crash-1", "crash-2"):
        Path(fault).touch()
    assert "only 8 members are left" in run(case(), status=1)
    for name in ("crash-1", "crash-2", "calls"):
        Path(name).unlink()
    assert "resuming after cycle 1" in run(case(model__retries=3))
    assert sorted(calls().query("start == 0.1").member) == [1, 2]
    xr.testing.assert_equal(bits(Path("run")), bits(Path("undisturbed")))


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_an_interruption_leaves_no_solver_running_and_the_run_resumes(case, fault):
    run(case(), "undisturbed")
    Path("hang-6").touch()
    for moment in ("pid", "run/checkpoints/cycle-0002.npz"):
        process = subprocess.Popen(
            [*COMMAND, "run", case(), "-o", "run"], stderr=subprocess.PIPE, preexec_fn=heed_ctrl_c
        )
        wait_for(Path(moment), process)
        time.sleep(0.1 * (moment == "pid"))
        process.send_signal(fault)
        assert b"Traceback" not in process.communicate(timeout=30)[1] and process.returncode
        assert has_ended(int(Path("pid").read_text()))
        Path("hang-6").unlink(missing_ok=True)
    assert "resuming after cycle" in run(case())
    xr.testing.assert_identical(bits(Path("run")), bits(Path("undisturbed")))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"model__start": "python front_solver.py start {plaice}"},
            "model.start: unknown placeholder {plaice}",
        ),
        ({"model__start": "python front_solver.py start 0.3"}, "prior.place: no command"),
        ({"model__start": "python front_solver.py {place} > log"}, "'>' needs a shell"),
        ({"model__start": "nonesuch {place}"}, "'nonesuch' is not on the PATH"),
        ({"model__template": "nowhere"}, "model.template: there is no folder"),
        ({"model__fill": ["deck"]}, "model.fill: there is no file"),
        ({"model__fill": ["front_solver.py"], "model__state": "front_solver.py"}, "would undo each analysis"),
        ({"model__state": "../state.csv"}, "inside the member's folder"),
        ({"estimate": ["sped"]}, "estimate: unknown name 'sped'"),
        ({"observations__table": "none.csv"}, "observations.table: there is no file"),
        ({"observations__withheld": ["G99"]}, "'G99' is no sensor's name"),
        ({"observations__times": [0.15]}, "no reading is at the time"),
        (
            {"observations__table": "far.csv"},
            "far.csv, line 7: x '1.05' places the sensor outside the domain",
        ),
    ],
)
def test_a_mistake_is_refused_before_any_forecast(case, changes, words):
    readings([0.1]).assign(x=lambda table: (table.x + 0.6).round(2)).to_csv(case().with_name("far.csv"))
    assert words in run(case(**changes), status=2) and not Path("calls").exists()


def test_a_value_stays_one_argument_and_other_braces_stay():
    values = {"case": "/a b/$(x); y", "t1": 2.0, "cycle": 3}
    commands = commands_in("solve -d {case}/in --to={t1} && sh -c 'ls > \"${HOME}\"'\nstep{cycle:03d} {{t1}}")
    assert [[filled(word, values) for word in command] for command in commands] == [
        ["solve", "-d", "/a b/$(x); y/in", "--to=2"],
        ["sh", "-c", 'ls > "${HOME}"'],
        ["step003", "{t1}"],
    ]


def test_a_fast_series_is_averaged_over_its_window_without_its_dead_readings(tmp_path):
    (tmp_path / "sensors.csv").write_text("name,x,variable,sigma\nA,0.3,h,0.1\nB,0.6,h,0.2\n")
    times = np.arange(1, 101) / 100
    fast = pd.DataFrame(
        {"time": times, "A": np.where(times == 0.41, -9999, times), "B": np.where(times < 0.6, 2, np.nan)}
    )
    fast.to_csv(tmp_path / "log.csv", index=False)
    series = read_series(
        Observing(table="log.csv", sensors="sensors.csv", interval=0.4, window=0.04),
        tmp_path,
        "case",
    )
    np.testing.assert_allclose(series.measured[0], [[np.mean([0.39, 0.4, 0.42]), 2], [0.805, np.nan]])
    np.testing.assert_allclose(series.measured[1, 0], [0.1, 0.2])


def test_no_update_takes_a_parameter_out_of_its_bounds():
    prior, values = Gaussian(mean=1, std=0.7, low=0, high=2), np.linspace(0.01, 1.99, 9)
    np.testing.assert_allclose(prior.values(prior.scores(values)), values)
    assert 0 <= prior.values(np.array([-50.0]))[0] < prior.values(np.array([50.0]))[0] <= 2
    random = np.random.default_rng(0)
    assert prior.scores(np.array([prior.draw(0, random) for _ in range(4000)])).std() == pytest.approx(
        1, abs=0.04
    )


@pytest.mark.slow
def test_a_built_in_case_estimates_its_start_and_its_gas(small_case, tmp_path):
    changes = {
        "members": 30,
        "solver__end_time": 0.2,
        "truth__solution": "solver",
        "observations__sensors": 30,
    }
    changes |= {
        "prior__gamma": {"mean": 1.7, "std": 0.25, "low": 1.05},
        "observations__noise": {"absolute": 0.004},
    }
    said = run(small_case(estimate=["diaphragm", "gamma"], **changes), tmp_path, "--method", "morphing")
    table = pd.read_csv(tmp_path / "parameters.csv", index_col=0)
    assert (abs(table.posterior - table.truth) < 0.3 * table["prior spread"]).all() and "gamma" in said


@pytest.mark.slow
def test_memory_does_not_grow_with_the_cycles(small_case, tmp_path, monkeypatch):
    # The report's x-t diagram grows to a limit, which four cycles now reach.
    monkeypatch.setattr("neural_enkf.reports.pictures.field_pictures.MOST_PIXELS", 8)

    def peak(cycles):
        short = {"solver__time_step": 1e-5, "observations__interval": 1e-5, "solver__end_time": cycles * 1e-5}
        case = small_case(grid__cells=[8000], **short)
        tracemalloc.start()
        assert cli("run", case, "-o", tmp_path / str(cycles), "--method", "none").exit_code == 0
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(3) and peak(30) < 1.3 * peak(4)


@pytest.mark.slow
def test_the_matrix_runs_a_case_where_it_is_and_logs_it(case, checkout, tmp_path):
    matrix = "matrix: {mine: [{cases: [front], methods: [morphing], seeds: [0]}]}"
    (tmp_path / "mine.yaml").write_text(f"cases: {{front: {case().relative_to(tmp_path)}}}\n{matrix}")
    checkout.make("mine", flags=f"--configfile {tmp_path / 'mine.yaml'}")
    client = MlflowClient(f"sqlite:///{checkout.path}/results/mlflow.db")
    (logged,) = client.search_runs([client.get_experiment_by_name("front").experiment_id])
    assert logged.data.metrics["estimate/speed"] == pytest.approx(1, abs=0.06)
    assert (
        "rmse/h at withheld sensors" in logged.data.metrics
        and len(client.list_artifacts(logged.info.run_id, "figures")) == 4
    )


@pytest.mark.skipif(
    not shutil.which("sbatch") or not os.environ.get("TEST_SLURM"),
    reason="needs a Slurm to use, and TEST_SLURM=1",
)
def test_members_as_slurm_jobs_give_the_same_result(case):
    run(case(members=4, observations__end=0.3), "here")
    Path("once-2").touch()
    run(case(model__slurm={"time": 5}), "there")
    xr.testing.assert_equal(bits(Path("there")), bits(Path("here")))
