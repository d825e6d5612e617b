"""Settings of stage 4; conf/tracker/cender.yaml explains each."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from cender.core.settings import Fraction, Settings
from cender.tracking.settings import TrackerSettings


class RecognizerDesign(Settings):
    """What the weights depend on: fixed by training and stored with the model."""

    network: Literal["compact", "paper"]
    width: Annotated[int, Field(ge=8, multiple_of=4)]
    frame: Literal["midline", "image_axes", "neuron_axes"]
    density_from: Literal["regions", "centres"]
    knn_from: Literal["regions", "centres"] = "centres"  # a model states it only if it differs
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
    name: Literal["cender"]
    ids_from: Literal["auto", "model", "recording"]
    other_ids: bool
    assignment: Literal["shape", "probability", "cosine"]
    template: NonNegativeInt | str | None
    adapt: bool
    discover: bool
    time: bool
    training: RecognizerTraining
