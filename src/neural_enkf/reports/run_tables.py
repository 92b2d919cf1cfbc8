"""A run's closing tables."""

import pandas as pd

from neural_enkf.runs.metrics import scored_stage
from neural_enkf.runs.results import Result

NOTE = "A row at sensors scores the forecasts, and any other row the analyses."


def scores_table(result: Result) -> pd.DataFrame:
    columns: dict[str, pd.Series] = {}
    for run in filter(None, [result, result.baseline()]):
        rows = run.metrics[run.metrics.stage == run.metrics.variable.map(scored_stage)]
        by_variable, method = rows.groupby("variable", sort=False).rmse, run.experiment.method_name
        columns |= {f"{method}: mean": by_variable.mean(), f"{method}: last": by_variable.last()}
    table = pd.DataFrame(columns).rename_axis("RMSE of")
    return table[(table.max(axis=1) > 0) & table.index.isin(result.reported)]


def parameters_table(result: Result) -> pd.DataFrame:
    rows = {}
    for name in result.estimated:
        prior, posterior = result.states[name][0, 0], result.states[name][-1, 1]
        rows[name] = {
            "prior": float(prior.mean()),
            "prior spread": float(prior.std(ddof=1)),
            "posterior": float(posterior.mean()),
            "posterior spread": float(posterior.std(ddof=1)),
        }
        if (truth := result.true_value(name)) is not None:
            rows[name]["truth"] = truth
    return pd.DataFrame(rows).T.rename_axis("parameter")
