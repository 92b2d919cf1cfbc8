"""The representation in which a member's row is the weights of its networks."""

import numpy as np

from neural_enkf.methods.representations.fits import Fits
from neural_enkf.methods.representations.protocol import EVERYWHERE, Report, Representation
from neural_enkf.methods.representations.spans import Points
from neural_enkf.support.parallel import thread_map

TINY = 1e-300  # in a divisor that may be zero


class NetworkWeights(Representation):
    """Rows of weights, which are decoded by evaluating the networks.

    Args:
        fits: The networks of the forecast.
        residual_reach: A member's *residual* is what its fit lost. One that the update moves by this many
            times its residual gets back half of it. With None, no member gets any back.
        threads: How many members are decoded at once.
    """

    pooled = True

    def __init__(self, fits: Fits, residual_reach: float | None, threads: int) -> None:
        self.fits = fits
        self.residual_reach = residual_reach
        self.threads = threads
        self.rows = fits.rows

    def report(self, rows: np.ndarray) -> Report:
        return Report(fits=self.fits, weights=rows)

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        forecast = self.fits.forecast
        networks = self.fits.networks
        inputs = np.ascontiguousarray(self.fits.inputs[:, points])
        fields = np.empty((len(rows), len(forecast.positive), inputs.shape[1]), forecast.fields.dtype)

        def decode_row(index: int) -> None:
            parts = zip(networks, np.split(rows[index], len(networks)), strict=True)
            scaled = np.concatenate([network.predict(weights, inputs) for network, weights in parts])
            fields[index] = self.fits.scaling.undo(scaled)

        thread_map(decode_row, range(len(rows)), self.threads)
        fields[:, forecast.shared] = forecast.fields[0, forecast.shared][:, points]
        return fields

    def finish(self, rows: np.ndarray) -> np.ndarray:
        fields = self.decode(rows)
        if self.residual_reach is not None:
            self._restore_residuals(fields, self.residual_reach)
        return fields

    def _restore_residuals(self, analysis: np.ndarray, reach: float) -> None:
        """Give back, in place, what the fit lost, to the members that the update hardly moved.

        Otherwise every cycle would add fitting noise that no observation removes. The residual of a
        member that moved far sits where its shocks no longer are, and is left out.
        """
        forecast = self.fits.forecast
        scaling = self.fits.scaling
        positive = np.array(forecast.positive) & ~forecast.shared

        def restore(member: int) -> None:
            fitted = self.fits.fitted(member)
            residual = forecast.fields[member] - fitted
            squared_move = scaling.mean_square(analysis[member] - fitted)
            squared_reach = reach**2 * scaling.mean_square(residual) + TINY
            share = squared_reach / (squared_reach + squared_move)
            # Where a positive variable fell, its residual falls in proportion, so that it cannot pass zero.
            residual[positive] *= np.minimum(1, analysis[member, positive] / fitted[positive])
            analysis[member] += share * residual

        thread_map(restore, range(len(analysis)), self.threads)
