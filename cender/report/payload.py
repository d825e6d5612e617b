"""What the page's scripts draw from. Its arrays have a row for each identity, in heat map order."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from cender.core.types import UNKNOWN, Array
from cender.report.framing import Framing
from cender.report.markup import legible
from cender.report.ordering import by_similarity
from cender.report.overlay import identity_colours
from cender.report.packing import as_base64, packed, packed_roughly, packed_steps
from cender.report.samples import Samples

STEPS_ACROSS = 1024  # the precision of a position in the view
NO_CONFIDENCE = 255
BITS = {"found": 1, "estimated": 2, "filled": 4}
COLOUR_PERCENTILES = (1, 99)
FLAG_WORDS = {"low_confidence": "low confidence", "outside": "outside the image"}


def _packed_places(places: Array) -> dict[str, Any]:
    parts = {"x": places.real, "y": places.imag}
    return {k: packed_steps(np.rint(v.clip(-9, 9) * STEPS_ACROSS)) for k, v in parts.items()}


def _colour_range(values: Array) -> list[float]:
    present = values[~np.isnan(values)]
    low, high = np.percentile(present, COLOUR_PERCENTILES).round(3) if len(present) else (0, 1)
    return [float(low), float(max(high, low + 0.001))]


def _identities(samples: Samples, framing: Framing) -> dict[str, Any]:
    order = by_similarity(samples.activity)
    ids, found = samples.ids[order], samples.found
    kinds = {"found": found, "estimated": ~found & ~np.isnan(samples.estimates)}
    bits = sum(BITS[name] * mask for name, mask in (kinds | {"filled": samples.filled}).items())
    positions = np.where(found, samples.positions, samples.estimates)
    places = framing.in_view(np.arange(len(found))[:, None], positions)
    # A place that is not shown repeats the one before it, which takes no room.
    latest = np.maximum.accumulate(np.arange(len(found))[:, None] * ~np.isnan(places), axis=0)
    places = np.nan_to_num(np.take_along_axis(places, latest, axis=0))
    percent = np.nan_to_num(np.rint(100 * samples.confidence.clip(0, 1)), nan=NO_CONFIDENCE)
    return {
        "ids": [*map(str, ids)],
        "colours": [*map(to_hex, identity_colours(ids))],
        "activity": packed_roughly(samples.activity.T[order]),
        "ranges": [_colour_range(samples.activity[:, column]) for column in order],
        "confidence": packed(percent.T[order], "uint8"),
        "bits": packed(np.asarray(bits).T[order], "uint8"),
        "flags": packed(samples.flags.T[order], "uint8"),
        **_packed_places(places.T[order]),
    }


def _nameless(neurons: pd.DataFrame, framing: Framing) -> dict[str, Any]:
    """The neurons without an identity; those of volume t are from starts[t] to starts[t + 1]."""
    rows = neurons[neurons["id"] == UNKNOWN].sort_values("t", kind="stable")
    t, positions = rows["t"].to_numpy(np.int64), rows[["x", "y"]].to_numpy(float) @ [1, 1j]
    starts = t.searchsorted(np.arange(len(framing.widths) + 1))
    return {"starts": packed(starts, "int32"), **_packed_places(framing.in_view(t, positions))}


def payload(
    samples: Samples,
    neurons: pd.DataFrame,
    by_volume: pd.DataFrame,
    framing: Framing,
    images: Mapping[int, bytes | None],
    skipped: Collection[int],
) -> dict[str, Any]:
    """An image is None if its volume could not be read."""
    return {
        "length": len(by_volume),
        "bits": BITS,
        "noConfidence": NO_CONFIDENCE,
        "flagNames": [FLAG_WORDS.get(name, legible(name)) for name in samples.flag_names],
        "palette": colormaps["viridis"](np.arange(256), bytes=True)[:, :3].tolist(),
        "range": _colour_range(samples.activity),
        "identities": _identities(samples, framing),
        "nameless": _nameless(neurons, framing),
        "volumes": {
            name: packed(it.to_numpy(), "float64" if name == "seconds" else "float32")
            for name, it in by_volume.items()
        },
        "view": {
            "aspect": framing.aspect,
            "stepsAcross": STEPS_ACROSS,
            "widths": packed_roughly(framing.widths),
            "angles": packed_roughly(np.angle(framing.turns)),
        },
        "images": {t: as_base64(image) for t, image in images.items() if image},
        "unreadable": [t for t, image in images.items() if image is None],
        "skipped": sorted(map(int, skipped)),
    }
