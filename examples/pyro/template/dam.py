"""A dam break in pyro's shallow water, as a program that restarts from a file, which pyro's own cannot.

dam.py start POSITION HEIGHT, or dam.py advance SECONDS. The state is state.nc.
"""

import sys

import numpy as np
import xarray as xr

X = (np.arange(128) + 0.5) / 128


def dam(position: float, height: float) -> xr.Dataset:
    depth = np.where(position > X, height, 0.2)
    return xr.Dataset({"depth": ("x", depth), "velocity": ("x", 0 * X)}, {"x": X})


def advance(state: xr.Dataset, seconds: float) -> xr.Dataset:
    from pyro import Pyro

    solver = Pyro("swe")
    options = {"mesh.nx": X.size, "mesh.ny": 4, "driver.tmax": seconds, "driver.init_tstep_factor": 1.0}
    solver.initialize_problem("dam", inputs_dict=options)
    # pyro's grid is 2D, so the profile is repeated across a narrow channel.
    depth, discharge = solver.get_var("height").v(), solver.get_var("x-momentum").v()
    depth[:] = state.depth.values[:, None]
    discharge[:] = (state.depth * state.velocity).values[:, None]
    while not solver.sim.finished():
        solver.single_step()
    return state.copy(data={"depth": np.array(depth[:, 0]), "velocity": np.array(discharge / depth)[:, 0]})


if __name__ == "__main__":
    numbers = map(float, sys.argv[2:])
    state = dam(*numbers) if sys.argv[1] == "start" else advance(xr.load_dataset("state.nc"), *numbers)
    state.to_netcdf("state.nc")
