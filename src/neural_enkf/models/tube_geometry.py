"""The cells of a tube, a cylinder or a sphere: their sizes, and the sections that fill them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from neural_enkf.models.tube_settings import Sections, Tube, number_of

SLICES = 16  # of a tube's cell, over which the bore and the fills are averaged
SHIFTED_CELLS = 8  # on each side of a diaphragm, which share the shift that puts a face on it
# The number of dimensions, and the volume within the radius 1. A cylinder is one metre long.
UNIT_BALLS = {"cylinder": (2, np.pi), "sphere": (3, 4 / 3 * np.pi)}


class Geometry(NamedTuple):
    """The cells of one member, in SI units.

    Attributes:
        faces: The areas of the faces between the cells, and of the two ends.
        sides: The areas just below and just above each face, as (side, face). They differ at a step.
        volumes: The cells' volumes.
        diameters: Their hydraulic diameters, which are infinite where there is no wall.
        shares: The share of each cell's volume that lies in each section, as (section, cell).
        reach: The distance that a wave may travel in a time step at the Courant number 1.
    """

    faces: np.ndarray
    sides: np.ndarray
    volumes: np.ndarray
    diameters: np.ndarray
    shares: np.ndarray
    reach: float


def geometry_of(settings: Tube, parameters: Mapping[str, float]) -> Geometry:
    """Return the cells of the member with these parameters, which stretches each nominal section evenly."""
    tube = settings.tube
    bounds = settings.bounds
    edges = _nominal_edges(settings)
    if tube.shape == "tube":
        return _slabs(tube, bounds, edges, parameters)
    radii = np.cumsum([0, *(number_of(section.length, parameters) for section in tube.sections)])
    return _shells(tube.shape, radii, np.interp(edges, bounds, radii))


def _nominal_edges(settings: Tube) -> np.ndarray:
    """Return the places of the nominal tube's faces, which are even but for a face on each diaphragm."""
    bounds = settings.bounds
    edges = np.linspace(0, bounds[-1], settings.tube.cells + 1)
    faces = np.arange(edges.size)
    is_pinned = np.ones(edges.size, bool)  # the others shift as their pinned neighbours do, in proportion
    shifts = np.zeros(edges.size)
    diaphragms = settings.diaphragm_faces
    for index, face in diaphragms.items():
        is_pinned &= np.abs(faces - face) >= SHIFTED_CELLS
        shifts[face] = bounds[index + 1] - edges[face]
    is_pinned[[0, -1, *diaphragms.values()]] = True
    return edges + np.interp(faces, faces[is_pinned], shifts[is_pinned])


def _shells(shape: str, bounds: np.ndarray, edges: np.ndarray) -> Geometry:
    """Return the shells between the radii `edges`, in sections that lie between the radii `bounds`."""
    dimensions, unit_volume = UNIT_BALLS[shape]
    faces = dimensions * unit_volume * edges ** (dimensions - 1)
    edges_in_section = edges.clip(bounds[:-1, None], bounds[1:, None])
    parts = unit_volume * np.diff(edges_in_section**dimensions)
    volumes = parts.sum(axis=0)
    mean_faces = (faces[:-1] + faces[1:]) / 2
    return Geometry(
        faces=faces,
        sides=np.array([faces, faces]),
        volumes=volumes,
        diameters=np.full(volumes.size, np.inf),
        shares=parts / volumes,
        reach=(volumes / mean_faces).min(),
    )


def _slabs(
    tube: Sections, bounds: np.ndarray, edges: np.ndarray, parameters: Mapping[str, float]
) -> Geometry:
    """Return a member's cells, from the `edges` of the nominal cells and the `bounds` of their sections."""
    nominal_widths = np.repeat(np.diff(edges) / SLICES, SLICES)
    x = np.cumsum(nominal_widths) - nominal_widths / 2
    section_of = np.searchsorted(bounds[:-1], x, "right") - 1
    diameters = []
    stretches = np.empty(len(tube.sections))
    for i, section in enumerate(tube.sections):
        nominal_length = bounds[i + 1] - bounds[i]
        diameters.append(section.diameters(x[section_of == i] - bounds[i], nominal_length, parameters))
        stretches[i] = number_of(section.length, parameters) / nominal_length
    widths = nominal_widths * stretches[section_of]
    bore, insert = np.hstack(diameters)
    areas = np.pi / 4 * (bore**2 - insert**2)
    perimeters = np.pi * (bore + insert)

    below = np.append(areas[0], areas[SLICES - 1 :: SLICES])
    above = np.append(areas[::SLICES], areas[-1])
    faces = np.sqrt(below * above)
    is_in_section = section_of == np.arange(len(tube.sections))[:, None]
    parts = _sums_by_cell(areas * widths * is_in_section)
    volumes = parts.sum(axis=0)
    # A cell beside a wider face fills faster, and needs a shorter step.
    widest_faces = np.maximum(faces[:-1], faces[1:])
    reaches = np.minimum(_sums_by_cell(widths), volumes / widest_faces)
    return Geometry(
        faces=faces,
        sides=np.array([below, above]),
        volumes=volumes,
        diameters=4 * volumes / _sums_by_cell(perimeters * widths),
        shares=parts / volumes,
        reach=reaches.min(),
    )


def _sums_by_cell(slices: np.ndarray) -> np.ndarray:
    """Return the sums (..., cell) of values (..., slice)."""
    return slices.reshape(*slices.shape[:-1], -1, SLICES).sum(axis=-1)
