"""A gas in a tube, or around the centre of a blast, as a model."""

from functools import lru_cache

import numpy as np
from scipy.constants import gas_constant

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.laws.quantities import NamedValues, Quantity
from neural_enkf.models.built_in import BuiltInModel, Parameters
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.models.flows.tube import ORIFICE, Pipe, advance_tube
from neural_enkf.models.protocol import Step
from neural_enkf.models.tube_geometry import Geometry, geometry_of
from neural_enkf.models.tube_settings import Tube, number_of

ROOM = 1e9  # the area of the room beyond a vented end, over the bore's
REMEMBERED_PIPES = 1024  # members, for each of which the pipe is worked out once and not in each window


class TubeModel(BuiltInModel):
    """A tube of several sections, each filled with a gas of its own.

    Its fields are T, u and p, and also the gas constant R and the heat capacity cv if the gases differ.
    """

    def __init__(self, settings: Tube) -> None:
        super().__init__(settings)
        self.settings = settings
        self.tube = settings.tube
        self.field_count = len(settings.units)
        self.options = StateOptions(positive=[name for name in settings.units if name != "u"])
        self._pipe = lru_cache(REMEMBERED_PIPES)(self._new_pipe)
        self._geometry = lru_cache(REMEMBERED_PIPES)(self._new_geometry)
        sizes = [size for section in self.tube.sections for size in (section.length, *section.bore)]
        self._size_names = [size for size in sizes if isinstance(size, str)]

    def geometry(self, parameters: Parameters) -> Geometry:
        """Return a member's cells. Members with the same lengths and bores share them."""
        return self._geometry(tuple(parameters[name] for name in self._size_names))

    def initial(self, parameters: Parameters) -> np.ndarray:
        shares = self.geometry(parameters).shares
        temperature, velocity, pressure, gas_constants, heat_capacities = self._fills(parameters).T
        masses = shares * (pressure / (gas_constants * temperature))[:, None]
        density = masses.sum(axis=0)
        u, constant = np.array([velocity, gas_constants]) @ masses / density
        capacities = heat_capacities / gas_constants  # the internal energy per volume, over the pressure
        capacity = capacities @ shares
        p = ((pressure * capacities) @ shares + self._added_energy(parameters)) / capacity
        return np.array([p / (density * constant), u, p, constant, capacity * constant])[: self.field_count]

    def moved(self, values: np.ndarray, step: Step, watch: Watch) -> np.ndarray:
        pipe, first_fill = self._pipe(tuple(step.parameters.items()))
        state = np.empty((len(first_fill), self.tube.cells))
        state[: self.field_count] = values
        state[self.field_count :] = first_fill[self.field_count :, None]  # there is only one gas
        return advance_tube(state, pipe, step.start, step.end, watch)[: self.field_count]

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        """The mass gives way by the temperature, so that restoring it leaves the pressure as it is."""
        pipe, first_fill = self._pipe(tuple(parameters.items()))
        *_, first_constant, first_capacity = first_fill
        fields = tuple(self.settings.units)

        def mass(values: NamedValues) -> np.ndarray:
            return values["p"] / (values.get("R", first_constant) * values["T"])

        def energy(values: NamedValues) -> np.ndarray:
            return mass(values) * (values.get("cv", first_capacity) * values["T"] + values["u"] ** 2 / 2)

        return [
            Quantity("mass", "T", fields, mass, pipe.volumes),
            Quantity("energy", "p", fields, energy, pipe.volumes),
        ]

    def _added_energy(self, parameters: Parameters) -> np.ndarray:
        """Return the energy per volume that the sections' `energy` puts into each cell."""
        geometry = self.geometry(parameters)
        added = np.zeros(self.tube.cells)
        for index, section in enumerate(self.tube.sections):
            if not section.energy:
                continue
            shares = geometry.shares[index]
            energy = number_of(section.energy, parameters)
            if shares.any():
                added += energy * shares / (shares @ geometry.volumes)
            else:  # the section is thinner than the slices of a tube's cell
                cell = np.abs(self.axes[0] - self.settings.bounds[index]).argmin()
                added[cell] += energy / geometry.volumes[cell]
        return added

    def _fills(self, parameters: Parameters) -> np.ndarray:
        """Return each section's T, u, p, R and cv, with the shape (section, variable)."""
        fills = []
        for section in self.tube.sections:
            temperature = number_of(section.temperature, parameters)
            velocity = number_of(section.velocity, parameters)
            pressure = number_of(section.pressure, parameters)
            gamma = number_of(section.gas.gamma, parameters)
            constant = gas_constant / section.gas.molar_mass
            fills.append([temperature, velocity, pressure, constant, constant / (gamma - 1)])
        return np.array(fills)

    def _orifices(self, geometry: Geometry, parameters: Parameters) -> np.ndarray:
        """Return a member's diaphragms and vented ends, as records of the type `ORIFICE`."""
        orifices = []
        for index, face in self.settings.diaphragm_faces.items():
            section = self.tube.sections[index]
            below, above = geometry.sides[:, face]
            throat = number_of(section.open_share, parameters) * min(below, above)
            orifices.append((face, below, above, throat, number_of(section.opening_time, parameters)))

        first_end, last_end = self.tube.ends
        if first_end == "vented":
            area = geometry.faces[0]
            orifices.append((0, ROOM * area, area, area, 0.0))
        if last_end == "vented":
            area = geometry.faces[-1]
            orifices.append((self.tube.cells, area, ROOM * area, area, 0.0))
        return np.array(orifices, ORIFICE)

    def _new_geometry(self, sizes: tuple[float, ...]) -> Geometry:
        return geometry_of(self.settings, dict(zip(self._size_names, sizes, strict=True)))

    def _new_pipe(self, named_values: tuple[tuple[str, float], ...]) -> tuple[Pipe, np.ndarray]:
        """Return the pipe of a member with these parameters, and the fill of its first section."""
        parameters = dict(named_values)
        tube = self.tube
        fills = self._fills(parameters)
        ends = np.array(tube.ends)
        outside = fills[[0, -1]]
        outside[ends == "vented", 1] = 0  # the room's gas is at rest
        outside[ends == "closed"] = np.nan
        geometry = self.geometry(parameters)
        orifices = self._orifices(geometry, parameters)
        faces = geometry.faces.copy()
        faces[orifices["face"]] = 0
        has_wall = tube.shape == "tube"
        pipe = Pipe(
            reach=geometry.reach,
            faces=faces,
            orifices=orifices,
            volumes=geometry.volumes,
            diameters=geometry.diameters,
            wall_temperatures=fills[:, 0] @ geometry.shares,
            outside=outside,
            viscosity=tube.sections[-1].gas.viscosity,
            darcy=np.nan if tube.darcy is None else number_of(tube.darcy, parameters),
            friction=number_of(tube.friction, parameters) if has_wall else 0.0,
            heat_loss=number_of(tube.heat_loss, parameters) if has_wall else 0.0,
            has_fireball=any(section.energy for section in tube.sections) and not has_wall,
        )
        return pipe, fills[0]
