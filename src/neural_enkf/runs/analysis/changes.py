"""Any change of a problem's ensemble, held to its laws and put back into its Dataset."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.laws.totals import Total
from neural_enkf.ensembles.problem import Problem
from neural_enkf.errors import DivergenceError, Warn
from neural_enkf.methods.context import Context
from neural_enkf.methods.filter import Analysis
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.support.parallel import serial_blas

OwnTotals = Sequence[Sequence[Total]]  # each member's totals, or nothing


class Request(NamedTuple):
    """How to analyse, and whom to tell of trouble.

    Attributes:
        method_name: The method's name, for messages.
        method: Its settings.
        context: The seed, the cycle and the threads.
        warn: Is told of each trouble that stops nothing.
        correlation_length: The distance over which the observations' errors are alike.
        is_ahead: Whether this is after the last reading that is used, so that only model error is added.
        kept_totals: Gives the totals that model error must leave to each member of a problem.
    """

    method_name: str
    method: MethodSettings
    context: Context
    warn: Warn
    correlation_length: float | None = None
    is_ahead: bool = False
    kept_totals: Callable[[Problem], OwnTotals] = lambda problem: ()


class Change(NamedTuple):
    """A problem's ensemble after a change.

    Attributes:
        dataset: The forecast's Dataset with the new values.
        fields: The same values as (sound member, variable, point).
        variables: The names of the Dataset's variables that are new.
        analysis: What the method returned, or None if nothing was changed.
        extra: The new values of any further numbers that were updated, (sound member, number).
        floored: How many values were raised to a built-in flow's floor.
        kept: The descriptions of the laws that were found in the forecast, and kept.
    """

    dataset: xr.Dataset
    fields: np.ndarray
    variables: tuple[str, ...] = ()
    analysis: Analysis | None = None
    extra: np.ndarray | None = None
    floored: int = 0
    kept: tuple[str, ...] = ()

    @property
    def weights(self) -> np.ndarray | None:
        """The networks' weights, from which the next analysis may start; None with no networks."""
        return self.analysis.report.weights if self.analysis else None


def change_problem(
    problem: Problem,
    change: Callable[[Ensemble], Analysis],
    request: Request,
    extra: np.ndarray | None = None,
    disturbs: bool = False,
    own_totals: Callable[[np.ndarray | None], OwnTotals] = lambda extra: (),
) -> Change:
    """Apply a change to a problem's ensemble, and make the result obey the problem's laws.

    Args:
        problem: The forecast.
        change: Makes the new members from the old ones.
        request: The method, and whom to warn.
        extra: Further numbers (sound member, number), which follow the ensemble's own parameters.
        disturbs: Whether the change adds model error, which may leave the forecast's range and the totals
            that its members happen to share.
        own_totals: Gives the totals that each new member must have, from the new values of `extra`.

    Raises:
        DivergenceError: The change overflowed, or left too many wild values.
    """
    laws = problem.laws(disturbs)
    columns = [part for part in (problem.ensemble.parameters, extra) if part is not None]
    parameters = np.hstack(columns) if columns else None
    with serial_blas():
        analysis = change(replace(problem.ensemble, parameters=parameters))

    floored = 0
    if problem.declared:
        floored = problem.declared.impose(analysis.fields, request.method.floors)
    elif analysis.largest < np.finfo(np.float32).max:
        problem.bounds.impose(analysis.fields, request.method.warp, request.warn)
    else:
        raise DivergenceError(f"the method {request.method_name} overflowed; nothing is written")

    new_parameters = None
    if analysis.report.parameters is not None:
        count = len(problem.parameters.variables)
        new_parameters, extra = np.split(analysis.report.parameters, [count], axis=1)

    laws = laws.with_own_totals(own_totals(extra), analysis.fields)
    dataset = problem.dataset_with(analysis.fields, problem.disposable, laws)
    variables = problem.changing
    if new_parameters is not None:
        dataset = dataset.assign(problem.parameters.updated(new_parameters))
        variables += problem.parameters.variables
    return Change(
        dataset, analysis.fields, tuple(variables), analysis, extra, floored, tuple(laws.descriptions)
    )
