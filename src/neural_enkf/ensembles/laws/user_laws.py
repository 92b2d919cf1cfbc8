"""The ranges and signs that the user declared, checked against the forecast."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from neural_enkf.ensembles.datasets.conserved import ConservedGas
from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.layout import Layout
from neural_enkf.ensembles.datasets.members import MemberStatus
from neural_enkf.ensembles.datasets.options import Limits, narrowed
from neural_enkf.ensembles.datasets.stacking import is_marker
from neural_enkf.ensembles.streaming.arrays import in_all_members
from neural_enkf.errors import InputError, Warn

OVERSHOOT = 0.01  # of its range: by so much a forecast may leave its declared bounds without a warning
POSITIVE_IN_A_GAS = ("rho", "p")  # naming a gas's conserved variables declares these positive


def with_bounds(fields: Sequence[Field], bounds: Mapping[str, Limits], warn: Warn) -> list[Field]:
    """Return the fields with their limits narrowed to the user's bounds.

    Args:
        fields: The forecast's fields.
        bounds: Ranges by name. A vector's range holds for each component that has none of its own.
        warn: Is told of a forecast that leaves its bounds.
    """
    bounded = []
    for field in fields:
        given = bounds.get(field.name)
        if not given and field.component:
            given = bounds.get(field.variable)
        if given:
            field = replace(field, limits=narrowed(field.limits, given))
            low, high = field.range
            overshoot = max(field.limits[0] - low, high - field.limits[1])
            if overshoot > OVERSHOOT * (high - low):
                warn(f"bounds: the forecast's {field.name} runs from {low:.4g} to {high:.4g}")
        bounded.append(field)
    return bounded


def refuse_unknown(option: str, names: Iterable[str], fields: Sequence[Field], layout: Layout) -> None:
    """Raise an InputError if one of an option's names is neither a field nor a variable of the layout."""
    known = [field.name for field in fields]
    for name in names:
        if name not in layout.dataset.data_vars and name not in known:
            raise InputError(f"{option}: unknown variable '{name}'; {layout.source} has {', '.join(known)}")


def declared_positive(
    fields: Sequence[Field],
    names: Sequence[str] | None,
    gas: ConservedGas | None,
    layout: Layout,
    members: MemberStatus,
) -> set[str]:
    """Return the names of the fields that the user declared never negative.

    Args:
        fields: The forecast's fields.
        names: What the user named, or None if they named nothing. A vector stands for all of its components.
        gas: The gas whose conserved variables the fields were derived from, if any.
        layout: The forecast's layout, which knows the other variables' names.
        members: A member that is negative in such a field is marked as failed here.
    """
    if names is None:
        return set(POSITIVE_IN_A_GAS) if gas else set()  # the gas has checked these
    derived = []
    if gas:
        names = [*names, *POSITIVE_IN_A_GAS]
        derived = gas.primitive
    refuse_unknown("positive", names, fields, layout)

    is_named = [field.name in names or (field.variable in names and field not in derived) for field in fields]
    named = list(compress(fields, is_named))
    for field in named:
        if field.range[0] < 0:
            solid = in_all_members(member < 0 for member in field.values) & is_marker(field.values[0])
            members.fail_where(field, partial(_negative_outside, solid), "{:g}", ", but was named positive")
    return {field.name for field in named}


def _negative_outside(solid: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (values < 0) & ~solid
