"""Random patches of labelled volumes, and the network's targets for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from cender.core.types import Array, Regions
from cender.detection.dense.cutout import MAX_Z_STEP, PIXEL, Cutout, cut_out
from cender.detection.dense.network import CELL, UNIT_SIZE
from cender.detection.dense.votes import typical_nucleus
from cender.detection.extents import measure_sizes, measure_slopes
from cender.detection.labelled import LabelledVolume
from cender.detection.rehearsal import REHEARSED_SHARE
from cender.simulation.randomization import OUTER_REACH
from cender.training.data import VolumeBatch, draw_generator

PATCH_SIDE = 72  # pixels
PATCH_DEPTHS = (1, 2, 4, 8, 12)  # slices; few, so that patches can be stacked
MAX_ZOOM = 0.25  # as a logarithm; few labs know their voxel size exactly
CORNERS = np.array(list(product((0, 1), repeat=3)))  # offsets to the eight cells around a point


@dataclass(frozen=True)
class TrainingVolume(VolumeBatch):
    cutout: Cutout
    positions: Array  # (N, 3) of every nucleus, µm
    sizes: Array  # (N, 2) width and depth, µm
    slopes: Array  # (N, 2) in x and y for each µm of depth; NaN where unknown
    background_weight: float = 1.0  # below 1 where nuclei may have gone unlabelled

    @cached_property
    def typical(self) -> Array:
        brightness = self.cutout.at(self.cutout.in_image(self.positions))
        return typical_nucleus(self.sizes, brightness, np.ones(len(brightness)))


def make_example(labelled: LabelledVolume) -> TrainingVolume:
    volume, voxel, truth = labelled.volume, labelled.voxel, labelled.truth
    cutout, regions = cut_out(volume, voxel, labelled.hull), truth.regions or Regions.empty()
    # A single plane shows no depth.
    sizes = measure_sizes(regions, len(truth), voxel.z if len(volume) > 1 else UNIT_SIZE[1])
    cutout = replace(cutout, image=cutout.image.astype(np.float16))
    slopes = measure_slopes(regions, len(truth))
    return TrainingVolume(cutout, truth.positions, sizes, slopes, labelled.background_weight)


@dataclass(frozen=True)
class Patch:
    image: Array  # (Z, Y, X)
    z_step: float
    centres: Array  # (N, 3) column, row and slice of the nuclei in it
    sizes: Array  # (N, 2) width and depth, µm
    slopes: Array  # (N, 2) µm per slice, along the columns and rows
    typical: Array  # the whole animal's `typical_nucleus`
    background_weight: float = 1.0


def keep_in_view(centres: Array, image: Array, z_step: float) -> tuple[Array, Array]:
    """Return the columns, rows and slices that the (Z, Y, X) image shows, and which those are.

    A nucleus that is cut by the first or last slice is put in that slice.
    """
    last, reach = np.array(image.shape[::-1]) - 1, np.array([0.5, 0.5, 0.5])
    if len(image) > 1:
        reach[2] = max(OUTER_REACH / z_step, 0.5)
    shown = ((centres >= -reach) & (centres < last + reach)).all(axis=1)
    return centres[shown].clip([-0.5, -0.5, 0], last + np.array([0.5, 0.5, 0])), shown


def _random_transform(rng: np.random.Generator) -> Array:
    """Draw a flip, zoom and rotation. Half are quarter turns, which do not blur the noise."""
    exact = rng.random() < 0.5
    angle = rng.integers(4) * np.pi / 2 if exact else rng.uniform(0, 2 * np.pi)
    stretch = np.exp(rng.uniform(-MAX_ZOOM, MAX_ZOOM) + rng.uniform(-0.08, 0.08, 2)) ** (not exact)
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin], [sin, cos]]) * stretch * [1, rng.choice([-1, 1])]


def _random_camera_faults(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw a bright stripe at any angle, and noise that is stronger on it."""
    rows, columns = np.indices(shape[1:]) - PATCH_SIDE / 2
    angle, offset, width = rng.uniform([0, -PATCH_SIDE / 3, 2], [np.pi, PATCH_SIDE / 3, 8])
    distance = columns * np.cos(angle) + rows * np.sin(angle) - offset
    stripe = np.exp(-((distance / width) ** 2) / 2)
    white = rng.normal(size=(len(rows) * shape[0], PATCH_SIDE))
    speckle = cv2.GaussianBlur(white, (3, 3), rng.uniform(0.3, 0.9))
    noise = rng.uniform(0, 0.09) * (1 + 0.6 * stripe) * (speckle / speckle.std()).reshape(shape)
    return (rng.uniform(0, 0.6) * stripe + noise).astype(np.float32)


def random_patch(example: TrainingVolume, rng: np.random.Generator) -> Patch:
    image, centres = example.cutout.image, example.cutout.in_image(example.positions)
    depths = [depth for depth in PATCH_DEPTHS if depth <= len(image)]
    if example.cutout.slices_apart:
        depths = [1]
    depth = depths[-1] if rng.random() < 0.93 else int(rng.choice(depths[1:] or depths))
    if len(centres) and rng.random() < 0.55:
        middle = centres[rng.integers(len(centres))]
    else:  # somewhere bright, which is where the clutter is
        candidates = rng.uniform(0, image.shape[::-1], (rng.choice([1, 20, 100]), 3))
        middle = candidates[example.cutout.at(candidates).argmax()]
    middle = middle + rng.uniform(-1, 1, 3) * [24, 24, 4]
    size = np.array(image.shape[:0:-1])
    inset = np.minimum(size / 2, PATCH_SIDE / 3)
    centre = np.rint(middle[:2].clip(inset, size - inset))
    first = int(np.clip(round(middle[2] - depth / 2), 0, len(image) - depth))

    transform = _random_transform(rng)
    zoom = abs(np.linalg.det(transform)) ** 0.5
    affine = np.column_stack([transform, PATCH_SIDE // 2 - transform @ centre])
    planes = image[first : first + depth].astype(np.float32)
    patch = np.stack([cv2.warpAffine(plane, affine, (PATCH_SIDE, PATCH_SIDE)) for plane in planes])
    centres = np.column_stack([centres[:, :2] @ transform.T + affine[:, 2], centres[:, 2] - first])
    slopes = example.slopes @ (transform @ np.linalg.inv(example.cutout.slope_map)).T
    if rng.random() < 0.5:
        patch, centres[:, 2], slopes = patch[::-1], depth - 1 - centres[:, 2], -slopes
    centres, shown = keep_in_view(centres, patch, z_step := example.cutout.z_step)
    if rng.random() < (0.08 if depth > 1 else 0.25):
        patch = patch + _random_camera_faults(patch.shape, rng)
    gain, deepen = np.float32(np.exp(rng.normal(0, 0.2))), 1.0
    if depth > 1 and rng.random() < 0.5:
        deepen = min(np.exp(rng.uniform(-MAX_ZOOM, MAX_ZOOM)), MAX_Z_STEP / z_step)
    # In detection, the typical nucleus is only an estimate.
    error = np.exp(rng.normal(0, [0.025, 0.05, 0.2, 0.015]))
    typical = example.typical * [zoom, deepen, gain, 1] * error
    nuclei = centres, example.sizes[shown] * [zoom, deepen], slopes[shown]
    return Patch(patch * gain, z_step * deepen, *nuclei, typical, example.background_weight)


def vote_targets(patches: Sequence[Patch]) -> tuple[Array, ...]:
    """Share each nucleus's one vote among the eight cells around it, the nearest getting most.

    Returns, for each share, its cell's flat index in the stacked patches, its weight, the
    offset in µm and log sizes that the cell should give, and its slope.
    """
    owner = np.repeat(np.arange(len(patches)), [len(patch.centres) for patch in patches])
    cell = np.array([CELL, CELL, 1])
    grid = patches[0].image.shape[::-1] // cell
    centres = (np.vstack([patch.centres for patch in patches]) - (cell - 1) / 2) / cell
    clipped = centres.clip(0, grid - 1)[:, None]
    cells = np.floor(clipped).astype(int) + CORNERS
    weights = (1 - np.abs(clipped - cells)).prod(axis=2)
    nucleus, corner = np.nonzero(weights > 1e-3)
    cells, owner = cells[nucleus, corner], owner[nucleus]
    steps = np.array([[CELL * PIXEL, CELL * PIXEL, patch.z_step] for patch in patches])
    offsets = (centres[nucleus] - cells) * steps[owner]
    sizes = np.vstack([patch.sizes for patch in patches])[nucleus]
    index = np.ravel_multi_index((owner, *cells.T[::-1]), (len(patches), *grid[::-1]))
    targets = np.hstack([offsets, np.log(sizes / UNIT_SIZE)])
    slopes = np.vstack([patch.slopes for patch in patches])[nucleus]
    return index, *(v.astype(np.float32) for v in (weights[nucleus, corner], targets, slopes))


class PatchStack(NamedTuple):
    """Patches of one depth, with a row in each of the last four for each share of a vote."""

    images: Tensor  # (N, Z, Y, X)
    z_steps: Tensor  # (N,)
    typical: Tensor  # (N, 4) each animal's `typical_nucleus`
    background_weights: Tensor  # (N,)
    cells: Tensor
    shares: Tensor
    targets: Tensor
    slopes: Tensor


def stack_patches(patches: Sequence[Patch]) -> PatchStack:
    columns = zip(
        *((p.image, p.z_step, p.typical, p.background_weight) for p in patches), strict=True
    )
    inputs = (torch.as_tensor(np.stack(column), dtype=torch.float32) for column in columns)
    return PatchStack(*inputs, *map(torch.from_numpy, vote_targets(patches)))


class RandomPatches(Dataset[Any]):
    """An epoch of `count` patches, drawn anew each time. A batch is a `PatchStack` for each depth.

    If some volumes are single planes, each batch has as many patches of those as of the others.
    Any `rehearsed` volumes give a third of the patches.
    """

    def __init__(
        self,
        volumes: Sequence[TrainingVolume],
        count: int,
        rehearsed: Sequence[TrainingVolume] = (),
    ) -> None:
        self._count, self._kinds = count, []
        for flat in (False, True):
            own, others = (
                [v for v in group if bool(v.cutout.slices_apart) == flat]
                for group in (volumes, rehearsed)
            )
            if own:
                self._kinds.append((own, others or own))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: int) -> list[PatchStack]:
        return self.__getitems__([row])

    def __getitems__(self, rows: list[int]) -> list[PatchStack]:
        rng = draw_generator()
        sources = [
            others if rng.random() < REHEARSED_SHARE else own
            for own, others in self._kinds
            for _ in rows
        ]
        patches = [random_patch(volumes[rng.integers(len(volumes))], rng) for volumes in sources]
        depths = sorted({len(patch.image) for patch in patches})
        return [stack_patches([p for p in patches if len(p.image) == depth]) for depth in depths]
