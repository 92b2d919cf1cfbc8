"""The worth of a run's sensors and candidates, as the variables that states.nc holds of it."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from neural_enkf.methods.smoothers.protocol import Pass, SensorRecord
from neural_enkf.methods.smoothers.worth import CannotRank, SensorTrace, WorthAnalysis
from neural_enkf.runs.results import CANDIDATE, NO_WORTH, WITH_CANDIDATE, WITHOUT_SENSOR, WORTH_PARAMETER
from neural_enkf.runs.steps import Plan
from neural_enkf.sensors.faults import faulty_readings


def sensor_worth(plan: Plan, record: SensorRecord, first: Pass, last: Pass) -> xr.Dataset:
    """Return how the parameters' spreads depend on each sensor, or else an attribute that says why not.

    Args:
        plan: The run's sensors and prior.
        record: The readings.
        first: The prior's pass. It only shows which readings are faulty.
        last: The last pass through all readings. Its members are near enough to each other for a straight
            line to describe their traces, as the prior's seldom are where there are fronts.
    """
    series = plan.series
    owners = np.array([plan.instruments.owners.get(name, -1) for name in plan.prior.names])
    is_shared = owners < 0
    if not is_shared.any():
        return xr.Dataset(attrs={NO_WORTH: "every parameter is a sensor's own"})

    faulty = faulty_readings(record.readings, first.predicted, series.names, lambda text: None)
    readings = record.readings.without(faulty).at(record.used)
    sigma = readings.whole_sigma(last.interpolation_error)
    present = readings.present
    used = np.flatnonzero(present.any(axis=1))
    sensors = []
    for sensor in used:
        entries = np.flatnonzero(present[sensor])
        own_scores = last.scores[:, owners == sensor] if sensor in owners else None
        values = readings.values[sensor, entries]
        sensors.append(
            SensorTrace(last.predicted[:, sensor, entries], sigma[sensor, entries], values, own_scores)
        )
    candidates = []
    for sensor in np.flatnonzero(series.is_candidate):
        entries = np.flatnonzero(~np.isnan(sigma[sensor]))
        candidates.append(SensorTrace(last.predicted[:, sensor, entries], sigma[sensor, entries]))
    if not sensors:
        return xr.Dataset(attrs={NO_WORTH: "no sensor has sound readings"})

    try:
        worth = WorthAnalysis().worth(last.scores[:, is_shared], sensors, candidates)
    except CannotRank as cause:
        return xr.Dataset(attrs={NO_WORTH: str(cause)})
    without_sensor = np.full((len(series.names), is_shared.sum()), np.nan)
    without_sensor[used] = worth.without_sensor
    dataset = xr.Dataset(
        {WITHOUT_SENSOR: (["sensor", WORTH_PARAMETER], without_sensor)},
        {WORTH_PARAMETER: _marked(plan.prior.names, is_shared)},
    )
    if candidates:
        dataset[CANDIDATE] = _marked(series.names, series.is_candidate)
        dataset[WITH_CANDIDATE] = ([CANDIDATE, WORTH_PARAMETER], worth.with_candidate)
    return dataset


def _marked(names: Sequence[str], is_marked: np.ndarray) -> np.ndarray:
    return np.array(names)[is_marked]
