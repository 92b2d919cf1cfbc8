"""The paper's claims about the blast wave. It does not say that the blast's RMSE is close to its spread."""

from collections.abc import Iterator

import numpy as np

from neural_enkf.reports.pictures.panels import farthest_member, snapshot
from neural_enkf.runs.results import Result
from studies.claims.claim import Claim
from studies.claims.measures import (
    LOW,
    SHARP_FALL,
    SMOOTH,
    average,
    fall,
    farthest_member_fall,
    last_cycle_of,
    scores,
)
from studies.claims.runs import Measure, Runs, side_by_side


def error_at_third_analysis(variable: str) -> Measure:
    """Measure the errors of the mean and of the farthest member, as shares of the truth's range."""

    def measure(run: Result) -> np.ndarray:
        members, truth = snapshot(run, variable, min(3, last_cycle_of(run)), "analysis")
        estimates = np.array([members.mean("member"), members[farthest_member(run)]])
        errors = np.sqrt(np.mean((estimates - truth.values) ** 2, axis=(1, 2)))
        return errors / np.ptp(truth.values)

    return measure


def farthest_pressure_fall(run: Result) -> float:
    return np.take(farthest_member_fall(1)(run), run.variables.index("p"))


def density_rmse_over_spread_fall(run: Result) -> float:
    """Return the share left of the density's RMSE, over the share left of its spread."""
    (rmse,) = scores(run, "rmse", ["rho"])
    (spread,) = scores(run, "spread", ["rho"])
    return (rmse[1:].mean() / rmse[0]) / (spread[1:].mean() / spread[0])


def claims(runs: Runs) -> Iterator[Claim]:
    yield Claim(
        "§4.3, Figs. 13 to 15",
        "The analyses do not oscillate.",
        "roughness",
        runs.measure(average("roughness"), "blast"),
        high=SMOOTH,
    )
    yield Claim(
        "§4.3, Fig. 13",
        "The first analysis corrects the farthest member's pressure.",
        "share left of its error",
        runs.measure(farthest_pressure_fall, "blast"),
        high=SHARP_FALL,
    )
    yield Claim(
        "§4.3, Figs. 14 and 15",
        "By the third analysis, the mean and the farthest member can hardly be told from the truth.",
        "their errors over the truth's range, in u and then in rho",
        side_by_side(*(runs.measure(error_at_third_analysis(name), "blast") for name in ("u", "rho"))),
        high=0.05,
    )
    for score, name in (("rmse", "RMSE"), ("spread", "spread")):
        yield Claim(
            "§4.3, Fig. 16",
            f"The {name} of pressure and velocity falls sharply at the first analysis.",
            "share left in p and u",
            runs.measure(fall(score, 1, 1, ["p", "u"]), "blast"),
            high=SHARP_FALL,
        )
        yield Claim(
            "§4.3, Fig. 16",
            "It then stays low.",
            "share left in p and u, from cycle 2 on",
            runs.measure(fall(score, 2, variables=["p", "u"]), "blast"),
            high=LOW,
        )
    yield Claim(
        "§4.3, Fig. 16",
        "The density's spread falls in the same way.",
        "share left, from cycle 2 on",
        runs.measure(fall("spread", 2, variables=["rho"]), "blast"),
        high=LOW,
    )
    yield Claim(
        "§4.3, Fig. 16",
        "The density's RMSE falls more gradually.",
        "share left of its RMSE over share left of its spread",
        runs.measure(density_rmse_over_spread_fall, "blast"),
        low=1,
    )
    yield Claim(
        "§4.3, Fig. 16",
        "It is low before the first analysis, and stays low.",
        "share left, over all analyses",
        runs.measure(fall("rmse", 1, variables=["rho"]), "blast"),
        high=1,
    )
