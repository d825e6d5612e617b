"""The settings that all trackers share."""

from pydantic import NonNegativeInt

from cender.core.settings import Fraction, Settings


class TrackerSettings(Settings):
    name: str
    anchors: bool
    min_confidence: Fraction
    fill: bool
    suggestions: NonNegativeInt
