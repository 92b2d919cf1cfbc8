"""The lines of an OpenFOAM template that most likely cause a fault of the coupling."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from neural_enkf.models.placeholders import names_in

CONTROLS = "system/controlDict"
ENTRY = re.compile(r"(\w+)\s+([^;]+?)\s*;")  # a keyword and its value; an indented one is a function object's
TIME_FOLDER = re.compile(r"[\d.]+(orig)?$")  # such as 0 or 0.orig


class WantedValue(NamedTuple):
    """The value to advise for a keyword of the controlDict, and a pattern of all values that will do."""

    advised: str
    accepted: str


FOR_RESTARTS = {"startFrom": WantedValue("latestTime", r"latestTime")}
FOR_TIMES = {
    "stopAt": WantedValue("endTime", r"endTime"),
    "endTime": WantedValue("{t1}", r"\{t1.*"),
    "writeControl": WantedValue("adjustableRunTime", r"adjustable\w*"),
    "writeInterval": WantedValue("{dt}", r"\{dt.*"),
}


def foam_advice(template: Path, filled_files: Sequence[str], fault: str, parameter: str) -> list[str]:
    """Return lines that say what to change in the template. There are none if it is no OpenFOAM case.

    Args:
        template: The template's folder.
        filled_files: The files in it whose placeholders are filled.
        fault: What the check of the coupling found wrong: restart, time, parameter or traces.
        parameter: The name of the parameter that does not reach the solver, if that is the fault.
    """
    controls = template / CONTROLS
    if not controls.is_file():
        return []
    if fault == "parameter":
        return _advice_on_parameter(template, filled_files, parameter)
    if fault == "traces":
        return _advice_on_probes(controls)
    if fault == "time":
        return _advice_on_times(controls, filled_files)
    return _advice_on_entries(controls, FOR_RESTARTS)


def _numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield each line's number, and its text without a comment."""
    lines = path.read_text(errors="replace").split("\n")
    for number, line in enumerate(lines, 1):
        yield number, line.partition("//")[0]


def _advice_on_parameter(template: Path, filled_files: Sequence[str], parameter: str) -> list[str]:
    """Point to the boundaries that take the parameter in the first time's folder."""
    advice = []
    for file in filled_files:
        top_folder = Path(file).parts[0]
        if not TIME_FOLDER.match(top_folder):
            continue
        for number, line in _numbered_lines(template / file):
            if parameter in names_in(line) and line.split()[0] != "internalField":
                advice.append(
                    f"{template / file}, line {number}: a restart reads the latest time's folder, and not "
                    "this one. Give a boundary its value from a file in constant/, as the example "
                    "openfoam-step does"
                )
    return advice


def _advice_on_probes(controls: Path) -> list[str]:
    return [
        f"{controls}, line {number}: compare the probes with the sensors' places"
        for number, line in _numbered_lines(controls)
        if "probeLocations" in line
    ]


def _advice_on_times(controls: Path, filled_files: Sequence[str]) -> list[str]:
    advice = _advice_on_entries(controls, FOR_TIMES)
    if CONTROLS not in filled_files:
        advice.append(f"add {CONTROLS} to model.fill")
    elif not advice:
        advice.append(
            f"{controls}: writes keep to writeInterval only with 'adjustTimeStep yes;'. If your "
            "version counts it from the first start, use evenly spaced times"
        )
    return advice


def _advice_on_entries(controls: Path, wanted: Mapping[str, WantedValue]) -> list[str]:
    """Point to the entries of the controlDict whose values will not do."""
    advice = []
    for number, line in _numbered_lines(controls):
        entry = ENTRY.match(line)
        if not entry:
            continue
        keyword, value = entry.groups()
        if keyword in wanted and not re.fullmatch(wanted[keyword].accepted, value):
            advised = wanted[keyword].advised
            advice.append(f"{controls}, line {number}: change '{keyword} {value};' to '{keyword} {advised};'")
    return advice
