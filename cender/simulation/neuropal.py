"""One animal of given nuclei and colours, as a NeuroPAL image and as a moving recording."""

from dataclasses import replace

import numpy as np

from cender.core.types import Array, Points
from cender.simulation.anatomy import Animal
from cender.simulation.settings import SimulationSettings
from cender.simulation.worm import SimulatedWorm

FROZEN = 1000.0  # volumes per second
DEPTH_MARGIN = 8.0  # µm


class NeuropalWorm:
    """`positions` lie along x, centred. `colours` are (N, 3), in any units."""

    def __init__(
        self, positions: Array, colours: Array, settings: SimulationSettings, seed: int
    ) -> None:
        rng, count = np.random.default_rng(seed), len(positions)
        sigmas = settings.nucleus_sigma * np.exp(rng.normal(0, 0.1, (count, 3)))
        reference = settings.brightness * settings.brightness_range ** rng.uniform(-0.5, 0.5, count)
        glow = colours - colours.min(axis=0)
        self._colours = 3 * settings.brightness * glow / np.percentile(glow, 90, axis=0)
        self._animal = Animal([""] * count, positions, sigmas, np.array([reference, reference / 2]))
        self._settings, self._seed = settings, seed

    def _worm(self, animal: Animal, volumes: int, seed: int, **changes: object) -> SimulatedWorm:
        settings = self._settings.model_copy(update=changes)
        width, _, depth = 2 * np.abs(animal.positions).max(axis=0) + [30, 0, DEPTH_MARGIN]
        shape = np.ceil([depth, width, width] / np.array(settings.voxel_size[::-1])).astype(int)
        settings = settings.model_copy(update={"shape": tuple(shape.tolist())})
        return SimulatedWorm(settings, volumes, seed, animal)

    def moving(self, volumes: int) -> SimulatedWorm:
        return self._worm(self._animal, volumes, self._seed)

    def still(self, voxel: tuple[float, float, float]) -> tuple[Array, Points]:
        """A (1, 4, Z, Y, X) image of red, green, blue and all nuclei, in a posture of its own."""
        channels = []
        for index, light in enumerate([*self._colours.T, self._animal.brightness[0]]):
            animal = replace(self._animal, brightness=np.array([light, light]))
            worm = self._worm(animal, 4, self._seed + 1000, rate=FROZEN, voxel_size=voxel)
            channels.append(worm.recording.read(index, 0))  # each t has noise of its own
        return np.array([channels]), worm.truth(0)
