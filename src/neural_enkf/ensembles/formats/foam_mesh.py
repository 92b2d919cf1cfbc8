"""Find the centres and the volumes of the cells of an OpenFOAM mesh.

The mesh lists its points, the corners of each face, and the cell that *owns* each face. The inner faces come
first, and each of those also has a *neighbour*, which is the cell on its other side.
"""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from neural_enkf.ensembles.formats import foam_text
from neural_enkf.ensembles.formats.foam_files import parsing, plain_or_zipped, read_content, time_folders
from neural_enkf.ensembles.formats.layouts import unread_layout

MESH_FILES = ("points", "faces", "owner", "neighbour")
CLASS_BYTES = 2000  # how much of a file is searched for the name of its class
MOST_CACHED_MESHES = 1000  # each processor's part counts as one

_cells_by_digest: dict[bytes, np.ndarray] = {}  # the members share a mesh, which is slow to parse


def read_cells(time_folder: Path) -> np.ndarray:
    """Return the cells of the mesh that holds at a time's folder, as (cell, 4): x, y, z and the volume."""
    paths = _mesh_files(time_folder)
    contents = []
    digest = hashlib.sha256()
    for path in paths:
        with parsing(path):
            content = read_content(path)
        contents.append(content)
        digest.update(content)

    key = digest.digest()
    if key not in _cells_by_digest:
        mesh = [_parse_mesh_file(path, content) for path, content in zip(paths, contents, strict=True)]
        if len(_cells_by_digest) > MOST_CACHED_MESHES:
            _cells_by_digest.clear()
        with parsing(paths[0].parent):
            _cells_by_digest[key] = _centres_and_volumes(*mesh)
    return _cells_by_digest[key]


def _mesh_files(time_folder: Path) -> list[Path]:
    """Return the newest of each of the `MESH_FILES`, up to this time.

    They are in constant/, unless the mesh has moved or was renumbered. Then some are in a time's folder.
    """
    case = time_folder.parent
    times = time_folders(case)
    mesh_folders = []
    for time in sorted(times, reverse=True):
        if time <= float(time_folder.name):
            mesh_folders.append(times[time] / "polyMesh")
    mesh_folders.append(case / "constant" / "polyMesh")

    paths = [_first_existing(name, mesh_folders) for name in MESH_FILES]
    if not paths[0].exists():
        regions = sorted(folder.parent.name for folder in case.glob("constant/*/polyMesh"))
        if regions:
            raise unread_layout(case, f"has a mesh for each of the regions {', '.join(regions)}")
    return paths


def _first_existing(name: str, folders: list[Path]) -> Path:
    """Return the file `name` in the first folder that has it, or else where the last folder lacks it."""
    for folder in folders:
        path = plain_or_zipped(folder / name)
        if path.exists():
            return path
    return folders[-1] / name


def _parse_mesh_file(path: Path, content: bytes) -> Any:
    with parsing(path) as foamlib:
        is_list_of_lists = b"faceList" in content[:CLASS_BYTES]
        if foam_text.is_binary(content) and not is_list_of_lists:
            return foam_text.binary_mesh_file(content)
        return foamlib.FoamFile(path)[None]  # foamlib's key for a list that has no name


def _compact_faces(faces: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return where each face starts (and the last ends) among the corners, and the corners of all faces."""
    if isinstance(faces, tuple):  # a binary file has them so already
        starts, corners = faces
        return np.asarray(starts, int), np.asarray(corners, int)
    corner_counts = [len(face) for face in faces]
    return np.cumsum([0, *corner_counts]), np.concatenate(faces).astype(int)


def _centres_and_volumes(points: Any, faces: Any, owner: Any, neighbour: Any) -> np.ndarray:
    """Return each cell's centroid and volume, as (cell, 4).

    Each face is cut into triangles, from its middle to each of its edges. Each triangle is the base of a
    tetrahedron, whose apex is a rough centre of the cell. The tetrahedra fill the cell, so its centroid is
    the mean of theirs, weighted by their volumes.
    """
    triangles, cell = _face_triangles(points, faces, owner, neighbour)
    face_middles = triangles[2]
    rough_centres = _mean_by_cell(face_middles, np.ones(cell.size), cell)
    apexes = rough_centres[cell]

    # The triple product of the three edges at its apex is six times a tetrahedron's volume.
    first, second, third = triangles - apexes
    triple_products = np.abs(np.einsum("ij,ij->i", np.cross(first, second), third))
    centroids = (triangles.sum(axis=0) + apexes) / 4

    centres = _mean_by_cell(centroids, triple_products, cell)
    volumes = np.bincount(cell, triple_products) / 6
    return np.c_[centres, volumes]


def _face_triangles(points: Any, faces: Any, owner: Any, neighbour: Any) -> tuple[np.ndarray, np.ndarray]:
    """Cut the surface of every cell into triangles.

    Returns:
        The triangles as (vertex, triangle, axis), and the cell of each. The three vertices are the start of
        an edge, its end, and the middle of its face.
    """
    points = np.asarray(points, float)
    owner = np.asarray(owner, int)
    neighbour = np.asarray(neighbour, int)
    starts, corners = _compact_faces(faces)
    corner_counts = np.diff(starts)
    face_middles = np.add.reduceat(points[corners], starts[:-1]) / corner_counts[:, np.newaxis]

    # Edge i leads from corner i to the next corner of its face, and a face's last edge back to its first.
    next_corner = np.arange(1, corners.size + 1)
    next_corner[starts[1:] - 1] = starts[:-1]
    face_of_edge = np.repeat(np.arange(corner_counts.size), corner_counts)

    # Every edge gives a triangle to its face's owner, and that of an inner face one to its neighbour too.
    inner_edges = np.flatnonzero(face_of_edge < neighbour.size)
    edges = np.append(np.arange(face_of_edge.size), inner_edges)
    cell = np.append(owner[face_of_edge], neighbour[face_of_edge[inner_edges]])

    edge_starts = points[corners[edges]]
    edge_ends = points[corners[next_corner[edges]]]
    middles = face_middles[face_of_edge[edges]]
    return np.array([edge_starts, edge_ends, middles]), cell


def _mean_by_cell(places: np.ndarray, weights: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Return the weighted mean (cell, axis) of the `places` (triangle, axis) that belong to each cell."""
    weighted_sums = np.array([np.bincount(cell, weights * coordinate) for coordinate in places.T])
    total_weights = np.bincount(cell, weights)
    return weighted_sums.T / total_weights[:, np.newaxis]
