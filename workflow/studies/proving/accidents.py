"""How far the smoother's estimates move when something changes that should not matter."""

import numpy as np
import pandas as pd

from neural_enkf.runs.cases.config import Config
from studies.proving.problems import RandomProblem
from studies.proving.refits import SMOOTHER, Refits, Shot, shot_of
from studies.tables import markdown

CUT_OFF = 0.1  # of the record, at its start
ALLOWED = 2  # spreads


def _changed_shots(shot: Shot) -> dict[str, Shot]:
    observations = shot.case["observations"]
    table = observations["table"]
    sensors = observations["sensors"]
    end = observations["times"][-1]
    windows = 2 * len(observations["times"]) - 1

    def observing(**changes: object) -> Shot:
        return shot._replace(case=shot.case | {"observations": observations | changes})

    return {
        "another seed": shot._replace(seed=shot.seed + 1),
        "about twice the windows": observing(times=np.linspace(0, end, windows + 1)[1:].tolist()),
        "the first tenth of the record cut off": observing(table=table[table.time > CUT_OFF * end]),
        "a third of sigma": observing(sensors=sensors.assign(sigma=sensors.sigma / 3)),
        "three times sigma": observing(sensors=sensors.assign(sigma=sensors.sigma * 3)),
    }


def accident_rows(config: Config, task: RandomProblem) -> list[dict[str, object]]:
    """Return, for each change, the largest move of any estimate, in the spreads of the unchanged run."""

    def estimates(shot: Shot) -> pd.DataFrame:
        refits = Refits(config, shot.case | {"forecast_to": None}, shot.seed)
        return refits.fitted(SMOOTHER).parameters[list(task.case["prior"])]

    shot = shot_of(config, task)
    usual = estimates(shot)
    rows = []
    for name, changed in _changed_shots(shot).items():
        moves = (estimates(changed).mean() - usual.mean()) / usual.std()
        rows.append({"problem": task.number, "change": name, "move": moves.abs().max()})
    return rows


def accidents_table(rows: pd.DataFrame) -> str:
    """Return a line for each change."""
    lines = []
    for name, moves in rows.groupby("change", sort=False).move:
        lines.append([name, f"{(moves < ALLOWED).mean():.0%}", f"{moves.median():.2f}", f"{moves.max():.1f}"])
    return markdown(["Change", f"Moves under {ALLOWED} spreads", "Median move", "Largest"], lines)
