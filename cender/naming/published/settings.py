"""Settings of the published alignments; conf/naming_published.yaml explains each."""

from typing import Annotated, Literal

from pydantic import Field, NegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from cender.core.settings import Settings

Factor = Annotated[float, Field(ge=1)]


class ColourSettings(Settings):
    colour_width: PositiveFloat
    colour_length: PositiveFloat


class GeneralizedMeanSettings(ColourSettings):
    gamma: NegativeFloat
    softening: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)]
    centres: PositiveInt
    width: PositiveFloat
    stiffness: PositiveFloat
    steps: PositiveInt


class DriftSettings(ColourSettings):
    moving: Literal["atlas", "points"]
    reach: PositiveFloat
    clutter: Annotated[float, Field(gt=0, lt=1)]
    most_scale: Factor


class DeformableDriftSettings(DriftSettings):
    width: PositiveFloat
    amplitude: PositiveFloat


class PublishedSettings(Settings):
    rolls: NonNegativeInt
    finalists: PositiveInt
    generalized_mean: GeneralizedMeanSettings
    rigid_cpd: DriftSettings
    deformable_cpd: DeformableDriftSettings
