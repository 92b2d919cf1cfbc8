"""Stack fields that stand on their own sites into one array over the main site's points, and back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.spatial import KDTree

from neural_enkf.ensembles.datasets.fields import Field, working_type
from neural_enkf.ensembles.datasets.layout import Site
from neural_enkf.ensembles.datasets.neighbourhood import Neighbourhood
from neural_enkf.ensembles.ensemble import varies
from neural_enkf.ensembles.streaming.arrays import (
    empty_like,
    ends,
    in_all_members,
    is_stored,
    member_groups,
    read,
    stack_stored,
)
from neural_enkf.errors import InputError
from neural_enkf.support.parallel import thread_map

# Numbers that programs write, with either sign, in the place of a missing value.
MARKERS = (999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768, 8888, 7777)
MARKER_ROUNDING = 1e-3  # by which a stored marker may differ from those
HUGE = 9e19  # any larger number is a marker too

ROUNDING_NOISE = 1e-11  # of a vector's largest component; a smaller component holds nothing but rounding
OFFSET_FADING = 10  # how fast a node's offset from its point fades as the analysis changes that point

HeldCells = Callable[[Site, Sequence[Field], bool, int], list[np.ndarray]]


def is_marker(values: np.ndarray) -> np.ndarray:
    """Return which of the values are numbers that commonly stand for a missing one, such as -9999."""
    sizes = np.abs(values)
    is_listed = np.any([np.abs(sizes - marker) < MARKER_ROUNDING for marker in MARKERS], axis=0)
    return (sizes > HUGE) | is_listed


@dataclass(frozen=True)
class NodeLink:
    """How one field's nodes go with the ensemble's points.

    Attributes:
        known: Per node, whether it has a value of the flow.
        free: Per node, whether the analysis may change it.
        sources: Per point, the node that gives its value.
        targets: Per node, the point that gives its analysis.
        lacks_point: Per node, whether that point takes its value from another node.
    """

    known: np.ndarray
    free: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    lacks_point: np.ndarray


class StackedFields:
    """Fields as one array over the points of the main site.

    A field that is missing where others are not is filled from its nearest node, until it goes back.

    Args:
        fields: The fields, with the sound members only.
        main: The main site.
        source: What error messages call the ensemble.
        held_cells: A function that returns, per field, a mask of the nodes that walls hold. It is given a
            site, the fields that vary on it, whether it is the main site, and `threads`. With None, no
            node is held.
        threads: How many threads may work at once.

    Attributes:
        varies: Per field, whether the members differ by more than rounding.
        fluid: Per node of the main site, whether it is a point.
        geometry: Where the points stand.
        links: Per field, how its nodes go with the points.
        values: The stacked values (member, field, point).
        zero_at_walls: Per field, a mask of the nodes that a wall holds at zero.

    Raises:
        InputError: If a field has no value at any node.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        main: Site,
        source: str,
        held_cells: HeldCells | None,
        threads: int = 1,
    ) -> None:
        self.fields = list(fields)
        self.main = main
        self.threads = threads
        self.varies = np.array([varies(field.values) and not _is_rounding(field, fields) for field in fields])
        varying = list(compress(fields, self.varies))

        present = {field: ~np.isnan(field.values[0]) & ~_undeclared_solid(field) for field in fields}
        held = {field: np.zeros_like(present[field]) for field in fields}
        if held_cells is not None:
            held.update(self._held_by_walls(varying, held_cells))
        known = {}
        for field in fields:
            known[field] = present[field] & ~(held[field] & (field.values[0] == 0))
            if not known[field].any():
                raise InputError(f"{source}: {field.name} is missing everywhere, in every member")

        self.fluid = self._find_fluid(varying, known)
        self.geometry = main.nodes.restricted(self.fluid)
        self._main_nodes = self.geometry.without_solids(main.nodes.owners(self.fluid))  # per point
        self.links: list[NodeLink] = []
        for field in fields:
            free = known[field] & ~held[field]
            self.links.append(self._link(field.site, known[field], free))
        self.values = self._stack()
        self.zero_at_walls = [present[field] & ~known[field] for field in fields]

    def on_nodes(self, index: int, analysis: np.ndarray, members: slice) -> np.ndarray:
        """Return the analysis of one field at its own nodes.

        Args:
            index: The field's index.
            analysis: Its new values (member, point).
            members: The members that those values are for.

        Returns:
            The new values (member, node), with NaN at the nodes that stay as they are.
        """
        link = self.links[index]
        new = analysis.take(link.targets, axis=1, mode="clip")
        strays = link.free & link.lacks_point
        if strays.any():
            # A node with no point of its own keeps its offset from the point that it borrows, unless the
            # fronts have moved away. A change that is large beside the offset shows that they have.
            old_at_points = self.values[members, index, link.targets[strays]]
            old = self.fields[index].values[members, strays]
            offsets = old - old_at_points
            offset_size = _sum_of_squares(offsets)
            change_size = _sum_of_squares(new[:, strays] - old_at_points)
            kept_offsets = offsets * offset_size / (offset_size + OFFSET_FADING * change_size + 1e-300)
            low = min(new.min(), old.min())
            high = max(new.max(), old.max())
            new[:, strays] = (new[:, strays] + kept_offsets).clip(low, high)
        np.copyto(new, np.nan, where=~link.free)
        return new

    def _held_by_walls(self, varying: list[Field], held_cells: HeldCells) -> dict[Field, np.ndarray]:
        """Return, for each of the varying fields, a mask of the nodes that walls hold."""
        held: dict[Field, np.ndarray] = {}
        for site in {field.site for field in varying}:
            on_site = [field for field in varying if field.site is site]
            masks = held_cells(site, on_site, site is self.main, self.threads)
            held.update(zip(on_site, masks, strict=True))
        return held

    def _find_fluid(self, varying: list[Field], known: dict[Field, np.ndarray]) -> np.ndarray:
        """Return a mask of the main site's nodes at which a field is known.

        The fields that vary on the main site decide, if there are any.
        """
        candidates = varying or self.fields
        on_main = [field for field in candidates if field.site is self.main]
        masks = []
        for field in on_main or self.fields:
            partners = field.site.partners
            masks.append(known[field] if partners is None else known[field][partners])
        return np.any(masks, axis=0)

    def _link(self, site: Site, known: np.ndarray, free: np.ndarray) -> NodeLink:
        """Return the link of a field on this site, from the masks of its known and its free nodes."""
        for field, link in zip(self.fields, self.links, strict=False):  # most fields can share their arrays
            if field.site is site and np.array_equal(link.known, known):
                return replace(link, free=free)

        if site.partners is None:
            sources = self._main_nodes
            targets = self.geometry.numbers[site.nodes.cells]  # the two ends of a ring share a point
        else:
            sources = site.partners[self._main_nodes]
            targets = np.full(known.size, -1, sources.dtype)
            targets[sources] = np.arange(sources.size)

        holes = ~known[sources]  # points whose node has no value
        if holes.any():
            sources = sources.copy()
            sources[holes] = self._nearest_known_nodes(site, known, holes)
        strays = known & (targets < 0)  # nodes that have a value and no point
        if strays.any():
            targets[strays] = self._nearest_points(site, strays)
        targets = targets.clip(0)
        lacks_point = sources[targets] != np.arange(known.size)
        return NodeLink(known, free, sources, targets, lacks_point)

    def _nearest_known_nodes(self, site: Site, known: np.ndarray, holes: np.ndarray) -> np.ndarray:
        """Return the site's nearest known node to each of the points in the mask `holes`."""
        candidates = known
        if site.partners is None and site.nodes.geometry.axes is not None:
            # On a grid, the nearest node with a value is at the rim of those without.
            rim = Neighbourhood(site).beside(~known) & known
            if rim.any():
                candidates = rim
        donors = np.flatnonzero(candidates)
        extents = _extents(site)
        tree = KDTree(_scaled_places(site, donors, extents), balanced_tree=False)
        places = _scaled_places(self.main, self._main_nodes[holes], extents)
        _, nearest = tree.query(places, workers=self.threads)
        return donors[nearest]

    def _nearest_points(self, site: Site, strays: np.ndarray) -> np.ndarray:
        """Return the nearest point to each of the site's nodes in the mask `strays`."""
        extents = _extents(site)
        tree = KDTree(_scaled_places(self.main, self._main_nodes, extents))
        _, nearest = tree.query(_scaled_places(site, np.flatnonzero(strays), extents))
        return nearest

    def _stack(self) -> np.ndarray:
        """Return the fields' values at the points, as (member, field, point)."""
        arrays = [field.values for field in self.fields]
        dtype = working_type(self.fields)
        if self._can_stack_without_copy(dtype):
            return stack_stored(arrays)
        shape = (len(arrays[0]), len(arrays), self._main_nodes.size)
        stacked = empty_like(arrays[0], shape, dtype)

        def gather(members: slice) -> None:
            for index, (array, link) in enumerate(zip(arrays, self.links, strict=True)):
                # The first member stands for all in a field that does not vary.
                values = read(array, members if self.varies[index] else slice(1))
                stacked[members, index] = values.take(link.sources, axis=1, mode="clip")

        thread_map(gather, member_groups(stacked), self.threads)
        return stacked

    def _can_stack_without_copy(self, dtype: type) -> bool:
        """Return whether the fields are on disk, and already have this type and the points' order."""
        if not is_stored(self.fields[0].values) or not self.varies.all():
            return False
        for field, link in zip(self.fields, self.links, strict=True):
            if field.values.dtype != dtype:
                return False
            if not np.array_equal(link.sources, np.arange(field.values.shape[1])):
                return False
        return True


def _extents(site: Site) -> dict[str, float]:
    """Return a site's length along each of its axes."""
    return {axis: np.ptp(values) for axis, values in site.positions.items()}


def _scaled_places(site: Site, nodes: np.ndarray, extents: dict[str, float]) -> np.ndarray:
    """Return the places (node, axis) of a site's nodes along the axes of `extents`, in units of those."""
    places = np.transpose([site.positions[axis].flat[nodes] for axis in extents])
    return places / np.array(list(extents.values()))


def _sum_of_squares(values: np.ndarray) -> np.ndarray:
    """Return each member's sum of squares (member, 1) of values (member, node), in float64."""
    return np.square(values, dtype=float).sum(axis=1, keepdims=True)


def _is_rounding(field: Field, fields: Sequence[Field]) -> bool:
    """Return whether a field is a vector's component that holds only rounding, as a plane flow's w does.

    Its noise would otherwise have a say in lining the fronts up.
    """
    is_vector_component = len(field.component) == 1 and field.component[0] < 3
    if not is_vector_component:
        return False
    vector_size = max(other.size for other in fields if other.variable == field.variable)
    return field.size < ROUNDING_NOISE * vector_size


def _undeclared_solid(field: Field) -> np.ndarray:
    """Return a mask of the nodes that hold a marker such as -9999, though no attribute says so.

    The marker must be the same in every member, and far from all other values or alone in being negative.
    """
    first = field.values[0]
    marked = np.abs(first) > min(MARKERS) - 1  # a cheap test, which leaves few values for the full one
    marked[marked] = is_marker(first[marked])
    if not marked.any():
        return marked
    marked = marked & in_all_members(values == first for values in field.values)
    if not marked.any():
        return marked
    low, high = ends(values[~marked] for values in field.values)
    is_far = (first < 2 * low - high) | (first > 2 * high - low)
    has_wrong_sign = (first < 0) & (low > 0)
    return marked & (is_far | has_wrong_sign)
