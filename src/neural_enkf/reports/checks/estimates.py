"""A run's estimated parameters, before the readings and after."""

import numpy as np
import pandas as pd

from neural_enkf.runs.cases.priors import draw
from neural_enkf.runs.results import Result


def prior_members(result: Result) -> pd.DataFrame:
    """Return the parameters before any analysis, with a row per member and a column per parameter.

    A member that was lost in the first cycle has stored none, and so the model's are drawn again.
    """
    columns = {name: result.states[name].values[0, 0] for name in result.estimated}
    stored = pd.DataFrame(columns, index=range(result.case.members), dtype=float)
    return stored.combine_first(
        pd.DataFrame(draw(result.case.prior, result.case.members, result.experiment.seed))
    )


def posterior_members(result: Result) -> pd.DataFrame:
    """Return the last analysis, with a row per member that is left and a column per estimated parameter."""
    columns = {name: result.states[name].values[-1, 1] for name in result.estimated}
    return pd.DataFrame(columns, dtype=float).dropna()


def estimates_table(result: Result) -> pd.DataFrame:
    """Return a row per estimated parameter: its prior as the user gave it, its estimate, and any truth.

    The column "systematic" is the part of the posterior's spread that stands for the model's error.
    """
    states = result.states
    posterior = posterior_members(result)
    systematic = {}
    if "systematic" in states:
        systematic = dict(zip(states.fitted_parameter.values, states.systematic.values, strict=True))

    rows = {}
    for name in result.estimated:
        prior = result.priors.get(name)
        drawn = states[name].values[0, 0]  # all that an early release has kept of a sensor's prior
        truth = result.true_value(name)
        rows[name] = {
            "prior": prior.middle if prior else np.nanmean(drawn),
            "prior spread": prior.spread if prior else np.nanstd(drawn, ddof=1),
            "posterior": posterior[name].mean(),
            "posterior spread": posterior[name].std(),
            "truth": np.nan if truth is None else truth,
            "systematic": systematic.get(name, 0.0),
        }
    table = pd.DataFrame(rows, dtype=float).T.rename_axis("parameter")
    if rows and table.truth.isna().all():
        return table.drop(columns="truth")
    return table
