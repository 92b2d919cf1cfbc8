"""Numbers per member, such as a friction, that are updated with the fields that they caused."""

import numpy as np

from neural_enkf.methods.representations.protocol import EVERYWHERE, Report, Representation, Wrapper
from neural_enkf.methods.representations.spans import PlaceOf, Points
from neural_enkf.methods.updates.localisation import Lattice
from neural_enkf.sensors.observations import Operator


class WithParameters(Wrapper):
    """Its own columns are the parameters."""

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        return self.inner.decode(rows[:, self.split :], points)

    def finish(self, rows: np.ndarray) -> np.ndarray:
        return self.inner.finish(rows[:, self.split :])

    def report(self, rows: np.ndarray) -> Report:
        return super().report(rows)._replace(parameters=rows[:, : self.split].copy())

    def observe(self, rows: np.ndarray, operator: Operator) -> np.ndarray:
        return self.inner.observe(rows[:, self.split :], operator)

    def blocks(self) -> list[np.ndarray]:
        return self.inner.blocks()

    def localised(self, lattice: Lattice, place_of: PlaceOf) -> tuple[Representation, np.ndarray]:
        inner, places = self.inner.localised(lattice, place_of)
        return self.around(inner), np.hstack([np.full((len(places), self.split), np.nan), places])
