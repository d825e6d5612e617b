"""The fits of a `PatchModel` as kernels for the CPU. tensor_fits.py explains their steps.

Every term of the model is a product of one factor along each axis. Terms share most factors, so
each axis has a small table of them, and a term is three rows of those tables.
"""

import numpy as np

from cender.core.kernels import kernel
from cender.core.types import Array

MAX_GAUSSIANS = 10  # in a patch: its own, and its nearest neighbours'
MAX_SIGMAS = 6.0  # beyond which a Gaussian is taken as 0
RIDGE = 1e-6  # a term that no voxel shows, such as a slope in depth in one plane, then gets 0
# Orders along x, y and z of the ways in which a blob can differ from its Gaussian.
SHIFTS = [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
STRETCHES = [(2, 0, 0), (0, 2, 0), (0, 0, 2)]
TILTS = [(1, 1, 0), (1, 0, 1), (0, 1, 1)]
EDGES = [(4, 0, 0), (0, 4, 0), (2, 2, 0), (2, 0, 2), (0, 2, 2)]
STEP_ORDERS, SHAPE_ORDERS = (
    np.array(SHIFTS + STRETCHES),
    np.array(SHIFTS + STRETCHES + TILTS + EDGES),
)
# For the centre along x, y, z, in sigmas; then for the logarithm of each sigma.
EXPECTED_CHANGE = np.repeat([0.3, 0.15], 3)
DAMPING = np.repeat([0.1, 1.0], 3)  # all blobs move at once, and would overshoot
NEIGHBOUR_SHAPE_ERROR = 0.1  # expected size of each shape term, as a share of the neighbour's peak
NEURON_SHAPE_ERROR = 0.05  # counts as noise, so that those terms do not take the neuron's light
# The rows of a table of factors that follow the Gaussians. The Hermite orders are 1, 2 and 4.
CONSTANT, SLOPE, HERMITE, FACTORS = MAX_GAUSSIANS, MAX_GAUSSIANS + 1, MAX_GAUSSIANS + 2, 16

Axes = tuple[Array, Array, Array]  # for x, y and z


@kernel
def _tabulate(
    offsets: Array, centres: Array, sigmas: Array, included: Array, radius: float
) -> Array:
    """Return the (FACTORS, length) table of one axis, without its Hermite functions."""
    table = np.zeros((FACTORS, len(offsets)), offsets.dtype)
    for i, offset in enumerate(offsets):
        for row in range(len(included)):
            scaled = (offset - centres[row]) / sigmas[row]
            if included[row] and abs(scaled) < MAX_SIGMAS:
                table[row, i] = np.exp(offsets.dtype.type(-scaled * scaled / 2))
        table[CONSTANT, i], table[SLOPE, i] = 1, offset / radius
    return table


@kernel
def _tabulate_patch(
    n: int, offsets: Axes, centres: Array, sigmas: Array, included: Array, radii: Array
) -> Axes:
    return (
        _tabulate(offsets[0][n], centres[n, :, 0], sigmas[n, :, 0], included[n], radii[0]),
        _tabulate(offsets[1][n], centres[n, :, 1], sigmas[n, :, 1], included[n], radii[1]),
        _tabulate(offsets[2][n], centres[n, :, 2], sigmas[n, :, 2], included[n], radii[2]),
    )


@kernel
def _add_hermite(
    tables: Axes, row: int, n: int, offsets: Axes, centres: Array, sigmas: Array
) -> None:
    for axis in range(3):
        table = tables[axis]
        for i, offset in enumerate(offsets[axis][n]):
            u, gaussian = (offset - centres[n, row, axis]) / sigmas[n, row, axis], table[row, i]
            table[HERMITE, i] = gaussian * u
            table[HERMITE + 1, i] = gaussian * (u * u - 0.5)
            table[HERMITE + 2, i] = gaussian * (u * u * (u * u - 3) + 0.75) / 4


@kernel
def _list_terms(gaussians: int, changing: int, orders: Array) -> Array:
    """Return (K, 3) rows of the tables: the Gaussians, a sloping plane, and one's changes."""
    terms = np.empty((gaussians + 4 + len(orders), 3), np.uint32)
    for axis in range(3):
        for k in range(gaussians):
            terms[k, axis] = k
        for k in range(4):
            terms[gaussians + k, axis] = SLOPE if k == axis + 1 else CONSTANT
        for k in range(len(orders)):
            order = orders[k, axis]
            terms[gaussians + 4 + k, axis] = HERMITE + order // 2 if order else changing
    return terms


@kernel
def _scale(table: Array, weights: Array) -> Array:
    scaled = np.empty_like(table)
    for row in range(len(table)):
        for i in range(len(weights)):
            scaled[row, i] = table[row, i] * weights[i]
    return scaled


@kernel
def _weigh(tables: Axes, weights: Axes) -> Axes:
    return (
        _scale(tables[0], weights[0]),
        _scale(tables[1], weights[1]),
        _scale(tables[2], weights[2]),
    )


@kernel
def _multiply_rows(table: Array, window: Array, power: int) -> Array:
    plain, weighted = np.empty(table.shape), np.empty(table.shape)
    for row in range(len(table)):
        for i in range(len(window)):
            plain[row, i] = table[row, i]
            weighted[row, i] = plain[row, i] * window[i] * (window[i] if power == 2 else 1.0)
    return np.dot(weighted, plain.T)


@kernel
def _compute_gram(tables: Axes, windows: Axes, power: int, terms: Array) -> Array:
    """Return the (K, K) sums over the patch of each term times each, and the window's power."""
    x = _multiply_rows(tables[0], windows[0], power)
    y = _multiply_rows(tables[1], windows[1], power)
    z = _multiply_rows(tables[2], windows[2], power)
    gram = np.empty((len(terms), len(terms)))
    for k in range(len(terms)):
        a, b, c = terms[k, 0], terms[k, 1], terms[k, 2]
        for m in range(k + 1):
            gram[k, m] = gram[m, k] = x[a, terms[m, 0]] * y[b, terms[m, 1]] * z[c, terms[m, 2]]
    return gram


@kernel
def _project(image: Array, first_slice: int, tables: Axes, terms: Array) -> Array:
    """Return the (K,) sums of some of a patch's slices times each term."""
    slices, rows, columns = image.shape
    along_x = np.dot(tables[0], image.reshape(slices * rows, columns).T)
    y, z, sums = tables[1], tables[2], np.zeros(len(terms))
    for k in range(len(terms)):
        line, across, deep = along_x[terms[k, 0]], y[terms[k, 1]], z[terms[k, 2]]
        for plane in range(slices):
            part, total = line[plane * rows :], np.float32(0)
            for row in range(rows):
                total += part[row] * across[row]
            sums[k] += total * deep[first_slice + plane]
    return sums


@kernel
def _factorise(gram: Array, size: int) -> Array:
    """Return the Cholesky factor of the first `size` rows and columns, with a ridge."""
    largest, root = 0.0, np.zeros((size, size))
    for k in range(size):
        largest = max(largest, gram[k, k])
    for k in range(size):
        for m in range(k + 1):
            rest = gram[k, m]
            for j in range(m):
                rest -= root[k, j] * root[m, j]
            if m < k:
                root[k, m] = rest / root[m, m]
            else:
                root[k, k] = np.sqrt(max(rest, 0) + RIDGE * (gram[k, k] + 1e-3 * largest) + 1e-30)
    return root


@kernel
def _solve(root: Array, rhs: Array) -> Array:
    solution = np.empty(len(root))
    for k in range(len(root)):
        rest = rhs[k]
        for j in range(k):
            rest -= root[k, j] * solution[j]
        solution[k] = rest / root[k, k]
    for k in range(len(root) - 1, -1, -1):
        solution[k] /= root[k, k]
        for j in range(k):
            solution[j] -= root[k, j] * solution[k]
    return solution


@kernel
def step_blobs(
    values: Array,
    noise: Array,
    offsets: Axes,
    windows: Axes,
    centres: Array,
    sigmas: Array,
    included: Array,
    radii: Array,
) -> Array:
    terms, steps = _list_terms(included.shape[1], 0, STEP_ORDERS), np.zeros((len(values), 6))
    first = len(terms) - 6
    for n in range(len(values)):
        tables = _tabulate_patch(n, offsets, centres, sigmas, included, radii)
        _add_hermite(tables, 0, n, offsets, centres, sigmas)
        window = windows[0][n], windows[1][n], windows[2][n]
        gram = _compute_gram(tables, window, 1, terms)
        rhs = _project(values[n], 0, _weigh(tables, window), terms)
        peak = _solve(_factorise(gram, first), rhs)[0]
        if peak > 0:
            for k in range(6):
                gram[first + k, first + k] *= 1 + DAMPING[k]
                gram[first + k, first + k] += (noise[n] / (peak * EXPECTED_CHANGE[k])) ** 2
            solution = _solve(_factorise(gram, len(terms)), rhs)
            for k in range(6):
                steps[n, k] = solution[first + k] / peak
    return steps


@kernel
def _choose_neighbour(gram: Array, rhs: Array, gaussians: int, noise: float) -> tuple[int, float]:
    """Return the neighbour that adds most light, and the prior weight of its shape terms."""
    peaks, worst = _solve(_factorise(gram, len(gram)), rhs), 1
    for k in range(gaussians):
        peaks[k] = max(peaks[k], 0)
        if k and peaks[k] * gram[0, k] > peaks[worst] * gram[0, worst]:
            worst = k
    noise = np.hypot(noise, NEURON_SHAPE_ERROR * peaks[0] * np.sqrt(gram[0, 0]))
    return worst, (noise / max(NEIGHBOUR_SHAPE_ERROR * peaks[worst], 0.01 * noise + 1e-30)) ** 2


@kernel
def _weigh_aperture(values: Array, aperture: Array, first_slice: int, blob: Axes) -> float:
    """Return the sum of the aperture's values, each times the share of the blob that it shows."""
    total, (x, y, z) = 0.0, blob
    for plane in range(len(aperture)):
        for row in range(len(y)):
            line = np.float32(0)
            for i in range(len(x)):
                line += aperture[plane, row, i] * values[first_slice + plane, row, i] * x[i]
            total += line * y[row] * z[first_slice + plane]
    return total


@kernel
def unmix(
    apertures: Array,
    first_slice: int,
    values: Array,
    noise: Array,
    offsets: Axes,
    windows: Axes,
    centres: Array,
    sigmas: Array,
    included: Array,
    radii: Array,
) -> Array:
    gaussians, results = included.shape[1], np.empty((3, len(values)))
    for n in range(len(values)):
        tables = _tabulate_patch(n, offsets, centres, sigmas, included, radii)
        window, aperture = (windows[0][n], windows[1][n], windows[2][n]), apertures[n]
        terms = _list_terms(gaussians, 0, SHAPE_ORDERS[:0])
        gram = _compute_gram(tables, window, 1, terms)
        rhs = _project(values[n], 0, _weigh(tables, window), terms)
        if gaussians > 1:
            worst, prior = _choose_neighbour(gram, rhs, gaussians, noise[n])
            _add_hermite(tables, worst, n, offsets, centres, sigmas)
            terms = _list_terms(gaussians, worst, SHAPE_ORDERS)
            gram = _compute_gram(tables, window, 1, terms)
            rhs = _project(values[n], 0, _weigh(tables, window), terms)
            for k in range(gaussians + 4, len(terms)):
                gram[k, k] += prior

        blob = tables[0][0], tables[1][0], tables[2][0]
        seen = _weigh(tables, blob)
        shares = _project(aperture, first_slice, seen, terms)
        windowed = _project(aperture, first_slice, _weigh(seen, window), terms)
        sums = _project(aperture, first_slice, tables, terms)
        norm, shares[0], sums[0] = max(shares[0], 1e-12), 0, 0
        root = _factorise(gram, len(terms))
        fitted, leaks = _solve(root, rhs), _solve(root, shares)
        spread = np.dot(leaks, np.dot(_compute_gram(tables, window, 2, terms), leaks))
        variance = norm - 2 * np.dot(leaks, windowed) + spread
        light = _weigh_aperture(values[n], aperture, first_slice, blob)
        results[0, n] = (light - np.dot(shares, fitted)) / norm
        results[1, n] = noise[n] * np.sqrt(max(variance, 0)) / norm
        results[2, n] = np.dot(sums, fitted) / max(sums[gaussians], 1)
    return results
