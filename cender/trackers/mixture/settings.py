"""Settings of tracker=mixture; conf/tracker/mixture.yaml explains each."""

from typing import Literal

from cender.identity.settings import CommonTrackerSettings


class MixtureSettings(CommonTrackerSettings):
    name: Literal["mixture"]
