"""What every file format can do, and which format a file has."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

import xarray as xr

from neural_enkf.ensembles.formats import netcdf, openfoam, point_tables, vtk, zarr_stores
from neural_enkf.ensembles.formats.layouts import HDF5_SIGNATURE, unread_layout
from neural_enkf.ensembles.formats.limits import ONLY_READING, MemoryDemand
from neural_enkf.errors import InputError

TABLE_SUFFIXES = (".csv", ".tsv", ".dat", ".txt")
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
NETCDF_SIGNATURES = (b"CDF", HDF5_SIGNATURE)  # the first bytes of netCDF3 and of netCDF4


class Format(Protocol):
    """A file format. Each is a module with these two functions."""

    def read(self, path: Path, demand: MemoryDemand = ONLY_READING) -> xr.Dataset:
        """Return a file's variables as they are stored, without unpacking or masking them.

        Args:
            path: The file or the folder.
            demand: What is to be done with it. A format with a header checks that against the free memory
                before it reads any values, and leaves large ones in the file if the demand is to stream.
        """

    def rewrite(self, path: Path, changes: Mapping[str, xr.Variable]) -> None:
        """Replace some variables in place, and leave all else as it is.

        Args:
            path: The file or the folder.
            changes: The new variables, under the names that `read` gives them.
        """


def format_of(path: Path) -> Format:
    """Return the format of a file or a folder, or raise an InputError if it has none that is read."""
    if path.is_dir():
        return zarr_stores if zarr_stores.is_store(path) else openfoam

    signature = _first_bytes(path)
    if signature.startswith(NETCDF_SIGNATURES):
        return netcdf
    suffix = path.suffix.lower()
    if suffix in vtk.SUFFIXES:
        return vtk
    if suffix in TABLE_SUFFIXES:
        return point_tables
    if suffix in vtk.COLLECTIONS:
        raise unread_layout(path, "is a VTK collection of blocks, pieces or times")
    if not signature or suffix in NETCDF_SUFFIXES:
        return netcdf  # whose reader says so if the file is empty or damaged
    if netcdf.opens(path):
        return netcdf
    raise unread_layout(path, "is no netCDF file, VTK grid or table of points")


def _first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(len(HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
