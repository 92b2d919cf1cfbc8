"""The workflow and the tracker, through make, in a copy of the repository."""

import os
import re
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
import urllib.request
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import xarray as xr
from conftest import Checkout, bits, cli, edit_yaml, forget_method, heed_ctrl_c, wait_for
from mlflow import MlflowClient

from neural_enkf.runs.cases.config import Config, RunName

SOD = "results/sod/baseline/enkf/seed-0"
FIGURE = "paper_figures/fig18_sod_enkf.png"
LOG = [sys.executable, "-m", "neural_enkf.jobs", "log"]


def logged_runs(uri):
    client = MlflowClient(uri)
    return client.search_runs([experiment.experiment_id for experiment in client.search_experiments()])


def database(folder):
    return f"sqlite:///{folder}/results/mlflow.db"


def pictures(run):
    return {path.name for path in Path(run.info.artifact_uri.removeprefix("file://"), "figures").iterdir()}


def planned(checkout, *targets):
    """The outputs that make would write."""
    return " ".join(
        re.findall(r"output: (.*)", checkout.make(targets[0], flags=" ".join([*targets[1:], "-n"])))
    )


def append(path, text):
    path.write_text(path.read_text() + text)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for_server(port):
    deadline = time.monotonic() + 200
    while True:
        try:
            urllib.request.urlopen(f"http://127.0.0.1:{port}/health").close()
            return
        except OSError:
            assert time.monotonic() < deadline
            time.sleep(0.25)


@pytest.mark.slow
def test_a_fresh_clone_computes_and_then_reruns_only_what_changed(checkout):
    root = checkout.path
    (root / "config/cases/._sod.yaml").write_bytes(b"\0\5\26\7 as macOS writes it")
    output = checkout.make(FIGURE)
    assert (root / SOD / "states.nc").exists()
    *jobs, last = [line for line in output.splitlines() if not line.startswith("Using ")]
    assert jobs == [f"[1/2] {SOD}", f"[2/2] {FIGURE}"] and "Runs are in results/" in last

    edit_yaml(root / "config/cases/blast.yaml", root / "config/cases/blast.yaml", members=31)
    edit_yaml(root / "config/cases/sod.yaml", root / "config/cases/sod.yaml", methods__log__inflation=1.3)
    assert planned(checkout, FIGURE) == ""

    append(root / "workflow/studies/figures/sod.py", "\nCHANGED = True\n")
    plan = planned(checkout, FIGURE)
    assert FIGURE in plan and SOD not in plan

    assert (
        SOD
        in checkout.make(FIGURE, flags="-n --config 'methods={enkf: {inflation: 1.1}}'").split(
            "draw_figure:"
        )[0]
    )
    append(root / "src/neural_enkf/models/flows/riemann.py", "\nCHANGED = True\n")
    assert SOD in planned(checkout, FIGURE)


@pytest.mark.slow
def test_results_copied_without_snakemakes_records_are_judged_by_their_fingerprint(checkout):
    root, target = checkout.path, f"{SOD}/states.nc"
    checkout.make(target)
    shutil.rmtree(root / ".snakemake")
    assert planned(checkout, target) == ""

    edit_yaml(root / "config/cases/sod.yaml", root / "config/cases/sod.yaml", members=12)
    checkout.make(target)
    assert bits(root / SOD).sizes["member"] == 12
    assert planned(checkout, target) == ""


@pytest.mark.slow
def test_make_warns_of_a_run_that_it_cannot_read(checkout):
    cli("run", "tanh", "--method", "enkf", "-o", vanished := checkout.path / "results/sod/A1/bygone/seed-0")
    forget_method(vanished)
    quick = "--config 'matrix={quick: [{cases: [sod], methods: [enkf], seeds: [0]}]}'"
    output = checkout.make("quick", flags=quick)
    assert f"warning: {vanished}" in output and "Traceback" not in output
    assert len(logged_runs(database(checkout.path))) == 1


@pytest.mark.slow
def test_sigterm_ends_make_ui_and_its_server(checkout):
    port = free_port()
    make = checkout.start("ui", f"PORT={port}")
    try:
        wait_for_server(port)
        descendants = psutil.Process(make.pid).children(recursive=True)
        make.terminate()
        make.communicate(timeout=60)  # which returns once every process has closed the pipe
        assert len(descendants) >= 2
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port))
    finally:
        with suppress(ProcessLookupError):
            os.killpg(make.pid, signal.SIGKILL)


def test_make_plans_all_twenty_figures_and_both_tables(checkout):
    plan = planned(checkout, "all")
    assert sorted(set(re.findall(r"fig(\d\d)_\w+\.pdf", plan))) == [f"{n:02d}" for n in range(1, 21)]
    assert "table1" in plan and "table2" in plan and "results/blast/baseline/chain/seed-0" in plan


def test_a_mistake_in_any_case_stops_make_before_a_job_starts(checkout):
    path = checkout.path / "config/cases/toro.yaml"
    edit_yaml(path, path, observations__noise__absolute=-5)
    output = checkout.make("sod", succeeds=False)
    assert "toro.yaml: observations.noise.absolute" in output and "Traceback" not in output
    assert not (checkout.path / "results").exists()


@pytest.mark.parametrize("name", ["all", "survey", "draw_figure", "sod{2}"])
def test_a_case_whose_name_snakemake_cannot_take_is_refused(checkout, name):
    shutil.copy(checkout.path / "config/cases/toro.yaml", checkout.path / f"config/cases/{name}.yaml")
    output = checkout.make("sod", flags="-n", succeeds=False)
    assert f"error: config/cases/{name}.yaml: a case" in output and "Traceback" not in output


def test_an_interrupted_job_does_not_exit_with_zero(tmp_path):
    experiment = Config().experiment(RunName("burgers", method="enkf"))
    solver = experiment.case.flow.solver.model_copy(update={"time_step": 2e-6})
    flow = experiment.case.flow.model_copy(update={"solver": solver})
    slow = experiment.model_copy(update={"case": experiment.case.model_copy(update={"model": flow})})
    job = subprocess.Popen([*LOG[:-1], "run", slow.model_dump_json(), tmp_path], preexec_fn=heed_ctrl_c)
    wait_for(tmp_path / "checkpoints/cycle-0001.npz", job)
    time.sleep(0.1)  # into the solver's kernel
    job.send_signal(signal.SIGINT)
    assert job.wait(60) == 130


@pytest.mark.slow
def test_a_failed_job_stops_neither_the_others_nor_their_logging(checkout):
    root = checkout.path
    vacuum = {"truth__parameters__u_left": -900, "truth__parameters__u_right": 900}
    edit_yaml(root / "config/cases/toro.yaml", root / "config/cases/toro.yaml", **vacuum)
    output = checkout.make(
        "results/toro/baseline/enkf/seed-0/states.nc", flags=f"{SOD}/states.nc --cores 1", succeeds=False
    )
    assert "vacuum" in output
    (run,) = logged_runs(database(root))
    assert (run.data.tags["status"], run.data.tags["diverged_cycle"], run.info.status) == (
        "diverged",
        "1",
        "FAILED",
    )


@pytest.mark.slow
def test_make_resumes_after_each_signal_to_the_same_bits(checkout, tmp_path):
    case, folder = checkout.path / "config/cases/burgers.yaml", "results/burgers/baseline/enkf/seed-0"
    edit_yaml(case, case, solver__time_step=2e-6, solver__end_time=0.16)  # slow enough to be caught running
    for cycle, fault in ((1, signal.SIGKILL), (4, signal.SIGTERM), (7, signal.SIGINT)):
        process = checkout.start(f"{folder}/states.nc")
        wait_for(checkout.path / folder / f"checkpoints/cycle-{cycle:04d}.npz", process)
        if fault == signal.SIGTERM:  # make passes it on, so the group's is Snakemake's second
            process.terminate()
            time.sleep(0.05)
        os.killpg(process.pid, fault)
        output, _ = process.communicate(timeout=60)
        assert ("Interrupted" in output) == (fault != signal.SIGKILL) and "Traceback" not in output, output
        assert not (checkout.path / "results/mlflow.db").exists()
        assert process.returncode != 0 and not (checkout.path / folder / "states.nc").exists()
    checkout.make(f"{folder}/states.nc")
    assert (
        "resuming after cycle"
        in (checkout.path / "results/logs/run/burgers/baseline/enkf/seed-0.log").read_text()
    )
    cli("run", case, "--method", "enkf", "-o", tmp_path / "undisturbed", "--threads", 2)
    xr.testing.assert_identical(bits(checkout.path / folder), bits(tmp_path / "undisturbed"))


@pytest.mark.slow
def test_the_tracker_holds_each_run_once_through_races_reruns_locks_and_moves(checkout, tmp_path):
    root, folder = checkout.path, "results/tanh/baseline/chain/seed-0"
    cli("run", "tanh", "-o", root / folder)
    assert [process.wait(200) for process in [subprocess.Popen(LOG, cwd=root) for _ in range(2)]] == [0, 0]
    (first,) = logged_runs(database(root))
    assert {
        "case": "tanh",
        "variant": "baseline",
        "method": "chain",
        "strategy": "chain",
        "seed": "0",
    }.items() <= first.data.params.items()
    history = MlflowClient(database(root)).get_metric_history(first.info.run_id, "rmse/h")
    assert [point.step for point in history] == [0, 1] and history[1].value < history[0].value
    assert first.data.metrics["training_seconds"] > 0
    assert pictures(first) == {"ensemble.png", "rmse_and_spread.png", "diagnostics.png", "training.png"}

    cli("run", "tanh", "-o", root / folder)
    with closing(sqlite3.connect(root / "results/mlflow.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        assert "No result is lost" in checkout.make("mlflow", succeeds=False)
    checkout.make("mlflow")
    (second,) = logged_runs(database(root))
    assert second.info.run_id != first.info.run_id

    moved = Checkout(shutil.move(root, tmp_path / "moved"))
    moved.make("mlflow")
    (third,) = logged_runs(database(moved.path))
    assert "ensemble.png" in pictures(third)


@contextmanager
def mlflow_server(folder, port):
    store = [
        "--backend-store-uri",
        f"sqlite:///{folder}/server.db",
        "--artifacts-destination",
        folder / "artifacts",
    ]
    server = subprocess.Popen(
        [
            sys.executable,
            "-m",
            "mlflow",
            "server",
            *store,
            "--host",
            "127.0.0.1",
            "--port",
            str(port),
            "--workers",
            "1",
        ],
        cwd=folder,
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        start_new_session=True,
    )
    try:
        wait_for_server(port)
        yield
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


@pytest.mark.slow
def test_an_unreachable_server_loses_nothing_and_a_later_make_logs_to_it(checkout, tmp_path):
    port, quick = free_port(), "--config 'matrix={quick: [{cases: [sod], methods: [enkf], seeds: [0]}]}'"
    uri = f"http://127.0.0.1:{port}"
    output = checkout.make("quick", flags=quick, succeeds=False, MLFLOW_TRACKING_URI=uri)
    assert "unreachable" in output and (checkout.path / SOD / "states.nc").exists()
    with mlflow_server(tmp_path, port):
        assert SOD not in checkout.make("quick", flags=quick, MLFLOW_TRACKING_URI=uri)
        (run,) = logged_runs(uri)
        assert run.data.params["method"] == "enkf"
    assert list((tmp_path / "artifacts").rglob("figures/ensemble.png"))
    assert not (checkout.path / "results/mlflow.db").exists()


@pytest.mark.skipif(not os.environ.get("TEST_SLURM"), reason="submits a job: set TEST_SLURM=1")
def test_a_slurm_job_runs_in_a_checkout_whose_path_has_a_space(tmp_path):
    checkout = Checkout.copied_to(tmp_path / "my checkout")
    (checkout.path / ".venv").symlink_to(sys.prefix)
    folders = os.pathsep.join([str(checkout.path / ".venv/bin"), os.environ["PATH"]])
    checkout.make(f"{SOD}/states.nc", "PROFILE=slurm", flags="--slurm-status-command squeue", PATH=folders)
    assert (checkout.path / SOD / "states.nc").exists()
