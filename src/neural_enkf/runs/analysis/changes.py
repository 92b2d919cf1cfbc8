"""Any change of a problem's ensemble, held to its constraints and put back into its Dataset."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.laws.laws import Laws
from neural_enkf.ensembles.problem import Problem
from neural_enkf.errors import DivergenceError, Warn
from neural_enkf.methods.context import Context
from neural_enkf.methods.filter import Analysis
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.support.parallel import serial_blas


class Request(NamedTuple):
    """How to analyse, and whom to tell of trouble."""

    method_name: str
    method: MethodSettings
    context: Context
    warn: Warn
    correlation_length: float | None = None  # of the observations' errors
    is_ahead: bool = False  # of the last reading that is used, so that only model error is added


class Change(NamedTuple):
    dataset: xr.Dataset
    fields: np.ndarray  # in the place of `problem.ensemble`'s
    variables: tuple[str, ...] = ()  # those of the Dataset that are new
    analysis: Analysis | None = None  # None if nothing was changed
    extra: np.ndarray | None = None
    floored: int = 0  # values that were raised to a floor
    kept: tuple[str, ...] = ()  # the laws that were found in the forecast

    @property
    def weights(self) -> np.ndarray | None:
        return self.analysis.report.weights if self.analysis else None


def change_problem(
    problem: Problem,
    change: Callable[[Ensemble], Analysis],
    request: Request,
    extra: np.ndarray | None = None,
    disturbs: bool = False,
) -> Change:
    """`extra` are further numbers (sound member, any), which follow the ensemble's own parameters.

    A change that `disturbs` adds model error, which may leave the forecast's range and its totals.
    """
    laws = None if problem.declared else Laws(problem.bounds, problem.shared, problem.gas, disturbs)
    columns = [part for part in (problem.ensemble.parameters, extra) if part is not None]
    with serial_blas():
        analysis = change(replace(problem.ensemble, parameters=np.hstack(columns) if columns else None))
    fields, floored = analysis.fields, 0
    if problem.declared:
        floored = problem.declared.impose(fields, request.method.floors)
    elif analysis.largest < np.finfo(np.float32).max:
        problem.bounds.impose(fields, request.method.warp, request.warn)
    else:
        raise DivergenceError(f"the method {request.method_name} overflowed; nothing is written")
    dataset, variables = problem.dataset_with(fields, problem.disposable, laws), problem.changing
    if analysis.report.parameters is not None:
        own, extra = np.split(analysis.report.parameters, [len(problem.parameters.variables)], axis=1)
        dataset = dataset.assign(problem.parameters.updated(own))
        variables += problem.parameters.variables
    return Change(
        dataset, fields, tuple(variables), analysis, extra, floored, tuple(laws.said if laws else ())
    )
