"""config.yaml and the case files beside it, resolved into experiments."""

import json
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from neural_enkf.errors import InputError
from neural_enkf.experiments.measured_case import MeasuredCase, MeasuredExperiment
from neural_enkf.experiments.settings import Case, Experiment, Variant
from neural_enkf.experiments.solver_case import SolverCase, SolverExperiment
from neural_enkf.experiments.water_case import WaterCase, WaterExperiment
from neural_enkf.files.settings import SHIPPED, choose, merge, read_yaml, validate
from neural_enkf.filters.methods import Methods, with_module_in
from neural_enkf.filters.settings import Method
from neural_enkf.schema import Settings, Whole

Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][\w.-]*$")]  # names become folders


AnyExperiment = Experiment | MeasuredExperiment
# By the key that marks a case of that kind.
MEASURED: dict[str, tuple[type[MeasuredCase], type[MeasuredExperiment]]] = {
    "model": (SolverCase, SolverExperiment),
    "water": (WaterCase, WaterExperiment),
}
BASELINE = "none"  # the method, and the folder within a run's that holds its run


def _kinds_of(case: dict[str, Any]) -> tuple[type[MeasuredCase], type[MeasuredExperiment]] | None:
    return next((kinds for key, kinds in MEASURED.items() if key in case), None)


def experiment_from(text: str) -> AnyExperiment:
    kinds = _kinds_of(json.loads(text)["case"])
    return kinds[1].model_validate_json(text) if kinds else Experiment.model_validate_json(text)


def without_assimilation(experiment: AnyExperiment) -> AnyExperiment:
    method = Method(representation="identity", update="none")
    return experiment.model_copy(update={"method_name": BASELINE, "method": method})


class Run(NamedTuple):
    case: str
    variant: str = "baseline"
    method: str = "chain"
    seed: int = 0

    @property
    def folder(self) -> Path:
        return Path("results", self.case, self.variant, self.method, f"seed-{self.seed}")


class Block(Settings):
    cases: list[str]
    variants: list[str] | Literal["all"] = Field(default_factory=lambda: ["baseline"])
    methods: list[str]
    seeds: list[Whole]


class ConfigFile(Settings):
    methods: dict[Name, dict[str, Any]]
    variants: dict[Name, Variant]
    cases: dict[Name, Path] = Field(default_factory=dict)
    matrix: dict[Name, list[Block]]


class Config:
    """`changes` are laid over the shipped config.yaml; `source` names them in messages."""

    def __init__(
        self, folder: Path = SHIPPED, changes: dict[str, Any] | None = None, source: Path | None = None
    ) -> None:
        self.source = source or folder / "config.yaml"
        self.file = validate(ConfigFile, merge(read_yaml(folder / "config.yaml"), changes or {}), self.source)
        self.methods = Methods(self.file.methods, self.source)
        # Not the hidden ones, such as the ._sod.yaml that macOS leaves beside sod.yaml.
        self.case_files = {path.stem: path for path in sorted((folder / "cases").glob("[!.]*.y*ml"))}
        self.case_files |= {name: (source or Path()).parent / path for name, path in self.file.cases.items()}
        self._cases: dict[Path, Case | MeasuredCase] = {}
        for name in self.file.methods:
            self.method(name)

    @classmethod
    def with_file(cls, path: Path | None) -> "Config":
        return cls(changes=read_yaml(path), source=path) if path else cls()

    def method(self, name: str) -> Method:
        return self.methods[name]

    def case_file(self, name: str) -> Path:
        if name not in self.case_files and (
            Path(name).suffix.lower() in (".yaml", ".yml") or Path(name).is_file()
        ):
            return Path(name)
        choose("case", "case", name, self.case_files)
        return self.case_files[name]

    def case(self, name: str) -> Case:
        if not isinstance(case := self.any_case(name), Case):
            raise InputError(
                f"{self.case_file(name)}: reads measurements or has a model of its own, "
                "and this needs a twin case"
            )
        return case

    def any_case(self, name: str) -> Case | MeasuredCase:
        """`name` is a shipped case or a YAML file."""
        path = self.case_file(name)
        if path not in self._cases:
            case: Case | MeasuredCase
            if kinds := _kinds_of(content := read_yaml(path)):
                case = validate(kinds[0], content, path)
                case.check(path)
            else:
                case = validate(Case, content, path)
            for method in case.methods:
                choose(f"{path}: methods", "method", method, self.file.methods)
                self._method_in(case, path, method)
            self._cases[path] = case
        return self._cases[path]

    def _method_in(self, case: Case | MeasuredCase, path: Path, name: str) -> Method:
        settings = self.method(name).model_dump()
        if isinstance(case, Case):
            settings["network"] = settings["network"] or case.network.model_dump()
        return validate(
            Method,
            merge(settings, with_module_in(path.parent, case.methods.get(name, {}))),
            path,
            "methods",
            name,
        )

    def variants_of(self, case: str) -> list[str]:
        return [name for name, variant in self.file.variants.items() if self.any_case(case).has(variant)]

    def any_experiment(self, run: Run) -> AnyExperiment:
        case, path = self.any_case(run.case), self.case_file(run.case)
        if isinstance(case, Case):
            return self.experiment(run)
        choose(path, "variant", run.variant, self.variants_of(run.case))
        return dict(MEASURED.values())[type(case)](
            case_name=run.case if run.case in self.case_files else path.stem,
            variant=run.variant,
            method_name=run.method,
            seed=run.seed,
            case=case.model_copy(update={"methods": {}}),
            method=self._method_in(case, path, run.method),
            source=path.absolute(),
            inputs=case.digest(path.parent),
        )

    def experiment(self, run: Run) -> Experiment:
        case, path = self.case(run.case), self.case_file(run.case)
        choose(path, "variant", run.variant, self.variants_of(run.case))
        source = f"{path}, variant {run.variant}"
        try:
            varied = case.varied(self.file.variants[run.variant])
        except ValueError as error:
            raise InputError(f"{source}: observations.sensors: {error}") from None
        return Experiment(
            case_name=run.case if run.case in self.case_files else path.stem,
            variant=run.variant,
            method_name=run.method,
            seed=run.seed,
            case=validate(Case, varied, source),
            method=self._method_in(case, path, run.method),
        )

    def runs(self, *groups: str) -> list[Run]:
        """The runs of the named groups of the matrix, or of all of it."""
        runs: list[Run] = []
        for group in groups or self.file.matrix:
            choose(f"{self.source}: matrix", "group", group, self.file.matrix)
            for index, block in enumerate(self.file.matrix[group]):
                place = f"{self.source}: matrix.{group}.{index}"
                for case, method in product(block.cases, block.methods):
                    choose(f"{place}.cases", "case", case, self.case_files)
                    choose(f"{place}.methods", "method", method, self.file.methods)
                    for variant in self.variants_of(case) if block.variants == "all" else block.variants:
                        choose(f"{place}.variants", f"variant of {case}", variant, self.variants_of(case))
                        runs += [Run(case, variant, method, seed) for seed in block.seeds]
        return list(dict.fromkeys(runs))

    def check(self) -> None:
        """Find every mistake now, so that none waits inside a job."""
        for name in self.case_files:
            self.any_case(name)
        for run in {run._replace(seed=0) for run in self.runs()}:
            self.any_experiment(run)
