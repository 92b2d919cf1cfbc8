"""A run's result so far, from its checkpoints, while it may still be writing them."""

import json
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.checkpoints import NOTICE, Checkpoints
from neural_enkf.runs.loop import Run
from neural_enkf.runs.pass_records import STORED, pass_cycles, pass_name
from neural_enkf.runs.records import Cycle
from neural_enkf.runs.results import Result
from neural_enkf.runs.sweeps import Sweep
from neural_enkf.runs.writing import Ending, write_run
from neural_enkf.support.atomic import write_text

TRIES = 3


def announce(run: Run) -> None:
    """Write down what another process needs to read the run's checkpoints."""
    if run.checkpoints.folder:
        notice = {
            "settings": run.experiment.model_dump_json(),
            "times": run.series.times.tolist(),
            "label": run.checkpoints.fingerprint,
        }
        write_text(run.checkpoints.folder / NOTICE, json.dumps(notice))


def result_so_far(folder: Path) -> Result:
    """Return the cycles that the run in a folder has finished, or its whole result if it has ended."""
    for _ in range(TRIES):
        with suppress(FileNotFoundError):  # the run has ended, or has replaced a pass meanwhile
            return _from_checkpoints(folder)
    return Result(folder)


def _from_checkpoints(folder: Path) -> Result:
    path = folder / "checkpoints" / NOTICE
    try:
        notice = json.loads(path.read_text())
        experiment = Experiment.from_json(notice["settings"])
        times = np.array(notice["times"])
        best, unassimilated = _cycles(Checkpoints(folder, notice["label"], STORED))
    except (ValueError, KeyError, TypeError, BadZipFile, NotADirectoryError) as error:
        raise InputError(f"{path.parent}: the checkpoints cannot be read: {error}") from error
    if not best:
        raise InputError(f"{folder}: the run has finished no cycle yet")

    status = f"unfinished, after {len(best)} of {times.size} cycles"
    ending = Ending(len(best), len(best), None, status=status, fingerprint=notice["label"])
    result = write_run(None, experiment, times, best, ending)
    if unassimilated:
        blind = experiment.without_assimilation()
        result.blind = write_run(None, blind, times, unassimilated[: len(best)], ending)
    return result


def _cycles(checkpoints: Checkpoints) -> tuple[list[Cycle], list[Cycle]]:
    """Return the best records so far, and those of the prior's pass. A filter has no passes."""
    prior = Sweep(checkpoints, pass_name(0))
    if not prior.members:
        return list(Sweep(checkpoints, "").records()), []
    unassimilated = list(pass_cycles(prior))
    # A pass that has failed, or has been taken back, has no cycles.
    for index in reversed(checkpoints.numbers("pass-")):
        last = Sweep(checkpoints, pass_name(index))
        if last.members:
            return list(pass_cycles(prior, last.records())), unassimilated
    return unassimilated, unassimilated
