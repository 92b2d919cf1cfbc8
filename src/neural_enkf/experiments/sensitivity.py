"""Appendix C of the paper: how far one parameter's uncertainty spreads, with no assimilation."""

import numpy as np

from neural_enkf.experiments.twin import Twin


def sensitivity_study(twin: Twin) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """The time, the members and the truth, at the start and at the end."""
    case, truths = twin.case, list(twin.truths())
    start = twin.initial_states(twin.draw_parameters(case.members, case.sensitivity))
    end = twin.forecast(start, case.cycles * case.steps_per_cycle)
    return [(0.0, start, truths[0]), (case.cycles * case.interval, end, truths[-1])]
