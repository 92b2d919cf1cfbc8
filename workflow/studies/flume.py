"""The tables of docs/flume.md. A filter is scored on its forecasts, and a smoother on its fit."""

import numpy as np
import pandas as pd

from neural_enkf.runs.cases.experiment import BASELINE
from neural_enkf.runs.metrics import BAND
from neural_enkf.runs.results import Result
from studies.tables import markdown, significant_digits

# The sensors are scored in three groups: the depths that are used, the withheld depth, and the velocities.
GROUPS = ("G1-G5", "G6", "velocities")
SETTLED = 5.0  # seconds; earlier forecasts have had at most one analysis


def forecast_scores(result: Result) -> dict[str, float]:
    """Return a run's scores from the time SETTLED on, and its last estimates.

    Returns:
        For each group, its RMSE under its name, the share of its readings within the 90% band under
        "<group> band", and that share with the sensors' noise under "<group> wide band". For each
        estimated parameter, its mean under its name and its spread under "<name> spread".
    """
    states = result.states
    times = states.time.values
    settled = states.isel(cycle=times >= min(SETTLED, times[-1]))

    # A smoother's forecast is the prior's run. Its fit to the whole record stands in.
    predicted = settled.predicted.sel(stage="analysis" if result.experiment.method.reruns else "forecast")
    errors = (predicted.mean("member") - settled.observation).values
    spread = predicted.std("member", ddof=1)
    spread_with_noise = np.asarray(np.hypot(spread, settled.observation_sigma))

    is_withheld = states.sensor_withheld.values == 1
    is_depth = states.sensor_variable.values == "h"
    scores = {}
    for group, is_in_group in zip(GROUPS, (~is_withheld, is_withheld & is_depth, ~is_depth), strict=True):
        scored = is_in_group & ~np.isnan(errors)
        sizes = np.abs(errors[scored])
        scores[group] = float(np.sqrt(np.mean(sizes**2)))
        scores[f"{group} band"] = float(np.mean(sizes <= BAND * spread.values[scored]))
        scores[f"{group} wide band"] = float(np.mean(sizes <= BAND * spread_with_noise[scored]))
    for name in result.case.estimate:
        posterior = states[name].isel(cycle=-1, stage=1)
        scores[name] = float(posterior.mean())
        scores[f"{name} spread"] = float(posterior.std(ddof=1))
    return scores


def _medians(results: list[Result]) -> pd.DataFrame:
    """Return the scores' medians over the seeds, with a row per method.

    A method that lost a run has NaN, as it would be scored on the easier seeds.
    """
    methods = [result.experiment.method_name for result in results]
    runs = pd.DataFrame([forecast_scores(result) for result in results], index=methods)
    diverged = [result.diverged for result in results]
    runs[diverged] = np.nan
    return runs.groupby(level=0, sort=False).agg(lambda scores: scores.median(skipna=False))


def errors_table(results: list[Result]) -> str:
    """Return a row per method: each group's RMSE, also over the baseline's, and the estimates."""
    header = ["Method", "G1-G5, m", "G6, m", "Velocities, m/s", "Level, m", "Manning's n"]
    medians = _medians(results)
    baseline = medians.reindex([BASELINE]).iloc[0]  # all NaN if it was not run
    rows = []
    for method, scores in medians.iterrows():
        if scores.isna().all():
            cells = ["diverged"] * (len(header) - 1)
        else:
            cells = [
                f"{significant_digits(scores[group])} ({scores[group] / baseline[group]:.2f})"
                for group in GROUPS
            ]
            cells.append(f"{scores['level']:.3f} ± {scores['level spread']:.3f}")
            cells.append(f"{scores['manning']:.4f} ± {scores['manning spread']:.4f}")
        rows.append([f"`{method}`", *cells])
    return markdown(header, rows)


def coverage_table(results: list[Result]) -> str:
    """Return a row per method: the share of each group's readings in the band, without and with the noise."""
    rows = []
    for method, scores in _medians(results).dropna().iterrows():
        row = [f"`{method}`"]
        for group in GROUPS:
            coverage = scores[f"{group} band"]
            coverage_with_noise = scores[f"{group} wide band"]
            row.append(f"{coverage:.0%} ({coverage_with_noise:.0%})")
        rows.append(row)
    return markdown(["Method", "G1-G5", "G6", "Velocities"], rows)
