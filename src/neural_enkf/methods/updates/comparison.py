"""What the members predict for the observations, before and during an update."""

from dataclasses import replace

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.methods.representations.protocol import Representation
from neural_enkf.sensors.innovations import SUSPECT
from neural_enkf.sensors.observations import Observations


class SensorComparison:
    """A forecast beside the observations.

    Args:
        forecast: The members.
        representation: Their encoding.
        observations: The observations.
        representation_error: Whether the mean square of the encoding's error at each sensor is added to the
            variance of that observation.
        observation_inflation: A factor on the variance of every observation.

    Attributes:
        predicted: What the forecast's own fields predict (member, observation).
        encoding_error: That, less what their rows predict.
        sigma: The standard deviation of each observation's error, with any representation error.
        inflated_sigma: The same after the observation inflation. The update uses this one.
    """

    def __init__(
        self,
        forecast: Ensemble,
        representation: Representation,
        observations: Observations,
        representation_error: bool,
        observation_inflation: float,
    ) -> None:
        self.geometry = forecast.geometry
        self.observations = observations
        self.representation_error = representation_error
        self.observation_inflation = observation_inflation

        self.predicted = observations.operator(forecast.fields)
        self.encoding_error = self.predicted - representation.observe(
            representation.rows, observations.operator
        )
        self.sigma = observations.sigma
        if representation_error:
            self.sigma = np.sqrt(self.sigma**2 + np.mean(self.encoding_error**2, axis=0))
        self.inflated_sigma = self.sigma * np.sqrt(observation_inflation)
        # Sampling predicts so often that it lets a warp trace each sensor back as a single place.
        self.rough_operator = replace(observations.operator, rough=True)

    def predict(self, representation: Representation, rows: np.ndarray) -> np.ndarray:
        """Return what the members predict (member, observation) once they have these rows.

        Each member keeps its own encoding error, so that the first step of an update sees the forecast
        itself, as in the neural EnKF's paper.
        """
        if rows is representation.rows:
            return self.predicted
        return representation.observe(rows, self.observations.operator) + self.encoding_error

    def misfit(self, representation: Representation, rows: np.ndarray) -> float:
        """Return the median member's mean squared error in sigmas. A broken sensor counts little."""
        errors = self.predict(representation, rows) - self.observations.values
        squares = np.median((errors / self.inflated_sigma) ** 2, axis=0)
        return float(np.minimum(squares, SUSPECT**2).mean())

    def rough_sigma(self, representation: Representation) -> np.ndarray:
        """Return what `inflated_sigma` is for predictions by `rough_operator`."""
        variance = self.observations.sigma**2
        if self.representation_error:
            errors = self.predicted - representation.observe(representation.rows, self.rough_operator)
            variance = variance + np.mean(errors**2, axis=0)
        return np.sqrt(variance * self.observation_inflation)
