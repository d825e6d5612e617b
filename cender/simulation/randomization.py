"""A random animal under a random microscope, stored as some lab might store it."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy import ndimage

from cender.core.types import Array, Points, Recording, Regions, VoxelSize
from cender.simulation.optics import Camera
from cender.simulation.settings import ClutterSettings, SimulationSettings
from cender.simulation.worm import SimulatedWorm

MIN_PIXEL, MAX_PIXEL, MIN_Z_STEP, MAX_Z_STEP = 0.15, 0.6, 0.25, 2.0  # µm
OUTER_REACH = 1.5  # µm; a nucleus centred this far beyond the outer slices is plain in them
IN_PLANE = 0.85  # a single plane shows a nucleus within this share of its boxes' half depth


@dataclass(frozen=True)
class SimulatedVolume:
    volume: Array  # (Z, Y, X)
    voxel: VoxelSize
    truth: Points
    traits: dict[str, bool]  # what makes it hard, by which scores can be broken down


@dataclass(frozen=True)
class _Sampler:
    rng: np.random.Generator

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def count(self, probability: float, most: int) -> int:
        return self.chance(probability) * int(self.rng.integers(1, most + 1))


def _sample_settings(base: SimulationSettings, voxel: Array, draw: _Sampler) -> SimulationSettings:
    rng, tail, rate = draw.rng, draw.chance(0.3), draw.log_uniform(1.5, 10)
    # Mostly a narrow field along the animal, which is quicker to render.
    narrow = draw.chance(0.75)
    field = np.array([150, 70, 30] if narrow else [120, 120, 30]) * rng.uniform([0.7, 0.8, 0.7], 1)
    nuclei = (25, 110) if tail else (60, 188) if draw.chance(0.4) else base.nuclei
    # Finer voxels share the same photons.
    photons = float(voxel.prod() / np.prod(base.voxel_size)) ** 0.4
    clutter = ClutterSettings(
        neighbour=draw.chance(0.4) * draw.log_uniform(0.15, 1.5),
        glow=draw.chance(0.35) * draw.log_uniform(0.05, 0.6),
        neurites=draw.count(0.3, 12),
        other_cells=draw.count(0.5, 20),
        debris=draw.count(0.35, 30),
    )
    read_noise = base.camera.read_noise * draw.log_uniform(0.2, 1.5)
    camera = {
        "read_noise": read_noise,
        "row_noise": read_noise * draw.log_uniform(0.03, 0.4),
        "stripe": read_noise * rng.uniform(0, 2),
    }
    changes = {
        "voxel_size": tuple(voxel),
        "shape": tuple(np.rint(field / voxel).astype(int)[::-1].tolist()),
        "heading": rng.integers(2) * 180 + rng.normal(0, 10) if narrow else None,
        "rate": rate,
        "motion": rng.uniform(0, min(1.2, rate / 2.5)),
        "part": "tail" if tail else "head",
        "nuclei": (1, 3) if draw.chance(0.04) else nuclei,
        "cord": draw.count(0.9 if tail else 0.5, 25),
        "nucleus_sigma": base.nucleus_sigma * draw.log_uniform(0.7, 1.3),
        "nucleus_edge": 1 + draw.chance(0.7) * rng.random(),
        "irregularity": draw.chance(0.65) * rng.random(),
        "elongation": 1 + draw.chance(0.8) * rng.uniform(0.1, 0.6),
        "size_range": 1 + draw.chance(0.6) * rng.random(),
        "nucleolus": draw.chance(0.25) * rng.uniform(0.1, 0.6),
        "crowding": draw.chance(0.6) * rng.random(),
        "brightness": base.brightness * photons * draw.log_uniform(0.2, 6),
        "brightness_range": draw.log_uniform(3, 22),
        "blur": (draw.log_uniform(0.15, 0.65), rng.uniform(0.5, 2.0)),
        "blur_tails": draw.chance(0.5) * rng.uniform(0, 0.35),
        "deep_blur": 1 + draw.chance(0.5) * rng.random(),
        "attenuation": draw.log_uniform(14, 120),
        "haze": base.haze * draw.log_uniform(0.2, 3),
        "granules": draw.count(0.7, 120),
        "clutter": clutter,
        "camera": base.camera.model_copy(update=camera),
    }
    return base.model_copy(update=changes)


def _blur(volume: Array, sigma: float, voxel: VoxelSize) -> Array:
    return np.stack([cv2.GaussianBlur(plane, (0, 0), sigma / voxel.x) for plane in volume])


def _degrade(volume: Array, voxel: VoxelSize, draw: _Sampler) -> tuple[Array, dict[str, bool]]:
    """Randomly filter, saturate and quantise a volume. Also return which of these were done."""
    rng, volume = draw.rng, volume.astype(np.float32)
    traits = {"band-passed": draw.chance(0.3), "saturated": draw.chance(0.15)}
    traits["8-bit"] = draw.chance(0.8 if traits["band-passed"] else 0.2)
    traits["few grey levels"] = traits["8-bit"] and draw.chance(0.35)
    if draw.chance(0.15):
        hot = rng.integers(0, volume.shape[1:], (20, 2))
        volume[:, hot[:, 0], hot[:, 1]] += rng.exponential(np.ptp(volume) / 3, len(hot))
    if traits["band-passed"]:
        fine, wide = rng.uniform(0.2, 0.7), draw.log_uniform(1.2, 6)
        volume = _blur(volume, fine, voxel) - _blur(volume, wide, voxel)
        volume = (volume - rng.uniform(0, 0.06) * np.percentile(volume, 99.9)).clip(0)
    elif draw.chance(0.1):
        volume = np.stack([cv2.medianBlur(plane, 3) for plane in volume])
    elif draw.chance(0.1):
        volume = _blur(volume, rng.uniform(0.15, 0.5), voxel)
    elif draw.chance(0.15):
        volume = (volume - np.percentile(volume, rng.uniform(40, 85))).clip(0)
    if draw.chance(0.1):  # as left by registration
        volume = ndimage.gaussian_filter1d(volume, rng.uniform(0.3, 0.9) / voxel.z, axis=0)
    if traits["saturated"]:
        volume = volume.clip(max=np.percentile(volume, 100 - draw.log_uniform(0.02, 0.4)))
    if traits["few grey levels"]:
        floor, bright = np.percentile(volume, [30, 99.9])
        levels = (volume - floor) * draw.log_uniform(12, 60) / (bright - floor or 1)
        volume = (levels + (floor > 0) * rng.uniform(5, 40)).clip(0, 255).astype(np.uint8)
    elif traits["8-bit"]:
        volume = (volume * (rng.uniform(100, 255) / volume.max())).astype(np.uint8)
    return volume, traits


def _keep_slices(truth: Points, kept: range, step: float, blank: int) -> Points:
    """Return the truth of some slices, after `blank` others. A cut nucleus is in the outer one."""
    top, bottom, z = kept[0] * step, kept[-1] * step, truth.positions[:, 2]
    regions = truth.regions or Regions.empty()
    regions = regions[np.isin(np.rint(regions.z / step), kept)]
    shown = np.abs(z - z.clip(top, bottom)) <= max(OUTER_REACH, step / 2)
    shown &= np.isin(np.arange(len(truth)), regions.neuron)
    shift = blank * step - top
    positions = np.column_stack([truth.positions[:, :2], z.clip(top, bottom) + shift])
    return Points(positions, truth.ids, replace(regions, z=regions.z + shift)).select(shown)


def _choose_slices(slices: int, draw: _Sampler) -> tuple[range, bool]:
    """Return the slices that are scanned, and whether they start or end within the animal."""
    if not draw.chance(0.35):
        return range(slices), False
    first, last = (slices * draw.rng.dirichlet([1, 1]) * draw.rng.uniform(0.15, 0.45)).T
    return range(int(first), slices - int(last)), True


def _scan(settings: SimulationSettings, seed: int, draw: _Sampler) -> tuple[Array, Points, bool]:
    """Return a stack, its truth, and whether the outer slices cut the animal."""
    worm = SimulatedWorm(settings, 1, seed)
    volume = worm.recording.read(0, 0)
    kept, is_cut = _choose_slices(len(volume), draw)
    volume = volume[kept.start : kept.stop]
    if blank := draw.chance(0.3 if is_cut else 0.05):  # taken while the objective flies back
        camera = Camera(settings.camera, volume.shape[1:], draw.rng)
        volume = np.vstack([camera.expose(np.zeros_like(volume[:1], np.float32), draw.rng), volume])
    truth = _keep_slices(worm.truth(0, OUTER_REACH), kept, settings.voxel_size[2], blank)
    return volume, truth, is_cut


def _flatten(scene: SimulatedVolume, first: int, last: int) -> SimulatedVolume:
    """Reduce one slice, or the projection of several, to a single plane."""
    truth, step = scene.truth, scene.voxel.z
    regions, z = truth.regions or Regions.empty(), truth.positions[:, 2]
    reach = IN_PLANE * np.bincount(regions.neuron, minlength=len(truth)) * step / 2
    nearest = np.rint(z / step).clip(first, last) * step
    shown = np.abs(z - nearest) <= np.maximum(reach, step / 2)
    kept = regions[shown[regions.neuron] & (np.abs(regions.z - nearest[regions.neuron]) < step / 2)]
    kept = kept[np.argsort(kept.neuron)]
    positions = kept.centres * [1, 1, 0]
    flat = Regions(kept.boxes, 0 * kept.z, kept.score, np.arange(len(kept)))
    volume = scene.volume[first : last + 1].max(axis=0, keepdims=True)
    return replace(scene, volume=volume, truth=Points(positions, truth.ids[kept.neuron], flat))


def _sample_voxel(draw: _Sampler) -> tuple[VoxelSize, Array]:
    """Return the voxel size that is stated, and its ratio to the true one along x, y and z."""
    step = draw.log_uniform(MIN_Z_STEP, 1) if draw.chance(0.2) else draw.rng.uniform(1, MAX_Z_STEP)
    pixel = (
        draw.log_uniform(MIN_PIXEL, 0.25)
        if draw.chance(0.12)
        else draw.log_uniform(0.25, MAX_PIXEL)
    )
    # Animals differ in size, and few labs know their step in depth exactly.
    scale = draw.log_uniform(0.82, 1.25) * np.array([1, 1, draw.log_uniform(0.85, 1.3)])
    return VoxelSize(pixel, pixel, step), scale


def sample_volume(base: SimulationSettings, seed: int) -> SimulatedVolume:
    draw = _Sampler(np.random.default_rng([seed, 1]))
    voxel, scale = _sample_voxel(draw)
    settings = _sample_settings(base, voxel / scale, draw)
    volume, truth, is_cut = _scan(settings, seed, draw)
    volume, traits = _degrade(volume, voxel, draw)
    traits |= {
        "cut by the outer slices": is_cut,
        "tail": settings.part == "tail",
        "second animal": settings.clutter.neighbour > 0,
        "debris": settings.clutter.debris > 0,
        "fine pixels": voxel.x < 0.25,
        "coarse pixels": voxel.x > 0.45,
        "fine steps": voxel.z < 1,
    }
    return SimulatedVolume(volume, voxel, truth.transform(scale), traits)


def sample_recording(base: SimulationSettings, seed: int, volumes: int) -> Recording:
    """The animal and microscope of `sample_volume`, over time and in both channels."""
    draw = _Sampler(np.random.default_rng([seed, 1]))
    voxel, scale = _sample_voxel(draw)
    raw = SimulatedWorm(_sample_settings(base, voxel / scale, draw), volumes, seed).recording
    kept, _ = _choose_slices(raw.shape[2], draw)

    def read(t: int, channel: int) -> Array:
        same_steps = _Sampler(np.random.default_rng([seed, 3]))
        return _degrade(raw.read(t, channel)[kept.start : kept.stop], voxel, same_steps)[0]

    shape = (*raw.shape[:2], len(kept), *raw.shape[3:])
    return replace(raw, shape=shape, voxel_size=voxel, read=read)


def sample_plane(scene: SimulatedVolume, seed: int) -> SimulatedVolume:
    draw, slices = _Sampler(np.random.default_rng([seed, 2])), len(scene.volume)
    middle = int(slices * draw.rng.uniform(0.2, 0.8))
    reach = draw.chance(0.25) * round(draw.rng.uniform(1, 6) / scene.voxel.z)
    return _flatten(scene, max(middle - reach, 0), min(middle + reach, slices - 1))
