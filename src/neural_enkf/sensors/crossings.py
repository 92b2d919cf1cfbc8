"""Find when a member's samples first cross a threshold, as they come in step by step."""

from dataclasses import dataclass

import numpy as np

EARLIEST_SHARE = 1e-3  # of a measured arrival's delay; an earlier member counts as that early


@dataclass(frozen=True)
class Crossings:
    """How one member stands to each of some thresholds. The arrays have an entry for each threshold.

    A *gap* is a sample less its threshold.

    Attributes:
        times: When the gap first changed its sign, or NaN if it has not yet.
        steps: The time between the two samples around that crossing.
        first_gaps: The gaps of the member's first sample.
        least_shares: The smallest share of that which the gap has had.
        last_gaps: The gaps of its last sample.
        last_time: The time of that sample.
    """

    times: np.ndarray
    steps: np.ndarray
    first_gaps: np.ndarray
    least_shares: np.ndarray
    last_gaps: np.ndarray
    last_time: float

    @classmethod
    def starting_at(cls, time: float, gaps: np.ndarray) -> "Crossings":
        """Begin with a member's first sample. A value that starts on its threshold has crossed it."""
        times = np.where(gaps == 0, time, np.nan)
        return cls(times, np.zeros(gaps.size), gaps, np.ones(gaps.size), gaps, time)

    def after(self, times: np.ndarray, gaps: np.ndarray) -> "Crossings":
        """Take in further samples, which have these times, and gaps with the shape (time, threshold)."""
        times = np.append(self.last_time, times)
        gaps = np.vstack([self.last_gaps, gaps])
        crossed_at = self.times.copy()
        steps = self.steps.copy()
        least_shares = self.least_shares.copy()

        waiting = np.flatnonzero(np.isnan(self.times))
        shares = gaps[:, waiting] / self.first_gaps[waiting]
        least_shares[waiting] = np.minimum(least_shares[waiting], shares.min(axis=0))
        for column in np.flatnonzero((shares <= 0).any(axis=0)):
            beyond = int(np.argmax(shares[:, column] <= 0))
            above, below = shares[beyond - 1 : beyond + 1, column]
            step = times[beyond] - times[beyond - 1]
            crossed_at[waiting[column]] = times[beyond - 1] + step * above / (above - below)
            steps[waiting[column]] = step
        return Crossings(crossed_at, steps, self.first_gaps, least_shares, gaps[-1], float(times[-1]))


def on_log_scale(predicted: np.ndarray, measured: np.ndarray, start: float) -> np.ndarray:
    """Return the members' times of arrival as a smoother should compare them with the measured ones.

    With the measured delay T since the `start`, a member's delay D becomes T (1 + log(D / T)). That is D
    itself for a member that fits. But a front's delay goes with powers of the parameters, so its logarithm
    is nearer to a straight line in their scores, and a very late member does not outweigh all others.
    """
    delay = measured - start
    shares = np.maximum((predicted - start) / delay, EARLIEST_SHARE)
    return measured + delay * np.log(shares)


def from_log_scale(rescaled: np.ndarray, measured: np.ndarray, start: float) -> np.ndarray:
    """Undo `on_log_scale`."""
    delay = measured - start
    return start + delay * np.exp((rescaled - measured) / delay)
