"""How far each reading lies beyond what a guessed law allows, in its own sigmas.

Every kind of law comes down to the same thing: a limit on what one sensor, or a few at one place, can
read. A limit that varies in space is taken at the most lenient node around the sensor, so that the error
of interpolating a bed is never held against a law.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.laws.bounds import Bounds, GuessedLimit
from neural_enkf.ensembles.laws.cell_laws import ROUNDING, CellLaw
from neural_enkf.ensembles.laws.shores import rests_on_a_bed
from neural_enkf.sensors.placement import Sensors

NEGLIGIBLE = 1e-3  # a node's weight in a sensor's reading


class Excess(NamedTuple):
    """Some sensors' readings, measured against one side of a law.

    Attributes:
        law: The law's description.
        sensors: The indices of the sensors that it limits.
        sigmas: (those sensors, time): how far each reading is beyond the limit. It is negative on the
            allowed side, and NaN where there is no reading or no limit.
    """

    law: str
    sensors: np.ndarray
    sigmas: np.ndarray


class ExcessMeter:
    """Measures the readings of sensors that each read one field, at one place or along one line.

    Args:
        bounds: The forecast's bounds, with its state.
        sensors: The sensors, placed in that state.
        values: Their readings (sensor, time) in the fields' units, with NaN in the gaps.
        sigma: The readings' errors, likewise.
    """

    def __init__(self, bounds: Bounds, sensors: Sensors, values: np.ndarray, sigma: np.ndarray) -> None:
        self.bounds = bounds
        self.state = bounds.state
        self.observations = sensors.observations
        self.values = values
        self.sigma = sigma
        probes = self.observations.operator.probes
        assert probes
        self.variables = probes.variables
        self.points, self.weights = probes.stencils  # (sensor, neighbour)
        self.bases = np.zeros(self.variables.size) if sensors.bases is None else sensors.bases

    def beds(self) -> Iterator[Excess]:
        """Yield how far the readings of each level are below its bed."""
        for index, field in enumerate(self.state.fields):
            if field.form and rests_on_a_bed(field):
                sensors = np.flatnonzero((self.variables == index) & self._is_clear_of_walls)
                lowest_bed, _ = self._range_around(sensors, field.form.base[self._nodes(index, sensors)])
                yield self._excess(field.form.description, sensors, lowest_bed, -1, field.size)

    def walls(self, index: int) -> Iterator[Excess]:
        """Yield how far the readings in a field's held cells are below the held value, and above it."""
        field = self.state.fields[index]
        sensors = np.flatnonzero(self.variables == index)
        # The sensors give a wall's zero no weight, and so only the nodes that are free count here.
        is_free = self.state.links[index].free[self._nodes(index, sensors)]
        free_weight = np.sum(np.abs(self.weights[sensors]) * is_free, axis=1)
        sensors = sensors[free_weight < NEGLIGIBLE]
        if not sensors.size or field.is_angle:
            return
        for side in (-1, 1):
            held = self._furthest_member(sensors, side)
            yield self._excess(f"a wall holds {field.name}", sensors, held, side, field.size)

    def limit(self, law: GuessedLimit) -> Excess:
        """Return how far the readings of a field are beyond its sign, floor or ceiling."""
        sensors = np.flatnonzero(self.variables == law.variable)
        # Beside a wall, a sensor reads a blend with the wall's zero.
        limit = law.value * self.weights[sensors].sum(axis=1)
        lenient = np.minimum if law.side < 0 else np.maximum
        limit = lenient(limit, self._furthest_member(sensors, law.side))
        return self._excess(law.description, sensors, limit, law.side, abs(law.value))

    def cell_law(self, law: CellLaw) -> Iterator[Excess]:
        """Yield how far a law's sum is too low at each place with a sensor, and for an identity, too high.

        A term that is not read at a place takes whichever value within its bounds suits the law. So a
        fraction of 1.2 alone contradicts that fractions which are never negative sum to 1.
        """
        indices = {field: self.state.fields.index(field) for field in law.terms}
        reads_a_term = np.isin(self.variables, list(indices.values()))
        has_readings = ~np.isnan(self.values).all(axis=1)
        involved = np.flatnonzero(reads_a_term & has_readings & self._is_clear_of_walls)
        if not involved.size:
            return
        positions = self.observations.locations[:, involved].T
        _, firsts, places = np.unique(positions, axis=0, return_index=True, return_inverse=True)
        sensors = involved[firsts]  # one stands for each place
        nodes = np.empty_like(self.points[sensors])
        for index in indices.values():
            reads_it = self.variables[sensors] == index
            nodes[reads_it] = self._nodes(index, sensors[reads_it])

        # The range that the sum can have by the readings, (place, time), and the variance of its error.
        shape = (sensors.size, self.values.shape[1])
        lowest_sum = np.zeros(shape)
        highest_sum = np.zeros(shape)
        variance = np.zeros(shape)
        for field, factor in law.terms.items():
            reads_it = self.variables[involved] == indices[field]
            mean, mean_variance = self._means(involved[reads_it], places.ravel()[reads_it], shape)
            is_read = ~np.isnan(mean)
            lowest_base, highest_base = self._range_around(sensors, _base_at(field, nodes))
            low = np.where(is_read, mean, (self.bounds.least[indices[field]] + lowest_base)[:, None])
            high = np.where(is_read, mean, (self.bounds.most[indices[field]] + highest_base)[:, None])
            lowest_sum += np.minimum(factor * low, factor * high)
            highest_sum += np.maximum(factor * low, factor * high)
            variance += factor**2 * np.nan_to_num(mean_variance)

        lowest_wanted, highest_wanted = self._range_around(sensors, _wanted_sum(law, nodes))
        rounding = law.noise + ROUNDING * sum(abs(factor) * field.size for field, factor in law.terms.items())
        error = np.where(variance > 0, np.sqrt(variance), np.nan)
        yield Excess(law.description, sensors, (lowest_wanted[:, None] - highest_sum - rounding) / error)
        if law.least is None:
            yield Excess(law.description, sensors, (lowest_sum - highest_wanted[:, None] - rounding) / error)

    @cached_property
    def _predicted(self) -> np.ndarray:
        """What the sensors read of the members, (member, sensor)."""
        return self.observations.operator(self.state.values) + self.bases

    @cached_property
    def _is_clear_of_walls(self) -> np.ndarray:
        """Per sensor, whether no wall's zero has a part in its reading."""
        return np.abs(self.weights.sum(axis=1) - 1) < NEGLIGIBLE

    def _furthest_member(self, sensors: np.ndarray, side: int) -> np.ndarray:
        """Return the lowest (side -1) or the highest (side 1) that each sensor reads of any member."""
        return side * np.max(side * self._predicted[:, sensors], axis=0)

    def _nodes(self, index: int, sensors: np.ndarray) -> np.ndarray:
        """Return a field's nodes around these sensors, (sensor, neighbour)."""
        return self.state.links[index].sources[self.points[sensors]]

    def _range_around(self, sensors: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each sensor's lowest and highest of values (sensor, neighbour) at the nodes it reads."""
        is_read = self.weights[sensors] != 0
        lowest = values.min(axis=1, where=is_read, initial=np.inf)
        highest = values.max(axis=1, where=is_read, initial=-np.inf)
        return lowest, highest

    def _excess(self, law: str, sensors: np.ndarray, limit: np.ndarray, side: int, size: float) -> Excess:
        """Measure the sensors against a limit each, which was computed from values of about this size."""
        beyond = side * (self.values[sensors] - limit[:, None]) - ROUNDING * size
        return Excess(law, sensors, beyond / self.sigma[sensors])

    def _means(
        self, sensors: np.ndarray, places: np.ndarray, shape: tuple[int, int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted mean (place, time) of these sensors' readings and its variance, or NaN."""
        values = self.values[sensors]
        precision = np.where(np.isnan(values), 0, self.sigma[sensors] ** -2.0)
        total_precision = np.zeros(shape)
        weighted_sum = np.zeros(shape)
        np.add.at(total_precision, places, precision)
        np.add.at(weighted_sum, places, precision * np.nan_to_num(values))
        total_precision[total_precision == 0] = np.nan
        return weighted_sum / total_precision, 1 / total_precision


def _base_at(field: Field, nodes: np.ndarray) -> np.ndarray:
    """Return what the file's values have beyond the analysed ones at these nodes, such as a bed."""
    return field.form.base[nodes] if field.form else np.zeros(nodes.shape)


def _wanted_sum(law: CellLaw, nodes: np.ndarray) -> np.ndarray:
    """Return an identity's sum at these nodes, or an ordering's lowest, in terms of the file's values."""
    wanted = np.zeros(nodes.shape) if law.least is None else law.least[nodes].astype(float)
    for field, factor in law.terms.items():
        wanted += factor * _base_at(field, nodes)
        if law.least is None:
            wanted += factor * field.values[0][nodes]
    return wanted
