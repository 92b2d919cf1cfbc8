"""Check a user's ensemble and observations, analyse them, and say what happened."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from neural_enkf.errors import DivergenceError, InputError
from neural_enkf.filters.analysis import Analysis, assimilate
from neural_enkf.filters.ensemble import Context, Ensemble
from neural_enkf.filters.innovations import COLLAPSE_WARNING, SUSPECT, has_collapsed, normalised_innovations
from neural_enkf.filters.neural import Fits
from neural_enkf.filters.observations import Observations
from neural_enkf.filters.settings import Method
from neural_enkf.offline.layout import Layout
from neural_enkf.offline.sensors import Sensors
from neural_enkf.offline.summary import Summary
from neural_enkf.parallel import serial_blas

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Outcome:
    dataset: xr.Dataset
    summary: Summary
    forecast: Ensemble
    fields: np.ndarray
    weights: np.ndarray | None


def analyse_layout(
    layout: Layout,
    sensors: Sensors,
    method_name: str,
    method: Method,
    positive: Sequence[str] | None,
    context: Context,
    warn: Warn,
) -> Outcome:
    forecast = _checked_ensemble(layout, positive)
    suspect, wild = _screen(forecast, sensors, warn)
    observations = sensors.observations.where(~wild)
    # A variable that all members share has no covariance to be updated by.
    varies = np.ptp(forecast.fields, axis=0).any(axis=1) & bool(observations.values.size)

    fields, analysis = forecast.fields, None
    if not observations.values.size:
        warn(f"{sensors.table.source}: no usable observation, so the analysis equals the forecast")
    elif not varies.any():
        warn(f"{layout.source}: the members are identical, so the analysis equals the forecast")
    else:
        with serial_blas():
            analysis = assimilate(forecast, observations, method, context)
        fields = analysis.fields
        if not np.abs(fields).max() < np.finfo(np.float32).max:
            raise DivergenceError(f"the method {method_name} overflowed; nothing is written")
        fields[:, ~varies] = forecast.fields[:, ~varies]
        _warn_of_trouble(analysis, layout, forecast, warn)

    networks = analysis.report.fits if analysis else None
    summary = Summary(
        method=method_name,
        axes=layout.axes,
        positive=[name for name, flag in zip(layout.variables, forecast.positive, strict=True) if flag],
        positive_by_rule=positive is None,
        used=observations.values.size,
        missing=sensors.missing,
        suspect=int(suspect.sum()),
        left_out=int(wild.sum()),
        misfit=(_misfit(forecast.fields, observations), _misfit(fields, observations))
        if observations.values.size
        else None,
        spread={
            name: (_spread(forecast.fields[:, index]), _spread(fields[:, index]))
            for index, name in enumerate(layout.variables)
        },
        worst_fit=_worst_fit(networks, layout) if networks else None,
    )
    weights = analysis.report.weights if analysis else None
    return Outcome(layout.with_fields(fields, varies), summary, forecast, fields, weights)


def _worst_fit(networks: Fits, layout: Layout) -> str:
    member = layout.member_names[int(networks.losses.argmax())]
    return f"member {member}, loss {networks.losses.max():.2g} (target {networks.training.target:.2g})"


def _misfit(fields: np.ndarray, observations: Observations) -> float:
    errors = (observations.values - observations.operator(fields).mean(axis=0)) / observations.sigma
    return float(np.sqrt(np.mean(errors**2)))


def _spread(field: np.ndarray) -> float:
    return float(np.sqrt((field - field[0]).var(axis=0, ddof=1).mean()))


def _checked_ensemble(layout: Layout, positive: Sequence[str] | None) -> Ensemble:
    fields = layout.fields()

    def refuse(name: str, wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            member, point = np.argwhere(wrong)[0]
            value = fields[member, layout.variables.index(name), point]
            shown = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:g}"
            raise InputError(f"{layout.source}: {name} is {shown} in {layout.describe(member, point)}{cause}")

    for index, name in enumerate(layout.variables):
        refuse(name, ~np.isfinite(fields[:, index]), "")
    if positive is None:
        positive = [name for index, name in enumerate(layout.variables) if fields[:, index].min() > 0]
    for name in positive:
        if name in layout.variables:
            refuse(name, fields[:, layout.variables.index(name)] < 0, ", but was named positive")
        elif name not in layout.dataset.data_vars:
            raise InputError(
                f"positive: unknown variable '{name}'; {layout.source} has {', '.join(layout.variables)}"
            )
    return Ensemble(fields, layout.geometry(), tuple(name in positive for name in layout.variables))


def _screen(forecast: Ensemble, sensors: Sensors, warn: Warn) -> tuple[np.ndarray, np.ndarray]:
    """Which observations are suspect, and which of those are too wild to use.

    A surprise is often a shock that no member has there, and is the most useful observation of all.
    So only a value that is far from anything in any member, such as -9999, is left out.
    """
    seen = sensors.observations
    innovations = normalised_innovations(seen.operator(forecast.fields), seen.values, seen.sigma)
    suspect, wild = np.abs(innovations) > SUSPECT, np.zeros(innovations.size, bool)
    if sensors.variables is not None:
        low, high = (extreme(forecast.fields, axis=(0, 2))[sensors.variables] for extreme in (np.min, np.max))
        wild = suspect & (np.maximum(low - seen.values, seen.values - high) > 2 * (high - low))
    for position in np.flatnonzero(suspect)[:5]:
        verdict = "left out" if wild[position] else "used"
        warn(
            f"{sensors.table.place(position)}: the value {seen.values[position]:g} is suspect, "
            f"{abs(innovations[position]):.3g} standard deviations from the forecast; it is {verdict}"
        )
    return suspect, wild


def _warn_of_trouble(analysis: Analysis, layout: Layout, forecast: Ensemble, warn: Warn) -> None:
    if has_collapsed(analysis.innovations):
        warn(COLLAPSE_WARNING)
    if analysis.report.fits and (missed := analysis.report.fits.missed.sum()):
        warn(f"{missed} fits missed the loss target; the fields may have more detail than the network holds")
    for index in np.flatnonzero(forecast.positive):
        if (lowest := analysis.fields[:, index].min()) < 0:
            warn(f"this method does not keep {layout.variables[index]} positive: it falls to {lowest:.3g}")
