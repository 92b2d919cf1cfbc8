"""A built-in flow between its stored times."""

import numpy as np

from neural_enkf.models.built_in import FlowModel
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.models.protocol import Step
from neural_enkf.runs.results import Result


def replayed(result: Result, frames: int, truth: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the headline variable (time, x): the truth's, or the mean of the analysis run on.

    The first window starts from the parameters of the first analysis, so all must be estimated.
    """
    states, case, model = result.states, result.case, FlowModel(result.case.flow)
    found = [
        {name: float(states[name][0, 1, member]) for name in case.estimate} for member in states.member.values
    ]
    members = [case.true_values] if truth else [case.known_values | own for own in found]
    now, times, rows = [model.initial(own) for own in members], [], []
    for cycle, (start, end) in enumerate(zip([0, *states.time.values], states.time.values, strict=False)):
        if cycle and not truth:
            now = list(np.stack([states[name].values[cycle - 1, 1] for name in model.flow.variables], axis=1))
        for time in np.linspace(start, end, frames + 1)[1:]:
            steps = (Step(0, cycle + 1, 0, (end - start) / frames, own) for own in members)
            now = [model.moved(values, step, Watch()) for values, step in zip(now, steps, strict=True)]
            times.append(time)
            rows.append(np.mean(now, axis=0)[-1])
    return np.array(times), np.array(rows)
