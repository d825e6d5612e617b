"""Settings of tracker=nerve; conf/tracker/nerve.yaml explains each."""

from typing import Literal

from cender.identity.settings import CommonTrackerSettings


class NerveSettings(CommonTrackerSettings):
    name: Literal["nerve"]
