"""The paper's two tables, and the summary of the matrix."""

from collections.abc import Iterable, Sequence
from math import prod

import numpy as np
import pandas as pd

from neural_enkf.methods.network.architecture import Network
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.metrics import SCORES
from neural_enkf.runs.results import Result


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows])


def figure(value: float, digits: int = 2) -> str:
    """Significant digits, with no exponent for a large value."""
    return f"{value:.0f}" if abs(value) >= 10**digits - 0.5 else f"{value:#.{digits}g}".rstrip(".")


def networks_table(config: Config) -> str:
    columns = {}
    for name in ("burgers", "sod", "blast"):
        case = config.case(name)
        assert case.network
        flow, network = case.flow, Network(case.flow.dimensions, case.network, case.flow.positive)
        positive = [variable for variable, flag in zip(flow.variables, flow.positive, strict=True) if flag]
        columns[name] = {
            "Inputs": ", ".join("xy"[: flow.dimensions]),
            "Outputs": ", ".join(flow.variables),
            "Input units": network.sizes[0],
            "Hidden layers": len(network.sizes) - 2,
            "Units per hidden layer": network.sizes[1],
            "Output units": network.sizes[-1],
            "Hidden activation": "ReLU",
            "Softplus on": ", ".join(positive) or "none",
            "Parameters": f"{network.parameter_count:,}",
            "State dimension": f"{len(flow.variables) * prod(case.flow.grid.cells):,}",
        }
    return markdown(["", *columns], pd.DataFrame(columns).itertuples())


def variants_table(config: Config) -> str:
    rows = {}
    for variant in config.variants_of("sod"):
        case = config.experiment(RunName("sod", variant)).case
        seen, length = case.observations, case.flow.grid.upper[0] - case.flow.grid.lower[0]
        assert seen.noise
        noise = f"{100 * seen.noise.relative:g}% + {seen.noise.absolute:g}"
        rows[variant] = [noise, seen.sensors, f"{length / seen.sensors:g}", case.cycles, f"{seen.interval:g}"]
    marked = [
        [
            variant,
            *(
                cell if cell == usual else f"**{cell}**"
                for cell, usual in zip(row, rows["baseline"], strict=True)
            ),
        ]
        for variant, row in rows.items()
    ]
    return markdown(["Variant", "Noise", "Sensors", "Sensor spacing", "Cycles", "Interval"], marked)


def summarise(results: Iterable[Result]) -> pd.DataFrame:
    """A row per run and variable. Scores without a suffix are means over the analyses."""
    rows = []
    for result in results:
        run = {key: result.states.attrs[key] for key in ("case", "variant", "method", "seed", "status")}
        run |= {"cycles": result.states.sizes["cycle"], "seconds": float(result.states.seconds.sum())}
        run["missed_fits"] = int(np.sum(result.states.get("fit_missed", 0)))
        for variable in result.variables:
            rmse = result.series("rmse", variable)
            scores = {score: result.average(score, variable) for score in SCORES}
            ends = {"rmse_forecast": rmse[0], "rmse_first": rmse.iloc[1], "rmse_last": rmse.iloc[-1]}
            rows.append(
                {
                    **run,
                    "variable": variable,
                    **scores,
                    **ends,
                    "spread_last": result.last("spread", variable),
                }
            )
    return pd.DataFrame(rows)
