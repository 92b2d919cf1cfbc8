"""What each of the smoother's rules is worth, on problems with a wrong model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from neural_enkf.methods.smoothers.error_terms import TERMS
from neural_enkf.methods.smoothers.smoother import Smoother
from neural_enkf.runs.cases.config import Config
from neural_enkf.runs.metrics import BAND
from neural_enkf.support.scoring import crps_with_noise
from studies.proving.problems import RandomProblem
from studies.proving.refits import SMOOTHER, Refits, shot_of
from studies.tables import markdown

WHOLE = "nothing"


def _with_discrepancy(**changes: Any) -> Smoother:
    return replace(SMOOTHER, discrepancy=replace(SMOOTHER.discrepancy, **changes))


WITHOUT = {
    WHOLE: SMOOTHER,
    "all of steps 2 to 4": replace(SMOOTHER, least_evidence=np.inf, gross_error=np.inf),
    **{
        f"the {term.name}": _with_discrepancy(terms=tuple(other for other in TERMS if other is not term))
        for term in TERMS
    },
    "the long bins first": _with_discrepancy(coarsenings=(1,)),
    "the weight": replace(SMOOTHER, weight=1.0),
    "the refits": replace(SMOOTHER, most_refits=0),
}


def ablation_rows(config: Config, task: RandomProblem) -> list[dict[str, object]]:
    """Return a row of scores for each smoother in WITHOUT."""
    shot = shot_of(config, task)
    refits = Refits(config, shot.case, shot.seed)
    readings = refits.readings
    is_later = refits.record.window_of > refits.record.used_windows
    kinds = {"withheld": refits.run.series.withheld[:, None] & ~is_later, "later": is_later}
    truth = pd.Series({name: shot.truth[name] for name in task.case["prior"]})

    rows = []
    for name, smoother in WITHOUT.items():
        parameters, traces = refits.fitted(smoother)
        errors = ((parameters.mean() - truth) / parameters.std()).dropna()
        row = {"problem": task.number, "without": name, "covered": (errors.abs() <= BAND).mean()}
        for kind, chosen in kinds.items():
            chosen = chosen & readings.present
            row[kind] = crps_with_noise(traces[:, chosen], readings.values[chosen], readings.sigma[chosen])
        rows.append(row)
    return rows


def ablation_table(rows: pd.DataFrame) -> str:
    """Return each score's change from the whole smoother's, with the standard error of that."""
    scores = rows.set_index(["without", "problem"])
    lines = []
    for name in rows.without.unique():
        line = [name]
        for kind in ("withheld", "later"):
            changes = np.log(scores.loc[name, kind] / scores.loc[WHOLE, kind])
            line.append("" if name == WHOLE else f"{np.expm1(changes.mean()):+.1%} ± {changes.sem():.1%}")
        covered = scores.loc[name, "covered"]
        gained = covered - scores.loc[WHOLE, "covered"]
        error = "" if name == WHOLE else f" ± {gained.sem():.0%}"
        lines.append([*line, f"{covered.mean():.0%}{error}"])
    return markdown(["Left out", "Withheld: CRPS", "Later: CRPS", "Parameters covered"], lines)
