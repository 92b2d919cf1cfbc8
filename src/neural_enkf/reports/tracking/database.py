"""The checkout's own MLflow database, which must outlast locks, moves and new versions of MLflow."""

import logging
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from urllib.parse import unquote

log = logging.getLogger(__name__)

SECONDS_TO_WAIT_FOR_LOCK = 5


def _sqlite_uri(path: Path) -> str:
    """Return a file's URI with a relative path, as a ? or % in the checkout's path would mean something."""
    return f"sqlite:///{os.path.relpath(path)}"


class Database:
    """The SQLite database in the folder `results`.

    Attributes:
        path: Its file.
        uri: Its address, for MLflow.
        pictures: The folder that holds the runs' artifacts.
    """

    def __init__(self, results: Path) -> None:
        self.path = results / "mlflow.db"
        self.uri = _sqlite_uri(self.path)
        self.pictures = results.resolve() / "mlartifacts"

    def artifacts_uri(self, case: str) -> str:
        """Return the address of the folder for the artifacts of this case's runs."""
        return (self.pictures / case).as_uri()

    def check(self) -> None:
        """Set the database aside if the checkout has moved, so that a new one is built.

        Raises:
            sqlite3.Error: If the database is locked or damaged.
        """
        if not self.path.exists():
            return
        if self._has_moved():
            backup = self._backup_path("move")
            self.path.rename(backup)
            log.warning(
                "the checkout has moved: rebuilding %s; the old one is kept as %s", self.path, backup.name
            )

    def upgrade(self) -> None:
        """Migrate the database to the installed MLflow's schema, and keep the old one beside it.

        The migration runs on a copy, because one that fails halfway is not undone.

        Raises:
            OSError: If MLflow cannot migrate it. The database is then unchanged.
        """
        copy = self.path.with_name(".mlflow-upgrading.db")
        backup = self._backup_path("upgrade")
        shutil.copyfile(self.path, copy)
        command = [sys.executable, "-m", "mlflow", "db", "upgrade", _sqlite_uri(copy)]
        migration = subprocess.run(command, capture_output=True, text=True)
        if migration.returncode != 0:
            copy.unlink()
            cause = migration.stderr.strip().split("\n")[-1]
            raise OSError(
                f"{self.path}: this MLflow cannot upgrade it ({cause}). It is unchanged; move it away, and "
                "`make mlflow` builds a new one."
            )

        shutil.copyfile(self.path, backup)
        # SQLite's backup writes into the same file, which MLflow has open, and in one transaction.
        with closing(sqlite3.connect(copy)) as upgraded, closing(sqlite3.connect(self.path)) as original:
            upgraded.backup(original)
        copy.unlink()
        log.warning("%s is upgraded for this MLflow; the old one is kept as %s", self.path, backup.name)

    def _has_moved(self) -> bool:
        """Return whether the stored paths of our artifacts, which are absolute, lead to another place."""
        for case, stored_uri in self._artifact_locations():
            location = unquote(stored_uri)
            is_ours = location.endswith(f"/mlartifacts/{case}")
            if is_ours and location != unquote(self.artifacts_uri(case)):
                return True
        return False

    def _artifact_locations(self) -> list[tuple[str, str]]:
        """Return the name of each of MLflow's experiments, with the URI of its artifacts."""
        with closing(sqlite3.connect(self.path, timeout=SECONDS_TO_WAIT_FOR_LOCK)) as connection:
            # This fails fast if the database is locked, where MLflow would retry for minutes.
            connection.execute("BEGIN IMMEDIATE")
            tables = [name for (name,) in connection.execute("SELECT name FROM sqlite_master")]
            if "experiments" not in tables:
                return []
            return connection.execute("SELECT name, artifact_location FROM experiments").fetchall()

    def _backup_path(self, event: str) -> Path:
        return self.path.with_name(f"mlflow-before-{event}-{time.time_ns()}.db")
