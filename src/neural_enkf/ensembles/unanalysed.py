"""What differs between the members and is not analysed, and what a restart would make of it."""

import math

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.shared import differs
from neural_enkf.ensembles.datasets.times import is_time
from neural_enkf.ensembles.formats.conventions import is_real, marks_members, physical, stale_fluxes
from neural_enkf.ensembles.formats.outputs import FILE_NAMES
from neural_enkf.ensembles.problem import Problem

COMPARED_NODES = 1_000_000
STALE_FLUX = "keeps the forecast's fluxes; delete it before a restart"


def not_analysed(problem: Problem) -> list[str]:
    dataset, member = problem.layout.dataset, problem.members.dimension
    analysed = {*problem.layout.sites, *problem.parameters.variables}
    names = []
    for name, variable in dataset.variables.items():
        is_label = marks_members(dataset, name) or name in (member, FILE_NAMES)
        if member in variable.dims and name not in analysed and not is_label:
            if variable.size == variable.sizes[member] and is_time(dataset, str(name)):
                continue
            if differs(variable, member, problem.members.sound):
                names.append(str(name))
    return names


def with_hint(problem: Problem, name: str) -> str:
    variable = problem.layout.dataset.variables[name]
    is_number = variable.size == variable.sizes[problem.members.dimension] and is_real(variable)
    return f"{name} (--parameters would update it)" if is_number else name


def staleness(problem: Problem, name: str) -> str | None:
    """Why a restart from the analysis would go wrong with this variable as it is, and what to do."""
    variables = problem.layout.dataset.variables
    if name in stale_fluxes(problem.layout.dataset, problem.changing):
        return f"{name} {STALE_FLUX}"
    for other in problem.changing:
        if _goes_with(problem, variables[name], variables[other]):
            return (
                f"{name} goes with {other} in every member, as an old time level does, and would stay "
                "behind; add it to --variables, or delete it if the solver can start without it"
            )
    return None


def _goes_with(problem: Problem, left: xr.Variable, analysed: xr.Variable) -> bool:
    """It is nearer to the other than the members are to each other, or differs by the same in all."""
    if (
        left.sizes != analysed.sizes
        or not is_real(left)
        or left.attrs.get("units") != analysed.attrs.get("units")
    ):
        return False
    member = problem.members.dimension
    stride = math.ceil((left.size / left.sizes[member] / COMPARED_NODES) ** (1 / max(1, left.ndim - 1)))
    some = {d: slice(None, None, stride) for d in left.dims if d != member} | {
        member: problem.members.sound[:8]
    }
    ours, theirs = (
        np.nan_to_num(physical(own.isel(some).transpose(member, *(d for d in left.dims if d != member))))
        for own in (left, analysed)
    )
    spread = theirs.var(axis=0).mean()
    return bool(np.mean((ours - theirs) ** 2) < spread or (ours - theirs).var(axis=0).mean() < 1e-6 * spread)
