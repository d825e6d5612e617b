"""The fits of a `PatchModel` as tensor code for a GPU: weighted least squares in all its patches.

Every term is a product of one factor along each axis, so no design matrix is ever built.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from cender.core.types import Array
from cender.traces.blobs import PatchModel
from cender.traces.compiled_fits import (
    DAMPING,
    EXPECTED_CHANGE,
    MAX_SIGMAS,
    NEIGHBOUR_SHAPE_ERROR,
    NEURON_SHAPE_ERROR,
    RIDGE,
    SHAPE_ORDERS,
    STEP_ORDERS,
)

Terms = Sequence[Tensor]
"""(N, K, length) for x, y and z: the factors of K terms in each of N patches."""


def compute_gram(first: Terms, second: Terms) -> Tensor:
    """Return (N, K, K) sums over the patch of each term of `first` times each of `second`."""
    x, y, z = (a @ b.mT for a, b in zip(first, second, strict=True))
    return x * y * z


def project_on_terms(values: Tensor, terms: Terms) -> Tensor:
    """Return (N, K) sums over the patch of the (N, Z, Y, X) values times each term."""
    x, y, z = (factor.mT for factor in terms)
    along_x = (values.flatten(1, 2) @ x.to(values.dtype)).unflatten(1, values.shape[1:3])
    return ((along_x * y[:, None].to(values.dtype)).sum(dim=2) * z).sum(dim=1)


def _solve_ridge(gram: Tensor, *sides: Tensor) -> tuple[Tensor, ...]:
    """Solve the normal equations for each (N, K) right-hand side."""
    scale = gram.diagonal(dim1=1, dim2=2)
    ridge = RIDGE * (scale + 1e-3 * scale.amax(dim=1, keepdim=True)) + 1e-30
    # Unlike `solve`, this does not wait for the GPU to say whether it has succeeded.
    return torch.linalg.solve_ex(gram + ridge.diag_embed(), torch.stack(sides, 2))[0].unbind(2)


@dataclass(frozen=True)
class _Tensors:
    values: Tensor
    noise: Tensor
    terms: Terms
    windows: Sequence[Tensor]
    scaled: Terms  # for each Gaussian, the voxels' offsets from its centre in its sigmas

    @classmethod
    def upload(cls, model: PatchModel, gpu: torch.device) -> Self:
        upload, patches = partial(torch.as_tensor, device=gpu), model.patches
        centres, sigmas, included = map(upload, (model.centres, model.sigmas, model.included))
        terms, all_scaled = [], []
        for axis, offsets in enumerate(map(upload, patches.offsets)):
            scaled = (offsets[:, None] - centres[..., axis, None]) / sigmas[..., axis, None]
            shown = included[..., None] & (scaled.abs() < MAX_SIGMAS)
            plane = torch.ones_like(scaled[:, :1]).repeat(1, 4, 1)
            plane[:, 1 + axis] = offsets / float(model.radii[axis])
            terms.append(torch.cat([torch.exp(-(scaled**2) / 2) * shown, plane], dim=1))
            all_scaled.append(scaled)
        windows = [upload(window) for window in model.windows]
        return cls(upload(patches.values), upload(patches.noise), terms, windows, all_scaled)

    def add_shape_terms(self, gaussian: Tensor, orders: Array) -> Self:
        """Add Hermite functions of these orders, which let one Gaussian per patch change shape."""
        terms, chosen = [], gaussian[:, None, None]
        for axis, (factor, scaled) in enumerate(zip(self.terms, self.scaled, strict=True)):
            own, u = factor.take_along_dim(chosen, 1), scaled.take_along_dim(chosen, 1)
            hermite = {1: u, 2: u**2 - 0.5, 4: (u**2 * (u**2 - 3) + 0.75) / 4}
            changes = {0: own} | {order: own * function for order, function in hermite.items()}
            terms.append(torch.cat([factor, *(changes[order] for order in orders[:, axis])], dim=1))
        return replace(self, terms=terms)

    def apply_window(self) -> Terms:
        return [term * w[:, None] for term, w in zip(self.terms, self.windows, strict=True)]

    def build_equations(self) -> tuple[Tensor, Tensor]:
        terms = self.apply_window()
        return compute_gram(terms, self.terms), project_on_terms(self.values, terms)


def step_blobs(model: PatchModel, gpu: torch.device) -> Array:
    """Return (N, 6) Gauss-Newton steps for each blob's centre and size, which noise holds back."""
    tensors = _Tensors.upload(model, gpu)
    own = torch.zeros(len(model.centres), dtype=torch.long, device=gpu)
    gram, rhs = tensors.add_shape_terms(own, STEP_ORDERS).build_equations()
    peak = _solve_ridge(gram[:, :-6, :-6], rhs[:, :-6])[0][:, :1]
    peak = peak.where(peak > 0, torch.inf)
    expected, damping = (torch.as_tensor(v, device=gpu) for v in (EXPECTED_CHANGE, DAMPING))
    changes = gram.diagonal(dim1=1, dim2=2)[:, -6:]
    changes += damping * changes + (tensors.noise[:, None] / (peak * expected)) ** 2
    return (_solve_ridge(gram, rhs)[0][:, -6:] / peak).cpu().numpy()


def _relax_neighbour(tensors: _Tensors) -> tuple[_Tensors, Tensor, Tensor]:
    """Let the neighbour that adds most light change shape. Return the model and its equations.

    No nucleus is quite a Gaussian, and a bright one's residual can outshine a dim one.
    """
    gram, rhs = tensors.build_equations()
    gaussians = tensors.scaled[0].shape[1]
    if gaussians == 1:
        return tensors, gram, rhs
    peaks = _solve_ridge(gram, rhs)[0][:, :gaussians].clamp(min=0)
    worst = 1 + (peaks * gram[:, 0, :gaussians])[:, 1:].argmax(dim=1)
    noise = tensors.noise.hypot(NEURON_SHAPE_ERROR * peaks[:, 0] * gram[:, 0, 0].sqrt())
    expected = NEIGHBOUR_SHAPE_ERROR * peaks.take_along_dim(worst[:, None], 1)[:, 0]
    prior = (noise / expected.maximum(0.01 * noise + 1e-30)) ** 2

    tensors = tensors.add_shape_terms(worst, SHAPE_ORDERS)
    gram, rhs = tensors.build_equations()
    gram.diagonal(dim1=1, dim2=2)[:, -len(SHAPE_ORDERS) :] += prior[:, None]
    return tensors, gram, rhs


def unmix(apertures: Array, first_slice: int, model: PatchModel, gpu: torch.device) -> Array:
    """Return (3, N) each blob's peak, its standard error, and the aperture's mean of other light.

    The peak comes from what the aperture holds once the other light is taken away, with each voxel
    weighted by how much of the blob it shows. The `apertures` cover some slices of the patches.
    """
    tensors, gram, rhs = _relax_neighbour(_Tensors.upload(model, gpu))
    masks, windowed = torch.as_tensor(apertures, device=gpu), tensors.apply_window()
    depth = slice(first_slice, first_slice + masks.shape[1])
    terms, windowed_inside = ([x, y, z[..., depth]] for x, y, z in (tensors.terms, windowed))
    x, y, z = (factor[:, 0].to(masks.dtype) for factor in terms)
    weights = masks * (z[:, :, None] * y[:, None])[..., None] * x[:, None, None]
    shares = project_on_terms(weights, terms)
    norm = shares[:, 0].clamp(min=1e-12)
    shares[:, 0] = 0
    fitted, leaks = _solve_ridge(gram, rhs, shares)
    light = (weights * tensors.values[:, depth]).sum(dim=(1, 2, 3))
    peak = (light - (shares * fitted).sum(dim=1)) / norm

    variance = norm - 2 * (leaks * project_on_terms(weights, windowed_inside)).sum(dim=1)
    variance += ((leaks[:, None] @ compute_gram(windowed, windowed))[:, 0] * leaks).sum(dim=1)
    error = tensors.noise * variance.clamp(min=0).sqrt() / norm

    sums, counts = project_on_terms(masks, terms), masks.sum(dim=(1, 2, 3))
    others = (sums * fitted)[:, 1:].sum(dim=1) / counts.clamp(min=1)
    return torch.stack([peak, error, others]).cpu().numpy()
