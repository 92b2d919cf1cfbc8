"""From a method's settings to the objects that do its work."""

from neural_enkf.methods.filter import Encoder, Filter
from neural_enkf.methods.settings import MethodSettings


def encoder_of(settings: MethodSettings) -> Encoder:
    return Encoder(settings)


def filter_of(settings: MethodSettings) -> Filter:
    return Filter(settings)
