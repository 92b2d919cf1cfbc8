"""The table of docs/tube-shots.md: how well each method forecasts the measured shots of a shock tube."""

import numpy as np
import pandas as pd

from neural_enkf.runs.cases.experiment import BASELINE
from neural_enkf.runs.metrics import BAND
from neural_enkf.runs.results import Result
from studies.tables import markdown, significant_digits

MEASURED_MACH = {"stanford-tube": 2.40, "stanford-tube-2": 2.52, "stanford-tube-3": 2.41}  # no run sees them
ARRIVAL_PRESSURE = 15_000  # Pa, between the fill and the reflected shock's plateau
UNDISTURBED_CELLS = 5  # at the tube's end, which give the pressure ahead of the shock
SHOCK_JUMP = 1.5  # the shock is at the last cell whose pressure is over this many times that ahead
DISTANCE_BEHIND = 0.4  # m, from the shock to where its pressure is read


def _mach_number(pressure: np.ndarray, x: np.ndarray) -> float:
    """Return the Mach number of a shock that runs to the right into still nitrogen, from its pressure."""
    ahead = np.median(pressure[-UNDISTURBED_CELLS:])
    shock_position = x[pressure > SHOCK_JUMP * ahead][-1]
    behind = np.interp(shock_position - DISTANCE_BEHIND, x, pressure)
    # This is the Rankine-Hugoniot relation, in which (gamma + 1) / (2 gamma) is 6/7 for gamma = 1.4.
    return float(np.sqrt(1 + 6 / 7 * (behind / ahead - 1)))


def _arrival_times(times: np.ndarray, traces: np.ndarray) -> np.ndarray:
    """Return when each of the traces (..., time) first shows the shock."""
    return times[np.argmax(traces > ARRIVAL_PRESSURE, axis=-1)]


def shot_scores(result: Result) -> dict[str, float]:
    """Score a run's analysed trace at the end wall against the measured one.

    Returns:
        arrival: How much later the shock arrives than was measured, in ms, as the members' median.
        error: The RMSE of the forecast beyond the last analysis, in kPa.
        spread: That forecast's spread, in kPa.
        inside: The share of its readings that lie within the 90% band.
        mach: The shock's Mach number in the first analysis, as the members' median.
    """
    states = result.states.isel(sensor=0, stage=1)
    times = states.trace_time.values
    measured = states.trace_observation.values
    traces = states.trace.dropna("member", how="all")
    delays = _arrival_times(times, traces.values) - _arrival_times(times, measured)

    last_analysis = result.case.end or 0
    is_forecast = (times > last_analysis) & ~np.isnan(measured)
    errors = traces.mean("member").values[is_forecast] - measured[is_forecast]
    spread = traces.std("member", ddof=1).values[is_forecast]

    first_pressures = states.p.isel(cycle=0).dropna("member").values
    mach_numbers = [_mach_number(pressure, states.x.values) for pressure in first_pressures]
    return {
        "arrival": 1e3 * float(np.median(delays)),
        "error": float(np.sqrt(np.mean(errors**2))) / 1e3,
        "spread": float(np.sqrt(np.mean(spread**2))) / 1e3,
        "inside": float(np.mean(np.abs(errors) <= BAND * spread)),
        "mach": float(np.median(mach_numbers)),
    }


def shots_table(results: list[Result]) -> str:
    """Return a row per shot and method, with the medians of these runs' scores over the seeds."""
    names = [(result.experiment.case_name, result.experiment.method_name) for result in results]
    runs = pd.DataFrame([shot_scores(result) for result in results], index=pd.MultiIndex.from_tuples(names))
    runs["arrival"] = runs.arrival.abs()
    medians = runs.groupby(level=[0, 1], sort=False).median()

    rows = []
    for (case, method), scores in medians.iterrows():
        shot = list(MEASURED_MACH).index(case) + 1
        baseline_error = medians.error.get((case, BASELINE), np.nan)
        row = [
            shot,
            f"`{method}`",
            f"{scores.arrival:.2f}",
            f"{significant_digits(scores.error)} ({scores.error / baseline_error:.2f})",
            significant_digits(scores.spread),
            f"{scores.inside:.0%}",
            f"{scores.mach:.2f} ({MEASURED_MACH[case]:.2f})",
        ]
        rows.append(row)
    header = [
        "Shot",
        "Method",
        "Arrival's error, ms",
        "Forecast's RMSE, kPa",
        "Its spread",
        "In the band",
        "Mach (measured)",
    ]
    return markdown(header, rows)
