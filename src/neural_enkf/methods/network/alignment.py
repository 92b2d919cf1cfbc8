"""Slide a parent's network onto its child before Adam starts.

Neighbours differ mostly in where their waves stand. A shift of the coordinates lives exactly in the
first layer's bias, so finding it directly saves most of the steps, and makes the weights linear in
the waves' position, as the Kalman update assumes. A stretch as well would cost that linearity.
"""

from dataclasses import dataclass

import numpy as np

from neural_enkf.methods.network.architecture import CoordinateNetwork
from neural_enkf.methods.network.sampling import UNIFORM_SHARE, draw_batches

LEAST_CURVATURE = 1e-20  # so that a flat or concave loss gives the longest step downhill


@dataclass(frozen=True)
class Alignment:
    """A search for the shift that fits best, by a parabola along each axis.

    Each round measures the loss at one *reach* to either side of the best shift so far, and tries the
    vertex of the parabolas. Lengths are in the network's coordinates.

    Attributes:
        sample_points: The number of points on which the loss is measured.
        uniform_share: The share of them that is drawn evenly, and not where the error is.
        rounds: The number of rounds.
        reach_per_error: The first reach, over the root of the mean squared error before the shift.
        shortest_reach: The least that the first reach may be.
        longest_reach: The most that it may be.
        longest_step: How far the vertex may lie, in reaches.
        shrinkage: The factor on the reach after each round, unless a step beyond the reach succeeded.
    """

    sample_points: int = 192
    uniform_share: float = UNIFORM_SHARE
    rounds: int = 7
    reach_per_error: float = 2.0
    shortest_reach: float = 1e-3
    longest_reach: float = 0.2
    longest_step: float = 1.5
    shrinkage: float = 0.4

    def aligned(
        self,
        network: CoordinateNetwork,
        weights: np.ndarray,
        inputs: np.ndarray,
        targets: np.ndarray,
        squared_error: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Return the weights of x -> F(x + shift), with the shift that fits the targets best.

        Args:
            network: The network F.
            weights: Its weights before the shift.
            inputs: The coordinates (axis, point).
            targets: The values to fit (variable, point).
            squared_error: The error of `weights` at each point.
            random: The source of the sample of points.
        """
        sample = draw_batches(squared_error, 1, self.sample_points, random, self.uniform_share)
        points = sample.points[0]
        importance = sample.importance[0]
        places = inputs[:, None, points]  # (axis, 1, point)
        wanted = targets[:, None, points]  # (variable, 1, point)
        axes = len(inputs)

        def losses_at(shifts: np.ndarray) -> np.ndarray:
            """Return the loss at each of the shifts (shift, axis)."""
            shifted_places = places + shifts.T[..., None]
            values = network.predict(weights, shifted_places.reshape(axes, -1))
            errors = values.reshape(len(wanted), len(shifts), -1) - wanted
            return (errors**2).sum(axis=0) @ importance

        directions = np.concatenate([np.eye(axes), -np.eye(axes)])
        shift = np.zeros(axes)
        best_loss = losses_at(shift[None])[0]
        error = np.sqrt(squared_error.mean())
        reach = float(np.clip(self.reach_per_error * error, self.shortest_reach, self.longest_reach))

        for _ in range(self.rounds):
            ahead, behind = losses_at(shift + reach * directions).reshape(2, -1)
            curvature = np.maximum(ahead + behind - 2 * best_loss, LEAST_CURVATURE)
            vertex = np.clip(0.5 * (behind - ahead) / curvature, -self.longest_step, self.longest_step)
            trial = shift + reach * vertex
            loss = losses_at(trial[None])[0]

            is_better = loss < best_loss
            if is_better:
                shift = trial
                best_loss = loss
            is_beyond_reach = np.abs(vertex).max() > 1
            if not (is_better and is_beyond_reach):
                reach *= self.shrinkage
        return network.shifted(weights, shift)
