"""A record whose trigger came after the flow had started, so that it has negative times."""

import numpy as np
import pandas as pd
import pytest
from ring import pulse, ring

import neural_enkf

TIMES = 0.025 * np.arange(1, 61)


def triggered_at(trigger, clock=True, **seen):
    """The ring's first one and a half turns, with times that count from the trigger."""
    places = {"q0": 0.1, "q1": 0.45, "q2": 0.8}
    noise = np.random.default_rng(0).normal(0, 0.02, (3, TIMES.size))
    table = pd.DataFrame({name: pulse(x - 0.2 - TIMES) for name, x in places.items()}) + noise.T
    table["time"] = np.round(TIMES - trigger, 9)
    seen = ring()["observations"] | {"table": table, "sampling": None, "end": None} | seen
    if clock:
        seen["clock"] = {"mean": trigger}
    return ring(observations=seen) | {"truth": None, "check": False}


@pytest.mark.parametrize("trigger", [1, 1.4, 2])
def test_the_readings_before_the_trigger_are_used_as_any_others(trigger, caplog):
    caplog.set_level("INFO")
    early = neural_enkf.run(triggered_at(0), method="es-mda")
    late = neural_enkf.run(triggered_at(trigger), method="es-mda")
    assert caplog.text.count("readings: 180 of the table's 180 are used") == 2
    np.testing.assert_allclose(late.trace_time + trigger, early.trace_time)
    np.testing.assert_allclose(late.speed[-1, 1], early.speed[-1, 1], rtol=1e-6)


def test_start_and_end_may_be_negative_or_zero(caplog):
    caplog.set_level("INFO")
    states = neural_enkf.run(triggered_at(1, start=-0.5, end=0), method="es-mda")
    assert (states.trace_time.min(), states.trace_time.max()) == (-0.5, 0)
    assert "60 are after the last analysis, at 0" in caplog.text


def test_a_signal_before_the_flows_start_is_warned_of(caplog):
    neural_enkf.run(triggered_at(1, clock=False), method="es-mda")
    assert "120 readings before the time 0 are not used" in caplog.text
    assert "observations.clock" in caplog.text
