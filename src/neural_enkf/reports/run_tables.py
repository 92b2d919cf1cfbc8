"""The two tables that a run ends with: its errors, and its estimated parameters."""

import numpy as np
import pandas as pd

from neural_enkf.reports.checks.estimates import estimates_table
from neural_enkf.reports.wording import precisely, score_unit, with_unit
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


def scores_with_units(result: Result) -> pd.DataFrame:
    """Return the `scores_table` for a reader, with a unit in each row's label."""
    return scores_table(result).rename(index=lambda label: with_unit(label, score_unit(label, result.units)))


def parameters_as_text(result: Result) -> pd.DataFrame:
    """Return the `estimates_table` for a reader: with units, and the digits that the spreads call for."""
    table = estimates_table(result)
    if len(table) > 0 and not table.systematic.any():
        table = table.drop(columns="systematic")
    rows = {}
    for name, row in table.iterrows():
        cells = {column: precisely(value, 0) for column, value in row.items()}
        for column, spread in (
            ("prior", "prior spread"),
            ("posterior", "posterior spread"),
            ("truth", "posterior spread"),
        ):
            if column in row:
                cells[column] = "-" if np.isnan(row[column]) else precisely(row[column], row[spread])
        rows[with_unit(name, result.units.get(name, ""))] = cells
    return pd.DataFrame(rows).T.rename_axis("parameter")
