"""The cycles of a measured dam break, with the built-in shallow-water solver."""

import numpy as np
import xarray as xr

from neural_enkf.analyses.door import Outcome
from neural_enkf.analyses.problem import Problem
from neural_enkf.datasets.options import StateOptions
from neural_enkf.errors import DivergenceError, InputError
from neural_enkf.experiments.cycle import Record
from neural_enkf.experiments.measured_cycles import Advanced, MeasuredCycles
from neural_enkf.experiments.water_case import WaterExperiment
from neural_enkf.files.ensembles import Forecast
from neural_enkf.flows.shallow_water import advance_water
from neural_enkf.parallel import thread_map

UNITS = {"h": "m", "u": "m/s", "v": "m/s"}


class WaterCycles(MeasuredCycles):
    """States pass between cycles in float32, as stored, so a resumed run meets the same bits."""

    def __init__(self, experiment: WaterExperiment, threads: int) -> None:
        super().__init__(experiment, threads)
        self.channel = experiment.case.water
        self.domain = self.channel.domain()
        for index, corners in enumerate(self.channel.solids):
            if not self.channel.covered_by(corners).any():
                raise InputError(f"{experiment.source}: water.solids.{index}: holds the centre of no cell")

    def start(self) -> Record:
        states = [self.channel.at_rest(drawn["level"]) for drawn in self.estimates.drawn]
        return super().start() | {"water": np.array(states, np.float32)}

    def forecast(self, cycle: int, last: Record) -> Advanced:
        duration, bed = np.diff(self.times, prepend=0)[cycle - 1], self.channel.heights

        def advance(member: int) -> np.ndarray:
            manning = self.estimates.of_member(member, last["estimates"][-1])["manning"]
            try:
                return advance_water(
                    last["water"][member], bed, self.channel.spacing, duration, manning, self.domain
                )
            except DivergenceError as error:
                raise DivergenceError(f"forecast of member {member}: {error}") from error

        states = np.array(thread_map(advance, range(self.case.members), self.threads), np.float32)
        fields = {
            name: (["member", "y", "x"], states[:, index], {"units": unit})
            for index, (name, unit) in enumerate(UNITS.items())
        }
        dataset = xr.Dataset(fields, dict(zip("xy", self.channel.grid.axes, strict=True)))
        forecast, options = Forecast(dataset, "the water"), StateOptions(positive=["h"])
        return Advanced(
            Problem(forecast, self.series.sensors, options, lambda text: None), np.arange(len(states))
        )

    def keep(self, cycle: int, outcome: Outcome, numbers: np.ndarray) -> Record:
        return {"water": np.stack([outcome.dataset[name].values for name in UNITS], axis=1)}
