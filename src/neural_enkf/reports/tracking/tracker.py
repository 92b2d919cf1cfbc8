"""Mirror run folders in MLflow. The folders are the record, so the mirror can always be rebuilt.

Each case is one of MLflow's experiments. A logged run has these tags, by which it is found again:

- `folder`: its folder within the results.
- `written`: when its states.nc was written, which changes if it is computed again.
- `checkout`: a digest of the machine and the results' path, as a tracker may be shared.
"""

import getpass
import hashlib
import logging
import math
import os
import socket
import sqlite3
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path

import pandas as pd
from filelock import FileLock

from neural_enkf.errors import InputError
from neural_enkf.reports.tracking.database import Database
from neural_enkf.reports.tracking.values import (
    columns_view,
    headline,
    key_of,
    metrics_of,
    params_of,
    table_view,
)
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

SOURCE = "neural-enkf"  # marks the runs that this package has logged
VIEW = "scores"  # the name of our saved view of an experiment's runs
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"  # the tag in which an experiment holds that
FIRST_CASE = "sod"  # the shock tube's link is the first
RUNS_PER_PAGE = 200  # so that each answer to a search is quick
# These attributes of a run's states become its tags.
TAGGED_ATTRIBUTES = ("status", "diverged_cycle", "diverged_cause", "fingerprint", "versions")


class Tracker:
    """The mirror of the folder `results`, at MLFLOW_TRACKING_URI or else in a database in that folder.

    Attributes:
        database: The database in the folder.
        is_local: Whether that database is the tracker, which then holds nobody else's runs.
        uri: The tracker's address.
    """

    def __init__(self, results: Path) -> None:
        self.results = results.resolve()
        self.database = Database(results)
        shared_uri = os.environ.get("MLFLOW_TRACKING_URI")
        self.is_local = not shared_uri
        self.uri = shared_uri or self.database.uri
        self.user = getpass.getuser()
        location = os.fsencode(f"{socket.gethostname()}:{self.results}")
        self.checkout = hashlib.sha256(location).hexdigest()[:16]

    @cached_property
    def client(self) -> MlflowClient:
        """MLflow's client. A local database is first checked, and upgraded if this MLflow needs that."""
        if not self.is_local:
            return MlflowClient(self.uri)
        self.database.check()
        try:
            return MlflowClient(self.uri)
        except MlflowException as error:
            if "database schema" not in str(error):
                raise
        self.database.upgrade()
        return MlflowClient(self.uri)

    def log_missing(self) -> None:
        """Log each finished folder that is missing or has changed, and replace its earlier run.

        A folder that cannot be read is named in a warning, and left as it is.

        Raises:
            InputError: If MLflow refused a value of some runs. All others are logged by then.
            OSError: If the tracker is locked, damaged or unreachable.
        """
        refusals = []
        with self._connected():
            for case, folders in self._folders_by_case().items():
                refusals += self._log_case(case, folders)
        if refusals:
            raise InputError("\n".join(refusals))

    def log_table(self, experiment: str, table: pd.DataFrame, settings: Sequence[str]) -> None:
        """Mirror a table of trials as an experiment with a run for each row, in place of our earlier ones.

        Args:
            experiment: The experiment's name.
            table: Its index names the runs. A text in its column `failure` marks a run as failed.
            settings: The columns that are logged as parameters. The others are metrics.
        """
        with self._connected():
            experiment_id = self._experiment_id(experiment)
            ours = self._search(experiment_id, f"tags.`mlflow.source.name` = '{SOURCE}'")
            if not self.is_local:
                ours = _with_tag(ours, "checkout", self.checkout)
            outdated = {run.info.run_id: run.data.tags.get("written") for run in ours}
            logged = {written: run_id for run_id, written in outdated.items()}
            for name, row in table.iterrows():
                written = hashlib.sha256(row.to_json().encode()).hexdigest()[:16]
                if written in logged:
                    outdated.pop(logged[written], None)
                else:
                    self._log_row(experiment_id, str(name), row.dropna(), settings, written)
            for run_id in outdated:
                self.client.delete_run(run_id)
            metrics = [column for column in table.columns if column not in (*settings, "failure")]
            self.client.set_experiment_tag(experiment_id, VIEW_TAG, columns_view(settings, metrics))
            self.client.set_experiment_tag(experiment_id, "table_of", SOURCE)

    def _log_row(
        self, experiment_id: str, name: str, row: pd.Series, settings: Sequence[str], written: str
    ) -> None:
        now = _milliseconds(time.time())
        tags = self._own_tags
        if "failure" in row:
            tags["failure"] = row["failure"]
        started = now - _milliseconds(row.get("seconds", 0))
        run_id = self.client.create_run(experiment_id, started, tags, name).info.run_id
        params = [Param(key, str(row[key])) for key in settings if key in row]
        numbers = row.drop([*settings, "failure"], errors="ignore")
        metrics = [Metric(str(key), float(value), now, 0) for key, value in numbers.items()]
        self.client.log_batch(run_id, metrics, params)
        self.client.set_terminated(run_id, "FAILED" if "failure" in row else "FINISHED", now)
        self.client.set_tag(run_id, "written", written)  # last, so that a run logged by half is logged again

    @property
    def _own_tags(self) -> dict[str, str]:
        """The tags by which the runs of this checkout are found again."""
        return {"checkout": self.checkout, "mlflow.user": self.user, "mlflow.source.name": SOURCE}

    def runs_tables(self, server: str) -> dict[str, str]:
        """Save for each case a view of its runs with their scores, the best on top.

        Args:
            server: The address at which MLflow's pages are served.

        Returns:
            The link to each view, by case. Those of the mirrored tables come last.
        """
        experiment_ids = {}
        with self._connected():
            folders_by_case = self._folders_by_case()
            for case in sorted(folders_by_case, key=lambda case: case != FIRST_CASE):
                variable_key = _headline_of_first_readable(folders_by_case[case])
                if variable_key is None:
                    continue
                experiment_ids[case] = self._experiment_id(case)
                self.client.set_experiment_tag(experiment_ids[case], VIEW_TAG, table_view(variable_key))
            for experiment in self.client.search_experiments(filter_string=f"tags.table_of = '{SOURCE}'"):
                experiment_ids[experiment.name] = experiment.experiment_id
        pages = f"{server.rstrip('/')}/#/experiments"
        query = f"workflowType=machine_learning&viewStateShareKey={VIEW}"
        return {name: f"{pages}/{number}/runs?{query}" for name, number in experiment_ids.items()}

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Connect, keep other processes out, and turn the tracker's failures into an OSError."""
        self.results.mkdir(exist_ok=True)
        # MLflow races with itself when two processes create the schema or an experiment.
        with FileLock(self.results / ".mlflow.lock"):
            try:
                _ = self.client  # connects, even if there turns out to be nothing to log
                yield
            except (MlflowException, SQLAlchemyError, sqlite3.Error) as error:
                raise OSError(
                    f"the tracker is locked, damaged or unreachable: {error}\n"
                    "No result is lost. The next `make` or `make mlflow` logs what is missing."
                ) from error

    def _folders_by_case(self) -> dict[str, list[Path]]:
        """Return the folders of the finished runs, which are results/case/variant/method/seed-N."""
        folders: dict[str, list[Path]] = {}
        for states_file in sorted(self.results.glob("*/*/*/seed-*/states.nc")):
            case = states_file.relative_to(self.results).parts[0]
            folders.setdefault(case, []).append(states_file.parent)
        return folders

    def _search(
        self, experiment_id: str, query: str = "", view_type: int = ViewType.ACTIVE_ONLY
    ) -> list[Run]:
        """Return the runs that match. No user's text may be in the query, which cannot quote all of it."""
        runs: list[Run] = []
        token = None
        while True:
            page = self.client.search_runs([experiment_id], query, view_type, RUNS_PER_PAGE, page_token=token)
            runs.extend(page)
            token = page.token
            if not token:
                return runs

    def _experiment_id(self, case: str) -> str:
        """Return the id of the case's experiment, which is created or restored if need be."""
        experiment = self.client.get_experiment_by_name(case)
        if experiment is None:
            artifacts_uri = self.database.artifacts_uri(case) if self.is_local else None
            tags = {"mlflow.experimentKind": "custom_model_development"}
            return self.client.create_experiment(case, artifacts_uri, tags)
        if experiment.lifecycle_stage == "deleted":
            # Restoring it revives all its runs, a colleague's too.
            deleted_runs = self._search(experiment.experiment_id, view_type=ViewType.DELETED_ONLY)
            self.client.restore_experiment(experiment.experiment_id)
            for run in deleted_runs:
                self.client.delete_run(run.info.run_id)
        return experiment.experiment_id

    def _log_case(self, case: str, folders: list[Path]) -> list[str]:
        """Log what is missing of one case, and return a message for each folder that MLflow refuses."""
        experiment_id = self._experiment_id(case)
        logged_runs = self._search(experiment_id, f"tags.`mlflow.source.name` = '{SOURCE}'")
        refusals = []
        for folder in folders:
            try:
                self._log_if_missing(experiment_id, folder, logged_runs)
            except (InputError, FileNotFoundError) as error:
                if (folder / "states.nc").exists():  # if not, another make is computing it again
                    log.warning("%s", f"{error}. It is not logged in MLflow.")
            except MlflowException as error:
                if error.error_code != "INVALID_PARAMETER_VALUE":
                    raise
                refusals.append(f"{folder}: MLflow refuses it: {error}")
        return refusals

    def _log_if_missing(self, experiment_id: str, folder: Path, logged_runs: list[Run]) -> None:
        """Log the folder unless one of the logged runs mirrors it as it is, and delete its outdated runs."""
        name = folder.relative_to(self.results)
        written = str((folder / "states.nc").stat().st_mtime_ns)
        earlier_runs = _with_tag(logged_runs, "folder", name.as_posix())
        if not self.is_local:
            earlier_runs = _with_tag(earlier_runs, "mlflow.user", self.user)

        up_to_date = _with_tag(earlier_runs, "written", written)
        if up_to_date:
            kept = up_to_date[0]
            self._complete(kept, folder)
            outdated = [run for run in earlier_runs if run is not kept]
        else:
            self._log(experiment_id, name, Result(folder), written)
            log.info("logged %s", name)
            outdated = earlier_runs

        if not self.is_local:
            # Another checkout's run of the same name is not ours to replace.
            outdated = _with_tag(outdated, "checkout", self.checkout)
        for run in outdated:
            self.client.delete_run(run.info.run_id)

    def _complete(self, run: Run, folder: Path) -> None:
        """Add what an earlier release did not log."""
        if "checkout" not in run.data.tags:
            self.client.set_tag(run.info.run_id, "checkout", self.checkout)
        if not any(key.startswith("mean_spread/") for key in run.data.metrics):
            result = Result(folder)
            missing = [metric for metric in _metrics(result) if metric.key not in run.data.metrics]
            self.client.log_batch(run.info.run_id, missing)
            result.close()

    def _log(self, experiment_id: str, name: Path, result: Result, written: str) -> None:
        """Log a new run. `name` is its folder within the results, and `written` is the tag of that name."""
        end_time = _milliseconds(time.time())
        # So that the duration that MLflow shows is the run's own.
        start_time = end_time - _milliseconds(float(result.states.seconds.sum()))
        name_within_case = "/".join(name.parts[1:])
        run = self.client.create_run(experiment_id, start_time, self._tags(name, result), name_within_case)
        run_id = run.info.run_id

        params = [Param(key, str(value)) for key, value in params_of(result).items()]
        self.client.log_batch(run_id, _metrics(result), params)
        self._log_artifacts(run_id, result)
        self.client.set_terminated(run_id, "FAILED" if result.diverged else "FINISHED", end_time)
        self.client.set_tag(run_id, "written", written)  # last, so that a run logged by half is logged again
        result.close()

    def _tags(self, name: Path, result: Result) -> dict[str, str]:
        states = result.states
        tags = {key: str(states.attrs[key]) for key in TAGGED_ATTRIBUTES if key in states.attrs}
        tags["folder"] = name.as_posix()
        tags |= self._own_tags
        collapsed_cycles = states.cycle.values[states.collapsed.values > 0].tolist()
        if collapsed_cycles:
            tags["warning"] = f"the innovations show a collapsed ensemble in the cycles {collapsed_cycles}"
        return tags

    def _log_artifacts(self, run_id: str, result: Result) -> None:
        """Log the run's pictures, its page and its table of metrics."""
        from neural_enkf.reports.page import REPORT, write_page  # slow to import, and often not needed
        from neural_enkf.reports.pictures.run_pictures import draw_run

        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            draw_run(result, folder)
            self.client.log_artifacts(run_id, temporary, "figures")
            write_page(result, folder / REPORT, folder)
            self.client.log_artifact(run_id, str(folder / REPORT))
        self.client.log_artifact(run_id, str(result.folder / "metrics.csv"))


def _with_tag(runs: list[Run], key: str, value: str) -> list[Run]:
    return [run for run in runs if run.data.tags.get(key) == value]


def _milliseconds(seconds: float) -> int:
    return int(1000 * seconds)


def _metrics(result: Result) -> list[Metric]:
    """Return the run's metrics for MLflow, without the values that are NaN."""
    timestamp = _milliseconds(time.time())
    metrics = []
    for key, cycle, value in metrics_of(result):
        if not math.isnan(value):
            metrics.append(Metric(key, float(value), timestamp, int(cycle)))
    return metrics


def _headline_of_first_readable(folders: list[Path]) -> str | None:
    """Return the key of the variable that ranks a case's runs, or None if no folder can be read."""
    for folder in folders:
        with suppress(InputError), closing(Result(folder)) as result:  # the logging has named a broken one
            return key_of(headline(result))
    return None
