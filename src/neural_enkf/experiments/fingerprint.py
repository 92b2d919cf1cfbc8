"""A short name for everything that decides a run's result: its settings and the science code."""

import hashlib
from functools import cache
from pathlib import Path

from neural_enkf.experiments.settings import Experiment

PACKAGE = Path(__file__).parents[1]
SCIENCE = (
    *(f"{part}/*.py" for part in ("flows", "network", "warp", "filters", "experiments")),
    "randomness.py",
    "parallel.py",
)


@cache
def code_fingerprint(*patterns: str) -> str:
    digest = hashlib.sha256()
    for path in sorted(path for pattern in patterns for path in PACKAGE.glob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def run_fingerprint(experiment: Experiment) -> str:
    return hashlib.sha256((experiment.model_dump_json() + code_fingerprint(*SCIENCE)).encode()).hexdigest()[
        :16
    ]
