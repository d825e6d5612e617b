"""tracker=chain"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cender.core.types import Points
from cender.identity.assignment import Identities
from cender.trackers.chain.settings import ChainSettings


@dataclass(frozen=True)
class ChainTracker:
    settings: ChainSettings

    def identify(self, volumes: Sequence[Points], rng: np.random.Generator) -> list[Identities]:
        raise NotImplementedError
