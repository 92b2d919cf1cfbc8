"""From a run's settings to its result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from neural_enkf.cases.experiment import BASELINE, Experiment
from neural_enkf.errors import InputError, SolverError
from neural_enkf.parallel import serial_blas
from neural_enkf.runs.loop import Progress, Run
from neural_enkf.runs.members import Members
from neural_enkf.runs.passes import FIRST_PASS
from neural_enkf.runs.records import Cycle
from neural_enkf.runs.results import Ending, Result, write_run
from neural_enkf.runs.smoother import smooth

log = logging.getLogger(__name__)


def run_experiment(
    experiment: Experiment, folder: Path | None, threads: int = 1, on_progress: Progress = lambda share: None
) -> Result:
    """With no folder, it writes no file and makes no run without assimilation."""
    if folder and any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"{folder}: the output must be a folder, and a file is in its way")
    run, case = Run(experiment, folder, threads, on_progress), experiment.case
    with _alone_in(folder) if folder and not case.is_benchmark else nullcontext():
        first = run.forecaster.steps(1, run.forecaster.first)[0]
        run.checkpoints.open(run.model.prepare(first) if folder else "")
        with serial_blas():
            run.forecaster.start_recording()
            ending, cycles, members = _smoothed(run) if experiment.method.reruns else _filtered(run)
        ending = ending._replace(losses=() if folder else members.losses)  # or else the logs have them
        result = write_run(folder, experiment, run.series.times, cycles, ending)
        if folder and experiment.method.update != "none" and case.runs_baseline:
            _run_baseline(run, folder / BASELINE)
        run.model.finish(members.by_number)
        run.checkpoints.clear()
    log.info("%s%s", result.states.attrs["status"], f": wrote {folder}" if folder else "")
    return result


def _filtered(run: Run) -> tuple[Ending, Iterator[Cycle], Members]:
    ending, members = run.sweep("", run.cycle, run.forecaster.first, range(1, run.count + 1))
    if ending.cause:
        log.warning("diverged in cycle %d: %s", ending.cycle, ending.cause)
    return ending, run.records("", range(1, ending.done + 1)), members


def _smoothed(run: Run) -> tuple[Ending, Iterator[Cycle], Members]:
    cycles, members = smooth(run)
    each = members.cycles_run / run.count
    runs = each * run.experiment.case.members
    log.info("solver runs: %.4g of the whole time, which is %.3g for each member", runs, each)
    truth = run.checkpoints.read(f"members-{FIRST_PASS}{run.count:04d}").truth
    return Ending(run.count, run.count, None, solver_runs=runs), cycles, replace(members, truth=truth)


def _run_baseline(run: Run, folder: Path) -> None:
    blind = run.experiment.without_assimilation()
    if run.experiment.method.reruns:  # whose first pass it is
        cycles = run.records(FIRST_PASS, range(1, run.count + 1))
        write_run(folder, blind, run.series.times, cycles, Ending(run.count, run.count, None)).states.close()
        return
    log.info("the same members without assimilation, to compare with")
    try:
        run_experiment(blind, folder, run.threads).states.close()
    except SolverError as error:
        log.warning("the run without assimilation stopped: %s", error)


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
