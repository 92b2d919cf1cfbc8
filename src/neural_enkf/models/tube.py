"""A gas in a tube, as a model."""

import numpy as np
from scipy.constants import gas_constant

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.models.built_in import BuiltInModel, Parameters
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.models.flows.tube import Pipe, advance_tube
from neural_enkf.models.protocol import Step
from neural_enkf.models.tube_settings import Tube

SLICES = 16  # of a cell, over which the bore and the fills are averaged


def _number(value: float | str, parameters: Parameters) -> float:
    return parameters[value] if isinstance(value, str) else value


class TubeModel(BuiltInModel):
    def __init__(self, settings: Tube) -> None:
        super().__init__(settings)
        self.tube, self.rows = settings.tube, len(settings.units)
        self.options = StateOptions(positive=[name for name in settings.units if name != "u"])
        x = (np.arange(self.tube.cells * SLICES) + 0.5) * self.spacing[0] / SLICES
        starts = np.cumsum([0, *(section.length for section in self.tube.sections[:-1])])
        which = np.searchsorted(starts, x, "right") - 1
        bore, insert = np.hstack(
            [
                section.diameters(x[which == index] - starts[index])
                for index, section in enumerate(self.tube.sections)
            ]
        )
        areas = np.pi / 4 * (bore**2 - insert**2)
        self.areas = areas.reshape(-1, SLICES).mean(axis=1)
        self.diameters = 4 * self.areas / (np.pi * (bore + insert)).reshape(-1, SLICES).mean(axis=1)
        self.faces = np.r_[
            areas[0], np.sqrt(areas[SLICES - 1 : -1 : SLICES] * areas[SLICES::SLICES]), areas[-1]
        ]
        volumes = (
            (areas * (which == np.arange(len(starts))[:, None])).reshape(len(starts), -1, SLICES).sum(axis=2)
        )
        self.shares = volumes / volumes.sum(axis=0)  # (section, cell)

    def _fills(self, parameters: Parameters) -> np.ndarray:
        """(section, variable)"""
        fills = []
        for section in self.tube.sections:
            given = (section.temperature, section.velocity, section.pressure, section.gas.gamma)
            *state, gamma = (_number(value, parameters) for value in given)
            constant = gas_constant / section.gas.molar_mass
            fills.append([*state, constant, constant / (gamma - 1)])
        return np.array(fills)

    def initial(self, parameters: Parameters) -> np.ndarray:
        temperature, velocity, pressure, constant, cv = self._fills(parameters).T
        masses = self.shares * (pressure / (constant * temperature))[:, None]
        u, constants, cvs = np.array([velocity, constant, cv]) @ masses / masses.sum(axis=0)
        p = pressure @ self.shares
        return np.array([p / (masses.sum(axis=0) * constants), u, p, constants, cvs])[: self.rows]

    def moved(self, values: np.ndarray, step: Step, watch: Watch) -> np.ndarray:
        fills, tube = self._fills(step.parameters), self.tube
        outside = np.where(np.array(tube.ends)[:, None] == "open", fills[[0, -1]], np.nan)
        wall = (np.nan if tube.darcy is None else tube.darcy, tube.friction, tube.heat_loss)
        darcy, friction, heat_loss = (float(_number(value, step.parameters)) for value in wall)
        shape = (self.spacing[0], self.faces, self.areas, self.diameters)
        pipe = Pipe(
            *shape,
            fills[:, 0] @ self.shares,
            outside,
            tube.sections[-1].gas.viscosity,
            darcy,
            friction,
            heat_loss,
        )
        whole = np.vstack([values, np.outer(fills[0, self.rows :], np.ones(tube.cells))])
        return advance_tube(whole, pipe, step.end - step.start, watch)[: self.rows]
