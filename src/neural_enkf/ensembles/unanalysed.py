"""What differs between the members and is not analysed, and what a restart would make of it."""

import math

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.shared import differs_between_members
from neural_enkf.ensembles.datasets.times import is_time
from neural_enkf.ensembles.formats.conventions import is_real, marks_members, physical, stale_fluxes
from neural_enkf.ensembles.formats.outputs import FILE_NAMES
from neural_enkf.ensembles.problem import Problem

COMPARED_NODES = 1_000_000  # of a member; a larger variable is thinned out
COMPARED_MEMBERS = 8
SAME_OFFSET = 1e-6  # of the members' variance: two variables' difference varies less if it is one offset
STALE_FLUX = "keeps the forecast's fluxes; delete it before a restart"


def not_analysed(problem: Problem) -> list[str]:
    """Return the variables that differ between the members and pass through, apart from labels and times."""
    dataset = problem.layout.dataset
    member = problem.members.dimension
    analysed = {*problem.layout.sites, *problem.parameters.variables}
    names = []
    for name, variable in dataset.variables.items():
        if member not in variable.dims or name in analysed:
            continue
        if marks_members(dataset, name) or name in (member, FILE_NAMES):
            continue
        if variable.size == variable.sizes[member] and is_time(dataset, str(name)):
            continue
        if differs_between_members(variable, member, problem.members.sound):
            names.append(str(name))
    return names


def with_hint(problem: Problem, name: str) -> str:
    """Return a variable's name, with the flag that would update it if it is one number per member."""
    variable = problem.layout.dataset.variables[name]
    if variable.size == variable.sizes[problem.members.dimension] and is_real(variable):
        return f"{name} (--parameters would update it)"
    return name


def staleness(problem: Problem, name: str) -> str | None:
    """Return why a restart would go wrong with this variable left as it is, and what to do; or None."""
    dataset = problem.layout.dataset
    if name in stale_fluxes(dataset, problem.changing):
        return f"{name} {STALE_FLUX}"
    for other in problem.changing:
        if _goes_with(problem, dataset.variables[name], dataset.variables[other]):
            return (
                f"{name} goes with {other} in every member, as an old time level does, and would stay "
                "behind; add it to --variables, or delete it if the solver can start without it"
            )
    return None


def _goes_with(problem: Problem, unanalysed: xr.Variable, analysed: xr.Variable) -> bool:
    """Return whether one variable follows another from member to member.

    It does if it is nearer to the other than the members are to each other, or differs by the same in all.
    """
    if unanalysed.sizes != analysed.sizes or not is_real(unanalysed):
        return False
    if unanalysed.attrs.get("units") != analysed.attrs.get("units"):
        return False

    member = problem.members.dimension
    space = [dimension for dimension in unanalysed.dims if dimension != member]
    nodes = unanalysed.size / unanalysed.sizes[member]
    stride = math.ceil((nodes / COMPARED_NODES) ** (1 / max(1, len(space))))

    def sample(variable: xr.Variable) -> np.ndarray:
        thinned = dict.fromkeys(space, slice(None, None, stride))
        selection = thinned | {member: problem.members.sound[:COMPARED_MEMBERS]}
        return np.nan_to_num(physical(variable.isel(selection).transpose(member, *space)))

    analysed_values = sample(analysed)
    difference = sample(unanalysed) - analysed_values
    variance = analysed_values.var(axis=0).mean()
    is_near = np.mean(difference**2) < variance
    is_offset = difference.var(axis=0).mean() < SAME_OFFSET * variance
    return bool(is_near or is_offset)
