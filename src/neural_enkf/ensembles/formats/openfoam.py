"""Read and rewrite OpenFOAM cases, whole or decomposed: the internal fields of the latest time."""

import gzip
import hashlib
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats import foam_text
from neural_enkf.ensembles.formats.conventions import FLUX, VOLUMES
from neural_enkf.ensembles.formats.foam_files import (
    latest,
    parsing,
    plain_or_zipped,
    read_content,
    write_content,
)
from neural_enkf.ensembles.formats.foam_mesh import read_cells
from neural_enkf.ensembles.formats.layouts import unread_layout
from neural_enkf.ensembles.formats.limits import ONLY_READING, MemoryDemand
from neural_enkf.errors import InputError

BASE_UNITS = ("kg", "m", "s", "K", "mol", "A", "cd")  # in the order of the exponents in `dimensions`
FLUX_UNITS = ("m3 s-1", "kg s-1")
BACKUP_ENDINGS = ("~", ".orig", ".bak")

# A field's class is named like volScalarField. With ::Internal, it has no boundary and another key.
FIELD_CLASS = re.compile(
    r'\bclass\s+"?(?P<site>vol|surface|point)(?P<kind>\w\w+?)Field(?P<internal>::Internal)?"?\s*;'
)
# A value that is, or is uniform and holds, a $variable or a #directive.
MACRO_VALUE = re.compile(rb"(uniform\s[^;]*?)?[$#]")
MACRO_BYTES = 200  # how much of a value is searched for one


class _FieldClass(NamedTuple):
    """What the header of a field's file says that it holds.

    Attributes:
        site: Where the values are: "vol" for cells, "surface" for faces, or "point".
        kind: What each value is: "scalar", "vector", and so on.
        key: The name of the entry that holds the values.
    """

    site: str
    kind: str
    key: str


def read(path: Path, demand: MemoryDemand = ONLY_READING) -> xr.Dataset:
    """Return the fields of a case's latest time, along the dimension "cell".

    Fields on faces or points, and those of further regions, are not analysed. It must still be known whether
    they differ between the members, so each becomes a scalar that holds a digest of its values.

    Args:
        path: The case's folder.
        demand: It is not used, as a case has no header that would tell its size.
    """
    time, folders = latest(path)
    cells_by_folder = [read_cells(folder) for folder in folders]
    cell_counts = [len(cells) for cells in cells_by_folder]
    x, y, z, volumes = np.concatenate(cells_by_folder).T
    dataset = xr.Dataset(coords={"time": time, VOLUMES: ("cell", volumes)})
    metres = {"units": "m"}
    dataset.coords.update({"x": ("cell", x, metres), "y": ("cell", y, metres), "z": ("cell", z, metres)})

    for file in sorted(folders[0].iterdir()):
        is_region = file.is_dir() and (path / "constant" / file.name / "polyMesh").is_dir()
        if is_region:
            dataset[f"the region {file.name}"] = _digest_of_region(file)
            continue
        field_class = _field_class(file)
        name = file.name.removesuffix(".gz")
        if field_class is None or name in dataset:
            continue
        parts = [plain_or_zipped(folder / name) for folder in folders]
        if field_class.site == "vol":
            dataset[name] = _cell_field(parts, field_class, cell_counts)
        else:
            dataset[name] = _digest_of_field(name, parts, field_class)
    return dataset


def rewrite(path: Path, changes: Mapping[str, xr.Variable]) -> None:
    """Replace the values of the fields that `changes` names, at the latest time of the case at `path`."""
    _, folders = latest(path)
    cell_counts = [len(read_cells(folder)) for folder in folders[:-1]]  # the last folder takes the rest
    splits = np.cumsum(cell_counts, dtype=int)
    for name, new in changes.items():
        for folder, values in zip(folders, np.split(new.values, splits), strict=True):
            file = plain_or_zipped(folder / name)
            field_class = _field_class(file)
            assert field_class is not None
            content = foam_text.with_list(read_content(file), field_class.key, field_class.kind, values)
            write_content(file, content)


def remove(path: Path, names: Iterable[str]) -> None:
    """Delete the files of the fields with these `names`, at the latest time of the case at `path`."""
    _, folders = latest(path)
    for name in names:
        for folder in folders:
            plain_or_zipped(folder / name).unlink(missing_ok=True)


def _field_class(path: Path) -> _FieldClass | None:
    """Return the class of a field's file, or None if it is another kind of file, hidden, or a backup."""
    if not path.is_file() or path.name.startswith(".") or path.name.endswith(BACKUP_ENDINGS):
        return None
    open_file = gzip.open if path.suffix == ".gz" else open
    with parsing(path), open_file(path, "rb") as file:
        header = file.read(foam_text.HEADER_BYTES).decode("latin-1")
    match = FIELD_CLASS.search(header)
    if match is None:
        return None
    kind = match["kind"][0].lower() + match["kind"][1:]  # SymmTensor becomes symmTensor
    key = "value" if match["internal"] else "internalField"
    return _FieldClass(match["site"], kind, key)


def _cell_field(paths: list[Path], field_class: _FieldClass, cell_counts: list[int]) -> xr.Variable:
    """Join each processor's part of a field into a variable (cell,) or (cell, component)."""
    components = foam_text.COMPONENTS[field_class.kind]
    value_shape = () if components == 1 else (components,)
    parts = []
    units = []
    for path, cell_count in zip(paths, cell_counts, strict=True):
        values, part_units = _read_field(path, field_class)
        shape = (cell_count, *value_shape)
        is_uniform = values.shape == value_shape
        if not is_uniform and values.shape != shape:
            raise InputError(f"{path}: has {len(values)} values, but the mesh has {cell_count} cells")
        parts.append(np.broadcast_to(values, shape))
        units.append(part_units)
    dimensions = ["cell"] if components == 1 else ["cell", f"component_{components}"]
    return xr.Variable(dimensions, np.concatenate(parts), {"units": units[0]})


def _digest_of_field(name: str, paths: list[Path], field_class: _FieldClass) -> xr.Variable:
    """Return a scalar that stands for a field on faces or points. A flux gets the attribute `FLUX`."""
    parts = [_read_field(path, field_class) for path in paths]
    digest = _digest(values.tobytes() for values, _ in parts)
    _, units = parts[0]
    # meshPhi has a flux's units, but follows from the motion of the mesh and not from the flow.
    is_flux = field_class.site == "surface" and units in FLUX_UNITS and not name.startswith("mesh")
    attributes = {FLUX: units} if is_flux else {}
    return xr.Variable((), digest, attributes)


def _digest_of_region(folder: Path) -> str:
    fields = [file for file in sorted(folder.iterdir()) if _field_class(file) is not None]
    return _digest(read_content(file) for file in fields)


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _read_field(path: Path, field_class: _FieldClass) -> tuple[np.ndarray, str]:
    """Return a file's internal values, or its one value if it is uniform, and their units."""
    key = field_class.key
    with parsing(path) as foamlib:
        content = read_content(path)
        if key == "internalField" and b"boundaryField" not in content:
            raise ValueError("it has no boundaryField")
        value_start = content[foam_text.entry(content, key)][:MACRO_BYTES]
        if MACRO_VALUE.match(value_start):
            raise unread_layout(
                path, f"has a macro for its {key}, which foamDictionary -expand would replace"
            )
        file = foamlib.FoamFile(path)
        values = np.array(file[key], float)
        exponents = file["dimensions"]
    return values, _units(exponents)


def _units(exponents: Iterable[float]) -> str:
    """Spell a field's exponents of the `BASE_UNITS` as the CF conventions do, such as "kg m-3"."""
    factors = []
    for unit, exponent in zip(BASE_UNITS, exponents, strict=True):
        if exponent == 1:
            factors.append(unit)
        elif exponent != 0:
            factors.append(f"{unit}{exponent:g}")
    return " ".join(factors) or "1"
