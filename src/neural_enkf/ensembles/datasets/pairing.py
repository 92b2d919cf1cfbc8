"""Pair the nodes of a second grid, such as the cells' faces or corners, with those of the main site."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from neural_enkf.ensembles.datasets.axes import Axes
from neural_enkf.ensembles.datasets.nodes import listed_positions
from neural_enkf.ensembles.datasets.variable_grids import VariableGrid
from neural_enkf.ensembles.formats.conventions import plain_name

LARGEST_STAGGER = 1.01  # cells, by which a staggered grid's coordinates may differ from those expected
LARGEST_OVERHANG = 0.3  # of their length, by which the ends of two meshes of one region may differ
COARSEST = 8  # the main site has at most this many nodes for each of another mesh's
NUDGE = 1e-7  # of an axis's length; it settles ties between equally near nodes the same way everywhere

Positions = dict[str, np.ndarray]  # by axis, each node's position, in the shape of its grid


class PairedGrid(NamedTuple):
    """A grid that goes with the main site.

    Attributes:
        dimensions: Its dimensions of space.
        positions: By axis, each node's position, in the shape of the dimensions.
        partners: For each node of the main site, the flat index of the node here that goes with it.
    """

    dimensions: tuple[str, ...]
    positions: Positions
    partners: np.ndarray


def pair_by_index(
    axes: Axes, name: str, grid: VariableGrid, main_dimensions: tuple[str, ...], main_positions: Positions
) -> PairedGrid | None:
    """Pair a staggered grid, which has a node more or less along some dimensions, or lacks the depth.

    Args:
        axes: The Dataset's coordinates.
        name: The variable that stands on the grid.
        grid: That variable's grid. It may lack coordinates, and then takes them from the main site.
        main_dimensions: The main site's dimensions.
        main_positions: The main site's positions.

    Returns:
        The paired grid, or None if its indices do not go with the main site's.
    """
    pairs = _paired_dimensions(axes, name, grid, main_dimensions)
    if len(pairs) < min(2, len(main_dimensions)) or not set(grid.dimensions) <= set(pairs.values()):
        return None
    sizes = {dimension: axes.dataset.sizes[dimension] for dimension in pairs.values()}
    shape = list(sizes.values())
    is_paired = [dimension in pairs for dimension in main_dimensions]

    positions = _expected_positions(main_positions, is_paired, shape)
    if not positions:
        return None
    is_embedded = len(positions) > len(shape)  # as a surface in space is
    for axis, coordinate in grid.positions(axes).items():
        if axis not in positions:
            continue
        given = coordinate.set_dims(sizes).values
        if not _is_within_a_cell(given, positions[axis]):
            return None
        if is_embedded and not np.allclose(given, positions[axis]):
            return None
        positions[axis] = given

    main_shape = [axes.dataset.sizes[dimension] for dimension in main_dimensions]
    return PairedGrid(tuple(sizes), positions, _partners_by_index(main_shape, is_paired, shape))


def pair_by_distance(axes: Axes, grid: VariableGrid, main_positions: Positions) -> PairedGrid | None:
    """Pair any other mesh of the same region, such as the cells' corners, by its nearest nodes.

    Args:
        axes: The Dataset's coordinates.
        grid: The other mesh.
        main_positions: The main site's positions.

    Returns:
        The paired grid, or None if the mesh lacks an axis, covers another region or is too coarse.
    """
    if not set(main_positions) <= set(grid.coordinates):
        return None
    coordinates = grid.positions(axes)
    positions = {axis: coordinates[axis].values for axis in main_positions}
    nodes = listed_positions(positions)
    main_nodes = listed_positions(main_positions)

    extent = np.ptp(main_nodes, axis=0)
    low_overhang = nodes.min(axis=0) - main_nodes.min(axis=0)
    high_overhang = nodes.max(axis=0) - main_nodes.max(axis=0)
    allowed = LARGEST_OVERHANG * np.maximum(extent, np.ptp(nodes, axis=0))
    if (np.abs([low_overhang, high_overhang]) > allowed).any():
        return None
    if len(nodes) < len(main_nodes) / COARSEST:
        return None
    _, partners = KDTree(nodes / extent).query(main_nodes / extent - NUDGE)
    return PairedGrid(grid.dimensions, positions, partners)


def _paired_dimensions(
    axes: Axes, name: str, grid: VariableGrid, main_dimensions: tuple[str, ...]
) -> dict[str, str]:
    """Return, by the main site's dimensions and in their order, the variable's dimension that goes with each.

    That is the same dimension, or one of nearly the same length whose name begins most alike.
    """
    spans = axes.spans(name)
    sizes = axes.dataset.sizes
    pairs: dict[str, str] = {}
    for main_dimension in main_dimensions:
        if main_dimension in spans:
            pairs[main_dimension] = main_dimension
            continue
        likeness = {}
        for dimension in spans:
            is_taken = dimension in main_dimensions or dimension in pairs.values()
            if is_taken or abs(sizes[dimension] - sizes[main_dimension]) > 1:
                continue
            letters = _shared_letters(plain_name(dimension), plain_name(main_dimension))
            if letters or dimension in grid.dimensions:
                likeness[dimension] = letters
        if likeness:
            pairs[main_dimension] = max(likeness, key=likeness.__getitem__)
    return pairs


def _shared_letters(first: str, second: str) -> int:
    """Return how many letters two names share at their start: three for xi_rho and xi_u."""
    return sum(second.startswith(first[:count]) for count in range(1, len(first) + 1))


def _expected_positions(main_positions: Positions, is_paired: list[bool], shape: list[int]) -> Positions:
    """Return where the nodes of a staggered grid of this shape should stand.

    `is_paired` says which of the main site's dimensions the grid has. An axis that changes along one of
    the others, as the depth does, is left out.
    """
    unpaired = [index for index, paired in enumerate(is_paired) if not paired]
    first_layer = tuple(slice(None) if paired else 0 for paired in is_paired)
    expected = {}
    for axis, values in main_positions.items():
        if any(np.ptp(values, axis=index).any() for index in unpaired):
            continue
        positions = values[first_layer]
        for index, count in enumerate(shape):
            positions = _staggered(positions, index, count)
        expected[axis] = positions
    return expected


def _staggered(positions: np.ndarray, axis: int, count: int) -> np.ndarray:
    """Return `count` positions along an array's axis: the nodes, or the faces around or between them."""
    if count == positions.shape[axis]:
        return positions
    if count > positions.shape[axis]:
        # A node extrapolated beyond each end gives the outer faces.
        widths = [(0, 0)] * positions.ndim
        widths[axis] = (1, 1)
        positions = np.pad(positions, widths, "reflect", reflect_type="odd")
    return (positions.take(range(count), axis) + positions.take(range(1, count + 1), axis)) / 2


def _is_within_a_cell(given: np.ndarray, expected: np.ndarray) -> bool:
    """Return whether no given position is further than the widest cell from the expected one."""
    widest_cell = max(np.abs(np.diff(expected, axis=index)).max(initial=0) for index in range(expected.ndim))
    is_too_far = np.abs(given - expected).max() > LARGEST_STAGGER * widest_cell
    return not is_too_far


def _partners_by_index(main_shape: list[int], is_paired: list[bool], shape: list[int]) -> np.ndarray:
    """Return, for each node of the main site, the node with the same indices in a grid of this shape."""
    indices = np.indices(main_shape, sparse=True)
    paired_indices = [index for index, paired in zip(indices, is_paired, strict=True) if paired]
    partners = np.ravel_multi_index(paired_indices, shape, mode="clip")
    return np.broadcast_to(partners, main_shape).ravel()
