"""Settings of tracker=cpd; conf/tracker/cpd.yaml explains each."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat

from cender.core.methods import TrackerSettings


class CpdSettings(TrackerSettings):
    implementation = "cender.tracking.cpd.tracker:CpdTracker"

    name: Literal["cpd"]
    template: NonNegativeInt | str | None
    straighten: bool
    width: PositiveFloat
    stiffness: PositiveFloat
    clutter: Annotated[float, Field(gt=0, lt=1)]
    match_radius: PositiveFloat
