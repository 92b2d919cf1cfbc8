"""A gas in a tube, as a model."""

from functools import lru_cache

import numpy as np
from scipy.constants import gas_constant

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.models.built_in import BuiltInModel, Parameters
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.models.flows.tube import Pipe, advance_tube
from neural_enkf.models.protocol import Step
from neural_enkf.models.tube_settings import Tube

SLICES = 16  # of a cell, over which the bore and the fills are averaged
REMEMBERED_PIPES = 1024  # members, for each of which the pipe is worked out once and not in each window


def _number(value: float | str, parameters: Parameters) -> float:
    """Return a setting that is a number, or the name of a parameter."""
    return parameters[value] if isinstance(value, str) else value


class TubeModel(BuiltInModel):
    """A tube of several sections, each filled with a gas of its own.

    Its fields are T, u and p, and also the gas constant R and the heat capacity cv if the gases differ.
    """

    def __init__(self, settings: Tube) -> None:
        super().__init__(settings)
        self.tube = settings.tube
        self.field_count = len(settings.units)
        self.options = StateOptions(positive=[name for name in settings.units if name != "u"])
        self._pipe = lru_cache(REMEMBERED_PIPES)(self._new_pipe)

        sections = self.tube.sections
        x = (np.arange(self.tube.cells * SLICES) + 0.5) * self.spacing[0] / SLICES
        starts = np.cumsum([0, *(section.length for section in sections[:-1])])
        section_of = np.searchsorted(starts, x, "right") - 1
        diameters = [section.diameters(x[section_of == i] - starts[i]) for i, section in enumerate(sections)]
        bore, insert = np.hstack(diameters)
        areas = np.pi / 4 * (bore**2 - insert**2)
        perimeters = np.pi * (bore + insert)
        self.areas = areas.reshape(-1, SLICES).mean(axis=1)
        self.hydraulic_diameters = 4 * self.areas / perimeters.reshape(-1, SLICES).mean(axis=1)
        inner_faces = np.sqrt(areas[SLICES - 1 : -1 : SLICES] * areas[SLICES::SLICES])
        self.faces = np.r_[areas[0], inner_faces, areas[-1]]
        is_in_section = section_of == np.arange(len(sections))[:, None]
        volumes = (areas * is_in_section).reshape(len(sections), -1, SLICES).sum(axis=2)
        self.shares = volumes / volumes.sum(axis=0)  # of each cell's volume, as (section, cell)

    def initial(self, parameters: Parameters) -> np.ndarray:
        temperature, velocity, pressure, gas_constants, heat_capacities = self._fills(parameters).T
        masses = self.shares * (pressure / (gas_constants * temperature))[:, None]
        density = masses.sum(axis=0)
        u, constant, cv = np.array([velocity, gas_constants, heat_capacities]) @ masses / density
        p = pressure @ self.shares
        return np.array([p / (density * constant), u, p, constant, cv])[: self.field_count]

    def moved(self, values: np.ndarray, step: Step, watch: Watch) -> np.ndarray:
        pipe, first_fill = self._pipe(tuple(step.parameters.items()))
        state = np.empty((len(first_fill), self.tube.cells))
        state[: self.field_count] = values
        state[self.field_count :] = first_fill[self.field_count :, None]  # there is only one gas
        return advance_tube(state, pipe, step.end - step.start, watch)[: self.field_count]

    def _fills(self, parameters: Parameters) -> np.ndarray:
        """Return each section's T, u, p, R and cv, with the shape (section, variable)."""
        fills = []
        for section in self.tube.sections:
            temperature = _number(section.temperature, parameters)
            velocity = _number(section.velocity, parameters)
            pressure = _number(section.pressure, parameters)
            gamma = _number(section.gas.gamma, parameters)
            constant = gas_constant / section.gas.molar_mass
            fills.append([temperature, velocity, pressure, constant, constant / (gamma - 1)])
        return np.array(fills)

    def _new_pipe(self, named_values: tuple[tuple[str, float], ...]) -> tuple[Pipe, np.ndarray]:
        """Return the pipe of a member with these parameters, and the fill of its first section."""
        parameters = dict(named_values)
        tube = self.tube
        fills = self._fills(parameters)
        is_open = np.array(tube.ends) == "open"
        pipe = Pipe(
            spacing=self.spacing[0],
            faces=self.faces,
            areas=self.areas,
            diameters=self.hydraulic_diameters,
            wall_temperatures=fills[:, 0] @ self.shares,
            outside=np.where(is_open[:, None], fills[[0, -1]], np.nan),
            viscosity=tube.sections[-1].gas.viscosity,
            darcy=np.nan if tube.darcy is None else float(_number(tube.darcy, parameters)),
            friction=float(_number(tube.friction, parameters)),
            heat_loss=float(_number(tube.heat_loss, parameters)),
        )
        return pipe, fills[0]
