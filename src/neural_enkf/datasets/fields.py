"""Scalar fields, cut out of a Dataset's variables and put back in their place."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from neural_enkf.datasets.layout import Layout, Site
from neural_enkf.files.conventions import declared_range, physical, plain_name, with_values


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


def _components(layout: Layout, name: str) -> list[str]:
    return [d for d in layout.axes.spans(name) if d not in layout.sites[name].dimensions]


def _ordered(layout: Layout, name: str, variable: xr.Variable) -> xr.Variable:
    """(member, *component, *space)"""
    dimensions = [layout.member, *_components(layout, name), *layout.sites[name].dimensions]
    variable = variable.isel({d: 0 for d in variable.dims if d not in dimensions})
    return variable.set_dims({d: layout.dataset.sizes[d] for d in dimensions})


def read_fields(layout: Layout) -> list[Field]:
    fields = []
    for name, site in layout.sites.items():
        variable, components = layout.dataset.variables[name], _components(layout, name)
        values = _ordered(layout, name, xr.Variable(variable.dims, physical(variable))).values
        units, limits = str(variable.attrs.get("units", "")), declared_range(variable)
        for index in np.ndindex(values.shape[1 : 1 + len(components)]):
            label, aliases = name + (str(list(index)) if index else ""), [] if index else [plain_name(name)]
            if len(index) == 1:
                suffixes = [str(index[0]), *"xyz"[index[0] : index[0] + 1]]
                labels = layout.dataset.variables.get(components[0])
                if labels is not None and labels.dtype.kind in "UO":
                    suffixes.append(str(labels.values[index]).strip())
                    aliases.append(suffixes[-1])
                forms = ("{}[{}]", "{}{}", "{}_{}", "{}.{}", "{}:{}")
                aliases += [form.format(plain_name(name), suffix) for form in forms for suffix in suffixes]
            own = values[:, *index].reshape(len(values), -1)
            fields.append(Field(label, name, site, own, index, tuple(aliases), units, limits))
    return fields


def with_fields(layout: Layout, changes: Mapping[Field, np.ndarray], members: np.ndarray) -> xr.Dataset:
    """The Dataset with new values (member, node) for these members. NaN leaves a cell as it is."""
    dataset = layout.dataset.copy(deep=False)
    for name in dict.fromkeys(field.variable for field in changes):
        old = layout.dataset.variables[name]
        if layout.member not in old.dims:
            old = old.set_dims({layout.member: dataset.sizes[layout.member], **old.sizes})
        ordered = _ordered(layout, name, old)
        values = np.full(
            ordered.shape, np.nan, np.result_type(old.dtype, np.float32) if old.dtype.kind == "f" else float
        )
        for field, new in changes.items():
            if field.variable == name:
                values[np.index_exp[members] + field.component] = new.reshape(
                    len(new), *values.shape[1 + len(field.component) :]
                )
        dataset[name] = with_values(old, xr.Variable(ordered.dims, values).set_dims(dict(old.sizes)).values)
    return dataset
