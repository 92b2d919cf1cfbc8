"""A simulator whose sensors read a formula of the parameters and the time."""

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.methods.smoothers.array_simulator import ArraySimulator
from neural_enkf.methods.smoothers.protocol import SensorRecord
from neural_enkf.sensors.traces import Rows, TraceReadings

TIMES = np.linspace(0.025, 1, 40)


def curves(curve, values, sigma, parameters, members=10, seed=0, most_runs=20):
    """`curve(scores, time)` gives (member, sensor), and the readings' `values` are (time, sensor)."""
    count = values.shape[1]
    sensors = np.arange(count)
    rows = Rows(
        TIMES.repeat(count), np.tile(sensors, TIMES.size), values.ravel(), np.full(values.size, sigma)
    )
    readings = TraceReadings.of(rows, count)
    record = SensorRecord(readings, np.ones(TIMES.size, int), np.array([0.0, 1]), 1, list(map(str, sensors)))
    geometry = Geometry.of_grid([np.arange(2.0)], np.zeros(2, bool), [None])
    return ArraySimulator(
        start=lambda scores: Ensemble(np.zeros((len(scores), count, 2)), geometry, (False,) * count),
        advance=lambda fields, scores, t0, t1: curve(scores, t1)[..., None].repeat(2, axis=-1),
        observe=lambda fields: fields[..., 0],
        scores=np.random.default_rng(seed).standard_normal((members, parameters)),
        record=record,
        most_runs=most_runs,
    )
