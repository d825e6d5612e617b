"""Intensities at the identified neurons, and their traces."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cender.core.errors import CenderError, one_line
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
    volumes, positions = list(rows_by_volume(neurons).items()), neurons[XYZ].to_numpy(float)
    on_peaks: list[bool] = []
    for t, rows in volumes[:: -(-len(volumes) // 4)]:
        with suppress(CenderError, OSError):  # measuring reports an unreadable volume
            volume = recording.read(t, channel)
            on_peaks += brighter_than_around(volume, recording.voxel_size, positions[rows]).tolist()
    if len(on_peaks) >= 20 and np.mean(on_peaks) < LEAST_ON_PEAKS:
        log.warning(
            "Only %.0f%% of the neurons are brighter than their surroundings. Check that x is the "
            "column, that z is in µm, that t counts from 0, and channels.reference.",
            100 * np.mean(on_peaks),
        )


def places_to_measure(
    neurons: pd.DataFrame, filled: pd.DataFrame | None, config: Config
) -> pd.DataFrame:
    places = neurons.loc[neurons["id"] != UNKNOWN, ["t", "id", *XYZ]].assign(filled=False)
    if config.traces.use_filled and filled is not None and len(filled):
        places = pd.concat([places, filled[["t", "id", *XYZ]].assign(filled=True)])
    return places.sort_values(["t", "id"], ignore_index=True)


def measure(
    recording: Recording, places: pd.DataFrame, config: Config, advance: Callable[[], Any]
) -> tuple[pd.DataFrame, dict[int, str]]:
    """The raw intensities, and why they are empty in any volumes that could not be read."""
    channels, skipped = measured_channels(recording, config.channels), {}
    positions = {"reference": places[XYZ].to_numpy(float)}
    positions["activity"] = in_activity_channel(positions["reference"], config.traces)
    columns = {
        f"{role}{part}": np.full(len(places), np.nan)
        for role in channels
        for part in ("", "_background")
    }
    for t, rows in rows_by_volume(places).items():
        for role, channel in channels.items():
            try:
                volume = recording.read(t, channel)
            except (CenderError, OSError) as error:
                skipped[t] = one_line(error)
                continue
            columns[role][rows] = sphere_means(
                volume, recording.voxel_size, positions[role][rows], config.traces.radius
            )
            columns[f"{role}_background"][rows] = background(volume)
        advance()
    return places[["t", "id"]].assign(**columns, filled=places["filled"]), skipped


def traces_of(intensities: pd.DataFrame, volumes: int, config: Config) -> pd.DataFrame:
    traces = relative_change(intensities, volumes, config.traces.baseline_percentile)
    if blank := int(traces.isna().all().sum()):
        log.warning(
            "%d neuron(s) have an empty trace: their baseline is not above background.", blank
        )
    return traces.round(4).reset_index()
