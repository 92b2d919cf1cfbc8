"""A member's commands as a SLURM job, through submitit."""

import math
import shutil
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path
from threading import Event, Lock

from neural_enkf.errors import InputError
from neural_enkf.models.processes import FILES, Task, execute
from neural_enkf.support.extras import require

QUEUE_SECONDS = 5.0  # between two questions to the scheduler
RESULT_SECONDS = 30.0  # that a finished job's file may take to show on a network's file system


def _output_of(*command: str) -> str | None:
    """None if it fails. The members' files are not held up while the scheduler answers."""
    with FILES:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    output, _ = process.communicate()
    return None if process.returncode else output


class Slurm:
    """`options` are sbatch's. `folder` holds the jobs' files, and a note of each job that may be running."""

    def __init__(self, options: Mapping[str, str | int | bool], folder: Path) -> None:
        self.submitit, self.folder = require("submitit", "submitit", "model.slurm"), folder
        if not shutil.which("sbatch"):
            raise InputError("model.slurm: sbatch is not on the PATH; without this key, the members run here")
        self.options = {"time": 60, "job-name": "neural-enkf"} | {
            k.replace("_", "-"): v for k, v in options.items()
        }
        self._queue: set[str] | None = None  # None while the scheduler does not answer
        self._asked, self._lock = -math.inf, Lock()

    def end_leftovers(self) -> None:
        """Those of a run that was killed would write into the members' folders."""
        for note in self.folder.glob("*.running"):
            self._cancel(note)

    def _cancel(self, note: Path) -> None:
        _output_of("scancel", "--me", note.stem)
        while self._is_queued(note.stem, time.monotonic()):
            time.sleep(0.5)
        note.unlink()

    def _is_queued(self, job: str, since: float) -> bool:
        """squeue needs no accounting database, which submitit's own question does."""
        with self._lock:
            if self._asked < since:
                self._asked = time.monotonic()
                listed = _output_of("squeue", "--me", "--noheader", "--format=%i")
                self._queue = None if listed is None else set(listed.split())
            return self._queue is None or job in self._queue

    def execute(self, task: Task, stop: Event) -> str | None:
        engine = self.submitit.SlurmExecutor(self.folder)
        # submitit asks for a signal before the time limit, which would kill the user's own srun steps.
        options = {"signal": "B:CONT@0"} | self.options
        # With no srun around it, the command may start its own.
        engine.update_parameters(
            time=options.pop("time"),
            job_name=options.pop("job-name"),
            use_srun=False,
            additional_parameters=options,
        )
        try:
            with FILES:
                job = engine.submit(execute, task)
        except self.submitit.core.utils.FailedJobError as error:
            raise InputError(f"model.slurm: sbatch refused the job: {error}") from error
        submitted, deadline = time.monotonic(), math.inf
        (note := self.folder / f"{job.job_id}.running").touch()
        while not job.paths.result_pickle.exists():
            if stop.wait(0.2):
                self._cancel(note)
                return "was interrupted"
            if self._is_queued(job.job_id, max(submitted, time.monotonic() - QUEUE_SECONDS)):
                deadline = math.inf
            elif deadline == math.inf:  # counted from the answer, which may have been slow
                deadline = time.monotonic() + RESULT_SECONDS
            elif time.monotonic() > deadline and not job.paths.result_pickle.exists():
                note.unlink()
                return f"its SLURM job ended with no result (see {job.paths.stderr})"
        note.unlink()
        outcome, cause = self.submitit.core.utils.pickle_load(job.paths.result_pickle)
        return cause if outcome == "success" else f"its SLURM job failed (see {job.paths.stderr})"
