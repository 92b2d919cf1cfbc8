"""A run's result so far, from its checkpoints, while it may still be writing them."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.checkpoints import NOTICE, Checkpoints
from neural_enkf.runs.loop import STORED, Run
from neural_enkf.runs.passes import FIRST_PASS
from neural_enkf.runs.records import Cycle
from neural_enkf.runs.results import Ending, Result, write_run
from neural_enkf.support.atomic import write_text

TRIES = 3


def announce(run: Run) -> None:
    if folder := run.checkpoints.folder:
        notice = {"settings": run.experiment.model_dump_json(), "times": run.series.times.tolist()}
        write_text(folder / NOTICE, json.dumps(notice | {"label": run.checkpoints.fingerprint}))


def result_so_far(folder: Path) -> Result:
    for _ in range(TRIES):
        with suppress(FileNotFoundError):  # the run has ended, or has replaced a pass meanwhile
            return _from_checkpoints(folder)
    return Result(folder)


def _from_checkpoints(folder: Path) -> Result:
    path = folder / "checkpoints" / NOTICE
    try:
        notice = json.loads(path.read_text())
        experiment, times = Experiment.from_json(notice["settings"]), np.array(notice["times"])
        checkpoints = Checkpoints(folder, notice["label"], STORED)
        cycles, first = _best(checkpoints), list(_sweep(checkpoints, FIRST_PASS))
    except (ValueError, KeyError, BadZipFile, NotADirectoryError) as error:
        raise InputError(f"{path.parent}: the checkpoints cannot be read: {error}") from error
    if not cycles:
        raise InputError(f"{folder}: the run has finished no cycle yet")

    def held(settings: Experiment, own: list[Cycle]) -> Result:
        status = f"unfinished, after {len(own)} of {times.size} cycles"
        return write_run(None, settings, times, own, Ending(len(own), len(own), None, status=status))

    result = held(experiment, cycles)
    result.blind = held(experiment.without_assimilation(), first[: len(cycles)]) if first else None
    return result


def _sweep(checkpoints: Checkpoints, name: str, first: int = 1) -> Iterator[Cycle]:
    for number in count(first):
        if not checkpoints.has(key := f"cycle-{name}{number:04d}"):
            return
        yield checkpoints.read(key)


def _best(checkpoints: Checkpoints) -> list[Cycle]:
    """A smoother's last whole pass, if any, and then the cycles that follow."""
    passes = next(index for index in count() if not checkpoints.has(f"pass-{index}"))
    last = _sweep(checkpoints, f"pass{max(passes - 1, 0)}-")
    pairs = zip(_sweep(checkpoints, FIRST_PASS), last, strict=False)
    cycles = [replace(before, analysis=after.analysis) for before, after in pairs]
    for name in ("", "ahead-"):
        cycles += _sweep(checkpoints, name, len(cycles) + 1)
    return cycles
