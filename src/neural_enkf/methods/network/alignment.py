"""Slide a parent's network onto its child before Adam starts.

Neighbours differ mostly in where their waves stand. A shift of the coordinates lives exactly in the
first layer's bias, so finding it directly saves most of the steps, and makes the weights linear in
the waves' position, as the Kalman update assumes. A stretch as well would cost that linearity.
"""

import numpy as np

from neural_enkf.methods.network.architecture import Form
from neural_enkf.methods.network.sampling import draw_batches

SAMPLE_POINTS = 192
ROUNDS = 7


def align(
    network: Form,
    weights: np.ndarray,
    inputs: np.ndarray,
    targets: np.ndarray,
    squared_error: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """The weights of x -> F(x + shift), with the shift found by parabolas along each axis."""
    (points,), (importance,) = draw_batches(squared_error, 1, SAMPLE_POINTS, random)
    x, wanted = inputs[:, None, points], targets[:, None, points]

    def losses(shifts: np.ndarray) -> np.ndarray:
        values = network.predict(weights, (x + shifts.T[..., None]).reshape(len(x), -1))
        return ((values.reshape(len(wanted), len(shifts), -1) - wanted) ** 2).sum(axis=0) @ importance

    probes = np.concatenate([np.eye(len(x)), -np.eye(len(x))])
    shift = np.zeros(len(x))
    best = losses(shift[None])[0]
    reach = float(np.clip(2 * np.sqrt(squared_error.mean()), 1e-3, 0.2))
    for _ in range(ROUNDS):
        ahead, behind = losses(shift + reach * probes).reshape(2, -1)
        vertex = np.clip(0.5 * (behind - ahead) / np.maximum(ahead + behind - 2 * best, 1e-20), -1.5, 1.5)
        trial = shift + reach * vertex
        improved = (loss := losses(trial[None])[0]) < best
        if improved:
            shift, best = trial, loss
        if not (improved and np.abs(vertex).max() > 1):
            reach *= 0.4
    return network.shifted(weights, shift)
