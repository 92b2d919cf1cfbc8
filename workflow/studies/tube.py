"""The table of docs/tube.md."""

import numpy as np
import pandas as pd

from neural_enkf.reports.pictures.solver_pictures import BAND
from neural_enkf.runs.cases.experiment import BASELINE
from neural_enkf.runs.results import Result
from studies.tables import figure, markdown

MEASURED_MACH = {"stanford-tube": 2.40, "stanford-tube-2": 2.52, "stanford-tube-3": 2.41}  # no run sees them
ARRIVED = 15_000  # Pa, between the fill and the reflected shock's plateau
BEHIND = 0.4  # m, from the shock to where its pressure is read


def _mach(pressure: np.ndarray, x: np.ndarray) -> float:
    """Of a shock that runs to the right into still nitrogen."""
    ahead = np.median(pressure[-5:])
    behind = np.interp(x[pressure > 1.5 * ahead][-1] - BEHIND, x, pressure)
    return float(np.sqrt(1 + 6 / 7 * (behind / ahead - 1)))


def shot_scores(result: Result) -> dict[str, float]:
    states = result.states.isel(sensor=0, stage=1)
    times, measured, traces = (
        states.trace_time.values,
        states.trace_observation.values,
        states.trace.dropna("member", how="all"),
    )
    arrivals = times[np.argmax(traces.values > ARRIVED, axis=1)] - times[np.argmax(measured > ARRIVED)]
    later = (times > (result.case.end or 0)) & ~np.isnan(measured)
    errors, spread = (
        (traces.mean("member").values - measured)[later],
        traces.std("member", ddof=1).values[later],
    )
    return {
        "arrival": 1e3 * float(np.median(arrivals)),
        "error": float(np.sqrt(np.mean(errors**2))) / 1e3,
        "spread": float(np.sqrt(np.mean(spread**2))) / 1e3,
        "inside": float(np.mean(np.abs(errors) <= BAND * spread)),
        "mach": float(
            np.median([_mach(own, states.x.values) for own in states.p[0].dropna("member").values])
        ),
    }


def shots_table(results: list[Result]) -> str:
    names = pd.MultiIndex.from_tuples([(r.experiment.case_name, r.experiment.method_name) for r in results])
    runs = pd.DataFrame(map(shot_scores, results), names)
    medians = runs.assign(arrival=runs.arrival.abs()).groupby(level=[0, 1], sort=False).median()
    rows = [
        [
            list(MEASURED_MACH).index(case) + 1,
            f"`{method}`",
            f"{row.arrival:.2f}",
            f"{figure(row.error)} ({row.error / medians.error.get((case, BASELINE), np.nan):.2f})",
            figure(row.spread),
            f"{row.inside:.0%}",
            f"{row.mach:.2f} ({MEASURED_MACH[case]:.2f})",
        ]
        for (case, method), row in medians.iterrows()
    ]
    return markdown(
        [
            "Shot",
            "Method",
            "Arrival's error, ms",
            "Forecast's RMSE, kPa",
            "Its spread",
            "In the band",
            "Mach (measured)",
        ],
        rows,
    )
