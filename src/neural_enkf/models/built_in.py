"""The built-in flows as models. A state's array is (variable, [y,] x), with NaN in the solids."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.laws.declared import Declared
from neural_enkf.ensembles.laws.quantities import Quantity, field_itself, gas_quantities
from neural_enkf.errors import InputError
from neural_enkf.models.flow_settings import Flow
from neural_enkf.models.flows.boundaries import Domain, Watch
from neural_enkf.models.flows.burgers import advance_burgers
from neural_enkf.models.flows.euler import advance_euler
from neural_enkf.models.flows.riemann import solve_riemann
from neural_enkf.models.flows.shallow_water import advance_water
from neural_enkf.models.grids import BuiltIn, is_whole
from neural_enkf.models.protocol import TRUTH, BareFields, Model, OnStart, State, Step
from neural_enkf.models.water_settings import Water
from neural_enkf.sensors.observations import Operator, weighted_sensors
from neural_enkf.sensors.places import Places
from neural_enkf.sensors.reader import StateReader
from neural_enkf.sensors.tables.probe_files import Samples

Parameters = Mapping[str, float]
EXACT_SAMPLES = 50  # for each reading of an exact solution, whose shock is a jump


class BuiltInModel(Model):
    """A flow on a uniform grid. Its members pass between cycles in float32, as they are stored.

    Attributes:
        axes: The cells' centres along each axis, x first.
        spacing: The cells' size along each axis.
        mesh: The coordinates of all cells, with the shape (axis, [y,] x).
        domain: The grid's ends and solids.
    """

    def __init__(self, settings: BuiltIn) -> None:
        super().__init__()
        self.axes = settings.cells.axes
        self.spacing = settings.cells.spacing
        self.mesh = np.array(np.meshgrid(*self.axes))
        self.domain = Domain(settings.solid, settings.ends)
        self._names = list(settings.units)
        space = tuple("xy"[: len(self.axes)])
        fields = {}
        for name, unit in settings.units.items():
            fields[name] = (space[::-1], self.mesh[0], {"units": unit} if unit else {})
        of_axes = {"units": settings.length_unit} if settings.length_unit else {}
        coordinates = {name: (name, axis, of_axes) for name, axis in zip(space, self.axes, strict=True)}
        self._form = xr.Dataset(fields, coordinates)
        self._probes: dict[int | None, _Probes] = {}  # by member, or under None if all members have the same

    @abstractmethod
    def initial(self, parameters: Parameters) -> np.ndarray:
        """Return the fields that a member with these parameters starts from."""

    @abstractmethod
    def moved(self, values: np.ndarray, step: Step, watch: Watch) -> np.ndarray:
        """Return the fields at the step's end, and fill in the `watch`. The `values` at its start stay."""

    def first_state(self, step: Step) -> State:
        return State(BareFields(self.initial(step.parameters), self._form))

    def advance(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        precision = np.float64 if step.member == TRUTH else np.float32
        if state is None:
            values = self.initial(step.parameters).astype(precision)
        elif isinstance(state.content, BareFields):
            values = state.content.values
        else:
            values = np.array([state.dataset.variables[name].values for name in self._names])
        if not step.stops:
            return State(BareFields(self.moved(values, step, Watch()).astype(precision), self._form))
        probes = self._probes_for(step, values)
        if probes.reader.functions:
            last, samples = self._moved_by_stops(values, step, probes)
        else:
            last, samples = self._moved_and_probed(values, step, probes)
        return State(BareFields(last.astype(precision), self._form), samples=samples)

    def _moved_and_probed(
        self, values: np.ndarray, step: Step, probes: "_Probes"
    ) -> tuple[np.ndarray, Samples]:
        """Return the fields at the step's end, and what the probes read at each of the solver's steps."""
        watch = Watch(probes.cells)
        last = self.moved(values, step, watch)
        return last, (step.start + watch.times, probes.operator.apply(watch.values))

    def _moved_by_stops(
        self, values: np.ndarray, step: Step, probes: "_Probes"
    ) -> tuple[np.ndarray, Samples]:
        """Return the same with the user's functions, which need the whole state, and so halt the solver.

        They are read at the start and at each stop, and are taken to be linear between those.
        """
        reader = probes.reader
        halts = [step.start, *step.stops]
        of_functions = [reader.read_functions(self._dataset(values))]
        times: list[np.ndarray] = []
        of_fields = []
        for start, end in pairwise(halts):
            leg = step._replace(start=start, end=end, stops=(end,))
            values, (leg_times, probed) = self._moved_and_probed(values, leg, probes)
            of_functions.append(reader.read_functions(self._dataset(values)))
            leg_times[-1] = end  # without the rounding of the solver's steps
            first_new = 1 if times else 0  # each leg starts with the last one's end
            times.append(leg_times[first_new:])
            of_fields.append(probed[first_new:])

        all_times = np.concatenate(times)
        between_stops = [np.interp(all_times, halts, trace) for trace in np.transpose(of_functions)]
        return values, (all_times, reader.joined(np.concatenate(of_fields), np.transpose(between_stops)))

    def _dataset(self, values: np.ndarray) -> xr.Dataset:
        return State(BareFields(values, self._form)).dataset

    def _probes_for(self, step: Step, values: np.ndarray) -> "_Probes":
        key = step.member if step.places else None
        probes = self._probes.get(key)
        if probes is None or probes.places != step.places:
            probes = self._new_probes(step, values)
            self._probes[key] = probes
        return probes

    def _new_probes(self, step: Step, values: np.ndarray) -> "_Probes":
        reader = self.reader_for(step, self._dataset(values))
        cells = next(iter(reader.nodes.values()))  # all fields stand on the same cells
        sensors = reader.placed.observations.operator.probes
        assert sensors
        observed = compress(reader.observed, reader.sensors.read_fields)
        variables = np.array([self._names.index(name) for name in observed], int)
        return _Probes(cells, weighted_sensors(variables, *sensors.stencils), reader, step.places)


class _Probes(NamedTuple):
    """The way from a solver's cells to the readings of the sensors of fields.

    Attributes:
        cells: The cells that the solver must watch.
        operator: It maps their values to the readings.
        reader: It has placed the sensors.
        places: The member's own places, for which all this holds.
    """

    cells: np.ndarray
    operator: Operator
    reader: StateReader
    places: Places


class FlowModel(BuiltInModel):
    """A gas, Burgers' equation, or a profile that does not move.

    These are the flows on which filters are compared, so no analysis of them is mended.

    Args:
        flow: The flow's settings.
        exact_truth: Whether the true run is the exact solution of a shock tube.
        interval: The time between two analyses, if it is constant.
    """

    def __init__(self, flow: Flow, exact_truth: bool = False, interval: float | None = None) -> None:
        super().__init__(flow)
        self.flow = flow
        self.exact_truth = exact_truth
        self.interval = interval or 0.0
        self.declared = Declared(flow.variables, flow.floors)
        periodic = {}
        for name, axis, spacing, ends in zip("xy", self.axes, self.spacing, flow.ends, strict=False):
            if "periodic" in ends:
                periodic[name] = axis.size * spacing  # on nodes, the ring has one more cell than the grid
        positive = [
            name for name, is_positive in zip(flow.variables, flow.positive, strict=True) if is_positive
        ]
        self.options = StateOptions(positive=positive, periodic=periodic)

    def initial(self, parameters: Parameters) -> np.ndarray:
        of_start = {name: value for name, value in parameters.items() if name != "gamma"}
        return np.where(self.domain.solid, np.nan, self.flow.start.fields(*self.mesh, **of_start))

    def starting_fields(self, parameters: Parameters) -> dict[str, np.ndarray]:
        """The paper's figures show the start."""
        return dict(zip(self.flow.variables, self.initial(parameters), strict=True))

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        if not self.flow.gas:
            return [field_itself(name) for name in self.flow.variables]
        momenta = [f"momentum along {axis}" for axis in "xy"[: len(self.axes)]]
        return gas_quantities(self.flow.variables, ("mass", *momenta, "energy"), parameters["gamma"])

    def moved(self, values: np.ndarray, step: Step, watch: Watch) -> np.ndarray:
        if step.member == TRUTH and self.exact_truth:
            return self._exact_step(step, watch)
        solver = self.flow.solver
        if solver is None:
            return values
        time_step = solver.time_step
        count = (step.end - step.start) / time_step
        if is_whole(count) and count > 0.5:
            steps = round(count)
        else:
            steps = math.ceil(count)
            time_step *= count / steps
        if self.flow.start.equations == "burgers":
            return advance_burgers(values[0], self.spacing[0], time_step, steps, watch)[None]
        return advance_euler(
            values,
            self.spacing,
            time_step,
            steps,
            gamma=step.parameters["gamma"],
            flux=solver.flux,
            limiter=solver.limiter,
            domain=self.domain,
            watch=watch,
        )

    def exact(self, parameters: Mapping[str, float | np.ndarray], x: np.ndarray, time: float) -> np.ndarray:
        """Return the shock tube's exact solution. Parameters that are arrays broadcast against x."""
        left = np.broadcast_arrays(*(parameters[f"{name}_left"] for name in self.flow.variables))
        right = np.broadcast_arrays(*(parameters[f"{name}_right"] for name in self.flow.variables))
        distance = np.asarray(x - parameters["diaphragm"])
        return solve_riemann(left, right, distance, time, float(parameters["gamma"]))

    def _exact_step(self, step: Step, watch: Watch) -> np.ndarray:
        if step.stops:
            # The solution depends on distance over time alone, so all samples come from one call.
            watch.times = np.linspace(0, step.end - step.start, 2 + EXACT_SAMPLES * len(step.stops))
            distances = self.axes[0][watch.cells] - step.parameters["diaphragm"]
            speeds = distances / (step.start + watch.times[:, None] + 1e-300)
            centred = step.parameters | {"diaphragm": 0}
            watch.values = self.exact(centred, speeds.clip(-1e9, 1e9), 1).swapaxes(0, 1)
        unrounded_end = step.cycle * self.interval
        end = unrounded_end if math.isclose(unrounded_end, step.end) else step.end
        return self.exact(step.parameters, self.axes[0], end)


class WaterModel(BuiltInModel):
    """A dam break in a channel, with the depth and the two velocities as its fields.

    Args:
        settings: The channel's settings.
        source: Where they were given, for messages.
    """

    options = StateOptions(positive=["h"])

    def __init__(self, settings: Water, source: object) -> None:
        super().__init__(settings)
        for index, corners in enumerate(settings.water.solids):
            if not settings.covered_by(corners, self.mesh).any():
                raise InputError(f"{source}: water.solids.{index}: holds the centre of no cell")
        self.channel = settings.water
        self.bed = np.interp(self.mesh[1], *np.transpose(self.channel.bed))

    def initial(self, parameters: Parameters) -> np.ndarray:
        share_behind_gate = np.clip(0.5 + (self.channel.gate - self.axes[0]) / self.spacing[0], 0, 1)
        upstream = np.maximum(parameters["level"] - self.bed, 0)
        downstream = np.maximum(self.channel.tailwater - self.bed, 0)
        depth = downstream + share_behind_gate * (upstream - downstream)
        return np.array([depth, np.zeros_like(depth), np.zeros_like(depth)])

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        return [field_itself("h", "volume")]

    def moved(self, values: np.ndarray, step: Step, watch: Watch) -> np.ndarray:
        duration = step.end - step.start
        manning = step.parameters["manning"]
        return advance_water(values, self.bed, self.spacing, duration, manning, self.domain, watch)
