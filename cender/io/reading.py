"""How to read a recording, where its file does not say."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, NonNegativeInt, PositiveInt, model_validator

from cender.core.errors import CenderError
from cender.core.settings import Settings

Word = Annotated[str, Field(min_length=1)]


class ReadingSettings(Settings):
    model_config = ConfigDict(coerce_numbers_to_str=True)  # as in channel_files=[561,488]

    slices: PositiveInt | None
    channels: PositiveInt | None
    dataset: Word | Annotated[tuple[Word, ...], Field(min_length=1)] | None
    channel_files: Annotated[tuple[Word, ...], Field(min_length=2)] | None
    join: bool
    any_names: bool
    volumes: PositiveInt | None
    drop_first: NonNegativeInt
    drop_last: NonNegativeInt
    reversed: Literal["none", "odd", "even"]

    @property
    def datasets(self) -> tuple[str, ...]:
        """Several are the channels."""
        return (self.dataset,) if isinstance(self.dataset, str) else self.dataset or ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.channels and not self.slices:
            raise CenderError("reading.channels is for a run of planes; give reading.slices too.")
        if self.channel_files and len(set(self.channel_files)) < len(self.channel_files):
            raise CenderError("reading.channel_files needs a different word for each channel.")
        if len(set(self.datasets)) < len(self.datasets):
            raise CenderError("reading.dataset needs a different name for each channel.")
        if self.channel_files and len(self.datasets) > 1:
            raise CenderError("Give the channels by reading.channel_files or by reading.dataset.")
        return self
