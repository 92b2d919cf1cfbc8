"""The claims of the paper's appendix D, which varies the observations of the Sod shock tube.

The appendix describes the ensembles at the final time, so every measure here is of the last analysis.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from neural_enkf.runs.results import Result
from studies.claims.claim import Claim
from studies.claims.measures import LOW, last, steepest_slope
from studies.claims.runs import BySeed, Measure, Runs, ratio, side_by_side

WHERE = "App. D, Fig. 20"
STRONGER = ("A1", "B2", "C2")
WEAKER = ("A2", "B1", "C1")


def shock_sharpness(run: Result) -> float:
    """Return the steepest slope of the mean velocity at the end. The velocity jumps at the shock only."""
    velocity = run.states.u.isel(cycle=-1).sel(stage="analysis")
    return steepest_slope(velocity.mean("member").values)


def over_baseline(runs: Runs, measure: Measure, variants: Sequence[str]) -> BySeed:
    """Return each variant's measure over the baseline's, averaged over the variables."""
    baseline = runs.measure(measure, "sod")
    columns = []
    for variant in variants:
        ratios = ratio(runs.measure(measure, "sod", variant=variant), baseline)
        columns.append({seed: values.mean() for seed, values in ratios.items()})
    return side_by_side(*columns)


def errors_left(runs: Runs) -> BySeed:
    """Return the RMSE as a share of that with no assimilation, with the shape (variant, variable)."""
    unobserved = runs.measure(last("rmse"), "sod", "none")
    variants = ("baseline", *STRONGER, *WEAKER)
    shares = [ratio(runs.measure(last("rmse"), "sod", variant=name), unobserved) for name in variants]
    return {seed: values.reshape(len(variants), -1) for seed, values in side_by_side(*shares).items()}


def claims(runs: Runs) -> Iterator[Claim]:
    left = errors_left(runs)
    yield Claim(
        WHERE,
        "Every variant recovers the main features of the flow.",
        "the worst variant's RMSE over that of `none`, in u and p",
        {seed: shares[:, 1:].max(axis=0) for seed, shares in left.items()},
        high=LOW,
    )
    yield Claim(
        WHERE,
        "Less noise, more sensors or more cycles shrink the spread.",
        "spread over the baseline's, for A1, B2, C2",
        over_baseline(runs, last("spread"), STRONGER),
        high=1,
    )
    yield Claim(
        WHERE,
        "They make the estimate more accurate.",
        "RMSE over the baseline's, for A1, B2, C2",
        over_baseline(runs, last("rmse"), STRONGER),
        high=1,
    )
    yield Claim(
        WHERE,
        "They sharpen the shock.",
        "steepest slope of the mean u over the baseline's, for A1, B2, C2",
        over_baseline(runs, shock_sharpness, STRONGER),
        low=1,
    )
    yield Claim(
        WHERE,
        "More noise, fewer sensors or fewer cycles widen the spread.",
        "spread over the baseline's, for A2, B1, C1",
        over_baseline(runs, last("spread"), WEAKER),
        low=1,
    )
    yield Claim(
        WHERE,
        "They blur the shock.",
        "steepest slope of the mean u over the baseline's, for A2, B1, C1",
        over_baseline(runs, shock_sharpness, WEAKER),
        high=1,
    )
    spreads = over_baseline(runs, last("spread"), ("B1", "A2", "C1"))
    slopes = over_baseline(runs, shock_sharpness, ("B1", "A2", "C1"))
    yield Claim(
        WHERE,
        "Fewer sensors widen the spread and blur the shock most.",
        "spread of B1 over that of A2 and C1, and then the slope of A2 and C1 over that of B1",
        side_by_side(
            {seed: values[0] / values[1:] for seed, values in spreads.items()},
            {seed: values[1:] / values[0] for seed, values in slopes.items()},
        ),
        low=1,
    )
    mean_left = {seed: shares.mean(axis=0) for seed, shares in left.items()}
    yield Claim(
        WHERE,
        "The pressure is recovered best.",
        "the variants' mean RMSE as a share of that of `none`, for p over rho and for p over u",
        {seed: shares[-1] / shares[:-1] for seed, shares in mean_left.items()},
        high=1,
    )
    range_left = {seed: np.ptp(shares, axis=0) for seed, shares in left.items()}
    yield Claim(
        WHERE,
        "The density depends most on the variant.",
        "range of that share over the variants, for rho over u and for rho over p",
        {seed: ranges[0] / ranges[1:] for seed, ranges in range_left.items()},
        low=1,
    )
