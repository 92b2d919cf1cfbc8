"""Run a built-in flow again, to show it between the times that a run has stored."""

import numpy as np

from neural_enkf.models.built_in import FlowModel
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.models.protocol import Step
from neural_enkf.runs.results import Result


def replayed(result: Result, frames: int, truth: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Run the members on from each analysis, or the truth from its start.

    The members' first window starts from the parameters of the first analysis, so all must be estimated.

    Args:
        result: A run of a 1D flow.
        frames: The number of times to return in each window.
        truth: Whether to run the truth, and not the members.

    Returns:
        The times, and the headline variable as (time, x): the truth's, or the members' mean.
    """
    model = FlowModel(result.case.flow)
    parameters = [result.case.true_values] if truth else _first_estimates(result)
    states = [model.initial(values) for values in parameters]

    times = []
    means = []
    start = 0
    for cycle, end in enumerate(result.states.time.values, start=1):
        if cycle > 1 and not truth:
            states = _analysed_states(result, cycle - 1)
        duration = (end - start) / frames
        steps = [Step(0, cycle, 0, duration, values) for values in parameters]
        for time in np.linspace(start, end, frames + 1)[1:]:
            states = [model.moved(state, step, Watch()) for state, step in zip(states, steps, strict=True)]
            times.append(time)
            means.append(np.mean(states, axis=0)[-1])  # the headline variable is the last
        start = end
    return np.array(times), np.array(means)


def _first_estimates(result: Result) -> list[dict[str, float]]:
    """Return each member's parameters after the first analysis."""
    analysis = result.states.isel(cycle=0, stage=1)
    members = []
    for member in analysis.member.values:
        estimates = {name: float(analysis[name][member]) for name in result.case.estimate}
        members.append(result.case.known_values | estimates)
    return members


def _analysed_states(result: Result, cycle: int) -> list[np.ndarray]:
    """Return each member's state (variable, x) after the analysis of the cycle with this number."""
    analysis = result.states.sel(cycle=cycle, stage="analysis")
    fields = [analysis[name].values for name in result.case.flow.variables]
    return list(np.stack(fields, axis=1))
