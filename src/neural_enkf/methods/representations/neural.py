"""The neural EnKF's representation: a member is the weights of a network fitted to it."""

import numpy as np

from neural_enkf.methods.representations.fits import Fits
from neural_enkf.methods.representations.protocol import EVERYWHERE, Report, Representation
from neural_enkf.methods.representations.spans import Points
from neural_enkf.support.parallel import thread_map

# A member that the update moves by this many times its own misfit keeps half of that misfit.
RESIDUAL_REACH = 10.0


class NetworkWeights(Representation):
    pooled = True

    def __init__(self, fits: Fits, keep_residual: bool, threads: int) -> None:
        self.fits, self.keep_residual, self.threads = fits, keep_residual, threads
        self.rows, self.forecast, self.scaling = fits.rows, fits.forecast, fits.scaling

    def report(self, rows: np.ndarray) -> Report:
        return Report(self.fits, rows)

    def finish(self, rows: np.ndarray) -> np.ndarray:
        fields = self.decode(rows)
        if self.keep_residual:
            self._restore_residuals(fields)
        return fields

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        inputs = np.ascontiguousarray(self.fits.inputs[:, points])
        networks, shared = self.fits.networks, self.forecast.shared
        fields = np.empty(
            (len(rows), len(self.forecast.positive), inputs.shape[1]), self.forecast.fields.dtype
        )

        def decode_member(member: int) -> None:
            parts = zip(networks, np.split(rows[member], len(networks)), strict=True)
            fields[member] = self.scaling.undo(np.concatenate([net.predict(w, inputs) for net, w in parts]))

        thread_map(decode_member, range(len(rows)), self.threads)
        fields[:, shared] = self.forecast.fields[0, shared][:, points]
        return fields

    def _restore_residuals(self, analysis: np.ndarray) -> None:
        """Give back, in place, what the fit lost, to the members that the update hardly moved.

        Otherwise every cycle would add fitting noise that no observation removes. The residual of a
        member that moved far sits where its shocks no longer are, and is left out.
        """
        positive = np.array(self.forecast.positive) & ~self.forecast.shared

        def restore(member: int) -> None:
            fitted = self.fits.fitted(member)
            residual = self.forecast.fields[member] - fitted
            moved = self.scaling.mean_square(analysis[member] - fitted)
            reach = RESIDUAL_REACH**2 * self.scaling.mean_square(residual) + 1e-300
            # In proportion where a positive variable fell, so that it cannot fall through zero.
            residual[positive] *= np.minimum(1, analysis[member, positive] / fitted[positive])
            analysis[member] += reach / (reach + moved) * residual

        thread_map(restore, range(len(analysis)), self.threads)
