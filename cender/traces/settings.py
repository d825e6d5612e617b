"""Settings of trace extraction; conf/config.yaml explains each."""

from typing import Annotated

from pydantic import Field

from cender.core.settings import Settings

Row = tuple[float, float, float, float]


class TraceSettings(Settings):
    radius: Annotated[float, Field(gt=0, le=5)]
    baseline_percentile: Annotated[float, Field(ge=0, le=100)]
    use_filled: bool
    transform: tuple[Row, Row, Row] | None
