"""tracker=nerve"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cender.core.types import Points
from cender.identity.assignment import Identities
from cender.trackers.nerve.settings import NerveSettings


@dataclass(frozen=True)
class NerveTracker:
    settings: NerveSettings

    def identify(self, volumes: Sequence[Points], rng: np.random.Generator) -> list[Identities]:
        raise NotImplementedError
