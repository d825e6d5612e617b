"""A 2D movie of the ventral cord of a crawling animal, seen whole at low magnification."""

import cv2
import numpy as np

from cender.core.types import Array, Points, Recording, VoxelSize
from cender.simulation.animal import simulate_calcium
from cender.simulation.locomotion import ARC, Locomotion
from cender.simulation.motion import SmoothNoise
from cender.simulation.optics import Camera, Spots, project_to_slice, render_slice
from cender.simulation.settings import SimulationSettings

SPAN = 560.0  # from the first neuron to the last
MIN_GAP = 11.0
CORD_OFFSET = 22.0  # from the midline to the cord
RADIUS = 28.0
MARKER, GLOW, NEURITE = 2.0, 0.2, 0.5  # brightness / that of a typical neuron's indicator at rest
FULL_BEND = 0.008  # the curvature, per µm, at which a bend drives a neuron fully
LEAD_SECONDS = 0.3  # by which that drive comes before the bend
TYPICAL_DEFOCUS = 5.0  # µm by which the cord is typically out of focus
WIDE_FIELD = {"blur": (1.5, 5.0), "blur_tails": 0.3, "haze": 1.2, "attenuation": np.inf}
GLOW_STEP = 8.0  # µm between the samples of the body's glow


def _sample_neurons(count: int, rng: np.random.Generator) -> Array:
    """Sample (N, 3) unevenly spaced positions in the straight animal, with some close pairs."""
    gaps = MIN_GAP + (SPAN - MIN_GAP * (count - 1)) * rng.dirichlet(np.full(count - 1, 1.3))
    along = np.r_[0, np.cumsum(gaps)] - SPAN / 2
    return np.column_stack([along, rng.normal(CORD_OFFSET, 1, count), rng.normal(0, 1, count)])


class SimulatedCord:
    """Channel 0 is a steady marker and channel 1 the calcium indicator. Ids run nose to tail."""

    def __init__(self, settings: SimulationSettings, frames: int, seed: int) -> None:
        movie = self._movie = settings.movie
        self._optics, self._seed = settings.model_copy(update=WIDE_FIELD), seed
        self._voxel = VoxelSize(movie.pixel, movie.pixel, 1.0)
        self._shape = (min(round(movie.field / movie.pixel), 2048),) * 2
        anatomy, motion, activity, camera = np.random.default_rng(seed).spawn(4)

        count, granules = movie.neurons, movie.granules
        gut = anatomy.uniform([-350, -14, -8], [420, 14, 8], (granules, 3))
        self._positions = np.vstack([_sample_neurons(count, anatomy), gut])
        sigmas = np.repeat([[2.6, 1.7, 1.7], [1.2, 1.2, 1.2]], [count, granules], axis=0)
        self._sigmas = sigmas * np.exp(anatomy.normal(0, 0.15, sigmas.shape))
        typical = movie.brightness * np.repeat([1, 0.5], [count, granules])
        self._brightness = typical * np.exp(anatomy.normal(0, 0.4, (2, count + granules)))
        self._brightness[0, :count] *= MARKER
        self._focus = SmoothNoise(anatomy, 1.5, 6)
        self._jitter = SmoothNoise(anatomy, 0.6, len(sigmas), 3)
        self._cameras = [Camera(settings.camera, self._shape, camera) for _ in range(2)]

        lead = round(LEAD_SECONDS * movie.rate)
        self.locomotion = Locomotion(movie, frames + lead, motion)
        along = self._positions[:count, 0]
        bends = np.array([self.locomotion.get_curvature(along, t) for t in range(frames + lead)])
        self.curvature = bends[:frames]  # (T, N) of the body's midline beside each neuron
        drive = (-bends[lead:] / FULL_BEND).clip(0, 1)  # of dorsal bends
        calcium = simulate_calcium(frames, count, movie.rate, activity)
        self.activity = settings.activity * (calcium + drive)
        shape = (frames, 2, 1, *self._shape)
        self.recording = Recording(
            f"simulated cord {seed}", shape, self._voxel, self._render, rate=movie.rate
        )

    def _to_view(self, body: Array, t: int) -> tuple[Array, Array]:
        positions, directions = self.locomotion.bend_points(body, t)
        positions[:, :2] += (self._shape[0] - 1) * self._movie.pixel / 2
        return positions, directions

    def _project(self, t: int) -> Spots:
        time = t / self._movie.rate
        body = self._positions + 0.6 * self._jitter(time)
        depths = TYPICAL_DEFOCUS * self._movie.defocus * self._focus(time)
        body[:, 2] += np.interp(body[:, 0], np.linspace(-SPAN, SPAN, len(depths)) / 2, depths)
        return project_to_slice(*self._to_view(body, t), self._sigmas, 0, self._optics)

    def _render_glow(self, t: int) -> Array:
        """Render the (Y, X) light of the body, and of the neurites that join the neurons."""

        def outline(along: Array, across: Array, pixel: float) -> list[Array]:
            body = np.column_stack([along, across, np.zeros(len(along))])
            pixels = (self._to_view(body, t)[0][:, :2] + self._movie.pixel / 2) / pixel - 0.5
            return [np.rint(16 * pixels).astype(np.int32)]

        cells = round(self._shape[0] * self._movie.pixel / GLOW_STEP)
        body, neurite = np.zeros((cells, cells), np.uint8), np.zeros(self._shape, np.uint8)
        radii = RADIUS * np.sqrt(1 - (ARC / ARC[-1]) ** 4)
        coarse = self._shape[0] * self._movie.pixel / cells
        skin = outline(np.r_[ARC, ARC[::-1]], np.r_[radii, -radii[::-1]], coarse)
        cv2.fillPoly(body, skin, [255], cv2.LINE_AA, shift=4)
        cord = outline(ARC[15:-15], np.full(len(ARC) - 30, CORD_OFFSET), self._movie.pixel)
        cv2.polylines(neurite, cord, False, [255], 1, cv2.LINE_AA, shift=4)
        thin = cv2.GaussianBlur(neurite.astype(np.float32), (0, 0), 2 / self._movie.pixel)
        wide = cv2.resize(body.astype(np.float32), self._shape)
        return (GLOW * wide + NEURITE * self._movie.pixel / 2 * thin) * self._movie.brightness / 255

    def _render(self, t: int, channel: int) -> Array:
        brightness = self._brightness[channel].copy()
        if channel == 1:
            brightness[: self._movie.neurons] *= 1 + self.activity[t]
        light = render_slice(self._project(t), brightness, self._shape, self._voxel, self._optics)
        noise = np.random.default_rng([self._seed, t, channel, 1])
        return self._cameras[channel].expose((light + self._render_glow(t))[None], noise)

    def truth(self, t: int) -> Points:
        """Return every neuron whose centre is in view, however dim."""
        centres = self._project(t).centres[: self._movie.neurons]
        from_edge = centres + self._movie.pixel / 2
        in_view = np.asarray(((from_edge >= 0) & (from_edge < self.recording.extent[:2])).all(1))
        return Points(np.pad(centres, [(0, 0), (0, 1)]), np.arange(len(centres))).select(in_view)
