"""From a method's settings to the smoother that does its work."""

from neural_enkf.methods.building import encoder_of
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.methods.smoothers.es_mda import EsMda
from neural_enkf.methods.smoothers.least_squares import LeastSquares
from neural_enkf.methods.smoothers.smoother import Smoother
from neural_enkf.methods.smoothers.windows import WindowUpdates


def smoother_of(settings: MethodSettings) -> EsMda | LeastSquares | Smoother:
    """Return the smoother that the settings of a method with reruns describe."""
    if settings.update == "es-mda":
        return EsMda(updates=settings.runs - 1)
    if settings.update == "least-squares":
        return LeastSquares()
    return Smoother(WindowUpdates(encoder_of(settings), settings.model_error))
