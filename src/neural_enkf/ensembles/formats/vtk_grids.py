"""Load, inspect and write grids with the VTK library, which is optional.

A grid is VTK's object for a mesh and its arrays. An array's *site* says what it has a value for: each "cell",
each "point", or the whole "field". Every function takes the file's `path`, which messages name.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.support.extras import require

XML_KINDS = {
    ".vti": "ImageData",
    ".vtr": "RectilinearGrid",
    ".vts": "StructuredGrid",
    ".vtu": "UnstructuredGrid",
}
# Of each of these kinds of arrays, the legacy reader would read only the first unless it is asked for all.
LEGACY_ARRAY_KINDS = ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields")
XML_HEADER_BYTES = 2000  # how much of an XML file is searched for the attributes of its first tag
DOUBLE_PRECISION = 1  # vtkAlgorithm's constant

# VTK marks a blanked cell or point, which is no part of the flow, with a bit in an array of flags.
GHOST_ARRAY = "vtkGhostType"
HIDDEN_CELL = 32
HIDDEN_POINT = 2


class GridArray(NamedTuple):
    """One of a grid's arrays.

    Attributes:
        name: Its name in a Dataset. If an earlier array has the same, it starts with the site: "point/p".
        site: "cell", "point" or "field".
        name_in_file: Its name in VTK.
        values: A view (entry,) or (entry, component), so that writing to it changes the grid.
    """

    name: str
    site: str
    name_in_file: str
    values: np.ndarray


def _module(name: str, path: Path) -> Any:
    return require(f"vtkmodules.{name}", "vtk", path)


def _as_numpy(array: Any, path: Path) -> np.ndarray:
    return _module("util.numpy_support", path).vtk_to_numpy(array)


def load_grid(path: Path) -> Any:
    """Return the grid in a legacy or an XML file, or raise an InputError if VTK complains of it."""
    core = _module("vtkCommonCore", path)
    reader = _reader_for(path)

    # VTK raises nothing. It prints a complaint in its output window, and returns what it has read so far.
    complaints = core.vtkStringOutputWindow()
    usual_window = core.vtkOutputWindow.GetInstance()
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    core.vtkOutputWindow.SetInstance(complaints)
    try:
        reader.SetFileName(str(path))
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(usual_window)

    grid = reader.GetOutput()
    complaint = complaints.GetOutput().strip()
    if complaint or grid is None or grid.GetNumberOfPoints() == 0:
        cause = _cause_in(complaint) or "it has no points"
        raise InputError(f"{path}: cannot be read ({cause}); it is truncated, damaged or not a VTK file")
    return grid


def _reader_for(path: Path) -> Any:
    kind = XML_KINDS.get(path.suffix.lower())
    if kind is not None:
        reader_class = getattr(_module("vtkIOXML", path), f"vtkXML{kind}Reader")
        return reader_class()
    reader = _module("vtkIOLegacy", path).vtkDataSetReader()
    for array_kind in LEGACY_ARRAY_KINDS:
        read_all = getattr(reader, f"ReadAll{array_kind}On")
        read_all()
    return reader


def _cause_in(complaint: str) -> str:
    """Cut the cause out of a complaint, whose second line reads like "vtkReader (0x5f3a): the cause"."""
    lines = complaint.split("\n")
    line = lines[1] if len(lines) > 1 else lines[0]
    return line.split("): ")[-1]


def arrays_of(grid: Any, path: Path) -> Iterator[GridArray]:
    """Yield the `grid`'s arrays of numbers: those of the cells, of the points, and of the field."""
    data_by_site = {"cell": grid.GetCellData(), "point": grid.GetPointData(), "field": grid.GetFieldData()}
    taken_names = set()
    for site, data in data_by_site.items():
        for index in range(data.GetNumberOfArrays()):
            array = data.GetArray(index)
            if not array:  # it holds strings
                continue
            name_in_file = array.GetName()
            name = f"{site}/{name_in_file}" if name_in_file in taken_names else name_in_file
            taken_names.add(name)
            if not array.IsA("vtkBitArray"):
                yield GridArray(name, site, name_in_file, _as_numpy(array, path))


def places_of(grid: Any, site: str, path: Path) -> np.ndarray:
    """Return the x, y and z of the `grid`'s cell centres or points, as `site` says.

    The shape is (entry, 3) for an unstructured grid. For a structured one it is (k, j, i, 3), without the
    axes of length 1, so that the index along x runs fastest.
    """
    if site == "cell":
        locator = _module("vtkFiltersCore", path).vtkCellCenters()
    else:
        # A transform that moves nothing lists the points of any grid, even of one that has only a spacing.
        locator = _module("vtkFiltersGeneral", path).vtkTransformFilter()
        locator.SetTransform(_module("vtkCommonTransforms", path).vtkTransform())
        locator.SetOutputPointsPrecision(DOUBLE_PRECISION)

    # Blanked cells would get no place, so the filter is given a bare mesh without the flags.
    mesh = grid.NewInstance()
    mesh.CopyStructure(grid)
    mesh.GetCellData().RemoveArray(GHOST_ARRAY)
    mesh.GetPointData().RemoveArray(GHOST_ARRAY)
    locator.SetInputData(mesh)
    locator.Update()
    points = locator.GetOutput().GetPoints()
    places = np.array(_as_numpy(points.GetData(), path), float)

    is_structured = hasattr(grid, "GetExtent")
    if not is_structured:
        return places
    first_indices, last_indices = np.reshape(grid.GetExtent(), (3, 2)).T
    counts = last_indices - first_indices
    if site == "point":
        counts = counts + 1
    shape = [count for count in reversed(counts) if count > 1]
    return places.reshape(*shape, 3)


def blanked(grid: Any, site: str, path: Path) -> np.ndarray:
    """Return a flat mask of the `grid`'s cells or points, as `site` says, that is true where they are hidden.

    In a structured grid, a cell is also hidden if one of its points is.
    """
    hidden_points = _has_flag(grid.GetPointGhostArray(), HIDDEN_POINT, grid.GetNumberOfPoints(), path)
    if site != "cell":
        return hidden_points
    cell_count = grid.GetNumberOfCells()
    if hidden_points.any() and hasattr(grid, "IsCellVisible"):
        return np.array([not grid.IsCellVisible(cell) for cell in range(cell_count)])
    return _has_flag(grid.GetCellGhostArray(), HIDDEN_CELL, cell_count, path)


def _has_flag(flags: Any, flag: int, count: int, path: Path) -> np.ndarray:
    """Return where a ghost array has the flag. Without such an array, none of the `count` entries has."""
    if flags is None:
        return np.zeros(count, bool)
    return (_as_numpy(flags, path) & flag).astype(bool)


def cell_volumes(grid: Any, path: Path) -> np.ndarray:
    """Return the volume of each of the `grid`'s cells, or its area or length if it has fewer dimensions."""
    size_filter = _module("vtkFiltersVerdict", path).vtkCellSizeFilter()
    size_filter.SetInputData(grid)
    size_filter.Update()
    cell_data = size_filter.GetOutput().GetCellData()
    # For each cell, two of the three are zero.
    volumes = _as_numpy(cell_data.GetArray("Volume"), path)
    areas = _as_numpy(cell_data.GetArray("Area"), path)
    lengths = _as_numpy(cell_data.GetArray("Length"), path)
    return np.abs(volumes + areas + lengths)


def write_xml(grid: Any, path: Path) -> None:
    """Write the `grid` over the XML file at `path`, in the encoding that the file has."""
    content = path.read_bytes()
    kind = XML_KINDS[path.suffix.lower()]
    writer_class = getattr(_module("vtkIOXML", path), f"vtkXML{kind}Writer")
    writer = writer_class()
    _copy_encoding(content, writer)
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    has_succeeded = writer.Write()
    if not has_succeeded:
        raise OSError(f"{path}: VTK could not write it")


def _copy_encoding(content: bytes, writer: Any) -> None:
    """Give a writer the data mode, the compression, the header type and the byte order of an XML file."""
    if b"<AppendedData" in content:
        is_raw = re.search(rb"<AppendedData\s+encoding=.raw", content) is not None
        writer.SetEncodeAppendedData(not is_raw)
    elif re.search(rb"format=.binary", content):
        writer.SetDataModeToBinary()
    else:
        writer.SetDataModeToAscii()

    header = content[:XML_HEADER_BYTES]
    compressor = re.search(rb"compressor=.vtk(ZLib|LZ4|LZMA)", header)
    compressor_name = compressor[1].decode() if compressor else "None"
    set_compressor = getattr(writer, f"SetCompressorTypeTo{compressor_name}")
    set_compressor()
    header_bits = 64 if re.search(rb"header_type=.UInt64", header) else 32
    writer.SetHeaderType(header_bits)
    if b"BigEndian" in header:
        writer.SetByteOrderToBigEndian()
