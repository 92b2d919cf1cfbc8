"""How a sensor follows the flow in time: it may lag behind, and if it is AC-coupled its signal decays.

Let L(T) be the flow's value after a first-order lag with the time constant T, which starts at the sensor's
first value. With the response time R and the decay time D, a sensor gives

    first value + D / (D - R) * (L(R) - L(D)).

That is a low-pass and a high-pass in a row, written in partial fractions. So both lags act on the flow's
own samples, and the result is exact for a flow that is linear between them.
"""

import math

import numpy as np

from neural_enkf.sensors.tables.probe_files import Samples
from neural_enkf.support.compiling import kernels

SHORTEST_STEP = 1e-12  # in time constants, so that two samples at one time cause no division by zero

# The rows of a *memory* (3, sensor), which is all that the sensors carry from one step to the next.
FIRST_VALUE = 0
RESPONSE_LAG = 1
DECAY_LAG = 2


@kernels()
def _lag(times: np.ndarray, values: np.ndarray, time_constant: float, first: float) -> np.ndarray:
    """Solve time_constant dy/dt = value - y from y = `first`, and return y at each of the times.

    Each step is exact for values that are linear between their times.
    """
    lagged = np.full(times.size, first)
    for i in range(1, times.size):
        step = max((times[i] - times[i - 1]) / time_constant, SHORTEST_STEP)
        caught_up = -math.expm1(-step)  # the share of an earlier lag that dies away in this step
        new_lag = (values[i] - values[i - 1]) * caught_up / step
        lagged[i] = values[i] - new_lag + (1 - caught_up) * (lagged[i - 1] - values[i - 1])
    return lagged


class Response:
    """The sensors' response times and decay times.

    Args:
        response_times: Each sensor's response time (sensor,), or 0 if it has none.
        decay_times: Each one's decay time, which is longer, or 0 if it has none.

    Attributes:
        sensors: The positions of the sensors that have either.
    """

    def __init__(self, response_times: np.ndarray, decay_times: np.ndarray) -> None:
        self.response_times = response_times
        self.decay_times = decay_times
        self.sensors = np.flatnonzero((response_times > 0) | (decay_times > 0)).tolist()

    def followed(self, samples: Samples, memory: np.ndarray | None) -> tuple[Samples, np.ndarray]:
        """Return what the sensors make of the flow's values during one step, and their memory at its end.

        Args:
            samples: The flow's values at the sensors.
            memory: The sensors' memory at the first of these samples. With None, they start at rest.
        """
        times, values = samples
        memory = np.tile(values[0], (3, 1)).astype(float) if memory is None else memory.copy()
        followed = np.array(values, float)
        for sensor in self.sensors:
            flow = followed[:, sensor].copy()  # always contiguous, so that the kernel is compiled only once
            response_time = self.response_times[sensor]
            decay_time = self.decay_times[sensor]

            signal = flow
            if response_time:
                signal = _lag(times, flow, response_time, memory[RESPONSE_LAG, sensor])
                memory[RESPONSE_LAG, sensor] = signal[-1]
            if decay_time:
                level = _lag(times, flow, decay_time, memory[DECAY_LAG, sensor])
                memory[DECAY_LAG, sensor] = level[-1]
                factor = decay_time / (decay_time - response_time)
                signal = memory[FIRST_VALUE, sensor] + factor * (signal - level)
            followed[:, sensor] = signal
        return (times, followed), memory
