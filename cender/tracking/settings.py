"""The settings that all trackers share."""

from pydantic import NonNegativeInt

from cender.core.methods import MethodSettings
from cender.core.settings import Fraction


class TrackerSettings(MethodSettings):
    anchors: bool
    min_confidence: Fraction
    fill: bool
    suggestions: NonNegativeInt

    @property
    def uses_head_axes(self) -> bool:
        return False

    @property
    def axes_setting(self) -> str:
        """The setting that decides `uses_head_axes`, as the user would type it."""
        return f"tracker={self.name}"

    def choose_ids_from(self, model_has_ids: bool) -> str:
        """Whether the ids will be those of the "model", or be learned from the "recording"."""
        return "recording"
