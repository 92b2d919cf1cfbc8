import pandas as pd
import pytest
from conftest import ROOT, cli, edit_yaml, small_flume

from neural_enkf.errors import InputError
from neural_enkf.reports.pictures.style import save
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.results import Result
from studies.comparison import (
    ablation_table,
    limit_table,
    methods_table,
    overview_table,
    variables_table,
)
from studies.figures.catalogue import FIGURES
from studies.tables import figure, networks_table, variants_table
from studies.twin import Twin


@pytest.fixture(scope="module")
def small_run(tmp_path_factory):

    root = tmp_path_factory.mktemp("runs")
    small = {
        "tanh": {},
        "burgers": {"grid__cells": [100], "solver__end_time": 0.02},
        "sod": {"grid__cells": [100], "solver__end_time": 0.05},
        "six-charges": {"grid__cells": [200], "solver__end_time": 0.016},
        "echo": {"grid__cells": [50], "solver__time_step": 4e-3, "observations__end": 0.8},
        "blast": {"grid__cells": [20, 20], "solver__end_time": 0.008},
    }
    hurried = {
        f"methods__{m}__training": {"loss_target": 1e-3}
        for m in ("chain", "published", "independent", "tempered")
    }

    def result(run):
        folder = root / run.folder
        if run.case == "flume":
            assert cli("run", small_flume(root), "--method", run.method, "-o", folder).exit_code == 0
            return Result(folder)
        if run.case == "stanford-tube":
            seen = {"variable": "p", "sensors": [13.3], "noise": {"absolute": 1000}, "sampling": 5e-4}
            changes = {
                "observations": seen | {"interval": 0.0125, "end": 0.025},
                "members": 10,
                "tube__cells": 40,
            }
            changes["truth"] = {"driver": 2e5, "friction": 1, "heat_loss": 1}
            case = edit_yaml(ROOT / "config/cases/stanford-tube.yaml", root / "tube.yaml", **changes)
            assert cli("run", case, "--method", run.method, "-o", folder).exit_code == 0
        if not folder.exists():
            changes = (
                small[run.case] | hurried | {"members": 10, "network__width": 16, "network__hidden_layers": 4}
            )
            case = edit_yaml(ROOT / f"config/cases/{run.case}.yaml", root / f"{run.case}.yaml", **changes)
            assert (
                cli("run", case, "--variant", run.variant, "--method", run.method, "-o", folder).exit_code
                == 0
            )
        return Result(folder)

    return result


# The panels that each caption of the paper describes.
PANELS = dict(
    zip(
        FIGURES,
        [3, 1, 2, 8, 6, 4, 1, 1, 12, 12, 3, 2, 12, 12, 12, 4, 3, 6, 6, 21, 3, 4, 8, 9, 6, 16, 2],
        strict=True,
    )
)


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_is_drawn_with_its_panels(small_run, tmp_path, name):
    picture = FIGURES[name].draw(
        *(
            small_run(s) if isinstance(s, RunName) else Twin(Config().case(s), 0)
            for s in FIGURES[name].sources
        )
    )
    save(lambda: picture, tmp_path / "figure.png", dpi=30)
    panels = [axes for axes in picture.axes if axes.get_label() != "<colorbar>"]
    assert len(panels) == PANELS[name] and all(axes.has_data() for axes in panels)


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
    assert (
        limit_table(results, pd.DataFrame(halved, columns=["particles", "variable", "seed", "rmse"])).count(
            "(2.00)"
        )
        == 3
    )


def test_the_short_tables_set_methods_against_the_first(small_run):
    results = [small_run(RunName("sod", method=method)) for method in ("morphing", "none", "enkf")]
    ours, blind = (result.average("rmse", "p") for result in results[:2])
    overview = overview_table(results).splitlines()[-1].split(" | ")
    assert overview[1:5] == [f"**{figure(ours)}**", figure(blind), "-", f"{ours / blind:.2f}"]
    means = [line.split("|")[-2].strip() for line in ablation_table(results).splitlines()[2:]]
    _, _, first, _, diverged = variables_table(results).splitlines()
    assert first.split(" | ")[3].startswith(figure(ours)) and diverged.endswith("| - | 1 of 1 |")
    assert means == ["1.00", f"{blind / ours:.2f}", "-"]


def test_figures_keep_their_significant_digits():
    assert [figure(value) for value in (0.04, 0.00996, 1.0, 13.4, 1234.5)] == [
        "0.040",
        "0.010",
        "1.0",
        "13",
        "1234",
    ]


def test_a_folder_that_is_no_run_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a finished run"):
        Result(tmp_path)
