"""Write a run's parameters.nc, in the layout that ArviZ opens."""

from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.runs.results import Result
from neural_enkf.support.atomic import atomic_path

DIMENSIONS = ("chain", "draw")


def write_parameter_file(result: Result, path: Path) -> None:
    """Write the estimated parameters before the first analysis and after the last, as one chain each."""
    groups = {
        "posterior": _draws(result, cycle=-1, stage="analysis"),
        "prior": _draws(result, cycle=0, stage="forecast"),
    }
    with atomic_path(path) as partial:
        xr.DataTree.from_dict(groups).to_netcdf(partial, engine="netcdf4")


def _draws(result: Result, cycle: int, stage: str) -> xr.Dataset:
    """Return a draw for each member that is left at this stage of the cycle with this index."""
    states = result.states
    members = states[result.estimated].isel(cycle=cycle).sel(stage=stage).dropna("member")
    variables = {}
    for name in result.estimated:
        stored_name = f"{name}_" if name in DIMENSIONS else name
        variables[stored_name] = (DIMENSIONS, members[name].values[None])
    coordinates = {"chain": [0], "draw": np.arange(members.sizes["member"])}
    attributes = {key: states.attrs[key] for key in ("case", "method", "seed", "status")}
    return xr.Dataset(variables, coordinates, {"inference_library": "neural-enkf", **attributes})
