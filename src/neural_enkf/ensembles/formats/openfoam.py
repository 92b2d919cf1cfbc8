"""OpenFOAM cases, whole or decomposed: the internal fields of the latest time."""

import gzip
import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats import foam_text
from neural_enkf.ensembles.formats.conventions import FLUX, VOLUMES
from neural_enkf.ensembles.formats.layouts import RECIPE, unread_layout
from neural_enkf.ensembles.formats.limits import ONLY_READING, Demand
from neural_enkf.errors import InputError
from neural_enkf.support.extras import require

BASE_UNITS = ("kg", "m", "s", "K", "mol", "A", "cd")
FLUX_UNITS = ("m3 s-1", "kg s-1")
MESH_FILES = ("points", "faces", "owner", "neighbour")
_cells_by_digest: dict[bytes, np.ndarray] = {}  # the members share a mesh, which is slow to parse


def _times(folder: Path) -> dict[float, Path]:
    number = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")
    return {
        float(path.name): path for path in folder.iterdir() if path.is_dir() and number.fullmatch(path.name)
    }


def latest(case: Path) -> tuple[float, list[Path]]:
    """The latest time, and its folders: the case's own, or one for each processor."""
    parts = sorted(
        (p for p in case.iterdir() if re.fullmatch(r"processor\d+", p.name)), key=lambda p: int(p.name[9:])
    )
    whole, split = _times(case), [_times(part) for part in parts]
    time = max([*whole, *(time for times in split for time in times)], default=None)
    if any(time is None or max(_times(p), default=time) > time for p in case.glob("processors[0-9]*")):
        raise InputError(
            f"{case}: collated files cannot be read; run reconstructPar, or write them uncollated"
        )
    if time is None or not (case / "constant").is_dir():
        raise InputError(
            f"{case}: is a folder, but no OpenFOAM case: it needs constant/ and a time's folder. "
            f"For another layout, {RECIPE}"
        )
    if not any(time in times for times in split):
        return time, [whole[time]]
    for part, times in zip(parts, split, strict=True):
        if time not in times:
            raise InputError(f"{part}: lacks the time {time:g}, which another processor has")
    if time in whole:  # whichever were left alone, a restart from it would lose the analysis
        raise InputError(
            f"{case}: has the time {time:g} both whole and decomposed; "
            "remove the one that is not restarted from"
        )
    return time, [times[time] for times in split]


def _stored(path: Path) -> Path:
    zipped = path.with_name(path.name + ".gz")
    return zipped if zipped.exists() and not path.exists() else path


def _content(path: Path) -> bytes:
    """A list that is cut short or holds a stray word is refused here: foamlib would backtrack for hours."""
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    if not foam_text.is_binary(content):
        text = re.sub(rb"(?s)/\*.*?\*/|//[^\n]*", b"", content)
        lists = re.findall(rb"List<scalar>\s*\d+\s*\(([^)]*)", text)
        if text.count(b"(") != text.count(b")") or any(
            re.search(rb"(?i)[^-+.\d\seinfaty]", part) for part in lists
        ):
            raise ValueError("a list is not closed, or holds more than numbers")
    return content


@contextmanager
def _parsing(path: Path) -> Iterator[Any]:
    foamlib = require("foamlib", "foamlib", path)
    try:
        yield foamlib
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, IndexError) as error:
        cause = getattr(error, "strerror", None) or str(error).split("\n")[0][:200]
        raise InputError(f"{path}: cannot be read ({cause}); it is truncated or damaged") from error


class _Kind(NamedTuple):
    site: str  # vol, surface or point
    value: str  # scalar, vector and so on
    key: str  # of its values


def _kind(path: Path) -> _Kind | None:
    """Of a field's file."""
    if not path.is_file() or path.name.startswith(".") or path.name.endswith(("~", ".orig", ".bak")):
        return None
    with _parsing(path), gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        head = file.read(4000).decode("latin-1")
    found = re.search(r'\bclass\s+"?(vol|surface|point)(\w)(\w+?)Field(::Internal)?"?\s*;', head)
    return found and _Kind(found[1], found[2].lower() + found[3], "value" if found[4] else "internalField")


def _cells(time_folder: Path) -> np.ndarray:
    """(cell, x y z and volume). A mesh that has moved or was renumbered has its newest files with a time."""
    case, times = time_folder.parent, _times(time_folder.parent)
    earlier = [times[time] for time in sorted(times, reverse=True) if time <= float(time_folder.name)]
    folders = [folder / "polyMesh" for folder in (*earlier, case / "constant")]
    paths = [
        next((p for f in folders if (p := _stored(f / name)).exists()), folders[-1] / name)
        for name in MESH_FILES
    ]
    if not paths[0].exists() and (regions := sorted(p.parent.name for p in case.glob("constant/*/polyMesh"))):
        raise unread_layout(case, f"has a mesh for each of the regions {', '.join(regions)}")
    digest, contents, mesh = hashlib.sha256(), [], []
    for path in paths:
        with _parsing(path):
            contents.append(_content(path))
            digest.update(contents[-1])
    if (key := digest.digest()) not in _cells_by_digest:
        for path, content in zip(paths, contents, strict=True):
            with _parsing(path) as foamlib:
                is_plain = foam_text.is_binary(content) and b"faceList" not in content[:2000]
                mesh.append(foam_text.binary_mesh_file(content) if is_plain else foamlib.FoamFile(path)[None])
        if len(_cells_by_digest) > 1000:
            _cells_by_digest.clear()
        with _parsing(paths[0].parent):
            _cells_by_digest[key] = _centroids(*mesh)
    return _cells_by_digest[key]


def _centroids(points: Any, faces: Any, owner: Any, neighbour: Any) -> np.ndarray:
    """Each cell is cut into tetrahedra, from a rough centre to the triangles around its faces' middles."""
    points, owner, neighbour = np.asarray(points, float), np.asarray(owner, int), np.asarray(neighbour, int)
    if isinstance(faces, tuple):  # compact, as in binary files
        starts, corners = (np.asarray(part, int) for part in faces)
    else:
        starts, corners = np.cumsum([0, *map(len, faces)]), np.concatenate(faces).astype(int)
    counts, following = np.diff(starts), np.arange(1, corners.size + 1)
    following[starts[1:] - 1] = starts[:-1]
    face = np.repeat(np.arange(counts.size), counts)
    middles = np.add.reduceat(points[corners], starts[:-1]) / counts[:, None]

    inner = np.flatnonzero(face < neighbour.size)
    edges, cell = np.append(np.arange(face.size), inner), np.append(owner[face], neighbour[face[inner]])
    vertices = np.array([points[corners[edges]], points[corners[following[edges]]], middles[face[edges]]])

    def average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (
            np.array([np.bincount(cell, weights * row) for row in values.T]).T
            / np.bincount(cell, weights)[:, None]
        )

    rough = average(vertices[2], np.ones(cell.size))[cell]
    first, second, third = vertices - rough
    volumes = np.abs(np.einsum("ij,ij->i", np.cross(first, second), third))
    return np.c_[average((vertices.sum(axis=0) + rough) / 4, volumes), np.bincount(cell, volumes) / 6]


def _field(path: Path, kind: _Kind, cells: int | None) -> tuple[np.ndarray, str]:
    with _parsing(path) as foamlib:
        content = _content(path)
        if kind.key == "internalField" and b"boundaryField" not in content:
            raise ValueError("it has no boundaryField")
        if re.match(rb"(uniform\s[^;]*?)?[$#]", content[foam_text.entry(content, kind.key)][:200]):
            raise unread_layout(
                path, f"has a macro for its {kind.key}, which foamDictionary -expand would replace"
            )
        file = foamlib.FoamFile(path)
        values, dimensions = np.array(file[kind.key], float), file["dimensions"]
    powers = zip(BASE_UNITS, dimensions, strict=True)
    units = " ".join(unit if power == 1 else f"{unit}{power:g}" for unit, power in powers if power) or "1"
    if cells is None:
        return values.reshape(-1), units
    count = foam_text.COMPONENTS[kind.value]
    shape = () if count == 1 else (count,)
    if values.shape not in (shape, (cells, *shape)):
        raise InputError(f"{path}: has {len(values)} values, but the mesh has {cells} cells")
    return np.broadcast_to(values, (cells, *shape)), units


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


def read(path: Path, demand: Demand = ONLY_READING) -> xr.Dataset:
    """Of what is not analysed, it must still be known whether it differs between the members."""
    time, folders = latest(path)
    cells = [_cells(folder) for folder in folders]
    *places, volumes = np.concatenate(cells).T
    dataset = xr.Dataset(coords={"time": time, VOLUMES: ("cell", volumes)})
    dataset.coords.update(
        {axis: ("cell", own, {"units": "m"}) for axis, own in zip("xyz", places, strict=True)}
    )
    for file in sorted(folders[0].iterdir()):
        if file.is_dir() and (path / "constant" / file.name / "polyMesh").is_dir():
            dataset[f"the region {file.name}"] = _digest(
                _content(own) for own in sorted(file.iterdir()) if _kind(own)
            )
        if not (kind := _kind(file)) or (name := file.name.removesuffix(".gz")) in dataset:
            continue
        files = [_stored(folder / name) for folder in folders]
        counts = [len(own) if kind.site == "vol" else None for own in cells]
        values, units = zip(*(_field(f, kind, n) for f, n in zip(files, counts, strict=True)), strict=True)
        if kind.site == "vol":
            dimensions = ["cell", *(f"component_{count}" for count in values[0].shape[1:])]
            dataset[name] = (dimensions, np.concatenate(values), {"units": units[0]})
        else:
            is_flux = kind.site == "surface" and units[0] in FLUX_UNITS and not name.startswith("mesh")
            dataset[name] = (
                (),
                _digest(own.tobytes() for own in values),
                {FLUX: units[0]} if is_flux else {},
            )
    return dataset


def rewrite(path: Path, changes: Mapping[str, xr.Variable]) -> None:
    _, folders = latest(path)
    ends = np.cumsum([len(_cells(folder)) for folder in folders[:-1]], dtype=int)
    for name, new in changes.items():
        for folder, values in zip(folders, np.split(new.values, ends), strict=True):
            kind = _kind(file := _stored(folder / name))
            assert kind
            content = foam_text.with_list(_content(file), kind.key, kind.value, values)
            file.write_bytes(gzip.compress(content, mtime=0) if file.suffix == ".gz" else content)


def remove(path: Path, names: Iterable[str]) -> None:
    """These fields' files, at the latest time."""
    for name, folder in product(names, latest(path)[1]):
        _stored(folder / name).unlink(missing_ok=True)
