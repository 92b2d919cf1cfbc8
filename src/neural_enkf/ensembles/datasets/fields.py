"""Scalar fields, cut out of a Dataset's variables and put back in their place."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.forms import Form
from neural_enkf.ensembles.datasets.layout import Layout, Site
from neural_enkf.ensembles.formats.conventions import (
    declared_range,
    physical,
    plain_name,
)
from neural_enkf.ensembles.streaming.arrays import ends, groups, read
from neural_enkf.ensembles.streaming.scratch import Scratch
from neural_enkf.ensembles.streaming.stored import Stored

LARGE = 1 << 22  # values


@dataclass(frozen=True, eq=False)
class Field:
    """A variable, or one of its components."""

    name: str
    variable: str
    site: Site
    values: np.ndarray  # (member, node), with NaN in the missing cells
    component: tuple[int, ...] = ()
    aliases: tuple[str, ...] = ()  # other names that a table may have for it
    units: str = ""
    limits: tuple[float, float] = (-np.inf, np.inf)
    form: Form | None = None  # if `values` are not the file's
    _known: list[np.ndarray] = dataclasses.field(default_factory=list, init=False, repr=False)

    @property  # Python 3.11's cached_property would make the threads take turns
    def extremes(self) -> np.ndarray:
        """(member, 2): the lowest and the highest value, or NaN for a member that lacks one."""
        if not self._known:
            each = (read(self.values, own) for own in groups(self.values))
            self._known.append(np.vstack([np.c_[some.min(axis=1), some.max(axis=1)] for some in each]))
        return self._known[0]

    @cached_property
    def range(self) -> tuple[float, float]:
        """The lowest and the highest value that there is."""
        return ends(self.values if np.isnan(self.extremes).any() else [self.extremes])

    @property
    def size(self) -> float:
        """The largest value that there is, without its sign."""
        return float(np.abs(np.nan_to_num(self.range)).max())

    @property
    def base(self) -> np.ndarray | float:
        return self.form.base if self.form else 0.0

    @property
    def is_angle(self) -> bool:
        return bool(self.form and self.form.circle)

    def as_written(self, member: int) -> np.ndarray:
        """With the bed's height at dry nodes."""
        return self.form.written(self.values[member], self.form.base) if self.form else self.values[member]


def working_type(fields: Sequence[Field]) -> type:
    """A large ensemble of float32 is analysed in that, and any other in float64."""
    large = sum(field.values.size for field in fields) > LARGE
    return np.float32 if large and all(field.values.dtype == np.float32 for field in fields) else np.float64


def _components(layout: Layout, name: str) -> list[str]:
    return [d for d in layout.axes.spans(name) if d not in layout.sites[name].dimensions]


def ordered(layout: Layout, name: str, variable: xr.Variable) -> xr.Variable:
    """(member, *component, *space)"""
    dimensions = [layout.member, *_components(layout, name), *layout.sites[name].dimensions]
    variable = variable.isel({d: 0 for d in variable.dims if d not in dimensions})
    return variable.set_dims({d: layout.dataset.sizes[d] for d in dimensions})


def _cut_out(layout: Layout, name: str) -> dict[tuple[int, ...], np.ndarray]:
    """Each component's values (member, node)."""
    variable = layout.dataset.variables[name]
    values = ordered(layout, name, xr.Variable(variable.dims, physical(variable))).values
    indices = np.ndindex(values.shape[1 : 1 + len(_components(layout, name))])
    return {index: values[:, *index].reshape(len(values), -1) for index in indices}


def _stored(layout: Layout, name: str, scratch: Scratch) -> dict[tuple[int, ...], Any]:
    stored, members = dict[tuple[int, ...], Stored](), layout.dataset.sizes[layout.member]
    for member in range(members):
        for index, values in _cut_out(layout.of_member(member, [name]), name).items():
            if not member:
                stored[index] = Stored.empty(scratch, (members, values.size), values.dtype)
            stored[index][member] = values[0]
    return stored


def read_fields(layout: Layout) -> list[Field]:
    fields = []
    for name, site in layout.sites.items():
        variable, components = layout.dataset.variables[name], _components(layout, name)
        parts = _stored(layout, name, layout.scratch) if layout.scratch else _cut_out(layout, name)
        units, limits = str(variable.attrs.get("units", "")), declared_range(variable)
        for index, values in parts.items():
            label, aliases = name + (str(list(index)) if index else ""), [] if index else [plain_name(name)]
            if len(index) == 1:
                suffixes = [str(index[0]), *"xyz"[index[0] : index[0] + 1]]
                labels = layout.dataset.variables.get(components[0])
                if labels is not None and labels.dtype.kind in "UO":
                    suffixes.append(str(labels.values[index]).strip())
                    aliases.append(suffixes[-1])
                forms = ("{}[{}]", "{}{}", "{}_{}", "{}.{}", "{}:{}")
                aliases += [form.format(plain_name(name), suffix) for form in forms for suffix in suffixes]
            fields.append(Field(label, name, site, values, index, tuple(aliases), units, limits))
    return fields


def as_written(changes: Mapping[Field, np.ndarray], members: np.ndarray) -> dict[Field, np.ndarray]:
    """These members' new values, back from their forms. NaN means no change."""
    written, named = dict(changes), {field.name: field for field in changes}

    def whole(field: Field) -> np.ndarray:
        return np.where(np.isnan(changes[field]), field.values[members, :], changes[field])

    for field, new in changes.items():
        if (form := field.form) and form.dry_with:
            is_dry = whole(named[form.dry_with]) <= 0
            written[field] = np.where(is_dry, form.dry_mark, form.written(whole(field), form.base))
        elif form:
            written[field] = np.where(new == field.values[members, :], np.nan, form.written(new, form.base))
    return written
