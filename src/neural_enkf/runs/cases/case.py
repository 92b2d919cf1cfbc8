"""The one schema of a case: a model, a prior and observations. docs/configuration.md explains each key."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, model_serializer, model_validator

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.methods.network.settings import Shape
from neural_enkf.models.flow_settings import Flow
from neural_enkf.models.grids import is_whole
from neural_enkf.models.kinds import AnyModelSettings, built_in_kind
from neural_enkf.runs.cases.priors import Gaussian
from neural_enkf.runs.cases.variants import Rounding, Variant
from neural_enkf.sensors.settings import Observing
from neural_enkf.support.schema import (
    Count,
    NonNegative,
    Number,
    Positive,
    Settings,
    refuse_unknown_keys,
    require_known,
)

Parameter = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]

# An estimated parameter is stored under its name in states.nc, which has these already.
STORED_NAMES = {
    "x", "y", "z", "time", "stage", "variable", "sensor", "seconds", "observation", "predicted",
    "member", "cycle", "innovation", "collapsed", "trace", "trace_time", "model_error",
}  # fmt: skip


class Truth(Settings):
    """The true run of a twin experiment, which is one whose readings are taken from such a run.

    Attributes:
        solution: Whether the true run is the solver's, or the exact solution.
        parameters: Its parameters. The members share those that are neither in the prior nor known.
    """

    solution: Literal["solver", "exact"] = "solver"
    parameters: dict[str, Number]


def _as_truth(given: Any) -> Any:
    """Let the true parameters stand alone, without the key `parameters` above them."""
    if not isinstance(given, dict):
        return given
    if "solution" in given or isinstance(given.get("parameters"), dict):
        return given
    return {"parameters": TypeAdapter(dict[str, Number]).validate_python(given)}


class Case(StateOptions):
    """A model, a prior and observations. The keys that it inherits describe the state of a user's model.

    Attributes:
        model: The model's settings. In a file, a built-in model's keys stand beside the case's own.
        members: The size of the ensemble.
        prior: The distribution of each uncertain parameter.
        known: The values of the other parameters.
        estimate: The parameters of the prior that are updated with the fields.
        truth: The true run, in a twin experiment.
        reference: Known values of estimated parameters, which only the tables and pictures see.
        observations: The sensors, their times, and any measurements.
        start_time: The time of the first state of a user's model.
        forecast_to: The time to run on to, after the last analysis.
        check: Whether the coupling of a user's model is checked before the run.
        rounding: What becomes of a count of sensors or cycles that is not whole.
        network: The networks' shape, for the methods that set none.
        baseline: Whether the members are run without assimilation too. By default, only with no truth.
        store: Whether every member's fields are stored, or only their mean and spread.
        sensitivity: A second prior, for the paper's figure of the flow's sensitivity.
        methods: Changes to methods' settings, for this case alone.
    """

    model: AnyModelSettings
    members: Annotated[Count, Field(ge=2)]
    prior: dict[Parameter, Gaussian] = Field(default_factory=dict)
    known: dict[Parameter, Number] = Field(default_factory=dict)
    estimate: list[str] = Field(default_factory=list)
    truth: Annotated[Truth | None, BeforeValidator(_as_truth)] = None
    reference: dict[str, Number] = Field(default_factory=dict)
    observations: Observing
    start_time: NonNegative = 0.0
    forecast_to: Positive | None = None
    check: bool = True
    rounding: Rounding = Rounding()
    network: Shape | None = None
    baseline: bool | None = None
    store: Literal["members", "moments"] = "members"
    sensitivity: dict[str, Gaussian] = Field(default_factory=dict)
    methods: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _gather_a_built_in_model(cls, given: Any) -> Any:
        """Move a built-in model's keys, which stand beside the case's own, into `model`."""
        if not isinstance(given, dict) or "model" in given:
            return given
        kind = built_in_kind(given)
        allowed_case_keys = [key for key in cls.model_fields if key != "model"]
        refuse_unknown_keys(given, [*kind.model_fields, *allowed_case_keys])

        model_keys = {key: value for key, value in given.items() if key in kind.model_fields}
        case_keys = {key: value for key, value in given.items() if key not in kind.model_fields}
        return case_keys | {"model": kind.model_validate(model_keys)}

    @model_serializer(mode="wrap")
    def _as_it_is_written(self, serialise: Any) -> dict[str, Any]:
        """Put a built-in model's keys back beside the case's own."""
        keys = serialise(self)
        if self.model.is_users_code:
            return keys
        model_keys = keys.pop("model", {})
        return model_keys | keys

    @property
    def flow(self) -> Flow:
        """The model of a case that is known to have a flow like the paper's, as a benchmark has."""
        assert isinstance(self.model, Flow)
        return self.model

    @property
    def is_benchmark(self) -> bool:
        """Whether it is a twin experiment as in the paper.

        That is a built-in flow, and a lattice of sensors that are all used and read once in each cycle.
        """
        observations = self.observations
        if not self.model.can_be_benchmark or not isinstance(observations.sensors, int):
            return False
        departures = [
            observations.is_measured,
            observations.arrivals is not None,
            observations.times,
            observations.withheld,
            observations.sampling,
            observations.functions,
            self.forecast_to,
        ]
        return not any(departures)

    @property
    def runs_baseline(self) -> bool:
        """Whether the members are run without assimilation too."""
        if self.baseline is None:
            return self.truth is None
        return self.baseline

    @property
    def true_values(self) -> dict[str, float]:
        """The parameters of the true run. No member that draws a parameter is told its true value."""
        values = self.model.default_parameters | self.known
        if self.truth:
            values |= self.truth.parameters
        return values

    @property
    def known_values(self) -> dict[str, float]:
        """The values that all members have of the parameters that they do not draw.

        They take the truth's only where neither the model nor `known` has one.
        """
        values = self.true_values | self.model.default_parameters | self.known
        return {name: value for name, value in values.items() if name not in self.prior}

    @property
    def end(self) -> float | None:
        """The time after which there is no analysis, if the case sets one."""
        observations = self.observations
        if observations.end is not None:
            return observations.end
        if observations.times:
            return observations.times[-1]
        if self.model.end_time is None:
            return None
        if observations.is_measured or not observations.interval:
            return self.model.end_time
        cycles = self.rounding.of("cycles", self.model.end_time / observations.interval)
        return observations.interval * cycles

    @property
    def sensor_places(self) -> np.ndarray | None:
        """The sensors' places as (axis, sensor), or None if a table has them."""
        observations = self.observations
        if isinstance(observations.sensors, int):
            return self.model.sensor_places(observations.sensors, observations.span)
        if observations.is_placed:
            return np.transpose(observations.sensors)
        return None

    @property
    def cycles(self) -> int:
        """The number of a benchmark's analyses. One that does not move has a single one."""
        return round((self.end or 1) / (self.observations.interval or 1))

    @property
    def gives_traces(self) -> bool:
        """Whether the model can give the sensors' readings between two analyses."""
        return self.model.gives_traces

    @property
    def moves(self) -> bool:
        """Whether the model's state changes with time."""
        return self.model.moves

    @model_validator(mode="after")
    def _parameters_fit(self) -> Self:
        require_known("estimate", self.estimate, self.prior)
        require_known("reference", self.reference, [*self.prior, *self.known])
        if len(set(self.estimate)) < len(self.estimate):
            raise ValueError("estimate: a name is given twice")
        taken = set(self.estimate) & STORED_NAMES
        if taken:
            raise ValueError(f"estimate: states.nc has a {min(taken)} of its own; choose another name")
        given_twice = set(self.known) & set(self.prior)
        if given_twice:
            raise ValueError(f"known.{min(given_twice)}: has a prior too")

        values = {"truth.parameters": self.truth.parameters if self.truth else {}, "known": self.known}
        lowest = {"prior": _lower_bounds(self.prior), "sensitivity": _lower_bounds(self.sensitivity)}
        highest = {"prior": _upper_bounds(self.prior), "sensitivity": _upper_bounds(self.sensitivity)}
        self.model.check_parameters(values | lowest)
        self.model.check_upper_limits(values | highest)
        if self.truth:
            missing = [name for name in self.prior if name not in self.true_values]
            if missing:
                raise ValueError(f"truth: missing {', '.join(missing)}")
        return self

    @model_validator(mode="after")
    def _give_the_model_its_nominal_parameters(self) -> Self:
        means = {name: gaussian.mean for name, gaussian in self.prior.items()}
        nominal_model = self.model.with_nominal(self.known_values | means)
        object.__setattr__(self, "model", nominal_model)  # the case is frozen, but is still being made
        return self

    @model_validator(mode="after")
    def _suits_its_model(self) -> Self:
        if self.truth and self.truth.solution == "exact" and not self.model.has_exact_solution:
            raise ValueError(
                "truth.solution: only shock_tube, with open ends and no solids, has an exact one"
            )
        self.model.check_case(self.members, self.start_time, self, self.observations)
        return self

    @model_validator(mode="after")
    def _times_fit(self) -> Self:
        observations = self.observations
        if self.forecast_to and not self.moves:
            raise ValueError(f"forecast_to: {self.model.name} does not move")
        earliest = min(observations.times) if observations.times else observations.end
        if earliest is not None and earliest <= observations.earliest_time(self.start_time):
            raise ValueError(
                f"start_time: {self.start_time:g} must be before the observations' times and end"
            )
        if not (observations.is_measured or observations.has_only_arrivals or observations.times):
            self._check_interval()
        return self

    def _check_interval(self) -> None:
        """Check a twin experiment whose times are not listed, and so must follow from an interval."""
        interval = self.observations.interval
        if interval and self.model.time_step:
            _require_whole_steps(interval, self.model.time_step)
        try:
            end = self.end
        except ValueError as error:
            raise ValueError(f"solver.end_time over observations.interval: {error}") from None
        if self.moves and not (interval and end):
            raise ValueError("observations: a twin experiment needs times, or an interval and an end")
        if interval and not self.moves:
            raise ValueError(f"observations.interval: {self.model.name} does not move, and takes none")

    def check_values(self, values: dict[str, float]) -> None:
        """Raise a ValueError unless the model can be run with these values of all its parameters."""
        self.model.check_parameters({"truth.parameters": {}, "known": values, "prior": {}, "sensitivity": {}})

    def has_variant(self, variant: Variant) -> bool:
        """Return whether the variant can be applied. Only a benchmark has any but the unchanged one."""
        if variant.changes_nothing:
            return True
        if variant.interval != 1 and not self.moves:
            return False
        return self.is_benchmark

    def varied(self, variant: Variant) -> dict[str, Any]:
        """Return the keys of one run's case: with the variant applied, and without what no run reads."""
        observations = variant.applied_to(self.observations, self.rounding)
        return dict(self) | {"observations": observations, "methods": {}, "sensitivity": {}}


def _lower_bounds(prior: dict[str, Gaussian]) -> dict[str, float]:
    return {name: gaussian.bounds[0] for name, gaussian in prior.items()}


def _upper_bounds(prior: dict[str, Gaussian]) -> dict[str, float]:
    return {name: gaussian.bounds[1] for name, gaussian in prior.items()}


def _require_whole_steps(interval: float, time_step: float) -> None:
    steps = interval / time_step
    if is_whole(steps) and round(steps) >= 1:
        return
    fewer = max(1, math.floor(steps))
    raise ValueError(
        f"observations.interval: {interval:g} must be a whole multiple of "
        f"solver.time_step ({time_step:g}), such as {fewer * time_step:g} or {(fewer + 1) * time_step:g}"
    )
