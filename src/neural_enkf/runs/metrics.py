"""Scores of an ensemble (member, [y,] x) against the truth ([y,] x), whose NaN marks the solid cells."""

import numpy as np

STAGES = ("forecast", "analysis")
SCORES = ("rmse", "spread", "crps", "roughness", "overshoot")
BAND = 1.645  # spreads on either side of the mean that hold 90% of a Gaussian


def scored_stage(label: str) -> str:
    """Return the stage to show under a label. At sensors it is the forecast, which has not seen them."""
    return "forecast" if label.endswith(" sensors") else "analysis"


def scores(members: np.ndarray, truth: np.ndarray, mean: np.ndarray | None = None) -> list[float]:
    """Return the scores in the order of SCORES. RMSE and spread are defined as in the paper.

    Args:
        members: The ensemble's values of one variable.
        truth: The true ones.
        mean: A field whose RMSE is taken in place of that of the members' mean.
    """
    members = members.astype(float)
    truth = truth.astype(float)
    rough = roughness(members, truth)
    if mean is not None:
        mean = mean[~np.isnan(truth)]
    members, truth = _in_fluid(members, truth)
    return [*_distances(members, truth, mean), rough, overshoot(members, truth)]


def sensor_scores(predicted: np.ndarray, measured: np.ndarray) -> list[float]:
    """Score the members' readings (member, sensor) against measured ones, whose NaN marks a gap.

    Readings have no shape, so their roughness and overshoot are NaN.
    """
    if np.isnan(measured).all():
        return [np.nan] * len(SCORES)
    return [*_distances(*_in_fluid(predicted.astype(float), measured.astype(float))), np.nan, np.nan]


def total_variation(fields: np.ndarray) -> np.ndarray:
    """Return each member's summed steps between neighbouring points, along all axes."""
    sums = []
    for axis in range(1, fields.ndim):
        steps = np.abs(np.diff(fields, axis=axis))
        sums.append(np.nansum(steps.reshape(len(fields), -1), axis=1))
    return np.sum(sums, axis=0)


def roughness(members: np.ndarray, truth: np.ndarray) -> float:
    """Return the median member's total variation over the truth's."""
    of_members = np.median(total_variation(members))
    of_truth = total_variation(truth[None])[0]
    if of_truth:
        return float(of_members / of_truth)
    return np.inf if of_members else 1.0  # against a flat truth, any ripple is infinitely rough


def crps(members: np.ndarray, truth: np.ndarray) -> float:
    """Return E|X - y| - E|X - X'| / 2 of the members' own distribution, averaged over the points."""
    count = len(members)
    errors = np.sort(np.ascontiguousarray((members - truth).reshape(count, -1).T))
    # Among sorted values, the sum of all distances weighs each by how many lie below it, less those above.
    weights = 2 * np.arange(count) - count + 1
    return float(np.abs(errors).mean() - errors.mean(axis=0) @ weights / count**2)


def overshoot(members: np.ndarray, truth: np.ndarray) -> float:
    """Return how far the median member (member, point) leaves the truth's range, as a share of that range."""
    beyond = np.median(np.maximum(members.max(axis=1) - truth.max(), truth.min() - members.min(axis=1)))
    if beyond <= 0:
        return 0.0
    true_range = np.ptp(truth)
    return float(beyond / true_range) if true_range else np.inf


def rank_histogram(members: np.ndarray, truth: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Count how often the truth has 0, 1, ... members below it. Ties are broken at random."""
    members, truth = _in_fluid(members, truth)
    ranks = (members < truth).sum(axis=0) + random.integers((members == truth).sum(axis=0) + 1)
    return np.bincount(ranks.ravel(), minlength=len(members) + 1)


def _in_fluid(members: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the points at which the truth has a value, in the shapes (member, point) and (point)."""
    fluid = ~np.isnan(truth.ravel())
    return members.reshape(len(members), -1).compress(fluid, axis=1), truth.ravel()[fluid]


def _distances(members: np.ndarray, truth: np.ndarray, mean: np.ndarray | None = None) -> list[float]:
    """Return the RMSE, the spread and the CRPS."""
    if mean is None:
        mean = members.mean(axis=0)
    rmse = np.sqrt(np.mean((mean - truth) ** 2))
    spread = np.sqrt(members.var(axis=0, ddof=1).mean())
    return [float(rmse), float(spread), crps(members, truth)]
