"""The step that follows the template's nuclei through some volumes."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from cender.core.edits import SAME_NUCLEUS_UM
from cender.core.kernels import choose_gpu
from cender.core.steps import StepContext, Tables
from cender.core.threads import map_in_threads
from cender.core.types import UNKNOWN, Array
from cender.io.tables import DECIMALS, XYZ
from cender.tracking.images.averaging import CroppedVolume
from cender.tracking.images.confidence import (
    estimate_confidence,
    is_seen,
    measure_agreement,
    measure_surprise,
)
from cender.tracking.images.landmarks import Landmarks
from cender.tracking.images.locating import LocatedNuclei, locate_nuclei
from cender.tracking.images.template import MIN_LANDMARKS, Template

NEARBY_VOLUMES = (-1, 1, -2, 2)  # whose landmarks are tried, where a volume's own do not fit it
GOOD_AGREEMENT = 0.7
REFITS = 2  # one wrong landmark can hide another, by bending the tissue its way
DOUBTFUL = 0.7
DOUBT_MARGIN = 0.1  # expected errors, within which two fits are equally good
STRAYED = 9.0  # squared standard deviations from where its neighbours put a nucleus
SUSPECT_RADIUS = 4.0  # µm around a doubtful nucleus
COLUMNS = {
    "t": int,
    "id": int,
    **dict.fromkeys([*XYZ, "confidence", "spread"], float),
    "in_view": bool,
}


def _list_starts(t: int, template: Template, landmarks: Landmarks) -> Iterator[Array]:
    own, pinned = landmarks.at(t, template.ids)
    for lag in (0, *NEARBY_VOLUMES):
        points = np.where(pinned[:, None], own, landmarks.at(t + lag, template.ids)[0])
        if np.isfinite(points[:, 0]).sum() >= MIN_LANDMARKS:
            yield points


def _find_near_doubt(located: LocatedNuclei, template: Template) -> Array:
    """Whether each nucleus is, or is near, one that a wrong landmark may hold in a wrong place.

    The light fails to confirm such a place, or, if another nucleus is there, the neighbours do.
    """
    doubtful = estimate_confidence(located, template) < DOUBTFUL
    doubtful |= measure_surprise(located, template) > STRAYED
    gaps = cdist(located.positions, located.positions[doubtful & located.in_view])
    return gaps.min(axis=1, initial=np.inf) < SUSPECT_RADIUS


def _fits_better(new: LocatedNuclei, old: LocatedNuclei, rows: Array, template: Template) -> bool:
    """Whether these nuclei are less in doubt, or as much, but have moved to likelier places."""
    after, before = (
        ((1 - estimate_confidence(s, template)) * s.in_view)[rows].sum() for s in (new, old)
    )
    moved = rows & (np.linalg.norm(new.positions - old.positions, axis=1) > SAME_NUCLEUS_UM)
    likelier = measure_surprise(new, template) < measure_surprise(old, template)
    if moved.any() and (likelier & is_seen(new, template))[moved].all():
        return after < before + DOUBT_MARGIN
    return after < before - DOUBT_MARGIN


def locate_in_volume(
    t: int, volume: CroppedVolume, template: Template, landmarks: Landmarks
) -> LocatedNuclei | None:
    """Locate the nuclei from the volume's own landmarks, or from whichever the image bears out."""
    pinned = landmarks.at(t, template.ids)[1]
    tried: list[tuple[LocatedNuclei, Array]] = []
    for start in _list_starts(t, template, landmarks):
        tried.append((locate_nuclei(volume, template, start, pinned), start))
        if measure_agreement(tried[-1][0], template) >= GOOD_AGREEMENT:
            break
    if not tried:
        return None
    best, start = max(tried, key=lambda pair: measure_agreement(pair[0], template))
    return refit_doubtful(volume, template, best, start, pinned)


def refit_doubtful(
    volume: CroppedVolume, template: Template, best: LocatedNuclei, start: Array, pinned: Array
) -> LocatedNuclei:
    """Fit again without those of the (M, 3) landmarks in `start` that may have misled the fit."""
    for _ in range(REFITS):
        near, known = _find_near_doubt(best, template), np.isfinite(start[:, 0])
        suspects = near & known & ~pinned
        if not suspects.any() or (known & ~suspects).sum() < MIN_LANDMARKS:
            break
        start = np.where(suspects[:, None], np.nan, start)
        refitted = locate_nuclei(volume, template, start, pinned)
        if not _fits_better(refitted, best, near, template):
            break
        best = refitted
    return best


def tabulate_nuclei(
    t: int, volume: CroppedVolume, template: Template, located: LocatedNuclei
) -> pd.DataFrame:
    """Return the COLUMNS, with a row for each of the template's nuclei."""
    shown, found = located.in_view, located.positions
    places = np.where(shown[:, None], volume.clip(found), found)
    spread = np.sqrt((located.warp.uncertainty + template.wandering).sum(axis=1))
    values = t, template.ids, *places.T, estimate_confidence(located, template), spread, shown
    return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))


def join_volumes(tables: Iterable[pd.DataFrame | None]) -> Tables:
    """Return a step's result from tables of `tabulate_nuclei`, without the nuclei that lack ids."""
    nothing = pd.DataFrame(columns=list(COLUMNS)).astype(COLUMNS)
    table = pd.concat([nothing, *tables], ignore_index=True)
    return {"followed": table[table["id"] != UNKNOWN].round(DECIMALS)}


def follow_chunk(
    template: Template,
    landmarks: Landmarks,
    times: list[int],
    channel: int,
    batch_size: int,
    context: StepContext,
) -> Tables:
    """Return a row for each id in each of these volumes, unless nothing there is known."""

    def follow(t: int, volumes: list[Array]) -> pd.DataFrame | None:
        volume = CroppedVolume.crop(
            volumes[0], context.recording.voxel_size, choose_gpu(context.device)
        )
        if (located := locate_in_volume(t, volume, template, landmarks)) is None:
            return None
        return tabulate_nuclei(t, volume, template, located)

    return join_volumes(map_in_threads(follow, context.read_volumes(times, [channel]), batch_size))
