"""A Dataset's numbers per member, in a form in which an update cannot leave their range."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from neural_enkf.ensembles.datasets.members import MemberStatus
from neural_enkf.ensembles.datasets.options import Limits, narrowed
from neural_enkf.ensembles.formats.conventions import declared_range, physical, with_values
from neural_enkf.errors import InputError

# A value on a limit would map to infinity. So it counts as this far inside: as a share of the range
# between two limits, or of the members' median distance from a single one.
MARGIN = 1e-3


def unbounded(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Map values between `low` and `high` onto the whole real line. Either limit may be infinite.

    Between two limits the map is a logit. With one, it is the logarithm of the distance from that.
    """
    if np.isfinite([low, high]).all():
        shares = (values - low) / (high - low)
        return logit(shares.clip(MARGIN, 1 - MARGIN))
    if np.isinf([low, high]).all():
        return values
    distances = values - low if np.isfinite(low) else high - values
    least_distance = MARGIN * np.median(distances)
    if least_distance == 0:
        least_distance = 1e-300
    return np.log(np.maximum(distances, least_distance))


def bounded(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Map values on the real line back between `low` and `high`. This is the inverse of `unbounded`."""
    if np.isfinite([low, high]).all():
        return low + (high - low) * expit(values)
    if np.isinf([low, high]).all():
        return values
    if np.isfinite(low):
        return low + np.exp(values)
    return high - np.exp(values)


class Parameters:
    """The numbers per member that are estimated along with the fields.

    Each keeps to the range that its attributes and the user give.

    Args:
        dataset: The ensemble.
        names: The variables to estimate.
        members: The ensemble's members. Any that lacks a parameter is failed here.
        bounds: The limits that the user gave, by name.
        guesses_signs: Whether a parameter that is above zero in every member stays so.

    Attributes:
        variables: By name, each parameter's variable in the Dataset.
        values: By name, its values (member,) in its own units, with those of the failed members.

    Raises:
        InputError: If one of the names is not that of a number per member.
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        names: Sequence[str],
        members: MemberStatus,
        bounds: Mapping[str, Limits],
        guesses_signs: bool,
    ) -> None:
        self.guesses_signs = guesses_signs
        self.members = members
        self.bounds = bounds

        available = _numbers_per_member(dataset, members.dimension)
        for name in names:
            if name not in available:
                listed = ", ".join(available) or "none"
                raise InputError(
                    f"parameters: '{name}' is no number per member; {members.source} has {listed}"
                )
        self.variables = {name: available[name] for name in names}

        self.values: dict[str, np.ndarray] = {}
        for name, variable in self.variables.items():
            values = physical(variable).ravel().astype(float)
            self.values[name] = values
            for member in np.flatnonzero(~np.isfinite(values)).tolist():
                cause = f"{members.source}: {name} is missing in member {members.names[member]}"
                members.failed.setdefault(member, cause)

    def rows(self) -> np.ndarray | None:
        """Return the sound members' unbounded values (member, parameter), or None if there are none."""
        if not self.values:
            return None
        columns = []
        for name, values in self.values.items():
            low, high = self._limits(name)
            columns.append(unbounded(values[self.members.sound], low, high))
        return np.transpose(columns)

    def updated(self, rows: np.ndarray) -> dict[str, xr.Variable]:
        """Return each parameter's variable with new values. The failed members keep their old ones.

        Args:
            rows: The sound members' new unbounded values (member, parameter).
        """
        variables = {}
        for (name, old), column in zip(self.variables.items(), rows.T, strict=True):
            low, high = self._limits(name)
            values = self.values[name].copy()
            values[self.members.sound] = bounded(column, low, high)
            variables[name] = with_values(old, values.reshape(old.shape))
        return variables

    def _limits(self, name: str) -> tuple[float, float]:
        """Return the lowest and the highest value that a parameter may take."""
        low, high = narrowed(declared_range(self.variables[name]), self.bounds.get(name))
        if self.guesses_signs and self.values[name][self.members.sound].min() > 0:
            low = max(low, 0)
        return low, high


def _numbers_per_member(dataset: xr.Dataset, member: str) -> dict[str, xr.Variable]:
    """Return the variables that hold one number for each member, apart from the members' labels."""
    found = {}
    for name, variable in dataset.variables.items():
        has_one_value_per_member = variable.size == variable.sizes.get(member)
        if has_one_value_per_member and variable.dtype.kind in "fiu" and name != member:
            found[str(name)] = variable
    return found
