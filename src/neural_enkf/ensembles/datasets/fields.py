"""Scalar fields, cut out of a Dataset's variables."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.axes import AXES
from neural_enkf.ensembles.datasets.forms import Form
from neural_enkf.ensembles.datasets.layout import Layout, Site
from neural_enkf.ensembles.formats.conventions import declared_range, physical, plain_name
from neural_enkf.ensembles.streaming.arrays import ends, member_groups, read
from neural_enkf.ensembles.streaming.scratch import Scratch
from neural_enkf.ensembles.streaming.stored import StoredArray

LARGE_ENSEMBLE = 1 << 22  # an ensemble of more values than this is not converted from float32 to float64
COMPONENT_SPELLINGS = ("{}[{}]", "{}{}", "{}_{}", "{}.{}", "{}:{}")  # of a variable's name and a suffix


@dataclass(frozen=True, eq=False)
class Field:
    """A scalar variable, or one component of a variable. A field is equal only to itself.

    Attributes:
        name: The field's name, such as "p" or "U[0]".
        variable: The name of the Dataset's variable that holds it.
        site: The nodes on which it stands.
        values: Its values (member, node), with NaN in the missing cells.
        component: Its indices among the variable's components. A scalar has none.
        aliases: Other names that a table may have for it.
        units: Its units, or "" if the file gives none.
        limits: The lowest and the highest value that it may take.
        form: How `values` relate to the file's, if they are not the same.
    """

    name: str
    variable: str
    site: Site
    values: np.ndarray
    component: tuple[int, ...] = ()
    aliases: tuple[str, ...] = ()
    units: str = ""
    limits: tuple[float, float] = (-np.inf, np.inf)
    form: Form | None = None
    _cached_extremes: list[np.ndarray] = dataclasses.field(default_factory=list, init=False, repr=False)

    @property  # Python 3.11's cached_property would make the threads take turns
    def extremes(self) -> np.ndarray:
        """Each member's lowest and highest value (member, 2), or NaN for a member that lacks a value."""
        if not self._cached_extremes:
            rows = []
            for members in member_groups(self.values):
                values = read(self.values, members)
                rows.append(np.column_stack([values.min(axis=1), values.max(axis=1)]))
            self._cached_extremes.append(np.vstack(rows))
        return self._cached_extremes[0]

    @cached_property
    def range(self) -> tuple[float, float]:
        """The lowest and the highest value of all members, apart from the missing ones."""
        if np.isnan(self.extremes).any():
            return ends(self.values)
        return ends([self.extremes])

    @property
    def size(self) -> float:
        """The largest absolute value of all members, or zero if all values are missing."""
        return float(np.abs(np.nan_to_num(self.range)).max())

    @property
    def base(self) -> np.ndarray | float:
        """What the file's values have more than `values`, per node or at every node."""
        return self.form.base if self.form else 0.0

    @property
    def is_angle(self) -> bool:
        """Whether the field is analysed as an angle with no seam."""
        return self.form is not None and self.form.circle is not None

    def as_written(self, member: int) -> np.ndarray:
        """Return this member's values (node,) in the file's form, with the bed's height at dry nodes."""
        if self.form is None:
            return self.values[member]
        return self.form.written(self.values[member], self.form.base)


def working_type(fields: Sequence[Field]) -> type:
    """Return the type in which fields are analysed: float32 for a large ensemble of that, else float64."""
    is_large = sum(field.values.size for field in fields) > LARGE_ENSEMBLE
    if is_large and all(field.values.dtype == np.float32 for field in fields):
        return np.float32
    return np.float64


def read_fields(layout: Layout) -> list[Field]:
    """Return a field for each component of each variable that the layout has a site for."""
    fields = []
    for name, site in layout.sites.items():
        if layout.scratch:
            components = _components_on_disk(layout, name, layout.scratch)
        else:
            components = _components_in_memory(layout, name)
        variable = layout.dataset.variables[name]
        units = str(variable.attrs.get("units", ""))
        limits = declared_range(variable)
        for component, values in components.items():
            field_name = f"{name}{list(component)}" if component else name
            aliases = _aliases(layout, name, component)
            fields.append(Field(field_name, name, site, values, component, aliases, units, limits))
    return fields


def ordered(layout: Layout, name: str, variable: xr.Variable) -> xr.Variable:
    """Return a view of a variable with the dimensions (member, *component, *space).

    Args:
        layout: The Dataset's layout.
        name: The name of one of the layout's variables.
        variable: That variable, or another with its dimensions.
    """
    dimensions = [layout.member, *_component_dimensions(layout, name), *layout.sites[name].dimensions]
    variable = variable.isel({dimension: 0 for dimension in variable.dims if dimension not in dimensions})
    return variable.set_dims({dimension: layout.dataset.sizes[dimension] for dimension in dimensions})


def as_written(changes: Mapping[Field, np.ndarray], members: np.ndarray) -> dict[Field, np.ndarray]:
    """Return new values of fields in the form that their file has.

    Args:
        changes: By field, its new values (member, node) in the analysed form. Here and in the result, NaN
            means no change.
        members: The indices of the members that those values are for.
    """
    by_name = {field.name: field for field in changes}

    def new_or_unchanged(field: Field) -> np.ndarray:
        return np.where(np.isnan(changes[field]), field.values[members, :], changes[field])

    written = {}
    for field, new in changes.items():
        form = field.form
        if form is None:
            written[field] = new
        elif form.dry_with:
            is_dry = new_or_unchanged(by_name[form.dry_with]) <= 0
            written[field] = np.where(is_dry, form.dry_mark, form.written(new_or_unchanged(field), form.base))
        else:
            # The way through the form and back would round a value that the analysis left alone.
            is_unchanged = new == field.values[members, :]
            written[field] = np.where(is_unchanged, np.nan, form.written(new, form.base))
    return written


def _component_dimensions(layout: Layout, name: str) -> list[str]:
    """Return the dimensions that a variable spans and that are not space."""
    space = layout.sites[name].dimensions
    return [dimension for dimension in layout.axes.spans(name) if dimension not in space]


def _components_in_memory(layout: Layout, name: str) -> dict[tuple[int, ...], np.ndarray]:
    """Return the values (member, node) of each of a variable's components, by the component's indices."""
    variable = layout.dataset.variables[name]
    unpacked = xr.Variable(variable.dims, physical(variable))
    values = ordered(layout, name, unpacked).values
    component_shape = values.shape[1 : 1 + len(_component_dimensions(layout, name))]
    return {index: values[:, *index].reshape(len(values), -1) for index in np.ndindex(component_shape)}


def _components_on_disk(layout: Layout, name: str, scratch: Scratch) -> dict[tuple[int, ...], Any]:
    """Return what `_components_in_memory` does as stored arrays, reading one member at a time."""
    member_count = layout.dataset.sizes[layout.member]
    stored: dict[tuple[int, ...], StoredArray] = {}
    for member in range(member_count):
        for index, values in _components_in_memory(layout.of_member(member, [name]), name).items():
            if member == 0:
                stored[index] = StoredArray.empty(scratch, (member_count, values.size), values.dtype)
            stored[index][member] = values[0]
    return stored


def _aliases(layout: Layout, name: str, component: tuple[int, ...]) -> tuple[str, ...]:
    """Return the other names that a table may have for a component, such as U0, Ux and U_x for U[0]."""
    if not component:
        return (plain_name(name),)
    if len(component) > 1:
        return ()

    index = component[0]
    aliases = []
    suffixes = [str(index)]
    if index < len(AXES):
        suffixes.append(AXES[index])
    labels = layout.dataset.variables.get(_component_dimensions(layout, name)[0])
    if labels is not None and labels.dtype.kind in "UO":  # the components have names, as species do
        label = str(labels.values[index]).strip()
        suffixes.append(label)
        aliases.append(label)
    for spelling in COMPONENT_SPELLINGS:
        aliases += [spelling.format(plain_name(name), suffix) for suffix in suffixes]
    return tuple(aliases)
