"""Settings of the default tracker; conf/tracker/cender.yaml explains each."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from cender.core.errors import CenderError
from cender.core.methods import TrackerSettings
from cender.core.settings import Fraction, Settings
from cender.core.targets import OptionalTarget, Target


class RecognizerDesign(Settings):
    """What the weights depend on: fixed by training and stored with the model."""

    network: Literal["compact", "paper"] | Target
    width: Annotated[int, Field(ge=8, multiple_of=4)]
    frame: Literal["midline", "image_axes", "neuron_axes"]
    density_from: Literal["regions", "centres"]
    knn_from: Literal["regions", "centres"] = "centres"  # a model states it only if it differs
    density_layout: Literal["paper", "program"] = "paper"  # likewise
    scale_features: bool = False  # likewise
    k: PositiveInt
    q: PositiveInt
    grids: tuple[PositiveFloat, ...]
    d: Annotated[int, Field(ge=2)]
    s: PositiveFloat

    @property
    def uses_regions(self) -> bool:
        return "regions" in (self.density_from, self.knn_from)


class RecognizerTraining(Settings):
    pretrained: bool
    m1: Annotated[float, Field(ge=1)]
    m2: NonNegativeFloat
    m3: NonNegativeFloat
    epochs: PositiveInt
    batch_size: Annotated[int, Field(ge=2)]
    learning_rate: PositiveFloat
    anneal: bool
    copies: NonNegativeInt
    min_presence: Fraction


class RecognizerSettings(TrackerSettings, RecognizerDesign):
    implementation = "cender.tracking.shape.tracker:RecognizerTracker"
    design = RecognizerDesign

    name: Literal["cender"]
    ids_from: Literal["auto", "model", "recording"]
    other_ids: bool | Literal["auto"]
    assignment: Literal["shape", "probability", "cosine"]
    template: NonNegativeInt | str | None
    adapt: bool
    discover: bool
    time: bool
    loss: OptionalTarget = None
    optimizer: OptionalTarget = None
    training: RecognizerTraining

    @property
    def uses_head_axes(self) -> bool:
        return self.frame == "image_axes"

    @property
    def axes_setting(self) -> str:
        return f"tracker.frame={self.frame}"

    def check(self) -> None:
        if self.training.copies and self.uses_head_axes:
            raise CenderError(
                "Perturbed copies have no image: set tracker.frame=neuron_axes or midline."
            )

    def choose_ids_from(self, model_has_ids: bool) -> str:
        if self.ids_from == "model" and not model_has_ids:
            raise CenderError("tracker.ids_from=model needs a model= trained on this animal's ids.")
        if self.ids_from == "recording" or not model_has_ids:
            return "recording"
        if self.template is not None:
            raise CenderError(
                "tracker.template= starts new ids in place of the model's; leave it out, or add "
                "tracker.ids_from=recording."
            )
        return "model"
