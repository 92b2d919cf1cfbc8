"""Numbers per member, such as a friction, that are updated with the fields that they caused."""

import numpy as np

from neural_enkf.filters.observations import Operator
from neural_enkf.filters.representations import EVERYWHERE, Layout, Points, Report, Representation


class WithParameters(Representation):
    """Another representation, with a column for each parameter after its own."""

    def __init__(self, inner: Representation, parameters: np.ndarray) -> None:
        self.inner, self.split, self.pooled = inner, inner.rows.shape[1], inner.pooled
        self.rows = np.hstack([inner.rows, parameters])

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        return self.inner.decode(rows[:, : self.split], points)

    def finish(self, rows: np.ndarray) -> np.ndarray:
        return self.inner.finish(rows[:, : self.split])

    def report(self, rows: np.ndarray) -> Report:
        return self.inner.report(rows[:, : self.split])._replace(parameters=rows[:, self.split :].copy())

    def predict(self, blends: np.ndarray, operator: Operator) -> np.ndarray:
        return self.inner.predict(blends, operator)

    def blocks(self) -> list[np.ndarray]:
        return self.inner.blocks()

    def layout(self) -> Layout:
        places, columns = self.inner.layout()
        return Layout(places, np.append(columns, np.full(self.rows.shape[1] - self.split, -1)))
