"""A short name for everything that decides a run's result: its settings and the science code."""

import hashlib
from functools import cache
from pathlib import Path

from neural_enkf.experiments.config import AnyExperiment
from neural_enkf.models.settings import PATIENCE

PACKAGE = Path(__file__).parents[1]
SCIENCE = (
    *(f"{part}/*.py" for part in ("flows", "chains", "network", "warp", "filters", "experiments")),
    "randomness.py",
    "parallel.py",
    "compiling.py",
)
SOLVER_SCIENCE = (
    *SCIENCE,
    *(f"{part}/*.py" for part in ("files", "datasets", "constraints", "analyses", "models")),
)


@cache
def code_fingerprint(*patterns: str) -> str:
    digest = hashlib.sha256()
    for path in sorted(path for pattern in patterns for path in PACKAGE.glob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def run_fingerprint(experiment: AnyExperiment) -> str:
    settings = experiment.model_dump_json(
        exclude={"source": True, "case": {"model": PATIENCE, "baseline": True}}
    )
    parts = SOLVER_SCIENCE if hasattr(experiment, "source") else SCIENCE
    return hashlib.sha256(
        (settings + code_fingerprint(*parts) + experiment.method.code).encode()
    ).hexdigest()[:16]
