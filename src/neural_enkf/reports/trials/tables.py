"""The tables of a set of trials. docs/trials.md explains their columns."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from neural_enkf.runs.cases.priors import Gaussian
from neural_enkf.runs.metrics import BAND
from neural_enkf.runs.trials.design import Trial
from neural_enkf.runs.trials.scores import Estimate, ReadingScores

CONFIDENCE = 0.95  # of the range that is given for a coverage
LARGEST_COUNTED_ERROR = 10  # spreads; in the bias, so that no single error decides


def estimates_table(trials: Sequence[Trial]) -> pd.DataFrame:
    """Return a row for each trial and estimated parameter. A trial that failed has covered nothing."""
    rows = [(trial.number, *estimate, trial.failure) for trial in trials for estimate in trial.estimates]
    table = pd.DataFrame(rows, columns=["trial", *Estimate._fields, "failure"])
    table["covered"] = (table.estimate - table.truth).abs() <= BAND * table.spread
    if table.truth.isna().any():
        table["covered"] = table.covered.astype("boolean").mask(table.truth.isna())
    return table[["trial", "parameter", "truth", "estimate", "spread", "covered", "rank", "failure"]]


def errors_in_spreads(rows: pd.DataFrame) -> pd.Series:
    """Return by how many spreads each estimate is above its truth, for the rows that have both."""
    rows = rows.dropna(subset=["truth", "estimate"])
    errors = rows.estimate - rows.truth
    return (errors / rows.spread).mask(errors == 0, 0.0)


def summary_table(estimates: pd.DataFrame, priors: Mapping[str, Gaussian]) -> pd.DataFrame:
    """Return a row for each parameter: its coverage, its bias, and how far the data narrow it."""
    rows = {}
    for name, own in estimates.groupby("parameter", sort=False):
        judged = own.dropna(subset="truth")
        errors = errors_in_spreads(own).clip(-LARGEST_COUNTED_ERROR, LARGEST_COUNTED_ERROR)
        low, high = coverage_range(int(judged.covered.sum()), len(judged))
        rows[name] = {
            "trials": len(judged),
            "covered": int(judged.covered.sum()),
            "coverage": judged.covered.astype(float).mean(),
            "coverage low": low,
            "coverage high": high,
            "bias": (own.estimate - own.truth).mean(),
            "bias in spreads": errors.mean(),
            "its standard error": errors.sem(),
            "RMSE": np.sqrt(((own.estimate - own.truth) ** 2).mean()),
            "spread": own.spread.median(),
            "share of the prior's": own.spread.median() / priors[str(name)].spread,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def coverage_range(covered: int, trials: int) -> tuple[float, float]:
    """Return Wilson's range for the true coverage, after so many of the `trials` were `covered`."""
    if not trials:
        return np.nan, np.nan
    low, high = binomtest(covered, trials).proportion_ci(CONFIDENCE, method="wilson")
    return float(low), float(high)


def readings_table(trials: Sequence[Trial]) -> pd.DataFrame:
    """Return a row for each trial, kind of unused reading, and variable."""
    rows = [(trial.number, *scores) for trial in trials for scores in trial.readings]
    return pd.DataFrame(rows, columns=["trial", *ReadingScores._fields])


def readings_summary(readings: pd.DataFrame) -> pd.DataFrame:
    """Return the means over the trials, with a row such as "withheld p".

    The readings of one trial are not independent. So the coverage's standard error comes from the scatter
    between the trials.
    """
    rows = {}
    for (kind, variable), own in readings.groupby(["kind", "variable"], sort=False):
        rows[f"{kind} {variable}"] = {
            "trials": len(own),
            "coverage": own.coverage.mean(),
            "its standard error": own.coverage.sem(),
            "in the worst trial": own.coverage.min(),
            "CRPS": own.crps.mean(),
            "with no assimilation": own.prior_crps.mean(),
            "RMSE": np.sqrt((own.rmse**2).mean()),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("readings")
