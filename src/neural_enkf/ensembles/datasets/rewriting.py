"""Put new values of fields back into their Dataset."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.fields import Field, ordered
from neural_enkf.ensembles.datasets.forms import MISSING
from neural_enkf.ensembles.datasets.layout import Layout
from neural_enkf.ensembles.formats.conventions import missing_mark, update_actual_range, writable
from neural_enkf.ensembles.streaming.chunks import on_scratch
from neural_enkf.ensembles.streaming.scratch import Scratch


class Rewrite:
    """A Dataset in memory, some of whose variables take new values.

    Args:
        layout: The layout of the old Dataset.
        names: The variables that take new values. One that the members shared gets a copy for each.
        in_place: Whether the old Dataset's arrays may be overwritten, which spoils it but saves memory.
    """

    def __init__(self, layout: Layout, names: Collection[str], in_place: bool) -> None:
        self.layout = layout
        self.variables: dict[str, xr.Variable] = {}
        self._views: dict[str, np.ndarray] = {}  # of those variables, as (member, *component, *space)
        for name in names:
            old = layout.dataset.variables[name]
            if layout.member not in old.dims:
                sizes = {layout.member: layout.dataset.sizes[layout.member], **old.sizes}
                old = old.set_dims(sizes).copy()
            new = writable(old, in_place)
            self.variables[name] = new
            self._views[name] = ordered(layout, name, new).values

    def put(self, changes: Mapping[Field, np.ndarray], members: np.ndarray) -> None:
        """Write new values of some members.

        Args:
            changes: By field, its new values (member, node). NaN leaves a cell as it is, and MISSING
                empties a cell of a field that can fall dry.
            members: The indices of the members that those values are for.
        """
        for field, values in changes.items():
            for member, new in zip(members, values, strict=True):
                target = self._views[field.variable][member, *field.component]
                new = new.reshape(target.shape)
                if np.isnan(new.min()):  # a mask is made only if it is needed
                    np.copyto(target, new, where=~np.isnan(new))
                else:
                    np.copyto(target, new)
                if field.form and field.form.dry_with:
                    target[new == MISSING] = missing_mark(self.variables[field.variable])

    def dataset(self) -> xr.Dataset:
        """Return the Dataset with the new values. It shares its other variables with the old one."""
        dataset = self.layout.dataset.copy(deep=False)
        for name, variable in self.variables.items():
            update_actual_range(variable)
            dataset[name] = variable
        return dataset


class RewriteOnDisk:
    """Does what `Rewrite` does, with one variable of one member in memory at a time.

    Args:
        layout: The layout of the old Dataset.
        names: The variables that take new values.
        scratch: Where the new values are kept.
    """

    def __init__(self, layout: Layout, names: Collection[str], scratch: Scratch) -> None:
        self.layout = layout
        self.scratch = scratch
        self.member_count = layout.dataset.sizes[layout.member]
        self._written: dict[str, dict[int, xr.Variable]] = {name: {} for name in names}  # then by member

    def put(self, changes: Mapping[Field, np.ndarray], members: np.ndarray) -> None:
        """Write new values of some members, as `Rewrite.put` does. Each member is put once at most."""
        for name in self._written:
            fields = [field for field in changes if field.variable == name]
            for row, member in enumerate(members.tolist()):
                member_changes = {field: changes[field][row : row + 1] for field in fields}
                self._put_member(name, member, member_changes)

    def dataset(self) -> xr.Dataset:
        """Return the Dataset with the new values, which stay on disk until they are read."""
        dataset = self.layout.dataset.copy(deep=False)
        for name in self._written:
            dataset[name] = self._joined(name)
        return dataset

    def _put_member(self, name: str, member: int, changes: Mapping[Field, np.ndarray]) -> None:
        """Store one member's variable, with the new values (1, node) of any of its fields."""
        rewrite = Rewrite(self.layout.of_member(member, [name]), [name], in_place=False)
        rewrite.put(changes, np.array([0]))
        new = rewrite.dataset().variables[name]
        self._written[name][member] = on_scratch(new, self.scratch)

    def _joined(self, name: str) -> xr.Variable:
        """Return a variable with all members. Those that were never put keep their old values."""
        written = self._written[name]
        for member in range(self.member_count):
            if member not in written:
                self._put_member(name, member, {})
        parts = [written[member] for member in range(self.member_count)]
        joined = xr.Variable.concat(parts, self.layout.member)
        if "actual_range" in joined.attrs:
            lows, highs = np.transpose([part.attrs["actual_range"] for part in parts])
            joined.attrs["actual_range"] = np.array([lows.min(), highs.max()])
        return joined
