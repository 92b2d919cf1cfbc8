"""Read and rewrite VTK files, legacy and XML, with point data and cell data."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats import vtk_grids, vtk_legacy
from neural_enkf.ensembles.formats.conventions import VOLUMES
from neural_enkf.ensembles.formats.limits import ONLY_READING, MemoryDemand
from neural_enkf.ensembles.formats.vtk_grids import XML_KINDS, GridArray
from neural_enkf.errors import InputError

LEGACY_SUFFIX = ".vtk"
SUFFIXES = (LEGACY_SUFFIX, *XML_KINDS)
# Files that only list other files. They are not read.
COLLECTIONS = (".vtm", ".vtmb", ".vthb", ".pvd", ".pvti", ".pvtr", ".pvts", ".pvtu", ".pvtp")
TIME_NAMES = ("time", "timevalue")


class _SiteLayout(NamedTuple):
    """How the cells, or the points, of a grid are arranged in a Dataset.

    Attributes:
        sizes: The length of each dimension, such as {"j_cell": 20, "i_cell": 50}.
        blanked: A flat mask that is true for the hidden cells or points.
    """

    sizes: dict[str, int]
    blanked: np.ndarray


def read(path: Path, demand: MemoryDemand = ONLY_READING) -> xr.Dataset:
    """Return a file's arrays, with NaN where they are blanked.

    Cell data and point data have dimensions and coordinates of their own, such as `i_cell` and `cell_x`.

    Args:
        path: The file.
        demand: It is not used, as VTK reads a file whole.
    """
    grid = vtk_grids.load_grid(path)
    dataset = xr.Dataset()
    layouts: dict[str, _SiteLayout] = {}
    for array in vtk_grids.arrays_of(grid, path):
        if array.site == "field":
            dataset[array.name] = _field_variable(array)
            continue
        if array.site not in layouts:
            layouts[array.site] = _add_coordinates(dataset, grid, array.site, path)
        dataset[array.name] = _site_variable(array, layouts[array.site], path)

    if path.suffix.lower() == LEGACY_SUFFIX:
        content = path.read_bytes()
        sizes = {array.name_in_file: array.values.size for array in vtk_grids.arrays_of(grid, path)}
        vtk_legacy.check_complete(path, content, sizes)
        time = vtk_legacy.time_in_title(content)
        if time is not None:
            dataset.attrs["time"] = time
    return dataset


def _add_coordinates(dataset: xr.Dataset, grid: Any, site: str, path: Path) -> _SiteLayout:
    """Add the coordinates of the grid's cells or points to the Dataset, and return their layout."""
    places = vtk_grids.places_of(grid, site, path)
    shape = places.shape[:-1]
    index_letters = "kji"[3 - len(shape) :]
    dimensions = [f"{letter}_{site}" for letter in index_letters]
    for axis, letter in enumerate("xyz"):
        dataset.coords[f"{site}_{letter}"] = (dimensions, places[..., axis], {"axis": letter.upper()})

    # On a rectangular grid, the volumes follow from the coordinates.
    is_rectangular = grid.IsA("vtkImageData") or grid.IsA("vtkRectilinearGrid")
    if site == "cell" and not is_rectangular:
        volumes = vtk_grids.cell_volumes(grid, path)
        dataset.coords[VOLUMES] = (dimensions, volumes.reshape(shape))
    sizes = dict(zip(dimensions, shape, strict=True))
    return _SiteLayout(sizes, vtk_grids.blanked(grid, site, path))


def _site_variable(array: GridArray, layout: _SiteLayout, path: Path) -> xr.Variable:
    """Return a copy of an array of the cells or the points, in the shape of the grid."""
    sizes = dict(layout.sizes)
    if array.values.ndim > 1:
        components = array.values.shape[1]
        sizes[f"component_{components}"] = components
    shape = list(sizes.values())
    if array.values.size != math.prod(shape):
        raise InputError(
            f"{path}: {array.name} has {len(array.values)} values, which is not one per {array.site}"
        )
    values = array.values.copy()
    if values.dtype.kind == "f":
        values[layout.blanked] = np.nan
    return xr.Variable(list(sizes), values.reshape(shape))


def _field_variable(array: GridArray) -> xr.Variable:
    """Return a copy of an array of the whole field: a scalar such as the time, or a flat list."""
    if array.values.size != 1:
        return xr.Variable([f"{array.name} entry"], array.values.flatten())
    attributes = {"axis": "T"} if array.name.lower() in TIME_NAMES else {}
    return xr.Variable((), array.values.item(), attributes)


def rewrite(path: Path, changes: Mapping[str, xr.Variable]) -> None:
    """Replace the arrays that `changes` names in the file at `path`. Blanked entries keep their values."""
    grid = vtk_grids.load_grid(path)
    arrays = {array.name: array for array in vtk_grids.arrays_of(grid, path) if array.name in changes}
    new_values = {}
    for name, array in arrays.items():
        if array.values.dtype.kind != "f":
            raise InputError(f"{path}: {name} is stored as whole numbers, and cannot hold an analysis")
        values = changes[name].values.reshape(array.values.shape).copy()
        if array.site != "field":  # such data belongs to no point and no cell
            blanked = vtk_grids.blanked(grid, array.site, path)
            values[blanked] = array.values[blanked]
        new_values[name] = values

    if path.suffix.lower() in XML_KINDS:
        for name, array in arrays.items():
            array.values[...] = new_values[name]
        vtk_grids.write_xml(grid, path)
    else:
        content = path.read_bytes()
        for name, array in arrays.items():
            content = vtk_legacy.with_array(path, content, array, new_values[name])
        path.write_bytes(content)
