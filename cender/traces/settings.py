"""Settings of trace extraction; conf/config.yaml explains each."""

import os
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    NonNegativeInt,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from cender.core.settings import Fraction, Settings
from cender.core.targets import UNRECORDED_IF_EMPTY

Row = tuple[float, float, float, float]
Transform = tuple[Row, Row, Row]
Spill = tuple[NonNegativeInt, NonNegativeInt, Annotated[float, Field(ge=0, le=2)] | Literal["auto"]]
_SPILLS = TypeAdapter(tuple[Spill, ...])
_TRANSFORM = TypeAdapter(Transform)


class TraceSettings(Settings):
    method: Literal["fit", "mean"]
    aperture: Literal["sphere", "regions"]
    radius: Annotated[float, Field(gt=0, le=5)]
    transform: Transform | Literal["auto"] | None
    beads: str | None
    bleed_through: Annotated[tuple[Spill, ...], UNRECORDED_IF_EMPTY]
    control: Annotated[str | None, UNRECORDED_IF_EMPTY]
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

    @field_validator("bleed_through", mode="before")
    @classmethod
    def _check_spills(cls, value: Any) -> Any:
        try:
            spills = _SPILLS.validate_python(value or ())
        except ValidationError:
            raise ValueError(
                "give rows of two channels and a share (not percent) or auto, like [[1,2,0.2]]"
            ) from None
        pairs = [(source, target) for source, target, _ in spills]
        if len(set(pairs)) < len(pairs) or any(source == target for source, target in pairs):
            raise ValueError("each row needs two different channels, and each pair one row")
        estimated = [target for _, target, share in spills if share == "auto"]
        if len(set(estimated)) < len(estimated):
            raise ValueError("one control can show only one share into each channel; give the rest")
        return spills

    @field_validator("beads", "control", mode="before")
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
        if any(share == "auto" for *_, share in self.bleed_through) != bool(self.control):
            raise ValueError(
                "a share of auto in traces.bleed_through and traces.control= need each other; the "
                "control is the results of an animal that lacks the second channel's fluorophore"
            )
        return self


class CorrelationSettings(Settings):
    false_discovery_rate: Annotated[float, Field(gt=0, lt=1)]
