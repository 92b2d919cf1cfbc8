"""The paper's claims about Burgers' equation."""

from collections.abc import Iterator

from neural_enkf.runs.results import Result
from studies.claims.claim import Claim
from studies.claims.measures import (
    LOW,
    SHARP_FALL,
    SMOOTH,
    average,
    fall,
    last_cycle_of,
    member_errors,
    rmse_over_spread,
    steepest_slope,
)
from studies.claims.runs import Runs, side_by_side
from studies.twin import lacks_left_trapezoid


def error_of_members_without_trapezoid(run: Result) -> float:
    """Return the last error of the members that began without it, over that of the other members."""
    lacking = lacks_left_trapezoid(run)
    errors = member_errors(run, "u", last_cycle_of(run), "analysis")
    return errors[lacking].mean() / errors[~lacking].mean()


def sharpening_by_weight_mean(run: Result) -> float:
    """Return the steepest slope of the mean weights' field, over that of the members' mean.

    The ratio is averaged over the analyses.
    """
    analyses = run.states.sel(stage="analysis")
    pairs = zip(analyses.u_mean.values, analyses.u.mean("member").values, strict=True)
    ratios = [steepest_slope(of_weights) / steepest_slope(of_members) for of_weights, of_members in pairs]
    return sum(ratios) / len(ratios)


def claims(runs: Runs) -> Iterator[Claim]:
    yield Claim(
        "§4, opening",
        "The analyses do not oscillate.",
        "roughness",
        runs.measure(average("roughness"), "burgers"),
        high=SMOOTH,
    )
    yield Claim(
        "§4.1, Fig. 6b",
        "The first analysis cuts the spread markedly, and brings the members nearer to the truth.",
        "share left of the spread and of the RMSE",
        side_by_side(
            runs.measure(fall("spread", 1, 1), "burgers"), runs.measure(fall("rmse", 1, 1), "burgers")
        ),
        high=SHARP_FALL,
    )
    yield Claim(
        "§4.1, Fig. 6",
        "Members that lack the left trapezoid recover it.",
        "their last error over the other members'",
        runs.measure(error_of_members_without_trapezoid, "burgers"),
        high=1.5,
    )
    yield Claim(
        "§4.1, Fig. 7",
        "RMSE and spread fall quickly, and stay low.",
        "share left of each, from cycle 10 on",
        side_by_side(runs.measure(fall("rmse", 10), "burgers"), runs.measure(fall("spread", 10), "burgers")),
        high=LOW,
    )
    yield Claim(
        "§4.1, Fig. 7",
        "In later cycles the RMSE is close to the spread.",
        "RMSE over spread, from cycle 26 on",
        runs.measure(rmse_over_spread(26), "burgers"),
        low=0.5,
        high=2,
    )
    yield Claim(
        "§4.1",
        "A mean taken in weight space may have sharper shocks.",
        "its steepest slope over the usual mean's",
        runs.measure(sharpening_by_weight_mean, "burgers", "chain-weight-mean"),
        low=1,
    )
