"""What the loop asks of a case's cycles, and the parts of a cycle's record that all cases share."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

Record = dict[str, np.ndarray]
Arrays = dict[str, tuple[Sequence[str], np.ndarray]]  # by name, with their dimensions


class Cycles(Protocol):
    """A model, a source of observations and the analysis between them. Cycles count from 1."""

    times: np.ndarray

    def resume(self, done: int) -> int:
        """How many of the cycles that have a checkpoint need not be run again."""
        return done

    def start(self) -> Record:
        """What the first cycle takes for the last one's record."""

    def advance(self, cycle: int, last: Record, on_progress: Callable[[float], None]) -> Record:
        """Forecast, observe, analyse and score."""

    def fault(self, record: Record) -> str | None:
        """Why no forecast can start from this analysis, if none can."""
        return None

    def saved(self, cycle: int) -> None:
        """Its checkpoint is written, so what only earlier cycles needed may go."""
        return None

    def arrays(self, record: Record) -> Arrays:
        """A cycle's fields, for states.nc."""

    def fixed(self, first: Record) -> "xr.Dataset":
        """What states.nc holds once."""

    def hand_over(self, cycle: int, last: Record) -> None:
        """The last cycle is done."""
        return None

    def clear(self) -> None:
        """The results are written."""
        return None


def moments(name: str, space: Sequence[str], states: np.ndarray) -> Arrays:
    """In place of the states (stage, member, *space)."""
    mean, spread = states.mean(axis=1, dtype=float), states.std(axis=1, ddof=1, dtype=float)
    dimensions = ["stage", *space]
    return {
        f"{name}_average": (dimensions, mean.astype(np.float32)),
        f"{name}_spread": (dimensions, spread.astype(np.float32)),
    }
