"""The files that OpenFOAM's probes write.

Such a file is named after its field. It starts with a comment for each probe, which gives the probe's
number and its place, and goes on with a line for each time:

    # Probe 0 (0.1 0 0)
    # Probe 1 (0.4 0 0)
    0.001   101325   101330

Probes have no names, so a sensor is matched to one by its number or by its place.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.sensor_lists import column_names
from neural_enkf.sensors.tables.table import Table

PROBE_NUMBER = re.compile(r"# *Probe +(\d+) +\(")
PROBE_PLACE_AND_REMARK = re.compile(r"^# *Probe +\d+ +\(([^)]*)\)(.*)", re.MULTILINE)
CELL = re.compile(r"\([^)]*\)|\S+")  # a vector such as (1 0 0), or a number
COMPONENT_SUFFIX = r"([_.:\[]?[xyz012]\]?)?"  # what may follow a field's name, as in Ux or U[0]
# A sensor stands at a probe if they are no further apart than this share of the probes' largest coordinate.
PLACE_TOLERANCE = 1e-4
SMALLEST_SCALE = 1e-300  # stands in for that coordinate if all probes are at the origin


def starts_with_probe(lines: list[str]) -> bool:
    """Return whether the first of a file's lines is the comment of a probe."""
    return PROBE_NUMBER.match(lines[0]) is not None


def lines_by_probe_number(lines: list[str], names: list[str]) -> list[str]:
    """Rewrite a probe file as a header and rows, with semicolons. Each line keeps its place in the file.

    Args:
        lines: The file's lines.
        names: The sensors' column names. The probe 3 gets the one that ends in that number.
    """
    names_by_number = {}
    for name in names:
        digits = re.search(r"\d+$", name)
        if digits:
            names_by_number[int(digits[0])] = name

    headings = ["time"]
    for line in lines:
        probe = PROBE_NUMBER.match(line)
        if probe:
            number = int(probe[1])
            headings.append(names_by_number.get(number, str(number)))

    rewritten = [";".join(headings)]
    for line in lines[1:]:
        cells = [] if line.startswith("#") else CELL.findall(line)
        rewritten.append(";".join(cells))
    return rewritten


def table_by_probe_place(path: Path, text: str, sensors: Table) -> Table | None:
    """Return a time column, and a column for each sensor that reads the file's field at a probe's place.

    Args:
        path: The file, whose name is its field's.
        text: What it holds.
        sensors: The list of sensors.

    Returns:
        The table, or None if the text declares no probe.
    """
    probes = PROBE_PLACE_AND_REMARK.findall(text)
    if not probes:
        return None
    places = [place for place, _ in probes]
    remarks = [remark for _, remark in probes]
    distances, tolerance = _distances_to_probes(sensors, places)
    line_numbers, rows = _rows(path, text, len(probes))

    columns = {"time": [row[0] for row in rows]}
    names = column_names(sensors)
    variables = sensors.texts("variable")
    for name, variable, to_probes in zip(names, variables, distances, strict=True):
        reads_this_field = re.fullmatch(re.escape(path.name) + COMPONENT_SUFFIX, variable)
        if reads_this_field and to_probes.min() <= tolerance:
            probe = to_probes.argmin()
            if "not found" in remarks[probe].lower():
                raise InputError(f"{path}: the probe of {name} is in no cell; move it inside the mesh")
            columns[name] = [row[1 + probe] for row in rows]
    return Table(pd.DataFrame(columns, index=line_numbers, dtype=object), str(path), "line")


def _distances_to_probes(sensors: Table, places: list[str]) -> tuple[np.ndarray, float]:
    """Return the distances (sensor, probe), and the largest one at which a sensor stands at a probe.

    A distance is the largest difference along any of the axes that the list of sensors has.
    """
    axes = [axis for axis in "xyz" if sensors.has(axis)]
    probe_positions = np.array([place.split() for place in places], float)
    probe_positions = probe_positions[:, ["xyz".index(axis) for axis in axes]]
    sensor_positions = np.transpose([sensors.numbers(axis) for axis in axes])
    distances = np.abs(sensor_positions[:, None] - probe_positions).max(axis=2)
    scale = max(np.abs(probe_positions).max(), SMALLEST_SCALE)
    return distances, PLACE_TOLERANCE * scale


def _rows(path: Path, text: str, probe_count: int) -> tuple[list[int], list[list[str]]]:
    """Return the numbers of the lines that hold values, and each one's cells: a time, and one per probe."""
    line_numbers = []
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        stripped = line.strip()
        if not stripped or stripped.startswith("#"):
            continue
        cells = CELL.findall(line)
        if len(cells) != 1 + probe_count:
            raise InputError(f"{path}, line {number}: lacks a value for one of the {probe_count} probes")
        line_numbers.append(number)
        rows.append(cells)
    return line_numbers, rows
