"""Score predictions of readings that were held out: each window's, from the windows before it."""

from typing import NamedTuple

import numpy as np

from neural_enkf.methods.smoothers.corrections import Corrections
from neural_enkf.methods.smoothers.protocol import SensorRecord
from neural_enkf.support.scoring import crps_with_noise, interval_score


class Scores(NamedTuple):
    """An ensemble's mean scores, in sigmas. Lower is better.

    Attributes:
        crps: The continuous ranked probability score.
        interval: The interval score of the 90% band, which is harder on a band that is too narrow.
    """

    crps: float
    interval: float


class HeldOutScores(NamedTuple):
    """The scores of three ensembles.

    Attributes:
        plain: The fitted members as they are.
        corrected: The same with their lags and levels.
        updated: The members whose states were updated.
    """

    plain: Scores
    corrected: Scores
    updated: Scores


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
            arguments = (errors, np.zeros(sigma.size), np.ones(sigma.size))
            row.append([crps_with_noise(*arguments), interval_score(*arguments)])
        scores.append(row)
        counts.append(sigma.size)
    means = np.average(scores, axis=0, weights=counts)
    return HeldOutScores(*(Scores(*row) for row in means.tolist()))
