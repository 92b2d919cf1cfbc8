"""What becomes of a filter's parameters between its analyses: their drift, and their systematic error."""

from dataclasses import replace

import numpy as np
import xarray as xr

from neural_enkf.methods.filter import Analysis
from neural_enkf.methods.updates.constants import SystematicError
from neural_enkf.runs.members import Members
from neural_enkf.runs.steps import Plan
from neural_enkf.support.randomness import generator


def after_analysis(plan: Plan, seed: int, cycle: int, members: Members, analysis: Analysis | None) -> Members:
    """Return the members that a filter stores and goes on with, from those that its analysis has left."""
    if analysis and analysis.proposal is not None:
        spreads = _scores(plan, members).std(axis=0, ddof=1)
        members = replace(members, estimates=[*members.estimates, np.array([analysis.proposal, spreads])])
    if cycle == plan.series.used_cycles and members.estimates:
        members = _with_systematic_error(plan, members)
    return _drifted(plan, seed, cycle, members)


def systematic_errors(plan: Plan, members: Members) -> xr.Dataset:
    """Return `systematic` as states.nc holds it. It is empty unless the last reading has been analysed."""
    if members.systematic is None:
        return xr.Dataset()
    names = np.array(plan.case.estimate)
    return xr.Dataset({"systematic": ("fitted_parameter", members.systematic)}, {"fitted_parameter": names})


def _scores(plan: Plan, members: Members) -> np.ndarray:
    scores = plan.prior.scores(members.parameters, plan.case.estimate)
    assert scores is not None
    return scores


def _with_systematic_error(plan: Plan, members: Members) -> Members:
    """Widen the members' constants about their means, so that they hold the whole uncertainty."""
    prior = plan.prior
    names = plan.case.estimate
    last_scores = _scores(plan, members)
    proposals, spreads = np.swapaxes(members.estimates, 0, 1)
    is_constant = np.array([name not in prior.drifting for name in names])
    errors = SystematicError().of(proposals, spreads, last_scores.mean(axis=0)) * is_constant

    parameters = members.parameters
    for name, scores, error in zip(names, last_scores.T, errors, strict=True):
        spread = scores.std(ddof=1)
        if error > 0 and spread > 0:
            widened = scores.mean() + np.hypot(spread, error) / spread * (scores - scores.mean())
            parameters = prior.updated(parameters, [name], widened[:, None])

    columns = [prior.names.index(name) for name in names]
    added_variance = parameters.var(axis=0, ddof=1) - members.parameters.var(axis=0, ddof=1)
    systematic = np.sqrt(np.maximum(added_variance[columns], 0))
    return replace(members, parameters=parameters, systematic=systematic)


def _drifted(plan: Plan, seed: int, cycle: int, members: Members) -> Members:
    """Let the parameters that have a drift take the step of this cycle."""
    prior = plan.prior
    scores = prior.scores(members.parameters, prior.drifting)
    if scores is None:
        return members
    borders = plan.series.borders
    share = (borders[cycle] - borders[cycle - 1]) / (borders[plan.series.used_cycles] - borders[0])
    scores = prior.drifted(scores, prior.drifting, share, generator(seed, "drift", cycle))
    return replace(members, parameters=prior.updated(members.parameters, prior.drifting, scores))
