"""The built-in flows as models. A state's array is (variable, [y,] x), with NaN in the solids."""

import math
from abc import abstractmethod
from collections.abc import Mapping

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.laws.declared import Declared
from neural_enkf.errors import InputError
from neural_enkf.models.flow_settings import Flow
from neural_enkf.models.flows.boundaries import Domain, Watch
from neural_enkf.models.flows.burgers import advance_burgers
from neural_enkf.models.flows.euler import advance_euler
from neural_enkf.models.flows.riemann import solve_riemann
from neural_enkf.models.flows.shallow_water import advance_water
from neural_enkf.models.grids import BuiltIn, is_whole
from neural_enkf.models.protocol import TRUTH, Model, OnStart, State, Step
from neural_enkf.models.water_settings import Water

Parameters = Mapping[str, float]
EXACT_SAMPLES = 50  # per reading, as an exact shock is a jump


class BuiltInModel(Model):
    """Members pass between cycles in float32, as they are stored."""

    def __init__(self, settings: BuiltIn) -> None:
        super().__init__()
        self.axes, self.spacing = settings.cells.axes, settings.cells.spacing
        self.mesh, self.domain = np.array(np.meshgrid(*self.axes)), Domain(settings.solid, settings.ends)
        space = tuple("xy"[: len(self.axes)])
        fields = {
            name: (space[::-1], self.mesh[0], {"units": unit} if unit else {})
            for name, unit in settings.units.items()
        }
        self._form = xr.Dataset(fields, dict(zip(space, self.axes, strict=True)))

    @abstractmethod
    def initial(self, parameters: Parameters) -> np.ndarray: ...

    @abstractmethod
    def moved(self, values: np.ndarray, step: Step, watch: Watch) -> np.ndarray: ...

    def advance(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        kind = np.float64 if step.member == TRUTH else np.float32
        if state:
            values = np.array([state.dataset.variables[name].values for name in self._form])
        else:
            values = self.initial(step.parameters).astype(kind)
        if not step.stops:
            return State(self._dataset(self.moved(values, step, Watch()).astype(kind)))
        sensors = self.sensors_in(self._dataset(values))
        operator, link = sensors.sensors.observations.operator, sensors.problem.state.links[0]
        last = self.moved(values, step, watch := Watch(link.sources[operator.points]))
        order = [list(self._form).index(field.name) for field in sensors.problem.state.fields]
        samples = step.start + watch.times, operator.apply(watch.values[:, order])
        return State(self._dataset(last.astype(kind)), samples=samples)

    def _dataset(self, values: np.ndarray) -> xr.Dataset:
        return self._form.copy(data=dict(zip(self._form, values, strict=True)))


class FlowModel(BuiltInModel):
    """A gas, Burgers' equation, or a profile that does not move."""

    def __init__(self, flow: Flow, exact_truth: bool = False, interval: float | None = None) -> None:
        super().__init__(flow)
        self.flow, self.exact_truth, self.declared = flow, exact_truth, Declared(flow.variables, flow.floors)
        self.interval = interval or 0.0
        # On nodes, the solver's ring has one more cell than the grid.
        rings = zip("xy", self.axes, self.spacing, flow.ends, strict=False)
        self.options = StateOptions(
            positive=np.array(flow.variables)[list(flow.positive)].tolist(),
            periodic={name: axis.size * cell for name, axis, cell, ends in rings if "periodic" in ends},
        )

    def initial(self, parameters: Parameters) -> np.ndarray:
        own = {name: value for name, value in parameters.items() if name != "gamma"}
        return np.where(self.domain.solid, np.nan, self.flow.start.fields(*self.mesh, **own))

    def moved(self, values: np.ndarray, step: Step, watch: Watch) -> np.ndarray:
        if step.member == TRUTH and self.exact_truth:
            if watch.cells.size:
                watch.times = np.linspace(0, step.end - step.start, 2 + EXACT_SAMPLES * len(step.stops))
                speeds = (self.axes[0][watch.cells] - step.parameters["diaphragm"]) / (
                    step.start + watch.times[:, None] + 1e-300
                )
                watch.values = self.exact(
                    step.parameters | {"diaphragm": 0}, speeds.clip(-1e9, 1e9), 1
                ).swapaxes(0, 1)
            unrounded = step.cycle * self.interval
            return self.exact(
                step.parameters, self.axes[0], unrounded if math.isclose(unrounded, step.end) else step.end
            )
        if (solver := self.flow.solver) is None:
            return values
        time_step, count = solver.time_step, (step.end - step.start) / solver.time_step
        if is_whole(count) and count > 0.5:
            steps = round(count)
        else:
            steps = math.ceil(count)
            time_step *= count / steps
        if self.flow.start.equations == "burgers":
            return advance_burgers(values[0], self.spacing[0], time_step, steps, watch)[None]
        scheme = solver.model_dump(include={"flux", "limiter"})
        return advance_euler(
            values,
            self.spacing,
            time_step,
            steps,
            gamma=step.parameters["gamma"],
            domain=self.domain,
            watch=watch,
            **scheme,
        )

    def exact(self, parameters: Mapping[str, float | np.ndarray], x: np.ndarray, time: float) -> np.ndarray:
        """The shock tube's exact solution. Parameters that are arrays broadcast against x."""
        left, right = (
            np.broadcast_arrays(*(parameters[f"{name}_{side}"] for name in self.flow.variables))
            for side in ("left", "right")
        )
        return solve_riemann(
            left, right, np.asarray(x - parameters["diaphragm"]), time, float(parameters["gamma"])
        )


class WaterModel(BuiltInModel):
    options = StateOptions(positive=["h"])

    def __init__(self, settings: Water, source: object) -> None:
        super().__init__(settings)
        for index, corners in enumerate(settings.water.solids):
            if not settings.covered_by(corners, self.mesh).any():
                raise InputError(f"{source}: water.solids.{index}: holds the centre of no cell")
        self.channel = settings.water
        self.bed = np.interp(self.mesh[1], *np.transpose(self.channel.bed))

    def initial(self, parameters: Parameters) -> np.ndarray:
        behind = np.clip(0.5 + (self.channel.gate - self.axes[0]) / self.spacing[0], 0, 1)
        high, low = (np.maximum(top - self.bed, 0) for top in (parameters["level"], self.channel.tailwater))
        return np.array([low + behind * (high - low), 0 * low, 0 * low])

    def moved(self, values: np.ndarray, step: Step, watch: Watch) -> np.ndarray:
        duration, manning = step.end - step.start, step.parameters["manning"]
        return advance_water(values, self.bed, self.spacing, duration, manning, self.domain, watch)
