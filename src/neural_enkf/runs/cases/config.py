"""config.yaml and the case files beside it, resolved into experiments."""

from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from neural_enkf.errors import InputError
from neural_enkf.methods.catalogue import DEFAULT, SMOOTHER, Methods, with_code_in
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.runs.cases.case import Case
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.cases.inputs import check_inputs, digest_inputs
from neural_enkf.runs.cases.variants import Variant
from neural_enkf.support.schema import Settings, Whole
from neural_enkf.support.yaml_files import SHIPPED_CONFIG, check_choice, merge, read_yaml, validate

UNNAMED = Path("case")  # stands for the file of a case that Python gave as a dict
UNNAMED_NATURE = Path("nature")  # the same, for the case that makes a trial's readings
PAPERS_METHOD = "chain"
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][\w.-]*$")]  # names become folders


class RunName(NamedTuple):
    """The names by which a config knows one run.

    Attributes:
        case: The name of a case of the config, or the path of a case's file.
        variant: The name of a variant of the config.
        method: The name of a method of the config.
        seed: The seed of every random draw.
    """

    case: str
    variant: str = "baseline"
    method: str = PAPERS_METHOD
    seed: int = 0

    @property
    def folder(self) -> Path:
        """The folder in which the workflow stores the run."""
        return Path("results", self.case, self.variant, self.method, f"seed-{self.seed}")


class MatrixBlock(Settings):
    """A part of the matrix, which runs every combination of its cases, variants, methods and seeds."""

    cases: list[str]
    variants: list[str] | Literal["all"] = Field(default_factory=lambda: ["baseline"])
    methods: list[str]
    seeds: list[Whole]


class ConfigFile(Settings):
    """The keys of config.yaml.

    Attributes:
        methods: The settings of each method, as they are written.
        variants: The factors of each variant.
        cases: The files of cases that are not in the folder cases/, by the names that they go by.
        matrix: The runs that the workflow makes, in named groups.
    """

    methods: dict[Name, dict[str, Any]]
    variants: dict[Name, Variant]
    cases: dict[Name, Path] = Field(default_factory=dict)
    matrix: dict[Name, list[MatrixBlock]]


def _with_its_base(content: Mapping[str, Any], path: Path, heirs: tuple[Path, ...] = ()) -> dict[str, Any]:
    """Return a case's keys, with those that it takes from the file that it is `based_on`.

    Args:
        content: The keys that the case gives itself, which outrank those of its base.
        path: The case's file.
        heirs: The files that are in turn based on this one, to notice a circle.
    """
    keys = dict(content)
    name = keys.pop("based_on", None)
    if name is None:
        return keys
    if not isinstance(name, str) or Path(name).name != name:
        raise InputError(f"{path}: based_on: must name a file in the same folder")
    base = path.with_name(name)
    if base == path or base in heirs:
        raise InputError(f"{path}: based_on: '{name}' leads back to it")
    return _with_its_base(read_yaml(base), base, (*heirs, path)) | keys


class Config:
    """The methods, variants, cases and matrix, from which experiments are made.

    Args:
        folder: The folder with config.yaml and cases/. By default it is the shipped one.
        changes: Keys that are laid over those of config.yaml.
        source: The file of the changes. Messages name it, and the paths of its cases start beside it.
    """

    def __init__(
        self, folder: Path = SHIPPED_CONFIG, changes: dict[str, Any] | None = None, source: Path | None = None
    ) -> None:
        self.source = source or folder / "config.yaml"
        keys = merge(read_yaml(folder / "config.yaml"), changes or {})
        self.file = validate(ConfigFile, keys, self.source)
        self.methods = Methods(self.file.methods, self.source)

        # Not the hidden ones, such as the ._sod.yaml that macOS leaves beside sod.yaml.
        self.case_files = {path.stem: path for path in sorted((folder / "cases").glob("[!.]*.y*ml"))}
        source_folder = source.parent if source else Path()
        for name, path in self.file.cases.items():
            self.case_files[name] = source_folder / path
        self._cases: dict[Path, Case] = {}
        self._without_file: set[str] = set()  # the names of the cases that Python gave as dicts

        for name in self.file.methods:
            self.method(name)  # so that a mistake in any method is refused at once

    @classmethod
    def with_file(cls, path: Path | None) -> "Config":
        """Return the shipped config, with the changes in a user's file if there is one."""
        if path is None:
            return cls()
        return cls(changes=read_yaml(path), source=path)

    def method(self, name: str) -> MethodSettings:
        """Return the settings of the named method, without any case's changes."""
        return self.methods[name]

    def case_file(self, name: str) -> Path:
        """Return the file of a case, whose `name` is one of the config's or else a path."""
        if name in self._without_file:
            return Path(name)
        if name not in self.case_files:
            path = Path(name)
            if path.suffix.lower() in (".yaml", ".yml") or path.is_file():
                return path
        check_choice("case", "case", name, self.case_files)
        return self.case_files[name]

    def case(self, name: str) -> Case:
        """Return a case, whose `name` is one of the config's or else a path. Its file is read once."""
        path = self.case_file(name)
        if path not in self._cases:
            self.add(read_yaml(path), path)
        return self._cases[path]

    def add(self, content: Mapping[str, Any], path: Path = UNNAMED) -> str:
        """Check a case and add it, and return the name under which it is then known.

        Args:
            content: The case's keys.
            path: The file that they are from, beside which the case's own paths start.
        """
        case = validate(Case, _with_its_base(content, path), path)
        check_inputs(case, path.parent, path)
        for method in case.methods:
            check_choice(f"{path}: methods", "method", method, self.file.methods)
            self._method_in(case, path, method)  # so that a mistake in its changes is refused at once
        self._cases[path] = case
        if path in (UNNAMED, UNNAMED_NATURE):
            self._without_file.add(str(path))
        return str(path)

    def _method_in(self, case: Case, path: Path, name: str) -> MethodSettings:
        """Return the settings of the named method, with the case's network and the case's changes."""
        settings = self.method(name).model_dump()
        if case.network and not settings["network"]:
            settings["network"] = case.network.model_dump()
        changes = with_code_in(path.parent, case.methods.get(name, {}))
        return validate(MethodSettings, merge(settings, changes), path, "methods", name)

    def default_method(self, name: str) -> str:
        """Return the method for the named case, if the user chooses none.

        That is the paper's for a benchmark, the smoother where there are traces, and else the default filter.
        """
        case = self.case(name)
        observations = case.observations
        if case.is_benchmark:
            return PAPERS_METHOD
        if observations.arrivals is not None:
            return SMOOTHER
        if not case.gives_traces:
            return DEFAULT

        has_analysis_times = bool(observations.times or observations.interval)
        if observations.is_measured and has_analysis_times and not observations.window:
            has_traces = _table_has_traces(case, self.case_file(name))
            return SMOOTHER if has_traces and case.prior else DEFAULT
        return SMOOTHER if observations.sampling else DEFAULT

    def variants_of(self, case: str) -> list[str]:
        """Return the names of the variants that the named case has."""
        return [name for name, variant in self.file.variants.items() if self.case(case).has_variant(variant)]

    def experiment(self, run: RunName) -> Experiment:
        """Return all the settings of the named run."""
        case = self.case(run.case)
        path = self.case_file(run.case)
        check_choice(path, "variant", run.variant, self.variants_of(run.case))
        source = f"{path}, variant {run.variant}"
        try:
            varied = case.varied(self.file.variants[run.variant])
        except ValueError as error:
            raise InputError(f"{source}: observations.sensors: {error}") from None

        # A benchmark names no file, so its settings are the same wherever its own file is.
        needs_its_folder = not case.is_benchmark and run.case not in self._without_file
        return Experiment(
            case_name=run.case if run.case in self.case_files else path.stem,
            variant=run.variant,
            method_name=run.method,
            seed=run.seed,
            case=validate(Case, varied, source),
            method=self._method_in(case, path, run.method),
            source=path.absolute() if needs_its_folder else None,
            inputs=digest_inputs(case, path.parent),
        )

    def runs(self, *groups: str) -> list[RunName]:
        """Return the runs of the named groups of the matrix, or of all of it, each once."""
        runs: list[RunName] = []
        for group in groups or self.file.matrix:
            check_choice(f"{self.source}: matrix", "group", group, self.file.matrix)
            for index, block in enumerate(self.file.matrix[group]):
                runs.extend(self._runs_of_block(block, f"{self.source}: matrix.{group}.{index}"))
        return list(dict.fromkeys(runs))

    def _runs_of_block(self, block: MatrixBlock, place: str) -> Iterator[RunName]:
        """Yield the runs of a block of the matrix, which messages call `place`."""
        for case, method in product(block.cases, block.methods):
            check_choice(f"{place}.cases", "case", case, self.case_files)
            check_choice(f"{place}.methods", "method", method, self.file.methods)
            possible_variants = self.variants_of(case)
            variants = possible_variants if block.variants == "all" else block.variants
            for variant in variants:
                check_choice(f"{place}.variants", f"variant of {case}", variant, possible_variants)
                for seed in block.seeds:
                    yield RunName(case, variant, method, seed)

    def check(self) -> None:
        """Find every mistake at once, so that none waits inside a job."""
        for name in self.case_files:
            self.case(name)
        for run in {run._replace(seed=0) for run in self.runs()}:
            self.experiment(run)


def _table_has_traces(case: Case, path: Path) -> bool:
    """Return whether the measurements of the case in this file hold readings between its analyses."""
    from neural_enkf.sensors.series import read_series  # slow to load

    series = read_series(
        case.observations,
        path.parent,
        path,
        case.sensor_places,
        case.end,
        whole=True,
        warn=lambda text: None,  # the run reads the table again, and warns then
        start=case.start_time,
    )
    return series.has_traces
