"""Settings of the default detector; conf/detector/dense.yaml explains each."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from cender.core.methods import MethodSettings
from cender.core.settings import Fraction, Settings
from cender.core.targets import OptionalTarget


class DenseDesign(Settings):
    """What the weights depend on: fixed by training and stored with the model."""

    name: Literal["dense"]
    channels: Annotated[int, Field(ge=2, le=256)]
    network: OptionalTarget = None  # a model states it only if it is the user's own


class DenseTraining(Settings):
    pretrained: bool
    labels: Literal["auto", "all", "some"]
    epochs: PositiveInt
    steps: PositiveInt
    patches: PositiveInt
    rate: PositiveFloat


class DenseSettings(DenseDesign, MethodSettings):
    implementation = "cender.detection.dense.module:DenseDetector"
    design, shipped = DenseDesign, "default"

    name: Literal["dense"]
    threshold: Fraction | None
    precision: Literal["auto", "float32", "bfloat16"]
    loss: OptionalTarget = None
    optimizer: OptionalTarget = None
    training: DenseTraining
