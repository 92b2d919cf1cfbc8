"""The cells of a tube, a cylinder or a sphere: their sizes, and the sections that fill them."""

from typing import NamedTuple

import numpy as np

from neural_enkf.models.tube_settings import Sections

SLICES = 16  # of a tube's cell, over which the bore and the fills are averaged
# The number of dimensions, and the volume within the radius 1. A cylinder is one metre long.
UNIT_BALLS = {"cylinder": (2, np.pi), "sphere": (3, 4 / 3 * np.pi)}


class Geometry(NamedTuple):
    """The cells of one member, in SI units.

    Attributes:
        faces: The areas of the faces between the cells, and of the two ends.
        volumes: The cells' volumes.
        diameters: Their hydraulic diameters, which are infinite where there is no wall.
        shares: The share of each cell's volume that lies in each section, as (section, cell).
        reach: The distance that a wave may travel in a time step at the Courant number 1.
    """

    faces: np.ndarray
    volumes: np.ndarray
    diameters: np.ndarray
    shares: np.ndarray
    reach: float


def geometry_of(tube: Sections) -> Geometry:
    """Return the cells of a tube, a cylinder or a sphere."""
    bounds = np.cumsum([0, *(section.length for section in tube.sections)])
    edges = np.linspace(0, bounds[-1], tube.cells + 1)
    if tube.shape == "tube":
        return _slabs(tube, bounds, edges)
    return _shells(tube.shape, bounds, edges)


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
        volumes=volumes,
        diameters=np.full(volumes.size, np.inf),
        shares=parts / volumes,
        reach=(volumes / mean_faces).min(),
    )


def _slabs(tube: Sections, bounds: np.ndarray, edges: np.ndarray) -> Geometry:
    """Return the cells between the places `edges`, in sections that lie between the places `bounds`."""
    widths = np.diff(edges)
    x = np.ravel(edges[:-1, None] + widths[:, None] * (np.arange(SLICES) + 0.5) / SLICES)
    section_of = np.searchsorted(bounds[:-1], x, "right") - 1
    diameters = [section.diameters(x[section_of == i] - bounds[i]) for i, section in enumerate(tube.sections)]
    bore, insert = np.hstack(diameters)
    areas = np.pi / 4 * (bore**2 - insert**2)
    perimeters = np.pi * (bore + insert)

    inner_faces = np.sqrt(areas[SLICES - 1 : -1 : SLICES] * areas[SLICES::SLICES])
    faces = np.r_[areas[0], inner_faces, areas[-1]]
    mean_areas = areas.reshape(-1, SLICES).mean(axis=1)
    volumes = mean_areas * widths
    is_in_section = section_of == np.arange(len(tube.sections))[:, None]
    parts = (areas * is_in_section).reshape(len(tube.sections), -1, SLICES).sum(axis=2)
    # A cell beside a wider face fills faster, and needs a shorter step.
    widest = np.maximum(mean_areas, np.maximum(faces[:-1], faces[1:]))
    return Geometry(
        faces=faces,
        volumes=volumes,
        diameters=4 * mean_areas / perimeters.reshape(-1, SLICES).mean(axis=1),
        shares=parts / parts.sum(axis=0),
        reach=(volumes / widest).min(),
    )
