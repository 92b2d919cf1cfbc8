"""A benchmark's world as plain arrays: its prior, solver, truth and sensors."""

from collections.abc import Iterator, Mapping

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.models.built_in import FlowModel
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.models.protocol import TRUTH, Step
from neural_enkf.runs.cases.case import Case
from neural_enkf.runs.cases.priors import Gaussian, draw
from neural_enkf.runs.results import Result
from neural_enkf.sensors.observations import Observations, grid_neighbours, weighted_sensors
from neural_enkf.sensors.series import drawn_readings


class Twin(FlowModel):
    """An ensemble has the member in front."""

    def __init__(self, case: Case, seed: int) -> None:
        assert case.truth and case.is_benchmark
        super().__init__(case.flow, case.truth.solution == "exact", case.observations.interval)
        self.case, self.seed, seen = case, seed, case.observations
        self.cycles = case.cycles
        periods = [self.options.periodic.get(axis) for axis in "xy"[: len(self.axes)]]  # type: ignore[union-attr]
        self.geometry = Geometry.of_grid(self.axes, self.domain.solid, periods)
        self.sensors = self.flow.sensor_places(seen.sensors, seen.span)
        variables = np.full(self.sensors.shape[1], self.flow.variables.index(seen.variable))
        self.operator = weighted_sensors(variables, *grid_neighbours(self.geometry, self.sensors))

    def draw_parameters(
        self, members: int, prior: Mapping[str, Gaussian] | None = None
    ) -> list[dict[str, float]]:
        return [self.case.true_values | own for own in draw(prior or self.case.prior, members, self.seed)]

    def initial_states(self, parameters: list[dict[str, float]]) -> np.ndarray:
        return np.array([*map(self.initial, parameters)])

    def forecast(self, states: np.ndarray, duration: float) -> np.ndarray:
        return np.array(
            [self.moved(state, Step(0, 1, 0, duration, self.flow.gas), Watch()) for state in states]
        )

    def truths(self) -> Iterator[np.ndarray]:
        """The true state at the start, and then in each cycle."""
        yield (state := self.initial(true := self.case.true_values))
        for cycle in range(1, self.cycles + 1):
            span = (cycle - 1) * self.interval, cycle * self.interval
            yield (state := self.moved(state, Step(TRUTH, cycle, *span, true), Watch()))

    def observe(self, truth: np.ndarray, cycle: int) -> Observations:
        assert self.case.observations.noise
        clean = self.operator(self.as_ensemble(truth[None]).fields)[0]
        readings = drawn_readings(clean, self.case.observations.noise.sigma(clean), self.seed, cycle)
        return Observations(*readings, self.operator, self.sensors)

    def as_ensemble(self, states: np.ndarray) -> Ensemble:
        fields = self.geometry.without_solids(states.reshape(*states.shape[:2], -1))
        return Ensemble(fields, self.geometry, self.flow.positive)

    def sensitivity(self) -> list[tuple[float, np.ndarray, np.ndarray]]:
        """Appendix C of the paper, with no assimilation: time, members and truth, at both ends."""
        truths, end = list(self.truths()), self.cycles * self.interval
        start = self.initial_states(self.draw_parameters(self.case.members, self.case.sensitivity))
        return [(0.0, start, truths[0]), (end, self.forecast(start, end), truths[-1])]


def lacks_left_trapezoid(result: Result) -> np.ndarray:
    """Per member of a Burgers run, whether it began without it."""
    parameters = Twin(result.case, result.experiment.seed).draw_parameters(result.case.members)
    return np.array([member["left_height"] == 0 for member in parameters])
