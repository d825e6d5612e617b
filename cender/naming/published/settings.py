"""Settings of the published alignments; conf/naming_published.yaml explains each."""

from typing import Annotated, Literal

from pydantic import Field, NegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from cender.core.settings import Settings

Factor = Annotated[float, Field(ge=1)]


class GeneralizedMeanSettings(Settings):
    gamma: NegativeFloat
    softening: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)]
    centres: PositiveInt
    width: PositiveFloat
    stiffness: PositiveFloat
    steps: PositiveInt
    colour_width: PositiveFloat


class DriftSettings(Settings):
    moving: Literal["atlas", "points"]
    reach: PositiveFloat
    clutter: Annotated[float, Field(gt=0, lt=1)]
    most_scale: Factor
    colour_width: PositiveFloat


class DeformableDriftSettings(DriftSettings):
    width: PositiveFloat
    amplitude: PositiveFloat


class PublishedSettings(Settings):
    rolls: NonNegativeInt
    finalists: PositiveInt
    colour_length: PositiveFloat
    generalized_mean: GeneralizedMeanSettings
    rigid_cpd: DriftSettings
    deformable_cpd: DeformableDriftSettings
