"""An atlas from labelled worms ("Atlas construction")."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.geometry.affine import RigidTransform, fit_rigid
from cender.geometry.midline import roll
from cender.naming.published.clouds import check_positions

NamedWorm = tuple[Sequence[str] | Array, Array]  # names, empty if unknown, and (N, 3) positions

MIN_SHARED, ROUNDS = 4, 3
MIN_MIRROR_PAIRS = 20  # shared names that it takes to tell a mirror image
MIRROR_ERROR_RATIO = 0.6  # mirroring must cut the error across the body to this share


class MedianAtlas(NamedTuple):
    names: Array  # (K,) sorted
    positions: Array  # (K, 3) medians
    spread: Array  # (K, 3) robust standard deviations; NaN for a neuron seen once
    counts: Array  # (K,) worms that show the neuron


def _index_by_name(worm: NamedWorm, owner: str) -> dict[str, Array]:
    names, positions = worm[0], check_positions(worm[1], owner, MIN_SHARED)
    if len(names) != len(positions) or not all(isinstance(name, str) for name in names):
        raise CenderError(f"{owner} needs one name for each position; leave unknown ones empty.")
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise CenderError(f"{owner} has {repeated[0]} more than once; keep one, or neither.")
    return {name: position for name, position in zip(names, positions, strict=True) if name}


def _pair_names(named: dict[str, Array], onto: dict[str, Array], owner: str) -> tuple[Array, Array]:
    shared = [name for name in named if name in onto]
    if len(shared) < MIN_SHARED:
        raise CenderError(
            f"{owner} shares {len(shared)} names with the rest; aligning it needs {MIN_SHARED}."
        )
    return np.array([named[name] for name in shared]), np.array([onto[name] for name in shared])


def _fit_pairs(sources: Array, targets: Array) -> RigidTransform:
    return fit_rigid(sources, targets, np.eye(len(sources)))


def _fit_roll(sources: Array, targets: Array) -> RigidTransform:
    """Fit the roll, and the shift across the body, that straightening leaves open."""
    first, second = ((cloud - cloud.mean(axis=0)) @ [0, 1, 1j] for cloud in (sources, targets))
    linear = roll(np.eye(3), float(np.angle(np.vdot(first, second)))).T
    return RigidTransform(linear, (targets - sources @ linear.T).mean(axis=0) * [0, 1, 1])


def _align_worm(sources: Array, targets: Array, straight: bool, owner: str) -> RigidTransform:
    if straight and np.cov(sources[:, 0], targets[:, 0])[0, 1] < 0:
        raise CenderError(f"{owner} points the other way; straighten it from its other end.")
    fit, mirrored = _fit_roll if straight else _fit_pairs, sources * [1, 1, -1]
    motion = fit(sources, targets)
    across = np.linalg.eigh(np.cov(targets.T))[1][:, :2]
    error = np.linalg.norm((motion(sources) - targets) @ across)
    mirrored_error = np.linalg.norm((fit(mirrored, targets)(mirrored) - targets) @ across)
    if len(sources) >= MIN_MIRROR_PAIRS and mirrored_error + 1e-6 < MIRROR_ERROR_RATIO * error:
        raise CenderError(f"{owner} is a mirror image of the rest; reverse its z, or theirs.")
    return motion


def _summarise(worms: list[dict[str, Array]]) -> MedianAtlas:
    names = sorted({name for worm in worms for name in worm})
    seen = np.array([[worm.get(name, np.full(3, np.nan)) for name in names] for worm in worms])
    counts = np.isfinite(seen[..., 0]).sum(axis=0)
    medians = np.nanmedian(seen, axis=0)
    spread = 1.4826 * np.nanmedian(np.abs(seen - medians), axis=0)
    spread[counts < 2] = np.nan
    return MedianAtlas(np.array(names), medians, spread, counts)


def build_median_atlas(worms: Sequence[NamedWorm], straight: bool = True) -> MedianAtlas:
    """Find each neuron's median position and spread, in the frame of the worm with most names.

    `straight` worms come from `straighten_worm`, and are only rolled to agree, since they may have
    lain on either side. Others, such as heads as they were imaged, are aligned rigidly.
    """
    if not worms:
        raise CenderError("An atlas needs at least one labelled worm.")
    owners = [f"Worm {number}" for number in range(1, len(worms) + 1)]
    named = [_index_by_name(worm, owner) for worm, owner in zip(worms, owners, strict=True)]
    order = sorted(range(len(named)), key=lambda index: -len(named[index]))
    consensus = dict(named[order[0]])
    for _ in range(ROUNDS):
        for index in order:
            pairs = _pair_names(named[index], consensus, owners[index])
            motion = _align_worm(*pairs, straight, owners[index])
            named[index] = {name: motion(position) for name, position in named[index].items()}
            consensus = named[index] | consensus
        atlas = _summarise(named)
        consensus = dict(zip(atlas.names, atlas.positions, strict=True))
    return atlas


def merge_finer_atlas(atlas: MedianAtlas, finer: MedianAtlas) -> MedianAtlas:
    """Align a head's or tail's atlas rigidly by the shared names, and let its neurons take over."""
    owner = "The finer atlas"
    named, onto = _index_by_name(finer[:2], owner), _index_by_name(atlas[:2], "The atlas")
    motion = _align_worm(*_pair_names(named, onto, owner), False, owner)
    spread = np.sqrt(finer.spread**2 @ motion.linear.T**2)
    placed = finer._replace(positions=motion(finer.positions), spread=spread)
    both = [np.concatenate(columns) for columns in zip(placed, atlas, strict=True)]
    first = np.unique(both[0], return_index=True)[1]
    return MedianAtlas(*(column[first] for column in both))
