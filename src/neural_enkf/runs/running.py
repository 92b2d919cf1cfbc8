"""From a run's settings to its result."""

import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from neural_enkf.errors import InputError, SolverError
from neural_enkf.methods.smoothers.building import smoother_of
from neural_enkf.runs.cases.experiment import BASELINE, Experiment
from neural_enkf.runs.coupling import check_coupling
from neural_enkf.runs.filter_parameters import systematic_errors
from neural_enkf.runs.ledger import total_changes
from neural_enkf.runs.loop import Run
from neural_enkf.runs.members import Members
from neural_enkf.runs.progress import Bar
from neural_enkf.runs.results import Result
from neural_enkf.runs.smoothing import RunSimulator
from neural_enkf.runs.unfinished import announce
from neural_enkf.runs.writing import Ending, write_run
from neural_enkf.sensors.series import Series
from neural_enkf.sensors.usage import log_usage
from neural_enkf.support.parallel import serial_blas

log = logging.getLogger(__name__)


def run_experiment(
    experiment: Experiment,
    folder: Path | None,
    threads: int = 1,
    bar: Bar | None = None,
    series: Series | None = None,
) -> Result:
    """Run an experiment to its end, or resume it from the checkpoints in its folder.

    Args:
        experiment: Its settings.
        folder: The folder of its files. With none, it writes no file and makes no run without assimilation.
        threads: How many threads it may use. The result does not depend on them.
        bar: It shows the progress.
        series: A trial's readings, in place of the case's own. Any run without assimilation is then made
            even with no folder.
    """
    require_ensemble(experiment, folder)
    case = experiment.case
    method = experiment.method
    run = Run(experiment, folder, threads, bar, series)
    _require_readings(run)
    for sentence in method.unused_settings(with_network=method.network != case.network):
        log.warning("%s: %s", experiment.method_name, sentence)
    if case.observations.candidates is not None and method.assimilates and not method.reruns:
        log.warning("observations.candidates: %s is a filter, and cannot rank them", experiment.method_name)
    if method.reruns and not method.changes_states:
        for name in run.plan.prior.drifting:
            log.warning("prior.%s.drift: %s holds every parameter constant", name, experiment.method_name)
    with alone_in(folder) if folder and not case.is_benchmark else nullcontext():
        _prepare(run)
        with serial_blas():
            run.forecaster.start_recording()
            is_checked = case.check and case.model.is_users_code and method.assimilates
            if is_checked and run.checkpoints.is_empty:
                check_coupling(run)  # members that fail are left to the first cycle, which tries them all
            announce(run)
            result, members = _smooth(run) if method.reruns else _filter(run)
        run.model.finish(members.by_number)
        run.checkpoints.clear()
    log.info("%s%s", result.states.attrs["status"], f": wrote {folder}" if folder else "")
    return result


def check_experiment(experiment: Experiment, threads: int = 1) -> None:
    """Check the coupling of an experiment's model, in a folder that stays only if there are logs to read."""
    is_remote = experiment.case.model.is_remote  # the nodes must see the folder
    folder = Path(tempfile.mkdtemp(prefix="neural-enkf-check-", dir="." if is_remote else None))
    try:
        require_ensemble(experiment, folder)
        run = Run(experiment, folder, threads)
        _require_readings(run)
        with alone_in(folder), serial_blas():
            _prepare(run)
            run.forecaster.start_recording()
            failure = check_coupling(run)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    if failure:
        raise InputError(failure)
    shutil.rmtree(folder)


def require_ensemble(experiment: Experiment, folder: Path | None) -> None:
    """Refuse a case whose members would all be the same, and an output that cannot be a folder."""
    if not experiment.case.prior and not experiment.case.model.is_users_code:
        raise InputError(f"{experiment.place}: prior: is missing, and all members would be the same")
    if folder and any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"{folder}: the output must be a folder, and a file is in its way")


def _require_readings(run: Run) -> None:
    """Refuse a case that has no measurements, and no truth to draw readings from."""
    case = run.experiment.case
    place = run.experiment.place
    if case.truth:
        return
    if run.series.rows is None:
        raise InputError(f"{place}: observations.table: is missing, and there is no truth to observe instead")
    if run.series.arrivals and run.series.arrivals.times is None:
        raise InputError(f"{place}: observations.arrivals: has no times, and there is no truth to give them")


def _prepare(run: Run) -> None:
    case = run.experiment.case
    first_step = run.plan.steps(1, run.plan.first)[0]
    run.checkpoints.open(run.model.prepare(first_step) if run.folder else "")
    if run.experiment.method.assimilates:
        log_usage(run.series, case.observations.window, run.plan.follows_traces and case.gives_traces)


def _filter(run: Run) -> tuple[Result, Members]:
    ending, sweep = run.filter()
    members = sweep.members
    assert members
    ending = _completed(ending._replace(findings=[systematic_errors(run.plan, members)]), members, run)
    result = write_run(run.folder, run.experiment, run.series.times, sweep.records(), ending)
    if run.has_baseline:
        log.info("the same members without assimilation, to compare with")
        blind = run.experiment.without_assimilation()
        folder = run.folder and run.folder / BASELINE
        series = run.series if run.is_trial else None
        try:
            _keep(result, run_experiment(blind, folder, run.threads, run.progress.bar, series))
        except SolverError as error:
            log.warning("the run without assimilation stopped: %s", error)
    return result, members


def _smooth(run: Run) -> tuple[Result, Members]:
    experiment = run.experiment
    simulator = RunSimulator(run)
    conclusion = smoother_of(experiment.method).smooth(simulator, experiment.seed)
    members = simulator.finish()
    runs_of_each = members.cycles_run / run.cycles
    solver_runs = runs_of_each * experiment.case.members
    log.info("solver runs: %.4g of the whole time, which is %.3g for each member", solver_runs, runs_of_each)

    complete = Ending(run.cycles, run.cycles, None)
    ending = complete._replace(solver_runs=solver_runs, findings=simulator.findings(conclusion))
    ending = _completed(ending, members, run)
    result = write_run(run.folder, experiment, run.series.times, simulator.records(conclusion), ending)
    if run.has_baseline:
        blind = experiment.without_assimilation()
        folder = run.folder and run.folder / BASELINE
        _keep(result, write_run(folder, blind, run.series.times, simulator.prior_records(), complete))
    return result, members


def _keep(result: Result, baseline: Result) -> None:
    """Hand a result its baseline, unless it will find that in its folder."""
    baseline.states.close()
    if not baseline.has_files:
        result.blind = baseline


def _completed(ending: Ending, members: Members, run: Run) -> Ending:
    """Add the fingerprint, the totals' changes, and the causes of any losses that no log tells of."""
    ending = ending._replace(findings=[*ending.findings, total_changes(members.ledger, ending.done)])
    return ending._replace(fingerprint=run.fingerprint, losses=() if run.folder else members.losses)


@contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Refuse a second run in a folder, since both would write into the same members' folders."""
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
