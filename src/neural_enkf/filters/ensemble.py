"""An ensemble as the filters see it: values at points, whatever grid they came from."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Ensemble:
    fields: np.ndarray  # (member, variable, point)
    coordinates: np.ndarray  # (axis, point)
    positive: tuple[bool, ...]  # per variable
