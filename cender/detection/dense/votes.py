"""From the cells' votes to nuclei. A nucleus's votes add up to the chance that it is there."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import KDTree

from cender.core.limits import require_few_peaks
from cender.core.types import Array, Points, VoxelSize
from cender.detection.calibration import Calibration
from cender.detection.dense.cutout import PIXEL, Cutout
from cender.detection.dense.network import CELL, UNIT_SIZE, CellNetwork, Cells, as_tensor
from cender.detection.extents import build_regions
from cender.geometry.fitting import group_means

VOTE_RADIUS = 1.4  # µm within which votes are for one nucleus


@dataclass(frozen=True)
class Votes:
    positions: Array  # (V, 3) µm
    weights: Array  # (V,)
    sizes: Array  # (V, 2) width and depth of the nucleus, µm
    slopes: Array  # (V, 2) how far it moves in x and y for each µm of depth

    def __getitem__(self, rows: Array) -> "Votes":
        return Votes(self.positions[rows], self.weights[rows], self.sizes[rows], self.slopes[rows])


def _find_leaders(votes: Votes) -> Array:
    """Assign each vote to the best supported vote nearby: greedily, but many at a time."""
    count = len(votes.weights)
    first, second = KDTree(votes.positions).query_pairs(VOTE_RADIUS, output_type="ndarray").T
    itself = np.arange(count)
    first, second = np.r_[first, second, itself], np.r_[second, first, itself]
    squares = ((votes.positions[first] - votes.positions[second]) ** 2).sum(axis=1)
    support = votes.weights[second] * np.exp(-2 * squares / VOTE_RADIUS**2)
    leader = np.full(count, -1)
    while len(first):
        rank = np.bincount(first, support, count).argsort(kind="stable").argsort()
        beaten = np.bincount(first, rank[second] > rank[first], count) > 0
        claims = np.flatnonzero(~beaten[first])
        claims = claims[np.argsort(-squares[claims], kind="stable")]
        leader[second[claims]] = first[claims]  # the nearest is written last
        free = (leader[first] < 0) & (leader[second] < 0)
        first, second, squares, support = first[free], second[free], squares[free], support[free]
    return leader


def cluster_votes(votes: Votes) -> Votes:
    """Merge each group of votes that agree into one, with their summed weight."""
    if not len(votes.weights):
        return votes
    groups = np.unique(_find_leaders(votes), return_inverse=True)[1]
    means = group_means(
        np.hstack([votes.positions, votes.sizes, votes.slopes]), groups, votes.weights
    )
    return Votes(means[:, :3], np.bincount(groups, votes.weights), means[:, 3:5], means[:, 5:])


def typical_nucleus(sizes: Array, brightness: Array, weights: Array) -> Array:
    """Return the median width, depth and brightness, and a large nucleus's relative width.

    The spread is taken from the large ones, because granules hide among the small.
    """
    if not len(weights):
        return np.array([*UNIT_SIZE, 0.5, 1.15])
    traits = np.column_stack([sizes, brightness])
    median, large = np.quantile(traits, [0.5, 0.85], 0, weights=weights, method="inverted_cdf")
    return np.append(median, large[0] / median[0])


@torch.no_grad()
def cast_votes(network: CellNetwork, cutout: Cutout, cells: Cells) -> Votes:
    """Return the votes of a cutout's cells, in µm in the volume."""
    rows = cells.voters()
    grid = np.array(cutout.image.shape) // [1, CELL, CELL]
    index = np.column_stack(np.unravel_index(rows.cpu().numpy(), grid)[::-1])
    side, spacing = np.array([CELL, CELL, 1]), np.array([PIXEL, PIXEL, cutout.z_step])
    coordinates = index * side + (side - 1) / 2 + cells.offsets[rows].cpu().numpy() / spacing
    sizes = cells.log_sizes[rows].clamp(-1.5, 1.5).exp().cpu().numpy() * UNIT_SIZE
    weights = cells.log_odds[rows].sigmoid().cpu().numpy().astype(float)
    # What is typical depends on which are nuclei, and the reverse.
    for _ in range(2):
        typical = typical_nucleus(sizes, cutout.at(coordinates), weights)
        log_odds = network.rescore(cells, rows, as_tensor(typical[None], rows.device))
        weights = log_odds.sigmoid().cpu().numpy().astype(float) + 1e-9
    slopes = cells.slopes[rows].cpu().numpy() * (not cutout.slices_apart)
    return Votes(cutout.in_volume(coordinates), weights, sizes, slopes @ cutout.slope_map.T)


def find_nuclei(votes: Votes, calibration: Calibration, threshold: float) -> Votes:
    """Return one merged vote for each nucleus, with its chance, if that reaches the threshold."""
    found = cluster_votes(votes)
    found = replace(found, weights=calibration(found.weights))
    return found[found.weights >= threshold]


def votes_to_neurons(
    votes: Votes, calibration: Calibration, threshold: float, volume: Array, voxel: VoxelSize
) -> Points:
    require_few_peaks(len(votes.weights))
    found = find_nuclei(votes, calibration, threshold)
    # A single plane says nothing of depth, and no centre may leave the recording.
    positions = found.positions.clip(0, (np.array(volume.shape[::-1]) - 1) * voxel)
    scores, slopes = found.weights, found.slopes
    regions = build_regions(positions, found.sizes, voxel.z, len(volume), scores, slopes)
    return Points.unidentified(positions, regions)
