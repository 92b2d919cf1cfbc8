"""Everything that decides one run's result, and a short name for it."""

import hashlib
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.models.settings import PATIENCE
from neural_enkf.models.tube_settings import Tube
from neural_enkf.models.water_settings import Water
from neural_enkf.runs.cases.case import Case
from neural_enkf.sensors.settings import is_frame
from neural_enkf.support.schema import Settings, Whole

if TYPE_CHECKING:
    from neural_enkf.sensors.series import Series

BASELINE = "none"  # the method, and the folder within a run's that holds its run
PACKAGE = Path(__file__).parents[2]
SCIENCE = tuple(
    f"{part}/**/*.py" for part in ("support", "ensembles", "sensors", "methods", "models", "runs")
)


@cache
def code_fingerprint(*patterns: str) -> str:
    digest = hashlib.sha256()
    for path in sorted(path for pattern in patterns for path in PACKAGE.glob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def check_inputs(case: Case, folder: Path, source: object) -> None:
    case.model.check([*case.prior, *case.known], folder, source)
    for key, name in case.observations.files.items():
        if not (folder / name).is_file():
            raise InputError(f"{source}: observations.{key}: there is no file {folder / name}")


def digest_inputs(case: Case, folder: Path) -> str:
    """So that a change to a template, a table or a function is a change to the run."""
    seen, digest = case.observations, hashlib.sha256()
    for given in [*case.model.inputs(folder), *(folder / name for name in seen.files.values())]:
        if isinstance(given, Path):
            with given.open("rb") as file:
                given = given.name + hashlib.file_digest(file, "sha256").hexdigest()
        digest.update(given.encode(errors="replace"))
    for frame in filter(is_frame, (seen.table, seen.sensors)):
        from pandas.util import hash_pandas_object

        digest.update(repr(list(frame.columns)).encode() + hash_pandas_object(frame).to_numpy().tobytes())
    return digest.hexdigest()[:16]


class Experiment(Settings):
    case_name: str
    variant: str
    method_name: str
    seed: Whole
    case: Case
    method: MethodSettings
    source: Path | None = None  # the case's file, if its paths start there
    inputs: str = ""  # their digest

    @classmethod
    def from_json(cls, text: str) -> "Experiment":
        return cls.model_validate_json(text, context={"stored": True})

    @property
    def folder(self) -> Path:
        return self.source.parent if self.source else Path.cwd()

    @property
    def place(self) -> object:
        """For messages."""
        return self.source or self.case_name

    @property
    def essence(self) -> str:
        return self.model_dump_json(
            exclude={"source": True, "case": {"model": PATIENCE, "baseline": True, "check": True}}
        )

    @property
    def fingerprint(self) -> str:
        text = self.essence + code_fingerprint(*SCIENCE) + self.method.code
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def series(self) -> tuple["Series", bool]:
        """Its sensors, times and readings, and whether it follows whole traces."""
        from neural_enkf.sensors.series import (
            read_series,  # the workflow's start should not wait for pandas
        )

        case, method = self.case, self.method
        if method.reruns and not case.moves:
            raise InputError(
                f"{self.place}: {self.method_name} runs the members again, and this case has no solver"
            )
        traced = method.reruns or bool(method.traces)
        in_seconds = isinstance(case.model, Tube | Water) and not case.observations.time_unit
        series = read_series(
            case.observations.model_copy(update={"time_unit": "s"}) if in_seconds else case.observations,
            self.folder,
            self.place,
            case.sensor_places,
            case.end,
            traced and case.gives_traces,
            forecast_to=case.forecast_to,
            start=case.start_time,
        )
        traced = traced or (method.traces is None and case.gives_traces and series.has_traces)
        if (
            series.measured is not None
            and np.isnan(series.measured[0]).all()
            and not (traced and case.gives_traces)
        ):
            raise InputError(
                f"{self.place}: observations: no reading is at the time of an analysis; set a window"
            )
        return series, traced

    def without_assimilation(self) -> "Experiment":
        method = MethodSettings(representation="identity", update="none", traces=self.method.reruns)
        return self.model_copy(update={"method_name": BASELINE, "method": method})
