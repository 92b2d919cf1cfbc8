"""Open a netCDF file, and give flat names to the variables and dimensions in its tree of groups.

A Dataset has no groups. So a variable in a group keeps its plain name, such as "p", unless another has it
too. Then both get their full names, such as "flow/p". Files, groups, variables and dimensions here are the
objects of the netCDF4 library.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from neural_enkf.ensembles.formats.conventions import MEMBER_NAMES, plain_name


@contextmanager
def open_raw(path: Path, mode: str = "r") -> Iterator[Any]:
    """Open the file at `path` in netCDF4's `mode`, so that its values pass exactly as they are stored."""
    with netCDF4.Dataset(path, mode) as file:  # type: ignore[arg-type]
        switch_off_decoding(file)
        yield file


def switch_off_decoding(item: Any) -> None:
    """Keep netCDF4 from unpacking, masking or joining the values of a file or a variable."""
    item.set_auto_maskandscale(False)
    item.set_auto_chartostring(False)


def all_groups(group: Any) -> list[Any]:
    """Return a group and all groups below it, each before its children."""
    groups = [group]
    for child in group.groups.values():
        groups += all_groups(child)
    return groups


def full_name(item: Any) -> str:
    """Return the name of a variable or a dimension with its groups, such as "flow/p"."""
    return f"{item.group().path}/{item.name}".lstrip("/")


def attributes_of(item: Any) -> dict[str, Any]:
    """Return the attributes of a file, a group or a variable."""
    return {key: item.getncattr(key) for key in item.ncattrs()}


def is_numeric(variable: Any) -> bool:
    """Return whether a variable holds plain numbers, and not text or one of the file's own types."""
    return isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "fiu"


def variables_by_flat_name(file: Any) -> dict[str, Any]:
    """Return the variables of all of a file's groups, under the names that they have in a Dataset."""
    variables = []
    for group in all_groups(file):
        variables += group.variables.values()
    names = _flat_names(variables).values()
    return dict(zip(names, variables, strict=True))


def flat_dimension_names(file: Any) -> dict[str, str]:
    """Map the full name of each of a file's dimensions to the name that it has in a Dataset.

    Groups repeat dimensions. Those of one name and length become one, unless several have a coordinate of
    their own. Member dimensions become one even then.
    """
    dimensions = []
    for group in all_groups(file):
        dimensions += group.dimensions.values()
    names = _flat_names(dimensions)

    # A dimension's coordinate is the variable of the same name.
    variable_counts = Counter(variable.name for variable in variables_by_flat_name(file).values())
    for dimension in dimensions:
        lengths = {other.size for other in dimensions if other.name == dimension.name}
        has_several_coordinates = variable_counts[dimension.name] > 1
        is_member_dimension = dimension.name.lower() in MEMBER_NAMES
        if len(lengths) == 1 and (is_member_dimension or not has_several_coordinates):
            names[full_name(dimension)] = dimension.name
    return names


def _flat_names(items: Iterable[Any]) -> dict[str, str]:
    """Map each item's full name to its plain name if no other has that, or else to itself."""
    full_names = [full_name(item) for item in items]
    counts = Counter(plain_name(name) for name in full_names)
    flat_names = {}
    for name in full_names:
        is_unique = counts[plain_name(name)] == 1
        flat_names[name] = plain_name(name) if is_unique else name
    return flat_names
