"""Settings of the simulator; conf/simulation.yaml explains each."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from cender.core.settings import Settings, Share

FrameSide = Annotated[int, Field(ge=16, le=2048)]


class CameraSettings(Settings):
    offset: NonNegativeFloat
    gain: PositiveFloat
    read_noise: NonNegativeFloat
    row_noise: NonNegativeFloat
    stripe: NonNegativeFloat


class SimulationSettings(Settings):
    voxel_size: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    shape: tuple[PositiveInt, FrameSide, FrameSide] | None
    rate: PositiveFloat
    nuclei: tuple[PositiveInt, PositiveInt]
    nucleus_sigma: PositiveFloat
    brightness: PositiveFloat
    brightness_range: Annotated[float, Field(ge=1)]
    motion: Annotated[float, Field(ge=0, le=1.5)]
    blur: tuple[NonNegativeFloat, NonNegativeFloat]
    haze: NonNegativeFloat
    bleaching: Share
    granules: Annotated[int, Field(ge=0)]
    activity: NonNegativeFloat
    camera: CameraSettings
