"""The workflow's figures and tables, made from small runs."""

import re
from functools import cache
from string import Template

import pandas as pd
import pytest
from conftest import ROOT, cli, edit_yaml, small_flume

from neural_enkf.errors import InputError
from neural_enkf.reports.pictures.style import save
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.results import Result
from studies.claims.findings import STRATEGIES
from studies.claims.page import reproduction_tables
from studies.comparison import (
    ablation_table,
    limit_table,
    methods_table,
    overview_table,
    variables_table,
)
from studies.figures.catalogue import FIGURES
from studies.parameter_update import parameter_update_scores
from studies.tables import networks_table, significant_digits, variants_table
from studies.twin import Twin

SMALL_BENCHMARKS = {
    "tanh": {},
    "burgers": {"grid__cells": [100], "solver__end_time": 0.02},
    "sod": {"grid__cells": [100], "solver__end_time": 0.05},
    "six-charges": {"grid__cells": [200], "solver__end_time": 0.016},
    "echo": {"grid__cells": [50], "solver__time_step": 4e-3, "observations__end": 0.8},
    "blast": {"grid__cells": [20, 20], "solver__end_time": 0.008},
}
SMALL_TUBE = {
    "observations": {
        "variable": "p",
        "sensors": [13.3],
        "noise": {"absolute": 1000},
        "sampling": 5e-4,
        "interval": 0.0125,
        "end": 0.025,
    },
    "members": 10,
    "tube__cells": 40,
    "truth": {"driver": 2e5, "friction": 1, "heat_loss": 1},
}
# Each figure has the panels that its caption describes.
PANELS = {
    "fig01_tanh_enkf": 3,
    "fig02_framework": 1,
    "fig03_loss_landscape": 2,
    "fig04_chain": 8,
    "fig05_tanh_strategies": 6,
    "fig06_burgers_ensembles": 4,
    "fig07_burgers_rmse": 1,
    "fig08_sod_schematic": 1,
    "fig09_sod_analyses": 12,
    "fig10_sod_space_time": 12,
    "fig11_sod_rmse": 3,
    "fig12_blast_schematic": 2,
    "fig13_blast_pressure": 12,
    "fig14_blast_velocity": 12,
    "fig15_blast_density": 12,
    "fig16_blast_rmse": 4,
    "fig17_sod_training": 3,
    "fig18_sod_enkf": 6,
    "fig19_sod_sensitivity": 6,
    "fig20_sod_variants": 21,
    "same_shock": 3,
    "warp": 4,
    "six_charges": 8,
    "echo": 9,
    "flume": 6,
    "flume_gauges": 16,
    "tube": 2,
}


def small_case_file(name, folder):
    """Write a quick version of a built-in case into the folder, and return its path."""
    if name == "flume":
        return small_flume(folder)
    if name == "stanford-tube":
        return edit_yaml(ROOT / "config/cases/stanford-tube.yaml", folder / "tube.yaml", **SMALL_TUBE)
    changes = dict(SMALL_BENCHMARKS[name])
    for method in (
        "published",
        "tempered",
        "chain-large",
        "chain-per-variable",
        "chain-weight-mean",
        *STRATEGIES,
    ):
        changes[f"methods__{method}__training"] = {"loss_target": 1e-3}
    changes |= {"members": 10, "network__width": 16, "network__hidden_layers": 4}
    return edit_yaml(ROOT / f"config/cases/{name}.yaml", folder / f"{name}.yaml", **changes)


@pytest.fixture(scope="module")
def small_run(tmp_path_factory):
    """Return a function that gives the result of a run's quick version, which is computed only once."""
    root = tmp_path_factory.mktemp("runs")

    @cache  # HDF5 can fail on a file that is opened many times
    def result(run):
        folder = root / run.folder
        if not folder.exists():
            case = small_case_file(run.case, root)
            outcome = cli("run", case, "--variant", run.variant, "--method", run.method, "-o", folder)
            assert outcome.exit_code == 0
        return Result(folder)

    return result


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_is_drawn_with_its_panels(small_run, tmp_path, name):
    sources = []
    for source in FIGURES[name].sources:
        if isinstance(source, RunName):
            sources.append(small_run(source))
        else:
            sources.append(Twin(Config().case(source), 0))
    picture = FIGURES[name].draw(*sources)
    save(lambda: picture, tmp_path / "figure.png", dpi=30)
    panels = [axes for axes in picture.axes if axes.get_label() != "<colorbar>"]
    assert len(panels) == PANELS[name] and all(axes.has_data() for axes in panels)


@pytest.mark.slow
def test_every_claim_gets_a_verdict_on_the_reproduction_page(small_run):
    config = Config()
    names = {run._replace(seed=0) for run in config.runs("reproduction", "more-seeds", "strategies")}
    unobserved = small_run(RunName("blast", method="none"))
    parameter_scores = parameter_update_scores(Twin(unobserved.case, seed=0))
    tables = reproduction_tables(map(small_run, names), parameter_scores, config)
    page = Template((ROOT / "workflow/templates/reproduction.md").read_text()).substitute(tables)
    committed = (ROOT / "docs/reproduction.md").read_text()

    def tests_of(text):
        return [line.split("|")[1:-4] for line in text.splitlines() if re.search(r"\| \**holds on \d", line)]

    assert len(tests_of(page)) > 50 and tests_of(page) == tests_of(committed)


def test_the_committed_figures_are_all_there_and_small():
    sizes = {path.stem: path.stat().st_size for path in (ROOT / "paper_figures").glob("*.png")}
    assert set(FIGURES) <= set(sizes) and sum(sizes.values()) < 10e6


def test_the_tables_have_the_papers_numbers():
    assert "| 7,801 | 12,803 | 51,204 |" in networks_table(Config())
    assert "| 400 | 1,200 | 65,536 |" in networks_table(Config())
    assert "| C2 | 5% + 0.01 | 10 | 0.1 | **16** | **0.0125** |" in variants_table(Config())


def test_a_method_that_diverged_is_counted_and_cannot_win(small_run):
    results = [small_run(RunName("sod", method=method)) for method in ("enkf", "tempered")]
    _, _, enkf, tempered = methods_table(results).splitlines()
    assert "1 of 1" in enkf and "**" not in enkf and "0 of 1" in tempered and "**" in tempered
    halved = [(9, name, 0, results[1].average("rmse", name) / 2) for name in results[1].variables]
    posterior = pd.DataFrame(halved, columns=["particles", "variable", "seed", "rmse"])
    assert limit_table(results, posterior).count("(2.00)") == 3


def test_the_short_tables_set_methods_against_the_first(small_run):
    results = [small_run(RunName("sod", method=method)) for method in ("morphing", "none", "enkf")]
    ours = results[0].average("rmse", "p")
    blind = results[1].average("rmse", "p")
    overview = overview_table(results).splitlines()[-1].split(" | ")
    assert overview[1:5] == [
        f"**{significant_digits(ours)}**",
        significant_digits(blind),
        "-",
        f"{ours / blind:.2f}",
    ]
    means = [line.split("|")[-2].strip() for line in ablation_table(results).splitlines()[2:]]
    _, _, first, _, diverged = variables_table(results).splitlines()
    assert first.split(" | ")[3].startswith(significant_digits(ours)) and diverged.endswith("| - | 1 of 1 |")
    assert means == ["1.00", f"{blind / ours:.2f}", "-"]


def test_figures_keep_their_significant_digits():
    texts = [significant_digits(value) for value in (0.04, 0.00996, 1.0, 13.4, 1234.5)]
    assert texts == ["0.040", "0.010", "1.0", "13", "1234"]


def test_a_folder_that_is_no_run_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a finished run"):
        Result(tmp_path)
