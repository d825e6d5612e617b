"""How to read a recording, where its file does not say."""

from pydantic import PositiveInt

from cender.core.settings import Settings


class ReadingSettings(Settings):
    slices: PositiveInt | None
