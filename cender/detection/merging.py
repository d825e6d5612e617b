"""Merging the regions of successive slices into neurons (Wu et al. 2022, Fig 4)."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from cender.core.methods import MergeSettings
from cender.core.types import Array, Points, Regions
from cender.geometry.assignment import match_by_gain
from cender.geometry.boxes import iou
from cender.geometry.fitting import group_means

Chain = list[int]
"""One neuron's regions, by increasing z."""


def _link(
    regions: Regions, slices: Array, depths: Array | None, settings: MergeSettings
) -> list[Chain]:
    """Chain the regions by the matching of largest total IoU between adjacent slices (Eq 1)."""
    chain_of: dict[int, Chain] = {}
    chains = []
    for index in np.unique(slices):
        above, here = np.flatnonzero(slices == index - 1), np.flatnonzero(slices == index)
        weights = iou(regions.boxes[above], regions.boxes[here])
        weights[weights < settings.min_iou] = 0
        if depths is not None and settings.depth_agreement:
            weights[np.abs(depths[above, None] - depths[here]) > settings.depth_agreement] = 0
        for row, column in zip(*match_by_gain(weights), strict=True):
            chain_of[here[column]] = chain_of[above[row]]
        for region in here.tolist():
            if region not in chain_of:
                chain_of[region] = []
                chains.append(chain_of[region])
            chain_of[region].append(region)
    return chains


def _link_strengths(chain: Chain, boxes: Array) -> Array:
    return np.diagonal(iou(boxes[chain], boxes[chain]), 1)


def _split_at_minima(chain: Chain, boxes: Array, intensities: Array) -> list[Chain]:
    """Cut where the brightness dips; the dim region joins the side that it overlaps more."""
    profile = intensities[chain]
    dips = 1 + np.flatnonzero((profile[1:-1] < profile[:-2]) & (profile[1:-1] < profile[2:]))
    if not len(dips):
        return [chain]
    strength = _link_strengths(chain, boxes)
    cuts = dips + (strength[dips - 1] >= strength[dips])
    return [chain[start:stop] for start, stop in pairwise([0, *cuts, len(chain)])]


def _split_to_fit(chain: Chain, boxes: Array, max_slices: int) -> list[Chain]:
    """Cut into the fewest pieces that fit, each time at the weakest link that allows it."""
    if len(chain) <= max_slices:
        return [chain]
    earliest = (len(chain) - 1) % max_slices + 1
    cut = earliest + int(_link_strengths(chain, boxes)[earliest - 1 : max_slices].argmin())
    return [chain[:cut], *_split_to_fit(chain[cut:], boxes, max_slices)]


def merge_regions(
    regions: Regions,
    z_step: float,
    settings: MergeSettings,
    intensities: Array | None = None,
    depths: Array | None = None,
) -> Points:
    """Merge regions into neurons. Each region may have a mean intensity and its nucleus's z."""
    chains = _link(regions, np.rint(regions.z / z_step), depths, settings)
    boxes = regions.boxes
    if settings.split and intensities is not None:
        chains = [part for chain in chains for part in _split_at_minima(chain, boxes, intensities)]
    if settings.max_depth:
        max_slices = max(int(settings.max_depth / z_step + 1e-6), 1)
        chains = [part for chain in chains for part in _split_to_fit(chain, boxes, max_slices)]
    if settings.min_depth:
        chains = [chain for chain in chains if len(chain) * z_step + 1e-6 >= settings.min_depth]
    if not chains:
        return Points.none()

    rows = np.concatenate(chains)
    neuron = np.repeat(np.arange(len(chains)), [len(chain) for chain in chains])
    merged = replace(regions[rows], neuron=neuron)
    if depths is None:
        return Points.unidentified(group_means(merged.centres, neuron), merged)
    centres = np.column_stack([merged.centres[:, :2], depths[rows]])
    return Points.unidentified(group_means(centres, neuron, merged.score + 1e-6), merged)
