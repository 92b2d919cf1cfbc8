"""Figures 13 to 15: the blast wave."""

from functools import partial

from matplotlib.figure import Figure

from neural_enkf.reports.pictures import panels
from neural_enkf.runs.results import Result


def _fields(variable: str, result: Result) -> Figure:
    analyses = [(int(cycle), "analysis") for cycle in result.states.cycle]
    return panels.maps_over_time(result, variable, [(0, "forecast"), (1, "forecast"), *analyses])


pressure, velocity, density = (partial(_fields, variable) for variable in ("p", "u", "rho"))
