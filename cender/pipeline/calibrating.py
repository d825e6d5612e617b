"""A recording's calibration, from a few of its volumes and the user's settings."""

import logging
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cender.core.errors import CenderError, one_line
from cender.core.paths import as_path
from cender.core.types import Array, Recording
from cender.geometry import affine
from cender.io.point_pairs import read_beads
from cender.io.tables import XYZ, rows_by_volume
from cender.traces import channel_map
from cender.traces.blobs import Blobs
from cender.traces.calibration import (
    TYPICAL_SIGMAS,
    Calibration,
    estimate_sigmas,
    fit_channel_centres,
)
from cender.traces.settings import TraceSettings

SAMPLED_VOLUMES = 8
SIZED_VOLUMES = 3
MAX_BEAD_ERROR = 1.0  # µm from where the map puts it

ChannelMap = tuple[Array, dict[str, float]]  # with how well it fits

log = logging.getLogger(__name__)


def _map_quality(transform: Array, reference: Array, activity: Array) -> dict[str, float]:
    misfits = affine.measure_residuals(transform, reference, activity)
    return {"map_pairs": len(misfits), "map_median_error": float(np.median(misfits))}


def load_channel_map(settings: TraceSettings, recording: Recording) -> ChannelMap | None:
    """The map that the user gave or that their beads give; None if it is to be estimated."""
    if not settings.beads:
        if settings.transform == "auto":
            return None
        return np.array(settings.transform or affine.IDENTITY), {}
    sheet, reference, activity = read_beads(as_path(settings.beads), recording.extent)
    transform = affine.fit_affine(reference, activity)
    misfits = affine.measure_residuals(transform, reference, activity)
    if misfits.max() > MAX_BEAD_ERROR:
        raise CenderError(
            f"{sheet.name}, line {sheet.cells.index[misfits.argmax()]}: this bead is "
            f"{misfits.max():.1f} µm from where the map of all {len(misfits)} puts it. Check that "
            "each line has one bead in both channels, and that they are spread over the image."
        )
    return transform, _map_quality(transform, reference, activity)


def sample_neurons(neurons: pd.DataFrame) -> pd.DataFrame:
    """The neurons of a few well-filled volumes, spread over the recording."""
    counts = neurons["t"].value_counts().sort_index()
    times = counts.index[counts >= counts.median() / 2]
    chosen = times[:: -(-len(times) // SAMPLED_VOLUMES) or 1]
    return neurons.loc[neurons["t"].isin(chosen), ["t", *XYZ]]


def _estimate_map(clouds: channel_map.CentrePairs) -> tuple[Array, dict[str, float]]:
    if clouds and (transform := channel_map.estimate_map(clouds)) is not None:
        pairs = channel_map.match_centres(clouds, transform, channel_map.MATCH_RADIUS)
        return transform, _map_quality(transform, *pairs)
    if any(len(nuclei) >= channel_map.MIN_MATCHES for nuclei, _ in clouds):
        log.warning(
            "The activity channel shows too few of the nuclei to align it, so it is taken as "
            "aligned. If it is not, give traces.beads= or traces.transform=."
        )
    return affine.IDENTITY, {"map_pairs": 0}


def calibrate(
    recording: Recording,
    sample: pd.DataFrame,
    channels: Mapping[str, int],
    stated: ChannelMap | None,
) -> tuple[Calibration, dict[int, str]]:
    """With the volumes of the sample that could not be read."""
    voxel, skipped = recording.voxel_size, dict[int, str]()
    centres = {t: sample[XYZ].to_numpy(float)[rows] for t, rows in rows_by_volume(sample).items()}

    def read(t: int, role: str) -> Array | None:
        try:
            return recording.read(t, channels[role])
        except (CenderError, OSError) as error:
            skipped[t] = one_line(error)
            return None

    sizes = [
        estimate_sigmas(volume, voxel, centres[t])
        for t in list(centres)[:: -(-len(centres) // SIZED_VOLUMES) or 1]
        if (volume := read(t, "reference")) is not None
    ]
    sigmas = np.median(sizes or [TYPICAL_SIGMAS], axis=0)
    if "activity" not in channels:
        return Calibration(sigmas), skipped
    if stated:
        return Calibration(sigmas, *stated), skipped
    clouds = [
        fit_channel_centres(reference, activity, voxel, Blobs.from_centres(nuclei, sigmas))
        for t, nuclei in centres.items()
        if (reference := read(t, "reference")) is not None
        and (activity := read(t, "activity")) is not None
    ]
    return Calibration(sigmas, *_estimate_map(clouds)), skipped
