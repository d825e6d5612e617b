"""Settings of the front end; conf/centreline.yaml and conf/unbend.yaml explain each."""

from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, field_validator

from cender.core.settings import Settings


class CentrelineSettings(Settings):
    field: Literal["auto", "bright", "dark"]
    threshold: Annotated[float, Field(gt=0, lt=1)]
    stiffness: PositiveFloat
    memory: NonNegativeFloat
    hypotheses: Annotated[int, Field(ge=1, le=50)]
    noses: tuple[tuple[NonNegativeInt, float, float], ...]

    @field_validator("noses", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        is_one = isinstance(value, list | tuple) and value and isinstance(value[0], int | float)
        return [value] if is_one else value or ()


class UnbendSettings(Settings):
    frame_rate: PositiveFloat | None
    scan_share: Annotated[float, Field(ge=0, le=1)]
    flashes: bool
    delay: float
    longest_gap: NonNegativeFloat
    span: tuple[float, float] | None
    width: Annotated[float, Field(ge=10, le=500)]
    shear: bool
    drift: bool

    @field_validator("span")
    @classmethod
    def _in_order(cls, value: tuple[float, float] | None) -> tuple[float, float] | None:
        if value and not 10 <= value[1] - value[0] <= 2000:
            raise ValueError("give [from,to] in µm from the nose, 10 to 2000 apart")
        return value


class EthogramSettings(Settings):
    body_length: PositiveFloat
    pause_speed: PositiveFloat
    delay: float
