"""The library: one analysis of your own ensemble."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.experiments.config import Config
from neural_enkf.files.settings import merge, validate
from neural_enkf.files.tables import Table
from neural_enkf.filters.ensemble import Context
from neural_enkf.filters.settings import Method
from neural_enkf.offline.analysis import analyse_layout
from neural_enkf.offline.layout import find_layout
from neural_enkf.offline.sensors import UserOperator, read_sensors


class WarmStart:
    """Pass the same one to each analysis of a cycle, and each starts from the last one's networks.

    It also counts the analyses, so that each draws fresh random numbers from the same seed.
    """

    def __init__(self) -> None:
        self._weights: np.ndarray | None = None
        self._cycle = 0


def analyse(
    forecast: xr.Dataset,
    observations: pd.DataFrame,
    *,
    method: str = "tempered",
    positive: Sequence[str] | str | None = None,
    variables: Sequence[str] | str | None = None,
    time: object = None,
    operator: UserOperator | None = None,
    warm_start: WarmStart | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    threads: int = 1,
    report: Callable[[str], None] | None = None,
) -> xr.Dataset:
    """Update a forecast ensemble with observations, and return it in the same form.

    Args:
        forecast: Fields with a dimension named member, realization, ensemble or ens.
        observations: The columns x[, y[, z]], variable, value, sigma and optionally time.
            A row whose value is NaN is skipped.
        method: A method of the shipped config.yaml.
        positive: The variables that must stay positive. By default, those that are above zero
            everywhere in every member.
        variables: The variables to analyse. By default, all real fields on the grid.
        time: Which of the table's times to use. By default the only one, or the forecast's.
        operator: Maps one member's Dataset to one predicted value per row of the table, which
            then needs only the columns value and sigma.
        warm_start: Carries the networks from one analysis to the next.
        settings: Changes to the method, such as {"inflation": 1.05}.
        seed: Seeds every random draw.
        threads: The result does not depend on it.
        report: Called with a summary of a few lines, such as `print`.

    Raises:
        InputError: An argument is wrong. The message names the place and the cause.
    """
    for name, value, kind in (
        ("forecast", forecast, xr.Dataset),
        ("observations", observations, pd.DataFrame),
    ):
        if not isinstance(value, kind):
            raise InputError(f"{name}: must be a {kind.__name__}, not a {type(value).__name__}")
    for name, number, least in (("seed", seed, 0), ("threads", threads, 1)):
        if not isinstance(number, Integral) or number < least:
            raise InputError(f"{name}: must be a whole number of at least {least} (got {number!r})")
    chosen = validate(Method, merge(Config().method(method).model_dump(), dict(settings or {})), "settings")
    layout = find_layout(forecast, "forecast", names_in(variables))
    sensors = read_sensors(Table.of(observations), layout, time, operator)

    memory, troubles = warm_start or WarmStart(), list[str]()
    context = Context(int(seed), memory._cycle, int(threads), memory._weights)
    outcome = analyse_layout(layout, sensors, method, chosen, names_in(positive), context, troubles.append)
    memory._cycle += 1
    if outcome.weights is not None:
        memory._weights = outcome.weights
    for trouble in troubles:
        warnings.warn(trouble, stacklevel=2)
    if report:
        report(str(outcome.summary))
    return outcome.dataset.copy(deep=True)


def names_in(names: Sequence[str] | str | None) -> list[str] | None:
    """A list of names from a list, or from text such as "rho,p" or "none"."""
    if isinstance(names, str):
        return [] if names.lower() == "none" else [name.strip() for name in names.split(",") if name.strip()]
    return None if names is None else list(names)
