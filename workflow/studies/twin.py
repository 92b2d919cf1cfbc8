"""A benchmark's twin experiment as plain arrays: its prior, solver, truth and sensors."""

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
    """A benchmark's flow, with the members and the observations that a run with the same seed meets.

    One state is (variable, [y,] x), and the states of an ensemble are (member, variable, [y,] x).

    Attributes:
        case: The benchmark.
        seed: That of all random draws.
        cycles: The number of analyses.
        geometry: The grid.
        sensors: Their places, as (axis, sensor).
        operator: Maps an `Ensemble`'s fields to what the sensors read, as (member, sensor).
    """

    def __init__(self, case: Case, seed: int) -> None:
        assert case.truth and case.is_benchmark
        observations = case.observations
        has_exact_truth = case.truth.solution == "exact"
        super().__init__(case.flow, has_exact_truth, observations.interval)
        self.case = case
        self.seed = seed
        self.cycles = case.cycles

        axis_names = "xy"[: len(self.axes)]
        periods = [self.options.periodic.get(name) for name in axis_names]  # type: ignore[union-attr]
        self.geometry = Geometry.of_grid(self.axes, self.domain.solid, periods)

        self.sensors = self.flow.sensor_places(observations.sensors, observations.span)
        observed_variable = self.flow.variables.index(observations.variable)
        sensor_variables = np.full(self.sensors.shape[1], observed_variable)
        self.operator = weighted_sensors(sensor_variables, *grid_neighbours(self.geometry, self.sensors))

    def draw_parameters(
        self, members: int, prior: Mapping[str, Gaussian] | None = None
    ) -> list[dict[str, float]]:
        """Return the parameters of this many members. Those that are not drawn have their true values.

        Args:
            members: The number of members.
            prior: The distributions to draw from, if they are not the case's.
        """
        draws = draw(prior or self.case.prior, members, self.seed)
        return [self.case.true_values | drawn for drawn in draws]

    def initial_states(self, parameters: list[dict[str, float]]) -> np.ndarray:
        """Return the initial states of the members that have these parameters."""
        return np.array([self.initial(member) for member in parameters])

    def forecast(self, states: np.ndarray, duration: float) -> np.ndarray:
        """Return an ensemble's states after the solver has advanced them for this long."""
        step = Step(0, 1, 0, duration, self.flow.gas)
        return np.array([self.moved(state, step, Watch()) for state in states])

    def truths(self) -> Iterator[np.ndarray]:
        """Yield the true state at the start, and then at the end of each cycle."""
        parameters = self.case.true_values
        state = self.initial(parameters)
        yield state
        for cycle in range(1, self.cycles + 1):
            start = (cycle - 1) * self.interval
            end = cycle * self.interval
            state = self.moved(state, Step(TRUTH, cycle, start, end, parameters), Watch())
            yield state

    def observe(self, truth: np.ndarray, cycle: int) -> Observations:
        """Return what the sensors read of the true state, with the noise of the cycle of this number."""
        noise = self.case.observations.noise
        assert noise
        true_fields = self.as_ensemble(truth[None]).fields
        noiseless = self.operator(true_fields)[0]
        values, sigma = drawn_readings(noiseless, noise.sigma(noiseless), self.seed, cycle)
        return Observations(values, sigma, self.operator, self.sensors)

    def as_ensemble(self, states: np.ndarray) -> Ensemble:
        """Return the states as a method takes them, with fields of (member, variable, fluid point)."""
        members, variables = states.shape[:2]
        fields = self.geometry.without_solids(states.reshape(members, variables, -1))
        return Ensemble(fields, self.geometry, self.flow.positive)

    def sensitivity(self) -> list[tuple[float, np.ndarray, np.ndarray]]:
        """Run the paper's Appendix C: members from the case's `sensitivity` prior, with no assimilation.

        Returns:
            The time, the members' states and the true state: once for the start, and once for the end.
        """
        truths = list(self.truths())
        end_time = self.cycles * self.interval
        parameters = self.draw_parameters(self.case.members, self.case.sensitivity)
        initial = self.initial_states(parameters)
        final = self.forecast(initial, end_time)
        return [(0.0, initial, truths[0]), (end_time, final, truths[-1])]


def lacks_left_trapezoid(result: Result) -> np.ndarray:
    """Return, for each member of a run of Burgers' equation, whether it began without the left trapezoid."""
    twin = Twin(result.case, result.experiment.seed)
    parameters = twin.draw_parameters(result.case.members)
    return np.array([member["left_height"] == 0 for member in parameters])
