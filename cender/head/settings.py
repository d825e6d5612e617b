"""Settings of stage 1; conf/config.yaml explains each."""

from pydantic import NonNegativeFloat, PositiveFloat

from cender.core.settings import Settings


class HeadSettings(Settings):
    dilation: PositiveFloat
    erosion: PositiveFloat
    compress: bool
    join: NonNegativeFloat
    margin: NonNegativeFloat
