"""Settings of tracker=cpd; conf/tracker/cpd.yaml explains each."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat

from cender.identity.settings import CommonTrackerSettings


class CpdSettings(CommonTrackerSettings):
    name: Literal["cpd"]
    template: NonNegativeInt | str | None
    straighten: bool
    width: PositiveFloat
    stiffness: PositiveFloat
    clutter: Annotated[float, Field(gt=0, lt=1)]
    match_radius: PositiveFloat
