"""Each method by its settings."""

from collections.abc import Callable
from typing import Any

from cender.trackers.chain.settings import ChainSettings
from cender.trackers.chain.tracker import ChainTracker
from cender.trackers.cpd.settings import CpdSettings
from cender.trackers.cpd.tracker import CpdTracker
from cender.trackers.mixture.settings import MixtureSettings
from cender.trackers.mixture.tracker import MixtureTracker
from cender.trackers.nerve.settings import NerveSettings
from cender.trackers.nerve.tracker import NerveTracker
from cender.trackers.protocol import Method
from cender.trackers.settings import MethodSettings

METHODS: dict[type[MethodSettings], Callable[[Any], Method]] = {
    NerveSettings: NerveTracker,
    CpdSettings: CpdTracker,
    MixtureSettings: MixtureTracker,
    ChainSettings: ChainTracker,
}
