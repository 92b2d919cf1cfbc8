"""The circumstances of one analysis."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Context:
    """What an analysis needs besides its data and its method.

    Attributes:
        seed: The seed of every random draw.
        cycle: The number of the analysis. Each number has its own random draws.
        threads: How many threads may work. The result does not depend on it.
        earlier_weights: The networks (member, weight) that the last analysis left, for the fit to start from.
        on_progress: Called after each network's fit, with that fit's share of all the fits.
    """

    seed: int = 0
    cycle: int = 0
    threads: int = 1
    earlier_weights: np.ndarray | None = None
    on_progress: Callable[[float], None] = lambda share: None
