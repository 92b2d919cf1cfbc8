"""Whether an ensemble is held in memory for its analysis, or streams from disk."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from neural_enkf.ensembles.formats.limits import MemoryDemand, TooLarge, check_memory
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.ensembles.streaming.scratch import Scratch
from neural_enkf.ensembles.streaming.tasks import check_shared, workers_see
from neural_enkf.errors import InputError
from neural_enkf.support.extras import DASK, require

COPIES_ON_DISK = 5  # the most copies of the ensemble that a scratch folder holds at once


def load_or_stream(
    read: Callable[[MemoryDemand], LoadedEnsemble],
    demand: MemoryDemand,
    needs_memory: str | None,
    folder: Path | None,
    default_folder: Callable[[], Path],
) -> LoadedEnsemble:
    """Return an ensemble in memory if it fits and no folder is given, and otherwise one that streams.

    Args:
        read: Reads the ensemble, through the demand's scratch folder if it has one. It raises TooLarge
            if memory is short.
        demand: What the analysis will need.
        needs_memory: The setting that rules streaming out, if one does.
        folder: The scratch folder that the user asked for.
        default_folder: Gives the folder to stream through if they asked for none.
    """
    reason_to_stream = "scratch"
    if folder is None:
        try:
            return read(demand)
        except TooLarge as error:
            if needs_memory:
                raise TooLarge(f"{error}. Without {needs_memory}, it could stream from disk") from error
            reason_to_stream = f"{error}. To stream from disk instead"
    elif needs_memory:
        raise InputError(
            f"scratch: with {needs_memory}, the ensemble must be in memory; leave out one of them"
        )
    require("dask.array", DASK, reason_to_stream)
    scratch = Scratch(folder or default_folder())
    return read(demand._replace(scratch=scratch))


def load_or_stream_dataset(
    dataset: xr.Dataset, demand: MemoryDemand, needs_memory: str | None, folder: Path | None
) -> LoadedEnsemble:
    """Do what `load_or_stream` does, with the same arguments, for a Dataset that the user passed.

    One in dask's chunks streams even if it would fit, unless the temporary folder will not do.
    """
    variables = dataset.variables.values()

    def read(demand: MemoryDemand) -> LoadedEnsemble:
        if demand.scratch:
            check_shared(demand.scratch)
        loaded_bytes = sum(variable.nbytes for variable in variables if variable._in_memory)
        check_memory(dataset, "forecast", demand, loaded_bytes)
        return LoadedEnsemble(dataset, scratch=demand.scratch)

    if not folder and not needs_memory:
        is_chunked = any(variable.chunks for variable in variables)
        if is_chunked and _temporary_folder_can_hold(dataset):
            folder = _temporary_folder()
    return load_or_stream(read, demand, needs_memory, folder, _temporary_folder)


def _temporary_folder() -> Path:
    import dask

    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def _temporary_folder_can_hold(dataset: xr.Dataset) -> bool:
    """Return whether it can be written, has room, and is seen by dask's workers."""
    try:
        scratch = Scratch(_temporary_folder())
    except OSError:
        return False
    has_room = shutil.disk_usage(scratch.folder).free > COPIES_ON_DISK * dataset.nbytes
    return has_room and workers_see(scratch)
