"""Each body's surroundings as its own Gaussian, its neighbours' and a sloping background."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from cender.core.types import Array, VoxelSize
from cender.traces.bodies import Bodies
from cender.traces.patches import Patches, Terms, blocks, overlaps, projections, weighted

NEIGHBOURS = 9
SAME_BODY = 1.3  # sigmas within which two centres cannot be told apart
# In a nucleus's sigmas. Haze is flat enough only close by, so the fit's weights fall off soon.
REACH = np.array([3.3, 3.3, 2.3])
WINDOW = 1.7
# Orders along x, y and z of the ways in which a body can differ from its Gaussian.
SHIFTS = [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
STRETCHES = [(2, 0, 0), (0, 2, 0), (0, 0, 2)]
TILTS = [(1, 1, 0), (1, 0, 1), (0, 1, 1)]
EDGES = [(4, 0, 0), (0, 4, 0), (2, 2, 0), (2, 0, 2), (0, 2, 2)]


@dataclass(frozen=True)
class Surroundings:
    """The patches of some bodies. The terms begin with Gaussians, and those with the body's own."""

    patches: Patches
    terms: Terms
    window: list[Array]
    scaled: Terms  # for each Gaussian, the voxels' offsets from its centre in its sigmas

    def with_changes(self, gaussian: Array | int, orders: list[tuple[int, int, int]]) -> Self:
        """With a term for each change to one Gaussian of each patch: its Hermite functions."""
        rows, terms = np.arange(len(self.patches.values)), []
        for axis, (factor, scaled) in enumerate(zip(self.terms, self.scaled, strict=True)):
            u, square = scaled[rows, gaussian], scaled[rows, gaussian] ** 2
            hermite = {0: 1, 1: u, 2: square - 0.5, 4: (square * (square - 3) + 0.75) / 4}
            changes = [factor[rows, gaussian] * hermite[order[axis]] for order in orders]
            terms.append(np.concatenate([factor, np.stack(changes, axis=1)], axis=1))
        return replace(self, terms=terms)

    def normal_equations(self) -> tuple[Array, Array]:
        terms = weighted(self.terms, self.window)
        return overlaps(terms, self.terms), projections(self.patches.values, terms)


def surroundings(
    volume: Array, voxel: VoxelSize, bodies: Bodies, rows: Array, least_reach: Array | float = 0.0
) -> Iterator[tuple[Array, Surroundings]]:
    """Of the bodies in `rows`, a block of them at a time."""
    reach = np.maximum(np.maximum(REACH * bodies.typical, least_reach), voxel)
    width = WINDOW * np.maximum(bodies.typical, 0.6 * np.array(voxel))
    tree = KDTree(bodies.centres / bodies.typical)
    for block in blocks(len(rows), volume.shape, voxel, reach):
        own = rows[block]
        patches = Patches.around(volume, voxel, bodies.centres[own], reach)
        distances, near = tree.query(tree.data[own], range(1, min(NEIGHBOURS + 1, tree.n) + 1))
        near[:, 0], shining = own, distances > SAME_BODY
        shining[:, 0] = True
        terms, all_scaled = [], []
        for axis, offsets in enumerate(patches.offsets):
            centres = bodies.centres[near, axis] - bodies.centres[own, axis, None]
            scaled = (offsets[:, None] - centres[..., None]) / bodies.sigmas[near, axis, None]
            gaussians = np.exp(-(scaled**2) / 2) * (shining[..., None] & (np.abs(scaled) < 6))
            all_scaled.append(scaled.astype(np.float32))
            background = np.ones((len(own), 4, offsets.shape[1]))
            background[:, 1 + axis] = offsets / reach[axis]
            terms.append(np.concatenate([gaussians, background], axis=1, dtype=np.float32))
        window = [
            np.exp(-((offsets / np.float32(sigma)).clip(-6, 6) ** 2) / 2)
            for offsets, sigma in zip(patches.offsets, width, strict=True)
        ]
        yield own, Surroundings(patches, terms, window, all_scaled)
