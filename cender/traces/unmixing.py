"""Separating a neuron's light from that of its neighbours and of the background."""

import numpy as np

from cender.core.types import Array
from cender.traces.blobs import EDGES, SHIFTS, STRETCHES, TILTS, PatchModel
from cender.traces.patches import compute_gram, project_on_terms, solve_ridge

SHAPE_TERMS = SHIFTS + STRETCHES + TILTS + EDGES
NEIGHBOUR_SHAPE_ERROR = 0.1  # expected size of each shape term, as a share of the neighbour's peak
NEURON_SHAPE_ERROR = 0.05  # counts as noise, so that those terms do not take the neuron's light


def _relax_neighbour(model: PatchModel) -> tuple[PatchModel, Array, Array]:
    """Let the neighbour that adds most light change shape. Return the model and its equations.

    No nucleus is quite a Gaussian, and a bright one's residual can outshine a dim one.
    """
    gram, rhs = model.build_equations()
    gaussians = model.scaled[0].shape[1]
    if gaussians == 1:
        return model, gram, rhs
    peaks = solve_ridge(gram, rhs)[:, :gaussians].clip(0)
    worst = 1 + (peaks * gram[:, 0, :gaussians])[:, 1:].argmax(axis=1)
    shape_error = NEURON_SHAPE_ERROR * peaks[:, 0] * np.sqrt(gram[:, 0, 0])
    noise = np.hypot(model.patches.noise, shape_error)
    expected = NEIGHBOUR_SHAPE_ERROR * peaks[np.arange(len(worst)), worst]
    prior = (noise / np.maximum(expected, 0.01 * noise + 1e-30)) ** 2

    model, changes = model.add_shape_terms(worst, SHAPE_TERMS), np.arange(-len(SHAPE_TERMS), 0)
    gram, rhs = model.build_equations()
    gram[:, changes, changes] += prior[:, None]
    return model, gram, rhs


def _find_extent(masks: Array) -> list[slice]:
    """Return the slices along x, y and z of the box that holds all the (N, Z, Y, X) masks."""
    used = masks.max(axis=0)
    used[tuple(np.array(used.shape) // 2)] = True  # even if all are empty
    return [slice(index.min(), index.max() + 1) for index in np.nonzero(used)[::-1]]


def unmix(model: PatchModel, aperture: Array) -> tuple[Array, Array, Array]:
    """Return each blob's peak, its standard error, and the aperture's mean of all other light.

    The peak comes from what the aperture holds once the other light is taken away, with each voxel
    weighted by how much of the blob it shows.
    """
    model, gram, rhs = _relax_neighbour(model)
    patches, extent, windowed = model.patches, _find_extent(aperture), model.apply_window()
    values, aperture = (array[:, *extent[::-1]] for array in (patches.values, aperture))
    terms, windowed_inside = (
        [factor[..., part] for factor, part in zip(factors, extent, strict=True)]
        for factors in (model.terms, windowed)
    )
    x, y, z = (factor[:, 0] for factor in terms)
    weights = aperture * (z[:, :, None] * y[:, None])[..., None] * x[:, None, None]
    shares = project_on_terms(weights, terms)
    norm, shares[:, 0] = np.maximum(shares[:, 0], 1e-12), 0
    fitted, leaks = np.moveaxis(solve_ridge(gram, np.dstack([rhs, shares])), 2, 0)
    peak = ((weights * values).sum(axis=(1, 2, 3)) - (shares * fitted).sum(axis=1)) / norm

    variance = norm - 2 * (leaks * project_on_terms(weights, windowed_inside)).sum(axis=1)
    variance += np.vecdot((leaks[:, None] @ compute_gram(windowed, windowed))[:, 0], leaks)
    error = patches.noise * np.sqrt(variance.clip(0)) / norm

    sums = project_on_terms(aperture.astype(np.float32), terms)
    others = (sums * fitted)[:, 1:].sum(axis=1) / np.maximum(aperture.sum(axis=(1, 2, 3)), 1)
    return peak, error, others + patches.floor
