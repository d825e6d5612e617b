"""A model of one volume's light, in which each nucleus is a Gaussian on a sloping background.

The sums over the voxels are kernels on the CPU, and tensor code on a GPU.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from cender.core.kernels import kernel
from cender.core.types import Array
from cender.geometry.gaussians import WindowGrid, compute_whitening
from cender.geometry.subvolume import Subvolume

FOCUS_SIGMAS = 1.6  # the fit's weights fall off this soon, as the haze is flat only close by
CORRELATION = 2.0  # errors of the model are alike in nearby voxels, which then say less
MIN_EXPONENT = np.float32(-20)  # keeps far voxels clear of denormal numbers, which are slow
FOCUS = np.float32(FOCUS_SIGMAS**-2)
TAYLOR = tuple(np.float32(1 / factorial) for factorial in (720, 120, 24, 6, 2, 1, 1))


class TensorSums:
    """Sums over the W voxels of each of N windows. Places are from the window's middle."""

    def __init__(self, image: Array, gpu: torch.device) -> None:
        self._upload = partial(torch.as_tensor, device=gpu)
        self._image = self._upload(image)

    def _compute_exponents(self, forms: Array) -> Tensor:
        return (self._upload(forms) @ self._products).clamp_(min=float(MIN_EXPONENT))

    def place(self, grid: WindowGrid) -> Array:
        """Return (3, N, 10) sums of the products, times the weights and 2, 1 or 0 of the shape."""
        self._products = self._upload(grid.products)
        self._voxels = self._upload(grid.starts)[:, None] + self._upload(grid.steps)
        exponents = self._compute_exponents(grid.expand_exponents())
        self._shapes, self._weights = exponents.exp(), (exponents * float(FOCUS)).exp()
        once = self._weights * self._shapes
        weighted = torch.stack([once * self._shapes, once, self._weights])
        return (weighted @ self._products.T).cpu().numpy()

    def fit(self, peaks: Array, solvers: Array) -> Array:
        """Return (N, 9) sums of each nucleus's own light times the 8 terms, and the noise variance.

        The (N, 8, 8) `solvers` turn those sums into the terms' coefficients.
        """
        light, linear = self._upload(peaks)[:, None] * self._shapes, self._products[:4]
        # Unlike `index_add`, this adds in a fixed order on a GPU.
        rest = self._image.index_put((self._voxels,), -light, accumulate=True)
        own, weights = rest[self._voxels] + light, self._weights
        sums = torch.hstack([(own * w) @ linear.T for w in (weights * self._shapes, weights)])
        solution = (self._upload(solvers) @ sums[..., None].double())[..., 0].float()
        self._own = own - solution[:, 4:] @ linear
        residual = self._own - self._shapes * (solution[:, :4] @ linear)
        total = weights.sum(dim=1, keepdim=True) + 1e-9
        residual -= (weights * residual).sum(dim=1, keepdim=True) / total
        variance = (weights * residual**2).sum(dim=1, keepdim=True) / total
        return torch.hstack([sums, variance]).cpu().numpy()

    def weigh(self, forms: Array) -> Array:
        """Return (N, 4) sums of 1 and the place, times a Gaussian and the squared own light."""
        weights = self._compute_exponents(forms).exp() * self._own.clamp(min=0) ** 2
        return (weights @ self._products[:4].T).cpu().numpy()


@kernel
def _exp(exponent: np.float32) -> np.float32:
    """Right to 1e-5 from MIN_EXPONENT to 0. Unlike the library's, it becomes vector code."""
    small, value = exponent * np.float32(1 / 32), np.float32(0)
    for coefficient in TAYLOR:
        value = value * small + coefficient
    for _ in range(5):
        value *= value
    return value


@kernel
def _place(forms: Array, products: Array, shapes: Array, weights: Array) -> Array:
    count, size = shapes.shape
    sums, weighted = np.empty((count, 3, 10), np.float32), np.empty((3, size), np.float32)
    np.dot(forms, products, shapes)
    for n in range(count):
        shape, weight = shapes[n], weights[n]
        for i in range(size):
            exponent = max(shape[i], MIN_EXPONENT)
            shape[i], weight[i] = _exp(exponent), _exp(exponent * FOCUS)
        for i in range(size):
            once = weight[i] * shape[i]
            weighted[0, i], weighted[1, i], weighted[2, i] = once * shape[i], once, weight[i]
        for k in range(10):
            a = b = c = np.float32(0)
            for i in range(size):
                a += weighted[0, i] * products[k, i]
                b += weighted[1, i] * products[k, i]
                c += weighted[2, i] * products[k, i]
            sums[n, 0, k], sums[n, 1, k], sums[n, 2, k] = a, b, c
    return sums


@kernel
def _separate(
    image: Array, starts: Array, steps: Array, peaks: Array, shapes: Array, own: Array
) -> None:
    """Fill `own` with each window's voxels, less the light of all the other nuclei."""
    rest = image.copy()
    for n in range(len(starts)):
        for i in range(len(steps)):
            rest[starts[n] + steps[i]] -= peaks[n] * shapes[n, i]
    for n in range(len(starts)):
        for i in range(len(steps)):
            own[n, i] = rest[starts[n] + steps[i]] + peaks[n] * shapes[n, i]


@kernel
def _fit(own: Array, shapes: Array, weights: Array, products: Array, solvers: Array) -> Array:
    count, size = own.shape
    results, residual, c = np.empty((count, 9)), np.empty(size, np.float32), np.empty(8, np.float32)
    x, y, z = products[1], products[2], products[3]
    for n in range(count):
        light, shape, weight = own[n], shapes[n], weights[n]
        for k in range(4):
            with_shape = alone = np.float32(0)
            for i in range(size):
                weighted = light[i] * weight[i] * products[k, i]
                with_shape += weighted * shape[i]
                alone += weighted
            results[n, k], results[n, 4 + k] = with_shape, alone
        for k in range(8):
            coefficient = 0.0
            for m in range(8):
                coefficient += solvers[n, k, m] * results[n, m]
            c[k] = coefficient
        for i in range(size):
            light[i] -= c[4] + c[5] * x[i] + c[6] * y[i] + c[7] * z[i]
        for i in range(size):
            residual[i] = light[i] - shape[i] * (c[0] + c[1] * x[i] + c[2] * y[i] + c[3] * z[i])
        total, summed, squares = np.float32(1e-9), np.float32(0), np.float32(0)
        for i in range(size):
            total += weight[i]
            summed += weight[i] * residual[i]
        mean = summed / total
        for i in range(size):
            squares += weight[i] * (residual[i] - mean) * (residual[i] - mean)
        results[n, 8] = squares / total
    return results


class CompiledSums:
    """What `TensorSums` does, several times as fast on a CPU."""

    def __init__(self, image: Array) -> None:
        self._image = image
        self._buffers: Array = np.empty(0, np.float32)

    def place(self, grid: WindowGrid) -> Array:
        self._grid, shape = grid, (3, len(grid.starts), len(grid.steps))
        if self._buffers.shape != shape:
            self._buffers = np.empty(shape, np.float32)
        self._shapes, self._weights, self._own = self._buffers
        forms = grid.expand_exponents()
        return _place(forms, grid.products, self._shapes, self._weights).swapaxes(0, 1)

    def fit(self, peaks: Array, solvers: Array) -> Array:
        # Unsigned indices spare the test for negative ones.
        starts, steps = (index.astype(np.uint64) for index in (self._grid.starts, self._grid.steps))
        _separate(self._image, starts, steps, peaks, self._shapes, self._own)
        return _fit(self._own, self._shapes, self._weights, self._grid.products, solvers)

    def weigh(self, forms: Array) -> Array:
        products = self._grid.products
        weights = np.exp(np.maximum(forms @ products, MIN_EXPONENT)) * np.maximum(self._own, 0) ** 2
        return weights @ products[:4].T


@dataclass(frozen=True)
class LocalFits:
    """What each nucleus's window says, once the other nuclei's light is taken away."""

    peaks: Array  # (M,)
    peak_errors: Array  # (M,) variances
    pulls: Array  # (M, 3) the shift that would fit best, times the peak
    pull_errors: Array  # (M, 3) variances


class VolumeModel:
    """Nuclei with these (M, 3, 3) covariances in one view. `place` them before each new `fit`.

    A window's terms are the nucleus's shape and a constant, each times 1 and the three offsets.
    """

    def __init__(
        self, view: Subvolume, covariances: Array, radius: Array, gpu: torch.device | None
    ) -> None:
        self._view, self._radius, self._whitening = view, radius, compute_whitening(covariances)
        self._roots = covariances @ self._whitening
        image = view.image.ravel() - view.image.min()  # an offset would cost precision
        self._sums = TensorSums(image, gpu) if gpu else CompiledSums(image)

    def place(self, positions: Array) -> None:
        view = self._view
        self._grid = grid = WindowGrid(
            positions - view.origin, self._whitening, view.image.shape, view.voxel, self._radius
        )
        shape, both, plane = grid.whiten_moments(self._sums.place(grid))
        gram = np.block([[shape, both], [both, plane]])
        # The ridge settles what no voxel shows, such as depth in a single plane.
        ridge = 1e-4 * np.einsum("nkk->nk", gram) + 1e-3
        inverse = np.linalg.inv(gram + ridge[..., None] * np.eye(gram.shape[1]))
        frames = np.zeros_like(gram)
        frames[:, :4, :4] = frames[:, 4:, 4:] = grid.frames
        self._variances, self._solvers = np.einsum("nkk->nk", inverse), inverse @ frames
        self._grid_solvers = frames.swapaxes(1, 2) @ self._solvers

    def fit(self, peaks: Array) -> LocalFits:
        sums, noise = np.hsplit(self._sums.fit(peaks.astype(np.float32), self._grid_solvers), [8])
        solution, variances = self._solvers @ sums[..., None], CORRELATION * noise * self._variances
        return LocalFits(
            solution[:, 0, 0],
            variances[:, 0] + 1e-30,
            (self._roots @ solution[:, 1:4])[..., 0],
            (self._roots**2 @ variances[:, 1:4, None])[..., 0] + 1e-30,
        )

    def weigh_votes(self, centres: Array, spread: Array) -> Array:
        """Return the centroid of votes, weighted by the last fit's light (Nguyen 2017, Fig 5).

        The votes are a Gaussian with these (M, 3) `centres`, from each nucleus, and variances.
        """
        to_votes = np.dstack([-centres, self._roots]) / np.sqrt(spread)[..., None]
        sums = self._sums.weigh(self._grid.expand_exponents(to_votes))
        total, moments = np.split(self._grid.frames @ sums[..., None], [1], axis=1)
        return np.where(total > 0, self._roots @ moments / total.clip(1e-30), centres[..., None])[
            ..., 0
        ]
