"""The step that follows the template's nuclei through some volumes."""

import numpy as np
import pandas as pd

from cender.core.steps import StepContext, Tables
from cender.core.threads import map_in_threads
from cender.core.types import UNKNOWN, Array
from cender.io.tables import DECIMALS, XYZ
from cender.tracking.images.anchors import Anchors
from cender.tracking.images.averaging import Frame
from cender.tracking.images.confidence import estimate_confidence, measure_agreement
from cender.tracking.images.locating import Sighting, locate_nuclei
from cender.tracking.images.template import MIN_ANCHORS, Template

NEARBY_VOLUMES = (-1, 1, -2, 2)  # whose anchors are tried, where a volume's own do not fit it
GOOD_AGREEMENT = 0.7
COLUMNS = {
    "t": int,
    "id": int,
    **dict.fromkeys([*XYZ, "confidence", "spread"], float),
    "in_view": bool,
}


def _find_best(t: int, frame: Frame, template: Template, anchors: Anchors) -> Sighting | None:
    own, pinned = anchors.at(t, template.ids)
    best, most = None, -1.0
    for lag in (0, *NEARBY_VOLUMES):
        points = np.where(pinned[:, None], own, anchors.at(t + lag, template.ids)[0])
        if most < GOOD_AGREEMENT and np.isfinite(points[:, 0]).sum() >= MIN_ANCHORS:
            sighting = locate_nuclei(frame, template, points, pinned)
            if (agreement := measure_agreement(sighting, template)) > most:
                best, most = sighting, agreement
    return best


def follow_chunk(
    template: Template,
    anchors: Anchors,
    times: list[int],
    channel: int,
    batch_size: int,
    context: StepContext,
) -> Tables:
    """Return a row for each id in each of these volumes, unless nothing there is known."""

    def follow(t: int, volumes: list[Array]) -> pd.DataFrame | None:
        frame = Frame.trim(volumes[0], context.recording.voxel_size)
        if (sighting := _find_best(t, frame, template, anchors)) is None:
            return None
        shown, found = sighting.in_view, sighting.positions
        table = pd.DataFrame(np.where(shown[:, None], frame.clip(found), found), columns=XYZ)
        spread = np.sqrt((sighting.warp.uncertainty + template.wandering).sum(axis=1))
        confidence = estimate_confidence(sighting, template)
        table = table.assign(
            t=t, id=template.ids, confidence=confidence, spread=spread, in_view=shown
        )
        return table[template.ids != UNKNOWN]

    tables = map_in_threads(follow, context.read_volumes(times, [channel]), batch_size)
    nothing = pd.DataFrame(columns=list(COLUMNS)).astype(COLUMNS)
    table = pd.concat([nothing, *tables], ignore_index=True)
    return {"sightings": table.round(DECIMALS)}
