"""The proving ground's problems, and the studies that fit them again."""

from collections import Counter

import pandas as pd
import pytest
from conftest import ROOT

from neural_enkf.runs.cases.config import Config
from studies.proving import ablation
from studies.proving.accidents import accident_rows, accidents_table
from studies.proving.catalogue import PROBLEMS
from studies.proving.faults import FAULTS
from studies.proving.page import proving_tables
from studies.proving.problems import problem
from studies.proving.scoring import scores_of

CONFIG = Config(ROOT / "config", {})
SMALL_TUBE = 12  # a problem of the tuning part, whose model is wrong


def test_the_parts_are_alike_but_some_faults_occur_only_in_the_reporting_one():
    tasks = [problem(number) for number in range(PROBLEMS)]
    counts = Counter((task.part, task.nature is None) for task in tasks)
    assert counts == {
        ("tuning", True): 30,
        ("tuning", False): 90,
        ("reporting", True): 30,
        ("reporting", False): 90,
    }
    reserved = {fault.name for fault in FAULTS if fault.is_reserved}
    faults = {
        part: {name for task in tasks if task.part == part for name in task.faults} for part, _ in counts
    }
    assert not faults["tuning"] & reserved and len(faults["reporting"] & reserved) >= 5


def test_the_page_counts_what_the_table_holds():
    rows = pd.read_csv(ROOT / "results/tables/proving-ground.csv")
    page = (ROOT / "docs/proving-ground.md").read_text()
    assert [name for name, table in proving_tables(rows).items() if table not in page] == []


@pytest.mark.slow
def test_the_refits_find_what_a_whole_run_does(monkeypatch):
    (whole,) = scores_of(CONFIG, "smoother", [SMALL_TUBE]).itertuples()
    assert whole.model_error and not whole.failure

    monkeypatch.setattr(ablation, "WITHOUT", dict(list(ablation.WITHOUT.items())[:2]))
    task = problem(SMALL_TUBE)
    ours, plain = ablation.ablation_rows(CONFIG, task)
    assert ours["later"] / task.sigma == pytest.approx(whole.later_crps, rel=0.02)
    assert plain["later"] > 1.05 * ours["later"]

    moves = pd.DataFrame(accident_rows(CONFIG, task))
    assert moves.move.between(1e-6, 2).all() and "| another seed | 100% |" in accidents_table(moves)
