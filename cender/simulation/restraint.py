"""An animal that is held in a channel but not paralysed, as in Toyoshima 2016's Data 2."""

import numpy as np
from scipy.special import expit

from cender.core.types import Array
from cender.simulation.motion import ARC, Crawl, Wander

SLIDE = 4.0  # µm that the whole head typically is from its rest, along the channel
SQUEEZE = 1.5  # and that its parts are, each its own way
WAG = 0.06  # radians by which the nose turns in the room that the channel leaves it
TWITCH_SECONDS = 8.0  # one starts at a random moment in each stretch of this length
TWITCH = (3.0, 8.0)  # µm by which the nose is drawn back; the back of the head moves half as far
RISE_SECONDS, RELAX_SECONDS = 0.15, 1.0


class Restraint(Crawl):
    """It slides, squeezes and twitches. Its tissue moves, rolls and stretches as in crawling."""

    def __init__(
        self, body: Array, vigour: float, rng: np.random.Generator, heading: float | None = None
    ) -> None:
        super().__init__(body, vigour, rng)
        self._channel = np.radians(heading or 0)
        self._slide, self._squeeze = Wander(rng, 3), Wander(rng, 1, 2)
        self._twitch_seed = int(rng.integers(2**32))

    def _twitch(self, time: float) -> float:
        stretch, drawn = int(time // TWITCH_SECONDS), 0.0
        for index in range(max(stretch - 2, 0), stretch + 1):
            rng = np.random.default_rng([self._twitch_seed, index])
            since = max(time - (index + rng.random()) * TWITCH_SECONDS, 0)
            course = -np.expm1(-((since / RISE_SECONDS) ** 2)) * np.exp(-since / RELAX_SECONDS)
            drawn += rng.uniform(*TWITCH) * course
        return drawn

    def _direction(self, time: float) -> Array:
        return self._channel + self._vigour * WAG * self._foraging(time) * expit(-(ARC + 25) / 8)

    def _straight(self, time: float) -> Array:
        body = super()._straight(time)
        along = body[:, 0]
        squeeze = SQUEEZE * self._squeeze(time) @ [np.sin(along / 20), np.cos(along / 20)]
        body[:, 0] += self._vigour * (squeeze + self._twitch(time) * (1 + expit(-along / 15)) / 2)
        return body

    def _shift(self, time: float) -> Array:
        along = np.array([np.cos(self._channel), np.sin(self._channel)])
        return self._vigour * SLIDE * self._slide(time) * along
