"""From a run's settings to its result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from neural_enkf.cases.experiment import BASELINE, Experiment
from neural_enkf.errors import InputError, SolverError
from neural_enkf.parallel import serial_blas
from neural_enkf.runs.loop import Progress, Run
from neural_enkf.runs.results import Result, write_run

log = logging.getLogger(__name__)


def run_experiment(
    experiment: Experiment, folder: Path | None, threads: int = 1, on_progress: Progress = lambda share: None
) -> Result:
    """With no folder, it writes no file and makes no run without assimilation."""
    if folder and any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"{folder}: the output must be a folder, and a file is in its way")
    run, case = Run(experiment, folder, threads, on_progress), experiment.case
    with _alone_in(folder) if folder and not case.is_benchmark else nullcontext():
        checkpoints = run.open_checkpoints()
        with serial_blas():
            ending, members = run.all_cycles(checkpoints)
        if ending.cause:
            log.warning("diverged in cycle %d: %s", ending.cycle, ending.cause)
        ending = ending._replace(losses=() if folder else members.losses)  # or else the logs have them
        cycles = (checkpoints.read(f"cycle-{number:04d}") for number in range(1, ending.done + 1))
        result = write_run(folder, experiment, run.series.times, cycles, ending)
        if folder and experiment.method.update != "none" and case.runs_baseline:
            log.info("the same members without assimilation, to compare with")
            try:
                run_experiment(experiment.without_assimilation(), folder / BASELINE, threads).states.close()
            except SolverError as error:
                log.warning("the run without assimilation stopped: %s", error)
        run.model.finish(members.by_number)
        checkpoints.clear()
    log.info("%s%s", result.states.attrs["status"], f": wrote {folder}" if folder else "")
    return result


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Two runs would write into the same members' folders."""
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / "logs/lock")
    try:
        with suppress(NotImplementedError):  # a file system without locks
            lock.acquire(timeout=1)
    except Timeout:
        raise InputError(f"{folder}: another run is writing to it") from None
    try:
        yield
    finally:
        lock.release()
