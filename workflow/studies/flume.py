"""The tables of docs/flume.md. Every score is of forecasts, which have not seen the measurement yet."""

import numpy as np
import pandas as pd

from neural_enkf.reports.pictures.solver_pictures import BAND
from neural_enkf.runs.cases.experiment import BASELINE
from neural_enkf.runs.results import Result
from studies.tables import figure, markdown

GROUPS = ("G1-G5", "G6", "velocities")
SETTLED = 5.0  # seconds; earlier forecasts have had at most one analysis


def forecast_scores(result: Result) -> dict[str, float]:
    states = result.states
    later = states.isel(cycle=states.time.values >= min(SETTLED, states.time.values[-1]))
    # The forecast of es-mda is the prior's run, so its fit to the whole record stands in.
    predicted = later.predicted.sel(
        stage="analysis" if result.experiment.method.update == "es-mda" else "forecast"
    )
    errors, spread = predicted.mean("member") - later.observation, predicted.std("member", ddof=1)
    withheld, is_depth = states.sensor_withheld.values == 1, states.sensor_variable.values == "h"
    scores = {}
    for group, sensors in zip(GROUPS, (~withheld, withheld & is_depth, ~is_depth), strict=True):
        measured = sensors & errors.notnull().values
        sizes = np.abs(errors.values[measured])
        scores[group] = np.sqrt(np.mean(sizes**2))
        for name, width in (("band", spread), ("wide band", np.hypot(spread, later.observation_sigma))):
            scores[f"{group} {name}"] = np.mean(sizes <= BAND * np.asarray(width)[measured])
    for name in result.case.estimate:
        scores[name], scores[f"{name} spread"] = states[name][-1, 1].mean(), states[name][-1, 1].std(ddof=1)
    return {name: float(score) for name, score in scores.items()}


def _medians(results: list[Result]) -> pd.DataFrame:
    """By method. One that lost a run has none, as it would be scored on the easier seeds."""
    runs = pd.DataFrame(map(forecast_scores, results), [result.experiment.method_name for result in results])
    runs[[result.diverged for result in results]] = np.nan
    return runs.groupby(level=0, sort=False).agg(lambda scores: scores.median(skipna=False))


def errors_table(results: list[Result]) -> str:
    medians, rows = _medians(results), []
    blind = medians.reindex([BASELINE]).iloc[0]
    for method, row in medians.iterrows():
        errors = [f"{figure(row[group])} ({row[group] / blind[group]:.2f})" for group in GROUPS]
        level, manning = (
            f"{row[name]:.{digits}f} ± {row[name + ' spread']:.{digits}f}"
            for name, digits in (("level", 3), ("manning", 4))
        )
        rows.append([f"`{method}`", *(["diverged"] * 5 if row.isna().all() else [*errors, level, manning])])
    return markdown(["Method", "G1-G5, m", "G6, m", "Velocities, m/s", "Level, m", "Manning's n"], rows)


def coverage_table(results: list[Result]) -> str:
    rows = [
        [
            f"`{method}`",
            *(f"{row[group + ' band']:.0%} ({row[group + ' wide band']:.0%})" for group in GROUPS),
        ]
        for method, row in _medians(results).dropna().iterrows()
    ]
    return markdown(["Method", "G1-G5", "G6", "Velocities"], rows)
