"""Whether an ensemble is held in memory for its analysis, or streams from disk."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from neural_enkf.ensembles.formats.limits import Demand, TooLarge, check_memory
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.ensembles.streaming.scratch import Scratch
from neural_enkf.ensembles.streaming.tasks import check_shared, workers_see
from neural_enkf.errors import InputError
from neural_enkf.support.extras import DASK, require

COPIES_ON_DISK = 5  # at the most


def held(
    read: Callable[[Demand], LoadedEnsemble],
    demand: Demand,
    hindrance: str | None,
    folder: Path | None,
    usual_folder: Callable[[], Path],
) -> LoadedEnsemble:
    """It streams through `folder` if there is one, or else if it must. A `hindrance` rules that out."""
    place = "scratch"
    if folder is None:
        try:
            return read(demand)
        except TooLarge as error:
            if hindrance:
                raise TooLarge(f"{error}. Without {hindrance}, it could stream from disk") from error
            place = f"{error}. To stream from disk instead"
    elif hindrance:
        raise InputError(f"scratch: with {hindrance}, the ensemble must be in memory; leave out one of them")
    require("dask.array", DASK, place)
    return read(demand._replace(scratch=Scratch(folder or usual_folder())))


def _temporary_folder() -> Path:
    import dask

    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def _can_stream(dataset: xr.Dataset) -> bool:
    try:
        scratch = Scratch(_temporary_folder())
    except OSError:
        return False
    return shutil.disk_usage(scratch.folder).free > COPIES_ON_DISK * dataset.nbytes and workers_see(scratch)


def held_dataset(
    dataset: xr.Dataset, demand: Demand, hindrance: str | None, folder: Path | None
) -> LoadedEnsemble:
    """One in dask's chunks streams even if it would fit, unless the temporary folder will not do."""
    variables = dataset.variables.values()

    def checked(demand: Demand) -> LoadedEnsemble:
        if demand.scratch:
            check_shared(demand.scratch)
        check_memory(dataset, "forecast", demand, sum(own.nbytes for own in variables if own._in_memory))
        return LoadedEnsemble(dataset, scratch=demand.scratch)

    if not folder and not hindrance and any(own.chunks for own in variables) and _can_stream(dataset):
        folder = _temporary_folder()
    return held(checked, demand, hindrance, folder, _temporary_folder)
