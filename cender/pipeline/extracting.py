"""Traces of a whole recording."""

import logging

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import UNKNOWN, Recording
from cender.io.tables import XYZ, rows_by_volume
from cender.pipeline.config import Channels, Config
from cender.pipeline.recordings import require_channel
from cender.traces.intensities import (
    background,
    brighter_than_around,
    in_activity_channel,
    sphere_means,
)
from cender.traces.ratios import relative_change

LEAST_ON_PEAKS = 0.75  # positions that miss the nuclei reach about a half

log = logging.getLogger(__name__)


def measured_channels(recording: Recording, channels: Channels) -> dict[str, int]:
    if channels.activity is None or recording.channels == 1:
        return {"reference": channels.reference}
    require_channel(recording, "activity", channels.activity)
    if channels.activity == channels.reference:
        raise CenderError(
            f"channels.reference and channels.activity are both {channels.reference}; set them "
            "apart, or channels.activity=null to measure one channel."
        )
    return {"reference": channels.reference, "activity": channels.activity}


def warn_if_off_nuclei(recording: Recording, neurons: pd.DataFrame, channel: int) -> None:
    volumes = list(rows_by_volume(neurons).items())
    on_peaks = np.concatenate(
        [
            brighter_than_around(
                recording.read(t, channel), recording.voxel_size, neurons[XYZ].to_numpy(float)[rows]
            )
            for t, rows in volumes[:: -(-len(volumes) // 4)]
        ]
    )
    if len(on_peaks) >= 20 and on_peaks.mean() < LEAST_ON_PEAKS:
        log.warning(
            "Only %.0f%% of the neurons are brighter than their surroundings. Check that x is the "
            "column, that z is in µm, that t counts from 0, and channels.reference.",
            100 * on_peaks.mean(),
        )


def extract_traces(
    recording: Recording, neurons: pd.DataFrame, filled: pd.DataFrame | None, config: Config
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The traces table, and the raw intensities of each identified neuron in each volume."""
    channels = measured_channels(recording, config.channels)
    named = neurons.loc[neurons["id"] != UNKNOWN, ["t", "id", *XYZ]].assign(filled=False)
    if config.traces.use_filled and filled is not None and len(filled):
        named = pd.concat([named, filled[["t", "id", *XYZ]].assign(filled=True)])
    named = named.sort_values(["t", "id"], ignore_index=True)
    positions = {"reference": named[XYZ].to_numpy(float)}
    positions["activity"] = in_activity_channel(positions["reference"], config.traces)
    columns = {
        f"{role}{part}": np.empty(len(named)) for role in channels for part in ("", "_background")
    }
    for t, rows in progress(rows_by_volume(named).items(), "Measuring"):
        for role, channel in channels.items():
            volume, centres = recording.read(t, channel), positions[role][rows]
            columns[role][rows] = sphere_means(
                volume, recording.voxel_size, centres, config.traces.radius
            )
            columns[f"{role}_background"][rows] = background(volume)

    intensities = named[["t", "id"]].assign(**columns, filled=named["filled"])
    traces = relative_change(intensities, len(recording), config.traces.baseline_percentile)
    if blank := int(traces.isna().all().sum()):
        log.warning(
            "%d neuron(s) have an empty trace: their baseline is not above background.", blank
        )
    return traces.round(4).reset_index(), intensities
