"""The world of a twin experiment: its grid, prior, solver, truth and sensors."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from neural_enkf.errors import DivergenceError
from neural_enkf.experiments.priors import Gaussian, draw
from neural_enkf.experiments.settings import Case
from neural_enkf.filters.ensemble import Ensemble
from neural_enkf.filters.geometry import Geometry
from neural_enkf.filters.observations import Observations, grid_neighbours, weighted_sensors
from neural_enkf.flows.boundaries import Domain
from neural_enkf.flows.burgers import advance_burgers
from neural_enkf.flows.euler import advance_euler
from neural_enkf.flows.riemann import solve_riemann
from neural_enkf.parallel import thread_map
from neural_enkf.randomness import generator


class Twin:
    """A state is (variable, [y,] x), and an ensemble has the member in front. Solid cells are NaN."""

    def __init__(self, case: Case, seed: int) -> None:
        self.case, self.seed = case, seed
        self.axes, lengths = case.grid.axes, np.subtract(case.grid.upper, case.grid.lower)
        self.spacing = list(lengths / case.grid.cells)
        self.mesh = np.array(np.meshgrid(*self.axes))
        self.domain = Domain(case.solid, case.ends)
        periods = [
            # On nodes, the solver's ring has one more cell than the grid.
            axis.size * spacing if "periodic" in ends else None
            for axis, spacing, ends in zip(self.axes, self.spacing, case.ends, strict=True)
        ]
        self.geometry = Geometry.of_grid(self.axes, self.domain.solid, periods)

        self.sensors = case.sensor_positions
        variables = np.full(self.sensors.shape[1], case.flow.variables.index(case.observations.variable))
        self.operator = weighted_sensors(variables, *grid_neighbours(self.geometry, self.sensors))

    def draw_parameters(
        self, members: int, prior: Mapping[str, Gaussian] | None = None
    ) -> list[dict[str, float]]:
        """Each member's parameters. Those without a prior are known, and the same for all."""
        return [
            self.case.truth.parameters | own for own in draw(prior or self.case.prior, members, self.seed)
        ]

    def initial_states(self, parameters: list[dict[str, float]]) -> np.ndarray:
        states = [
            self.case.flow.fields(*self.mesh, **{k: v for k, v in each.items() if k != "gamma"})
            for each in parameters
        ]
        return np.where(self.domain.solid, np.nan, states)

    def advance(self, state: np.ndarray, steps: int, gamma: float | None = None) -> np.ndarray:
        solver = self.case.solver
        if solver is None:
            return state
        if self.case.flow.equations == "burgers":
            return advance_burgers(state[0], self.spacing[0], solver.time_step, steps)[None]
        return advance_euler(
            state,
            self.spacing,
            solver.time_step,
            steps,
            gamma=gamma or solver.gamma,
            flux=solver.flux,
            limiter=solver.limiter,
            domain=self.domain,
        )

    def forecast(
        self, states: np.ndarray, steps: int, threads: int = 1, gammas: Sequence[float | None] = ()
    ) -> np.ndarray:
        def advance_member(member: int) -> np.ndarray:
            try:
                return self.advance(states[member], steps, gammas[member] if gammas else None)
            except DivergenceError as error:
                raise DivergenceError(f"forecast of member {member}: {error}") from error

        return np.array(thread_map(advance_member, range(len(states)), threads))

    def exact(self, parameters: Mapping[str, float | np.ndarray], x: np.ndarray, time: float) -> np.ndarray:
        """The shock tube's exact solution. Parameters that are arrays broadcast against x."""
        assert self.case.solver is not None
        left, right = (
            np.broadcast_arrays(*(parameters[f"{name}_{side}"] for name in self.case.flow.variables))
            for side in ("left", "right")
        )
        return solve_riemann(
            left, right, np.asarray(x - parameters["diaphragm"]), time, self.case.solver.gamma
        )

    def truths(self) -> Iterator[np.ndarray]:
        """The true state at the start, and then in each cycle."""
        parameters = self.case.truth.parameters
        state = self.initial_states([parameters])[0]
        yield state
        for cycle in range(1, self.case.cycles + 1):
            if self.case.truth.solution == "exact":
                state = self.exact(parameters, self.axes[0], cycle * self.case.interval)
            else:
                state = self.advance(state, self.case.steps_per_cycle)
            yield state

    def observe(self, truth: np.ndarray, cycle: int) -> Observations:
        noise = self.case.observations.noise
        clean = self.operator(self.as_ensemble(truth[None]).fields)[0]
        sigma = np.maximum(noise.relative * np.abs(clean) + noise.absolute, noise.minimum)
        values = generator(self.seed, "observations", cycle).normal(clean, sigma)
        return Observations(values, sigma, self.operator, self.sensors)

    def as_ensemble(self, states: np.ndarray) -> Ensemble:
        fields = self.geometry.without_solids(states.reshape(*states.shape[:2], -1))
        return Ensemble(fields, self.geometry, self.case.flow.positive)

    def as_states(self, fields: np.ndarray) -> np.ndarray:
        """From (..., point) back to the grid."""
        return self.geometry.with_solids(fields).reshape(*fields.shape[:-1], *self.mesh.shape[1:])
