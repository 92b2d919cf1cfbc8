"""An experiment: everything that decides one run's result."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.models.settings import KEYS_FREE_TO_CHANGE
from neural_enkf.runs.cases.case import Case
from neural_enkf.runs.cases.fingerprint import code_digest
from neural_enkf.runs.cases.source_digests import digest_of_text
from neural_enkf.sensors.settings import Observing
from neural_enkf.support.schema import Settings, Whole

if TYPE_CHECKING:
    from neural_enkf.sensors.series import Series

BASELINE = "none"  # the method, and the folder within a run's that holds its run


class Experiment(Settings):
    """One case with one method and one seed. A run stores it as JSON.

    Attributes:
        case_name: The case's name in the config, or else that of its file.
        variant: The name of the variant that has been applied to the case.
        method_name: The method's name in the config.
        seed: The seed of every random draw.
        case: The case, with the variant applied.
        method: The method's settings, with the case's changes.
        source: The case's file, if the case's paths start there.
        inputs: A digest of the template, tables and functions that the case names.
    """

    case_name: str
    variant: str
    method_name: str
    seed: Whole
    case: Case
    method: MethodSettings
    source: Path | None = None
    inputs: str = ""

    @classmethod
    def from_json(cls, text: str) -> "Experiment":
        """Return the experiment that a run has stored. Of a model's functions, it has only the names."""
        return cls.model_validate_json(text, context={"stored": True})

    @property
    def folder(self) -> Path:
        """The folder from which the case's paths start."""
        return self.source.parent if self.source else Path.cwd()

    @property
    def place(self) -> object:
        """What messages call the case: its file, or else its name."""
        return self.source or self.case_name

    @property
    def essence(self) -> str:
        """The settings as JSON, without those that may change while a run is interrupted."""
        free_in_case: dict[str, Any] = {"model": KEYS_FREE_TO_CHANGE, "baseline": True, "check": True}
        # A portable dump names a user's file without its folder, so that the checkout may move.
        return self.model_dump_json(
            exclude={"source": True, "case": free_in_case}, context={"portable": True}
        )

    @property
    def code(self) -> str:
        """A digest of the code that can change the result: ours, and any of the user's in the method."""
        return code_digest(self.case.model, self.method) + self.method.code

    @property
    def fingerprint(self) -> str:
        """A digest of the settings, the inputs and the code. A stored run with another one is outdated."""
        return digest_of_text(self.essence + self.code)

    def series(self) -> "Series":
        """Read the case's sensors, with their times and readings."""
        # The workflow's start should not wait for pandas.
        from neural_enkf.sensors.candidates import with_candidates
        from neural_enkf.sensors.series import read_series

        case = self.case
        if self.method.reruns and not case.moves:
            raise InputError(
                f"{self.place}: {self.method_name} runs the members again, and this case has no solver"
            )

        series = read_series(
            self._observations_with_time_unit(),
            self.folder,
            self.place,
            case.sensor_places,
            case.end,
            whole=self._always_follows_traces and case.gives_traces,
            forecast_to=case.forecast_to,
            start=case.start_time,
        )
        reads_between_analyses = self.follows_traces(series) and case.gives_traces
        if series.measured is not None and not reads_between_analyses and not series.arrivals:
            values_at_analyses = series.measured[0]
            if np.isnan(values_at_analyses).all():
                raise InputError(
                    f"{self.place}: observations: no reading is at the time of an analysis; set a window"
                )
        return with_candidates(series, case.observations, self.folder) if self.method.reruns else series

    def follows_traces(self, series: "Series") -> bool:
        """Return whether the members are compared with this series' readings between the analyses too."""
        if self.method.traces is None and self.case.gives_traces and series.has_traces:
            return True  # the method leaves it to the readings
        return self._always_follows_traces

    @property
    def _always_follows_traces(self) -> bool:
        return self.method.reruns or bool(self.method.traces)

    def _observations_with_time_unit(self) -> Observing:
        """Return the case's observations, with the model's unit of time if they name none."""
        observations = self.case.observations
        time_unit = self.case.model.time_unit
        if observations.time_unit or not time_unit:
            return observations
        return observations.model_copy(update={"time_unit": time_unit})

    def without_assimilation(self) -> "Experiment":
        """Return the baseline, which runs the same members and never updates them."""
        return self._unassimilated(traces=self.method.reruns)

    def along_traces(self) -> "Experiment":
        """Return the same case with no assimilation, read between its analyses too if its model can be."""
        return self._unassimilated(traces=self.case.moves)

    def _unassimilated(self, traces: bool) -> "Experiment":
        method = MethodSettings(representation="identity", update="none", traces=traces)
        return self.model_copy(update={"method_name": BASELINE, "method": method})
