"""Settings of the classical detectors; their files in conf/detector explain each."""

from typing import Literal

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from cender.core.methods import MethodSettings
from cender.core.settings import Fraction, Settings


class AlignmentSettings(Settings):
    enabled: bool
    max_shift: PositiveFloat
    min_correlation: Fraction
    min_nuclei: PositiveInt


class PreparationSettings(Settings):
    finest_voxel: tuple[PositiveFloat, PositiveFloat]
    median_width: NonNegativeFloat
    background_width: PositiveFloat
    alignment: AlignmentSettings
    smoothing: tuple[PositiveFloat, NonNegativeFloat]
    noise_level: PositiveFloat
    bright_level: Fraction


class SplitSettings(Settings):
    enabled: bool
    curvature: NonNegativeFloat
    border: NonNegativeFloat
    min_concave: NonNegativeFloat
    seed_spacing: PositiveFloat


class FitSettings(Settings):
    pixel: PositiveFloat
    sigma: tuple[PositiveFloat, PositiveFloat]
    stiffness: NonNegativeFloat
    iterations: PositiveInt
    min_distance: PositiveFloat
    min_size: Fraction
    haze_sigma: PositiveFloat | None
    searches: NonNegativeInt
    min_share: Fraction
    min_brightness: Fraction


class ClassicalSettings(MethodSettings, PreparationSettings):
    implementation = "cender.detection.classical.detector:ClassicalDetector"


class CurvatureSettings(ClassicalSettings):
    name: Literal["curvature"]
    peak_spacing: PositiveFloat
    min_width: NonNegativeFloat
    segment_level: Fraction
    split: SplitSettings
    fit: FitSettings


class HessianSettings(ClassicalSettings):
    name: Literal["hessian"]
    seed_spacing: PositiveFloat
    min_width: NonNegativeFloat
