"""What all members obey, found from the ensemble, and kept in each member's analysis."""

from collections.abc import Callable, Mapping
from functools import partial
from operator import itemgetter

import numpy as np

from neural_enkf.ensembles.datasets.conserved import ConservedGas
from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.layout import Site
from neural_enkf.ensembles.datasets.shared import Shared, volumes
from neural_enkf.ensembles.laws.bounds import Bounds
from neural_enkf.ensembles.laws.cell_laws import FEWEST_MEMBERS, Law, Range, obey
from neural_enkf.ensembles.laws.identities import find_identities
from neural_enkf.ensembles.laws.orderings import find_orderings
from neural_enkf.ensembles.laws.totals import Density, Total, restore, shared_volumes

TURNS = 20  # between the totals and the cells' laws, each of which disturbs the other a little


class Laws:
    """An ensemble that is `disturbed` by model error keeps no total, as that error may well be a leak."""

    def __init__(
        self,
        bounds: Bounds,
        shared: Callable[[Site], list[Shared]],
        gas: ConservedGas | None,
        disturbed: bool,
    ) -> None:
        state = bounds.state
        bounds.keep_shared_ends(only_fractions=disturbed)
        moving = [
            f for f, varies in zip(state.fields, state.varies, strict=True) if varies and not f.is_angle
        ]
        self.bounds, self.cells, self.totals = bounds, list[list[Law]](), list[Total]()
        for site in dict.fromkeys(field.site for field in moving):
            here = [field for field in moving if field.site is site]
            if laws := find_identities(here, shared(site)) + find_orderings(here, shared(site)):
                self.cells.append(laws)
            for field in here if not disturbed and len(state.values) >= FEWEST_MEMBERS else ():
                name, density, reads = self._density(field, gas)
                each = partial(self._of_member, density, reads)
                if (own := shared_volumes(each, len(state.values), volumes(site, shared(site)))) is not None:
                    own = next((law.volumes for law in self.totals if np.array_equal(law.volumes, own)), own)
                    self.totals.append(Total(name, density, field, own, reads))
        involved = {field.site for laws in self.cells for law in laws for field in law.terms}
        involved |= {law.field.site for law in self.totals}
        self.fields = [field for field in state.fields if field.site in involved]

    def _density(self, field: Field, gas: ConservedGas | None) -> tuple[str, Density, list[Field]]:
        """What is summed for a field: itself, or a gas's momentum or energy."""
        primitive = self.bounds.state.fields[: len(gas.primitive)] if gas else []
        if not gas or field not in primitive:
            return field.name, itemgetter(field), [field]
        index = primitive.index(field)
        name = gas.conserved[index].name
        return name, lambda new: gas.conserved_from([new[own] for own in primitive])[index], primitive

    @staticmethod
    def _of_member(density: Density, fields: list[Field], member: int) -> np.ndarray:
        return density({field: field.values[member] for field in fields})

    @property
    def said(self) -> list[str]:
        forms = [field.form.said for field in self.bounds.state.fields if field.form]
        totals = [f"the total of {law.name}" for law in self.totals]
        return [*forms, *(law.said for laws in self.cells for law in laws), *self.bounds.said, *totals]

    def keep(self, member: int, changes: Mapping[int, np.ndarray], points: np.ndarray) -> None:
        """In place, in a member's new values: by field at its nodes (NaN if held), and at the points."""
        state = self.bounds.state
        indices = {field: state.fields.index(field) for field in self.fields}
        old = {field: field.values[member] for field in self.fields}
        new = {f: changes[i] if i in changes else old[f].astype(points.dtype) for f, i in indices.items()}
        for field, values in new.items():
            np.copyto(values, old[field], where=np.isnan(values))
        ranges = {field: self._range(field, new[field]) for field in self.fields}
        for turn in range(TURNS):
            for laws in self.cells:
                obey(laws, old, new, ranges)
            if turn + 1 == TURNS or not sum(restore(law, old, new, ranges[law.field]) for law in self.totals):
                break
        for field, index in indices.items():
            if index in changes:
                points[index] = new[field][state.links[index].sources]
                np.copyto(changes[index], np.nan, where=~state.links[index].free)

    def _range(self, field: Field, new: np.ndarray) -> Range:
        bounds, index = self.bounds, self.bounds.state.fields.index(field)
        low = bounds.least[index]
        if bounds.positive[index]:
            low = max(low, 0.5 * min(bounds.low[index], new.min(where=new > 0, initial=np.inf)))
        return Range(low, bounds.most[index], bounds.high[index] - bounds.low[index])
