"""The formats of a member's state. Each is a module with the two functions of `Format`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

import xarray as xr

from neural_enkf.ensembles.formats import netcdf, openfoam, point_tables, vtk, zarr_stores
from neural_enkf.ensembles.formats.layouts import unread_layout
from neural_enkf.ensembles.formats.limits import ONLY_READING, Demand
from neural_enkf.errors import InputError

TABLE_SUFFIXES = (".csv", ".tsv", ".dat", ".txt")
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


class Format(Protocol):
    def read(self, path: Path, demand: Demand = ONLY_READING) -> xr.Dataset:
        """The values as they are stored. A format with a header checks the demand against it first."""

    def rewrite(self, path: Path, changes: Mapping[str, xr.Variable]) -> None:
        """Replace these variables in place, and leave all else as it is."""


def format_of(path: Path) -> Format:
    if path.is_dir():
        return zarr_stores if zarr_stores.is_store(path) else openfoam
    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if magic.startswith((b"CDF", b"\x89HDF")):
        return netcdf
    suffix = path.suffix.lower()
    if suffix in (*vtk.SUFFIXES, *TABLE_SUFFIXES):
        return vtk if suffix in vtk.SUFFIXES else point_tables
    if suffix in vtk.COLLECTIONS:
        raise unread_layout(path, "is a VTK collection of blocks, pieces or times")
    if magic and suffix not in NETCDF_SUFFIXES and not netcdf.opens(path):
        raise unread_layout(path, "is no netCDF file, VTK grid or table of points")
    return netcdf
