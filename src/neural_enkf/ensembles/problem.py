"""A user's ensemble, checked and brought into the arrays that a method takes, and the way back."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.angles import without_seam
from neural_enkf.ensembles.datasets.conserved import ConservedGas
from neural_enkf.ensembles.datasets.fields import Field, as_written, read_fields
from neural_enkf.ensembles.datasets.layout import Layout, Site
from neural_enkf.ensembles.datasets.members import MemberStatus
from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.datasets.oriented import is_oriented, oriented_analysis
from neural_enkf.ensembles.datasets.parameters import Parameters
from neural_enkf.ensembles.datasets.rewriting import Rewrite, RewriteOnDisk
from neural_enkf.ensembles.datasets.shared import SharedField, shared_fields
from neural_enkf.ensembles.datasets.stacking import StackedFields
from neural_enkf.ensembles.datasets.times import member_times
from neural_enkf.ensembles.ensemble import Ensemble, varies
from neural_enkf.ensembles.formats.conventions import is_packed, physical, unpacked
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.ensembles.laws.bounds import Bounds
from neural_enkf.ensembles.laws.declared import Declared, not_positive
from neural_enkf.ensembles.laws.laws import Laws
from neural_enkf.ensembles.laws.shores import above_its_bed, with_dry_nodes
from neural_enkf.ensembles.laws.user_laws import declared_positive, refuse_unknown, with_bounds
from neural_enkf.ensembles.laws.walls import held_cells
from neural_enkf.ensembles.streaming.arrays import edited, member_groups, read
from neural_enkf.ensembles.streaming.chunks import chunked_by_member
from neural_enkf.errors import Warn
from neural_enkf.support.parallel import thread_map

GAMMA_OF_AIR = 1.4


class Observed(NamedTuple):
    """What a table of sensors says about the state that they read.

    Attributes:
        variables: The names of the variables that are read.
        columns: The table's headings, some of which name the axes.
    """

    variables: list[str]
    columns: list[str]


class Problem:
    """A forecast that is ready for an analysis.

    Args:
        forecast: The members, as they were read.
        observed: What the sensors read. It is None with an operator of the user's.
        options: What the user said about the state.
        warn: Is told of each trouble that stops nothing.
        one_time: Whether the members must all be at one time.
        threads: How many threads may work.
        declared: What a built-in flow says of its state, so that nothing is guessed.

    Attributes:
        members: Which members are sound, and why the others failed.
        layout: Which variables are fields, and where their nodes are.
        time: The members' time, if they have one and it was asked for.
        parameters: The numbers per member that are updated with the fields.
        gas: The gas whose conserved variables are analysed as primitive ones, if any.
        fields: The fields of all members, in the forms in which they are analysed.
        oriented: The fields with a direction of their own at each node, which follow the others.
        state: The sound members' fields, stacked on one set of points.
        bounds: What each of those fields may take.
        ensemble: What a method is given.
        disposable: Whether the analysis may be written over the forecast's arrays.
    """

    def __init__(
        self,
        forecast: LoadedEnsemble,
        observed: Observed | None,
        options: StateOptions,
        warn: Warn,
        one_time: bool = True,
        threads: int = 1,
        declared: Declared | None = None,
    ) -> None:
        self.options = options
        self.threads = threads
        self.declared = declared
        self.disposable = forecast.disposable
        self.members = MemberStatus(forecast)
        self._shared: dict[Site, list[SharedField]] = {}
        self._dropped: frozenset[str] = frozenset()
        self._released: Mapping[str, np.ndarray] = {}

        dataset = forecast.dataset
        dimension = self.members.dimension
        if forecast.scratch:
            dataset = chunked_by_member(dataset, dimension, forecast.scratch)
        observed_names = [] if observed is None else observed.variables
        self.layout = Layout(
            dataset,
            dimension,
            forecast.source,
            options.analysed,
            [*observed_names, *options.conserved],
            None if observed is None else observed.columns,
            options.periodic,
            forecast.scratch,
        )
        self.time = self.members.common_time(member_times(dataset, dimension)) if one_time else None
        self.parameters = Parameters(
            dataset, options.parameters, self.members, options.bounds, options.guesses_laws
        )

        fields = self._checked_fields(warn)
        self.gas: ConservedGas | None = None
        if options.conserved:
            self.gas = ConservedGas(fields, options.conserved, options.gamma or GAMMA_OF_AIR, forecast.source)
            self.gas.check(self.members)
            self.gas.primitive = with_bounds(self.gas.primitive, options.bounds, warn)
            fields = self.gas.fields(observed_names)
        refuse_unknown("bounds", options.bounds, fields, self.layout)
        self._named_positive = declared_positive(
            fields, options.positive, self.gas, self.layout, self.members
        )
        for cause in self.members.refuse_or_skip_failed(options.skip_failed):
            warn(cause)

        self.oriented: list[Field] = []
        if not declared:
            self._shared.clear()  # a failed member may have differed
            fields = self._in_their_forms(fields, observed_names, warn)
        self.fields = fields
        self._stack()
        self._set_bounds()

    @property
    def guesses_laws(self) -> bool:
        """Whether laws are found from the ensemble, which neither a built-in flow nor the user forbids."""
        return self.options.guesses_laws and not self.declared

    def shared(self, site: Site) -> list[SharedField]:
        """Return the fields on a site that all sound members have in common, such as a bed."""
        if site not in self._shared:
            self._shared[site] = shared_fields(self.layout, site, self.members.sound)
        return self._shared[site]

    def _checked_fields(self, warn: Warn) -> list[Field]:
        """Return the file's fields, and mark the members that are broken in them as failed."""
        fields = read_fields(self.layout)
        if self.declared:
            order = self.declared.variables
            fields.sort(key=lambda field: order.index(field.name))
        thread_map(lambda field: field.extremes, fields, self.threads)  # each field keeps them for later
        fields = with_bounds(fields, self.options.bounds, warn)
        if not self.declared and not self.options.conserved:
            fields = with_dry_nodes(fields, self.shared, self.members.sound)
        self.members.check_values(fields)
        for field in fields:
            self.members.check_not_blank(field)

        def has_values(field: Field) -> bool:
            return any(not np.isnan(field.values[member]).all() for member in self.members.sound)

        # If no field has a value, the stacking refuses them by name.
        return list(filter(has_values, fields)) or fields

    def _in_their_forms(self, fields: list[Field], observed_names: list[str], warn: Warn) -> list[Field]:
        """Return the fields with angles freed of their seam, and levels as heights above their beds.

        Those that cannot move with a front are set aside in `oriented`.
        """
        sound = self.members.sound
        plain = [field for field in fields if not self.gas or field in self.gas.others]
        plain = [field for field in plain if not field.form and varies(field.values, sound)]

        oriented = [field for field in plain if is_oriented(field, sound)]
        varying_count = sum(varies(field.values, sound) for field in fields)
        has_others_to_follow = len(oriented) < varying_count
        for field in oriented:
            is_observed = any(name in observed_names for name in (field.name, *field.aliases))
            if has_others_to_follow and not is_observed:
                self.oriented.append(field)
            else:
                warn(
                    f"{field.name} has a direction of its own at each node, as an edge's normal velocity "
                    "has, and is analysed as a scalar; observe another field, or give its x and y components"
                )

        formed = {}
        if not self.gas:
            for field in plain:
                variable = self.layout.dataset.variables[field.variable]
                formed[field] = without_seam(field, variable, sound, warn)
                if self.guesses_laws:
                    formed[field] = above_its_bed(formed[field], self.shared, sound)
        return [formed.get(field, field) for field in fields if field not in self.oriented]

    def _stack(self) -> None:
        """Set `state` from `fields`."""
        fields = self.fields
        if self.members.failed:
            fields = [replace(field, values=field.values[self.members.sound]) for field in fields]
        find_walls = self._held_cells if self.guesses_laws else None
        self.state = StackedFields(fields, self.layout.main, self.layout.source, find_walls, self.threads)

    def _held_cells(self, site: Site, fields: Sequence[Field], alone: bool, threads: int) -> list[np.ndarray]:
        """Return what `held_cells` does, without the nodes that were released."""
        held = held_cells(site, fields, alone, threads)
        for field, nodes in zip(fields, held, strict=True):
            if field.name in self._released:
                nodes[self._released[field.name]] = False
        return held

    def _set_bounds(self) -> None:
        """Set `bounds` and `ensemble` from `state`."""
        options = self.options
        self.bounds = Bounds(
            self.state, self._named_positive, options.guesses_signs, options.guesses_laws, self._dropped
        )
        self._laws: dict[bool, Laws] = {}
        logarithmic = self.bounds.positive if self.declared else self.bounds.logarithmic
        may_vanish = np.flatnonzero(self.bounds.never_negative & ~logarithmic)
        self.ensemble = Ensemble(
            self.state.values,
            self.state.geometry,
            positive=tuple(logarithmic.tolist()),
            parameters=self.parameters.rows(),
            never_negative=tuple(may_vanish.tolist()),
        )

    def laws(self, disturbed: bool) -> Laws:
        """Return the laws to keep in a change that is, or is not, disturbed by model error.

        They are found at the first call, which also adds the floors and ceilings to `bounds`.
        """
        if disturbed not in self._laws:
            laws = Laws(self.bounds)
            if self.guesses_laws:
                laws.find(self.shared, self.gas, disturbed, self._dropped)
            self._laws[disturbed] = laws
        return self._laws[disturbed]

    def without_laws(
        self, descriptions: Collection[str], released: Mapping[str, np.ndarray] | None = None
    ) -> "Problem":
        """Return a copy that does not keep some guessed laws.

        If a bed or a wall goes, the copy has a new `state`, in which sensors must be placed again.

        Args:
            descriptions: The laws to drop, as they describe themselves.
            released: By a field's name, a mask of its nodes that no wall holds after all.
        """
        other = copy(self)
        other._dropped = self._dropped.union(descriptions)
        other._released = {**self._released, **(released or {})}

        bed_forms = {f.name: f.form for f in self.fields if f.form and f.form.description in descriptions}
        if bed_forms:
            levels = {
                field.name: replace(field, limits=bed_forms[field.name].limits)
                for field in read_fields(self.layout)
                if field.name in bed_forms
            }
            other.fields = [levels.get(field.name, field) for field in self.fields]
        if bed_forms or released:
            other._stack()
        other._set_bounds()
        return other

    @property
    def changing(self) -> list[str]:
        """The names of the variables that an analysis rewrites."""
        fields = list(compress(self.fields, self.state.varies))
        if self.gas:
            fields = self.gas.written(fields)
        return sorted({field.variable for field in [*fields, *self.oriented]})

    def dataset_with(
        self, analysis: np.ndarray, in_place: bool = False, laws: Laws | None = None
    ) -> xr.Dataset:
        """Return the forecast's Dataset with new values of the sound members.

        Args:
            analysis: The new values, (sound member, variable, point).
            in_place: Whether the forecast's own arrays may be written over.
            laws: The laws to keep. What they change is changed in `analysis` too.
        """
        sound = self.members.sound
        varying = np.flatnonzero(self.state.varies).tolist()
        oriented = {field: oriented_analysis(field, sound, self.state, analysis) for field in self.oriented}
        rewrite: Rewrite | RewriteOnDisk
        if self.layout.scratch:
            rewrite = RewriteOnDisk(self.layout, self.changing, self.layout.scratch)
        else:
            rewrite = Rewrite(self.layout, self.changing, in_place)

        def write_group(group: slice) -> None:
            at_nodes = {
                index: self.state.on_nodes(index, read(analysis[:, index], group), group) for index in varying
            }
            if laws and laws.fields:
                with edited(analysis, group) as at_points:
                    for row, member in enumerate(range(len(analysis))[group]):
                        member_at_nodes = {index: values[row] for index, values in at_nodes.items()}
                        laws.keep(member, member_at_nodes, at_points[row])

            changes = {self.fields[index]: values for index, values in at_nodes.items()}
            to_files_form = self.gas.restored if self.gas else as_written
            changes = to_files_form(changes, sound[group])
            for field, values in oriented.items():
                changes[field] = read(values, group)
            rewrite.put(changes, sound[group])

        thread_map(write_group, member_groups(analysis), self.threads)
        return rewrite.dataset()

    def each_member(self, fields: np.ndarray) -> dict[str, xr.Dataset]:
        """Return each sound member as a Dataset that holds these fields, under its name."""
        dataset = self.dataset_with(fields)
        for name in self.layout.sites:
            variable = dataset.variables[name]
            if is_packed(variable) or np.isnan(physical(variable)).any():
                dataset[name] = unpacked(variable)
        members = self.members
        return {
            f"{members.names[index]} ({index})": dataset.isel({members.dimension: index})
            for index in members.sound
        }

    def fault(self, analysis: np.ndarray, numbers: np.ndarray) -> str | None:
        """Return why no solver can start from a built-in flow's analysis, which nothing mends; or None.

        Args:
            analysis: (member, variable, point)
            numbers: The members' numbers, for the message.
        """
        if not self.declared:
            return None
        causes = []
        for index in np.flatnonzero(self.bounds.positive):
            cause = not_positive(self.fields[index].name, analysis[:, index].astype(np.float32), numbers)
            if cause:
                causes.append(cause)
        if not causes:
            return None
        return "after the analysis, " + " and ".join(causes)
