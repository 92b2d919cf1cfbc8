"""Gather the tables of docs/reproduction.md."""

from collections.abc import Iterable

import pandas as pd

from neural_enkf.runs.cases.config import Config
from neural_enkf.runs.results import Result
from studies.claims import blast, burgers, findings, networks, sod, sod_variants, tanh
from studies.claims.claim import claims_table
from studies.claims.runs import Runs


def reproduction_tables(
    results: Iterable[Result], parameter_scores: pd.DataFrame, config: Config
) -> dict[str, str]:
    """Return each table under the name that it has in the page's template."""
    runs = Runs(results)
    return {
        "tanh": claims_table(tanh.claims(runs)),
        "burgers": claims_table(burgers.claims(runs)),
        "sod": claims_table(sod.claims(runs, config.case("sod"))),
        "sod_variants": claims_table(sod_variants.claims(runs)),
        "blast": claims_table(blast.claims(runs)),
        "networks": claims_table(networks.claims(runs)),
        "checks": claims_table(findings.checks(runs)),
        "parameter_update": findings.parameter_update_table(runs, parameter_scores),
        "strategies": findings.strategies_table(runs),
    }
