"""Naming's settings; conf/naming.yaml and conf/config.yaml explain each."""

from typing import Literal

from pydantic import NonNegativeInt, PositiveFloat

from cender.core.settings import Settings
from cender.naming.published.settings import PublishedSettings


class NamingSettings(Settings):
    method: Literal["cender", "generalized_mean", "rigid_cpd", "deformable_cpd"]
    use_colours: bool
    channels: tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt] | None
    reference: NonNegativeInt | None
    voxel_size: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None
    axes: str | None
    radius: PositiveFloat
    published: PublishedSettings


class MatcherSettings(Settings):
    steps: NonNegativeInt | Literal["auto"]
