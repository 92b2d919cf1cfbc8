"""A member's commands as a SLURM job, through submitit."""

import shutil
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path
from threading import Event, Lock

from neural_enkf.errors import InputError
from neural_enkf.files.extras import require
from neural_enkf.models.processes import Task, execute

QUEUE_SECONDS = 5.0  # between two questions to the scheduler
RESULT_SECONDS = 30.0  # that a finished job's file may take to show on a network's file system


class Slurm:
    """`options` are sbatch's. `folder` holds the jobs' files, and a note of each job that may be running."""

    def __init__(self, options: Mapping[str, str | int | bool], folder: Path) -> None:
        self.submitit, self.folder = require("submitit", "submitit", "model.slurm"), folder
        if not shutil.which("sbatch"):
            raise InputError("model.slurm: sbatch is not on the PATH; without this key, the members run here")
        self.options = {"time": 60, "job-name": "neural-enkf"} | {
            k.replace("_", "-"): v for k, v in options.items()
        }
        self._queue, self._asked, self._lock = set[str](), 0.0, Lock()

    def end_leftovers(self) -> None:
        """Those of a run that was killed would write into the members' folders."""
        for note in self.folder.glob("*.running"):
            self._cancel(note)

    def _cancel(self, note: Path) -> None:
        subprocess.run(["scancel", "--me", note.stem], capture_output=True)
        while self._is_queued(note.stem, time.monotonic()):
            time.sleep(0.5)
        note.unlink()

    def _is_queued(self, job: str, since: float) -> bool:
        """squeue needs no accounting database, which submitit's own question does."""
        with self._lock:
            if self._asked < since:
                self._asked = time.monotonic()
                asked = subprocess.run(
                    ["squeue", "--me", "--noheader", "--format=%i"], capture_output=True, text=True
                )
                self._queue = set(asked.stdout.split()) if asked.returncode == 0 else self._queue | {job}
            return job in self._queue

    def execute(self, task: Task, stop: Event) -> str | None:
        engine = self.submitit.SlurmExecutor(self.folder)
        options = dict(self.options)
        # With no srun around it, the command may start its own.
        engine.update_parameters(
            time=options.pop("time"),
            job_name=options.pop("job-name"),
            use_srun=False,
            additional_parameters=options,
        )
        try:
            with self._lock:
                job = engine.submit(execute, task)
        except self.submitit.core.utils.FailedJobError as error:
            raise InputError(f"model.slurm: sbatch refused the job: {error}") from error
        submitted = seen = time.monotonic()
        (note := self.folder / f"{job.job_id}.running").touch()
        while not job.paths.result_pickle.exists():
            if stop.wait(0.2):
                self._cancel(note)
                return "was interrupted"
            if self._is_queued(job.job_id, max(submitted, time.monotonic() - QUEUE_SECONDS)):
                seen = time.monotonic()
            elif time.monotonic() > seen + RESULT_SECONDS:
                note.unlink()
                return f"its SLURM job ended with no result (see {job.paths.stderr})"
        note.unlink()
        outcome, cause = self.submitit.core.utils.pickle_load(job.paths.result_pickle)
        return cause if outcome == "success" else f"its SLURM job failed (see {job.paths.stderr})"
