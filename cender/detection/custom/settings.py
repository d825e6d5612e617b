"""Settings of detector=custom; conf/detector/custom.yaml explains each."""

from typing import Literal

from cender.core.methods import CustomSettings


class CustomDetectorSettings(CustomSettings):
    implementation = "cender.detection.base:build_custom_detector"

    name: Literal["custom"]
