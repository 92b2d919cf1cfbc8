"""Figures 13 to 15: the blast wave."""

from matplotlib.figure import Figure

from neural_enkf.reports.pictures.benchmark_pictures import maps_over_time
from neural_enkf.runs.results import Result


def pressure(result: Result) -> Figure:
    """Draw the run's pressure over the cycles."""
    return _maps(result, "p")


def velocity(result: Result) -> Figure:
    """Draw the run's velocity along x over the cycles."""
    return _maps(result, "u")


def density(result: Result) -> Figure:
    """Draw the run's density over the cycles."""
    return _maps(result, "rho")


def _maps(result: Result, variable: str) -> Figure:
    """Draw the initial condition, the first forecast and every analysis."""
    analyses = [(int(cycle), "analysis") for cycle in result.states.cycle]
    return maps_over_time(result, variable, [(0, "forecast"), (1, "forecast"), *analyses])
