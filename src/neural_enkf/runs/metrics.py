"""Scores of an ensemble (member, [y,] x) against the truth ([y,] x), whose NaN marks the solid cells."""

import numpy as np

STAGES = ("forecast", "analysis")
SCORES = ("rmse", "spread", "crps", "roughness", "overshoot")


def scored_stage(label: str) -> str:
    """What a label stands for wherever it is shown: at sensors the forecast, which has not seen them yet."""
    return "forecast" if label.endswith(" sensors") else "analysis"


def _in_fluid(members: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    fluid = ~np.isnan(truth.ravel())
    return members.reshape(len(members), -1).compress(fluid, axis=1), truth.ravel()[fluid]


def total_variation(fields: np.ndarray) -> np.ndarray:
    """Per member, summed over the axes."""
    steps = (np.abs(np.diff(fields, axis=axis)) for axis in range(1, fields.ndim))
    return np.sum([np.nansum(step.reshape(len(fields), -1), axis=1) for step in steps], axis=0)


def crps(members: np.ndarray, truth: np.ndarray) -> float:
    """E|X - y| - E|X - X'| / 2 of the members' own distribution, averaged over the points."""
    count = len(members)
    errors = np.sort(np.ascontiguousarray((members - truth).reshape(count, -1).T))
    return float(np.abs(errors).mean() - errors.mean(axis=0) @ (2 * np.arange(count) - count + 1) / count**2)


def overshoot(members: np.ndarray, truth: np.ndarray) -> float:
    """How far the median member (member, point) leaves the truth's range, over that range."""
    beyond = np.median(np.maximum(members.max(axis=1) - truth.max(), truth.min() - members.min(axis=1)))
    return 0.0 if beyond <= 0 else float(beyond / np.ptp(truth)) if np.ptp(truth) else np.inf


def scores(members: np.ndarray, truth: np.ndarray, mean: np.ndarray | None = None) -> list[float]:
    """In the order of SCORES. RMSE and spread are the paper's."""
    members, truth = members.astype(float), truth.astype(float)
    rough, smooth = np.median(total_variation(members)), total_variation(truth[None])[0]
    # Against a flat truth, any ripple is infinitely rough.
    roughness = rough / smooth if smooth else np.inf if rough else 1.0
    fluid = ~np.isnan(truth)
    members, truth = _in_fluid(members, truth)
    error = (members.mean(axis=0) if mean is None else mean[fluid]) - truth
    spread = np.sqrt(members.var(axis=0, ddof=1).mean())
    rmse = float(np.sqrt(np.mean(error**2)))
    return [rmse, float(spread), crps(members, truth), float(roughness), overshoot(members, truth)]


def rank_histogram(members: np.ndarray, truth: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """How often the truth has 0, 1, ... members below it. Ties are broken at random."""
    members, truth = _in_fluid(members, truth)
    ranks = (members < truth).sum(axis=0) + random.integers((members == truth).sum(axis=0) + 1)
    return np.bincount(ranks.ravel(), minlength=len(members) + 1)


def sensor_scores(predicted: np.ndarray, measured: np.ndarray) -> list[float]:
    """Of the members' readings (member, sensor), where NaN marks a gap. They have no shape to score."""
    if np.isnan(measured).all():
        return [np.nan] * len(SCORES)
    return [*scores(predicted, measured)[:-2], np.nan, np.nan]
