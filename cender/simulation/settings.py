"""Settings of the simulator; conf/simulation.yaml explains each."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from cender.core.settings import Fraction, Settings
from cender.core.targets import UNRECORDED_IF_EMPTY

FrameSide = Annotated[int, Field(ge=16, le=2048)]


class CameraSettings(Settings):
    offset: NonNegativeFloat
    gain: PositiveFloat
    read_noise: NonNegativeFloat
    row_noise: NonNegativeFloat
    stripe: NonNegativeFloat


class ClutterSettings(Settings):
    neighbour: NonNegativeFloat
    glow: NonNegativeFloat
    neurites: NonNegativeInt
    other_cells: NonNegativeInt
    debris: NonNegativeInt


class MisalignmentSettings(Settings):
    shift: tuple[float, float, float]
    rotation: float
    magnification: PositiveFloat


class MovieSettings(Settings):
    pixel: PositiveFloat
    field: Annotated[float, Field(ge=100)]
    rate: PositiveFloat
    neurons: Annotated[int, Field(ge=2, le=40)]
    brightness: PositiveFloat
    speed: Annotated[float, Field(ge=0, le=500)]
    reversals: NonNegativeFloat
    jumps: NonNegativeFloat
    jump: NonNegativeFloat
    defocus: NonNegativeFloat
    granules: NonNegativeInt


class SimulationSettings(Settings):
    voxel_size: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    shape: tuple[PositiveInt, FrameSide, FrameSide] | None
    rate: PositiveFloat
    part: Literal["head", "tail", "cord"]
    nuclei: tuple[PositiveInt, PositiveInt]
    cord: Annotated[int, Field(ge=0, le=40)]
    nucleus_sigma: PositiveFloat
    nucleus_edge: Annotated[float, Field(ge=1, le=3)]
    irregularity: Fraction
    elongation: Annotated[float, Field(ge=1, le=4)]
    size_range: Annotated[float, Field(ge=1, le=4)]
    nucleolus: Fraction
    crowding: Fraction
    brightness: PositiveFloat
    brightness_range: Annotated[float, Field(ge=1)]
    motion: Annotated[float, Field(ge=0, le=1.5)]
    restrained: bool
    heading: float | None
    blur: tuple[NonNegativeFloat, NonNegativeFloat]
    blur_tails: Fraction
    deep_blur: Annotated[float, Field(ge=1, le=4)]
    attenuation: Annotated[float, Field(ge=5)]
    haze: NonNegativeFloat
    bleaching: Fraction
    granules: Annotated[int, Field(ge=0)]
    clutter: ClutterSettings
    activity: NonNegativeFloat
    fret: Annotated[bool, UNRECORDED_IF_EMPTY]
    bleed_through: Annotated[Fraction, UNRECORDED_IF_EMPTY]
    misalignment: MisalignmentSettings
    camera: CameraSettings
    movie: MovieSettings
