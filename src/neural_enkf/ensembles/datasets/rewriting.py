"""New values of fields, put back into their Dataset."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.fields import Field, ordered
from neural_enkf.ensembles.datasets.forms import MISSING
from neural_enkf.ensembles.datasets.layout import Layout
from neural_enkf.ensembles.formats.conventions import missing_mark, note_range, writable
from neural_enkf.ensembles.streaming.chunks import parked
from neural_enkf.ensembles.streaming.scratch import Scratch


class Rewrite:
    """A Dataset whose variables `names` take new values. `in_place` spoils the old one."""

    def __init__(self, layout: Layout, names: Collection[str], in_place: bool) -> None:
        self.layout, self.variables = layout, {}
        for name in names:
            old = layout.dataset.variables[name]
            if layout.member not in old.dims:
                old = old.set_dims({layout.member: layout.dataset.sizes[layout.member], **old.sizes}).copy()
            self.variables[name] = writable(old, in_place)
        self._views = {name: ordered(layout, name, new).values for name, new in self.variables.items()}

    def put(self, changes: Mapping[Field, np.ndarray], members: np.ndarray) -> None:
        """Values (member, node) for these members. NaN leaves a cell as it is, and MISSING empties it."""
        for field, values in changes.items():
            for member, new in zip(members, values, strict=True):
                target = self._views[field.variable][member, *field.component]
                new = new.reshape(target.shape)
                np.copyto(target, new, where=~np.isnan(new) if np.isnan(new.min()) else True)
                if field.form and field.form.dry_with:
                    target[new == MISSING] = missing_mark(self.variables[field.variable])

    def dataset(self) -> xr.Dataset:
        dataset = self.layout.dataset.copy(deep=False)
        for name, variable in self.variables.items():
            note_range(variable)
            dataset[name] = variable
        return dataset


class RewriteOnDisk:
    """The same, a member and a variable at a time. Each member is put once at most."""

    def __init__(self, layout: Layout, names: Collection[str], scratch: Scratch) -> None:
        self.layout, self.scratch, self.members = layout, scratch, layout.dataset.sizes[layout.member]
        self.done: dict[str, dict[int, xr.Variable]] = {name: {} for name in names}

    def put(self, changes: Mapping[Field, np.ndarray], members: np.ndarray) -> None:
        for name in self.done:
            for row, member in enumerate(members.tolist()):
                self._put(
                    name, member, {f: new[row : row + 1] for f, new in changes.items() if f.variable == name}
                )

    def _put(self, name: str, member: int, changes: Mapping[Field, np.ndarray]) -> None:
        rewrite = Rewrite(self.layout.of_member(member, [name]), [name], False)
        rewrite.put(changes, np.zeros(1, int))
        new = rewrite.dataset().variables[name]
        self.done[name][member] = parked(new, self.scratch)

    def dataset(self) -> xr.Dataset:
        dataset = self.layout.dataset.copy(deep=False)
        for name, done in self.done.items():
            for member in set(range(self.members)) - set(done):
                self._put(name, member, {})
            parts = [done[member] for member in range(self.members)]
            whole = xr.Variable.concat(parts, self.layout.member)
            if "actual_range" in whole.attrs:
                low, high = np.transpose([part.attrs["actual_range"] for part in parts])
                whole.attrs["actual_range"] = np.array([low.min(), high.max()])
            dataset[name] = whole
        return dataset
