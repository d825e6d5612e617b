"""A whole simulated recording. Any volume can be rendered on its own, and always the same."""

import numpy as np

from cender.core.types import Array, Points, Recording, Regions, VoxelSize
from cender.geometry.affine import IDENTITY, applied
from cender.simulation.activity import calcium
from cender.simulation.anatomy import Animal, draw_animal
from cender.simulation.camera import Camera
from cender.simulation.clutter import with_clutter
from cender.simulation.motion import Crawl
from cender.simulation.optics import BOX_MIN_FOCUS, Spots, render_slice, spots_in_slice
from cender.simulation.restraint import Restraint
from cender.simulation.settings import SimulationSettings

FIELD_OF_VIEW = (153.6, 153.6, 27.0)
SCAN_SHARE = 0.9  # of a volume's period; the objective flies back in the rest


def _default_shape(voxel: VoxelSize) -> tuple[int, int, int]:
    x, y, z = (max(round(span / step), 1) for span, step in zip(FIELD_OF_VIEW, voxel, strict=True))
    return z, min(y, 1024), min(x, 1024)


class SimulatedWorm:
    def __init__(
        self, settings: SimulationSettings, volumes: int, seed: int, animal: Animal | None = None
    ) -> None:
        self._settings, self._seed = settings, seed
        self._voxel = VoxelSize(*settings.voxel_size)
        self._shape = settings.shape or _default_shape(self._voxel)
        self._middle = (np.array(self._shape[::-1]) - 1) * self._voxel / 2
        anatomy, motion, activity, camera = np.random.default_rng(seed).spawn(4)
        self._animal = animal or draw_animal(settings, anatomy)
        moving = Restraint if settings.restrained else Crawl
        self._crawl = moving(self._animal.positions, settings.motion, motion, settings.heading)
        self._cameras = [Camera(settings.camera, self._shape[1:], camera) for _ in range(2)]
        self.names = self._animal.names
        self.activity = settings.activity * calcium(
            volumes, len(self.names), settings.rate, activity
        )
        self.recording = Recording(
            f"simulated animal {seed}",
            (volumes, 2, *self._shape),
            self._voxel,
            self._render,
            rate=settings.rate,
        )

    @property
    def channel_map(self) -> Array:
        """(3, 4): where the activity channel shows what the reference channel has at x, y, z."""
        error = self._settings.misalignment
        cos, sin = np.cos(np.radians(error.rotation)), np.sin(np.radians(error.rotation))
        linear = np.eye(3)
        linear[:2, :2] = error.magnification * np.array([[cos, -sin], [sin, cos]])
        return np.column_stack([linear, self._middle - linear @ self._middle + error.shift])

    def _scan(self, t: int, channel: int = 0) -> list[Spots]:
        """Slices are taken one after another, and the animal moves in between."""
        scan = []
        for index in range(self._shape[0]):
            time = (t + SCAN_SHARE * index / self._shape[0]) / self._settings.rate
            positions, directions = self._crawl(time)
            positions = positions + self._middle
            if channel == 1:
                positions = applied(self.channel_map, positions)
                directions = directions + np.radians(self._settings.misalignment.rotation)
            z, sigmas = index * self._voxel.z, self._animal.sigmas
            scan.append(spots_in_slice(positions, directions, sigmas, z, self._settings))
        return scan

    def _render(self, t: int, channel: int) -> Array:
        brightness = self._animal.brightness[channel].copy()
        if channel == 1:
            brightness[: len(self.names)] *= 1 + self.activity[t]
        minutes = t / self._settings.rate / 60
        # The green indicator fades a little more slowly than the red reference.
        brightness *= (1 - self._settings.bleaching) ** (minutes * (1, 0.8)[channel])
        scan, shape = self._scan(t, channel), self._shape[1:]
        light = np.stack(
            [render_slice(spots, brightness, shape, self._voxel, self._settings) for spots in scan]
        )
        nuclei = scan[len(scan) // 2].centres[: len(self.names)]
        scenery = np.random.default_rng([self._seed, t, 0, 2])
        view = self.channel_map if channel else IDENTITY
        light = with_clutter(light, nuclei, self._voxel, self._settings, view, scenery)
        noise = np.random.default_rng([self._seed, t, channel, 1])
        return self._cameras[channel].expose(light, noise)

    def truth(self, t: int) -> Points:
        """Every nucleus whose centre is in view, however dim, where its nearest slice saw it."""
        scan, nuclei = self._scan(t), np.arange(len(self.names))
        offsets = np.stack([spots.offsets[nuclei] for spots in scan])
        nearest = np.abs(offsets).argmin(axis=0)
        centres = np.stack([spots.centres for spots in scan])[nearest, nuclei]
        positions = np.column_stack([centres, nearest * self._voxel.z + offsets[nearest, nuclei]])
        from_edge = positions + np.array(self._voxel) / 2
        ids = np.flatnonzero(((from_edge >= 0) & (from_edge < self.recording.extent)).all(axis=1))

        boxed = np.stack([spots.focus[ids] >= BOX_MIN_FOCUS for spots in scan])
        boxed[nearest[ids], np.arange(len(ids))] = True
        neuron, slices = np.nonzero(boxed.T)
        boxes = np.stack([spots.boxes for spots in scan])[slices, ids[neuron]]
        regions = Regions(boxes, slices * self._voxel.z, np.ones(len(boxes)), neuron)
        return Points(positions[ids], ids, regions)
