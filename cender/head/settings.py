"""Settings of stage 1; conf/config.yaml explains each."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator

from cender.core.settings import Settings

Rectangle = tuple[float, float, float, float]


class HeadSettings(Settings):
    method: Literal["nuclei", "blob"]
    region: Rectangle | None
    adapt: bool
    gap: Annotated[float, Field(ge=5)]
    join: NonNegativeFloat
    margin: NonNegativeFloat
    dilation: PositiveFloat
    erosion: PositiveFloat
    compress: bool

    @field_validator("region")
    @classmethod
    def _has_an_area(cls, region: Rectangle | None) -> Rectangle | None:
        if region and (region[2] <= region[0] or region[3] <= region[1]):
            raise ValueError("it is [x0,y0,x1,y1], with x1 above x0 and y1 above y0")
        return region
