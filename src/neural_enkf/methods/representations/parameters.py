"""Numbers per member, such as a friction, that are updated with the fields that they caused."""

import numpy as np

from neural_enkf.methods.representations.protocol import EVERYWHERE, Report, Representation, Wrapper
from neural_enkf.methods.representations.spans import PlaceOf, Points
from neural_enkf.methods.updates.localisation import Lattice
from neural_enkf.sensors.observations import Operator


class WithParameters(Wrapper):
    """A representation whose leading columns are the parameters. They play no part in decoding."""

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        return self.inner.decode(self.inner_columns(rows), points)

    def finish(self, rows: np.ndarray) -> np.ndarray:
        return self.inner.finish(self.inner_columns(rows))

    def report(self, rows: np.ndarray) -> Report:
        parameters = self.leading_columns(rows).copy()
        return super().report(rows)._replace(parameters=parameters)

    def observe(self, rows: np.ndarray, operator: Operator) -> np.ndarray:
        operator = operator.with_parameters(self.leading_columns(rows))
        return self.inner.observe(self.inner_columns(rows), operator)

    def blocks(self) -> list[np.ndarray]:
        return self.inner.blocks()

    def localised(self, lattice: Lattice, place_of: PlaceOf) -> tuple[Representation, np.ndarray]:
        """A parameter has no place, and so heeds all observations."""
        inner, places = self.inner.localised(lattice, place_of)
        nowhere = np.full((len(places), self.split), np.nan)
        return self.around(inner), np.hstack([nowhere, places])
