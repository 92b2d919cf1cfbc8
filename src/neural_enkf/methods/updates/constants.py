"""Parameters that are constants: no inflation may widen them, and a wrong model leaves them less certain.

Inflation stands for an error of the model's state. Were it applied to a constant too, the constant would
forget what earlier readings have shown, and would take up that error afresh in each cycle.
"""

from dataclasses import dataclass

import numpy as np

from neural_enkf.methods.updates.inflation import rotate

LEAST_SPREAD = 1e-12  # of the prior's; it keeps a collapsed ensemble out of a denominator


def without_inflation(
    before: np.ndarray,
    after: np.ndarray,
    factor: np.ndarray | float,
    predicted: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Return the constants (member, constant) that an inflation of the state alone would have given.

    The state's added variance is taken to be independent of the constants. Their variance then stays, and
    so does their covariance with the state, which the inflation had multiplied by factor². A Kalman update
    therefore moves them only 1 / factor² as far. The variance that the state no longer explains is noise.

    Args:
        before: The constants before the inflation.
        after: The same after the inflation, and after any update that followed it.
        factor: The factor, of at least 1, by which the anomalies were inflated; one for all, or one for each.
        predicted: What the members predict (member, observation), in sigmas.
        random: The source of the noise.
    """
    mean = before.mean(axis=0)
    explained = 1 / np.square(factor)
    noise = independent_noise(before, after, predicted, random)
    return mean + explained * (after - mean) + np.sqrt(1 - explained) * noise


def independent_noise(
    like: np.ndarray, constants: np.ndarray, predicted: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Return noise (member, constant) with the mean 0, and with exactly the covariance of `like`.

    As far as the number of members allows, it has no chance correlation with the `constants`, nor with the
    main directions in which the members' `predicted` observations differ.
    """
    members, count = like.shape
    anomalies = like - like.mean(axis=0)
    spare_directions = members - 1 - 2 * count
    if spare_directions < 0:
        return rotate(anomalies, random)
    seen_directions, _, _ = np.linalg.svd(predicted - predicted.mean(axis=0), full_matrices=False)
    avoided = seen_directions[:, : min(spare_directions, members // 2)]
    draws = random.standard_normal((members, count))
    basis, _ = np.linalg.qr(np.hstack([np.ones((members, 1)), constants, avoided, draws]))
    _, root = np.linalg.qr(anomalies)
    return basis[:, -count:] @ root


@dataclass(frozen=True)
class SystematicError:
    """Sizes the error of a constant that a filter's spread leaves out, from how its analyses disagree.

    Each analysis *proposes* a value: the mean that it finds before the inflation is taken off the constant.
    With a right model, the proposals are within about their own spreads of the last estimate. With a wrong
    one, the parts of the record disagree, and the proposals scatter more than that.

    Attributes:
        factor: The systematic error over that excess scatter. It is above 1, because all parts of a record
            share most of a model's error, and only the rest shows as scatter.
    """

    factor: float = 3.0

    def of(self, proposals: np.ndarray, spreads: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """Return each constant's systematic error.

        Args:
            proposals: What each analysis proposed, as (cycle, constant).
            spreads: The members' standard deviations after each analysis, as (cycle, constant).
            estimate: The members' last mean of each constant.
        """
        weights = 1 / np.maximum(spreads, LEAST_SPREAD) ** 2
        excess = np.average((proposals - estimate) ** 2 - spreads**2, axis=0, weights=weights)
        return self.factor * np.sqrt(np.maximum(excess, 0))
