"""A verdict on each observation before the analysis, and on the analysis after it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.ensembles.datasets.stacking import StackedFields, is_marker
from neural_enkf.ensembles.laws.bounds import FAR, Bounds
from neural_enkf.ensembles.laws.shores import rests_on_a_bed
from neural_enkf.errors import Warn
from neural_enkf.sensors.innovations import SUSPECT, normalised_innovations
from neural_enkf.sensors.observations import Observations
from neural_enkf.sensors.placement import Sensors

ABSURD = 1e29  # no reading is larger, whatever it is of
MARKER_SIGMAS = 3.0  # outside the forecast's range, from which on a value such as 9999 is a logger's mark

# A negative reading of a field that was only guessed to be positive is evidence if it is near the members.
NEAR_THE_RANGE = 0.5  # of the forecast's range: how far below that range is still near
NEARLY_ZERO = 0.05  # of that range: if the lowest value is less, all is near that is not FAR
MOST_SIGMAS_BELOW_ZERO = 300.0  # beyond this, the sensor is broken in any case

WORSE = 1.05  # times the forecast's misfit
VERY_BAD = 3.0  # RMS misfit, in sigmas
MOST_WARNINGS = 5


class Verdicts(NamedTuple):
    """Masks over the observations.

    Attributes:
        suspect: Those that are far from the forecast.
        left_out: Those of them that no flow like these could give.
        repeated: The duplicates of an earlier row, which are left out too.
    """

    suspect: np.ndarray
    left_out: np.ndarray
    repeated: np.ndarray


def impossible(
    bounds: Bounds, variables: np.ndarray, written: np.ndarray, values: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """Return a mask of the readings that come from a broken sensor, and say nothing of the flow.

    Those are a logger's mark for a missing value, a value outside a declared range, and for a positive
    field, an exact zero or a negative value. But where the sign is only a guess, a negative value that
    the members come near is left for the analysis, in which it overrules the guess.

    Args:
        bounds: The forecast's bounds.
        variables: The index of the field that each sensor reads.
        written: The readings (..., sensor) as the table has them.
        values: The same in the fields' units, and in the forms in which the fields are analysed.
        sigma: Their errors, in the fields' units.
    """
    beyond = _beyond_the_forecast(bounds, variables, values)
    is_mark = is_marker(written) & ((beyond > MARKER_SIGMAS * sigma) | ((written < 0) & (beyond > 0)))

    least, most = np.array([field.limits for field in bounds.state.fields])[variables].T
    is_out_of_range = np.maximum(least - values, values - most) > SUSPECT * sigma

    is_dead = (values == 0) & (beyond > SUSPECT * sigma)
    is_negative = (-values > SUSPECT * sigma) & ~_may_overrule_the_sign(bounds, variables, values, sigma)
    return is_mark | is_out_of_range | (bounds.positive[variables] & (is_dead | is_negative))


def _beyond_the_forecast(bounds: Bounds, variables: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return how far each reading is outside its field's range over all members. Inside, it is negative."""
    return np.maximum(bounds.low[variables] - values, values - bounds.high[variables])


def _may_overrule_the_sign(
    bounds: Bounds, variables: np.ndarray, values: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """Return whether each reading is of a field with a guessed sign, and within the members' reach."""
    width = bounds.high - bounds.low
    reach = np.where(bounds.low < NEARLY_ZERO * width, FAR, NEAR_THE_RANGE) * width
    # Members whose own lowest values differ widely could well have had a negative one among them.
    reach = np.maximum(reach, SUSPECT * bounds.member_lows.std(axis=0))
    is_near = (values >= (bounds.low - reach)[variables]) & (-values <= MOST_SIGMAS_BELOW_ZERO * sigma)
    # The height above a bed is positive only if the bed was guessed rightly.
    is_guessed = bounds.has_guessed_sign | [rests_on_a_bed(field) for field in bounds.state.fields]
    return is_guessed[variables] & is_near


def screen(state: StackedFields, bounds: Bounds, sensors: Sensors, warn: Warn) -> Verdicts:
    """Return the verdicts on the sensors' readings, and warn of the first few that are suspect.

    A surprise is often a shock that no member has there, and is the most useful observation of all.
    So only a value that no flow like these could have is left out.

    Args:
        state: The forecast.
        bounds: Its bounds.
        sensors: The sensors with their readings.
        warn: Is told of suspect and repeated rows.
    """
    observations = sensors.in_forms()
    values = observations.values
    written = sensors.table.numbers("value")
    innovations = normalised_innovations(observations.operator(state.values), values, observations.sigma)
    is_surprising = np.abs(innovations) > SUSPECT

    left_out = np.abs(written) > ABSURD
    repeated = np.zeros(values.size, bool)
    placed = sensors.read_fields
    # The values of a function or an operator of the user's have no known range and no place.
    left_out |= ~placed & is_marker(written) & is_surprising
    if placed.any():
        assert sensors.variables is not None
        variables = sensors.variables[placed]
        readings = values[placed]
        sigma = observations.sigma[placed]
        beyond = _beyond_the_forecast(bounds, variables, readings)
        is_far = beyond > FAR * (bounds.high - bounds.low)[variables]
        left_out[placed] |= is_far & is_surprising[placed]
        left_out[placed] |= impossible(bounds, variables, written[placed], readings, sigma)
        rows = pd.DataFrame(np.c_[variables, observations.locations.T[placed], readings, sigma])
        repeated[placed] = rows.duplicated().to_numpy()

    verdicts = Verdicts(
        suspect=(left_out | is_surprising) & ~repeated, left_out=left_out & ~repeated, repeated=repeated
    )
    _warn_of(verdicts, sensors, written, innovations, warn)
    return verdicts


def _warn_of(
    verdicts: Verdicts, sensors: Sensors, written: np.ndarray, innovations: np.ndarray, warn: Warn
) -> None:
    suspect, left_out, repeated = verdicts
    worst_first = [*np.flatnonzero(left_out), *np.flatnonzero(suspect & ~left_out)]
    for row in worst_first[:MOST_WARNINGS]:
        verdict = "no flow like these has it, and it is left out" if left_out[row] else "it is used"
        warn(
            f"{sensors.table.place(row)}: the value {written[row]:g} is suspect, "
            f"{abs(innovations[row]):.3g} standard deviations from the forecast; {verdict}"
        )
    if repeated.any():
        warn(
            f"{sensors.table.place(int(repeated.argmax()))}: is a duplicate of an earlier row; "
            f"{repeated.sum()} repeated rows "
            "are left out, because they would shrink the spread with no new information"
        )


def misfit(fields: np.ndarray, observations: Observations) -> float:
    """Return the RMS error in sigmas, at the sensors, of the mean of members (member, variable, point)."""
    errors = (observations.values - observations.operator(fields).mean(axis=0)) / observations.sigma
    return float(np.sqrt(np.mean(errors**2)))


def judge(before: float, after: float, warn: Warn) -> None:
    """Warn if the misfit after an analysis, in sigmas, is worse than before it, or is very bad."""
    advice = "check the sensors' places, units, time and sigma"
    if after > max(1.0, WORSE * before):
        warn(
            f"the analysis fits the observations worse than the forecast did ({after:.3g} sigmas, "
            f"against {before:.3g}); {advice}"
        )
    elif after > VERY_BAD:
        warn(f"the analysis still fits the observations very badly ({after:.3g} sigmas); {advice}")
