"""Mirror run folders in MLflow. The folders are the record, so the mirror can always be rebuilt."""

import getpass
import hashlib
import json
import logging
import math
import os
import socket
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import groupby
from pathlib import Path

from filelock import FileLock

from neural_enkf.errors import InputError
from neural_enkf.reports.tracking.database import Database
from neural_enkf.reports.tracking.values import headline, key_of, metrics_of, params_of
from neural_enkf.runs.results import Result

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # it would start at import
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
# MLflow's own patience with a server that is dead or hangs is many minutes.
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "6")

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, ViewType
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import SQLAlchemyError

log = logging.getLogger(__name__)
SOURCE, VIEW = "neural-enkf", "scores"
PAGE = 200  # runs, so that each answer is quick


class Tracker:
    def __init__(self, results: Path) -> None:
        self.results, self.database = results.resolve(), Database(results)
        self.local = not os.environ.get("MLFLOW_TRACKING_URI")
        self.uri = os.environ.get("MLFLOW_TRACKING_URI") or self.database.uri
        self.user = getpass.getuser()
        self.checkout = hashlib.sha256(os.fsencode(f"{socket.gethostname()}:{self.results}")).hexdigest()[:16]

    @cached_property
    def client(self) -> MlflowClient:
        if self.local:
            self.database.check()
        try:
            return MlflowClient(self.uri)
        except MlflowException as error:
            if not self.local or "database schema" not in str(error):
                raise
        self.database.upgrade()
        return MlflowClient(self.uri)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        self.results.mkdir(exist_ok=True)
        # MLflow races with itself when two processes create the schema or an experiment.
        with FileLock(self.results / ".mlflow.lock"):
            try:
                _ = self.client
                yield
            except (MlflowException, SQLAlchemyError, sqlite3.Error) as error:
                raise OSError(
                    f"the tracker is locked, damaged or unreachable: {error}\n"
                    "No result is lost. The next `make` or `make mlflow` logs what is missing."
                ) from error

    def _folders(self) -> dict[str, list[Path]]:
        """The finished runs, by case."""
        folders = [states.parent for states in sorted(self.results.glob("*/*/*/seed-*/states.nc"))]
        return {case: list(own) for case, own in groupby(folders, lambda folder: folder.parents[2].name)}

    def log_missing(self) -> None:
        """Log each finished folder that is missing or has changed, and replace its earlier run.

        A folder that cannot be read is named in a warning, and left as it is.
        """
        refused = []
        with self._connected():
            for case, folders in self._folders().items():
                experiment_id = self._experiment_id(case)
                logged = list(self._runs(experiment_id, f"tags.`mlflow.source.name` = '{SOURCE}'"))
                for folder in folders:
                    try:
                        self._log_if_missing(experiment_id, folder, logged)
                    except (InputError, FileNotFoundError) as error:
                        if (folder / "states.nc").exists():  # if not, another make is computing it again
                            log.warning("%s", f"{error}. It is not logged in MLflow.")
                    except MlflowException as error:
                        if error.error_code != "INVALID_PARAMETER_VALUE":
                            raise
                        refused.append(f"{folder}: MLflow refuses it: {error}")
        if refused:
            raise InputError("\n".join(refused))

    def runs_tables(self, server: str) -> dict[str, str]:
        """Per case, the shock tube first, a link to its runs with their scores, the best on top."""
        links = {}
        with self._connected():
            for case, folders in sorted(self._folders().items(), key=lambda item: item[0] != "sod"):
                score = _headline_of_first_readable(folders)
                if score is None:
                    continue
                experiment_id = self._experiment_id(case)
                self.client.set_experiment_tag(experiment_id, f"mlflow.sharedViewState.{VIEW}", _view(score))
                query = f"workflowType=machine_learning&viewStateShareKey={VIEW}"
                links[case] = f"{server.rstrip('/')}/#/experiments/{experiment_id}/runs?{query}"
        return links

    def _runs(self, experiment_id: str, query: str = "", kind: int = ViewType.ACTIVE_ONLY) -> Iterator[Run]:
        """No text of a user's may be in the query, whose language cannot quote all of it."""
        token = None
        while True:
            page = self.client.search_runs([experiment_id], query, kind, PAGE, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def _experiment_id(self, case: str) -> str:
        experiment = self.client.get_experiment_by_name(case)
        if experiment is None:
            kind = {"mlflow.experimentKind": "custom_model_development"}
            return self.client.create_experiment(
                case, self.database.artifacts(case) if self.local else None, kind
            )
        if experiment.lifecycle_stage == "deleted":
            # Restoring it revives all its runs, a colleague's too.
            deleted = list(self._runs(experiment.experiment_id, kind=ViewType.DELETED_ONLY))
            self.client.restore_experiment(experiment.experiment_id)
            for run in deleted:
                self.client.delete_run(run.info.run_id)
        return experiment.experiment_id

    def _log_if_missing(self, experiment_id: str, folder: Path, logged: list[Run]) -> None:
        name, written = folder.relative_to(self.results), str((folder / "states.nc").stat().st_mtime_ns)
        earlier = [run for run in logged if run.data.tags.get("folder") == name.as_posix()]
        earlier = [run for run in earlier if self.local or run.data.tags.get("mlflow.user") == self.user]
        current = next((run for run in earlier if run.data.tags.get("written") == written), None)
        if current is None:
            self._log(experiment_id, name, Result(folder), written)
            log.info("logged %s", name)
        else:
            self._complete(current, folder)
        for run in earlier:
            # On a shared tracker, another checkout's run of the same name is not ours to replace.
            if run is not current and (self.local or run.data.tags.get("checkout") == self.checkout):
                self.client.delete_run(run.info.run_id)

    def _complete(self, run: Run, folder: Path) -> None:
        """Add what an earlier release did not log."""
        if "checkout" not in run.data.tags:
            self.client.set_tag(run.info.run_id, "checkout", self.checkout)
        if not any(key.startswith("mean_spread/") for key in run.data.metrics):
            result = Result(folder)
            missing = [metric for metric in _metrics(result) if metric.key not in run.data.metrics]
            self.client.log_batch(run.info.run_id, missing)
            result.states.close()

    def _log(self, experiment_id: str, name: Path, result: Result, written: str) -> None:
        from neural_enkf.reports.page import REPORT, write_page  # slow to import, and often not needed
        from neural_enkf.reports.pictures.run_pictures import draw_run

        client, attributes = self.client, result.states.attrs
        kept = ("status", "diverged_cycle", "diverged_cause", "fingerprint", "versions")
        tags = {key: str(attributes[key]) for key in kept if key in attributes}
        tags |= {"folder": name.as_posix(), "checkout": self.checkout}
        tags |= {"mlflow.user": self.user, "mlflow.source.name": SOURCE}
        if collapsed := result.states.cycle.values[result.states.collapsed.values > 0].tolist():
            tags["warning"] = f"the innovations show a collapsed ensemble in the cycles {collapsed}"
        now = int(1000 * time.time())
        began = now - int(1000 * result.states.seconds.sum())  # so that the UI's duration is the run's
        run_id = client.create_run(experiment_id, began, tags, "/".join(name.parts[1:])).info.run_id

        params = [Param(key, str(value)) for key, value in params_of(result).items()]
        client.log_batch(run_id, _metrics(result), params)
        with tempfile.TemporaryDirectory() as pictures:
            draw_run(result, Path(pictures))
            client.log_artifacts(run_id, pictures, "figures")
            write_page(result, page := Path(pictures, REPORT), Path(pictures))
            client.log_artifact(run_id, str(page))
        client.log_artifact(run_id, str(result.folder / "metrics.csv"))
        client.set_terminated(run_id, "FAILED" if result.diverged else "FINISHED", now)
        client.set_tag(run_id, "written", written)  # last, so that a run logged by half is logged again
        result.states.close()


def _metrics(result: Result) -> list[Metric]:
    now = int(1000 * time.time())
    return [
        Metric(key, float(value), now, int(step))
        for key, step, value in metrics_of(result)
        if not math.isnan(value)
    ]


def _headline_of_first_readable(folders: list[Path]) -> str | None:
    for folder in folders:
        with suppress(InputError):  # the logging has named it
            return key_of(headline(Result(folder)))
    return None


def _view(score: str) -> str:
    """Return the table's columns. A mean stands beside a mean, and a last value beside a last one."""
    params = ["method", "variant", "seed", "strategy", "filter.training.align"]
    metrics = [f"{name}/{score}" for name in ("mean_rmse", "mean_spread", "rmse", "spread")]
    columns = [f"params.`{name}`" for name in params]
    columns += [f"metrics.`{name}`" for name in [*metrics, "training_seconds"]]
    return json.dumps(
        {"selectedColumns": columns, "orderByKey": f"metrics.`{metrics[0]}`", "orderByAsc": True}
    )
