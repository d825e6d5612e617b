"""Settings of tracker=mixture; conf/tracker/mixture.yaml explains each."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from cender.core.settings import Share
from cender.detection.classical.settings import AlignmentSettings
from cender.identity.settings import CommonTrackerSettings


class MixtureSettings(CommonTrackerSettings):
    name: Literal["mixture"]
    pixel: PositiveFloat
    background_width: PositiveFloat
    iterations: PositiveInt
    stiffness: NonNegativeFloat
    alignment: AlignmentSettings
    local_shift: NonNegativeFloat
    tether: NonNegativeFloat
    steadiness: NonNegativeFloat
    recall: Share
