"""Note what the sensors read of a member at each stop of a step."""

import numpy as np
import xarray as xr

from neural_enkf.sensors.reader import UNWRITTEN, StateReader
from neural_enkf.sensors.user_functions import FunctionError

BYTES_AT_ONCE = 1 << 25


class ShapeChanged(ValueError):
    """A state lacks a variable of the first one, or has it on another grid."""


class Sampler:
    """Takes states one after another. Of each it copies only the few values that the sensors need.

    Args:
        reader: It has placed the sensors in a state like these.
    """

    def __init__(self, reader: StateReader) -> None:
        self.reader = reader
        layout = reader.problem.layout
        self._sizes = {}
        for name in layout.sites:
            sizes = layout.dataset.variables[name].sizes
            self._sizes[name] = {key: size for key, size in sizes.items() if key != layout.member}
        self._outlines = {name: (tuple(sizes), tuple(sizes.values())) for name, sizes in self._sizes.items()}
        # For each field, its variable and the flat indices in that of the nodes near the sensors.
        self._near: dict[str, tuple[str, np.ndarray]] | None = None
        if reader.places is not None:
            self._near = {}
            for field, nodes in reader.nodes.items():
                variable, indices = reader.places[field]
                self._near[field] = (variable, indices.ravel()[nodes])
        self._waiting: list[dict[str, np.ndarray]] = []
        self._waiting_bytes = 0
        self._samples: list[np.ndarray] = []
        self._of_functions: list[list[float]] = []

    def add(self, state: xr.Dataset) -> None:
        """Note one more state, which may be changed afterwards."""
        if self.reader.functions:
            self._of_functions.append(self._read_functions(state))
        if self._near is not None:
            near = {field: self._values(state, name).take(at) for field, (name, at) in self._near.items()}
            self._waiting.append(near)
            return
        # A packed or converted field can only be read whole.
        whole = {name: self._values(state, name).copy() for name in self._sizes}
        self._waiting.append(whole)
        self._waiting_bytes += sum(values.nbytes for values in whole.values())
        if self._waiting_bytes > BYTES_AT_ONCE:
            self._read_waiting()

    def samples(self) -> np.ndarray:
        """Return what the sensors read of all states so far, with the shape (state, sensor)."""
        if self._waiting:
            self._read_waiting()
        return self.reader.joined(np.concatenate(self._samples), self._of_functions)

    def _read_functions(self, state: xr.Dataset) -> list[float]:
        """Return the functions' values, or NaN if they fail on a state that is itself to blame."""
        try:
            return self.reader.read_functions(state)
        except FunctionError:
            if not self._is_broken(state):
                raise
            return [np.nan] * len(self.reader.functions)

    def _is_broken(self, state: xr.Dataset) -> bool:
        """Test whether a state has fewer sound values than the one in which the sensors were placed."""
        layout = self.reader.problem.layout
        for name in self._sizes:
            first = layout.dataset.variables[name].isel({layout.member: 0}, missing_dims="ignore").values
            if np.sum(np.abs(self._values(state, name)) < UNWRITTEN) < np.sum(np.abs(first) < UNWRITTEN):
                return True
        return False

    def _values(self, state: xr.Dataset, name: str) -> np.ndarray:
        """Return a variable's values, with its dimensions in the order that the first state had."""
        variable = state.variables.get(name)
        if variable is None:
            raise ShapeChanged(f"its state has no {name}")
        values = variable.values
        if (variable.dims, values.shape) == self._outlines[name]:
            return values
        member = self.reader.problem.layout.member
        sizes = {key: size for key, size in variable.sizes.items() if key != member}
        if sizes != self._sizes[name] or variable.sizes.get(member, 1) != 1:
            raise ShapeChanged(f"its {name} has the shape {dict(variable.sizes)}, not {self._sizes[name]}")
        return variable.transpose(..., *self._sizes[name]).values

    def _read_waiting(self) -> None:
        if self._near is None:
            self._samples.append(self.reader.read_series(self._waiting))
        else:
            near = {}
            for field in self._near:
                values = np.array([state[field] for state in self._waiting])
                near[field] = np.where(np.abs(values) < UNWRITTEN, values, np.nan)
            self._samples.append(self.reader.read_near(near))
        self._waiting = []
        self._waiting_bytes = 0
