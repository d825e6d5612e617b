"""The matcher's examples: bent, cut and recoloured copies of heads whose cells are named."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset

from cender.core.progress import progress
from cender.core.types import Array
from cender.geometry.assignment import match_by_gain
from cender.matcher.network import build_features
from cender.naming.atlas import Atlas
from cender.naming.heads import MIRROR, UNIFORM_SPREAD, Head
from cender.naming.matching import to_symmetric_frame
from cender.naming.scoring import MIN_NUCLEI
from cender.naming.tuning import fit_named_head
from cender.naming.variation import T_DEGREES, Variation
from cender.naming.variation_fitting import colour_modes, deformation_modes
from cender.training.data import draw_generator

Rng = np.random.Generator

BATCH_SIZE, STEPS_PER_EPOCH = 8, 50
GUESS_WEIGHT = 0.3  # in the loss, of the atlas's guess for a nucleus that nobody named
MAX_MIXING = 0.9  # radians by which one animal's deviations turn into another's
ATLAS_WORTH = 5  # animals, as the source of those other deviations
# The shares of the copies that are changed in each way.
MIRRORED, COLOURLESS, PARTLY_READ, CUT, WITH_STRAYS = 0.4, 0.35, 0.05, 0.15, 0.3
MAX_DROPPED, MAX_STRAYS, STRAY_DISTANCE = 0.5, 0.15, 4.0
TURN_ERROR, SCALE_ERROR, SHIFT_ERROR = (0.06, 0.015, 0.015), 0.02, (0.7, 0.3, 0.3)  # of a pose
SORTED_BATCHES = 8  # a batch is cut from this many, sorted by size, so that it needs little padding


class HeadBatch(NamedTuple):
    """B heads, padded to N nuclei.

    Attributes:
        features: (B, N, features) what the network knows of each nucleus.
        present: (B, N) false for the padding.
        cells: (B, N) each nucleus's row of the atlas. The atlas's length stands for none.
        weights: (B, N) each nucleus's weight in the loss.
        mirrored: (B,) 1 for a mirror image, and otherwise 0.
    """

    features: Tensor
    present: Tensor
    cells: Tensor
    weights: Tensor
    mirrored: Tensor


@dataclass(frozen=True)
class _Deviations:
    """How one animal's positions, or its colours, differ from the atlas."""

    by_cell: Array  # (K, 3); predicted from the others where a cell was not seen
    by_nucleus: Array  # (N, 3) from its nearest cell; 0 for a nucleus that is a cell


@dataclass(frozen=True)
class _Animal:
    cells: Array  # (N,) named or guessed; -1 for none
    nearest: Array  # (N,) the cell that each nucleus moves with
    weights: Array  # (N,)
    seen: Array  # (K,)
    deviations: tuple[_Deviations, ...]  # of the positions, and of any colours


def _find_deviations(model: Variation, values: Array, cells: Array) -> Array:
    seen = (cells >= 0) & np.isfinite(values).all(axis=1)
    by_cell, weights = model.mean.copy(), np.zeros(len(model.mean))
    by_cell[cells[seen]], weights[cells[seen]] = values[seen], 1
    return np.where(weights[:, None], by_cell, model.denoise(by_cell, weights)) - model.mean


def _describe_animal(head: Head, atlas: Atlas) -> _Animal:
    fit, given, colours = fit_named_head(head, atlas)
    rows, columns = match_by_gain(fit.match.probabilities - 0.1)
    cells, weights = np.full(len(head), -1), np.zeros(len(head))
    cells[rows], weights[rows] = columns, GUESS_WEIGHT * fit.match.probabilities[rows, columns]
    cells, weights = np.where(given < 0, cells, given), np.where(given < 0, weights, 1)

    observed = [(atlas.positions, fit.pose.positions)]
    observed += [(atlas.colours, colours)] if atlas.colours and colours is not None else []
    by_cell = [_find_deviations(model, values, cells) for model, values in observed]
    distances = cdist(fit.pose.positions, atlas.positions.mean + by_cell[0])
    nearest = np.where(cells < 0, distances.argmin(axis=1), cells)
    deviations = (
        _Deviations(own, values - (model.mean + own)[nearest])
        for (model, values), own in zip(observed, by_cell, strict=True)
    )
    return _Animal(cells, nearest, weights, np.isin(range(len(atlas)), cells), tuple(deviations))


def _swap_sides(animal: _Animal, twins: Array) -> _Animal:
    """Give each cell its twin's deviations. The atlas's own asymmetry, the handedness, stays."""
    deviations = (
        _Deviations(it.by_cell[twins] * reflection, it.by_nucleus * reflection)
        for it, reflection in zip(animal.deviations, (MIRROR, 1), strict=False)
    )
    cells, nearest = np.append(twins, -1)[animal.cells], twins[animal.nearest]
    return _Animal(cells, nearest, animal.weights, animal.seen[twins], tuple(deviations))


class _Varier:
    """Draws new positions, or new colours, for an animal."""

    def __init__(self, model: Variation, modes: Array, kind: int) -> None:
        self._model, self._modes, self._kind = model, modes, kind
        self._roots = np.linalg.cholesky(model.noise)

    def _draw_noise(self, rng: Rng) -> Array:
        count = len(self._roots)
        normal = (self._roots @ rng.standard_normal((count, 3, 1)))[..., 0]
        return normal * np.sqrt(T_DEGREES / rng.chisquare(T_DEGREES, (count, 1)))

    def _complete(self, animal: _Animal | None, rng: Rng) -> Array:
        if animal is None or len(animal.deviations) <= self._kind:
            modes = self._model.modes
            return modes @ rng.standard_normal(modes.shape[2]) + self._draw_noise(rng)
        return animal.deviations[self._kind].by_cell + ~animal.seen[:, None] * self._draw_noise(rng)

    def __call__(self, animal: _Animal, other: _Animal | None, rng: Rng) -> Array:
        # A turn from one animal towards another keeps the way in which neighbours vary together.
        angle = rng.uniform(-MAX_MIXING, MAX_MIXING)
        mixed = np.cos(angle) * self._complete(animal, rng)
        mixed += np.sin(angle) * self._complete(other, rng)
        mixed += rng.random() * self._modes @ rng.standard_normal(self._modes.shape[2])
        mixed += rng.random() * self._draw_noise(rng) / 2
        return (self._model.mean + mixed)[animal.nearest] + animal.deviations[self._kind].by_nucleus


@dataclass(frozen=True)
class _Copy:
    positions: Array
    colours: Array  # NaN where unread
    cells: Array
    weights: Array

    def __getitem__(self, rows: Array) -> "_Copy":
        return _Copy(*(values[rows] for values in vars(self).values()))


def _lose_nuclei(copy: _Copy, rng: Rng) -> _Copy:
    kept = rng.random(len(copy.cells)) > MAX_DROPPED * rng.random() ** 3
    if rng.random() < CUT:
        along = copy.positions[:, 0] * rng.choice([-1, 1])
        kept &= along < np.quantile(along, rng.uniform(0.55, 1))
    return copy[kept] if (copy.cells[kept] >= 0).sum() >= MIN_NUCLEI else copy


def _add_strays(copy: _Copy, no_cell: int, rng: Rng) -> _Copy:
    """Add false detections, each near one nucleus and with the colour of another."""
    total = len(copy.cells)
    count = int((rng.random() < WITH_STRAYS) * rng.uniform(0, MAX_STRAYS) * total)
    near, alike = rng.integers(total, size=(2, count))
    return _Copy(
        np.vstack([copy.positions, rng.normal(copy.positions[near], STRAY_DISTANCE)]),
        np.vstack([copy.colours, copy.colours[alike]]),
        np.append(copy.cells, np.full(count, no_cell)),
        np.append(copy.weights, np.full(count, GUESS_WEIGHT)),
    )


def _read_colours(colours: Array, rng: Rng) -> Array | None:
    read = np.isfinite(colours).all(axis=1)
    read &= rng.random(len(colours)) > (rng.random() < PARTLY_READ) * rng.random()
    if rng.random() < COLOURLESS or read.sum() < MIN_NUCLEI:
        return None
    levels = (colours - colours[read].mean(axis=0)) / colours[read].std(axis=0)
    return np.where(read[:, None], 0.5 + UNIFORM_SPREAD * levels, np.nan)


class HeadCopies(Dataset[HeadBatch]):
    """Each item is a new batch of copies. The heads must have the atlas's handedness."""

    def __init__(self, heads: Sequence[Head], atlas: Atlas, batches: int) -> None:
        self._atlas, self._batches = atlas, batches
        animals = [_describe_animal(head, atlas) for head in progress(heads, "Aligning", "head")]
        animals += [_swap_sides(animal, atlas.twins) for animal in animals]
        self._animals = sorted(animals, key=lambda animal: len(animal.cells))
        places = atlas.positions.mean
        self._move = _Varier(atlas.positions, deformation_modes(places), 0)
        self._recolour = atlas.colours and _Varier(
            atlas.colours, colour_modes(atlas.colours.mean, places), 1
        )

    def __len__(self) -> int:
        return self._batches

    def _draw_copy(self, animal: _Animal, rng: Rng) -> _Copy:
        index = rng.integers(len(self._animals) + 2 * ATLAS_WORTH)
        other = self._animals[index] if index < len(self._animals) else None
        positions = self._move(animal, other, rng)
        colours = np.full_like(positions, np.nan)
        if self._recolour and len(animal.deviations) > 1:
            colours = self._recolour(animal, other, rng)
        copy = _lose_nuclei(_Copy(positions, colours, animal.cells, animal.weights), rng)
        pairs = copy.cells[:, None] == np.arange(len(self._atlas))
        posed = to_symmetric_frame(self._atlas, copy.positions, pairs.astype(float))
        posed = Rotation.from_rotvec(rng.normal(0, TURN_ERROR)).apply(posed)
        posed = posed * rng.normal(1, SCALE_ERROR) + rng.normal(0, SHIFT_ERROR)
        return _add_strays(replace(copy, positions=posed), len(self._atlas), rng)

    def _draw_example(self, animal: _Animal, is_mirrored: bool, rng: Rng) -> tuple[Array, ...]:
        copy = self._draw_copy(animal, rng)
        positions, cells = copy.positions, copy.cells.clip(0)
        if is_mirrored:  # it is named as it looks, so that only the asymmetries give it away
            twins = np.append(self._atlas.twins, len(self._atlas))
            positions, cells = positions * MIRROR, twins[cells]
        features = build_features(positions, _read_colours(copy.colours, rng))
        return features, np.ones(len(cells), bool), cells, copy.weights.astype(np.float32)

    def __getitem__(self, index: int) -> HeadBatch:
        rng, size = draw_generator(), BATCH_SIZE
        drawn = np.sort(rng.integers(len(self._animals), size=SORTED_BATCHES * size))
        rows, mirrored = rng.choice(drawn.reshape(-1, size)), rng.random(size) < MIRRORED
        examples = (
            map(torch.from_numpy, self._draw_example(self._animals[row], flag, rng))
            for row, flag in zip(rows, mirrored, strict=True)
        )
        padded = (pad_sequence(list(part), True) for part in zip(*examples, strict=True))
        return HeadBatch._make([*padded, torch.tensor(mirrored, dtype=torch.float32)])


def load_batches(copies: HeadCopies) -> DataLoader[HeadBatch]:
    # With its own generator, starting an epoch does not draw from the global one.
    return DataLoader(copies, None, generator=torch.Generator())
