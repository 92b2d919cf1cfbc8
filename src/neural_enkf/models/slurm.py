"""A member's commands as a SLURM job, through submitit."""

import math
import shutil
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path
from threading import Event, Lock
from typing import Any

from neural_enkf.errors import InputError
from neural_enkf.models.processes import FILE_LOCK, Task, execute
from neural_enkf.support.extras import require

DEFAULT_OPTIONS: dict[str, str | int | bool] = {"time": 60, "job-name": "neural-enkf"}  # time is in minutes
POLL_SECONDS = 0.2  # between two looks for a job's result
QUEUE_SECONDS = 5.0  # between two questions to the scheduler
CANCEL_SECONDS = 0.5  # the same, while a cancelled job leaves the queue
RESULT_SECONDS = 30.0  # that a finished job's file may take to show on a network's file system


def _output_of(*command: str) -> str | None:
    """Return what a command of the scheduler prints, or None if it fails."""
    with FILE_LOCK:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    output, _ = process.communicate()  # without the lock, so that a slow answer holds up no member's files
    return None if process.returncode else output


class Slurm:
    """Runs tasks as jobs. The members' threads share one, and so share its questions to the scheduler.

    Args:
        options: Options of sbatch, by their long names.
        folder: The folder for the jobs' files, and for a marker of each job that may be running.
        key: Where the user asked for jobs, for messages.
    """

    def __init__(
        self, options: Mapping[str, str | int | bool], folder: Path, key: str = "model.slurm"
    ) -> None:
        self.key = key
        self.submitit = require("submitit", "submitit", key)
        if not shutil.which("sbatch"):
            raise InputError(f"{key}: sbatch is not on the PATH; without {key}, all runs on this machine")
        self.folder = folder
        self.options = dict(DEFAULT_OPTIONS)
        for name, value in options.items():
            self.options[name.replace("_", "-")] = value

        self._queue: set[str] | None = None  # the jobs' ids, or None while the scheduler does not answer
        self._queue_asked_at = -math.inf
        self._queue_lock = Lock()

    def cancel_earlier_jobs(self) -> None:
        """Cancel the jobs of a run that was killed, which would write into the members' folders."""
        for marker in self.folder.glob("*.running"):
            self._cancel(marker)

    def execute(self, task: Task, stop: Event) -> str | None:
        """Run the task as a job, and return why it failed, or None if it did not.

        Args:
            task: The commands.
            stop: An event by which another thread can cancel the job.
        """
        job = self._submit(task)
        submitted_at = time.monotonic()
        marker = self.folder / f"{job.job_id}.running"
        marker.touch()

        result_file = job.paths.result_pickle
        deadline = math.inf  # for the result, once the job has left the queue
        while not result_file.exists():
            if stop.wait(POLL_SECONDS):
                self._cancel(marker)
                return "was interrupted"
            if self._is_queued(job.job_id, since=max(submitted_at, time.monotonic() - QUEUE_SECONDS)):
                deadline = math.inf
            elif deadline == math.inf:  # counted from the answer, which may have been slow
                deadline = time.monotonic() + RESULT_SECONDS
            elif time.monotonic() > deadline and not result_file.exists():
                marker.unlink()
                return f"its SLURM job ended with no result (see {job.paths.stderr})"
        marker.unlink()

        outcome, cause = self.submitit.core.utils.pickle_load(result_file)
        if outcome != "success":
            return f"its SLURM job failed (see {job.paths.stderr})"
        return cause

    def _submit(self, task: Task) -> Any:
        """Hand the task to sbatch, and return submitit's job."""
        executor = self.submitit.SlurmExecutor(self.folder)
        # submitit asks for a signal before the time limit, which would kill the user's own srun steps.
        options = {"signal": "B:CONT@0", **self.options}
        time_limit = options.pop("time")
        job_name = options.pop("job-name")
        # With no srun around it, the command may start its own.
        executor.update_parameters(
            time=time_limit, job_name=job_name, use_srun=False, additional_parameters=options
        )
        try:
            with FILE_LOCK:
                return executor.submit(execute, task)
        except self.submitit.core.utils.FailedJobError as error:
            raise InputError(f"{self.key}: sbatch refused the job: {error}") from error

    def _cancel(self, marker: Path) -> None:
        """Cancel the job that a marker names, and wait until it has left the queue."""
        job_id = marker.stem
        _output_of("scancel", "--me", job_id)
        while self._is_queued(job_id, since=time.monotonic()):
            time.sleep(CANCEL_SECONDS)
        marker.unlink()

    def _is_queued(self, job_id: str, since: float) -> bool:
        """Return whether the job may still wait or run, by a question asked no earlier than `since`.

        squeue needs no accounting database, which submitit's own question does.
        """
        with self._queue_lock:
            if self._queue_asked_at < since:
                self._queue_asked_at = time.monotonic()
                listing = _output_of("squeue", "--me", "--noheader", "--format=%i")
                self._queue = None if listing is None else set(listing.split())
            return self._queue is None or job_id in self._queue
