"""Each method by its settings."""

from collections.abc import Callable
from typing import Any

from cender.tracking.base import Method
from cender.tracking.chain.settings import ChainSettings
from cender.tracking.chain.tracker import ChainTracker
from cender.tracking.cpd.settings import CpdSettings
from cender.tracking.cpd.tracker import CpdTracker
from cender.tracking.mixture.settings import MixtureSettings
from cender.tracking.mixture.tracker import MixtureTracker
from cender.tracking.nerve.settings import NerveSettings
from cender.tracking.nerve.tracker import NerveTracker
from cender.tracking.settings import TrackerSettings

METHODS: dict[type[TrackerSettings], Callable[[Any], Method]] = {
    NerveSettings: NerveTracker,
    CpdSettings: CpdTracker,
    MixtureSettings: MixtureTracker,
    ChainSettings: ChainTracker,
}
