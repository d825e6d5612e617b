"""Settings of tracker=chain; conf/tracker/chain.yaml explains each."""

from typing import Literal

from cender.identity.settings import CommonTrackerSettings


class ChainSettings(CommonTrackerSettings):
    name: Literal["chain"]
