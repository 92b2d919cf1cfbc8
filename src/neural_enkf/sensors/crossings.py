"""Find when a member's samples first cross a threshold, as they come in step by step."""

from dataclasses import dataclass

import numpy as np

NOTICEABLE = 0.01  # of the first gap; a smaller step toward a threshold may be a ripple
MOST_STRETCH = 4.0  # of the delay of a member that has come no nearer to its threshold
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
        nearest_times: When it came that near, or NaN if it has not come noticeably nearer.
        last_gaps: The gaps of its last sample.
        last_time: The time of that sample.
    """

    times: np.ndarray
    steps: np.ndarray
    first_gaps: np.ndarray
    least_shares: np.ndarray
    nearest_times: np.ndarray
    last_gaps: np.ndarray
    last_time: float

    @classmethod
    def starting_at(cls, time: float, gaps: np.ndarray) -> "Crossings":
        """Begin with a member's first sample. A value that starts on its threshold has crossed it."""
        times = np.where(gaps == 0, time, np.nan)
        return cls(
            times, np.zeros(gaps.size), gaps, np.ones(gaps.size), np.full(gaps.size, np.nan), gaps, time
        )

    def after(self, times: np.ndarray, gaps: np.ndarray) -> "Crossings":
        """Take in further samples, which have these times, and gaps with the shape (time, threshold)."""
        times = np.append(self.last_time, times)
        gaps = np.vstack([self.last_gaps, gaps])
        crossed_at = self.times.copy()
        steps = self.steps.copy()
        least_shares = self.least_shares.copy()
        nearest_times = self.nearest_times.copy()

        waiting = np.flatnonzero(np.isnan(self.times))
        shares = gaps[:, waiting] / self.first_gaps[waiting]
        least = shares.min(axis=0)
        is_nearer = least < least_shares[waiting] - NOTICEABLE
        first_that_near = np.argmax(shares < least + NOTICEABLE, axis=0)
        least_shares[waiting[is_nearer]] = least[is_nearer]
        nearest_times[waiting[is_nearer]] = times[first_that_near[is_nearer]]

        for column in np.flatnonzero((shares <= 0).any(axis=0)):
            beyond = int(np.argmax(shares[:, column] <= 0))
            above, below = shares[beyond - 1 : beyond + 1, column]
            step = times[beyond] - times[beyond - 1]
            crossed_at[waiting[column]] = times[beyond - 1] + step * above / (above - below)
            steps[waiting[column]] = step
        return Crossings(
            crossed_at, steps, self.first_gaps, least_shares, nearest_times, gaps[-1], float(times[-1])
        )

    def times_or_stand_ins(self, start: float) -> np.ndarray:
        """Return the times of the crossings, with a stand-in for each that has not happened.

        The stand-in is the time at which the member came nearest, or else that of its last sample. Its
        delay since the `start` is then stretched, the more the farther the member stayed from the threshold.
        So a front that is too weak looks late, and a stronger one looks better.
        """
        nearest_times = np.where(np.isnan(self.nearest_times), self.last_time, self.nearest_times)
        stand_ins = start + (nearest_times - start) * MOST_STRETCH**self.least_shares
        return np.where(np.isnan(self.times), stand_ins, self.times)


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
