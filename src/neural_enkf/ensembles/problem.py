"""A user's ensemble and table, checked and brought into the filters' terms, and the way back."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.angles import without_seam
from neural_enkf.ensembles.datasets.conserved import ConservedGas
from neural_enkf.ensembles.datasets.fields import Field, as_written, read_fields
from neural_enkf.ensembles.datasets.layout import Layout, Site
from neural_enkf.ensembles.datasets.members import MemberStatus
from neural_enkf.ensembles.datasets.options import StateOptions, narrowed
from neural_enkf.ensembles.datasets.oriented import following, is_oriented
from neural_enkf.ensembles.datasets.parameters import Parameters
from neural_enkf.ensembles.datasets.rewriting import Rewrite, RewriteOnDisk
from neural_enkf.ensembles.datasets.shared import Shared, shared_fields
from neural_enkf.ensembles.datasets.stacking import StackedFields, is_marker
from neural_enkf.ensembles.datasets.times import member_times
from neural_enkf.ensembles.ensemble import Ensemble, varies
from neural_enkf.ensembles.formats.conventions import is_packed, physical, unpacked
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.ensembles.laws.bounds import Bounds
from neural_enkf.ensembles.laws.declared import Declared, not_positive
from neural_enkf.ensembles.laws.laws import Laws
from neural_enkf.ensembles.laws.shores import above_its_bed, with_dry_nodes
from neural_enkf.ensembles.laws.walls import held_cells
from neural_enkf.ensembles.streaming.arrays import edited, everywhere, groups, read
from neural_enkf.ensembles.streaming.chunks import by_member
from neural_enkf.errors import InputError, Warn
from neural_enkf.support.parallel import thread_map

AIR = 1.4


def _negative(solid: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (values < 0) & ~solid


class Observed(NamedTuple):
    """What a table of sensors says about the state that they read.

    Attributes:
        variables: The names of the variables that are read.
        columns: The table's headings, some of which name the axes.
    """

    variables: list[str]
    columns: list[str]


class Problem:
    """`observed` is None with an operator of the user's."""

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
        dataset, source = forecast.dataset, forecast.source
        self.members, self.options = MemberStatus(forecast), options
        self.threads, self.disposable, self.declared = threads, forecast.disposable, declared
        members, scratch = self.members, forecast.scratch
        if scratch:
            dataset = by_member(dataset, members.dimension, scratch)
        columns = None if observed is None else observed.columns
        read_variables = [] if observed is None else observed.variables
        self.layout = Layout(
            dataset,
            members.dimension,
            source,
            options.analysed,
            [*read_variables, *options.conserved],
            columns,
            options.periodic,
            scratch,
        )
        self.time = members.common_time(member_times(dataset, members.dimension)) if one_time else None
        self.parameters = Parameters(dataset, options.parameters, members, options.bounds)
        self._shared: dict[Site, list[Shared]] = {}

        fields = read_fields(self.layout)
        if declared:
            fields.sort(key=lambda field: declared.variables.index(field.name))
        thread_map(lambda field: field.extremes, fields, threads)
        fields = self._with_bounds(fields, warn)
        if not declared and not options.conserved:
            fields = with_dry_nodes(fields, self.shared, members.sound)
        members.check_values(fields)
        for field in fields:
            members.check_written(field)
        fields = [
            field for field in fields if not all(np.isnan(field.values[i]).all() for i in members.sound)
        ] or fields
        self.gas = (
            ConservedGas(fields, options.conserved, options.gamma or AIR, source)
            if options.conserved
            else None
        )
        if self.gas:
            self.gas.check(members)
            self.gas.primitive = self._with_bounds(self.gas.primitive, warn)
            fields = self.gas.fields(read_variables)
        self._refuse_unknown("bounds", options.bounds, fields)
        named = self._named_positive(fields, options.positive)
        for cause in members.settle(options.skip_failed):
            warn(cause)

        self.oriented: list[Field] = []
        if not declared:
            self._shared.clear()  # a failed member may have differed
            fields, named = self._in_their_forms(fields, named, read_variables, warn)
        self.fields = fields
        sound = (
            [replace(field, values=field.values[members.sound]) for field in fields]
            if members.failed
            else fields
        )
        self.state = StackedFields(sound, self.layout.main, source, None if declared else held_cells, threads)
        self.bounds = Bounds(self.state, named)
        logarithmic = self.bounds.positive if declared else self.bounds.logarithmic
        may_vanish = tuple(np.flatnonzero(self.bounds.never_negative & ~logarithmic).tolist())
        self.ensemble = Ensemble(
            self.state.values,
            self.state.geometry,
            tuple(logarithmic.tolist()),
            self.parameters.rows(),
            may_vanish,
        )

    def shared(self, site: Site) -> list[Shared]:
        if site not in self._shared:
            self._shared[site] = shared_fields(self.layout, site, self.members.sound)
        return self._shared[site]

    def _in_their_forms(
        self, fields: list[Field], named: list[bool] | None, observed: list[str], warn: Warn
    ) -> tuple[list[Field], list[bool] | None]:
        """Without the fields that cannot move with a front."""
        sound, own = self.members.sound, [f for f in fields if not self.gas or f in self.gas.others]
        own = [field for field in own if not field.form and varies(field.values, sound)]
        oriented = [field for field in own if is_oriented(field, sound)]
        if len(oriented) < sum(varies(field.values, sound) for field in fields):
            self.oriented = [f for f in oriented if not {f.name, *f.aliases} & set(observed)]
        for field in oriented:
            if field not in self.oriented:
                warn(
                    f"{field.name} has a direction of its own at each node, as an edge's normal velocity "
                    "has, and is analysed as a scalar; observe another field, or give its x and y components"
                )
        formed = {}
        for field in () if self.gas else own:
            angle = without_seam(field, self.layout.dataset.variables[field.variable], sound, warn)
            formed[field] = above_its_bed(angle, self.shared, sound)
        kept = [index for index, field in enumerate(fields) if field not in self.oriented]
        named = named and [named[index] for index in kept]
        return [formed.get(fields[index], fields[index]) for index in kept], named

    def _with_bounds(self, fields: list[Field], warn: Warn) -> list[Field]:
        bounded = []
        for field in fields:
            if given := self.options.bounds.get(field.name) or (
                field.component and self.options.bounds.get(field.variable)
            ):
                field = replace(field, limits=narrowed(field.limits, given))
                low, high = field.range
                if max(field.limits[0] - low, high - field.limits[1]) > 0.01 * (high - low):
                    warn(f"bounds: the forecast's {field.name} runs from {low:.4g} to {high:.4g}")
            bounded.append(field)
        return bounded

    def _refuse_unknown(self, option: str, names: Iterable[str], fields: list[Field]) -> None:
        for name in names:
            if name not in self.layout.dataset.data_vars and name not in (field.name for field in fields):
                known = ", ".join(field.name for field in fields)
                raise InputError(f"{option}: unknown variable '{name}'; {self.layout.source} has {known}")

    def _named_positive(self, fields: list[Field], names: list[str] | None) -> list[bool] | None:
        if names is None:
            return None
        if self.gas:
            names = [*names, "rho", "p"]
        self._refuse_unknown("positive", names, fields)
        derived = self.gas.primitive if self.gas else []
        named = [
            field.name in names or (field.variable in names and field not in derived) for field in fields
        ]
        for field in np.array(fields)[named]:
            if field.range[0] < 0:
                solid = everywhere(own < 0 for own in field.values) & is_marker(field.values[0])
                self.members.fail_where(field, partial(_negative, solid), "{:g}", ", but was named positive")
        return named

    def each_member(self, fields: np.ndarray) -> dict[str, xr.Dataset]:
        """Return each sound member as a Dataset that holds these fields, under its name."""
        dataset, members = self.dataset_with(fields), self.members
        for name in self.layout.sites:
            if is_packed(variable := dataset.variables[name]) or np.isnan(physical(variable)).any():
                dataset[name] = unpacked(variable)
        return {f"{members.names[i]} ({i})": dataset.isel({members.dimension: i}) for i in members.sound}

    @property
    def changing(self) -> list[str]:
        """The variables that an analysis rewrites."""
        fields = list(compress(self.fields, self.state.varies))
        fields = [*(self.gas.written(fields) if self.gas else fields), *self.oriented]
        return sorted({field.variable for field in fields})

    def dataset_with(
        self, analysis: np.ndarray, in_place: bool = False, laws: Laws | None = None
    ) -> xr.Dataset:
        """What the `laws` change is changed in `analysis` too."""
        sound, moving = self.members.sound, np.flatnonzero(self.state.varies).tolist()
        oriented = {field: following(field, sound, self.state, analysis) for field in self.oriented}
        layout, names = self.layout, self.changing
        rewrite = (
            RewriteOnDisk(layout, names, layout.scratch)
            if layout.scratch
            else Rewrite(layout, names, in_place)
        )

        def put(own: slice) -> None:
            new = {index: self.state.on_nodes(index, read(analysis[:, index], own), own) for index in moving}
            if laws and laws.fields:
                with edited(analysis, own) as points:
                    for row, member in enumerate(range(len(analysis))[own]):
                        laws.keep(member, {index: values[row] for index, values in new.items()}, points[row])
            changes = {self.fields[index]: values for index, values in new.items()}
            changes = self.gas.restored(changes, sound[own]) if self.gas else as_written(changes, sound[own])
            rewrite.put(
                changes | {field: read(values, own) for field, values in oriented.items()}, sound[own]
            )

        thread_map(put, groups(analysis), self.threads)
        return rewrite.dataset()

    def fault(self, analysis: np.ndarray, numbers: np.ndarray) -> str | None:
        """Why no solver can start from an analysis that nothing mended, if none can."""
        positive = np.flatnonzero(self.bounds.positive & bool(self.declared))
        causes = [
            not_positive(self.fields[i].name, analysis[:, i].astype(np.float32), numbers) for i in positive
        ]
        return "after the analysis, " + " and ".join(filter(None, causes)) if any(causes) else None
