"""OpenFOAM cases, whole or decomposed: the internal fields of the latest time."""

import gzip
import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.files.extras import require
from neural_enkf.files.limits import ONLY_READING, Demand

BASE_UNITS = ("kg", "m", "s", "K", "mol", "A", "cd")
COMPONENTS = {"Scalar": 1, "SphericalTensor": 1, "Vector": 3, "SymmTensor": 6, "Tensor": 9}
MESH_FILES = ("points", "faces", "owner", "neighbour")
_centres_by_digest: dict[bytes, np.ndarray] = {}  # the members share a mesh, which is slow to parse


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
        raise InputError(f"{case}: is a folder, but no OpenFOAM case: it needs constant/ and a time's folder")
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
    if not re.search(rb"format\s+binary", content[:4000]):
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
        raise InputError(
            f"{path}: cannot be read ({cause}); it is truncated, damaged or uses macros"
        ) from error


def _field_class(path: Path) -> re.Match[bytes] | None:
    if not path.is_file() or path.name.startswith(".") or path.name.endswith(("~", ".orig", ".bak")):
        return None
    with _parsing(path), gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        return re.search(rb"\bclass\s+(vol|surface|point)(\w+?)Field\s*;", file.read(4000))


def _centres(time_folder: Path) -> np.ndarray:
    """(cell, axis). A moving mesh keeps its newest files with the time."""
    folders = (time_folder / "polyMesh", time_folder.parent / "constant/polyMesh")
    paths = [
        next((p for f in folders if (p := _stored(f / name)).exists()), folders[1] / name)
        for name in MESH_FILES
    ]
    digest, mesh = hashlib.sha256(), []
    for path in paths:
        with _parsing(path):
            digest.update(_content(path))
    if (key := digest.digest()) not in _centres_by_digest:
        for path in paths:
            with _parsing(path) as foamlib:
                mesh.append(foamlib.FoamFile(path)[None])
        if len(_centres_by_digest) > 1000:
            _centres_by_digest.clear()
        with _parsing(paths[0].parent):
            _centres_by_digest[key] = _centroids(*mesh)
    return _centres_by_digest[key]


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
    return average((vertices.sum(axis=0) + rough) / 4, volumes)


def _field(path: Path, cells: int | None, components: int) -> tuple[np.ndarray, str | None]:
    with _parsing(path) as foamlib:
        if b"boundaryField" not in _content(path):
            raise ValueError("it has no boundaryField")
        file = foamlib.FoamFieldFile(path)
        values, dimensions = np.array(file.internal_field, float), file.dimensions
    shape = () if components == 1 else (components,)
    if cells is None:
        return values.reshape(-1), None
    if values.shape not in (shape, (cells, *shape)):
        raise InputError(f"{path}: has {len(values)} values, but the mesh has {cells} cells")
    powers = zip(BASE_UNITS, dimensions, strict=True)
    units = " ".join(unit if power == 1 else f"{unit}{power:g}" for unit, power in powers if power)
    return np.broadcast_to(values, (cells, *shape)), units or "1"


def read(path: Path, demand: Demand = ONLY_READING) -> xr.Dataset:
    time, folders = latest(path)
    centres = [_centres(folder) for folder in folders]
    places = zip("xyz", np.concatenate(centres).T, strict=True)
    dataset = xr.Dataset(coords={"time": time} | {axis: ("cell", values) for axis, values in places})
    for file in sorted(folders[0].iterdir()):
        if not (kind := _field_class(file)) or (name := file.name.removesuffix(".gz")) in dataset:
            continue
        files, count = [_stored(folder / name) for folder in folders], COMPONENTS.get(kind[2].decode(), 1)
        if kind[1] == b"vol":
            values, units = zip(
                *(_field(f, len(c), count) for f, c in zip(files, centres, strict=True)), strict=True
            )
            dimensions = ["cell"] if count == 1 else ["cell", f"component_{count}"]
            dataset[name] = (dimensions, np.concatenate(values), {"units": units[0]})
        else:  # fluxes on faces are not analysed, but it must be known whether they differ
            content = b"".join(_field(file, None, count)[0].tobytes() for file in files)
            dataset[name] = ((), hashlib.sha256(content).hexdigest())
    return dataset


def rewrite(path: Path, changes: Mapping[str, xr.Variable]) -> None:
    _, folders = latest(path)
    ends = np.cumsum([len(_centres(folder)) for folder in folders[:-1]], dtype=int)
    for name, new in changes.items():
        for folder, values in zip(folders, np.split(new.values, ends), strict=True):
            file = _stored(folder / name)
            require("foamlib", "foamlib", file).FoamFieldFile(file).internal_field = np.ascontiguousarray(
                values
            )
