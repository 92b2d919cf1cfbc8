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


def farthest_member_first_fall(run: Result) -> list[float]:
    """Return the share left of the farthest member's error in p, u and rho.

    That is after the first analysis, but for the density, which the caption of Figure 15 gives two.
    """
    after_first = dict(zip(run.variables, np.ravel(farthest_member_fall(1)(run)), strict=True))
    after_second = np.ravel(farthest_member_fall(min(2, last_cycle_of(run)))(run))
    return [after_first["p"], after_first["u"], after_second[run.variables.index("rho")]]


def density_lag(run: Result) -> np.ndarray:
    """Return the share left of the density's RMSE, over that of the pressure's and of the velocity's."""
    density, *others = np.ravel(fall("rmse", 1, variables=["rho", "p", "u"])(run))
    return density / np.array(others)


def claims(runs: Runs) -> Iterator[Claim]:
    yield Claim(
        "§4, opening; §4.3, Fig. 13",
        "The analyses do not oscillate.",
        "roughness",
        runs.measure(average("roughness"), "blast"),
        high=SMOOTH,
    )
    yield Claim(
        "§4.3, Figs. 13 to 15",
        "The first analysis corrects the farthest member, and the first two its density.",
        "share left of its error in p, u and rho",
        runs.measure(farthest_member_first_fall, "blast"),
        high=SHARP_FALL,
    )
    yield Claim(
        "§4.3, Figs. 14 and 15",
        "By the third analysis, the mean and the farthest member can hardly be told from the truth.",
        "error over the truth's range, for the mean's u, the member's u, the mean's rho and the member's rho",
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
        "its share left, over that of p and over that of u",
        runs.measure(density_lag, "blast"),
        low=1,
    )
    yield Claim(
        "§4.3, Fig. 16",
        "It stays low. We test only that it does not grow.",
        "share left, over all analyses",
        runs.measure(fall("rmse", 1, variables=["rho"]), "blast"),
        high=1,
    )
