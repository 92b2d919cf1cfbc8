"""Ways to carry out many trials: one after another, in processes side by side, or as SLURM jobs."""

import json
import logging
import os
import pickle
import re
import sys
import threading
import time
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from neural_enkf.errors import InputError, SolverError
from neural_enkf.models.processes import Task
from neural_enkf.models.slurm import Slurm
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.trials.design import Design, Trial
from neural_enkf.runs.trials.store import Store
from neural_enkf.support.atomic import write_text
from neural_enkf.support.console import collected_warnings

log = logging.getLogger(__name__)
SETTINGS = "settings.json"  # in the store, from which a job learns its design
PARENT_POLL_SECONDS = 0.5


def run_and_save(design: Design, number: int, store: Store | None) -> Trial:
    """Carry out one trial, and save it at once if there is a store."""
    folder = store.workplace(number) if store and design.needs_folders else None
    trial = design.run(number, folder)
    if store:
        store.save(trial)
    return trial


def on_this_machine(
    design: Design, numbers: Sequence[int], store: Store | None, processes: int
) -> Generator[Trial, None, None]:
    """Yield the trials of these numbers as they finish, with so many at a time.

    They run in processes and not on threads, because much of a small trial's time is Python's own.
    """
    processes = min(processes, len(numbers))
    if processes < 2 or not _can_be_sent(design):
        for number in numbers:
            yield run_and_save(design, number, store)
        return

    # Unlike Python's own pool, loky takes a notebook's functions, and does not run the user's script again.
    from loky import BrokenProcessPool, ProcessPoolExecutor

    pool = ProcessPoolExecutor(processes, initializer=_end_with, initargs=(os.getpid(),))
    try:
        for future in as_completed([pool.submit(run_and_save, design, number, store) for number in numbers]):
            yield future.result()
    except BrokenProcessPool as error:
        raise SolverError(
            "a trial's process ended abruptly, as a crash of the model or a lack of memory would make it; "
            "try it with one thread"
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def core_count() -> int:
    """Return how many cores this process may use, within a container or a job too."""
    from loky import cpu_count

    return int(cpu_count())


def _can_be_sent(design: Design) -> bool:
    import cloudpickle

    try:
        cloudpickle.dumps(design)
    except (pickle.PicklingError, TypeError) as error:
        log.warning("the trials run one at a time, as the case cannot be sent to another process: %s", error)
        return False
    return True


def _end_with(parent: int) -> None:
    """Let a worker end once its parent has, even if that was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(PARENT_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def sbatch_options(words: Sequence[str]) -> dict[str, str | int | bool]:
    """Return the options that words such as time=30 give. A word with no value is a flag."""
    options: dict[str, str | int | bool] = {}
    for word in words:
        key, equals, value = word.removeprefix("--").partition("=")
        if not re.fullmatch(r"[a-z][a-z_-]*", key) or not value.isprintable():
            raise InputError(f"--slurm: {word!r} is not of the form KEY=VALUE, such as time=30")
        options[key] = value if equals else True
    return options


def as_slurm_jobs(
    design: Design, numbers: Sequence[int], store: Store, options: Mapping[str, str | int | bool]
) -> Generator[Trial, None, None]:
    """Submit a job for each of these trials, and yield them as they finish.

    A job that the cluster has ended says nothing of the method. So it is no result, and is tried again when
    the set resumes.

    Raises:
        SolverError: Some jobs ended with no result. All others are saved by then.
    """
    logs = store.output.absolute() / "logs/slurm"
    slurm = Slurm(options, logs, key="--slurm")
    logs.mkdir(parents=True, exist_ok=True)
    slurm.cancel_earlier_jobs()
    experiments = [each.model_dump_json() for each in (design.experiment, design.maker) if each]
    write_text(store.folder / SETTINGS, json.dumps(experiments))
    stop = threading.Event()

    def submit(number: int) -> Trial | str:
        command = [
            sys.executable,
            "-m",
            "neural_enkf.jobs",
            "trial",
            str(store.output.absolute()),
            str(number),
        ]
        task = Task([command], Path.cwd(), logs / f"trial-{number:04d}.log", {}, None)
        cause = slurm.execute(task, stop) or "its result cannot be read"
        return store.read(number) or f"trial {number}: {cause}; see {task.log}"

    causes = []
    with ThreadPoolExecutor(len(numbers)) as pool:
        try:
            for future in as_completed([pool.submit(submit, number) for number in numbers]):
                outcome = future.result()
                if isinstance(outcome, str):
                    causes.append(outcome)
                else:
                    yield outcome
        finally:
            stop.set()
    if causes:
        raise SolverError(
            f"{len(causes)} of the jobs gave no result, and the same command tries again: {causes[0]}"
        )


def run_job(output: Path, number: int) -> None:
    """Carry out the trial of one SLURM job, for the set in the folder `output`."""
    store = Store(output)
    texts = json.loads((store.folder / SETTINGS).read_text(encoding="utf-8"))
    with collected_warnings():  # the submitting process has given them
        design = Design(*(Experiment.from_json(text) for text in texts))
    run_and_save(design, number, store)
