"""Settings of the classical detectors; their files in conf/detector explain each."""

from typing import Literal

from cender.core.settings import Settings


class CurvatureSettings(Settings):
    name: Literal["curvature"]


class HessianSettings(Settings):
    name: Literal["hessian"]
