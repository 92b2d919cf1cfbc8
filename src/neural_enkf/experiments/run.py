"""The one loop, for built-in flows and users' solvers: from a run's settings to its folder."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from neural_enkf.errors import DivergenceError, InputError, SolverError
from neural_enkf.experiments.checkpoints import Checkpoints
from neural_enkf.experiments.config import BASELINE, AnyExperiment, without_assimilation
from neural_enkf.experiments.cycle import Cycles, Record
from neural_enkf.experiments.fingerprint import run_fingerprint
from neural_enkf.experiments.measured_case import MeasuredExperiment
from neural_enkf.experiments.settings import Experiment
from neural_enkf.experiments.solver_case import SolverExperiment
from neural_enkf.experiments.twin_cycles import TwinCycles
from neural_enkf.experiments.water_case import WaterExperiment
from neural_enkf.filters.innovations import COLLAPSE_WARNING
from neural_enkf.parallel import Errands, serial_blas

log = logging.getLogger(__name__)


def run_experiment(
    experiment: AnyExperiment,
    folder: Path,
    threads: int = 1,
    on_progress: Callable[[float], None] = lambda share: None,
) -> None:
    """`on_progress` hears what further share of the run is done."""
    if isinstance(experiment, Experiment):
        _run(experiment, TwinCycles(experiment, threads), folder, threads, on_progress)
        return
    cycles = _measured_cycles(experiment, folder, threads)
    with _alone_in(folder):
        _run(
            experiment,
            cycles,
            folder,
            threads,
            on_progress,
            lambda: _run_baseline(experiment, folder, threads),
        )


def _measured_cycles(experiment: MeasuredExperiment, folder: Path, threads: int) -> Cycles:
    # They need xarray, for which a twin experiment's start should not wait.
    from neural_enkf.experiments.solver_cycles import SolverCycles
    from neural_enkf.experiments.water_cycles import WaterCycles

    if isinstance(experiment, WaterExperiment):
        return WaterCycles(experiment, threads)
    assert isinstance(experiment, SolverExperiment)
    return SolverCycles(experiment, folder, threads)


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


def _run_baseline(experiment: MeasuredExperiment, folder: Path, threads: int) -> None:
    if experiment.method.update != "none" and experiment.case.runs_baseline:
        log.info("the same members without assimilation, to compare with")
        try:
            run_experiment(without_assimilation(experiment), folder / BASELINE, threads)
        except SolverError as error:
            log.warning("the run without assimilation stopped: %s", error)


def _run(
    experiment: AnyExperiment,
    cycles: Cycles,
    folder: Path,
    threads: int,
    on_progress: Callable[[float], None],
    before_clearing: Callable[[], None] = lambda: None,
) -> None:
    checkpoints, count = Checkpoints(folder, run_fingerprint(experiment)), len(cycles.times)
    if done := cycles.resume(checkpoints.usable()):
        log.info("resuming after cycle %d", done)
        on_progress(done / count)
    else:
        checkpoints.clear()  # without the members' folders that go with them

    last = checkpoints.read(done) if done else cycles.start()
    cause, fatal = cycles.fault(last) if done else None, done
    with serial_blas(), Errands(threads) as errands:
        while done < count and not cause:
            began, fatal = time.perf_counter(), done + 1
            try:
                last = cycles.advance(done + 1, last, lambda share: on_progress(share / count))
            except DivergenceError as error:
                if not done:  # no filter has acted yet, so the settings are at fault
                    raise
                cause = str(error)
                break
            done += 1
            last["seconds"] = np.array(time.perf_counter() - began)
            errands.do(checkpoints.save, done, last)
            errands.do(cycles.saved, done)
            errands.do(import_module, "neural_enkf.experiments.results")
            on_progress(0 if "analysis_weights" in last else 1 / count)
            _log_cycle(f"cycle {done}", count, last)
            cause = cycles.fault(last)

    outcome: dict[str, Any] = {"status": "complete"}
    if cause:
        outcome = {"status": "diverged", "diverged_cycle": fatal, "diverged_cause": cause}
        log.warning("diverged in cycle %d: %s", fatal, cause)
    # Loaded by an errand above, because xarray would hold up the start of every thread.
    from neural_enkf.experiments.results import write_run

    cycles.hand_over(done, last)
    write_run(folder, experiment, cycles, checkpoints.read, done, outcome)
    before_clearing()
    checkpoints.clear()
    cycles.clear()
    log.info("%s: wrote %s", outcome["status"], folder)


def _log_cycle(cycle: str, count: int, record: Record) -> None:
    scores = zip(record["scored"], record["scores"][-1], strict=True)
    line = ", ".join(f"{name} {rmse:.3g} ({spread:.3g})" for name, (rmse, spread, *_) in scores if rmse > 0)
    floored = (
        f"; {record['floored_cells']:,} cells raised to the floor" if record.get("floored_cells") else ""
    )
    log.info("%s/%d: RMSE (spread) %s%s", cycle, count, line or "not known", floored)
    if "fit_missed" in record and (missed := record["fit_missed"].sum()):
        log.warning(
            "%s: %d fits missed the loss target (worst %.2g)", cycle, missed, record["fit_loss"].max()
        )
    if "fit_restarts" in record and (restarts := record["fit_restarts"].sum()):
        log.warning("%s: a dead first network was restarted %d times", cycle, restarts)
    if record["collapsed"]:
        log.warning("%s: %s", cycle, COLLAPSE_WARNING)
