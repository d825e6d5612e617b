"""tracker=mixture"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cender.core.types import Points
from cender.identity.assignment import Identities
from cender.trackers.mixture.settings import MixtureSettings


@dataclass(frozen=True)
class MixtureTracker:
    settings: MixtureSettings

    def identify(self, volumes: Sequence[Points], rng: np.random.Generator) -> list[Identities]:
        raise NotImplementedError
