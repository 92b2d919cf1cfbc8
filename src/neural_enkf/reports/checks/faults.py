"""Fit each fault that a sensor can have to the misfit, and name the one that explains it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from neural_enkf.reports.checks.evidence import Evidence, rms
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.checks.misfit import Misfit, Trace
from neural_enkf.reports.checks.wiring import gain_words
from neural_enkf.reports.wording import listed, quantity
from neural_enkf.sensors.response import Response

# The sizes that are tried, as shares of the record's length.
LAGS = np.geomspace(5e-4, 0.1, 40)
RESPONSE_TIMES = np.geomspace(1e-3, 0.3, 18)
DECAY_TIMES = np.geomspace(0.1, 300, 48)
WAVE_DELAYS = np.array([0.8, 1.25])  # times a place's lag, since not all waves are equally fast
FRONT_SPAN = 0.08  # within which a misplaced sensor is either early or late
FEWEST_FOR_TIMING = 20  # readings, without which no fault of timing is tried

LEAST_GAIN = 30  # in the sum of squares; a smaller one may be chance
OWN_SHARE = 0.8  # a fault must explain this much of its own sensor's misfit,
TOTAL_SHARE = 0.4  # and this much of the misfit of all sensors
PLACE_SHARE = 0.7  # or this much, for a place, which can mimic many faults of the model
SIMPLER = 0.98  # a candidate that is tried earlier wins if its gain is this share of the best
RIVAL = 0.9  # and any other with this share is named beside it
MOST_SUSPECTS = 12  # sensors with the largest misfits, whose faults are tried
MOST_FAULTS = 4
HARMFUL_SHIFT = 1  # spreads, by which a fault moves an estimate
GROSS_SHARE = 0.25  # of the sensor's signal


class Kind(NamedTuple):
    """A kind of fault.

    Attributes:
        name: Its name.
        shapes: Returns what it adds to a trace's model (size, reading), given the record's length.
        sizes: The size of each of those shapes, as a share of that length. With none, one shape is scaled.
    """

    name: str
    shapes: Callable[[Trace, float], np.ndarray]
    sizes: np.ndarray | None = None


class Fault(NamedTuple):
    """A fault that has been fitted.

    Attributes:
        kind: The name of its kind.
        traces: The traces that have it.
        size: Its size: a factor on its shape, or a time.
        gain: By how much it lowers the sum of squares.
        shift: The most spreads by which an estimate would move if it were allowed for.
        share_of_signal: Its RMS over that of the sensors' signal.
        rivals: Words for the other faults that would explain nearly as much.
    """

    kind: str
    traces: list[Trace]
    size: float
    gain: float
    shift: float
    share_of_signal: float
    rivals: tuple[str, ...] = ()


def _zero(trace: Trace, length: float) -> np.ndarray:
    return np.ones((1, trace.times.size))


def _gain(trace: Trace, length: float) -> np.ndarray:
    return trace.model[None]


def _gain_of_change(trace: Trace, length: float) -> np.ndarray:
    return trace.model[None] - trace.model[0]


def _drift(trace: Trace, length: float) -> np.ndarray:
    return (trace.times[None] - trace.times[0]) / length


def _response(trace: Trace, length: float) -> np.ndarray:
    return _followed(trace, Response(length * RESPONSE_TIMES, 0 * RESPONSE_TIMES))


def _decay(trace: Trace, length: float) -> np.ndarray:
    return _followed(trace, Response(0 * DECAY_TIMES, length * DECAY_TIMES))


def _followed(trace: Trace, response: Response) -> np.ndarray:
    copies = np.tile(trace.model[:, None], response.decay_times.size)
    (_, followed), _ = response.followed((trace.times, copies), None)
    return followed.T - trace.model


def _delayed(trace: Trace, delays: np.ndarray) -> np.ndarray:
    return np.interp(trace.times - delays[:, None], trace.times, trace.model) - trace.model


def _clock(trace: Trace, length: float) -> np.ndarray:
    return _delayed(trace, length * np.append(-LAGS, LAGS))


def _place(trace: Trace, length: float) -> np.ndarray:
    """A misplaced sensor is late for the waves from one side, and early for those from the other."""
    delays = length * LAGS * np.append(-WAVE_DELAYS, WAVE_DELAYS)[:, None]
    choices = _delayed(trace, delays.ravel()).reshape(*delays.shape, -1)
    errors = trace.readings - trace.model
    span = max(1, round(FRONT_SPAN * errors.size))
    best = uniform_filter1d((errors - choices) ** 2, span, axis=-1).argmin(axis=0)
    return np.take_along_axis(choices, best[None], axis=0)[0]


OF_LEVEL = [
    Kind("zero", _zero),
    Kind("gain", _gain),
    Kind("gain of the change", _gain_of_change),
    Kind("drift", _drift),
]
OF_FOLLOWING = [Kind("decay", _decay, DECAY_TIMES), Kind("response", _response, RESPONSE_TIMES)]
OF_ONE = [*OF_LEVEL, *OF_FOLLOWING, Kind("place", _place, LAGS)]
OF_ALL = [*OF_LEVEL, *OF_FOLLOWING, Kind("clock", _clock, np.append(-LAGS, LAGS))]


def fitted_faults(evidence: Evidence, misfit: Misfit) -> list[Fault]:
    """Return the faults that explain the misfit. After each, the other sensors are fitted without its own."""
    faults: list[Fault] = []
    while len(faults) < MOST_FAULTS:
        explaining = [fault for fault in _candidates(evidence, misfit) if _explains(fault, misfit)]
        if not explaining:
            break
        best_gain = max(fault.gain for fault in explaining)
        best = next(fault for fault in explaining if fault.gain >= SIMPLER * best_gain)
        rivals = [_name(evidence, fault) for fault in explaining if fault.gain >= RIVAL * best_gain]
        rivals = [name for name in dict.fromkeys(rivals) if name != _name(evidence, best)]
        faults.append(best._replace(rivals=tuple(rivals)))
        faulty = {trace.sensor for trace in best.traces}
        misfit = Misfit([trace for trace in misfit.traces if trace.sensor not in faulty], misfit.kept_shares)
    return faults


def _name(evidence: Evidence, fault: Fault) -> str:
    whose = evidence.names[fault.traces[0].sensor] if len(fault.traces) == 1 else "all sensors"
    return f"the {fault.kind.removesuffix(' of the change')} of {whose}"


def _explains(fault: Fault, misfit: Misfit) -> bool:
    of_all = (PLACE_SHARE if fault.kind == "place" else TOTAL_SHARE) * misfit.least_excess(misfit.traces)
    return fault.gain > max(LEAST_GAIN, of_all, OWN_SHARE * misfit.least_excess(fault.traces))


def _candidates(evidence: Evidence, misfit: Misfit) -> Iterator[Fault]:
    """Yield the best size of each kind of fault, for single sensors and then for all those of a variable."""
    if misfit.excess(misfit.traces) < LEAST_GAIN / 2:
        return
    suspects = sorted(misfit.traces, key=lambda trace: -misfit.excess([trace]))[:MOST_SUSPECTS]
    groups = [([trace], OF_ONE) for trace in suspects]
    for variable in dict.fromkeys(evidence.variables):
        alike = [trace for trace in misfit.traces if evidence.variables[trace.sensor] == variable]
        if 1 < len(alike) <= MOST_SUSPECTS:
            groups.append((alike, OF_ALL))

    length = float(np.ptp(evidence.times))
    for traces, kinds in groups:
        has_timing = min(trace.times.size for trace in traces) >= FEWEST_FOR_TIMING
        signal = rms(np.concatenate([trace.model - trace.model[0] for trace in traces]))
        for kind in kinds if has_timing else OF_LEVEL:
            shapes = [kind.shapes(trace, length) for trace in traces]
            gains, factors, shifts = misfit.fitted(traces, shapes, is_scaled=kind.sizes is None)
            best = int(gains.argmax())
            size = factors[best] if kind.sizes is None else length * kind.sizes[best]
            effect = abs(factors[best]) * rms(np.concatenate([shape[best] for shape in shapes]))
            yield Fault(
                kind.name, traces, size, gains[best], shifts[best], effect / max(signal, effect, 1e-300)
            )


def fault_finding(evidence: Evidence, fault: Fault, time_unit: str, distance: str) -> Finding:
    """Say which sensors have a fault and what to declare. It is bad if it is gross or moves an estimate.

    Args:
        evidence: The run's readings.
        fault: The fault.
        time_unit: The unit of the readings' times.
        distance: Words for how far a front goes in the fault's time, or "" if that is not known.
    """
    names = [evidence.names[trace.sensor] for trace in fault.traces]
    symptom, advice = _symptom_and_advice(fault, evidence.units[fault.traces[0].sensor], time_unit, distance)
    if len(names) == 1:
        headline = f"The sensor {names[0]} disagrees with the model: it {symptom}."
    else:
        headline = f"The sensors {listed(names)} disagree with the model alike: each {symptom}."
        advice += " A fault of the model may look the same."
    detail = f"That would explain most of the misfit. {advice}"
    if fault.rivals:
        detail += f" These would explain it nearly as well: {listed(fault.rivals)}."
    if fault.shift > HARMFUL_SHIFT:
        detail += f" Allowing for it may move an estimate by {fault.shift:.2g} spreads."
    is_bad = fault.shift > HARMFUL_SHIFT or fault.share_of_signal > GROSS_SHARE
    return Finding("bad" if is_bad else "open", headline, detail, "sensor", ", ".join(names))


def _symptom_and_advice(fault: Fault, unit: str, time_unit: str, distance: str) -> tuple[str, str]:
    if fault.kind.startswith("gain"):
        return gain_words(1 + fault.size, is_of_change=fault.kind != "gain")
    level = quantity(abs(fault.size), unit, ".2g")
    time = quantity(abs(fault.size), time_unit, ".2g")
    is_positive = fault.size > 0
    words = {
        "zero": (
            f"reads {level} too {'high' if is_positive else 'low'}",
            f"Correct its zero, or declare a zero_std of {level}.",
        ),
        "drift": (
            f"drifts {'up' if is_positive else 'down'} by {level} over the record",
            f"Declare a drift_std of {level}.",
        ),
        "decay": ("decays, as an AC-coupled sensor does", f"Declare a decay_time of about {time}."),
        "response": ("follows the flow slowly", f"Declare a response_time of about {time}."),
        "place": (
            f"meets the waves {time} early or late, as if it stood at another place",
            f"Check its place, or declare a place_std of {distance or 'how far a front goes meanwhile'}.",
        ),
        "clock": (
            f"is {time} {'late' if is_positive else 'early'}",
            f"Declare a clock under observations, with a std of {time}.",
        ),
    }
    return words[fault.kind]
