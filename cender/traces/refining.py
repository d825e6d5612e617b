"""The bodies' centres and sizes, fitted to a volume."""

from dataclasses import replace

import numpy as np

from cender.core.types import Array, VoxelSize
from cender.traces.bodies import Bodies
from cender.traces.patches import solved
from cender.traces.peaks import bystanders
from cender.traces.surroundings import SHIFTS, STRETCHES, surroundings

# For the centre along x, y, z, in sigmas; then for the logarithm of each sigma.
EXPECTED_CHANGE = np.repeat([0.3, 0.15], 3)
LARGEST_STEP = np.repeat([0.5, 0.2], 3)
DAMPING = np.repeat([0.1, 1.0], 3)  # all bodies move at once, and would overshoot


def refined(volume: Array, voxel: VoxelSize, bodies: Bodies, rows: Array) -> Bodies:
    """One Gauss-Newton step for the centres and sizes in `rows`; the faint ones hardly change."""
    centres, sigmas = bodies.centres.copy(), bodies.sigmas.copy()
    for own, around in surroundings(volume, voxel, bodies, rows):
        gram, right = around.with_changes(0, SHIFTS + STRETCHES).normal_equations()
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
