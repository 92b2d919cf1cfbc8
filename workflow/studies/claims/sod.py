"""The paper's claims about the Sod shock tube, with those of its appendices B and C."""

from collections.abc import Iterator

import numpy as np

from neural_enkf.errors import DivergenceError
from neural_enkf.runs.cases.case import Case
from neural_enkf.runs.results import Result
from studies.claims.claim import Claim
from studies.claims.measures import (
    LOW,
    SHARP_FALL,
    SMOOTH,
    average,
    fall,
    farthest_member_fall,
    rmse_over_spread,
    scores,
)
from studies.claims.runs import Runs, ratio
from studies.twin import Twin

SETTLED = 4  # the first cycle after the spin-up


def first_analysis(run: Result) -> np.ndarray:
    """Return the members after the first analysis, with the shape (member, variable, x)."""
    analysis = run.states.isel(cycle=0).sel(stage="analysis")
    return np.stack([analysis[name].values for name in run.variables], axis=1).astype(float)


def lowest_density_and_pressure(run: Result) -> np.ndarray:
    density, _, pressure = first_analysis(run).min(axis=(0, 2))
    return np.array([density, pressure])


def members_that_stop_the_solver(run: Result) -> int:
    """Count the members of the first analysis that the solver cannot advance to the next cycle."""
    twin = Twin(run.case, run.experiment.seed)
    failures = 0
    for state in first_analysis(run):
        try:
            twin.forecast(state[None], twin.interval)
        except DivergenceError:
            failures += 1
    return failures


def pressure_spread_from_left_density(case: Case, seed: int) -> float:
    """Return the pressure's last spread, if only the left density is uncertain and nothing is observed."""
    _, members, _ = Twin(case, seed).sensitivity()[-1]
    pressures = members[:, case.flow.variables.index("p")]
    return float(np.sqrt(pressures.var(axis=0, ddof=1).mean()))


def _neural_claims(runs: Runs) -> Iterator[Claim]:
    yield Claim(
        "§4.2, Fig. 9",
        "The analyses do not oscillate.",
        "roughness",
        runs.measure(average("roughness"), "sod"),
        high=SMOOTH,
    )
    yield Claim(
        "§4.2, Fig. 10",
        "The farthest member adjusts quickly at the first analysis.",
        "share left of its error",
        runs.measure(farthest_member_fall(1), "sod"),
        high=SHARP_FALL,
    )
    yield Claim(
        "§4.2, Fig. 10",
        "That member then follows the truth.",
        "share left of its error at the last analysis",
        runs.measure(farthest_member_fall(None), "sod"),
        high=LOW,
    )
    for score, name in (("rmse", "RMSE"), ("spread", "spread")):
        yield Claim(
            "§4.2, Fig. 11",
            f"The {name} falls quickly, and stays low.",
            f"share left, from cycle {SETTLED} on",
            runs.measure(fall(score, SETTLED), "sod"),
            high=LOW,
        )
    yield Claim(
        "§4.2, Fig. 11",
        "The two stay comparably low, and the ensemble does not collapse.",
        f"RMSE over spread, from cycle {SETTLED} on",
        runs.measure(rmse_over_spread(SETTLED), "sod"),
        low=1 / 3,
        high=3,
    )
    # The spread of an unobserved flow changes too, so each variable's is measured against that.
    narrowing = ratio(runs.measure(average("spread"), "sod"), runs.measure(average("spread"), "sod", "none"))
    yield Claim(
        "§4.2",
        "The pressure converges fastest.",
        "spread as a share of that of `none`, for p over rho and for p over u",
        {seed: shares[-1] / shares[:-1] for seed, shares in narrowing.items()},
        high=1,
    )
    yield Claim(
        "§4.2",
        "The density's spread contracts more slowly than that of velocity and pressure.",
        "spread as a share of that of `none`, for rho over u and for rho over p",
        {seed: shares[0] / shares[1:] for seed, shares in narrowing.items()},
        low=1,
    )


def _enkf_claims(runs: Runs) -> Iterator[Claim]:
    # These look at the first analysis only, so a later divergence is no failure of the claim.
    enkf = runs.of("sod", "enkf")
    yield Claim(
        "App. B, Fig. 18",
        "The EnKF's first analysis oscillates strongly.",
        "roughness of `enkf`",
        {seed: scores(run, "roughness")[:, 1] for seed, run in enkf.items()},
        low=1.5,
    )
    yield Claim(
        "App. B, Fig. 18",
        "It has negative densities and pressures.",
        "lowest rho and lowest p",
        {seed: lowest_density_and_pressure(run) for seed, run in enkf.items()},
        high=0,
    )
    yield Claim(
        "App. B",
        "The solver then fails.",
        "members that our solver cannot advance",
        {seed: members_that_stop_the_solver(run) for seed, run in enkf.items()},
        low=1,
    )


def claims(runs: Runs, case: Case) -> Iterator[Claim]:
    """Yield the claims. The `case` has the prior of appendix C, which no stored run keeps."""
    yield from _neural_claims(runs)
    yield from _enkf_claims(runs)
    yield Claim(
        "App. C, Fig. 19",
        "A spread of 0.1 in the left density leads to about 0.01 in the pressure.",
        "the pressure's spread at the end",
        {seed: pressure_spread_from_left_density(case, seed) for seed in runs.of("sod")},
        low=0.005,
        high=0.02,
    )
