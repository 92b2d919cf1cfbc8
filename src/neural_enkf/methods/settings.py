"""What a config file can set about a method. docs/configuration.md explains each key."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from neural_enkf.errors import InputError
from neural_enkf.methods.network.settings import Shape, Training
from neural_enkf.methods.part_names import PART_SERIALIZER, is_users, name_of_part, part_validator
from neural_enkf.support.schema import Count, NonNegative, Number, Positive, Settings
from neural_enkf.support.user_code import digest_of, digest_of_object, location_of

# The keys by the part of a method that reads them.
NETWORK_KEYS = ("network", "training", "network_per_variable", "keep_residual", "module")
ENCODER_KEYS = ("representation", "warp", *NETWORK_KEYS, "module_arguments")
KEYS_THAT_SMOOTHERS_REFUSE = (
    "tempering_steps",
    "localisation",
    "adaptive_inflation",
    "rotation",
    "inflation",
    "relaxation",
    "observation_inflation",
)
FILTER_KEYS = (*KEYS_THAT_SMOOTHERS_REFUSE, "representation_error", "mean")

PARAMETER_SMOOTHERS = ("es-mda", "least-squares")  # which never change a state
SMOOTHERS = ("smoother", *PARAMETER_SMOOTHERS)

# How often a smoother may run each member, unless `most_runs` says otherwise.
ES_MDA_RUNS = 5
SMOOTHER_RUNS = 20

# The memory that an analysis takes, in arrays of the ensemble's size.
BASIC_COPIES = 2  # the forecast and the analysis
MODEL_ERROR_COPIES = 2
VALUE_ROWS_COPIES = 10  # where the rows hold every value, in float64, and not only blends of the members

NUMBER_WITH_EXPONENT = re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+")


def _with_numbers(given: Any) -> Any:
    """Turn texts such as 1e-3 into numbers. YAML takes them for text, and here no type says otherwise."""
    if type(given) is dict:
        return {key: _with_numbers(value) for key, value in given.items()}
    if type(given) is list:
        return [_with_numbers(value) for value in given]
    if isinstance(given, str) and NUMBER_WITH_EXPONENT.fullmatch(given):
        return float(given)
    return given


RepresentationName = Annotated[
    Any, part_validator("ideas.py:Pca", "identity", "log", "normal-score", "network"), PART_SERIALIZER
]
UpdateName = Annotated[
    Any,
    part_validator("ideas.py:half_step", "stochastic", "etkf", "particle", "sampled", "none", *SMOOTHERS),
    PART_SERIALIZER,
]
ModuleName = Annotated[Any, part_validator("network.py:MyNetwork"), PART_SERIALIZER]


class ModelError(Settings):
    """The sizes of the random fields that are added to each forecast.

    Attributes:
        length: Their correlation length, in the grid's units.
        std: The standard deviation of the noise on each named variable, in its units.
        displacement: How far each member is moved, in the grid's units.
    """

    length: Positive
    std: dict[str, Positive] = Field(default_factory=dict)
    displacement: Positive | None = None

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if not (self.std or self.displacement):
            raise ValueError("needs std or displacement")
        return self


class MethodSettings(Settings):
    """A method as a config file describes it. `building.py` turns it into a filter or an encoder.

    `representation`, `update`, `module` and `training.strategy` may name the user's own code.
    """

    representation: RepresentationName
    warp: bool = False
    update: UpdateName = "stochastic"
    tempering_steps: Count = 1
    most_runs: Annotated[Count, Field(ge=2)] | None = None
    traces: bool | None = False
    localisation: Positive | Literal["auto"] | None = None
    adaptive_inflation: bool = False
    rotation: bool = False
    inflation: Annotated[Number, Field(ge=1)] = 1.0
    relaxation: Annotated[NonNegative, Field(le=1)] = 0.0
    observation_inflation: Annotated[Number, Field(ge=1)] = 1.0
    model_error: ModelError | None = None
    representation_error: bool = False
    keep_residual: bool = False
    floors: bool = True
    network: Shape | None = None
    module: ModuleName = None
    module_arguments: Annotated[dict[str, Any], AfterValidator(_with_numbers)] = Field(default_factory=dict)
    network_per_variable: bool = False
    mean: Literal["physical", "encoded"] = "physical"
    training: Training = Training()

    @model_validator(mode="after")
    def _particles_are_not_tempered(self) -> Self:
        if self.update == "particle" and self.tempering_steps > 1:
            raise ValueError("tempering_steps must be 1 with update: particle")
        return self

    @model_validator(mode="after")
    def _model_error_meets_an_update(self) -> Self:
        if self.model_error and not self.changes_states:
            raise ValueError(f"model_error: has no use with update: {self.update}")
        return self

    @model_validator(mode="after")
    def _only_smoothers_rerun(self) -> Self:
        if self.most_runs and not self.reruns:
            raise ValueError("most_runs: has no use, as only a smoother runs a member again")
        is_filter = self.assimilates and not self.reruns
        if is_filter and self.traces is not False:
            raise ValueError("traces: only a smoother uses them, and only update: none records them")
        if self.reruns:
            for key in KEYS_THAT_SMOOTHERS_REFUSE:
                if key in self._changed_keys():
                    raise ValueError(f"{key}: has no use with update: {self.update}")
        return self

    @model_validator(mode="after")
    def _can_be_localised(self) -> Self:
        if self.localisation in (None, "auto"):
            return self
        if self.has_networks:
            raise ValueError("localisation: a network's weights have no place; use another representation")
        if is_users(self.representation):
            name = name_of_part(self.representation)
            raise ValueError(f"localisation: the columns of {name} have no place; use another representation")
        if self.update not in ("etkf", "sampled"):
            raise ValueError("localisation: needs update: etkf")
        return self

    @model_validator(mode="after")
    def _module_has_a_use(self) -> Self:
        if self.module and not self.has_networks:
            raise ValueError("module: needs representation: network")
        if self.module_arguments and not self.module:
            raise ValueError("module_arguments: has no use without a module")
        return self

    @property
    def assimilates(self) -> bool:
        """Whether the method uses the readings at all."""
        return self.update != "none"

    @property
    def changes_states(self) -> bool:
        """Whether the model may have to start from a state that the method has changed."""
        return self.update not in ("none", *PARAMETER_SMOOTHERS)

    @property
    def has_networks(self) -> bool:
        """Whether each member is represented by a network's weights."""
        return self.representation == "network"

    @property
    def reruns(self) -> bool:
        """Whether the method is a smoother, which runs the members again."""
        return self.update in SMOOTHERS

    @property
    def runs(self) -> int:
        """The most solver time that a smoother may take for each member, in runs of the whole time."""
        if self.most_runs:
            return self.most_runs
        return ES_MDA_RUNS if self.update == "es-mda" else SMOOTHER_RUNS

    @property
    def strategy(self) -> str:
        """The name of the training order, such as "chain" or "ideas.py:random_order", or else "none"."""
        return name_of_part(self.training.strategy) if self.has_networks else "none"

    @property
    def code(self) -> str:
        """A digest of the user's files that the method runs, so that a change to one changes the run."""
        parts = {}
        if self.changes_states:
            parts = {"module": self.module, "representation": self.representation, "update": self.update}
            if self.has_networks:
                parts["training.strategy"] = self.training.strategy

        digests = []
        for key, part in parts.items():
            if callable(part):
                digests.append(digest_of_object(part))
            elif is_users(part) and not part.startswith("neural_enkf."):  # ours are in the fingerprint
                try:
                    digests.append(digest_of(part))
                except (ValueError, OSError) as error:
                    raise InputError(f"{key}: {location_of(part)}: {error}") from error
        return "".join(digests)

    @property
    def copies(self) -> int:
        """How many arrays of the ensemble's size an analysis holds at once."""
        copies = BASIC_COPIES
        if self.has_networks:
            copies += 1  # the fitted values
        if self.warp and self.representation != "identity":
            copies += 1  # the encoding of the aligned values
        if self.model_error:
            copies += MODEL_ERROR_COPIES
        rows_hold_values = self.relaxation > 0 or is_users(self.update) or is_users(self.representation)
        if rows_hold_values and not self.has_networks:
            copies += VALUE_ROWS_COPIES
        return copies

    @property
    def held_in_memory_by(self) -> str | None:
        """The setting that needs the whole ensemble in memory at once, if one does."""
        if self.has_networks:
            return "representation: network"
        if is_users(self.representation):
            return f"representation: {name_of_part(self.representation)}"
        if is_users(self.update):
            return f"update: {name_of_part(self.update)}"
        if self.relaxation:
            return "relaxation"
        if self.model_error:
            return "model_error"
        if self.mean == "encoded":
            return "mean: encoded"
        return None

    def unused_settings(self, *, with_network: bool = False) -> list[str]:
        """Return a sentence for each key that differs from its default, although nothing reads it.

        A key that asks for what happens anyway is not named, such as `floors: false` with no update.

        Args:
            with_network: Whether to judge the key `network` too. A case gives its own `network` to every
                method, so only the caller knows whether the user set this one.
        """
        changed = self._changed_keys()
        if not with_network and "network" in changed:
            changed.remove("network")

        sentences: dict[str, str] = {}
        for unread_keys, reason in self._unread_keys():
            for key in changed:
                block = key.partition(".")[0]
                if key in unread_keys or block in unread_keys:
                    sentences.setdefault(key, f"The setting {key} has no effect, because {reason}.")
        return list(sentences.values())

    def _changed_keys(self) -> list[str]:
        """Return the keys that differ from their defaults, with those of `training` one by one."""
        changed = [] if self.representation == "identity" else ["representation"]
        for key, declared in MethodSettings.model_fields.items():
            if key in ("representation", "training"):
                continue
            if getattr(self, key) != declared.get_default(call_default_factory=True):
                changed.append(key)
        for key, declared in Training.model_fields.items():
            if getattr(self.training, key) != declared.default:
                changed.append(f"training.{key}")
        return changed

    def _unread_keys(self) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield the keys of each part that this method lacks, with the reason. The widest come first."""
        if not self.assimilates:
            yield (*ENCODER_KEYS, *FILTER_KEYS), "update: none makes no analysis"
        if not self.changes_states:
            yield ENCODER_KEYS, f"update: {self.update} changes only the parameters, and never the fields"
        if self.reruns:
            yield FILTER_KEYS, f"only a filter reads it, and update: {self.update} makes a smoother"
            yield ("traces",), "a smoother always uses the traces"
        if not self.has_networks:
            yield NETWORK_KEYS, f"representation: {name_of_part(self.representation)} has no networks"
        if self.has_networks or is_users(self.representation):
            name = name_of_part(self.representation)
            yield ("localisation",), f"the columns of representation: {name} have no place"
        if self.warp and self.representation == "log":
            yield ("representation",), "the warp takes the logarithms of the positive variables itself"
        if self.module:
            yield ("network",), "the module takes the place of the built-in network"
        if self.training.recipe == "published":
            keys: tuple[str, ...] = ("training.align", "training.batch_size")
            yield keys, "recipe: published starts from the parent as it is, and trains on the whole grid"
        if self.training.strategy == "independent":
            keys = ("training.align", "training.learning_rate", "training.max_steps")
            yield keys, "no member has a parent with strategy: independent"
