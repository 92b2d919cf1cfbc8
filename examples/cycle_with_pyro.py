"""Cycle the filter with a solver that we did not write: a dam break in pyro's shallow water.

Needs pyro-hydro, which `make setup` installs. With your own solver, replace `dam` and `advance`.
"""

import contextlib
import tempfile

import numpy as np
import pandas as pd
import xarray as xr
from pyro import Pyro

import neural_enkf

CELLS, MEMBERS, CYCLES, INTERVAL = 128, 30, 3, 0.06
X = (np.arange(CELLS) + 0.5) / CELLS
GAUGES = (np.arange(12) + 0.5) / 12


def dam(position: float, height: float) -> xr.Dataset:
    depth = np.where(position > X, height, 0.2)
    return xr.Dataset({"depth": ("x", depth), "velocity": ("x", 0 * X)}, {"x": X})


def advance(state: xr.Dataset) -> xr.Dataset:
    solver = Pyro("swe")
    options = {"mesh.nx": CELLS, "mesh.ny": 4, "driver.tmax": INTERVAL, "driver.init_tstep_factor": 1.0}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):  # pyro leaves a file behind
        solver.initialize_problem("dam", inputs_dict=options)
    # pyro's grid is 2D, so the profile is repeated across a narrow channel.
    depth, discharge = solver.get_var("height").v(), solver.get_var("x-momentum").v()
    depth[:] = state.depth.values[:, None]
    discharge[:] = (state.depth * state.velocity).values[:, None]
    while not solver.sim.finished():
        solver.single_step()
    return state.copy(data={"depth": np.array(depth[:, 0]), "velocity": np.array(discharge / depth)[:, 0]})


def main() -> None:
    random = np.random.default_rng(0)
    truth = dam(0.47, 1.0)
    members = [dam(random.normal(0.55, 0.07), random.normal(1.05, 0.08)) for _ in range(MEMBERS)]
    warm_start = neural_enkf.WarmStart()
    for cycle in range(1, CYCLES + 1):
        truth = advance(truth)
        forecast = xr.concat([advance(member) for member in members], "member")
        readings = truth.depth.interp(x=GAUGES).values * random.normal(1, 0.03, GAUGES.size)
        table = pd.DataFrame({"x": GAUGES, "variable": "depth", "value": readings, "sigma": 0.03 * readings})

        analysis = neural_enkf.analyse(forecast, table, positive=["depth"], warm_start=warm_start)

        members = [analysis.isel(member=member) for member in range(MEMBERS)]
        before, after = (
            np.sqrt(((e.depth.mean("member") - truth.depth) ** 2).mean()) for e in (forecast, analysis)
        )
        print(f"cycle {cycle}: RMSE of the depth {before:.4f} before, {after:.4f} after")


if __name__ == "__main__":
    main()
