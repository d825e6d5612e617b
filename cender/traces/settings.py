"""Settings of trace extraction; conf/config.yaml explains each."""

import os
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from cender.core.settings import Fraction, Settings

Row = tuple[float, float, float, float]
Transform = tuple[Row, Row, Row]
_TRANSFORM = TypeAdapter(Transform)


class TraceSettings(Settings):
    method: Literal["fit", "mean"]
    aperture: Literal["sphere", "regions"]
    radius: Annotated[float, Field(gt=0, le=5)]
    transform: Transform | Literal["auto"] | None
    beads: str | None
    min_confidence: Fraction
    saturation: float | Literal["auto"] | None
    use_filled: bool
    motion: Literal["ratio", "denoised"] | None
    bleaching: Literal["shared", "each"] | None
    baseline_percentile: Annotated[float, Field(ge=0, le=100)]

    @field_validator("transform", mode="before")
    @classmethod
    def _check_transform(cls, value: Any) -> Any:
        if value is None or value == "auto":
            return value
        try:
            rows = _TRANSFORM.validate_python(value)
        except ValidationError:
            raise ValueError(
                "give auto, null, or 3 rows of 4 numbers, like [[1,0,0,0.9],[0,1,0,0],[0,0,1,0]]"
            ) from None
        if not np.isfinite(rows).all() or np.linalg.matrix_rank(np.array(rows)[:, :3]) < 3:
            raise ValueError("it flattens the volume; the row for z is usually [0,0,1,0]")
        return rows

    @field_validator("beads", mode="before")
    @classmethod
    def _accept_path(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("motion", "bleaching", "saturation", mode="before")
    @classmethod
    def _accept_switch(cls, value: Any, info: ValidationInfo) -> Any:
        if value is True:
            return {"motion": "denoised", "bleaching": "shared"}.get(str(info.field_name), "auto")
        return None if value is False or value in ("none", "off") else value

    @model_validator(mode="after")
    def _check_single_map(self) -> Self:
        if self.beads and isinstance(self.transform, tuple):
            raise ValueError("give traces.beads or traces.transform, not both")
        return self
