"""Settings of tracker=mixture; conf/tracker/mixture.yaml explains each."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from cender.core.methods import TrackerSettings
from cender.core.settings import Fraction
from cender.detection.classical.settings import AlignmentSettings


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
