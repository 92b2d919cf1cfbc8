"""The commands behind the jobs of the workflow and of trials. They are no public interface."""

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
LOOPBACK = "127.0.0.1"


@app.command()
def run(settings: str, folder: Path, threads: int = 1) -> None:
    """Run the experiment whose settings are given as JSON, store it in the folder, and print its report."""
    from neural_enkf.reports.run_report import report_run
    from neural_enkf.runs.running import run_experiment

    experiment = Experiment.from_json(settings)
    result = run_experiment(experiment, folder, threads)
    print(report_run(result, with_page=False))


@app.command()
def trial(output: Path, number: int) -> None:
    """Carry out one trial of the set in this folder, as a job of `neural-enkf trial --slurm`."""
    from neural_enkf.runs.trials.workers import run_job

    run_job(output, number)


@app.command()
def log() -> None:
    """Log each finished run that MLflow lacks."""
    from neural_enkf.reports.tracking.tracker import Tracker

    Tracker(RESULTS).log_missing()


@app.command()
def ui(port: int) -> None:
    """Print links to MLflow's tables of runs, and serve them on the port unless the tracker has a server."""
    from neural_enkf.reports.tracking.server import serve
    from neural_enkf.reports.tracking.tracker import Tracker

    tracker = Tracker(RESULTS)
    try:
        tracker.log_missing()
    except InputError as error:  # the other runs are worth seeing
        logging.getLogger("neural_enkf").warning("%s", error)

    has_server = tracker.uri.startswith("http")
    if has_server:
        address = tracker.uri
    else:
        _require_free_port(port)
        address = f"http://{LOOPBACK}:{port}"

    lines = [f"The runs of {case}: {link}" for case, link in tracker.runs_tables(address).items()]
    if not lines:
        lines = [f"There are no runs yet: {address}"]
    print("\n".join(lines), flush=True)

    if not has_server:
        sys.exit(serve(tracker.uri, tracker.database.pictures, port))


def _require_free_port(port: int) -> None:
    with socket.socket() as probe:
        is_in_use = probe.connect_ex((LOOPBACK, port)) == 0
    if is_in_use:
        raise InputError(f"port {port} is in use; choose another with: make ui PORT={port + 1}")


if __name__ == "__main__":
    with command():
        sys.exit(app(standalone_mode=False))  # typer returns Ctrl-C's status, and does not raise it
