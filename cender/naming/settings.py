"""Naming's settings; conf/naming.yaml explains each."""

from typing import Literal

from pydantic import NonNegativeInt, PositiveFloat

from cender.core.settings import Settings
from cender.naming.published.settings import PublishedSettings


class NamingSettings(Settings):
    method: Literal["cender", "generalized_mean", "rigid_cpd", "deformable_cpd"]
    use_colours: bool
    channels: tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt] | None
    radius: PositiveFloat
    published: PublishedSettings
