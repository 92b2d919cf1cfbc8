"""A verdict on each observation before the analysis, and on the analysis after it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.ensembles.datasets.stacking import StackedFields, is_marker
from neural_enkf.ensembles.laws.bounds import Bounds
from neural_enkf.errors import Warn
from neural_enkf.sensors.innovations import SUSPECT, normalised_innovations
from neural_enkf.sensors.observations import Observations
from neural_enkf.sensors.placement import Sensors

VERY_BAD = 3.0  # RMS misfit, in sigmas
MOST_WARNINGS = 5


class Verdicts(NamedTuple):
    suspect: np.ndarray
    left_out: np.ndarray  # of those
    repeated: np.ndarray


def impossible(
    bounds: Bounds, variables: np.ndarray, written: np.ndarray, values: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """`written` are the values before their units were converted."""
    beyond = np.maximum(bounds.low[variables] - values, values - bounds.high[variables])
    least, most = np.reshape([bounds.state.fields[index].limits for index in variables], (-1, 2)).T
    positive = bounds.positive[variables]
    out_of_range = (
        np.maximum(np.where(positive, np.maximum(least, 0), least) - values, values - most) > SUSPECT * sigma
    )
    marked = is_marker(written) & ((beyond > 3 * sigma) | ((written < 0) & (beyond > 0)))
    return out_of_range | marked | ((values == 0) & positive & (beyond > SUSPECT * sigma))


def screen(state: StackedFields, bounds: Bounds, sensors: Sensors, warn: Warn) -> Verdicts:
    """A surprise is often a shock that no member has there, and is the most useful observation of all.

    So only a value that no flow like these could have is left out.
    """
    seen, table = sensors.in_forms(), sensors.table
    innovations = normalised_innovations(seen.operator(state.values), seen.values, seen.sigma)
    written = table.numbers("value")
    wild, repeated = np.abs(written) > 1e29, np.zeros(innovations.size, bool)
    if (variables := sensors.variables) is not None:
        low, high = bounds.low[variables], bounds.high[variables]
        far = np.maximum(low - seen.values, seen.values - high) > 2 * (high - low)
        wild |= (far & (np.abs(innovations) > SUSPECT)) | impossible(
            bounds, variables, written, seen.values, seen.sigma
        )
        assert seen.positions is not None
        repeated = (
            pd.DataFrame(np.c_[variables, seen.positions.T, seen.values, seen.sigma]).duplicated().to_numpy()
        )
    else:
        wild |= is_marker(written) & (np.abs(innovations) > SUSPECT)

    suspect, wild = (wild | (np.abs(innovations) > SUSPECT)) & ~repeated, wild & ~repeated
    for position in [*np.flatnonzero(wild), *np.flatnonzero(suspect & ~wild)][:MOST_WARNINGS]:
        verdict = "no flow like these has it, and it is left out" if wild[position] else "it is used"
        warn(
            f"{table.place(position)}: the value {written[position]:g} is suspect, "
            f"{abs(innovations[position]):.3g} standard deviations from the forecast; {verdict}"
        )
    if repeated.any():
        warn(
            f"{table.place(int(repeated.argmax()))}: is a duplicate of an earlier row; "
            f"{repeated.sum()} repeated rows "
            "are left out, because they would shrink the spread with no new information"
        )
    return Verdicts(suspect, wild, repeated)


def misfit(fields: np.ndarray, observations: Observations) -> float:
    errors = (observations.values - observations.operator(fields).mean(axis=0)) / observations.sigma
    return float(np.sqrt(np.mean(errors**2)))


def judge(before: float, after: float, warn: Warn) -> None:
    advice = "check the sensors' places, units, time and sigma"
    if after > max(1.0, 1.05 * before):
        warn(
            f"the analysis fits the observations worse than the forecast did ({after:.3g} sigmas, "
            f"against {before:.3g}); {advice}"
        )
    elif after > VERY_BAD:
        warn(f"the analysis still fits the observations very badly ({after:.3g} sigmas); {advice}")
