"""The manual's quick commands and examples work, and its links and keys are real."""

import ast
import re
import shutil
from graphlib import TopologicalSorter

import pytest
import yaml
from conftest import ROOT, cli

from neural_enkf.methods.network.settings import Training
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.models.flow_settings import Flow, Solver
from neural_enkf.models.grids import Grid
from neural_enkf.models.settings import Commands, Functions
from neural_enkf.models.tube_settings import Gas, Section, Sections, Tube
from neural_enkf.models.water_settings import Channel, Water
from neural_enkf.runs.cases.case import Case
from neural_enkf.runs.cases.config import Config
from neural_enkf.runs.cases.priors import Gaussian
from neural_enkf.sensors.settings import Clock, Instrument, Noise, Observing
from neural_enkf.sensors.tables.downloads import PublicFile

PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    {"errors"},
    {"support"},
    {"ensembles"},
    {"sensors"},
    {"methods", "network"},
    {"models"},
    {"runs"},
    {"reports"},
    {"api"},
    {"cli", "jobs"},
    {"__init__", "__main__"},
]


def blocks(language):
    return [
        block for page in PAGES for block in re.findall(f"```{language}\n(.*?)```", page.read_text(), re.S)
    ]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    for folder in ("examples", "config"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_the_shell_examples_run(scratch):
    lines = [line.split("#")[0].split() for block in blocks("sh") for line in block.splitlines()]
    for program, *arguments in filter(None, lines):
        if program == "cp":
            shutil.copy(*arguments)
        elif program.endswith("neural-enkf"):
            assert cli(*arguments).exit_code == 0
    assert (scratch / "analysis.png").exists() and (scratch / "my-run/states.nc").exists()


def test_the_python_examples_run(scratch):
    for block in blocks("python"):
        exec(block, names := {})
        if "states" in names:
            assert float(names["states"].speed[-1, 1].mean()) == pytest.approx(1, abs=0.05)
            continue
        assert names["analysis"].depth.std("member").mean() < names["forecast"].depth.std("member").mean()


def test_the_yaml_example_is_a_valid_config(scratch):
    (block,) = blocks("yaml")
    (scratch / "mine.yaml").write_text(block)
    config = Config.with_file(scratch / "mine.yaml")
    assert [config.experiment(run).method.relaxation for run in config.runs("mine")] == [0.3] * 4


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("page", "models"),
    [
        (
            "configuration",
            [MethodSettings, Training, Case, Flow, Grid, Solver, Gaussian, Observing, Noise, PublicFile],
        ),
        ("your-solver", [Commands]),
        ("python", [Functions]),
        ("flume", [Water, Channel]),
        ("tube", [Tube, Sections, Section, Gas]),
        ("sensors", [Instrument, Clock]),
    ],
)
def test_every_key_is_documented(page, models):
    text = (ROOT / f"docs/{page}.md").read_text()
    keys = [
        key for model in models for key in model.model_fields if key != "skip_failed"
    ]  # a run always skips
    assert [key for key in keys if f"`{key}`" not in text] == []


def test_the_tutorials_case_is_valid():
    (block,) = blocks("yml")
    assert Case.model_validate(yaml.safe_load(block)).estimate == ["x0", "loss"]


def test_the_readmes_headline_is_the_comparisons():
    def rows(page):
        return [
            [cell.strip(" *") for cell in line.split("|")[1:-1]] for line in page.read_text().splitlines()
        ]

    measured = rows(ROOT / "docs/comparison.md")
    (header,) = [row for row in measured if row[:2] == ["Case", "Method"]]
    (columns, _, *headline) = [row for row in rows(ROOT / "README.md") if len(row) > 3]
    assert headline
    for case, method, *cells in headline:
        (source,) = [row for row in measured if row[:2] == [case, method]]
        assert cells == [source[header.index(column)].split(" (")[0] for column in columns[2:]]


def test_imports_point_one_way():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    package = ROOT / "src/neural_enkf"
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("neural_enkf."):
                assert level[node.module.split(".")[1]] <= level[own], f"{path} imports {node.module}"


def test_no_files_import_each_other():
    graph = {}
    for path in (ROOT / "src/neural_enkf").rglob("*.py"):
        own = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
        imports = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        graph[own] = {f"{n.module}{end}" for n in imports for end in ("", *(f".{a.name}" for a in n.names))}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("neural_enkf.methods.filter") < order.index("neural_enkf.cli")
