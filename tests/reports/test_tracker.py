"""A tracker that is shared, old or hung, and names that a query or an address could mistake."""

import json
import shutil
import socket
import sqlite3
import subprocess
import sys
from contextlib import chdir, closing
from pathlib import Path

import pandas as pd
import pytest
from alembic import command
from conftest import ROOT, cli, forget_method
from mlflow import MlflowClient
from mlflow.store.db import utils as schema
from mlflow.store.tracking.dbmodels.initial_models import Base
from sqlalchemy import create_engine

from neural_enkf.reports.tracking.tracker import Tracker

RUN = "baseline/enkf/seed-0"
LOG = [sys.executable, "-m", "neural_enkf.jobs", "log"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    cli("run", "tanh", "--method", "enkf", "-o", folder)
    return folder


def compute(finished, checkout, case="tanh"):
    """Copy the finished run into a checkout, as if it had been computed there just now."""
    shutil.copytree(
        finished, checkout / "results" / case / RUN, dirs_exist_ok=True, copy_function=shutil.copy
    )
    return checkout


def released_database(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    script = (ROOT / "tests/data/format-1/mlflow.sql").read_text()
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script.replace("file:///CHECKOUT", path.parents[1].as_uri()))


def active(uri):
    client = MlflowClient(uri)
    runs = client.search_runs([experiment.experiment_id for experiment in client.search_experiments()])
    return {run.info.run_id: run for run in runs}


@pytest.fixture
def shared(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("neural_enkf.reports.pictures.run_pictures.draw_run", lambda *_: None)
    uri = f"sqlite:///{tmp_path}/shared.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    return uri


def test_two_checkouts_of_one_user_replace_only_their_own_runs(finished, shared, tmp_path, monkeypatch):
    def log(name, login="o'brien \"%_\\"):
        monkeypatch.setenv("LOGNAME", login)
        before = set(active(shared))
        Tracker(compute(finished, tmp_path / name) / "results").log_missing()
        (new,) = set(active(shared)) - before
        return new

    log("first")
    second = log("second")
    colleagues = log("first", "colleague")
    again = log("first")
    Tracker(tmp_path / "second/results").log_missing()
    assert set(active(shared)) == {second, colleagues, again}

    client = MlflowClient(shared)
    client.delete_run(colleagues)
    client.delete_experiment(client.get_experiment_by_name("tanh").experiment_id)
    assert {log("first")} == set(active(shared))


@pytest.mark.slow
def test_the_link_opens_a_view_of_columns_that_the_runs_have(shared, tmp_path):
    cli("run", "tanh", "-o", tmp_path / "results/tanh/baseline/chain/seed-0")
    tracker = Tracker(tmp_path / "results")
    tracker.log_missing()
    link = tracker.runs_tables("http://127.0.0.1:1/")["tanh"]
    tags = MlflowClient(shared).get_experiment_by_name("tanh").tags
    view = json.loads(tags["mlflow.sharedViewState." + link.split("viewStateShareKey=")[1]])
    (run,) = active(shared).values()
    columns = [column.replace("`", "").split(".", 1) for column in view["selectedColumns"]]
    assert all(name in getattr(run.data, kind) for kind, name in columns)
    scores = [name for kind, name in columns if kind == "metrics"]
    assert scores[:4] == ["mean_rmse/h", "mean_spread/h", "rmse/h", "spread/h"]
    assert (view["orderByKey"], view["orderByAsc"]) == ("metrics.`mean_rmse/h`", True)


def test_a_table_of_trials_is_mirrored_row_by_row_and_has_a_link(shared, tmp_path):
    def mirrored(table):
        tracker.log_table("ground", table, settings=["method"])
        experiment = MlflowClient(shared).get_experiment_by_name("ground")
        return {
            run.info.run_name: run for run in MlflowClient(shared).search_runs([experiment.experiment_id])
        }

    tracker = Tracker(tmp_path / "results")
    columns = {"method": ["smoother", "es-mda"], "crps": [0.5, None], "failure": [None, "it diverged"]}
    table = pd.DataFrame(columns, index=["good", "lost"])
    first = mirrored(table)
    assert (first["good"].data.params, first["good"].data.metrics) == ({"method": "smoother"}, {"crps": 0.5})
    assert (first["lost"].info.status, first["lost"].data.tags["failure"]) == ("FAILED", "it diverged")

    second = mirrored(table.assign(crps=[0.7, None]))
    assert second["good"].data.metrics == {"crps": 0.7}
    assert second["lost"].info.run_id == first["lost"].info.run_id
    assert list(tracker.runs_tables("http://127.0.0.1:1")) == ["ground"]


def test_a_run_of_a_vanished_method_is_named_and_the_others_are_logged(finished, shared, tmp_path, caplog):
    results = compute(finished, tmp_path) / "results"
    vanished = shutil.copytree(finished, results / "tanh/baseline/bygone/seed-0")
    forget_method(vanished)
    tracker = Tracker(results)
    tracker.log_missing()
    (run,) = active(shared).values()
    assert run.data.tags["folder"] == f"tanh/{RUN}"
    (warning,) = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert str(vanished) in warning and "method.representation" in warning
    assert list(tracker.runs_tables("http://127.0.0.1:1")) == ["tanh"]


def test_a_run_that_was_logged_without_its_mean_spread_gains_it(finished, shared, tmp_path):
    results = compute(finished, tmp_path) / "results"
    Tracker(results).log_missing()
    (before,) = active(shared).values()
    with closing(sqlite3.connect(tmp_path / "shared.db")) as database, database:
        for table in ("metrics", "latest_metrics"):
            assert database.execute(f"DELETE FROM {table} WHERE key = 'mean_spread/h'").rowcount == 1
    Tracker(results).log_missing()
    assert active(shared)[before.info.run_id].data.metrics == before.data.metrics


@pytest.mark.slow
def test_quotes_and_question_marks_stay_text(finished, tmp_path):
    checkout = tmp_path / "what? 100%41 #1" / "here"
    cases = ['it\'s "a" case?', "tanh"]
    for case in cases:
        compute(finished, checkout, case)
    for _ in range(2):
        subprocess.run(LOG, cwd=checkout, check=True)
    assert [path.parent for path in tmp_path.rglob("*.db")] == [checkout / "results"]
    assert {path.parts[-5] for path in checkout.rglob("figures/ensemble.png")} == set(cases)
    assert len(active(f"sqlite:///{shutil.copy(checkout / 'results/mlflow.db', tmp_path)}")) == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mlflow.db", "what? 100%41 #1"]


def test_the_releases_database_opens_and_keeps_its_runs(finished, tmp_path):
    database = tmp_path / "results/mlflow.db"
    released_database(database)
    subprocess.run(LOG, cwd=compute(finished, tmp_path, "new"), check=True)
    runs = {run.data.tags["folder"]: run for run in active(f"sqlite:///{database}").values()}
    assert set(runs) == {f"new/{RUN}", f"tanh/{RUN}"} and runs[f"tanh/{RUN}"].data.metrics["rmse/h"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("version", ["older", "unknown"])
def test_a_database_of_another_mlflow_is_upgraded_or_left_whole(finished, tmp_path, version):
    database = compute(finished, tmp_path) / "results/mlflow.db"
    engine = create_engine(f"sqlite:///{database}")
    with chdir(tmp_path), engine.begin() as connection:
        Base.metadata.create_all(connection)
        config = schema._get_alembic_config(str(engine.url))
        config.attributes["connection"] = connection
        command.upgrade(config, "head-1")
        connection.exec_driver_sql(
            "INSERT INTO experiments (name, artifact_location, lifecycle_stage) VALUES ('mine', '.', "
            "'active')"
        )
        if version == "unknown":
            connection.exec_driver_sql("UPDATE alembic_version SET version_num = 'future'")
    before = database.read_bytes()
    done = subprocess.run(LOG, cwd=tmp_path, capture_output=True, text=True)
    if version == "older":
        assert done.returncode == 0 and MlflowClient(str(engine.url)).get_experiment_by_name("mine")
        assert len(active(str(engine.url))) == 1
    else:
        assert done.returncode == 1 and "cannot upgrade it" in done.stderr and database.read_bytes() == before


@pytest.mark.slow
def test_a_server_that_never_answers_is_given_up(finished, tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{silent.getsockname()[1]}")
        done = subprocess.run(
            LOG, cwd=compute(finished, tmp_path), capture_output=True, text=True, timeout=100
        )
    assert done.returncode == 1 and "unreachable" in done.stderr and Path(tmp_path, "results/tanh").exists()
