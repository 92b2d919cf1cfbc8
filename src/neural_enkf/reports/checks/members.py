"""Check the ensemble itself: whether it is large enough, and which members were lost or blew up."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from neural_enkf.reports.checks.estimates import prior_members
from neural_enkf.reports.checks.evidence import Evidence
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.wording import listed, quantity
from neural_enkf.runs.results import Result

CHANCE = 0.02  # that the lost members stand so far to one side of some parameter by accident
MANY_LOST = 0.5  # of the members
REACH = 3  # spreads, over which an estimate's error bar counts as reaching


def check_members(result: Result, evidence: Evidence | None, estimates: pd.DataFrame) -> list[Finding]:
    """Return what speaks against the ensemble. The `estimates` are those of `estimates_table`."""
    if evidence is None:
        return []
    is_lost = np.isnan(result.states.predicted.isel(cycle=-1, stage=1).values).all(axis=1)
    findings = _too_few(result, int(np.count_nonzero(~is_lost)))
    if is_lost.any() and not is_lost.all():
        findings.append(_lost(result, is_lost, estimates))
    return findings + _blown_up(evidence)


def _too_few(result: Result, members: int) -> list[Finding]:
    """N members span N - 1 directions, and the error bars know nothing of any others."""
    parameters = len({*result.estimated, *(result.case.prior if result.experiment.method.reruns else ())})
    if not result.estimated or not result.experiment.method.assimilates or members > parameters:
        return []
    headline = f"There are too few members: {members} cannot span {parameters} parameters."
    detail = f"The spreads are then too small. Use more members, such as {2 * parameters}."
    return [Finding("bad", headline, detail, "members")]


def _lost(result: Result, is_lost: np.ndarray, estimates: pd.DataFrame) -> Finding:
    """Name the lost members, and any parameter in which they stand to one side."""
    lost = int(is_lost.sum())
    opening = f"{lost} of the {is_lost.size} members {'was' if lost == 1 else 'were'} lost"
    detail = f"The run's log says why, for {_named(is_lost)}."
    is_bad = lost >= MANY_LOST * is_lost.size

    drawn = prior_members(result).dropna(axis=1)
    # This is Wilcoxon's test of the ranks' sum, for each parameter.
    rank_sums = (drawn.rank() - (is_lost.size + 1) / 2)[is_lost].sum()
    sides = rank_sums / np.sqrt(lost * (is_lost.size - lost) * (is_lost.size + 1) / 12)
    if sides.empty or 2 * sides.size * ndtr(-sides.abs().max()) > CHANCE:
        return Finding("bad" if is_bad else "open", f"{opening}.", detail, "members")

    name = str(sides.abs().idxmax())
    side = np.sign(sides[name])
    edge = side * (side * drawn[name][~is_lost]).max()
    edge_words = quantity(edge, result.units.get(name, ""), ".4g")
    detail += f" None that is left started {'above' if side > 0 else 'below'} {edge_words}."
    if name in estimates.index:
        reach = estimates.posterior[name] + side * REACH * estimates["posterior spread"][name]
        if side * (reach - edge) > 0:
            is_bad = True
            detail += (
                " The estimate reaches that far, so the failures may have cut it off. Mend the solver there."
            )
    headline = f"{opening}, and they are those with a {'high' if side > 0 else 'low'} {name}."
    return Finding("bad" if is_bad else "open", headline, detail, "members", name)


def _blown_up(evidence: Evidence) -> list[Finding]:
    is_blown_up = evidence.blown_up(evidence.members)
    if is_blown_up.any():
        detail = (
            "Such values are like no others, and spoil the mean and the band. Let the solver fail instead."
        )
        return [Finding("bad", f"The solver blew up in {_named(is_blown_up)}.", detail, "members")]
    if evidence.unassimilated is not None:
        is_blown_up = evidence.blown_up(evidence.unassimilated)
    if is_blown_up.any():
        headline = f"With the prior's values, the solver blew up in {_named(is_blown_up)}."
        return [Finding("open", headline, "The comparison with no assimilation leaves that out.", "members")]
    return []


def _named(is_chosen: np.ndarray) -> str:
    return listed(f"member {number}" for number in np.flatnonzero(is_chosen))
