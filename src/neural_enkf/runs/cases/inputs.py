"""A case's inputs: the template, tables and functions that it names, and that its keys do not show."""

import hashlib
import inspect
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from neural_enkf.errors import InputError
from neural_enkf.runs.cases.case import Case
from neural_enkf.runs.cases.source_digests import DIGEST_LENGTH
from neural_enkf.sensors.settings import is_frame

if TYPE_CHECKING:
    import pandas as pd


def check_inputs(case: Case, folder: Path, source: object) -> None:
    """Raise an InputError if an input is missing, or can be seen to be wrong before anything is run.

    Args:
        case: The case.
        folder: The folder from which its paths start.
        source: What messages call it.
    """
    for key, name in case.observations.files.items():
        if not (folder / name).is_file():
            raise InputError(f"{source}: observations.{key}: there is no file {folder / name}")
    places = _parameters_of_places(case, folder, source) if case.model.writes_traces else []
    case.model.check_files([*case.prior, *case.known], folder, source, places)


def _parameters_of_places(case: Case, folder: Path, source: object) -> list[str]:
    """Return the names of the sensors' uncertain places, with which a solver must move its own probes."""
    # The workflow's start should not wait for pandas.
    from neural_enkf.sensors.places import UncertainPlaces
    from neural_enkf.sensors.sources import sensor_list

    sensors = sensor_list(case.observations, folder, source, case.sensor_places)
    return list(UncertainPlaces(sensors).priors) if sensors else []


def digest_inputs(case: Case, folder: Path) -> str:
    """Return a digest of the inputs of a case in this folder, so that a change to one changes the run."""
    observations = case.observations
    table_files = [folder / name for name in observations.files.values()]
    digest = hashlib.sha256()
    for given in [*case.model.inputs(folder), *table_files]:
        text = _text_for_file(given) if isinstance(given, Path) else given
        digest.update(text.encode(errors="replace"))
    for function in filter(callable, observations.functions.values()):
        with suppress(OSError, TypeError):  # it was typed at a prompt, or is no plain function
            digest.update(inspect.getsource(function).encode(errors="replace"))
    for table in (observations.table, observations.sensors, observations.arrivals, observations.candidates):
        if is_frame(table):
            digest.update(_bytes_for_frame(table))
    return digest.hexdigest()[:DIGEST_LENGTH]


def _text_for_file(path: Path) -> str:
    """Return a short text that stands for a file's name and content."""
    with path.open("rb") as file:
        return path.name + hashlib.file_digest(file, "sha256").hexdigest()


def _bytes_for_frame(frame: "pd.DataFrame") -> bytes:
    """Return bytes that stand for a table's header and rows."""
    from pandas.util import hash_pandas_object  # the workflow's start should not wait for pandas

    header = repr(list(frame.columns)).encode()
    return header + hash_pandas_object(frame).to_numpy().tobytes()
