"""config.yaml and the case files beside it, resolved into experiments."""

from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from neural_enkf.errors import InputError
from neural_enkf.methods.catalogue import DEFAULT, SMOOTHER, Methods, with_module_in
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.runs.cases.case import Case, Variant
from neural_enkf.runs.cases.experiment import Experiment, check_inputs, digest_inputs
from neural_enkf.support.schema import Settings, Whole
from neural_enkf.support.yaml_files import SHIPPED, choose, merge, read_yaml, validate

UNNAMED = Path("case")  # stands for the file of a case that Python gave as a dict
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][\w.-]*$")]  # names become folders


class RunName(NamedTuple):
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


def _with_its_base(content: dict[str, Any], path: Path, heirs: tuple[Path, ...] = ()) -> dict[str, Any]:
    """A case that is `based_on` a file beside it has that one's keys, unless it gives them itself."""
    if (name := content.pop("based_on", None)) is None:
        return content
    if not isinstance(name, str) or Path(name).name != name:
        raise InputError(f"{path}: based_on: must name a file in the same folder")
    if (base := path.with_name(name)) in (path, *heirs):
        raise InputError(f"{path}: based_on: '{name}' leads back to it")
    return _with_its_base(read_yaml(base), base, (*heirs, path)) | content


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
        self._cases: dict[Path, Case] = {}
        for name in self.file.methods:
            self.method(name)

    @classmethod
    def with_file(cls, path: Path | None) -> "Config":
        return cls(changes=read_yaml(path), source=path) if path else cls()

    def method(self, name: str) -> MethodSettings:
        return self.methods[name]

    def case_file(self, name: str) -> Path:
        if name == str(UNNAMED) and UNNAMED in self._cases:
            return UNNAMED
        if name not in self.case_files and (
            Path(name).suffix.lower() in (".yaml", ".yml") or Path(name).is_file()
        ):
            return Path(name)
        choose("case", "case", name, self.case_files)
        return self.case_files[name]

    def case(self, name: str) -> Case:
        """`name` is a shipped case or a YAML file."""
        if (path := self.case_file(name)) not in self._cases:
            self.add(read_yaml(path), path)
        return self._cases[path]

    def add(self, content: Mapping[str, Any], path: Path = UNNAMED) -> str:
        """Returns the name under which it is then known."""
        case = validate(Case, _with_its_base(dict(content), path), path)
        check_inputs(case, path.parent, path)
        for method in case.methods:
            choose(f"{path}: methods", "method", method, self.file.methods)
            self._method_in(case, path, method)
        self._cases[path] = case
        return str(path)

    def _method_in(self, case: Case, path: Path, name: str) -> MethodSettings:
        settings = self.method(name).model_dump()
        settings["network"] = settings["network"] or (case.network and case.network.model_dump())
        changes = with_module_in(path.parent, case.methods.get(name, {}))
        return validate(MethodSettings, merge(settings, changes), path, "methods", name)

    def default_method(self, name: str) -> str:
        case, path = self.case(name), self.case_file(name)
        seen = case.observations
        if case.gives_traces and seen.is_measured and (seen.times or seen.interval) and not seen.window:
            from neural_enkf.sensors.series import read_series  # slow to load

            series = read_series(
                seen,
                path.parent,
                path,
                case.sensor_places,
                case.end,
                True,
                lambda text: None,
                start=case.start_time,
            )
            return SMOOTHER if series.has_traces and case.prior else DEFAULT
        return "chain" if case.is_benchmark else SMOOTHER if case.gives_traces and seen.sampling else DEFAULT

    def variants_of(self, case: str) -> list[str]:
        return [name for name, variant in self.file.variants.items() if self.case(case).has(variant)]

    def experiment(self, run: RunName) -> Experiment:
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
            source=None if case.is_benchmark or path is UNNAMED else path.absolute(),
            inputs=digest_inputs(case, path.parent),
        )

    def runs(self, *groups: str) -> list[RunName]:
        """The runs of the named groups of the matrix, or of all of it."""
        runs: list[RunName] = []
        for group in groups or self.file.matrix:
            choose(f"{self.source}: matrix", "group", group, self.file.matrix)
            for index, block in enumerate(self.file.matrix[group]):
                place = f"{self.source}: matrix.{group}.{index}"
                for case, method in product(block.cases, block.methods):
                    choose(f"{place}.cases", "case", case, self.case_files)
                    choose(f"{place}.methods", "method", method, self.file.methods)
                    for variant in self.variants_of(case) if block.variants == "all" else block.variants:
                        choose(f"{place}.variants", f"variant of {case}", variant, self.variants_of(case))
                        runs += [RunName(case, variant, method, seed) for seed in block.seeds]
        return list(dict.fromkeys(runs))

    def check(self) -> None:
        """Find every mistake now, so that none waits inside a job."""
        for name in self.case_files:
            self.case(name)
        for run in {run._replace(seed=0) for run in self.runs()}:
            self.experiment(run)
