"""Settings of the multi-field detector; conf/detector/multifield.yaml explains each."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator

from cender.core.methods import MethodSettings
from cender.core.settings import Fraction, Settings
from cender.core.targets import OptionalTarget, Target

MAX_ANCHOR_SIDE = 6.0  # µm; a larger side was probably given in pixels


class FieldSettings(Settings):
    width: PositiveFloat
    depths: Annotated[tuple[float, ...], Field(min_length=1)]
    relative: bool


class PeakSettings(Settings):
    of: Literal["intensity", "curvature"]
    smoothing: PositiveFloat
    level: NonNegativeFloat
    most_per_slice: PositiveInt


class MultiFieldDesign(Settings):
    """What the weights depend on: fixed by training and stored with the model."""

    network: Literal["compact", "paper"] | Target
    width: Annotated[int, Field(ge=2)]
    pixel: Annotated[float, Field(ge=0.1, le=1)]
    slab: PositiveFloat | None = None  # older models lack it
    scaling: Literal["background", "zscore"]
    peaks: PeakSettings
    anchors: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)]
    field_pixels: Annotated[int, Field(ge=11, le=63)]
    fields: tuple[FieldSettings, ...]

    @field_validator("anchors")
    @classmethod
    def _require_micrometres(cls, anchors: tuple[float, ...]) -> tuple[float, ...]:
        if max(anchors) > MAX_ANCHOR_SIDE:
            raise ValueError("sides are in µm: the paper's 9 is [2.7], its 7 and 11 are [2.1,3.3]")
        return anchors

    @field_validator("field_pixels")
    @classmethod
    def _require_odd(cls, pixels: int) -> int:
        if pixels % 2 == 0:
            raise ValueError("must be odd")
        return pixels

    @property
    def channels(self) -> int:
        return 1 + sum(len(field.depths) for field in self.fields)

    @property
    def upside_down(self) -> list[int] | None:
        """The order of the channels if the stack were scanned the other way, where one exists."""
        views = [(None, 0.0), *((n, z) for n, f in enumerate(self.fields) for z in f.depths)]
        mirrored = [(field, -depth) for field, depth in views]
        if mirrored == views or set(mirrored) != set(views):
            return None
        return [views.index(view) for view in mirrored]


class MultiFieldTraining(Settings):
    pretrained: bool = True  # older checkpoints lack this and the next
    labels: Literal["auto", "all", "some"] = "auto"
    epochs: PositiveInt
    batch_size: Annotated[int, Field(ge=2)]
    learning_rate: PositiveFloat | None
    momentum: Annotated[float, Field(ge=0, lt=1)]
    weight_decay: NonNegativeFloat
    first_period: PositiveInt
    period_multiplier: PositiveInt
    positive_iou: Annotated[float, Field(gt=0, lt=1)]
    score_target: Literal["binary", "iou"]
    box_loss: Literal["smooth_l1", "l2"]
    box_weight: Fraction
    nucleus_size: tuple[PositiveFloat, PositiveFloat] | None


class MultiFieldSettings(MethodSettings, MultiFieldDesign):
    implementation = "cender.detection.multifield.module:MultiFieldDetector"
    design, shipped = MultiFieldDesign, "multifield"
    implied_by = ("detector.", "merge.")  # commands from when it was the default keep working

    name: Literal["multifield"]
    threshold: Fraction | None
    max_overlap: Fraction
    precision: Literal["auto", "float32", "bfloat16"] = "auto"  # older checkpoints lack it
    loss: OptionalTarget = None
    optimizer: OptionalTarget = None
    training: MultiFieldTraining
