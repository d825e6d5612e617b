"""The settings of any method. They are apart from the methods, which are slow to import."""

from cender.trackers.chain.settings import ChainSettings
from cender.trackers.cpd.settings import CpdSettings
from cender.trackers.mixture.settings import MixtureSettings
from cender.trackers.nerve.settings import NerveSettings

MethodSettings = NerveSettings | CpdSettings | MixtureSettings | ChainSettings
