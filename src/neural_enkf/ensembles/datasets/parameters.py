"""A Dataset's numbers per member, in a form in which an update cannot leave their range."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from neural_enkf.ensembles.datasets.members import MemberStatus
from neural_enkf.ensembles.datasets.options import Limits, narrowed
from neural_enkf.ensembles.formats.conventions import declared_range, physical, with_values
from neural_enkf.errors import InputError


def unbounded(values: np.ndarray, low: float, high: float) -> np.ndarray:
    if np.isfinite([low, high]).all():
        return logit(((values - low) / (high - low)).clip(1e-3, 1 - 1e-3))
    if np.isinf([low, high]).all():
        return values
    gaps = values - low if np.isfinite(low) else high - values
    return np.log(np.maximum(gaps, 1e-3 * np.median(gaps) or 1e-300))


def bounded(values: np.ndarray, low: float, high: float) -> np.ndarray:
    if np.isfinite([low, high]).all():
        return low + (high - low) * expit(values)
    if np.isinf([low, high]).all():
        return values
    return low + np.exp(values) if np.isfinite(low) else high - np.exp(values)


class Parameters:
    """One that is above zero in every member stays so."""

    def __init__(
        self, dataset: xr.Dataset, names: Sequence[str], members: MemberStatus, bounds: Mapping[str, Limits]
    ) -> None:
        self.members, self.variables, self.bounds = members, {}, bounds
        per_member = {
            str(name): variable
            for name, variable in dataset.variables.items()
            if variable.size == variable.sizes.get(members.dimension)
            and variable.dtype.kind in "fiu"
            and name != members.dimension
        }
        for name in names:
            if name not in per_member:
                raise InputError(
                    f"parameters: '{name}' is no number per member; "
                    f"{members.source} has {', '.join(per_member) or 'none'}"
                )
            self.variables[name] = per_member[name]
        self.values = {
            name: physical(variable).ravel().astype(float) for name, variable in self.variables.items()
        }
        for name, values in self.values.items():
            for member in np.flatnonzero(~np.isfinite(values)).tolist():
                members.failed.setdefault(
                    member, f"{members.source}: {name} is missing in member {members.names[member]}"
                )

    def _range(self, name: str) -> tuple[float, float]:
        low, high = narrowed(declared_range(self.variables[name]), self.bounds.get(name))
        return max(low, 0) if self.values[name][self.members.sound].min() > 0 else low, high

    def rows(self) -> np.ndarray | None:
        """(member, parameter)"""
        columns = [
            unbounded(values[self.members.sound], *self._range(name)) for name, values in self.values.items()
        ]
        return np.transpose(columns) if columns else None

    def updated(self, rows: np.ndarray) -> dict[str, xr.Variable]:
        variables = {}
        for (name, old), column in zip(self.variables.items(), rows.T, strict=True):
            values = self.values[name].copy()
            values[self.members.sound] = bounded(column, *self._range(name))
            variables[name] = with_values(old, values.reshape(old.shape))
        return variables
