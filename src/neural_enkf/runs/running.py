"""From a run's settings to its result."""

import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from neural_enkf.errors import InputError, SolverError
from neural_enkf.models.settings import OwnModel
from neural_enkf.runs.cases.experiment import BASELINE, Experiment
from neural_enkf.runs.coupling import check_coupling
from neural_enkf.runs.loop import Run
from neural_enkf.runs.members import Members
from neural_enkf.runs.passes import FIRST_PASS
from neural_enkf.runs.progress import Bar
from neural_enkf.runs.records import Cycle
from neural_enkf.runs.results import Ending, Result, write_run
from neural_enkf.runs.smoother import smooth
from neural_enkf.runs.unfinished import announce
from neural_enkf.sensors.usage import tell_usage
from neural_enkf.support.parallel import serial_blas

log = logging.getLogger(__name__)


def _prepare(run: Run) -> None:
    forecaster, case = run.forecaster, run.experiment.case
    first = forecaster.steps(1, forecaster.first)[0]
    run.checkpoints.open(run.model.prepare(first) if run.folder else "")
    if run.experiment.method.update != "none":
        tell_usage(run.series, case.observations.window, forecaster.traced and case.gives_traces)


def check_experiment(experiment: Experiment, threads: int = 1) -> None:
    """In a folder of its own, which stays if there may be logs to read."""
    is_remote = getattr(experiment.case.model, "slurm", None) is not None  # the nodes must see the folder
    folder = Path(tempfile.mkdtemp(prefix="neural-enkf-check-", dir="." if is_remote else None))
    try:
        run = Run(experiment, folder, threads)
        with _alone_in(folder), serial_blas():
            _prepare(run)
            run.forecaster.start_recording()
            failure = check_coupling(run)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    if failure:
        raise InputError(failure)
    shutil.rmtree(folder)


def run_experiment(
    experiment: Experiment, folder: Path | None, threads: int = 1, bar: Bar | None = None
) -> Result:
    """With no folder, it writes no file and makes no run without assimilation."""
    if folder and any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"{folder}: the output must be a folder, and a file is in its way")
    run, case, method = Run(experiment, folder, threads, bar), experiment.case, experiment.method
    with _alone_in(folder) if folder and not case.is_benchmark else nullcontext():
        _prepare(run)
        with serial_blas():
            is_checked = case.check and isinstance(case.model, OwnModel) and method.update != "none"
            run.forecaster.start_recording()
            if is_checked and run.checkpoints.is_empty:
                check_coupling(run)  # members that fail are left to the first cycle, which tries them all
            announce(run)
            ending, cycles, members = _smoothed(run) if method.reruns else _filtered(run)
        ending = ending._replace(losses=() if folder else members.losses)  # or else the logs have them
        result = write_run(folder, experiment, run.series.times, cycles, ending)
        if folder and run.has_baseline:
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
        run_experiment(blind, folder, run.threads, run.progress.bar).states.close()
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
