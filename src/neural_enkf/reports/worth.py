"""Which sensors matter, and where the next one should go, in words and tables. See docs/worth.md."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.runs.results import NO_WORTH, Result

NOTICEABLE = 1.1  # a smaller factor on a spread is not worth a sentence
MOST_ROWS = 12  # of a table on the page
MOST_COLUMNS = 8


class Ranking(NamedTuple):
    """One part of the page.

    Attributes:
        summary: What it comes to.
        table: Factors on the spreads, with a row for each sensor that matters most. It may be empty.
        is_cut: Whether rows or columns are left out for lack of room.
    """

    summary: str
    table: pd.DataFrame
    is_cut: bool = False


def worth_table(result: Result) -> pd.DataFrame:
    """Return what sensor_worth.csv holds: a row for each sensor or candidate, and each parameter."""
    parts = []
    for change, factors in (("removed", result.sensor_worth), ("added", result.candidate_worth)):
        if factors is not None:
            rows = factors.stack().rename("spread factor").rename_axis(["sensor", "parameter"]).reset_index()
            rows.insert(1, "change", change)
            parts.append(rows.set_index("sensor"))
    return pd.concat(parts) if parts else pd.DataFrame()


def sensor_ranking(result: Result) -> Ranking | None:
    """Say which sensors the estimates rest on, or return None if the run has stored nothing of that."""
    if NO_WORTH in result.states.attrs:
        return Ranking(f"The sensors cannot be ranked: {result.states.attrs[NO_WORTH]}.", pd.DataFrame())
    if result.sensor_worth is None:
        return None
    factors = _of_estimated(result.sensor_worth, result)
    factors = factors.iloc[np.argsort(-factors.max(axis=1).to_numpy(), kind="stable")]
    first = factors.iloc[0]
    if first.max() < NOTICEABLE:
        summary = (
            f"No single sensor matters much: without any one, no spread would grow by {NOTICEABLE - 1:.0%}."
        )
    else:
        summary = (
            f"The sensor {first.name} matters most: without it, the spread of {first.idxmax()} would be "
            f"{first.max():.3g} times as large."
        )
    if "model_error" in result.states:
        summary += (
            " The run added model error, so these factors are only a guide, and so are any candidates'."
        )
    return _compact(summary, factors.rename_axis("without"))


def candidate_ranking(result: Result) -> Ranking | None:
    """Name the candidate that leaves the least geometric mean of the spreads, or return None with none."""
    if result.case.observations.candidates is not None and not result.experiment.method.reruns:
        summary = f"{result.experiment.method_name} cannot rank the candidates; a smoother can."
        return Ranking(summary, pd.DataFrame())
    if result.candidate_worth is None:
        return None
    shares = _of_estimated(result.candidate_worth, result)
    shares = shares.iloc[np.argsort(np.log(shares.to_numpy()).mean(axis=1), kind="stable")]
    best = shares.iloc[0]
    summary = (
        f"The best candidate is {best.name}: with it, the spread of {best.idxmin()} would shrink to "
        f"{best.min():.0%} of what it is."
    )
    if shares.to_numpy().min() > 1 / NOTICEABLE:
        summary += " No candidate would add much."
    return _compact(summary, shares.rename_axis("with"))


def worth_lines(result: Result) -> str:
    """Return the summaries of both rankings, one to a line."""
    rankings = (sensor_ranking(result), candidate_ranking(result))
    return "\n".join(ranking.summary for ranking in rankings if ranking)


def _of_estimated(factors: pd.DataFrame, result: Result) -> pd.DataFrame:
    """Keep the columns of the parameters in `estimate`, or all if the case names none."""
    return factors[result.case.estimate] if result.case.estimate else factors


def _compact(summary: str, factors: pd.DataFrame) -> Ranking:
    """Keep the first rows, and the parameters whose spreads change most."""
    changes = np.abs(np.log(factors.to_numpy())).max(axis=0)
    columns = np.sort(np.argsort(-changes, kind="stable")[:MOST_COLUMNS])
    table = factors.iloc[:MOST_ROWS, columns]
    return Ranking(summary, table, is_cut=table.shape != factors.shape)
