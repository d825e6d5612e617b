"""Each body's surroundings as its own Gaussian, its neighbours' and a sloping background."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from cender.core.types import Array, VoxelSize
from cender.traces.bodies import Bodies
from cender.traces.patches import Patches, Terms, blocks, overlaps, projections, solved, weighted
from cender.traces.peaks import bystanders

NEIGHBOURS = 9
SAME_BODY = 1.3  # sigmas within which two centres cannot be told apart
# In a nucleus's sigmas. Haze is flat enough only close by, so the fit's weights fall off soon.
REACH = np.array([3.3, 3.3, 2.3])
WINDOW = 1.7
# For the centre along x, y, z, in sigmas; then for the logarithm of each sigma.
EXPECTED_CHANGE = np.repeat([0.3, 0.15], 3)
LARGEST_STEP = np.repeat([0.5, 0.2], 3)
DAMPING = np.repeat([0.1, 1.0], 3)  # all bodies move at once, and would overshoot


@dataclass(frozen=True)
class Surroundings:
    """The patches of some bodies. The first term is always the body's own Gaussian."""

    patches: Patches
    terms: Terms
    window: list[Array]

    def with_changes(self, sigmas: Array) -> "Surroundings":
        """With six more terms: how that Gaussian changes as it moves and grows along each axis."""
        terms = []
        for axis, (factor, offsets) in enumerate(
            zip(self.terms, self.patches.offsets, strict=True)
        ):
            scaled = offsets / sigmas[:, axis, None]
            changes = np.repeat(factor[:, :1], 6, axis=1)
            changes[:, axis] *= scaled
            changes[:, 3 + axis] *= scaled**2 - 0.5
            terms.append(np.concatenate([factor, changes], axis=1))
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
        terms = []
        for axis, offsets in enumerate(patches.offsets):
            centres = bodies.centres[near, axis] - bodies.centres[own, axis, None]
            scaled = (offsets[:, None] - centres[..., None]) / bodies.sigmas[near, axis, None]
            gaussians = np.exp(-(scaled**2) / 2) * (shining[..., None] & (np.abs(scaled) < 6))
            background = np.ones((len(own), 4, offsets.shape[1]))
            background[:, 1 + axis] = offsets / reach[axis]
            terms.append(np.concatenate([gaussians, background], axis=1, dtype=np.float32))
        window = [
            np.exp(-((offsets / np.float32(sigma)).clip(-6, 6) ** 2) / 2)
            for offsets, sigma in zip(patches.offsets, width, strict=True)
        ]
        yield own, Surroundings(patches, terms, window)


def refined(volume: Array, voxel: VoxelSize, bodies: Bodies, rows: Array) -> Bodies:
    """One Gauss-Newton step for the centres and sizes in `rows`; the faint ones hardly change."""
    centres, sigmas = bodies.centres.copy(), bodies.sigmas.copy()
    for own, around in surroundings(volume, voxel, bodies, rows):
        gram, right = around.with_changes(sigmas[own]).normal_equations()
        peak = solved(gram[:, :-6, :-6], right[:, :-6])[:, :1]
        peak = np.where(peak > 0, peak, np.inf)
        prior = (around.patches.noise[:, None] / (peak * EXPECTED_CHANGE)) ** 2
        changes = np.arange(-6, 0)
        gram[:, changes, changes] += DAMPING * gram[:, changes, changes] + prior
        step = (solved(gram, right)[:, changes] / peak).clip(-LARGEST_STEP, LARGEST_STEP)
        centres[own] += sigmas[own] * step[:, :3]
        sigmas[own] *= np.exp(step[:, 3:])
    return replace(bodies, centres=centres, sigmas=sigmas)


def completed(volume: Array, voxel: VoxelSize, listed: Bodies, keep_listed: bool = False) -> Bodies:
    """The listed bodies and, after them, their bystanders, fitted to the volume."""
    bodies = listed.joined_by(bystanders(volume, voxel, listed))
    rows = np.arange(len(listed) if keep_listed else 0, len(bodies))
    for _ in range(2):
        before, bodies = bodies, refined(volume, voxel, bodies, rows)
        # A detector's centres need one step; clicked ones, and bright neighbours, may need more.
        moved = np.linalg.norm((bodies.centres - before.centres) / bodies.typical, axis=1)
        rows = np.flatnonzero(moved > 0.2)
    return bodies


def own_light(around: Surroundings, aperture: Array) -> tuple[Array, Array, Array]:
    """Each body's peak, that peak's standard error, and the aperture's mean of all other light.

    The peak comes from what the aperture holds once the other light is taken away, with each voxel
    weighted by how much of the body it shows.
    """
    patches, terms = around.patches, around.terms
    gram, right = around.normal_equations()
    x, y, z = (factor[:, 0] for factor in terms)
    weights = aperture * (z[:, :, None] * y[:, None])[..., None] * x[:, None, None]
    shares = projections(weights, terms)
    own, shares[:, 0] = np.maximum(shares[:, 0], 1e-12), 0
    fitted, leaks = solved(gram, right), solved(gram, shares)
    peak = ((weights * patches.values).sum(axis=(1, 2, 3)) - (shares * fitted).sum(axis=1)) / own

    windowed = weighted(terms, around.window)
    spread = own - 2 * (leaks * projections(weights, windowed)).sum(axis=1)
    spread += np.einsum("nk,nkl,nl->n", leaks, overlaps(windowed, windowed), leaks)
    error = patches.noise * np.sqrt(spread.clip(0)) / own

    sums = projections(aperture.astype(np.float32), terms)
    others = (sums * fitted)[:, 1:].sum(axis=1) / np.maximum(aperture.sum(axis=(1, 2, 3)), 1)
    return peak, error, others + patches.floor
