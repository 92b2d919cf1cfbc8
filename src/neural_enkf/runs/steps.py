"""What each member is asked to do in a cycle: its parameters, its span of time, and its stops."""

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.models.protocol import TRUTH, Step
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.cases.priors import Gaussian, Prior, draw
from neural_enkf.runs.members import Members
from neural_enkf.sensors.instruments import Instruments
from neural_enkf.sensors.recording import Recording

SHORTEST = 1e-6  # of a window: the step that a member takes even before its own clock has started


class Plan:
    """A run's sensors, times and prior.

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

    def __init__(self, experiment: Experiment) -> None:
        case = experiment.case
        self.case = case
        self.series, self.follows_traces = experiment.series()
        self.instruments = Instruments(self.series.sensors, self.series.names, case.observations.clock)
        faults = {name: Gaussian(mean=mean, std=std) for name, (mean, std) in self.instruments.priors.items()}
        taken = set(faults) & {*case.prior, *case.known}
        if taken:
            raise InputError(
                f"{experiment.place}: prior: the name {min(taken)} is a sensor's parameter; choose another"
            )
        if not self.instruments.are_ideal and not (self.follows_traces and case.gives_traces):
            raise InputError(
                f"{experiment.place}: observations: a clock, zero, gain, response or saturation is heeded "
                "only along traces; use smoother or es-mda, with a model that gives them"
            )
        self.prior = Prior(case.prior, faults, case.members, experiment.seed)
        self.estimated = [*case.estimate, *self.prior.of_sensors]
        (self.true_faults,) = draw(faults, 1, experiment.seed, "true sensors")
        self.first = Members(np.arange(case.members), self.prior.drawn)
        self.recording: Recording | None = None
        self._borders = self.series.borders.tolist()
        self._known_values = case.known_values

    def drawn_values(self, members: Members) -> dict[int, dict[str, float]]:
        """Return each member's values of the prior's parameters, by its number.

        The true run, which has only those of the sensors, goes along with the first members and with no
        rerun of them.
        """
        values = {}
        if self.case.truth and (members.truth or members is self.first):
            values[TRUTH] = self.true_faults
        for number, row in zip(members.numbers.tolist(), members.parameters.tolist(), strict=True):
            values[number] = dict(zip(self.prior.names, row, strict=True))
        return values

    def steps(self, cycle: int, members: Members) -> dict[int, Step]:
        """Return each member's step through a cycle, by its number."""
        start, end = self._borders[cycle - 1 : cycle + 1]
        stops = self.recording.stops(cycle) if self.recording else ()
        steps = {}
        for member, drawn in self.drawn_values(members).items():
            if member == TRUTH:
                parameters = self.case.true_values
            else:
                parameters = self._known_values | {name: drawn[name] for name in self.prior.of_model}
            step = Step(member, cycle, start, end, parameters, stops)
            offset = self.instruments.offset(drawn)
            steps[member] = self._on_own_clock(step, offset) if offset else step
        return steps

    def _on_own_clock(self, step: Step, offset: float) -> Step:
        """Shift a step by a member's clock, so that all states end at the same time of the record's."""
        start = self._shifted(step.start, offset)
        end = self._shifted(step.end, offset)
        stops: tuple[float, ...] = ()
        if step.stops:
            inner = [time + offset for time in step.stops[:-1] if start < time + offset < end]
            stops = (*inner, end)
        return Step(step.member, step.cycle, start, end, step.parameters, stops)

    def _shifted(self, time: float, offset: float) -> float:
        origin = self.series.start
        if time <= origin:
            return origin
        return max(time + offset, origin + SHORTEST * (time - origin))
