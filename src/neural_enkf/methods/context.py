"""The circumstances of one analysis."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Context:
    """What an analysis needs besides its data and its method."""

    seed: int = 0
    cycle: int = 0
    threads: int = 1
    earlier_weights: np.ndarray | None = None
    on_progress: Callable[[float], None] = lambda share: None
