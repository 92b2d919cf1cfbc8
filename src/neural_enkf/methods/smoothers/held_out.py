"""Score predictions of readings that were held out: each window's, from the windows before it."""

from typing import NamedTuple

import numpy as np

from neural_enkf.methods.smoothers.corrections import Corrections
from neural_enkf.methods.smoothers.protocol import SensorRecord
from neural_enkf.support.scoring import crps_with_noise


class HeldOutScores(NamedTuple):
    """The mean CRPS of three ensembles, in sigmas. Lower is better.

    Attributes:
        plain: That of the fitted members as they are.
        corrected: That of the same with their lags and levels.
        updated: That of the members whose states were updated.
    """

    plain: float
    corrected: float
    updated: float


def held_out_scores(
    record: SensorRecord, plain: np.ndarray, corrections: Corrections, updated: np.ndarray, most_windows: int
) -> HeldOutScores | None:
    """Score the three ensembles, or return None if no window after the first has a reading.

    Args:
        record: The readings.
        plain: The fitted members' traces (member, sensor, time) in the used windows.
        corrections: Their errors.
        updated: The other members' traces in each window, before its readings were used.
        most_windows: The corrections are found anew for no more windows than this, which are evenly spread.
    """
    present = record.readings.present
    windows = np.unique(record.window_of[present.any(axis=0) & (record.window_of > 1)])
    if not windows.size:
        return None
    chosen = windows[np.linspace(0, windows.size - 1, min(windows.size, most_windows)).round().astype(int)]

    scores = []
    counts = []
    for window in chosen.tolist():
        times = record.span(window, window)
        readings = record.readings.at(times)
        sigma = readings.sigma[readings.present]
        corrected = corrections.applied_to(plain, known_until=record.borders[window - 1])
        row = []
        for traces in (plain, corrected, updated):
            errors = (traces[..., times] - readings.values)[:, readings.present] / sigma
            errors = errors[~np.isnan(errors).any(axis=1)]
            row.append(crps_with_noise(errors, np.zeros(sigma.size), np.ones(sigma.size)))
        scores.append(row)
        counts.append(sigma.size)
    return HeldOutScores(*np.average(scores, axis=0, weights=counts).tolist())
