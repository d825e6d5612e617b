"""Least-squares fit of a sum of Gaussians to a volume (Toyoshima 2016, step 4).

All Gaussians move at once, by Levenberg-Marquardt steps. Each is computed in its own window, and
its ten parameters are changed in its own whitened frame: the logarithm of its peak, its mean in
standard deviations, and the logarithm of a stretch. Peaks and covariances thus stay positive.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from cender.core.errors import VolumeError
from cender.core.types import Array, VoxelSize

WINDOW_SIGMAS = 3.3  # half the width of a window, in standard deviations
MAX_WINDOW_VOXELS = 15_000_000  # about 50 heads' worth, for which a fit needs 2 GB
MAX_STEP = 0.7  # the most that any parameter changes in one iteration
TOLERANCE = 0.01  # a fit has converged when no step is larger
PEAK, MEAN, SHAPE = 0, slice(1, 4), slice(4, 10)  # columns of a Gaussian's ten parameters
ROWS, COLUMNS = np.triu_indices(3)  # the six distinct entries of a covariance
# An orthonormal basis of the symmetric matrices, and one of the infinitesimal rotations.
STRETCHES = np.zeros((6, 3, 3))
STRETCHES[range(6), ROWS, COLUMNS] = STRETCHES[range(6), COLUMNS, ROWS] = np.where(
    ROWS == COLUMNS, 1, 0.5**0.5
)
ROTATIONS = np.cross(np.eye(3)[:, None], np.eye(3))
FIRST, SECOND = np.triu_indices(4)  # the ten distinct products of 1, x, y and z
PRODUCT_INDEX = np.zeros((4, 4), int)
PRODUCT_INDEX[FIRST, SECOND] = PRODUCT_INDEX[SECOND, FIRST] = range(10)
WHITENED_OFFSET = np.eye(3, 4, 1)
MAX_EXPONENT = 20  # keeps far voxels clear of denormal numbers, which are slow


@dataclass(frozen=True)
class Mixture:
    peaks: Array  # (N,) positive
    means: Array  # (N, 3) x, y, z
    covariances: Array  # (N, 3, 3) in the same order

    def __len__(self) -> int:
        return len(self.peaks)

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(self.peaks[rows], self.means[rows], self.covariances[rows])

    def __add__(self, other: Self) -> Self:
        return type(self)(
            np.concatenate([self.peaks, other.peaks]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.covariances, other.covariances]),
        )

    @property
    def sigmas(self) -> Array:
        """(N, 3) standard deviations along x, y and z."""
        return np.sqrt(np.einsum("nii->ni", self.covariances))


def _map_eigenvalues(matrices: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[:, None]) @ vectors.swapaxes(1, 2)


def compute_whitening(covariances: Array) -> Array:
    """Return the (N, 3, 3) maps from an offset to the same in standard deviations."""
    return _map_eigenvalues(covariances, lambda values: values**-0.5)


@lru_cache(maxsize=8)
def _tabulate_window(width: tuple[int, ...], voxel: VoxelSize) -> tuple[Array, Array]:
    """Return the (3, W) voxels from a window's corner, and the (10, W) products of their places."""
    grid, middle = np.indices(width[::-1]).reshape(3, -1)[::-1], (np.array(width) - 1) / 2
    places = np.vstack([np.ones(grid.shape[1]), ((grid.T - middle) * voxel).T])
    return grid, (places[FIRST] * places[SECOND]).astype(np.float32)


class WindowGrid:
    """Where the W voxels around each of N Gaussians lie.

    All windows have one grid, so polynomials of a voxel's place, and sums weighted by them, are
    single matrix products for all Gaussians.
    """

    def __init__(
        self,
        means: Array,
        whitening: Array,
        shape: tuple[int, ...],
        voxel: VoxelSize,
        radius: Array,
    ) -> None:
        steps, size = np.array(voxel), np.array(shape[::-1])
        width = np.minimum(2 * np.ceil(radius / steps).astype(int) + 1, size)
        if len(means) * width.prod() > MAX_WINDOW_VOXELS:
            raise VolumeError(
                f"The volume's {len(means):,} bright spots are too many or too wide to fit; "
                "check channels.reference and voxel_size=, or narrow head.region=."
            )
        corner = (np.rint(means / steps) - width // 2).clip(0, size - width).astype(int)
        self.corner, self.width = corner, width  # (N, 3) and (3,) voxels along x, y and z
        self.size, self.whitening = int(size.prod()), whitening
        # The first four products are 1, x, y and z from the window's middle.
        grid, self.products = _tabulate_window(tuple(width.tolist()), voxel)
        strides = np.array([1, size[0], size[0] * size[1]])
        # In the flat image: the (N,) first voxels, and the (W,) steps from there to each voxel.
        self.starts, self.steps = corner @ strides, strides @ grid
        # (N, 4, 4) from those four products to 1 and the whitened offset from the Gaussian's mean.
        self.frames = np.tile(np.eye(4), (len(means), 1, 1))
        self.frames[:, 1:, 1:] = whitening
        shifts = (corner + (width - 1) / 2) * steps - means
        self.frames[:, 1:, :1] = whitening @ shifts[..., None]

    def expand_exponents(self, maps: Array = WHITENED_OFFSET) -> Array:
        """Return (N, 10) weights of the products, for minus half the squared length of `maps`.

        Those are (N, 3, 4), and map 1 and the whitened offsets.
        """
        on_grid = maps @ self.frames
        forms = (on_grid.swapaxes(1, 2) @ on_grid)[:, FIRST, SECOND]
        return (forms * np.where(FIRST == SECOND, -0.5, -1)).astype(np.float32, "C")

    def whiten_moments(self, sums: Array) -> Array:
        """Turn (..., N, 10) sums of the products into 4 × 4 sums for 1 and the whitened offsets."""
        return self.frames @ sums[..., PRODUCT_INDEX].astype(float) @ self.frames.swapaxes(1, 2)


class Windows(WindowGrid):
    """The W voxels around each Gaussian, and its light in them."""

    def __init__(self, mixture: Mixture, shape: tuple[int, ...], voxel: VoxelSize, radius: Array):
        super().__init__(
            mixture.means, compute_whitening(mixture.covariances), shape, voxel, radius
        )
        self.voxels = self.starts[:, None] + self.steps  # (N, W) in the flat image
        exponents = self.expand_exponents() @ self.products
        self.light = np.exp(np.maximum(exponents, np.float32(-MAX_EXPONENT), out=exponents))
        self.light *= mixture.peaks[:, None].astype(np.float32)

    @cached_property
    def offsets(self) -> Array:
        """(N, 3, W) whitened, from each mean."""
        return self.frames[:, 1:].astype(np.float32) @ self.products[:4]

    def accumulate(self, values: Array) -> Array:
        """Add up the windows' (N, W) values in one flat image."""
        return np.bincount(self.voxels.ravel(), values.ravel(), self.size)

    def jacobian(self) -> Array:
        """Return the (N, 10, W) derivatives of the light with respect to each parameter."""
        weights = STRETCHES.sum(axis=(1, 2)).astype(np.float32)[:, None] / 2
        stretches = self.offsets[:, ROWS] * self.offsets[:, COLUMNS] * weights
        constant = np.ones_like(self.light)[:, None]
        return np.concatenate([constant, self.offsets, stretches], axis=1) * self.light[:, None]


def window_radius(mixture: Mixture) -> Array:
    return WINDOW_SIGMAS * np.percentile(mixture.sigmas, 80, axis=0)


def render(mixture: Mixture, shape: tuple[int, ...], voxel: VoxelSize) -> Array:
    """Draw the mixture as a (Z, Y, X) image."""
    if not len(mixture):
        return np.zeros(shape, np.float32)
    windows = Windows(mixture, shape, voxel, window_radius(mixture))
    return windows.accumulate(windows.light).reshape(shape).astype(np.float32)


def _rotation_projections(mixture: Mixture, whitening: Array) -> Array:
    """Return (N, 10, 10) projections of the steps onto those that leave the sizes unchanged."""
    turned = ROTATIONS @ mixture.covariances[:, None]
    change = whitening[:, None] @ (turned + turned.swapaxes(2, 3)) @ whitening[:, None]
    basis = np.einsum("ntij,sij->nst", change, STRETCHES)
    projections = np.tile(np.eye(10), (len(mixture), 1, 1))
    projections[:, SHAPE, SHAPE] = basis @ np.linalg.pinv(basis, 1e-6)
    return projections


def _solve(windows: Windows, jacobian: Array, diagonal: Array, descent: Array) -> Array:
    """Solve for the (N, 10) step by conjugate gradients, so that neighbours move together."""
    blocks = jacobian @ jacobian.swapaxes(1, 2) + diagonal[:, None] * np.eye(10)
    inverses = np.linalg.inv(blocks)

    def apply_normal_matrix(flat: Array) -> Array:
        step = flat.reshape(-1, 10)
        change = windows.accumulate(step[:, None].astype(np.float32) @ jacobian)
        local = change[windows.voxels].astype(np.float32)
        return (jacobian @ local[:, :, None])[:, :, 0] + diagonal * step

    def precondition(flat: Array) -> Array:
        return inverses @ flat.reshape(-1, 10, 1)

    system, preconditioner = (
        LinearOperator((descent.size,) * 2, product, dtype=float)
        for product in (apply_normal_matrix, precondition)
    )
    step = cg(system, descent.ravel(), M=preconditioner, rtol=0.01, maxiter=6)[0].reshape(-1, 10)
    return step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / MAX_STEP, 1)


def _apply_step(mixture: Mixture, step: Array, keep_sizes: bool) -> Mixture:
    root = _map_eigenvalues(mixture.covariances, np.sqrt)
    stretch = _map_eigenvalues(np.tensordot(step[:, SHAPE], STRETCHES, 1), np.exp)
    covariances = root @ stretch @ root
    if keep_sizes:
        sizes = np.linalg.eigvalsh(mixture.covariances)
        covariances = _map_eigenvalues(covariances, lambda _: sizes)
    means = mixture.means + (root @ step[:, MEAN, None])[:, :, 0]
    return Mixture(mixture.peaks * np.exp(step[:, PEAK]), means, covariances)


def fit_mixture(
    image: Array,
    voxel: VoxelSize,
    start: Mixture,
    iterations: int,
    *,
    keep_sizes: bool = False,
    stiffness: float = 0,
    typical_shape: Array | None = None,
    saturated: Array | None = None,
    tether: float = 0,
    steadiness: float = 0,
) -> Mixture:
    """Fit the mixture, from `start`, to a (Z, Y, X) image whose background is 0.

    With `keep_sizes`, covariances only turn: their eigenvalues stay. `stiffness` draws them
    towards `typical_shape` (by default, each one's start); at 1 that counts about as much as the
    image. `steadiness` likewise holds the peaks to their start, and `tether` the means, but dim
    ones more. Voxels in the mask `saturated` may have been brighter than they show.
    """
    if not len(start):
        return start
    scale = start.peaks.max()
    data = image.ravel() / scale
    mixture = Mixture(start.peaks / scale, start.means, start.covariances)
    target_shape = start.covariances if typical_shape is None else typical_shape
    clipped = np.flatnonzero(saturated) if saturated is not None else np.empty(0, int)
    radius = window_radius(start)
    windows = Windows(mixture, image.shape, voxel, radius)
    # About what the image says of one shape parameter. A dim Gaussian is held as firmly as a
    # typical one, or it would spread to take up the residual of bright neighbours.
    energy = (windows.light**2).sum(axis=1)
    energy = np.maximum(energy, max(np.median(energy), 1e-9))
    shape_weight = stiffness * energy[:, None] / 8
    start_weight = np.full((len(start), 4), tether * energy.min() / 2)
    start_weight[:, PEAK] = steadiness * energy

    def evaluate(mixture: Mixture, windows: Windows) -> tuple[float, Array, Array, Array]:
        residual = data - windows.accumulate(windows.light)
        residual[clipped] = np.maximum(residual[clipped], 0)
        log_ratio = _map_eigenvalues(windows.whitening @ target_shape @ windows.whitening, np.log)
        to_shape = np.tensordot(log_ratio, STRETCHES, ((1, 2), (1, 2)))
        to_start = (windows.whitening @ (start.means - mixture.means)[:, :, None])[:, :, 0]
        to_start = np.column_stack([np.log(start.peaks / scale / mixture.peaks), to_start])
        cost = (
            residual @ residual
            + (shape_weight * to_shape**2).sum()
            + (start_weight * to_start**2).sum()
        )
        return cost, residual, to_shape, to_start

    (cost, residual, to_shape, to_start), damping = evaluate(mixture, windows), 0.03
    for _ in range(iterations):
        jacobian, local = windows.jacobian(), residual[windows.voxels].astype(np.float32)
        if len(clipped):
            jacobian *= local[:, None] != 0
        if keep_sizes:
            allowed = _rotation_projections(mixture, windows.whitening)
            jacobian = allowed.astype(np.float32) @ jacobian
            to_shape = (allowed[:, SHAPE, SHAPE] @ to_shape[:, :, None])[:, :, 0]
        descent = (jacobian @ local[:, :, None])[:, :, 0].astype(float)
        descent[:, SHAPE] += shape_weight * to_shape
        descent[:, :4] += start_weight * to_start
        damping_scale = (windows.light**2).sum(axis=1) + 1e-4 * energy
        diagonal = np.outer(damping * damping_scale, np.ones(10))
        diagonal[:, SHAPE] += shape_weight
        diagonal[:, :4] += start_weight
        step = _solve(windows, jacobian, diagonal, descent)

        trial = _apply_step(mixture, step, keep_sizes)
        trial_windows = Windows(trial, image.shape, voxel, radius)
        trial_terms = evaluate(trial, trial_windows)
        if trial_terms[0] < cost:
            mixture, windows, (cost, residual, to_shape, to_start) = (
                trial,
                trial_windows,
                trial_terms,
            )
            damping = max(damping / 3, 1e-3)
        else:
            damping *= 8
        if np.abs(step).max() < TOLERANCE:
            break
    return Mixture(mixture.peaks * scale, mixture.means, mixture.covariances)
