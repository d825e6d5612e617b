"""Random patches of labelled volumes, and the network's targets for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor, distributed
from torch.utils.data import Dataset

from cender.core.types import Array
from cender.detection.dense.cutout import PIXEL, Cutout
from cender.detection.dense.network import CELL, UNIT_SIZE
from cender.detection.dense.votes import typical_nucleus
from cender.training.data import VolumeBatch

PATCH_SIDE = 72  # pixels
PATCH_DEPTHS = (1, 2, 4, 8, 12)  # slices; few, so that patches can be stacked
CORNERS = np.array(list(product((0, 1), repeat=3)))  # offsets to the eight cells around a point


@dataclass(frozen=True)
class TrainingVolume(VolumeBatch):
    cutout: Cutout
    positions: Array  # (N, 3) of every nucleus, µm
    sizes: Array  # (N, 2) width and depth, µm
    background_weight: float = 1.0  # below 1 where nuclei may have gone unlabelled

    @cached_property
    def typical(self) -> Array:
        brightness = self.cutout.at(self.cutout.in_image(self.positions))
        return typical_nucleus(self.sizes, brightness, np.ones(len(brightness)))


@dataclass(frozen=True)
class Patch:
    image: Array  # (Z, Y, X)
    z_step: float
    centres: Array  # (N, 3) column, row and slice of the nuclei in it
    sizes: Array  # (N, 2) width and depth, µm
    typical: Array  # the whole animal's `typical_nucleus`
    background_weight: float = 1.0


def within_image(centres: Array, image: Array) -> Array:
    """Whether each column, row and slice lies in a voxel of the (Z, Y, X) image."""
    return ((centres >= -0.5) & (centres < np.array(image.shape[::-1]) - 0.5)).all(axis=1)


def _random_transform(rng: np.random.Generator) -> Array:
    """Draw a flip, stretch and rotation. Half are quarter turns, which do not blur the noise."""
    exact = rng.random() < 0.5
    angle = rng.integers(4) * np.pi / 2 if exact else rng.uniform(0, 2 * np.pi)
    stretch = np.ones(2) if exact else np.exp(rng.uniform(-0.1, 0.15, 2))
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
    if rng.random() < 0.5:
        patch, centres[:, 2] = patch[::-1], depth - 1 - centres[:, 2]
    inside = within_image(centres, patch)
    if rng.random() < (0.08 if depth > 1 else 0.25):
        patch = patch + _random_camera_faults(patch.shape, rng)
    gain = np.float32(np.exp(rng.normal(0, 0.2)))
    sizes, z_step = example.sizes[inside] * [zoom, 1], example.cutout.z_step
    # In detection, the typical nucleus is only an estimate.
    error = np.exp(rng.normal(0, [0.025, 0.05, 0.2, 0.015]))
    typical = example.typical * [zoom, 1, gain, 1] * error
    return Patch(patch * gain, z_step, centres[inside], sizes, typical, example.background_weight)


def vote_targets(patches: Sequence[Patch]) -> tuple[Array, Array, Array]:
    """Share each nucleus's one vote among the eight cells around it, the nearest getting most.

    Returns, for each share, its cell's flat index in the stacked patches, its weight, and the
    offset in µm and log sizes that the cell should give.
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
    return index, weights[nucleus, corner].astype(np.float32), targets.astype(np.float32)


class PatchStack(NamedTuple):
    """Patches of one depth, with a row in `cells`, `shares` and `targets` for each vote's share."""

    images: Tensor  # (N, Z, Y, X)
    z_steps: Tensor  # (N,)
    typical: Tensor  # (N, 4) each animal's `typical_nucleus`
    background_weights: Tensor  # (N,)
    cells: Tensor
    shares: Tensor
    targets: Tensor


def stack_patches(patches: Sequence[Patch]) -> PatchStack:
    columns = zip(
        *((p.image, p.z_step, p.typical, p.background_weight) for p in patches), strict=True
    )
    inputs = (torch.as_tensor(np.stack(column), dtype=torch.float32) for column in columns)
    return PatchStack(*inputs, *map(torch.from_numpy, vote_targets(patches)))


class RandomPatches(Dataset[Any]):
    """An epoch of `count` patches, drawn anew each time. A batch is a `PatchStack` for each depth.

    If some volumes are single planes, each batch has as many patches of those as of the others.
    """

    def __init__(self, volumes: Sequence[TrainingVolume], count: int) -> None:
        kinds = (
            [v for v in volumes if bool(v.cutout.slices_apart) == flat] for flat in (False, True)
        )
        self.volumes, self._kinds, self._count = volumes, list(filter(None, kinds)), count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: int) -> list[PatchStack]:
        return self.__getitems__([row])

    def __getitems__(self, rows: list[int]) -> list[PatchStack]:
        # Processes that train together may be seeded alike, and must draw different patches.
        rank = (
            distributed.get_rank()
            if distributed.is_available() and distributed.is_initialized()
            else 0
        )
        rng = np.random.default_rng(int(torch.randint(2**62, ())) + rank)
        patches = [
            random_patch(volumes[index], rng)
            for volumes in self._kinds
            for index in rng.integers(len(volumes), size=len(rows))
        ]
        depths = sorted({len(patch.image) for patch in patches})
        return [stack_patches([p for p in patches if len(p.image) == depth]) for depth in depths]
