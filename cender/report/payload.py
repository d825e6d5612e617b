"""The data that the page's scripts draw. Arrays have a row per identity, in heat map order."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from cender.core.types import UNKNOWN, Array
from cender.report.markup import make_printable
from cender.report.overlay import colour_ids
from cender.report.packing import pack, pack_float16, pack_steps, to_base64
from cender.report.projections import Framing
from cender.report.samples import Samples

MIN_SAMPLES = 3
SHRINKAGE = 5  # samples; the correlation of traces that share this few counts half
MAX_OPTIMAL_ROWS = 400  # optimal leaf ordering takes cubic time
STEPS_ACROSS = 1024  # the precision of a position in the view
NO_CONFIDENCE = 255
BITS = {"found": 1, "estimated": 2, "filled": 4}
COLOUR_PERCENTILES = (1, 99)
FLAG_WORDS = {"low_confidence": "low confidence", "outside": "outside the image"}


def _correlate(activity: Array) -> Array:
    """Correlate each pair of columns over the volumes in which both have a sample."""
    present = (~np.isnan(activity)).astype(float)
    # One outlier should not decide where a neuron goes.
    clipped = activity.clip(*np.nanpercentile(activity, [1, 99], axis=0, method="nearest"))
    values = np.nan_to_num(clipped - np.nanmean(clipped, axis=0))
    shared, sums = present.T @ present, values.T @ present
    means = sums / shared.clip(min=1)
    covariance = values.T @ values - means * sums.T
    variance = ((values**2).T @ present - means * sums).clip(min=1e-12)
    return (covariance / np.sqrt(variance * variance.T)).clip(-1, 1) * shared / (shared + SHRINKAGE)


def sort_by_similarity(activity: Array) -> Array:
    """Order the columns of (T, N) `activity`: similar ones together, nearly empty ones last."""
    enough = (~np.isnan(activity)).sum(axis=0) >= MIN_SAMPLES
    columns = np.flatnonzero(enough)
    if len(columns) > 2:
        # Rounded, since the last digits of a matrix product depend on the number of threads.
        distances = squareform(1 - _correlate(activity[:, columns]), checks=False).round(5)
        tree = linkage(distances, "average", optimal_ordering=len(columns) <= MAX_OPTIMAL_ROWS)
        columns = columns[leaves_list(tree)]
    return np.r_[columns, np.flatnonzero(~enough)]


def _to_steps(points: Array) -> Array:
    """Return (2, ...) whole numbers for the x and y of points in the view."""
    return np.rint(np.clip([points.real, points.imag], -9, 9) * STEPS_ACROSS).astype(np.int16)


def _pack_positions(steps: Array) -> dict[str, Any]:
    return {"x": pack_steps(steps[0]), "y": pack_steps(steps[1])}


def _place_in_view(samples: Samples, framing: Framing, order: Array) -> Array:
    """Return (2, N, T) steps. One id is done at a time, as all would take much memory."""
    t = np.arange(len(samples.positions))
    steps = np.empty((2, len(order), len(t)), np.int16)
    for row, column in enumerate(order):
        found, estimated = samples.positions[:, column], samples.estimates[:, column]
        points = framing.to_view(t, np.where(np.isnan(found), estimated, found))
        # A missing position repeats the one before it, which compresses to nothing.
        steps[:, row] = _to_steps(
            np.nan_to_num(points[np.maximum.accumulate(t * ~np.isnan(points))])
        )
    return steps


def _find_colour_range(values: Array) -> list[float]:
    present = values[~np.isnan(values)]
    low, high = np.percentile(present, COLOUR_PERCENTILES).round(3) if len(present) else (0, 1)
    return [float(low), float(max(high, low + 0.001))]


def _pack_identities(samples: Samples, framing: Framing) -> dict[str, Any]:
    order = sort_by_similarity(samples.activity)
    ids, found = samples.ids[order], samples.found
    kinds = {"found": found, "estimated": ~found & ~np.isnan(samples.estimates)}
    kinds["filled"] = samples.filled
    bits = sum(np.uint8(BITS[name]) * mask for name, mask in kinds.items())
    percent = np.nan_to_num(np.rint(100 * samples.confidence.clip(0, 1)), nan=NO_CONFIDENCE)
    return {
        "ids": [*map(str, ids)],
        "colours": [*map(to_hex, colour_ids(ids))],
        "activity": pack_float16(samples.activity.T[order]),
        "ranges": [_find_colour_range(samples.activity[:, column]) for column in order],
        "confidence": pack(percent.T[order], "uint8"),
        "bits": pack(np.asarray(bits).T[order], "uint8"),
        "flags": pack(samples.flags.T[order], "uint8"),
        **_pack_positions(_place_in_view(samples, framing, order)),
    }


def _pack_unidentified(neurons: pd.DataFrame, framing: Framing) -> dict[str, Any]:
    """Pack the neurons without an id. Those of volume t run from starts[t] to starts[t + 1]."""
    rows = neurons[neurons["id"] == UNKNOWN].sort_values("t", kind="stable")
    t, positions = rows["t"].to_numpy(np.int64), rows[["x", "y"]].to_numpy(float) @ [1, 1j]
    starts = t.searchsorted(np.arange(len(framing.widths) + 1))
    steps = _to_steps(framing.to_view(t, positions))
    return {"starts": pack(starts, "int32"), **_pack_positions(steps)}


def build_payload(
    samples: Samples,
    neurons: pd.DataFrame,
    by_volume: pd.DataFrame,
    framing: Framing,
    images: Mapping[int, bytes | None],
    skipped: Collection[int],
) -> dict[str, Any]:
    """Collect the page's data. An image is None if its volume could not be read."""
    types = {"seconds": "float64"}
    return {
        "length": len(by_volume),
        "bits": BITS,
        "noConfidence": NO_CONFIDENCE,
        "flagNames": [FLAG_WORDS.get(name, make_printable(name)) for name in samples.flag_names],
        "palette": colormaps["viridis"](np.arange(256), bytes=True)[:, :3].tolist(),
        "range": _find_colour_range(samples.activity),
        "identities": _pack_identities(samples, framing),
        "nameless": _pack_unidentified(neurons, framing),
        "volumes": {name: pack(by_volume[name], types.get(name, "float32")) for name in by_volume},
        "view": {
            "aspect": framing.aspect,
            "stepsAcross": STEPS_ACROSS,
            "widths": pack_float16(framing.widths),
            "angles": pack_float16(np.angle(framing.rotations)),
        },
        "images": {t: to_base64(image) for t, image in images.items() if image},
        "unreadable": [t for t, image in images.items() if image is None],
        "skipped": sorted(map(int, skipped)),
    }
