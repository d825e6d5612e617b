"""Settings of tracker=chain; conf/tracker/chain.yaml explains each."""

from typing import Literal

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from cender.core.methods import TrackerSettings
from cender.core.settings import Fraction, Settings


class CandidateSettings(Settings):
    sigma: PositiveFloat
    bandwidth: PositiveFloat
    threshold: NonNegativeFloat
    support: NonNegativeInt
    min_contrast: NonNegativeFloat


class MotionSettings(Settings):
    momentum: Fraction
    jump: NonNegativeFloat
    agreement: PositiveFloat
    stiffness: NonNegativeFloat


class SearchSettings(Settings):
    window: PositiveFloat
    widening: NonNegativeFloat


class TripletSettings(SearchSettings):
    sigma_r: PositiveFloat
    sigma_theta: PositiveFloat
    iterations: PositiveInt
    jitter: NonNegativeFloat
    sigma_rest: PositiveFloat | None
    stray: PositiveFloat | None
    faint: NonNegativeFloat
    missing: PositiveFloat | None


class PaperSettings(SearchSettings):
    sigma_r: PositiveFloat
    sigma_theta: PositiveFloat
    iterations: PositiveInt


class HungarianSettings(SearchSettings):
    faint: NonNegativeFloat


class MeanShiftSettings(SearchSettings):
    bandwidth: PositiveFloat


class ChainSettings(TrackerSettings):
    implementation = "cender.tracking.chain.tracker:ChainTracker"

    name: Literal["chain"]
    method: Literal["triplets", "paper", "hungarian", "mean_shift"]
    candidates: CandidateSettings
    motion: MotionSettings
    triplets: TripletSettings
    paper: PaperSettings
    hungarian: HungarianSettings
    mean_shift: MeanShiftSettings

    @property
    def search(self) -> SearchSettings:
        """The settings of the method that is chosen."""
        return getattr(self, self.method)
