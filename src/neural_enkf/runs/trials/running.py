"""Carry out a set of trials: tell its time, resume it, and show its progress."""

import logging
import math
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from neural_enkf.errors import InputError, SolverError
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.loop import USUAL_RUNS
from neural_enkf.runs.plain_run import PlainRun
from neural_enkf.runs.progress import QUIET_SECONDS, Bar, duration
from neural_enkf.runs.running import alone_in, require_ensemble
from neural_enkf.runs.trials.design import Design, Trial
from neural_enkf.runs.trials.store import Store
from neural_enkf.runs.trials.workers import as_slurm_jobs, on_this_machine
from neural_enkf.sensors.series import Series
from neural_enkf.support.console import collected_warnings
from neural_enkf.support.parallel import serial_blas

log = logging.getLogger(__name__)
MOST_TRIALS = 100_000
SHORT_RUN_SECONDS = 30  # a plain run that is shorter is timed again, since the first may have compiled


def run_trials(
    design: Design,
    count: int,
    output: Path | None,
    processes: int = 1,
    slurm: Mapping[str, str | int | bool] | None = None,
    bar: Bar | None = None,
) -> list[Trial]:
    """Return the first `count` trials of a design, after running those that the output does not hold.

    Args:
        design: The case, the method and nature.
        count: How many trials there are to be.
        output: The folder in which each is saved as it finishes. With none, nothing is saved.
        processes: How many run at once on this machine. The results do not depend on it.
        slurm: Options of sbatch. With them, each trial is a job, and there must be an output.
        bar: It shows the progress.
    """
    if count > MOST_TRIALS:
        raise InputError(f"count: {count:,} is more than the limit of {MOST_TRIALS:,} trials")
    require_ensemble(design.experiment, output)
    with ExitStack() as cleanup:
        if output is None and design.needs_folders:
            output = Path(cleanup.enter_context(_scratch_folder(design)))
        store = None
        trials: dict[int, Trial] = {}
        if output:
            cleanup.enter_context(alone_in(output))
            store = Store(output)
            store.claim(design.fingerprint)
            trials = {trial.number: trial for trial in map(store.read, range(count)) if trial}
        missing = [number for number in range(count) if number not in trials]
        if trials:
            log.info("resuming: %d of the %d trials are done", len(trials), count)
        if not missing:
            return [trials[number] for number in range(count)]

        at_once = len(missing) if slurm is not None else min(processes, len(missing))
        _tell_time(design, len(missing), at_once, store)
        if slurm is not None:
            assert store
            finishing = as_slurm_jobs(design, missing, store, slurm)
        else:
            finishing = on_this_machine(design, missing, store, processes)
        with closing(finishing):
            for trial in _with_progress(finishing, len(trials), count, bar):
                trials[trial.number] = trial
    return [trials[number] for number in range(count)]


def _scratch_folder(design: Design) -> tempfile.TemporaryDirectory[str]:
    is_remote = design.experiment.case.model.is_remote or design.nature.maker.case.model.is_remote
    return tempfile.TemporaryDirectory(prefix="neural-enkf-trial-", dir="." if is_remote else None)


def _tell_time(design: Design, count: int, at_once: int, store: Store | None) -> None:
    """Time a plain run, and say from that how long the trials will take. It finds a case's mistakes, too."""
    experiment = design.experiment
    folder = store.folder / "timing" if store and design.needs_folders else None
    try:
        seconds = _seconds_of_plain_run(experiment, design.nature.series, folder)
        natures_seconds = seconds
        if design.maker:
            natures_seconds = _seconds_of_plain_run(design.maker, design.nature.makers_series, folder)
    except SolverError as error:
        log.warning("the time is not known, as a plain run with the priors' means failed: %s", error)
        return

    method = experiment.method
    runs = min(USUAL_RUNS, method.runs) if method.reruns else 1
    if not experiment.case.model.is_remote:  # or else its members run at once
        runs *= experiment.case.members
    total = (natures_seconds + runs * seconds) * math.ceil(count / at_once)
    line = f"{count} trials, {at_once} at a time, will take about {duration(total)}"
    if method.reruns and method.changes_states:
        line += ", or twice that if the model proves wrong"
    elif method.assimilates and not method.reruns:
        line += ", and the time of the analyses"
    log.info("%s", line)


def _seconds_of_plain_run(experiment: Experiment, series: Series, folder: Path | None) -> float:
    """Return the time that one member takes for all cycles, without that of setting the model up."""
    with collected_warnings(), serial_blas():
        plain_run = PlainRun(experiment, folder, series)
        seconds = _timed(plain_run, folder)
        return _timed(plain_run, folder) if seconds < SHORT_RUN_SECONDS else seconds


def _timed(plain_run: PlainRun, folder: Path | None) -> float:
    began = time.perf_counter()
    plain_run.sensed(plain_run.usual_values)
    seconds = time.perf_counter() - began
    if folder:
        shutil.rmtree(folder)  # or the model would hand back its finished steps
    return seconds


def _with_progress(finishing: Iterator[Trial], done: int, count: int, bar: Bar | None) -> Iterator[Trial]:
    """Pass the trials on, and tell how many of the `count` are done and how long the others will take."""
    began = time.monotonic()
    last_line = -math.inf
    failed = 0
    if bar:
        bar(done / count, f"{done} of {count} trials done")
    for new, trial in enumerate(finishing, start=1):
        yield trial
        if trial.failure:
            failed += 1
            log.warning("trial %d failed: %s", trial.number, trial.failure)
        now = time.monotonic()
        left = count - done - new
        line = f"{done + new} of {count} trials done"
        if failed:
            line += f", of which {failed} failed"
        if left:
            line += f"; about {duration((now - began) * left / new)} left"
        if bar:
            bar((done + new) / count, line)
        elif now - last_line > QUIET_SECONDS or not left:
            log.info("%s", line)
            last_line = now
