"""tracker=cpd"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cender.core.types import Points
from cender.identity.assignment import Identities
from cender.identity.settings import CommonTrackerSettings


class CpdSettings(CommonTrackerSettings):
    name: Literal["cpd"]


@dataclass(frozen=True)
class CpdTracker:
    settings: CpdSettings

    def identify(self, volumes: Sequence[Points], rng: np.random.Generator) -> list[Identities]:
        raise NotImplementedError
