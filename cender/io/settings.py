"""Settings for reading recordings and tables, and for exporting."""

import os
import re
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from cender.core.errors import CenderError
from cender.core.settings import Settings
from cender.io.units import HEADING_UNITS

Word = Annotated[str, Field(min_length=1)]
# A volume, the planes that it has too many, and optionally the one channel to which this applies.
Slip = Annotated[tuple[int, ...], Field(min_length=2, max_length=3)]
FORMAT_SYNONYMS = {
    "nwb": ("nwb",),
    "zephir": ("zephir",),
    "cender": ("cender", "json", "cender_json"),
    "matlab": ("matlab", "mat"),
    "labels": ("labels", "label", "tif", "tiff", "masks", "mask", "imagej", "fiji"),
}
SEXES = {"hermaphrodite": "XX", "male": "XO", "xx": "XX", "xo": "XO"}
_NUMBER = r"\d+(\.\d+)?"
_DURATION = rf"P(?=.)({_NUMBER}[YMWD])*(T({_NUMBER}[HMS])+)?"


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
    slips: tuple[Slip, ...] | None
    split: Literal["left_right", "left_right_mirrored", "top_bottom", "top_bottom_mirrored"] | None

    @property
    def datasets(self) -> tuple[str, ...]:
        """The names in `dataset`. If there are several, each is a channel."""
        return (self.dataset,) if isinstance(self.dataset, str) else self.dataset or ()

    @property
    def separate_channels(self) -> tuple[str, ...]:
        """The channels that each have a file or data set, and so can slip on their own."""
        return self.channel_files or (self.datasets if len(self.datasets) > 1 else ())

    def for_channel(self, channel: int) -> Self:
        """Return the settings for one of the `separate_channels`."""
        slips = tuple(slip[:2] for slip in self.slips or () if slip[2:] in ((), (channel,)))
        return self.model_copy(update={"slips": slips})

    @model_validator(mode="after")
    def _check_slips(self) -> Self:
        channels = range(len(self.separate_channels))
        if any(t < 0 or not set(own) <= set(channels) for t, _, *own in self.slips or ()):
            raise CenderError(
                "Each entry of reading.slips is a volume, counted from 0, and the planes that it "
                "has too many. A third number is the channel, if each has its own file or data set."
            )
        for channel in channels or [0]:
            volumes = [slip[0] for slip in self.for_channel(channel).slips or ()]
            if len(set(volumes)) < len(volumes):
                raise CenderError("reading.slips names a volume twice; add up its planes.")
        return self

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.channels and not self.slices:
            raise CenderError("reading.channels is for a run of planes; give reading.slices too.")
        if self.channel_files and len(set(self.channel_files)) < len(self.channel_files):
            raise CenderError("reading.channel_files needs a different word for each channel.")
        if len(set(self.datasets)) < len(self.datasets):
            raise CenderError("reading.dataset needs a different name for each channel.")
        if self.channel_files and len(self.datasets) > 1:
            raise CenderError("Give the channels by reading.channel_files or by reading.dataset.")
        return self


class TableSettings(Settings):
    units: Literal["um", "nm", "mm", "voxels"] | None
    first_index: Literal[0, 1] | None
    axes: str | None
    label_values: Literal["auto", "id", "id_plus_1", "objects"]
    checked_only: bool
    heads: str | None

    @field_validator("units", mode="before")
    @classmethod
    def _parse_units(cls, value: Any) -> Any:
        return HEADING_UNITS.get(str(value).lower(), value)

    @field_validator("heads", mode="before")
    @classmethod
    def _parse_path(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value


class NwbSettings(Settings):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    start_time: datetime | None
    rate: PositiveFloat | None
    subject_id: str | None
    age: str | None
    sex: Literal["XX", "XO"] | None
    species: str
    strain: str | None
    indicator: str | None
    description: str | None
    experimenter: str | None
    institution: str | None
    every_volume: bool

    @field_validator("start_time", mode="before")
    @classmethod
    def _parse_time(cls, value: Any) -> Any:
        """Pydantic alone would take 20240517 for seconds since 1970."""
        try:
            return value if value is None else datetime.fromisoformat(str(value))
        except ValueError:
            raise ValueError("write it like 2024-05-17T14:30+02:00") from None

    @field_validator("sex", mode="before")
    @classmethod
    def _parse_sex(cls, value: Any) -> Any:
        return SEXES.get(str(value).lower(), value)

    @field_validator("age")
    @classmethod
    def _check_duration(cls, value: str | None) -> str | None:
        if value is not None and not re.fullmatch(f"{_DURATION}(/({_DURATION})?)?", value):
            raise ValueError("write it like P3D for 3 days, PT60H for 60 hours, or P2D/P3D")
        return value


class ExportSettings(Settings):
    """Keys at the top of the configuration."""

    format: tuple[str, ...]
    mask_radius: PositiveFloat
    nwb: NwbSettings

    @field_validator("format", mode="before")
    @classmethod
    def _parse_formats(cls, value: Any) -> tuple[str, ...]:
        named = {word: name for name, words in FORMAT_SYNONYMS.items() for word in words}
        given = value if isinstance(value, list | tuple) else [value]
        words = [str(word).lower().lstrip(".") for word in given]
        if not words or not set(words) <= set(named):
            raise ValueError(
                "use nwb, zephir (HDF5), cender (JSON), matlab (.mat) or labels (TIFF); a "
                "results folder already has CSV"
            )
        return tuple(dict.fromkeys(named[word] for word in words))
