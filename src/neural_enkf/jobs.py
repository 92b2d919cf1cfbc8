"""The commands that run and log an experiment for the workflow. They are no public interface."""

import logging
import socket
import sys
from pathlib import Path

import typer

from neural_enkf.errors import InputError
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.support.console import command

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
RESULTS = Path("results")


@app.command()
def run(settings: str, folder: Path, threads: int = 1) -> None:
    from neural_enkf.reports.run_report import report_run
    from neural_enkf.runs.running import run_experiment

    print(report_run(run_experiment(Experiment.from_json(settings), folder, threads), with_page=False))


@app.command()
def log() -> None:
    from neural_enkf.reports.tracking.tracker import Tracker

    Tracker(RESULTS).log_missing()


@app.command()
def ui(port: int) -> None:
    from neural_enkf.reports.tracking.server import serve
    from neural_enkf.reports.tracking.tracker import Tracker

    tracker = Tracker(RESULTS)
    try:
        tracker.log_missing()
    except InputError as error:  # the other runs are worth seeing
        logging.getLogger("neural_enkf").warning("%s", error)
    served = tracker.uri.startswith("http")
    with socket.socket() as probe:
        if not served and probe.connect_ex(("127.0.0.1", port)) == 0:
            raise InputError(f"port {port} is in use; choose another with: make ui PORT={port + 1}")
    address = tracker.uri if served else f"http://127.0.0.1:{port}"
    tables = [f"The runs of {case}: {link}" for case, link in tracker.runs_tables(address).items()]
    print("\n".join(tables) or f"There are no runs yet: {address}", flush=True)
    if not served:
        sys.exit(serve(tracker.uri, tracker.database.pictures, port))


if __name__ == "__main__":
    with command():
        sys.exit(app(standalone_mode=False))  # typer returns Ctrl-C's status, and does not raise it
