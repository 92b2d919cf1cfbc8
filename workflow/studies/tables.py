"""The paper's two tables, the summary of the matrix, and how every study writes a table."""

from collections.abc import Iterable, Sequence
from math import prod

import numpy as np
import pandas as pd

from neural_enkf.methods.network.architecture import Network
from neural_enkf.runs.cases.case import Case
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.metrics import SCORES
from neural_enkf.runs.results import Result


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table with these headings and these rows of cells."""
    rule = ["---"] * len(header)
    lines = []
    for row in [header, rule, *rows]:
        cells = " | ".join(str(cell) for cell in row)
        lines.append(f"| {cells} |\n")
    return "".join(lines)


def significant_digits(value: float, digits: int = 2) -> str:
    """Return the value with this many significant digits. A large one is written whole, with no exponent."""
    needs_more_digits = abs(value) >= 10**digits - 0.5
    if needs_more_digits:
        return f"{value:.0f}"
    with_trailing_zeros = f"{value:#.{digits}g}"
    return with_trailing_zeros.rstrip(".")


def networks_table(config: Config) -> str:
    """Return the paper's Table 1, the networks of its three cases, as the config sets them."""
    columns = {name: _network_column(config.case(name)) for name in ("burgers", "sod", "blast")}
    return markdown(["", *columns], pd.DataFrame(columns).itertuples())


def _network_column(case: Case) -> dict[str, object]:
    assert case.network
    flow = case.flow
    network = Network(flow.dimensions, case.network, flow.positive)
    positive = [name for name, is_positive in zip(flow.variables, flow.positive, strict=True) if is_positive]
    return {
        "Inputs": ", ".join("xy"[: flow.dimensions]),
        "Outputs": ", ".join(flow.variables),
        "Input units": network.sizes[0],
        "Hidden layers": len(network.sizes) - 2,
        "Units per hidden layer": network.sizes[1],
        "Output units": network.sizes[-1],
        "Hidden activation": "ReLU",
        "Softplus on": ", ".join(positive) or "none",
        "Parameters": f"{network.parameter_count:,}",
        "State dimension": f"{len(flow.variables) * prod(flow.grid.cells):,}",
    }


def variants_table(config: Config) -> str:
    """Return the paper's Table 2, the config's variants of the shock tube, with their changes in bold."""
    cells_by_variant = {}
    for variant in config.variants_of("sod"):
        case = config.experiment(RunName("sod", variant)).case
        cells_by_variant[variant] = _variant_cells(case)

    rows = []
    for variant, cells in cells_by_variant.items():
        row: list[object] = [variant]
        for cell, baseline_cell in zip(cells, cells_by_variant["baseline"], strict=True):
            row.append(cell if cell == baseline_cell else f"**{cell}**")
        rows.append(row)
    return markdown(["Variant", "Noise", "Sensors", "Sensor spacing", "Cycles", "Interval"], rows)


def _variant_cells(case: Case) -> list[object]:
    observations = case.observations
    assert observations.noise
    noise = f"{100 * observations.noise.relative:g}% + {observations.noise.absolute:g}"
    length = case.flow.grid.upper[0] - case.flow.grid.lower[0]
    spacing = length / observations.sensors
    return [noise, observations.sensors, f"{spacing:g}", case.cycles, f"{observations.interval:g}"]


def summarise(results: Iterable[Result]) -> pd.DataFrame:
    """Return a row per run and variable. A score without a suffix is the mean over the analyses."""
    rows = []
    for result in results:
        run = _run_summary(result)
        for variable in result.variables:
            rows.append(run | _variable_summary(result, variable))
    return pd.DataFrame(rows)


def _run_summary(result: Result) -> dict[str, object]:
    states = result.states
    summary = {key: states.attrs[key] for key in ("case", "variant", "method", "seed", "status")}
    summary["cycles"] = states.sizes["cycle"]
    summary["seconds"] = float(states.seconds.sum())
    summary["missed_fits"] = int(np.sum(states.get("fit_missed", 0)))
    return summary


def _variable_summary(result: Result, variable: str) -> dict[str, object]:
    summary: dict[str, object] = {"variable": variable}
    for score in SCORES:
        summary[score] = result.average(score, variable)
    rmse = result.series("rmse", variable)
    summary["rmse_forecast"] = rmse.iloc[0]
    summary["rmse_first"] = rmse.iloc[1]
    summary["rmse_last"] = rmse.iloc[-1]
    summary["spread_last"] = result.last("spread", variable)
    return summary
