"""Settings of tracker=mixture; conf/tracker/mixture.yaml explains each."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from cender.core.settings import Fraction
from cender.detection.classical.settings import AlignmentSettings
from cender.tracking.settings import TrackerSettings


class MixtureSettings(TrackerSettings):
    implementation = "cender.tracking.mixture.tracker:MixtureTracker"

    name: Literal["mixture"]
    pixel: PositiveFloat
    background_width: PositiveFloat
    iterations: PositiveInt
    stiffness: NonNegativeFloat
    alignment: AlignmentSettings
    local_shift: NonNegativeFloat
    tether: NonNegativeFloat
    steadiness: NonNegativeFloat
    recall: Fraction
