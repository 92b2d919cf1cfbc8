"""The paper's update on a perfect representation: the few parameters that decide a twin's whole flow.

A network only approximates a member. Here nothing is approximated: the update moves the parameters, and
the solver runs again from them. So whatever still goes wrong is a fault of the update, and not of a training.
The members, the observations and their perturbations are those of a filter's run with the same seed.
"""

from itertools import islice

import numpy as np
import pandas as pd

from neural_enkf.methods.updates.kalman import stochastic
from neural_enkf.runs.metrics import SCORES, scores
from neural_enkf.support.randomness import generator
from studies.tables import markdown, significant_digits
from studies.twin import Twin


def _initial_states(twin: Twin, parameters: np.ndarray) -> np.ndarray:
    """Return the initial states that belong to parameters of the shape (member, parameter)."""
    members = [twin.case.true_values | dict(zip(twin.case.prior, row, strict=True)) for row in parameters]
    return twin.initial_states(members)


def parameter_update_scores(twin: Twin) -> pd.DataFrame:
    """Filter the twin's parameters, and return the analyses' scores for each cycle and variable."""
    drawn = twin.draw_parameters(twin.case.members)
    parameters = np.array([[member[name] for name in twin.case.prior] for member in drawn])
    states = _initial_states(twin, parameters)
    rows = []
    for cycle, truth in enumerate(islice(twin.truths(), 1, None), start=1):
        states = twin.forecast(states, twin.interval)
        observations = twin.observe(truth, cycle)
        predicted = twin.operator(twin.as_ensemble(states).fields)
        random = generator(twin.seed, "update", cycle)
        parameters = stochastic(parameters, predicted, observations.values, observations.sigma, random)
        states = twin.forecast(_initial_states(twin, parameters), cycle * twin.interval)
        for index, variable in enumerate(twin.case.flow.variables):
            rows.append([twin.seed, cycle, variable, *scores(states[:, index], truth[index])])
    return pd.DataFrame(rows, columns=["seed", "cycle", "variable", *SCORES])


def seeds_table(scores: pd.DataFrame) -> str:
    """Return a Markdown table of the pressure's scores, with a row for each seed."""
    rows = []
    for seed, analyses in scores.query("variable == 'p'").groupby("seed"):
        first = analyses.iloc[0]
        last = analyses.iloc[-1]
        rows.append(
            [
                seed,
                significant_digits(first.rmse),
                significant_digits(last.rmse),
                significant_digits(last.spread),
            ]
        )
    return markdown(["Seed", "First RMSE of p", "Last RMSE", "Last spread"], rows)
