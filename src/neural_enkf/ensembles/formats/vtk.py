"""VTK files, legacy and XML, with point data and cell data."""

import re
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import VOLUMES
from neural_enkf.ensembles.formats.limits import ONLY_READING, Demand
from neural_enkf.errors import InputError
from neural_enkf.support.extras import require

XML_KINDS = {
    ".vti": "ImageData",
    ".vtr": "RectilinearGrid",
    ".vts": "StructuredGrid",
    ".vtu": "UnstructuredGrid",
}
SUFFIXES = (".vtk", *XML_KINDS)
COLLECTIONS = (".vtm", ".vtmb", ".vthb", ".pvd", ".pvti", ".pvtr", ".pvts", ".pvtu", ".pvtp")
GHOSTS, HIDDEN = "vtkGhostType", {"cell": 32, "point": 2}
LEGACY_ARRAY = re.compile(
    rb"(?i)(?:SCALARS +(\S+) +(?:float|double)[^\n]*\n\s*LOOKUP_TABLE +\S+"
    rb"|(?:VECTORS|NORMALS|TENSORS6?) +(\S+) +(?:float|double)"
    rb"|(?<![!-~])([!-~]+) +\d+ +\d+ +(?:float|double))[ \r]*\n"
)


def _vtk(part: str, path: Path) -> Any:
    return require(f"vtkmodules.{part}", "vtk", path)


def _load(path: Path) -> Any:
    core = _vtk("vtkCommonCore", path)
    if kind := XML_KINDS.get(path.suffix.lower()):
        reader = getattr(_vtk("vtkIOXML", path), f"vtkXML{kind}Reader")()
    else:
        reader = _vtk("vtkIOLegacy", path).vtkDataSetReader()
        for arrays in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
            getattr(reader, f"ReadAll{arrays}On")()
    # VTK raises nothing. It prints a complaint, and returns what it has read so far.
    complaints, window = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    core.vtkOutputWindow.SetInstance(complaints)
    try:
        reader.SetFileName(str(path))
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(window)
    grid, said = reader.GetOutput(), complaints.GetOutput().strip()
    if said or grid is None or not grid.GetNumberOfPoints():
        cause = said.split("\n")[:2][-1].split("): ")[-1] or "it has no points"
        raise InputError(f"{path}: cannot be read ({cause}); it is truncated, damaged or not a VTK file")
    return grid


def _arrays(grid: Any, path: Path) -> Iterator[tuple[str, str, Any, np.ndarray]]:
    """Each array's name in the Dataset, its site, its own name, and a view of its values."""
    view, taken = _vtk("util.numpy_support", path).vtk_to_numpy, set()
    for site, data in (
        ("cell", grid.GetCellData()),
        ("point", grid.GetPointData()),
        ("field", grid.GetFieldData()),
    ):
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            name = f"{site}/{array.GetName()}" if array.GetName() in taken else array.GetName()
            taken.add(name)
            if not array.IsA("vtkBitArray"):
                yield name, site, array.GetName(), view(array)


def _places(grid: Any, site: str, path: Path) -> np.ndarray:
    """(*shape, axis), with x fastest."""
    if site == "cell":
        finder = _vtk("vtkFiltersCore", path).vtkCellCenters()
    else:
        finder = _vtk("vtkFiltersGeneral", path).vtkTransformFilter()
        finder.SetTransform(_vtk("vtkCommonTransforms", path).vtkTransform())
        finder.SetOutputPointsPrecision(1)  # double
    (whole := grid.NewInstance()).CopyStructure(grid)
    for data in (whole.GetCellData(), whole.GetPointData()):
        data.RemoveArray(GHOSTS)  # or blanked cells would get no place
    finder.SetInputData(whole)
    finder.Update()
    places = _vtk("util.numpy_support", path).vtk_to_numpy(finder.GetOutput().GetPoints().GetData())
    if hasattr(grid, "GetExtent"):
        counts = np.diff(np.reshape(grid.GetExtent(), (3, 2)))[::-1, 0] + (site == "point")
        return np.array(places, float).reshape(*counts[counts > 1], 3)
    return np.array(places, float)


def _blanked(grid: Any, site: str, path: Path) -> np.ndarray:
    view, count = _vtk("util.numpy_support", path).vtk_to_numpy, grid.GetNumberOfCells()
    ghosts = {"cell": grid.GetCellGhostArray(), "point": grid.GetPointGhostArray()}
    hidden = {key: (view(own) & HIDDEN[key]).astype(bool) for key, own in ghosts.items() if own is not None}
    if site == "cell" and np.any(hidden.get("point", False)) and hasattr(grid, "IsCellVisible"):
        return np.array([not grid.IsCellVisible(cell) for cell in range(count)])
    return hidden.get(site, np.zeros(count if site == "cell" else grid.GetNumberOfPoints(), bool))


def _cell_volumes(grid: Any, path: Path) -> np.ndarray:
    """Or their areas or lengths, in a mesh that has no more."""
    sizer = _vtk("vtkFiltersVerdict", path).vtkCellSizeFilter()
    sizer.SetInputData(grid)
    sizer.Update()
    view, sizes = _vtk("util.numpy_support", path).vtk_to_numpy, sizer.GetOutput().GetCellData()
    return np.abs(sum(view(sizes.GetArray(name)) for name in ("Volume", "Area", "Length")))


def read(path: Path, demand: Demand = ONLY_READING) -> xr.Dataset:
    grid, dataset, shapes = _load(path), xr.Dataset(), dict[str, dict[str, int]]()
    blanked = {}
    for name, site, _, values in _arrays(grid, path):
        if site == "field":
            is_time = name.lower() in ("time", "timevalue") and values.size == 1
            dataset[name] = (
                ((), values.item(), {"axis": "T"} if is_time else {})
                if values.size == 1
                else (f"{name} entry", values.flatten())
            )
            continue
        if site not in shapes:
            places, blanked[site] = _places(grid, site, path), _blanked(grid, site, path)
            shapes[site] = {
                f"{index}_{site}": count
                for index, count in zip("kji"[4 - places.ndim :], places.shape[:-1], strict=True)
            }
            for axis, letter in enumerate("xyz"):
                dataset.coords[f"{site}_{letter}"] = (
                    list(shapes[site]),
                    places[..., axis],
                    {"axis": letter.upper()},
                )
            if site == "cell" and not grid.IsA("vtkImageData") and not grid.IsA("vtkRectilinearGrid"):
                volumes = _cell_volumes(grid, path).reshape(places.shape[:-1])
                dataset.coords[VOLUMES] = (list(shapes[site]), volumes)
        sizes = shapes[site] | {f"component_{count}": count for count in values.shape[1:]}
        if values.size != np.prod(list(sizes.values())):
            raise InputError(f"{path}: {name} has {len(values)} values, which is not one per {site}")
        values = values.copy()
        if values.dtype.kind == "f":
            values[blanked[site]] = np.nan
        dataset[name] = (list(sizes), values.reshape(list(sizes.values())))
    if path.suffix.lower() == ".vtk":
        content = path.read_bytes()
        _check_whole(path, content, {own: values.size for _, _, own, values in _arrays(grid, path)})
        title = content.split(b"\n", 2)[1]
        # A capital T is a temperature.
        if stamp := re.search(rb"\b(?:(?i:time)|t) ?= ?([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)", title):
            dataset.attrs["time"] = float(stamp[1])
    return dataset


def rewrite(path: Path, changes: Mapping[str, xr.Variable]) -> None:
    grid = _load(path)
    arrays = {array[0]: array[1:] for array in _arrays(grid, path) if array[0] in changes}
    for name, (_, _, values) in arrays.items():
        if values.dtype.kind != "f":
            raise InputError(f"{path}: {name} is stored as whole numbers, and cannot hold an analysis")
    news = {}
    for name, (site, _, values) in arrays.items():
        news[name], blanked = changes[name].values.reshape(values.shape).copy(), _blanked(grid, site, path)
        news[name][blanked] = values[blanked]
    if path.suffix.lower() not in XML_KINDS:
        content = path.read_bytes()
        for name, (site, own, values) in arrays.items():
            content = _patched(path, content, site, own, values.ravel(), news[name].ravel())
        path.write_bytes(content)
        return
    for name, (_, _, values) in arrays.items():
        values[...] = news[name]
    _write_xml(grid, path)


def _name(header: re.Match[bytes]) -> str:
    return unquote(header[header.lastindex or 0].decode("latin-1"))


def _is_binary(content: bytes) -> bool:
    return content.split(b"\n", 3)[2].strip().upper() == b"BINARY"


def _check_whole(path: Path, content: bytes, sizes: Mapping[str, int]) -> None:
    """VTK fills an ASCII array that was cut short with zeros, and says nothing."""
    for last in [] if _is_binary(content) else list(LEGACY_ARRAY.finditer(content))[-1:]:
        if len(content[last.end() :].split()) < sizes.get(_name(last), 0):
            raise InputError(f"{path}: cannot be read ({_name(last)} lacks values); it is truncated")


def _patched(path: Path, content: bytes, site: str, name: str, old: np.ndarray, new: np.ndarray) -> bytes:
    """Only the numbers are replaced. VTK's writer would change the layout, and round ASCII values."""
    section = re.search(rb"(?i)\b%s_DATA\s+\d+" % site.encode(), content)
    found = LEGACY_ARRAY.finditer(content, section.end() if section else 0)
    header = next((h for h in found if _name(h) == name), None)
    if header and _is_binary(content):
        start, stored = header.end(), old.dtype.newbyteorder(">")
        if content[start : start + old.nbytes] == old.astype(stored).tobytes():
            return content[:start] + new.astype(stored).tobytes() + content[start + old.nbytes :]
    elif header:
        parts, end = [], 0
        words = islice(re.compile(rb"\S+").finditer(content, header.end()), old.size)
        for word, before, after in zip(words, old, new.astype(old.dtype), strict=True):
            if before != after and not (np.isnan(after) and np.isnan(before)):
                parts += [content[end : word.start()], str(after).encode()]
                end = word.end()
        return b"".join([*parts, content[end:]])
    raise InputError(f"{path}: {name} is stored in a way that cannot be written back; write to a .nc file")


def _write_xml(grid: Any, path: Path) -> None:
    """In the encoding that the file had."""
    content = path.read_bytes()
    writer = getattr(_vtk("vtkIOXML", path), f"vtkXML{XML_KINDS[path.suffix.lower()]}Writer")()
    if b"<AppendedData" in content:
        writer.SetEncodeAppendedData(not re.search(rb"<AppendedData\s+encoding=.raw", content))
    elif re.search(rb"format=.binary", content):
        writer.SetDataModeToBinary()
    else:
        writer.SetDataModeToAscii()
    compressor = re.search(rb"compressor=.vtk(ZLib|LZ4|LZMA)", content[:2000])
    getattr(writer, f"SetCompressorTypeTo{compressor[1].decode() if compressor else 'None'}")()
    writer.SetHeaderType(64 if re.search(rb"header_type=.UInt64", content[:2000]) else 32)
    if b"BigEndian" in content[:2000]:
        writer.SetByteOrderToBigEndian()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    if not writer.Write():
        raise OSError(f"{path}: VTK could not write it")
