"""Settings of tracker=nerve; conf/tracker/nerve.yaml explains each."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from cender.core.methods import TrackerSettings
from cender.core.settings import Fraction


class NerveSettings(TrackerSettings):
    implementation = "cender.tracking.nerve.tracker:NerveTracker"

    name: Literal["nerve"]
    references: Annotated[int, Field(ge=2, le=300)]
    straighten: bool
    weighted: bool
    scales: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)]
    steps: PositiveInt
    stiffness: PositiveFloat
    match_radius: PositiveFloat
    clustered: Annotated[int, Field(ge=100)]
    min_correlation: Annotated[float, Field(gt=0, lt=1)]
    min_presence: Fraction
    correct: bool
