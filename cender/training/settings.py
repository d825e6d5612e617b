"""How many processes train together."""

from pydantic import PositiveInt

from cender.core.settings import Settings


class DdpSettings(Settings):
    processes: PositiveInt
