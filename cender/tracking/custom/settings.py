"""Settings of tracker=custom; conf/tracker/custom.yaml explains each."""

from typing import Literal

from cender.core.methods import CustomSettings, TrackerSettings


class CustomTrackerSettings(TrackerSettings, CustomSettings):
    implementation = "cender.tracking.base:build_custom_tracker"

    name: Literal["custom"]
