"""Finding samples whose light is not the neuron's: flashes, dark slices and missing pixels."""

import numpy as np
import pandas as pd

from cender.core.kernels import kernel
from cender.core.types import Array, VoxelSize
from cender.geometry.fitting import quick_median
from cender.traces.patches import Patches

FLAT_SIDE = 5  # pixels; a camera's noise never leaves such a square even
# With fewer grey levels of noise, or more pixels that equal the next, such squares come by chance.
MIN_NOISE_STEPS, MAX_EVEN_SHARE = 1.0, 0.15
MIN_PADDING_GAP = 3.0  # standard deviations of the noise, between padding and the darkest pixel
BLENDED_LINES = 2  # of pixels, in which interpolation has mixed padding with the image
MIN_IMAGE_SHARE = 0.6  # of the next line, that must differ from the padding
TILES = 4  # along each side of a slice, so that a flash in part of it shows
FLOORS = [f"floor_{tile}" for tile in range(TILES**2)]
MAX_TILE_SIDE = 24  # pixels that are sampled
WINDOW, MIN_VOLUMES = 301, 3  # with which a slice is compared
# Of a typical neuron's signal: a step in the background from one slice to the next, and a rise in
# the whole volume. Haze from the neurons' own activity makes no step.
MIN_STEP, MIN_RISE = 0.1, 1.0
MIN_SNR = 8.0
MIN_SHARPNESS, MIN_TILE_SHARE = 10.0, 0.8  # of a step: to the tile's others, or of the tiles
MAX_DARK_LIGHT, MIN_DARK_SNR = 0.3, 5.0  # of what the slice shows at rest, and below that
MIN_LIT_SHARE = 0.2  # of the brightest slice's light, for a slice to be missed
DEPTH_SHIFTS = (0, -1, 1, -2, 2)  # slices; the first wins a tie


def _count_padding(lines: Array) -> int:
    """Return how many of the first (N, Z, length) lines are padding, or are blended with it."""
    level, count = lines[0, 0, 0], 0
    while count < len(lines) and (lines[count] == level).all():
        count += 1
    first = count + BLENDED_LINES
    # A background that was cut away is even too, but goes on between the nuclei.
    is_padding = count and first < len(lines) and (lines[first] != level).mean() > MIN_IMAGE_SHARE
    return first if is_padding else 0


def crop_padding(volume: Array, voxel: VoxelSize) -> tuple[Array, Array]:
    """Cut off any even border, such as registration leaves. Return the rest, and its origin in µm.

    The step to such a border would otherwise be fitted as a nucleus's light.
    """
    rows, columns = volume.transpose(1, 0, 2), volume.transpose(2, 0, 1)
    top, bottom, left, right = map(_count_padding, (rows, rows[::-1], columns, columns[::-1]))
    image = volume[:, top : len(rows) - bottom, left : len(columns) - right]
    if image.size in (0, volume.size):
        return volume, np.zeros(3)
    return np.ascontiguousarray(image), np.array([left, top, 0]) * voxel


def _find_even_squares(values: Array) -> Array:
    """Return the value of each square of equal pixels at its first corner, and NaN elsewhere."""
    rows, columns = (side - FLAT_SIDE + 1 for side in values.shape[2:])
    across = values[..., 1:] == values[..., :-1]
    down = values[:, :, 1:, :columns] == values[:, :, :-1, :columns]
    lines = np.logical_and.reduce([across[..., k : k + columns] for k in range(FLAT_SIDE - 1)])
    parts = [lines[:, :, k : k + rows] for k in range(FLAT_SIDE)]
    parts += [down[:, :, k : k + rows] for k in range(FLAT_SIDE - 1)]
    return np.where(np.logical_and.reduce(parts), values[:, :, :rows, :columns], np.nan)


@kernel
def _count_even_pixels(values: Array) -> Array:
    """Return (N, Z) how many pixels of each patch's slice equal the next in their row."""
    count, slices, rows, columns = values.shape
    counts, planes = np.empty(count * slices, np.int64), values.reshape(count * slices, -1)
    for index in range(len(planes)):
        plane, even = planes[index], 0
        for i in range(len(plane) - 1):
            even += plane[i] == plane[i + 1]
        for row in range(1, rows):  # a row's end has no next
            even -= plane[row * columns - 1] == plane[row * columns]
        counts[index] = even
    return counts.reshape(count, slices)


def find_missing_pixels(patches: Patches) -> Array:
    """(N,) whether each patch has an even area in a noisy image, as padding and NaN leave."""
    values, whole = patches.values, (1, 2, 3)
    if min(values.shape[2:]) < FLAT_SIDE:
        return np.zeros(len(values), bool)
    counts, top = _count_even_pixels(values), values.max(axis=whole)
    shares = counts / (values.shape[2] * (values.shape[3] - 1))
    is_noisy = np.median(shares[shares < 1]) < MAX_EVEN_SHARE if (shares < 1).any() else False
    found = is_noisy & (top == 0)  # the patch's floor is taken away
    noise = np.percentile(patches.noise, 90)
    steps = np.diff(np.sort(values[:, values.shape[1] // 2].reshape(len(values), -1)))
    if noise < MIN_NOISE_STEPS * steps.min(where=steps > 0, initial=np.inf) < np.inf:
        return found
    rows = np.flatnonzero((counts.max(axis=1) >= FLAT_SIDE * (FLAT_SIDE - 1)) & (top > 0))
    values = values[rows]
    levels = _find_even_squares(values)
    # The highest value may be clipped, and the lowest a background that was cut away.
    is_grey = ((levels > 0) & (levels < top[rows, None, None, None])).any(axis=whole)
    has_gap = ~((values > 0) & (values <= MIN_PADDING_GAP * noise)).any(axis=whole)
    found[rows] = is_grey & (is_noisy | (shares[rows].max(axis=1) == 1))
    found[rows] |= (levels == 0).any(axis=whole) & has_gap
    return found


def describe_slices(t: int, volumes: list[Array]) -> pd.DataFrame:
    """Return a row for each channel and slice, with its tiles' backgrounds and its light."""
    described = []
    for volume in volumes:
        rows, columns = (
            np.linspace(0, side - 1, TILES * min(MAX_TILE_SIDE, -(-side // TILES))).astype(int)
            for side in volume.shape[1:]
        )
        grid = volume.take(rows, axis=1).take(columns, axis=2)
        offset = grid.min()  # which would cost precision, if large
        grid = np.subtract(grid, offset, dtype=np.result_type(grid, np.float32))
        tiles = grid.reshape(len(grid), TILES, len(rows) // TILES, TILES, -1).swapaxes(2, 3)
        tiles = np.sort(tiles.reshape(len(grid), TILES**2, -1), axis=2)
        floors = tiles[..., tiles.shape[2] // 20 : tiles.shape[2] * 2 // 5 + 1].mean(axis=2)
        # Noise is as wide below the median as above it, so that this is 0 in a dark slice.
        light = grid.mean(axis=(1, 2)) - quick_median(grid.reshape(len(grid), -1))
        described.append(np.column_stack([floors + np.float64(offset), light]))
    channel, z = np.indices((len(volumes), len(volumes[0]))).reshape(2, -1)
    numbers = dict(zip([*FLOORS, "light"], np.vstack(described).T, strict=True))
    return pd.DataFrame({"t": t, "channel": channel, "z": z, **numbers})


def _roll(series: Array, quantile: float) -> Array:
    """Return the quantile over the volumes around each, for an array whose first axis is time."""
    blocks = np.array_split(series, -(-len(series) // WINDOW))
    middles = np.cumsum([len(b) for b in blocks]) - [(len(b) + 1) / 2 for b in blocks]
    levels = np.stack([np.quantile(block, quantile, axis=0) for block in blocks])
    places = np.interp(np.arange(len(series)), middles, np.arange(len(blocks)))
    before, share = places.astype(int), (places % 1).reshape(-1, *[1] * (series.ndim - 1))
    return levels[before] * (1 - share) + levels[np.ceil(places).astype(int)] * share


def _spread(values: Array, axis: int | tuple[int, ...]) -> Array:
    return 1.4826 * np.median(np.abs(values), axis=axis)


def find_changed_backgrounds(floors: Array, signal: float) -> tuple[Array, Array]:
    """Return (T, Z) whether each slice's background is raised, and whether it is lowered."""
    excess = floors - _roll(floors, 0.4)
    whole = np.median(excess, axis=2)
    jumps = np.abs(whole) > max(
        MIN_RISE * signal, MIN_SNR * _spread(np.diff(whole, axis=0), (0, 1))
    )
    raised, lowered = jumps & (whole > 0), jumps & (whole < 0)
    if floors.shape[1] > 1:
        steps = np.abs(np.diff(excess, axis=1))
        least = np.maximum(MIN_STEP * signal, MIN_SNR * _spread(steps, (0, 1)))
        # Another animal changes its tiles too, but from each slice to the next, and not all tiles.
        sharp = steps > MIN_SHARPNESS * np.quantile(steps, 0.7, axis=1, keepdims=True)
        everywhere = (steps > least).mean(axis=2, keepdims=True) > MIN_TILE_SHARE
        edges = (steps > least) & (sharp | everywhere)
        for t, tile in np.argwhere(edges.any(axis=1)):
            # Between edges, slices are judged together. Those nearest their usual level are right.
            part = np.append(0, np.cumsum(edges[t, :, tile]))
            levels = np.bincount(part, excess[t, :, tile]) / np.bincount(part)
            change = (levels - levels[np.abs(levels).argmin()])[part]
            raised[t] |= change > least[tile] / 2
            lowered[t] |= change < -least[tile] / 2
    return raised, lowered


def _find_sources(light: Array, usual: Array, trusted: Array) -> Array:
    """(T, Z) which of the usual slices each slice shows, since the animal also moves in depth."""
    slices = np.arange(light.shape[1])
    sources = (slices - np.array(DEPTH_SHIFTS)[:, None]).clip(0, slices[-1])
    errors = (np.abs(usual[:, sources] - light[:, None]) * trusted[:, None]).sum(axis=2)
    found: Array = sources[errors.argmin(axis=1)]
    return found


def find_dark_slices(light: Array) -> Array:
    """(T, Z) whether each slice has lost its light, which has not just moved to other slices."""
    resting, usual = _roll(light, 0.2), _roll(light, 0.5)
    noise = np.quantile(np.abs(np.diff(light, axis=0)), 0.35, axis=0) / 0.64  # were it normal
    dark = (light < MAX_DARK_LIGHT * resting) & (resting - light > MIN_DARK_SNR * noise)
    dark &= usual > MIN_LIT_SHARE * usual.max(axis=1, keepdims=True)
    lit = light > 2 * MAX_DARK_LIGHT * resting
    lit_before, lit_after = (np.maximum.accumulate(side, axis=1) for side in (lit, lit[:, ::-1]))
    enclosed = lit_before & lit_after[:, ::-1]
    lost: Array = light.sum(axis=1) < usual.sum(axis=1) - (dark * usual).sum(axis=1) / 2
    # A slice at the animal's edge also goes dark when the animal leaves it.
    expected = np.take_along_axis(resting, _find_sources(light, usual, ~dark), axis=1)
    return dark & (enclosed | lost[:, None]) & (light < MAX_DARK_LIGHT * expected)


def _is_near(times: Array, bad: Array, t: Array, z: Array, reach: float) -> Array:
    """Whether each sample, at `z` in slices, lies within `reach` of a bad slice of its volume."""
    near, rows = np.zeros(len(t), bool), np.searchsorted(times, t).clip(max=len(times) - 1)
    some = np.flatnonzero((times[rows] == t) & bad[rows].any(axis=1))
    # At the volume's ends a patch moves inwards.
    last = bad.shape[1] - 1
    centres = np.rint(z[some]).clip(min(reach, last / 2), max(last - reach, last / 2))
    near[some] = (bad[rows[some]] & (np.abs(np.arange(last + 1) - centres[:, None]) <= reach)).any(
        axis=1
    )
    return near


def find_spoilt_samples(
    slices: pd.DataFrame, t: Array, z: Array, signal: float, voxel: VoxelSize, depth: float
) -> dict[str, Array]:
    """Return by flag which samples are spoilt, given one channel's rows of `describe_slices`.

    `signal` is a typical neuron's, and each was measured up to `depth` µm from its `z`.
    """
    times = np.unique(slices["t"])
    if len(times) < MIN_VOLUMES or not signal > 0:
        return {}
    slices = slices.sort_values(["t", "z"])
    floors = slices[FLOORS].to_numpy().reshape(len(times), -1, len(FLOORS))
    raised, lowered = find_changed_backgrounds(floors, signal)
    dark = find_dark_slices(slices["light"].to_numpy().reshape(len(times), -1))
    filled = np.ptp(floors, axis=2) == 0  # with one value, which may lie above a dark border
    raised, lowered = raised & ~filled, lowered | dark | (raised & filled)
    reach = max(np.ceil(depth / voxel.z - 0.5), 1)
    bad = {"flash": raised, "blank": lowered}
    return {flag: _is_near(times, where, t, z / voxel.z, reach) for flag, where in bad.items()}
