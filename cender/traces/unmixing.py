"""A neuron's own light, told from that of its neighbours and of the background."""

import numpy as np

from cender.core.types import Array
from cender.traces.blobs import EDGES, SHIFTS, STRETCHES, TILTS, PatchModel
from cender.traces.patches import apply_window, compute_gram, project_on_terms, solve_ridge

SHAPE_TERMS = SHIFTS + STRETCHES + TILTS + EDGES
NEIGHBOUR_SHAPE_ERROR = 0.1  # expected size of each change, as a share of the neighbour's peak
NEURON_SHAPE_ERROR = (
    0.05  # counts as noise, so that a neighbour's changes do not take the neuron's light
)


def _relax_neighbour(around: PatchModel) -> tuple[PatchModel, Array, Array]:
    """With a freer shape for the neighbour that shines most on the neuron; and the equations.

    No nucleus is quite a Gaussian, and a bright one's misfit can outshine a dim one.
    """
    gram, right = around.build_equations()
    gaussians = around.scaled[0].shape[1]
    if gaussians == 1:
        return around, gram, right
    peaks = solve_ridge(gram, right)[:, :gaussians].clip(0)
    worst = 1 + (peaks * gram[:, 0, :gaussians])[:, 1:].argmax(axis=1)
    noise = np.hypot(
        around.patches.noise, NEURON_SHAPE_ERROR * peaks[:, 0] * np.sqrt(gram[:, 0, 0])
    )
    expected = NEIGHBOUR_SHAPE_ERROR * peaks[np.arange(len(worst)), worst]
    prior = (noise / np.maximum(expected, 0.01 * noise + 1e-30)) ** 2

    around, changes = around.add_shape_terms(worst, SHAPE_TERMS), np.arange(-len(SHAPE_TERMS), 0)
    gram, right = around.build_equations()
    gram[:, changes, changes] += prior[:, None]
    return around, gram, right


def unmix(around: PatchModel, aperture: Array) -> tuple[Array, Array, Array]:
    """Each body's peak, that peak's standard error, and the aperture's mean of all other light.

    The peak comes from what the aperture holds once the other light is taken away, with each voxel
    weighted by how much of the body it shows.
    """
    around, gram, right = _relax_neighbour(around)
    patches, terms = around.patches, around.terms
    x, y, z = (factor[:, 0] for factor in terms)
    weights = aperture * (z[:, :, None] * y[:, None])[..., None] * x[:, None, None]
    shares = project_on_terms(weights, terms)
    own, shares[:, 0] = np.maximum(shares[:, 0], 1e-12), 0
    fitted, leaks = solve_ridge(gram, right), solve_ridge(gram, shares)
    peak = ((weights * patches.values).sum(axis=(1, 2, 3)) - (shares * fitted).sum(axis=1)) / own

    windowed = apply_window(terms, around.window)
    spread = own - 2 * (leaks * project_on_terms(weights, windowed)).sum(axis=1)
    spread += np.einsum("nk,nkl,nl->n", leaks, compute_gram(windowed, windowed), leaks)
    error = patches.noise * np.sqrt(spread.clip(0)) / own

    sums = project_on_terms(aperture.astype(np.float32), terms)
    others = (sums * fitted)[:, 1:].sum(axis=1) / np.maximum(aperture.sum(axis=(1, 2, 3)), 1)
    return peak, error, others + patches.floor
