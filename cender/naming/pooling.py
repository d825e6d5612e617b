"""One head from a tracked recording: where each identity is when the body is straight."""

from collections.abc import Sequence

import numpy as np

from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.midline import straighten_in_any_plane
from cender.naming.superposing import superposed

MOST_VOLUMES = 300


def _sample(volumes: Sequence[Points]) -> list[Points]:
    """Evenly spaced volumes, and one more for each identity that those lack."""
    chosen = list(volumes[:: -(-len(volumes) // MOST_VOLUMES)])
    seen = {id for points in chosen for id in points.ids.tolist()}
    for points in volumes:
        if not seen.issuperset(ids := points.ids.tolist()):
            chosen.append(points)
            seen.update(ids)
    return chosen


def pooled_positions(volumes: Sequence[Points], ids: Array) -> Array:
    """(len(ids), 3) medians; NaN for an id whose volumes have too few others. `ids` rise."""
    sample = _sample(volumes)
    cells = np.full((len(sample), len(ids), 3), np.nan)
    for own, points in zip(cells, sample, strict=True):
        known = points.ids != UNKNOWN
        own[ids.searchsorted(points.ids[known])] = straighten_in_any_plane(points.positions)[known]
    return np.ma.median(np.ma.masked_invalid(superposed(cells)), axis=0).filled(np.nan)
