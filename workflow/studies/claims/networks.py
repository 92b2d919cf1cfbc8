"""The paper's claims about its networks and their training."""

from collections.abc import Iterator

import numpy as np

from neural_enkf.runs.results import Result
from studies.claims.claim import Claim
from studies.claims.measures import average
from studies.claims.runs import Measure, Runs, ratio, side_by_side

NEGLIGIBLE = 0.3  # of the noise's standard deviation, which adds under a tenth to its variance
CASE_NAMES = {"tanh": "tanh", "burgers": "Burgers", "sod": "Sod", "blast": "the blast"}


def fitting_error_in_sigmas(run: Result) -> float:
    """Return how far the fits' readings are from the members' own, as a root mean square in sigmas."""
    states = run.states
    errors = (states.predicted_fit - states.predicted.sel(stage="forecast")) / states.observation_sigma
    return float(np.sqrt((errors**2).mean()))


def shock_places(members: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return the index of each member's shock, which runs to the right into gas at rest.

    The shock is at the last point that rises above the right end by half of the true jump. The true
    jump is taken from the first plateau of the truth, as seen from the right.
    """
    disturbed = np.flatnonzero(~np.isclose(truth, truth[-1]))
    half_jump = (truth[disturbed[-1]] - truth[-1]) / 2
    raised = members - members[:, -1:] > half_jump
    return members.shape[1] - 1 - raised[:, ::-1].argmax(axis=1)


def shock_disagreement(run: Result) -> float:
    """Return by how many cells the variables differ about the shock's place, over members and analyses."""
    gaps = []
    for cycle in run.states.cycle:
        analysis = run.states.sel(cycle=cycle, stage="analysis")
        places = [
            shock_places(analysis[name].values, analysis[f"{name}_true"].values) for name in run.variables
        ]
        gaps.append(np.ptp(places, axis=0))
    return float(np.mean(gaps))


def warm_start_cost(cycle_index: int) -> Measure:
    """Measure the later members' mean number of Adam steps, over that of the first in the chain."""

    def measure(run: Result) -> float:
        cycle = run.states.isel(cycle=cycle_index)
        steps = cycle.fit_steps.values[cycle.chain_order.values]
        return steps[1:].mean() / steps[0]

    return measure


def claims(runs: Runs) -> Iterator[Claim]:
    for case in ("tanh", "sod"):  # on which we have run the paper's own training
        yield Claim(
            "§3.1",
            f"The fitting error is negligible beside the observations' error: on {CASE_NAMES[case]}.",
            "error of `published`'s fits at the sensors, over the noise's standard deviation",
            runs.measure(fitting_error_in_sigmas, case, "published"),
            high=NEGLIGIBLE,
        )
    for case in ("sod", "blast"):
        yield Claim(
            "App. A.1",
            f"A deeper and wider network does about as well: on {CASE_NAMES[case]}.",
            "RMSE of `chain-large` over that of `chain`",
            ratio(runs.measure(average("rmse"), case, "chain-large"), runs.measure(average("rmse"), case)),
            low=1 / 1.5,
            high=1.5,
        )
    yield Claim(
        "App. A.1",
        "With a network for each variable, rho, u and p disagree more about the shock's position.",
        "distance between them on Sod, for `chain-per-variable` over `chain`",
        ratio(
            runs.measure(shock_disagreement, "sod", "chain-per-variable"),
            runs.measure(shock_disagreement, "sod"),
        ),
        low=1,
    )
    first_cycle = runs.measure(warm_start_cost(0), "sod", "published")
    last_cycle = runs.measure(warm_start_cost(-1), "sod", "published")
    yield Claim(
        "App. A.2, Fig. 17",
        "On Sod, later members of the chain train much faster than the first.",
        "their Adam steps over the first member's, in the first cycle of `published`",
        first_cycle,
        high=0.5,
    )
    yield Claim(
        "App. A.2, Fig. 17",
        "The gain is larger in the last cycle.",
        "that share in the last cycle over that in the first",
        ratio(last_cycle, first_cycle),
        high=1,
    )
    yield Claim(
        "App. A.2",
        "The other cases train in a like way.",
        "that share in the first cycle of `chain`, on Burgers and on the blast",
        side_by_side(*(runs.measure(warm_start_cost(0), case) for case in ("burgers", "blast"))),
        high=0.5,
    )
