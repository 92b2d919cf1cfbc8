"""The two tables that a run ends with: its errors, and its estimated parameters."""

import pandas as pd

from neural_enkf.runs.metrics import scored_stage
from neural_enkf.runs.results import Result

STAGES_NOTE = "A row at sensors scores the forecasts, and any other row the analyses."


def scores_table(result: Result) -> pd.DataFrame:
    """Return the mean and the last RMSE of a run and of any baseline, with a row per reported variable.

    A variable that never has an error is left out.
    """
    columns = _rmse_columns(result)
    baseline = result.baseline()
    if baseline is not None:
        columns |= _rmse_columns(baseline)
    table = pd.DataFrame(columns).rename_axis("RMSE of")
    has_error = table.max(axis=1) > 0
    is_reported = table.index.isin(result.reported)
    return table[has_error & is_reported]


def _rmse_columns(result: Result) -> dict[str, pd.Series]:
    metrics = result.metrics
    is_scored_stage = metrics.stage == metrics.variable.map(scored_stage)
    rmse = metrics[is_scored_stage].groupby("variable", sort=False).rmse
    method = result.experiment.method_name
    return {f"{method}: mean": rmse.mean(), f"{method}: last": rmse.last()}


def parameters_table(result: Result) -> pd.DataFrame:
    """Return a row per estimated parameter: its mean and spread before and after the run, and any truth."""
    rows = {}
    for name in result.estimated:
        values = result.states[name]
        prior = values.isel(cycle=0, stage=0)
        posterior = values.isel(cycle=-1, stage=1)
        row = {
            "prior": float(prior.mean()),
            "prior spread": float(prior.std(ddof=1)),
            "posterior": float(posterior.mean()),
            "posterior spread": float(posterior.std(ddof=1)),
        }
        truth = result.true_value(name)
        if truth is not None:
            row["truth"] = truth
        rows[name] = row
    return pd.DataFrame(rows).T.rename_axis("parameter")
