"""Serve the local tracker's pages, and leave no process behind."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

SECONDS_TO_STOP = 5


def serve(uri: str, pictures: Path, port: int) -> int:
    """Run MLflow's server on the loopback address until it ends or we are stopped, and return its status.

    Args:
        uri: The address of the tracker's database.
        pictures: The folder that holds the runs' artifacts.
        port: The port to listen on.
    """
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", uri]
    command += ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    command += ["--no-serve-artifacts", "--default-artifact-root", pictures.as_uri()]
    no_job_runners = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}  # they serve only GenAI features
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    server = subprocess.Popen(command, env=os.environ | no_job_runners)
    try:
        return server.wait()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # make passes on a signal that its group got already
        _stop_descendants()


def _stop_descendants() -> None:
    """Stop every process that this one has started, directly or not.

    MLflow starts the web server as a process of its own, and does not pass a signal on to it.
    """
    processes = psutil.Process().children(recursive=True)
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.terminate()
    _, still_alive = psutil.wait_procs(processes, SECONDS_TO_STOP)
    for process in still_alive:
        with suppress(psutil.NoSuchProcess):
            process.kill()
