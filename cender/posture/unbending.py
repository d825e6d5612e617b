"""The map that straightens a recording, slice by slice."""

import logging

import numpy as np

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import Array, Recording
from cender.geometry.affine import IDENTITY
from cender.posture import motion_correction as motion
from cender.posture.bend_map import BendMap, smooth_curve
from cender.posture.settings import UnbendSettings

SAMPLED_VOLUMES = 50
BODY_LENGTH_RANGE = (100.0, 2500.0)  # µm, from a part of a larva to a long adult
MARGIN = 10.0  # µm along the body, added at each end of what is in view

log = logging.getLogger(__name__)


def _find_visible_span(centrelines: Array, extent: Array) -> tuple[float, float]:
    """Return the part of the body that the camera usually sees, given (T, N) centrelines."""
    curves = [*map(smooth_curve, centrelines[:: -(-len(centrelines) // SAMPLED_VOLUMES)])]
    length = np.median([curve.arc[-1] for curve in curves])
    if not BODY_LENGTH_RANGE[0] < length < BODY_LENGTH_RANGE[1]:
        raise CenderError(
            f"The animal would be {length:.0f} µm long; check that pairs= has the behaviour "
            "movie's pixels and the recording's µm."
        )
    spans = []
    for curve in curves:
        x, y = curve.points.real, curve.points.imag
        seen = np.flatnonzero((x > 0) & (x < extent[0]) & (y > 0) & (y < extent[1]))
        if len(seen):  # in a coil, the tail comes into view too
            first_run = np.split(seen, np.flatnonzero(np.diff(seen) > 1) + 1)[0]
            spans.append(curve.arc[first_run[[0, -1]]])
    if len(spans) <= len(curves) / 2:
        raise CenderError(
            "The centrelines mostly pass outside the recording's view; check pairs=, and that the "
            "behaviour frames were not cropped one by one."
        )
    start, stop = np.median(spans, axis=0)
    if start > length - stop:
        log.warning(
            "The recording shows the far half of the centrelines. If it is of the head, they start "
            "at the tail: find them again with centreline.noses=[t,x,y]."
        )
    return start - MARGIN, stop + MARGIN


def build_bend_map(
    recording: Recording, channel: int, centrelines: Array, settings: UnbendSettings
) -> BendMap:
    """`centrelines` are (T, Z, N) in the recording's µm, each at its slice's moment, or NaN."""
    voxel, mapped = recording.voxel_size, np.isfinite(centrelines[:, 0, 0])
    in_view = _find_visible_span(centrelines[mapped, centrelines.shape[1] // 2], recording.extent)
    start, stop = settings.span or in_view
    if stop < in_view[0] or start > in_view[1]:
        raise CenderError(
            f"unbend.span is outside the {in_view[0]:.0f} to {in_view[1]:.0f} µm from the nose "
            "that the recording shows; leave it out."
        )
    shape = round(settings.width / voxel.y) + 1, round((stop - start) / voxel.x) + 1
    transforms = np.tile(IDENTITY, (*centrelines.shape[:2], 1, 1))
    transforms[..., :2, 3] = start, -(shape[0] - 1) * voxel.y / 2
    bend_map, first = BendMap(centrelines, transforms, voxel, shape), None
    if not (settings.shear or settings.drift):
        return bend_map
    for t in progress(np.flatnonzero(mapped).tolist(), "Steadying the volumes"):
        volume = recording.read(t, channel)
        if settings.shear:
            nuclei = motion.enhance_nuclei(bend_map.straighten_volume(t, volume), voxel)
            transforms[t] = transforms[t] @ motion.estimate_shear(nuclei, voxel)
        if settings.drift:
            nuclei = motion.enhance_nuclei(bend_map.straighten_volume(t, volume), voxel)
            view = motion.project_nuclei(nuclei, voxel)
            first = first if first is not None and first.any() else view
            transforms[t] = transforms[t] @ motion.estimate_drift(first, view, voxel)
    return bend_map
