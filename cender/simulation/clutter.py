"""Light that comes from no nucleus: a second animal, the body's own glow, and debris."""

import cv2
import numpy as np
from scipy import ndimage

from cender.core.types import Array, VoxelSize
from cender.geometry.affine import IDENTITY, apply_affine
from cender.simulation.optics import project_to_slice, render_slice
from cender.simulation.settings import SimulationSettings

GRAIN = np.array([1.5, 0.6, 0.6])  # µm between the samples of a texture, along z, y and x


def _make_texture(shape: tuple[int, ...], sigmas: list[float], rng: np.random.Generator) -> Array:
    """Make smooth noise of unit variance, sampled every GRAIN."""
    z, y, x = np.divide(sigmas, GRAIN)
    noise = ndimage.gaussian_filter1d(rng.standard_normal(shape, np.float32), z, axis=0, truncate=3)
    smooth = np.stack([cv2.GaussianBlur(plane, (0, 0), x, sigmaY=y) for plane in noise])
    return smooth / smooth.std()


def _resample(texture: Array, u: Array, v: Array, depths: Array) -> Array:
    """Interpolate a texture at the (Y, X) coordinates u and v and the slices' depths, in µm."""
    columns, rows = (u / GRAIN[2]).astype(np.float32), (v / GRAIN[1]).astype(np.float32)
    planes = np.stack([cv2.remap(plane, columns, rows, cv2.INTER_LINEAR) for plane in texture])
    above, share = np.divmod(depths / GRAIN[0], 1)
    pairs = zip(above.astype(int), share, strict=True)
    return np.stack([cv2.addWeighted(planes[i], 1 - w, planes[i + 1], w, 0) for i, w in pairs])


def _make_body(
    length: float, radius: float, depth: float, blur: float, mottle: float, rng: np.random.Generator
) -> Array:
    """Make a straight autofluorescent tube of brightness about 1, with spots, streaks and skin."""
    shape = tuple((np.array([depth, 2 * radius + 12, length]) / GRAIN).astype(int) + 2)
    z, v = np.ogrid[: shape[0], : shape[1]]
    z = z * GRAIN[0] - depth * rng.uniform(0.2, 0.8)
    inside = radius - np.hypot(z * rng.uniform(1, 1.8), v * GRAIN[1] - radius - 6)[..., None]
    skin = rng.uniform(0, 2.5) * np.exp(-((inside / rng.uniform(1, 2.5)) ** 2))
    size = rng.uniform(0.6, 1.6)
    spots = _make_texture(shape, [blur + size, size, size * rng.uniform(1, 2)], rng)
    streaks = _make_texture(shape, [blur + 1, rng.uniform(0.6, 2), rng.uniform(4, 15)], rng)
    outline = (1 / (1 + np.exp(-inside)) + mottle * skin).astype(np.float32)
    patches = _make_texture((1, *shape[1:]), [1, 4, 7], rng)
    weights = (mottle * rng.uniform(0.1, 0.55, 3)).astype(np.float32)
    return outline * np.exp(weights[0] * spots + weights[1] * streaks + weights[2] * patches) / 2


def _make_organs(body: Array, blur: float, rng: np.random.Generator) -> Array:
    """Make crowded lumps and spindles of muscle, which are hard to tell from a ganglion."""

    def make_peaks(sigmas: list[float], above: float) -> Array:
        return (_make_texture(body.shape, sigmas, rng) - above).clip(0)

    size = rng.uniform(0.6, 1.3)
    lumps = make_peaks([blur + size / 2, size, size * rng.uniform(1, 1.5)], rng.uniform(0.3, 1.6))
    crowded = 0.3 + make_peaks([6, 7, 12], -0.3)
    spindles = make_peaks(
        [blur + 2, rng.uniform(0.8, 1.8), rng.uniform(4, 10)], rng.uniform(1.5, 2.5)
    )
    inside = np.minimum(2 * body, 1)
    return inside * (rng.uniform(0, 0.6) * lumps * crowded + rng.uniform(0, 2.5) * spindles)


def _make_cells(body: Array, blur: float, rng: np.random.Generator) -> Array:
    """Make the nuclei of skin and muscle, which differ from neurons mostly by where they lie."""
    cells = np.zeros_like(body)
    for longest in (1.3, 2.5):
        count = rng.poisson(body[0].size * GRAIN[1:].prod() * rng.uniform(0, 0.01))
        seeds = np.zeros_like(body)
        seeds[tuple(rng.integers(0, body.shape, (count, 3)).T)] = rng.lognormal(0, 0.5, count)
        width = rng.uniform(0.8, 1.3)
        sigmas = np.array([np.hypot(blur, width), width, width * rng.uniform(1, longest)]) / GRAIN
        cells += ndimage.gaussian_filter(seeds, sigmas, truncate=3) * (15.7 * sigmas.prod())
    return rng.uniform(0.3, 1.5) * np.minimum(2 * body, 1) * cells


def _to_body_axes(nuclei: Array, x: Array, y: Array, turn: float) -> tuple[Array, Array, float]:
    """Return each pixel's position along and across the animal, and its nuclei's half width."""
    centre = nuclei.mean(axis=0) @ [1, 1j]
    offsets = nuclei @ [1, 1j] - centre
    unturn = np.exp(-1j * (np.angle((offsets**2).sum()) / 2 + turn))
    place = (x + 1j * y - centre) * unturn
    return place.real, place.imag, np.percentile((offsets * unturn).imag, 95)


def _render_debris(
    shape: tuple[int, ...],
    voxel: VoxelSize,
    settings: SimulationSettings,
    view: Array,
    rng: np.random.Generator,
) -> Array:
    """Render specks that are smaller than any nucleus, and lumps that are larger than any."""
    count = settings.clutter.debris
    positions = apply_affine(view, rng.random((count, 3)) * shape[::-1] * voxel)
    lump = rng.random((count, 1)) < 0.25
    sigmas = np.where(lump, rng.uniform(2, 4, (count, 3)), rng.uniform(0.05, 0.3, (count, 3)))
    brightness = settings.brightness * np.exp(rng.normal(0, 1.1, count))
    directions = rng.uniform(0, np.pi, count)
    clear = settings.model_copy(update={"haze": 0.0, "attenuation": np.inf, "nucleolus": 0.0})
    depths = np.arange(shape[0]) * voxel.z
    scan = (project_to_slice(positions, directions, sigmas, z, clear) for z in depths)
    return np.stack([render_slice(spots, brightness, shape[1:], voxel, clear) for spots in scan])


def add_clutter(
    light: Array,
    nuclei: Array,
    voxel: VoxelSize,
    settings: SimulationSettings,
    view: Array,
    rng: np.random.Generator,
) -> Array:
    """Add uneven brightness and clutter to (Z, Y, X) light, given the nuclei's x and y in it.

    `view` maps the scene to this channel; it may rotate only about z.
    """
    clutter, slices = settings.clutter, len(light)
    x, y = np.meshgrid(np.arange(light.shape[2]) * voxel.x, np.arange(light.shape[1]) * voxel.y)
    depth, length = slices * voxel.z, np.hypot(x.max(), y.max()) + 40
    shape = tuple((np.array([depth, y.max(), x.max()]) / GRAIN).astype(int) + 2)
    depths = np.arange(slices) * voxel.z
    if not np.array_equal(view, IDENTITY):
        back, shift = np.linalg.inv(view[:2, :2]), view[:2, 3]
        x, y = np.tensordot(back, [x - shift[0], y - shift[1]], 1)
        nuclei, depths = (nuclei - shift) @ back.T, (depths - view[2, 3]).clip(0, depth)
    if settings.irregularity:
        lumps = _resample(_make_texture(shape, [1.8, 0.7, 0.7], rng), x, y, depths)
        light = light * np.exp(0.14 * settings.irregularity * lumps)
    if clutter.glow:
        along, across, _ = _to_body_axes(nuclei, x, y, 0)
        radius = rng.uniform(15, 24)
        body = _make_body(length, radius, depth, settings.blur[1], rng.uniform(0.1, 0.6), rng)
        glow = _resample(body, along + length / 2, across + radius + 6, depths)
        light = light + clutter.glow * settings.brightness * glow
    if clutter.neighbour:
        turn = rng.integers(2) * np.pi + rng.normal(0, 0.2)
        along, across, reach = _to_body_axes(nuclei, x, y, turn)
        across = across - reach - rng.uniform(-3, 6) - rng.uniform(0, 0.004) * along**2
        body = _make_body(length, rng.uniform(15, 35), depth, settings.blur[1], 1, rng)
        tissue = body * rng.uniform(0.3, 1) + _make_organs(body, settings.blur[1], rng)
        # In half of the animals the tissue is faint, and the cells stand out like nuclei.
        body = tissue * min(10 ** rng.uniform(-1, 1), 1) + _make_cells(body, settings.blur[1], rng)
        other = _resample(body, along + length / 2, across, depths)
        light = light + clutter.neighbour * settings.brightness * other
    if clutter.debris:
        light = light + _render_debris(light.shape, voxel, settings, view, rng)
    return light
