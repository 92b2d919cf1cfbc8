"""The lines of an OpenFOAM template that most likely cause a fault of the coupling."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from neural_enkf.models.placeholders import names_in

CONTROLS = "system/controlDict"
# By fault, each keyword's value as it should be, and the values that will do.
WANTED = {
    "restart": {"startFrom": ("latestTime", r"latestTime")},
    "time": {
        "stopAt": ("endTime", r"endTime"),
        "endTime": ("{t1}", r"\{t1.*"),
        "writeControl": ("adjustableRunTime", r"adjustable\w*"),
        "writeInterval": ("{dt}", r"\{dt.*"),
    },
}


def _lines(path: Path) -> Iterable[tuple[int, str]]:
    return enumerate((line.partition("//")[0] for line in path.read_text(errors="replace").split("\n")), 1)


def foam_advice(template: Path, filled: Sequence[str], fault: str, parameter: str) -> list[str]:
    controls = template / CONTROLS
    if not controls.is_file():
        return []
    if fault == "parameter":
        return [
            f"{template / file}, line {number}: a restart reads the latest time's folder, and not this one. "
            "Give a boundary its value from a file in constant/, as the example openfoam-step does"
            for file in filled
            if re.match(r"[\d.]+(orig)?$", Path(file).parts[0])
            for number, line in _lines(template / file)
            if parameter in names_in(line) and "internalField" not in line.split()[:1]
        ]
    if fault == "traces":
        found = [number for number, line in _lines(controls) if "probeLocations" in line]
        return [f"{controls}, line {number}: compare the probes with the sensors' places" for number in found]
    advice, wanted = [], WANTED[fault]
    for number, line in _lines(controls):
        entry = re.match(r"(\w+)\s+([^;]+?)\s*;", line)  # an indented one is a function object's
        if entry and entry[1] in wanted and not re.fullmatch(wanted[entry[1]][1], entry[2]):
            advice.append(
                f"{controls}, line {number}: change '{entry[1]} {entry[2]};' to '{entry[1]} "
                f"{wanted[entry[1]][0]};'"
            )
    if fault == "time" and CONTROLS not in filled:
        advice.append(f"add {CONTROLS} to model.fill")
    elif fault == "time" and not advice:
        advice.append(
            f"{controls}: writes keep to writeInterval only with 'adjustTimeStep yes;'. If your "
            "version counts "
            "it from the first start, use evenly spaced times"
        )
    return advice
