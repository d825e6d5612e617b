"""Dense 3D registration by Lucas and Kanade's optical flow. No stage of cender uses it.

scikit-image's flows have no starting guess, no mask and only cubic windows, and this needs all
three: the stacks are thin, and nuclei cross their edges.
"""

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional

from cender.core.types import Array

CELL = (1, 4, 4)  # a flow is (3, Z, Y, X) in µm along z, y and x, with a vector for each such cell
# The images' blur and the window's width in µm, and the rounds. Wide windows come first, so that
# a row of like nuclei is not matched one place along.
LEVELS = ((3.0, 16.0, 4), (2.0, 8.0, 4), (1.0, 5.0, 4), (0.6, 2.5, 5))
DAMPING = 0.03  # of the mean squared gradient; it holds still the places that have no texture
START_BLUR = 6.0  # µm
PAIRS = np.triu_indices(3)


def _resize(flow: Array, shape: tuple[int, ...]) -> torch.Tensor:
    return functional.interpolate(torch.from_numpy(flow)[None], shape, mode="trilinear")[0]


def warp(image: Array, flow: Array, spacing: Array) -> tuple[Array, Array]:
    """Read `image` where the flow points. Also return which of those places are inside it."""
    moved = _resize(flow, image.shape)
    axes = torch.meshgrid(*(torch.arange(size) for size in image.shape), indexing="ij")
    places = [(axes[i] + moved[i] / spacing[i] + 0.5) * 2 / image.shape[i] - 1 for i in (2, 1, 0)]
    grid, pixels = torch.stack(places, -1), torch.from_numpy(image)[None, None]
    warped = functional.grid_sample(pixels, grid[None], padding_mode="border", align_corners=False)
    return warped[0, 0].numpy(), (grid.abs().amax(-1) <= 1).numpy()


def carry(points: Array, flow: Array, spacing: Array) -> Array:
    """Move (N, 3) points, in µm along z, y and x, from the fixed image into the moving one."""
    cells = (points / spacing + 0.5) / CELL - 0.5
    steps = [ndimage.map_coordinates(part, cells.T, order=1, mode="nearest") for part in flow]
    return points + np.column_stack(steps)


def _sum_in_windows(values: Array, width: float, spacing: Array) -> Array:
    cells = functional.avg_pool3d(torch.from_numpy(values), CELL).numpy()
    return ndimage.gaussian_filter(cells, (0, *width / spacing / CELL), mode="constant", truncate=3)


def _solve_step(slopes: Array, difference: Array, width: float, spacing: Array) -> Array:
    """Return the shift of each window that best explains the difference, by least squares."""
    products = np.concatenate([slopes[PAIRS[0]] * slopes[PAIRS[1]], slopes * difference])
    sums = np.moveaxis(_sum_in_windows(products, width, spacing), 0, -1)
    matrix = np.empty((*sums.shape[:3], 3, 3), np.float32)
    matrix[..., PAIRS[0], PAIRS[1]] = matrix[..., PAIRS[1], PAIRS[0]] = sums[..., :6]
    matrix += (DAMPING * np.einsum("...ii", matrix).mean() + 1e-12) * np.eye(3, dtype=np.float32)
    return np.moveaxis(np.linalg.solve(matrix, sums[..., 6:, None])[..., 0], -1, 0)


def find_flow(fixed: Array, moving: Array, spacing: Array, start: Array | None = None) -> Array:
    """Return the flow that lays `moving` on `fixed`. Their shape must be a multiple of `CELL`."""
    flow = np.zeros((3, *np.floor_divide(fixed.shape, CELL)), np.float32)
    if start is not None:  # blurred, so that a local mistake is not handed on
        flow = ndimage.gaussian_filter(start, (0, *START_BLUR / spacing / CELL), mode="nearest")
    for blur, width, rounds in LEVELS:
        target, source = (
            ndimage.gaussian_filter(image, blur / spacing, mode="nearest", truncate=3)
            for image in (fixed, moving)
        )
        for _ in range(rounds):
            warped, inside = warp(source, flow, spacing)
            slopes = np.stack(np.gradient((target + warped) / 2, *spacing.tolist())) * inside
            flow += _solve_step(slopes, target - warped, width, spacing)
    return flow
