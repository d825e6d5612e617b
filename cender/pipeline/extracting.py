"""What is measured in a recording: which channels, where, and when."""

import logging
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.stats import median_abs_deviation

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array, Recording, VoxelSize
from cender.io.tables import XYZ, has_neuron_numbers, rows_by_volume
from cender.pipeline.config import Channels, Config
from cender.pipeline.recordings import require_channel
from cender.traces.intensities import background, brighter_than_around, sphere_means

LEAST_ON_PEAKS = 0.75  # positions that miss the nuclei reach about a half
# A few could reach that by chance. So they must also stand out from the noise, and fewer will do.
FEW, LEAST_OF_FEW, LEAST_CONTRAST = 20, 0.5, 2.0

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


def _above_noise(volume: Array, voxel: VoxelSize, positions: Array) -> Array:
    level = background(volume)
    noise = median_abs_deviation(volume[:, ::3, ::3], axis=None, scale="normal")
    return sphere_means(volume, voxel, positions, min(voxel)) > level + LEAST_CONTRAST * noise


def off_nuclei(recording: Recording, neurons: pd.DataFrame, channel: int) -> str | None:
    """What to tell the user, if the neurons seem not to be this recording's."""
    volumes, positions = list(rows_by_volume(neurons).items()), neurons[XYZ].to_numpy(float)
    volumes, voxel = volumes[:: -(-len(volumes) // 4) or 1], recording.voxel_size
    few = sum(len(rows) for _, rows in volumes) < FEW
    on_peaks: list[bool] = []
    for t, rows in volumes:
        with suppress(CenderError, OSError):  # measuring reports an unreadable volume
            volume = recording.read(t, channel)
            bright = brighter_than_around(volume, voxel, positions[rows])
            if few:
                bright &= _above_noise(volume, voxel, positions[rows])
            on_peaks += bright.tolist()
    if not on_peaks or np.mean(on_peaks) >= (LEAST_OF_FEW if few else LEAST_ON_PEAKS):
        return None
    return (
        f"Only {np.mean(on_peaks):.0%} of the neurons are brighter than their surroundings. Check "
        f"that they belong to {recording.name}, that x is the column, that x, y and z are in µm "
        "(or add table.units=voxels), that t counts from 0, and channels.reference."
    )


def warn_if_off_nuclei(recording: Recording, neurons: pd.DataFrame, channel: int) -> None:
    if problem := off_nuclei(recording, neurons, channel):
        log.warning("%s", problem)


def places_to_measure(
    neurons: pd.DataFrame, filled: pd.DataFrame | None, config: Config
) -> pd.DataFrame:
    """In the volumes with an id: all neurons, since those without one shine on the others too."""
    stated = neurons.get("confidence", pd.Series(np.nan, neurons.index))
    if not pd.api.types.is_numeric_dtype(stated):
        stated = pd.to_numeric(stated.astype(str).str.replace(",", "."), errors="coerce")
    doubted = (stated < config.traces.min_confidence).fillna(False).to_numpy(bool)
    places = neurons.filter(["t", "id", *XYZ]).assign(
        neuron=neurons["neuron"] if has_neuron_numbers(neurons) else -1,
        filled=False,
        doubted=doubted,
    )
    if config.traces.use_filled and filled is not None and len(filled):
        guessed = filled[["t", "id", *XYZ]].assign(neuron=-1, filled=True, doubted=False)
        places = pd.concat([places, guessed])
    places = places[places["t"].isin(places.loc[places["id"] != UNKNOWN, "t"])]
    return places.sort_values(["t", "id", *XYZ], ignore_index=True)


def times_of(recording: Recording) -> pd.DataFrame | None:
    t = np.arange(len(recording))
    return (
        pd.DataFrame({"t": t, "seconds": (t / recording.rate).round(6)}) if recording.rate else None
    )
