"""Fields on their own sites, as one ensemble on the main one, and back."""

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
    everywhere,
    groups,
    is_stored,
    read,
    side_by_side,
)
from neural_enkf.errors import InputError
from neural_enkf.support.parallel import thread_map

MARKERS = (999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768, 8888, 7777)  # of missing values


def is_marker(values: np.ndarray) -> np.ndarray:
    size = np.abs(values)
    return (size > 9e19) | np.any([np.abs(size - marker) < 1e-3 for marker in MARKERS], axis=0)


@dataclass(frozen=True)
class _Link:
    """Between a field's nodes and the ensemble's points."""

    known: np.ndarray  # per node: it has a value of the flow
    free: np.ndarray  # per node: the analysis may change it
    sources: np.ndarray  # per point, the node that gives its value
    targets: np.ndarray  # per node, the point that gives its analysis
    pointless: np.ndarray  # per node: that point is not its own


class StackedFields:
    """A field that is missing where others are not is filled from its nearest node, until it goes back.

    `held_cells` gives, per field of a site, the nodes that walls hold.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        main: Site,
        source: str,
        held_cells: Callable[[Site, Sequence[Field], bool, int], list[np.ndarray]] | None,
        threads: int = 1,
    ) -> None:
        self.fields, self.main, self.threads = list(fields), main, threads
        self.varies = np.array([varies(field.values) and not _is_rounding(field, fields) for field in fields])
        present = {field: ~np.isnan(field.values[0]) & ~_unmarked_solid(field) for field in fields}
        held = {field: np.zeros_like(present[field]) for field in fields}
        moving = list(compress(fields, self.varies))
        for site in {field.site for field in moving}:
            here = [field for field in moving if field.site is site]
            if held_cells:
                held |= zip(here, held_cells(site, here, site is main, threads), strict=True)
        known = {field: present[field] & ~(held[field] & (field.values[0] == 0)) for field in fields}
        for field in fields:
            if not known[field].any():
                raise InputError(f"{source}: {field.name} is missing everywhere, in every member")

        on_main = [field for field in moving or fields if field.site is main] or fields
        self.fluid = np.any(
            [known[f] if f.site.partners is None else known[f][f.site.partners] for f in on_main], axis=0
        )
        self.geometry = main.nodes.restricted(self.fluid)
        self._nodes = self.geometry.without_solids(main.nodes.owners(self.fluid))
        self.links: list[_Link] = []
        for field in fields:
            self.links.append(self._link(field.site, known[field], known[field] & ~held[field]))
        self.values = self._gathered()
        self.zero_at_walls = [present[field] & ~known[field] for field in fields]

    def _gathered(self) -> np.ndarray:
        """(member, field, point)"""
        arrays, dtype = [field.values for field in self.fields], working_type(self.fields)
        if (
            is_stored(arrays[0])
            and self.varies.all()
            and all(
                array.dtype == dtype and np.array_equal(link.sources, np.arange(array.shape[1]))
                for array, link in zip(arrays, self.links, strict=True)
            )
        ):
            return side_by_side(arrays)
        values = empty_like(arrays[0], (len(arrays[0]), len(arrays), self._nodes.size), dtype)

        def gather(own: slice) -> None:
            for index, (array, link) in enumerate(zip(arrays, self.links, strict=True)):
                members = read(array, own if self.varies[index] else slice(1))
                values[own, index] = members.take(link.sources, axis=1, mode="clip")

        thread_map(gather, groups(values), self.threads)
        return values

    def _link(self, site: Site, known: np.ndarray, free: np.ndarray) -> _Link:
        for field, link in zip(self.fields, self.links, strict=False):  # most fields have the same
            if field.site is site and np.array_equal(link.known, known):
                return replace(link, free=free)
        sources = self._nodes if site.partners is None else site.partners[self._nodes]
        targets = np.full(known.size, -1, sources.dtype)
        targets[sources] = np.arange(sources.size)
        if site.partners is None:  # nodes that share a place, as the two ends of a ring do
            targets = self.geometry.numbers[site.nodes.cells]
        holes, strays = ~known[sources], known & (targets < 0)
        if holes.any() or strays.any():
            extent = np.array([np.ptp(values) for values in site.positions.values()])

            def places(on: Site, nodes: np.ndarray) -> np.ndarray:
                return np.transpose([on.positions[axis].flat[nodes] for axis in site.positions]) / extent

            if holes.any():
                # On a grid, the nearest node with a value is at the rim of those without.
                on_grid = site.partners is None and site.nodes.geometry.axes is not None
                rim = Neighbourhood(site).beside(~known) & known if on_grid else known
                donors = np.flatnonzero(rim if rim.any() else known)
                sources = sources.copy()
                sources[holes] = donors[
                    KDTree(places(site, donors), balanced_tree=False).query(
                        places(self.main, self._nodes[holes]), workers=self.threads
                    )[1]
                ]
            if strays.any():
                tree = KDTree(places(self.main, self._nodes))
                targets[strays] = tree.query(places(site, np.flatnonzero(strays)))[1]
        targets = targets.clip(0)
        return _Link(known, free, sources, targets, sources[targets] != np.arange(known.size))

    def on_nodes(self, index: int, analysis: np.ndarray, members: slice) -> np.ndarray:
        """These members' analysis of a field at its own nodes, with NaN at those that stay as they are."""
        link = self.links[index]
        new = analysis.take(link.targets, axis=1, mode="clip")
        # A node with no point of its own keeps what sets it apart, unless the fronts have moved away.
        if (strays := link.free & link.pointless).any():
            before = self.values[members, index, link.targets[strays]]
            old = self.fields[index].values[members, strays]
            apart, moved = old - before, new[:, strays] - before
            own, change = (np.square(part, dtype=float).sum(axis=1, keepdims=True) for part in (apart, moved))
            low, high = min(new.min(), old.min()), max(new.max(), old.max())
            new[:, strays] = (new[:, strays] + apart * own / (own + 10 * change + 1e-300)).clip(low, high)
        np.copyto(new, np.nan, where=~link.free)
        return new


def _is_rounding(field: Field, fields: Sequence[Field]) -> bool:
    """As a plane flow's third velocity is. Its noise would have a say in lining the fronts up."""
    if not field.component:
        return False
    size = max(other.size for other in fields if other.variable == field.variable)
    return len(field.component) == 1 and field.component[0] < 3 and field.size < 1e-11 * size


def _unmarked_solid(field: Field) -> np.ndarray:
    """Cells that hold -9999 or the like in every member, far from all else, though no attribute says so."""
    first = field.values[0]
    marked = np.abs(first) > min(MARKERS) - 1
    marked[marked] = is_marker(first[marked])
    if not marked.any() or not (marked := marked & everywhere(own == first for own in field.values)).any():
        return marked
    low, high = ends(own[~marked] for own in field.values)
    return marked & ((first < 2 * low - high) | (first > 2 * high - low) | ((first < 0) & (low > 0)))
