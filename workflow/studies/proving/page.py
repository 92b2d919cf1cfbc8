"""The tables of docs/proving-ground.md, from the rows of all problems and methods."""

from pathlib import Path

import numpy as np
import pandas as pd

from studies.proving.catalogue import METHODS
from studies.proving.faults import FAULTS
from studies.tables import markdown, significant_digits

FAR_OFF = 4  # spreads
SOUND_ERROR = 3  # spreads, within which all estimates of a sound run are
SOUND_COVERAGE = 0.7  # the least share of the readings that both its bands hold
RELEASED = Path(__file__).with_name("released.csv")  # the rows of the smoother that ours has to beat
WORST_SHARE = 0.1  # of the problems, which count as the worst


def proving_tables(rows: pd.DataFrame) -> dict[str, str]:
    """Return each table of the page, under its name in the template."""
    in_order = rows.sort_values("method", key=lambda methods: methods.map(METHODS.index), kind="stable")
    rows = pd.concat([in_order, pd.read_csv(RELEASED)])
    reporting = rows[rows.part == "reporting"]
    wrong = reporting[reporting.model == "wrong"]
    return {
        "faults": _faults_table(),
        "right": _scores_table(reporting[reporting.model == "right"]),
        "wrong": _scores_table(wrong),
        "kinds": _kinds_table(wrong),
        "tuning": _scores_table(rows[(rows.part == "tuning") & (rows.model == "wrong")]),
    }


def _faults_table() -> str:
    rows = []
    for origin in dict.fromkeys(fault.origin for fault in FAULTS):
        own = [fault for fault in FAULTS if fault.origin == origin]
        shared = ", ".join(fault.name for fault in own if not fault.is_reserved)
        reserved = ", ".join(fault.name for fault in own if fault.is_reserved)
        rows.append([f"the {origin}", shared, reserved])
    return markdown(["A fault of", "In both parts", "Only in the reporting part"], rows)


def _label(method: str) -> str:
    return method if " " in method else f"`{method}`"


def _scores_table(rows: pd.DataFrame) -> str:
    columns = {str(method): _column(own) for method, own in rows.groupby("method", sort=False)}
    header = [f"{rows.problem.nunique()} problems", *map(_label, columns)]
    return markdown(header, pd.DataFrame(columns).itertuples())


def _column(rows: pd.DataFrame) -> dict[str, str]:
    done = rows[rows.failure.isna()]
    far_off = done[done.worst_error > FAR_OFF]
    has_bands = np.minimum(done.withheld_coverage, done.later_coverage) >= SOUND_COVERAGE
    sound = done[has_bands & (done.worst_error <= SOUND_ERROR)]
    is_harmful = (done.later_crps > done.later_prior_crps) | (done.withheld_crps > done.withheld_prior_crps)
    return {
        "Parameters within their 90% interval": f"{rows.covered.sum() / rows.parameters.sum():.0%}",
        "Withheld: CRPS (worst tenth)": _with_worst(done.withheld_crps),
        "Withheld: in the band": f"{done.withheld_coverage.mean():.0%}",
        "Later: CRPS (worst tenth)": _with_worst(done.later_crps),
        "Later: RMSE (worst tenth)": _with_worst(done.later_rmse),
        "Later: in the band": f"{done.later_coverage.mean():.0%}",
        "Worse than no assimilation": str(is_harmful.sum()),
        "Failed": str(len(rows) - len(done)),
        "Found the model wrong": str(done.model_error.astype(bool).sum()),
        f"An estimate over {FAR_OFF} spreads off": str(len(far_off)),
        "Of those, with no bad line in the verdict": str((~far_off.bad_verdict.astype(bool)).sum()),
        "Sound runs": str(len(sound)),
        "Of those, with a bad line in the verdict": str(sound.bad_verdict.astype(bool).sum()),
        "Runs of each member (most)": f"{done.runs.mean():.1f} ({done.runs.max():.1f})",
    }


def _geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def _with_worst(values: pd.Series) -> str:
    worst = values.nlargest(max(1, round(WORST_SHARE * values.size)))
    return f"{significant_digits(_geometric_mean(values), 3)} ({significant_digits(_geometric_mean(worst))})"


def _kinds_table(rows: pd.DataFrame) -> str:
    table = rows.pivot_table("later_crps", "kind", "method", _geometric_mean, sort=False)
    header = ["Later: CRPS", *map(_label, table.columns)]
    return markdown(header, table.map(lambda value: significant_digits(value, 3)).itertuples())
