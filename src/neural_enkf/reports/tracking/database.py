"""The checkout's own MLflow database, through locks, moves and new versions of MLflow."""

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


def _uri(path: Path) -> str:
    """Relative, because a ? or a % in the checkout's path would mean something in an address."""
    return f"sqlite:///{os.path.relpath(path)}"


class Database:
    def __init__(self, results: Path) -> None:
        self.path, self.pictures = results / "mlflow.db", results.resolve() / "mlartifacts"
        self.uri = _uri(self.path)

    def artifacts(self, case: str) -> str:
        return (self.pictures / case).as_uri()

    def _aside(self, event: str) -> Path:
        return self.path.with_name(f"mlflow-before-{event}-{time.time_ns()}.db")

    def check(self) -> None:
        if not self.path.exists():
            return
        with closing(sqlite3.connect(self.path, timeout=5)) as connection:
            connection.execute(
                "BEGIN IMMEDIATE"
            )  # fails fast if locked, where MLflow would retry for minutes
            tables = [name for (name,) in connection.execute("SELECT name FROM sqlite_master")]
            query = "SELECT name, artifact_location FROM experiments"
            stored = connection.execute(query).fetchall() if "experiments" in tables else []
        # Artifact paths are stored absolute, so those of a moved checkout lead nowhere.
        ours = [
            (case, unquote(place))
            for case, place in stored
            if unquote(place).endswith(f"/mlartifacts/{case}")
        ]
        if any(place != unquote(self.artifacts(case)) for case, place in ours):
            aside = self.path.rename(self._aside("move"))
            log.warning(
                "the checkout has moved: rebuilding %s; the old one is kept as %s", self.path, aside.name
            )

    def upgrade(self) -> None:
        """On a copy, because a migration that fails halfway is not undone."""
        copy, aside = self.path.with_name(".mlflow-upgrading.db"), self._aside("upgrade")
        shutil.copyfile(self.path, copy)
        done = subprocess.run(
            [sys.executable, "-m", "mlflow", "db", "upgrade", _uri(copy)], capture_output=True, text=True
        )
        if done.returncode:
            copy.unlink()
            cause = done.stderr.strip().rpartition("\n")[2]
            raise OSError(
                f"{self.path}: this MLflow cannot upgrade it ({cause}). It is unchanged; move it away, and "
                "`make mlflow` builds a new one."
            )
        shutil.copyfile(self.path, aside)
        # Into the same file, which MLflow has open, and in one transaction.
        with closing(sqlite3.connect(copy)) as new, closing(sqlite3.connect(self.path)) as old:
            new.backup(old)
        copy.unlink()
        log.warning("%s is upgraded for this MLflow; the old one is kept as %s", self.path, aside.name)
