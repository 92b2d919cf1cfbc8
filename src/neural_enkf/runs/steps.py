"""What each member is asked to do in a cycle: its parameters, its span of time, and its stops."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.models.protocol import TRUTH, Step
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.cases.priors import Gaussian, Prior, draw
from neural_enkf.runs.members import Members
from neural_enkf.sensors.confinement import Limits
from neural_enkf.sensors.instruments import Instruments
from neural_enkf.sensors.recording import Recording
from neural_enkf.sensors.series import Series
from neural_enkf.support.randomness import generator

SHORTEST = 1e-6  # of a window: the step that a member takes even before its own clock has started


class _NamedValues(NamedTuple):
    """An array of parameters, and each member's values by their names."""

    parameters: np.ndarray
    drawn: dict[int, dict[str, float]]  # all of the prior's
    of_model: dict[int, dict[str, float]]  # all that the model takes, with the known ones


def _require_use_of_arrivals(experiment: Experiment) -> None:
    place = f"{experiment.place}: observations.arrivals"
    if not experiment.case.gives_traces:
        raise InputError(f"{place}: they are found in a model's traces, and this one gives none")
    if experiment.method.assimilates and not experiment.method.reruns:
        raise InputError(
            f"{place}: {experiment.method_name} is a filter, which updates the state at one time and cannot "
            "use them; use smoother"
        )


class Plan:
    """A run's sensors, times and prior.

    Args:
        experiment: The run's settings.
        series: The sensors, times and readings, in place of those that the case names.

    Attributes:
        series: The sensors, the times of the analyses, and any table of readings.
        follows_traces: Whether the members are compared with readings between the analyses too.
        instruments: The sensors' faults.
        prior: The model's parameters, and then those of the sensors' faults.
        estimated: The names of the parameters that are stored with the fields.
        true_faults: The sensors' parameters in a twin experiment.
        first: The members before the first cycle.
        recording: The readings along the traces. The forecaster sets it.
    """

    def __init__(self, experiment: Experiment, series: Series | None = None) -> None:
        case = experiment.case
        self.case = case
        self.series = series or experiment.series()
        self.follows_traces = experiment.follows_traces(self.series)
        time_unit = case.observations.time_unit or case.model.time_unit
        self.instruments = Instruments(self.series, case.observations.clock, time_unit)
        faults = {name: Gaussian(mean=mean, std=std) for name, (mean, std) in self.instruments.priors.items()}
        taken = set(faults) & {*case.prior, *case.known}
        if taken:
            raise InputError(
                f"{experiment.place}: prior: the name {min(taken)} is a sensor's parameter; choose another"
            )
        if self.instruments.need_traces and not case.gives_traces:
            raise InputError(
                f"{experiment.place}: observations: a clock, response_time or decay_time is heeded only "
                "along traces, and the model gives none; let the solver write them, and set model.traces"
            )
        if not self.instruments.are_ideal and not self.follows_traces:
            raise InputError(
                f"{experiment.place}: observations: a clock, or a sensor's zero, drift, gain, place_std, "
                "response, decay or saturation, is heeded only along traces; use smoother or es-mda"
            )
        if self.series.arrivals:
            _require_use_of_arrivals(experiment)
        self.prior = Prior(case.prior, faults, case.members, experiment.seed)
        self.estimated = [*case.estimate, *self.prior.of_sensors]
        (self.true_faults,) = draw(faults, 1, experiment.seed, "true sensors")
        self.first = Members(np.arange(case.members), self.prior.drawn)
        self.recording: Recording | None = None
        self._borders = self.series.borders.tolist()
        self._known_values = case.known_values
        self._true_values = case.true_values if case.truth else {}
        self._last_named: _NamedValues | None = None

    def confine(self, limits: Mapping[str, Limits], seed: int) -> None:
        """Cut off the priors of the sensors' places at these limits, and draw any value beyond them again."""
        for name, (low, high) in limits.items():
            gaussian = self.prior.gaussians[name].model_copy(update={"low": low, "high": high})
            self.prior.gaussians[name] = gaussian
            least, most = gaussian.bounds
            values = self.prior.drawn[:, self.prior.names.index(name)]
            for member in np.flatnonzero((values < least) | (values > most)).tolist():
                values[member] = gaussian.draw(member, generator(seed, name, member=member))
            if not least <= self.true_faults[name] <= most:
                self.true_faults[name] = gaussian.draw(0, generator(seed, f"true {name}"))
        self._last_named = None

    def drawn_values(self, members: Members) -> dict[int, dict[str, float]]:
        """Return each member's values of the prior's parameters, by its number.

        The true run, which has only those of the sensors, goes along with the first members and with no
        rerun of them.
        """
        values = self._named(members).drawn
        if self.case.truth and (members.truth or members is self.first):
            return {TRUTH: self.true_faults} | values
        return values

    def model_values(self, members: Members) -> dict[int, dict[str, float]]:
        """Return each member's values of all parameters that the model takes, by its number."""
        return self._named(members).of_model

    def steps(self, cycle: int, members: Members) -> dict[int, Step]:
        """Return each member's step through a cycle, by its number."""
        of_model = self.model_values(members)
        steps = {}
        for member, drawn in self.drawn_values(members).items():
            parameters = self._true_values if member == TRUTH else of_model[member]
            steps[member] = self.step(cycle, member, parameters, drawn)
        return steps

    def step(self, cycle: int, member: int, parameters: dict[str, float], drawn: Mapping[str, float]) -> Step:
        """Return one member's step through a cycle, given the model's parameters and the sensors'."""
        offset = self.instruments.offset(drawn)
        start, end = self._borders[cycle - 1 : cycle + 1]
        stops = self.recording.stops(cycle) if self.recording else ()
        if offset or self.series.start != self.case.start_time:
            start, end, stops = self._on_own_clock(start, end, stops, offset)
        stops = self.instruments.needed_stops(start, stops)
        if cycle == 1 and stops and self.series.arrivals:
            # A model with no clock must show from which side it comes to a threshold.
            stops = (start + SHORTEST * (stops[0] - start), *stops)
        return Step(member, cycle, start, end, parameters, stops, self.instruments.places.among(drawn))

    def _named(self, members: Members) -> _NamedValues:
        """A smoother's pass has the same parameters in each of hundreds of cycles."""
        if self._last_named is None or self._last_named.parameters is not members.parameters:
            drawn = {}
            of_model = {}
            for number, row in zip(members.numbers.tolist(), members.parameters.tolist(), strict=True):
                drawn[number] = dict(zip(self.prior.names, row, strict=True))
                of_model[number] = self._known_values | {
                    name: drawn[number][name] for name in self.prior.of_model
                }
            self._last_named = _NamedValues(members.parameters, drawn, of_model)
        return self._last_named

    def _on_own_clock(
        self, start: float, end: float, stops: tuple[float, ...], offset: float
    ) -> tuple[float, float, tuple[float, ...]]:
        """Shift a step's times by a member's clock, so that all states end at the same time of the record."""
        origin = self.case.start_time
        first = self.series.start
        end = max(end + offset, origin + SHORTEST * (end - first))
        start = max(start + offset, origin + SHORTEST * (start - first)) if start > first else origin
        if stops:
            inner = [time + offset for time in stops[:-1] if start < time + offset < end]
            stops = (*inner, end)
        return start, end, stops
