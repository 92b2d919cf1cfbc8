"""Fields on their own sites, as one ensemble on the main one, and back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from neural_enkf.datasets.fields import Field
from neural_enkf.datasets.layout import Site
from neural_enkf.datasets.walls import held_cells
from neural_enkf.errors import InputError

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


class State:
    """A field that is missing where others are not is filled from its nearest node, until it goes back."""

    def __init__(self, fields: Sequence[Field], main: Site, source: str) -> None:
        self.fields, self.main = list(fields), main
        self.varies = np.array(
            [_varies(field.values) and not _is_rounding(field, fields) for field in fields]
        )
        present = {field: ~np.isnan(field.values[0]) & ~_unmarked_solid(field.values) for field in fields}
        held = {field: np.zeros_like(present[field]) for field in fields}
        moving = [field for field, varies in zip(fields, self.varies, strict=True) if varies]
        for site in {field.site for field in moving}:
            here = [field for field in moving if field.site is site]
            held |= zip(here, held_cells(site, [field.values for field in here], site is main), strict=True)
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
        self.links = [self._link(field.site, known[field], known[field] & ~held[field]) for field in fields]
        self.values = np.empty((len(fields[0].values), len(fields), self._nodes.size))
        for index, (field, link) in enumerate(zip(fields, self.links, strict=True)):
            self.values[:, index] = field.values[: None if self.varies[index] else 1].take(
                link.sources, axis=1
            )
        self.zero_at_walls = [present[field] & ~known[field] for field in fields]

    def _link(self, site: Site, known: np.ndarray, free: np.ndarray) -> _Link:
        sources = self._nodes.copy() if site.partners is None else site.partners[self._nodes]
        targets = np.full(known.size, -1)
        targets[sources] = np.arange(sources.size)
        if site.partners is None:  # nodes that share a place, as the two ends of a ring do
            targets = self.geometry.numbers[site.nodes.cells]
        holes, strays = ~known[sources], known & (targets < 0)
        if holes.any() or strays.any():
            nodes, points = site.listed(site.positions), self.main.listed(site.positions)[self._nodes]
            extent = np.ptp(nodes, axis=0)
            if holes.any():
                sources[holes] = np.flatnonzero(known)[
                    KDTree(nodes[known] / extent).query(points[holes] / extent)[1]
                ]
            if strays.any():
                targets[strays] = KDTree(points / extent).query(nodes[strays] / extent)[1]
        return _Link(known, free, sources, targets.clip(0))

    def on_nodes(self, index: int, analysis: np.ndarray) -> np.ndarray:
        """A field's analysis (member, point) at its own nodes, with NaN at those that stay as they are."""
        link, old = self.links[index], self.fields[index].values
        new = analysis.take(link.targets, axis=1)
        # A node with no point of its own keeps what sets it apart, unless the fronts have moved away.
        if (strays := link.free & (link.sources[link.targets] != np.arange(link.free.size))).any():
            before = self.values[:, index, link.targets[strays]]
            apart, moved = old[:, strays] - before, new[:, strays] - before
            own, change = ((part**2).sum(axis=1, keepdims=True) for part in (apart, moved))
            low, high = min(new.min(), old[:, strays].min()), max(new.max(), old[:, strays].max())
            new[:, strays] = (new[:, strays] + apart * own / (own + 10 * change + 1e-300)).clip(low, high)
        new[:, ~link.free] = np.nan
        return new


def _varies(values: np.ndarray) -> bool:
    return any(not np.array_equal(member, values[0], equal_nan=True) for member in values[1:])


def _is_rounding(field: Field, fields: Sequence[Field]) -> bool:
    """As a plane flow's third velocity is. Its noise would have a say in lining the fronts up."""
    if not field.component:
        return False
    size = max(
        np.abs(np.nan_to_num(other.values[0])).max() for other in fields if other.variable == field.variable
    )
    return (
        len(field.component) == 1
        and field.component[0] < 3
        and np.abs(np.nan_to_num(field.values)).max() < 1e-11 * size
    )


def _unmarked_solid(values: np.ndarray) -> np.ndarray:
    """Cells that hold -9999 or the like in every member, far from all else, though no attribute says so."""
    marked = is_marker(values[0])
    marked[marked] = (values[:, marked] == values[0, marked]).all(axis=0)
    if not marked.any() or np.isnan(rest := values[:, ~marked]).all():
        return np.zeros_like(marked)
    low, high = np.nanmin(rest), np.nanmax(rest)
    far = (values[0] < 2 * low - high) | (values[0] > 2 * high - low) | ((values[0] < 0) & (low > 0))
    return marked & far
