"""A simulated head with known truth. Any volume can be rendered alone, and always the same."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cender.core.types import UNKNOWN, Array, Points, Recording, Regions, VoxelSize
from cender.geometry.affine import IDENTITY, apply_affine
from cender.simulation.animal import Anatomy, sample_anatomy, simulate_calcium
from cender.simulation.clutter import add_clutter
from cender.simulation.motion import Crawl, Restraint
from cender.simulation.optics import BOX_MIN_FOCUS, Camera, Spots, project_to_slice, render_slice
from cender.simulation.settings import SimulationSettings

FIELD_OF_VIEW = (153.6, 153.6, 27.0)
SCAN_FRACTION = 0.9  # of a volume's period; the objective flies back in the rest
STILL_RATE = 1000.0  # volumes per second
DEPTH_MARGIN = 8.0  # µm
MISS_RATE, SPURIOUS_RATE = 0.07, 0.03
POSITION_NOISE = (0.3, 0.3, 0.5)  # µm


def _choose_shape(voxel: VoxelSize) -> tuple[int, int, int]:
    x, y, z = (max(round(span / step), 1) for span, step in zip(FIELD_OF_VIEW, voxel, strict=True))
    return z, min(y, 1024), min(x, 1024)


class SimulatedWorm:
    def __init__(
        self, settings: SimulationSettings, volumes: int, seed: int, animal: Anatomy | None = None
    ) -> None:
        self._settings, self._seed = settings, seed
        self._voxel = VoxelSize(*settings.voxel_size)
        self._shape = settings.shape or _choose_shape(self._voxel)
        self._middle = (np.array(self._shape[::-1]) - 1) * self._voxel / 2
        anatomy, motion, activity, camera = np.random.default_rng(seed).spawn(4)
        self._animal = animal or sample_anatomy(settings, anatomy)
        moving = Restraint if settings.restrained else Crawl
        self._crawl = moving(self._animal.positions, settings.motion, motion, settings.heading)
        channels = 2 + settings.fret
        self._cameras = [Camera(settings.camera, self._shape[1:], camera) for _ in range(channels)]
        self.names = self._animal.names
        calcium = simulate_calcium(volumes, len(self.names), settings.rate, activity)
        self.activity = settings.activity * calcium
        name, shape = f"simulated animal {seed}", (volumes, channels, *self._shape)
        self.recording = Recording(name, shape, self._voxel, self._render, rate=settings.rate)

    @property
    def channel_map(self) -> Array:
        """The (3, 4) affine map from the reference channel to the last one."""
        error = self._settings.misalignment
        cos, sin = np.cos(np.radians(error.rotation)), np.sin(np.radians(error.rotation))
        linear = np.eye(3)
        linear[:2, :2] = error.magnification * np.array([[cos, -sin], [sin, cos]])
        return np.column_stack([linear, self._middle - linear @ self._middle + error.shift])

    def _scan(self, t: int, channel: int = 0) -> list[Spots]:
        """Project the animal into each slice in turn, while it moves between the slices."""
        scan = []
        for index in range(self._shape[0]):
            time = (t + SCAN_FRACTION * index / self._shape[0]) / self._settings.rate
            positions, directions = self._crawl(time)
            positions, directions = positions + self._middle, directions + self._animal.turns
            if channel == len(self._cameras) - 1:
                positions = apply_affine(self.channel_map, positions)
                directions = directions + np.radians(self._settings.misalignment.rotation)
            z, sigmas = index * self._voxel.z, self._animal.sigmas
            scan.append(project_to_slice(positions, directions, sigmas, z, self._settings))
        return scan

    def _emit(self, t: int, channel: int) -> Array:
        """Return each spot's light from the fluorophore that belongs to the channel."""
        brightness, gain = self._animal.brightness[min(channel, 1)].copy(), 1 + self.activity[t]
        if channel and self._settings.fret:
            # The acceptor gains what the donor loses, so that their ratio follows the activity.
            gain = 2 * (gain if channel == 2 else 1) / (1 + gain)
        if channel:
            brightness[: len(self.names)] *= gain
        minutes = t / self._settings.rate / 60
        # The green indicator fades a little more slowly than the red reference.
        return brightness * (1 - self._settings.bleaching) ** (minutes * (0.8 if channel else 1))

    def _render(self, t: int, channel: int) -> Array:
        brightness, settings = self._emit(t, channel), self._settings
        if channel == (2 if settings.fret else 0):
            brightness += settings.bleed_through * self._emit(t, 1)
        scan, shape = self._scan(t, channel), self._shape[1:]
        light = np.stack(
            [render_slice(spots, brightness, shape, self._voxel, self._settings) for spots in scan]
        )
        nuclei = scan[len(scan) // 2].centres[: len(self.names)]
        scenery = np.random.default_rng([self._seed, t, 0, 2])
        view = self.channel_map if channel == len(self._cameras) - 1 else IDENTITY
        light = add_clutter(light, nuclei, self._voxel, self._settings, view, scenery)
        noise = np.random.default_rng([self._seed, t, channel, 1])
        return self._cameras[channel].expose(light, noise)

    def truth(self, t: int, reach: float = 0.0) -> Points:
        """Return every nucleus whose centre is in view, however dim, as in its nearest slice.

        A centre up to `reach` µm beyond the first or last slice counts as in view.
        """
        scan, nuclei = self._scan(t), np.arange(len(self.names))
        offsets = np.stack([spots.offsets[nuclei] for spots in scan])
        nearest = np.abs(offsets).argmin(axis=0)
        centres = np.stack([spots.centres for spots in scan])[nearest, nuclei]
        positions = np.column_stack([centres, nearest * self._voxel.z + offsets[nearest, nuclei]])
        beyond = np.array([0, 0, max(reach - self._voxel.z / 2, 0)])
        from_edge = positions + np.array(self._voxel) / 2 + beyond
        in_view = (from_edge >= 0) & (from_edge < self.recording.extent + 2 * beyond)
        ids = np.flatnonzero(in_view.all(axis=1))

        boxed = np.stack([spots.focus[ids] >= BOX_MIN_FOCUS for spots in scan])
        boxed[nearest[ids], np.arange(len(ids))] = True
        neuron, slices = np.nonzero(boxed.T)
        boxes = np.stack([spots.boxes for spots in scan])[slices, ids[neuron]]
        regions = Regions(boxes, slices * self._voxel.z, np.ones(len(boxes)), neuron)
        return Points(positions[ids], ids, regions)


class NeuropalWorm:
    """An animal whose nuclei have these centred `positions`, along x, and (N, 3) `colours`."""

    def __init__(
        self, positions: Array, colours: Array, settings: SimulationSettings, seed: int
    ) -> None:
        rng, count = np.random.default_rng(seed), len(positions)
        sigmas = settings.nucleus_sigma * np.exp(rng.normal(0, 0.1, (count, 3)))
        reference = settings.brightness * settings.brightness_range ** rng.uniform(-0.5, 0.5, count)
        glow = colours - colours.min(axis=0)
        self._colours = 3 * settings.brightness * glow / np.percentile(glow, 90, axis=0)
        brightness = np.array([reference, reference / 2])
        self._animal = Anatomy([""] * count, positions, sigmas, brightness)
        self._settings, self._seed = settings, seed

    def _build(self, animal: Anatomy, volumes: int, seed: int, **changes: object) -> SimulatedWorm:
        settings = self._settings.model_copy(update=changes)
        width, _, depth = 2 * np.abs(animal.positions).max(axis=0) + [30, 0, DEPTH_MARGIN]
        shape = np.ceil([depth, width, width] / np.array(settings.voxel_size[::-1])).astype(int)
        settings = settings.model_copy(update={"shape": tuple(shape.tolist())})
        return SimulatedWorm(settings, volumes, seed, animal)

    def make_moving(self, volumes: int) -> SimulatedWorm:
        return self._build(self._animal, volumes, self._seed)

    def render_still(self, voxel: tuple[float, float, float]) -> tuple[Array, Points]:
        """Render a (1, 4, Z, Y, X) image of red, green, blue and all nuclei, in a new posture."""
        channels = []
        for index, light in enumerate([*self._colours.T, self._animal.brightness[0]]):
            animal = replace(self._animal, brightness=np.array([light, light]))
            worm = self._build(animal, 4, self._seed + 1000, rate=STILL_RATE, voxel_size=voxel)
            channels.append(worm.recording.read(index, 0))  # each t has noise of its own
        return np.array([channels]), worm.truth(0)


def degrade_points(truths: Sequence[Points], seed: int) -> pd.DataFrame:
    """Build a shuffled points table with a detector's errors, and a volume for each truth."""
    rng, blocks = np.random.default_rng(seed), []
    for t, truth in enumerate(truths):
        found = rng.random(len(truth)) >= MISS_RATE
        beside = truth.positions[rng.random(len(truth)) < SPURIOUS_RATE]
        spurious = beside + rng.normal(0, 4, beside.shape)
        positions = np.vstack([rng.normal(truth.positions[found], POSITION_NOISE), spurious])
        ids = np.append(truth.ids[found], np.full(len(spurious), UNKNOWN))
        blocks.append(rng.permutation(np.column_stack([np.full(len(ids), t), ids, positions])))
    table = pd.DataFrame(np.vstack(blocks).round(3), columns=["t", "id", "x", "y", "z"])
    return table.astype({"t": np.int64, "id": np.int64})
