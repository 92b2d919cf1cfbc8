"""Turn a method's settings into the objects that do its work.

This is the only place where a name in a config file becomes a part of a filter.
"""

from typing import Any

from neural_enkf.errors import InputError
from neural_enkf.methods.chains.chain import (
    Strategy,
    independent_starts,
    nearest_neighbour_chain,
    random_chain,
)
from neural_enkf.methods.filter import Encoder, Filter
from neural_enkf.methods.network.alignment import Alignment
from neural_enkf.methods.network.member import PublishedRecipe, Recipe, TunedRecipe
from neural_enkf.methods.network.settings import Training
from neural_enkf.methods.part_names import is_users
from neural_enkf.methods.representations.neural import (
    Architecture,
    BuiltInArchitecture,
    NeuralEncoding,
    UserArchitecture,
)
from neural_enkf.methods.representations.pointwise import (
    Identity,
    Logarithm,
    NormalScore,
    PointwiseEncoding,
)
from neural_enkf.methods.representations.protocol import Encoding
from neural_enkf.methods.representations.user_representation import UserEncoding
from neural_enkf.methods.representations.warped import Warp
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.methods.updates.inflation import AdaptiveInflation, Inflation
from neural_enkf.methods.updates.kalman import Update, etkf, particle, stochastic
from neural_enkf.methods.updates.localisation import AutomaticLocalisation, FixedLocalisation
from neural_enkf.methods.updates.sampled import Sampling
from neural_enkf.methods.updates.tempering import MISFIT_PER_WARPED_STEP, Tempering
from neural_enkf.methods.updates.updater import Updater
from neural_enkf.methods.user_parts import UserPart, UserStrategy, UserUpdate

POINTWISE_ENCODINGS = {
    "identity": PointwiseEncoding(Identity),
    "log": PointwiseEncoding(Logarithm),
    "normal-score": PointwiseEncoding(NormalScore),
}
STRATEGIES: dict[str, Strategy] = {
    "chain": nearest_neighbour_chain,
    "independent": independent_starts,
    "random": random_chain,
}
UPDATES: dict[str, Update] = {
    "stochastic": stochastic,
    "etkf": etkf,
    "particle": particle,
    "sampled": etkf,  # for the observations that cannot be sampled
}


def filter_of(settings: MethodSettings) -> Filter:
    """Return the filter that the settings describe.

    Raises:
        InputError: They describe a smoother, or a part of the user's cannot be loaded.
    """
    if settings.reruns:
        raise InputError(f"update: {settings.update} is a smoother's, and makes no filter")
    if not settings.assimilates:
        return Filter(updater=None)
    return Filter(
        encoder=encoder_of(settings),
        updater=_updater(settings),
        inflation=Inflation(settings.inflation, settings.relaxation, settings.rotation),
        with_encoded_mean=settings.mean == "encoded",
    )


def encoder_of(settings: MethodSettings) -> Encoder:
    """Return the encoder of a filter's or a smoother's settings.

    Raises:
        InputError: A part of the user's cannot be loaded.
    """
    warp = Warp() if settings.warp else None
    return Encoder(_encoding(settings), warp)


def _encoding(settings: MethodSettings) -> Encoding:
    if is_users(settings.representation):
        return UserEncoding(UserPart.named("representation", settings.representation))
    if not settings.has_networks:
        return POINTWISE_ENCODINGS[settings.representation]
    training = settings.training
    return NeuralEncoding(
        architecture=_architecture(settings),
        per_variable=settings.network_per_variable,
        strategy=_strategy(training),
        recipe=_recipe(training),
        fused=training.engine == "fused",
        device=training.device,
        keep_residual=settings.keep_residual,
    )


def _architecture(settings: MethodSettings) -> Architecture:
    if settings.module is None:
        return BuiltInArchitecture(settings.network)
    return UserArchitecture(settings.module, settings.module_arguments)


def _strategy(training: Training) -> Strategy:
    if is_users(training.strategy):
        return UserStrategy(UserPart.named("training.strategy", training.strategy))
    return STRATEGIES[training.strategy]


def _recipe(training: Training) -> Recipe:
    common: dict[str, Any] = {
        "loss_target": training.loss_target,
        "learning_rate": training.learning_rate,
        "max_steps": training.max_steps,
        "first_learning_rate": training.first_learning_rate,
        "first_max_steps": training.first_max_steps,
    }
    if training.recipe == "published":
        return PublishedRecipe(**common)
    alignment = Alignment() if training.align else None
    return TunedRecipe(**common, batch_size=training.batch_size, alignment=alignment)


def _updater(settings: MethodSettings) -> Updater:
    return Updater(
        step=_step(settings),
        step_needs_values=is_users(settings.update),
        tempering=_tempering(settings),
        sampling=Sampling() if settings.update == "sampled" else None,
        localisation=_localisation(settings),
        adaptive_inflation=AdaptiveInflation() if settings.adaptive_inflation else None,
        observation_inflation=settings.observation_inflation,
        representation_error=settings.representation_error,
    )


def _step(settings: MethodSettings) -> Update:
    if is_users(settings.update):
        return UserUpdate(UserPart.named("update", settings.update))
    return UPDATES[settings.update]


def _tempering(settings: MethodSettings) -> Tempering:
    if settings.warp:
        return Tempering(settings.tempering_steps, MISFIT_PER_WARPED_STEP)
    return Tempering(settings.tempering_steps)


def _localisation(settings: MethodSettings) -> FixedLocalisation | AutomaticLocalisation | None:
    if settings.localisation is None:
        return None
    if settings.localisation == "auto":
        return AutomaticLocalisation()
    return FixedLocalisation(settings.localisation)
