"""Mirror run folders in MLflow. The folders are the record, so the mirror can always be rebuilt."""

import getpass
import logging
import math
import os
import re
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from filelock import FileLock

from neural_enkf.errors import InputError
from neural_enkf.experiments.metrics import SCORES
from neural_enkf.experiments.results import AnyResult

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # it would start at import
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")  # not minutes of waiting for a dead server
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")

from mlflow import MlflowClient
from mlflow.entities import Metric, Param
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import SQLAlchemyError

log = logging.getLogger(__name__)


class Tracker:
    def __init__(self, results: Path) -> None:
        self.results = results.resolve()
        self.database = self.results / "mlflow.db"
        self.local = not os.environ.get("MLFLOW_TRACKING_URI")
        self.uri = os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{self.database}"
        self.user = getpass.getuser()

    def log_missing(self) -> None:
        """Log each finished folder that is missing or has changed, and replace its earlier run."""
        self.results.mkdir(exist_ok=True)
        unreadable = []
        # MLflow races with itself when two processes create the schema or an experiment.
        with FileLock(self.results / ".mlflow.lock"):
            try:
                if self.local and self.database.exists():
                    self._check_database()
                client = MlflowClient(self.uri)
                for states in sorted(self.results.glob("*/*/*/seed-*/states.nc")):
                    try:
                        self._log_if_missing(client, states.parent)
                    except (InputError, FileNotFoundError) as error:
                        if states.exists():  # if not, another make is computing it again
                            unreadable.append(str(error))
            except (MlflowException, SQLAlchemyError, sqlite3.Error) as error:
                raise OSError(
                    f"the tracker is locked, damaged or unreachable: {error}\n"
                    "No result is lost. The next `make` or `make mlflow` logs what is missing."
                ) from error
        if unreadable:
            raise InputError("\n".join(unreadable))

    def runs_table(self, server: str) -> str:
        """The link to the runs of the shock tube, or of any case if that has none."""
        experiments = {e.name: e.experiment_id for e in MlflowClient(self.uri).search_experiments()}
        chosen = experiments.get("sod") or max(experiments.values(), key=lambda id_: id_ != "0")
        return f"{server.rstrip('/')}/#/experiments/{chosen}/runs?workflowType=machine_learning"

    def _artifacts(self, case: str) -> str:
        return (self.results / "mlartifacts" / case).as_uri()

    def _check_database(self) -> None:
        with closing(sqlite3.connect(self.database, timeout=5)) as connection:
            connection.execute(
                "BEGIN IMMEDIATE"
            )  # fails fast if locked, where MLflow would retry for minutes
            tables = [name for (name,) in connection.execute("SELECT name FROM sqlite_master")]
            query = "SELECT name, artifact_location FROM experiments"
            stored = connection.execute(query).fetchall() if "experiments" in tables else []
        # Artifact paths are stored absolute, so those of a moved checkout lead nowhere.
        if any(
            place.endswith(f"/mlartifacts/{case}") and place != self._artifacts(case)
            for case, place in stored
        ):
            aside = self.database.rename(self.database.with_name(f"mlflow-before-move-{time.time():.0f}.db"))
            log.warning(
                "the checkout has moved: rebuilding %s; the old one is kept as %s", self.database, aside.name
            )

    def _experiment_id(self, client: MlflowClient, case: str) -> str:
        experiment = client.get_experiment_by_name(case)
        if experiment is None:
            kind = {"mlflow.experimentKind": "custom_model_development"}
            return client.create_experiment(case, self._artifacts(case) if self.local else None, kind)
        if experiment.lifecycle_stage == "deleted":
            client.restore_experiment(experiment.experiment_id)
        return experiment.experiment_id

    def _log_if_missing(self, client: MlflowClient, folder: Path) -> None:
        name = folder.relative_to(self.results)
        experiment_id = self._experiment_id(client, name.parts[0])
        written = str((folder / "states.nc").stat().st_mtime_ns)
        # On a shared server, a colleague's run of the same name is not ours to replace.
        query = f"tags.folder = '{name.as_posix()}' and tags.`mlflow.user` = '{self.user}'"
        earlier = client.search_runs([experiment_id], query)
        current = next((run for run in earlier if run.data.tags.get("written") == written), None)
        if current is None:
            self._log(client, experiment_id, name, AnyResult(folder), written)
            log.info("logged %s", name)
        for run in earlier:
            if run is not current:
                client.delete_run(run.info.run_id)

    def _log(
        self, client: MlflowClient, experiment_id: str, name: Path, result: AnyResult, written: str
    ) -> None:
        from neural_enkf.reporting.run_pictures import draw_run  # slow to import, and often not needed

        attributes = result.states.attrs
        kept = ("status", "diverged_cycle", "diverged_cause", "fingerprint", "versions")
        tags = {key: str(attributes[key]) for key in kept if key in attributes}
        tags |= {"folder": name.as_posix(), "mlflow.user": self.user, "mlflow.source.name": "neural-enkf"}
        if collapsed := result.states.cycle.values[result.states.collapsed.values > 0].tolist():
            tags["warning"] = f"the innovations show a collapsed ensemble in the cycles {collapsed}"
        now = int(1000 * time.time())
        began = now - int(1000 * result.states.seconds.sum())  # so that the UI's duration is the run's
        run_id = client.create_run(experiment_id, began, tags, "/".join(name.parts[1:])).info.run_id

        params = [Param(key, str(value)) for key, value in _params(result).items()]
        metrics = [
            Metric(key, float(value), now, int(step))
            for key, step, value in _metrics(result)
            if not math.isnan(value)
        ]
        client.log_batch(run_id, metrics, params)
        with tempfile.TemporaryDirectory() as pictures:
            draw_run(result, Path(pictures))
            client.log_artifacts(run_id, pictures, "figures")
        client.log_artifact(run_id, str(result.folder / "metrics.csv"))
        client.set_terminated(run_id, "FAILED" if result.diverged else "FINISHED", now)
        client.set_tag(run_id, "written", written)  # last, so that a run logged by half is logged again
        result.states.close()


def _flatten(prefix: str, settings: Any) -> dict[str, Any]:
    if not isinstance(settings, dict):
        return {prefix: settings}
    return {k: v for key, value in settings.items() for k, v in _flatten(f"{prefix}.{key}", value).items()}


def _params(result: AnyResult) -> dict[str, Any]:
    experiment, method = result.settings, result.settings.method
    training = method.training.for_dimensions(sum(f"sensor_{axis}" in result.states for axis in "xyz"))
    unused = set() if method.representation == "network" else {"training", "network"}
    return {
        "case": experiment.case_name,
        "variant": experiment.variant,
        "method": experiment.method_name,
        "strategy": method.strategy,
        "seed": experiment.seed,
        "members": experiment.case.members,
        **_flatten("observations", experiment.case.observations.model_dump(exclude_none=True)),
        **_flatten("filter", method.model_copy(update={"training": training}).model_dump(exclude=unused)),
    }


def _key(variable: str) -> str:
    """With only the letters that MLflow allows."""
    return re.sub(r"[^\w -]", "_", variable)


def _metrics(result: AnyResult) -> Iterator[tuple[str, int, float]]:
    states = result.states
    for variable in result.variables:
        for score in SCORES:
            yield from (
                (f"{score}/{_key(variable)}", cycle, value)
                for cycle, value in result.series(score, variable).items()
            )
        yield f"mean_rmse/{_key(variable)}", int(states.cycle[-1]), result.average("rmse", variable)
    for name in result.settings.case.estimate:
        after = states[name].sel(stage="analysis")
        for key, values in (
            ("estimate", after.mean("member")),
            ("estimate_spread", after.std("member", ddof=1)),
        ):
            yield from (
                (f"{key}/{name}", int(cycle), float(value))
                for cycle, value in zip(states.cycle, values, strict=True)
            )
    trained = "fit_seconds" in states
    training = (
        states.fit_seconds.sum("member") if trained else states.get("training_seconds", 0 * states.seconds)
    )
    by_cycle = {
        # Running totals, because the runs table shows a metric's last value.
        "seconds": states.seconds.cumsum(),
        "training_seconds": training.cumsum(),
        "innovation/mean": states.innovation.mean("sensor"),
        "innovation/mean_square": (states.innovation**2).mean("sensor"),
        "collapsed": states.collapsed,
        "floored_cells": states.get("floored_cells", 0 * states.seconds),
    }
    if trained:
        by_cycle |= {
            "fit/worst_loss": states.fit_loss.max("member"),
            "fit/missed": states.fit_missed.sum("member").cumsum(),
        }
    for key, values in by_cycle.items():
        yield from (
            (key, cycle, value) for cycle, value in zip(states.cycle.values, values.values, strict=True)
        )
