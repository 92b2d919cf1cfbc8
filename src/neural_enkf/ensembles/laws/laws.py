"""The laws that tie fields and cells together: found from the ensemble, and kept in each member."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from operator import itemgetter

import numpy as np

from neural_enkf.ensembles.datasets.conserved import ConservedGas
from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.shared import SharedField, volume_guesses
from neural_enkf.ensembles.laws.bounds import Bounds
from neural_enkf.ensembles.laws.cell_laws import FEWEST_MEMBERS, CellLaw, FieldRange, MemberValues, obey
from neural_enkf.ensembles.laws.identities import find_identities
from neural_enkf.ensembles.laws.orderings import find_orderings
from neural_enkf.ensembles.laws.shores import SharedFields
from neural_enkf.ensembles.laws.totals import Density, Total, restore, volumes_that_conserve

TURNS = 20  # between the totals and the cells' laws, each of which disturbs the other a little
LOWEST_SHARE = 0.5  # of its lowest value so far, to which a positive field may give way


class Laws:
    """The identities, orderings and totals of a forecast. There are none until `find` is called.

    Attributes:
        bounds: The forecast's bounds, within which the fields give way.
        cell_laws: The identities and orderings, in a list for each site that has any.
        totals: The sums over the domain that all members share.
        own_totals: For each member, the sums that a run has seen its model keep.
    """

    def __init__(self, bounds: Bounds) -> None:
        self.bounds = bounds
        self.cell_laws: list[list[CellLaw]] = []
        self.totals: list[Total] = []
        self.own_totals: list[list[Total]] = []

    def find(
        self, shared: SharedFields, gas: ConservedGas | None, disturbed: bool, dropped: Collection[str]
    ) -> None:
        """Guess the laws from what all members obey. The floors and ceilings go into `bounds`.

        Args:
            shared: Gives a site's fields that all members have in common.
            gas: The gas whose momenta and energy may be conserved, if the user named one.
            disturbed: Whether model error is added. That may well be a leak, so no total is guessed then.
            dropped: The descriptions of the laws that are not to be kept.
        """
        state = self.bounds.state
        self.bounds.keep_shared_ends(only_fractions=disturbed)
        varying = [
            field for index, field in enumerate(state.fields) if state.varies[index] and not field.is_angle
        ]
        for site in dict.fromkeys(field.site for field in varying):
            fields = [field for field in varying if field.site is site]
            found = find_identities(fields, shared(site)) + find_orderings(fields, shared(site))
            kept = [law for law in found if law.description not in dropped]
            if kept:
                self.cell_laws.append(kept)
            if not disturbed and len(state.values) >= FEWEST_MEMBERS:
                for field in fields:
                    self._find_total(field, shared(site), gas)

    def _find_total(self, field: Field, shared: list[SharedField], gas: ConservedGas | None) -> None:
        name, density, inputs = self._density(field, gas)

        def density_of(member: int) -> np.ndarray:
            return density({source: source.values[member] for source in inputs})

        found = volumes_that_conserve(
            density_of, len(self.bounds.state.values), volume_guesses(field.site, shared)
        )
        if found is None:
            return
        for total in self.totals:
            if np.array_equal(total.volumes, found):
                found = total.volumes  # one array serves them all
                break
        self.totals.append(Total(name, density, field, found, inputs))

    def _density(self, field: Field, gas: ConservedGas | None) -> tuple[str, Density, list[Field]]:
        """Return what is summed for a field, with its name and the fields that it depends on.

        That is the field itself, or for a gas's velocity or pressure, its momentum or energy.
        """
        primitive = self.bounds.state.fields[: len(gas.primitive)] if gas else []
        if not gas or field not in primitive:
            return field.name, itemgetter(field), [field]
        index = primitive.index(field)

        def conserved(values: MemberValues) -> np.ndarray:
            return gas.conserved_from([values[source] for source in primitive])[index]

        return gas.conserved[index].name, conserved, primitive

    def with_own_totals(self, by_member: Sequence[Sequence[Total]], analysis: np.ndarray) -> "Laws":
        """Return these laws with totals of each member's own, which outrank any guessed on the same fields.

        They give way wherever the members differ. So air that is still in all of them stays still, and a
        front that was moved does not have to make up for that all by itself.

        Args:
            by_member: Each member's totals. All members have the same ones, or there are none.
            analysis: The new values (member, variable, point).
        """
        if not by_member:
            return self
        state = self.bounds.state
        differs = (analysis != analysis[0]).any(axis=(0, 1))
        movable = {}
        for index in np.flatnonzero(state.varies).tolist():
            link = state.links[index]
            movable[state.fields[index]] = link.free & differs.take(link.targets, mode="clip")

        laws = copy(self)
        laws.own_totals = []
        for totals in by_member:
            possible = [total for total in totals if total.field in movable]
            laws.own_totals.append([total._replace(movable=movable[total.field]) for total in possible])
        taken = {total.field for total in laws.own_totals[0]}
        laws.totals = [total for total in self.totals if total.field not in taken]
        return laws

    def _totals_of(self, member: int) -> list[Total]:
        return self.totals + self.own_totals[member] if self.own_totals else self.totals

    @property
    def fields(self) -> list[Field]:
        """The fields of all sites that have a law."""
        sites = {total.field.site for total in self._totals_of(0)}
        for laws in self.cell_laws:
            sites.update(field.site for law in laws for field in law.terms)
        return [field for field in self.bounds.state.fields if field.site in sites]

    @property
    def descriptions(self) -> list[str]:
        """All that is kept, for the summary: the fields' forms, these laws, and the floors and ceilings."""
        forms = [field.form.description for field in self.bounds.state.fields if field.form]
        cell_laws = [law.description for laws in self.cell_laws for law in laws]
        ends = [end.description for end in self.bounds.shared_ends]
        totals = [f"the total of {total.name}" for total in self._totals_of(0)]
        return forms + cell_laws + ends + totals

    def keep(self, member: int, changes: Mapping[int, np.ndarray], points: np.ndarray) -> None:
        """Make one member's analysis obey the laws, in place in both of its forms.

        Args:
            member: Its index among the sound members.
            changes: By a field's index, its new values at its own nodes, with NaN where they stay.
            points: The same analysis at the ensemble's points, (variable, point).
        """
        state = self.bounds.state
        indices = {field: state.fields.index(field) for field in self.fields}
        old: MemberValues = {}
        new: MemberValues = {}
        ranges = {}
        for field, index in indices.items():
            old[field] = field.values[member]
            new[field] = changes[index] if index in changes else old[field].astype(points.dtype)
            np.copyto(new[field], old[field], where=np.isnan(new[field]))
            ranges[field] = self._range(index, new[field])

        for turn in range(1, TURNS + 1):
            for laws in self.cell_laws:
                obey(laws, old, new, ranges)
            if turn == TURNS:
                break
            were_amiss = [restore(total, old, new, ranges[total.field]) for total in self._totals_of(member)]
            if not any(were_amiss):
                break

        for field, index in indices.items():
            if index in changes:
                link = state.links[index]
                points[index] = new[field][link.sources]
                np.copyto(changes[index], np.nan, where=~link.free)

    def _range(self, index: int, new: np.ndarray) -> FieldRange:
        """Return what a field with these new values may take."""
        bounds = self.bounds
        low = bounds.least[index]
        if bounds.positive[index]:
            lowest_so_far = min(bounds.low[index], new.min(where=new > 0, initial=np.inf))
            low = max(low, LOWEST_SHARE * lowest_so_far)
        return FieldRange(low, bounds.most[index], bounds.high[index] - bounds.low[index])
