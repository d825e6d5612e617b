"""Intensities at the identified neurons, and their traces."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cender.core.errors import CenderError, one_line
from cender.core.types import UNKNOWN, Array, Recording, Regions
from cender.io.tables import XYZ, NeuronTables, has_neuron_numbers, rows_by_volume
from cender.pipeline.config import Channels, Config
from cender.pipeline.recordings import require_channel
from cender.traces.apertures import mapped_regions
from cender.traces.bodies import Bodies
from cender.traces.calibration import Calibration
from cender.traces.intensities import brighter_than_around
from cender.traces.measuring import PARTS, Measurements, measurements
from cender.traces.ratios import relative_change
from cender.traces.unmixing import completed

LEAST_ON_PEAKS = 0.75  # positions that miss the nuclei reach about a half
LEAST_REFERENCE = 2.0  # standard errors; dividing by less would give mostly noise
DIGITS = 6
WORTH_A_WARNING = 0.05  # of the samples
# Why a sample is left out of the traces, with advice. The first that applies is given.
FLAGS = {
    "unreadable": "",
    "outside": "they lie outside the volume in one channel; see calibration.csv.",
    "saturated": "the camera clipped them. traces.saturation=null keeps them.",
    "low_confidence": "their identity is doubtful. Label some volumes, or lower "
    "traces.min_confidence.",
    "faint": "the reference channel does not show them above its noise. Check the positions, or "
    "measure the activity channel alone with traces.motion=null.",
}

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


def _regions_of(places: pd.DataFrame, regions: pd.DataFrame | None) -> Regions:
    """Of one volume's places."""
    if regions is None:
        return Regions.empty()
    numbered = np.flatnonzero(places["neuron"] >= 0)
    points = next(iter(NeuronTables(places.iloc[numbered], regions).volumes().values()), None)
    if points is None or points.regions is None:
        return Regions.empty()
    return replace(points.regions, neuron=numbered[points.regions.neuron])


def _channels_of_volume(
    recording: Recording,
    places: pd.DataFrame,
    regions: Regions,
    calibration: Calibration,
    config: Config,
) -> Iterator[tuple[str, Measurements]]:
    t, rows = int(places["t"].iloc[0]), np.flatnonzero(places["id"] != UNKNOWN)
    bodies = Bodies.alike(places[XYZ].to_numpy(float), calibration.sigmas)
    for role, channel in measured_channels(recording, config.channels).items():
        volume, voxel = recording.read(t, channel), recording.voxel_size
        if role == "activity" and calibration.transform is not None:
            bodies = bodies.mapped(calibration.transform)
            regions = mapped_regions(regions, calibration.transform)
        if config.traces.method == "fit":
            # Shapes come from the reference channel alone, so that activity cannot change them.
            bodies = completed(volume, voxel, bodies, keep_listed=role == "activity")
        yield role, measurements(volume, voxel, bodies, rows, regions, config.traces)


def _significant(values: Array) -> Array:
    """Images come in any unit, so intensities keep significant digits instead of decimals."""
    return np.array([float(f"{value:.{DIGITS}g}") for value in values.tolist()])


def measure(
    recording: Recording,
    places: pd.DataFrame,
    regions: pd.DataFrame | None,
    calibration: Calibration,
    config: Config,
    advance: Callable[[], Any],
) -> tuple[pd.DataFrame, dict[int, str]]:
    """The intensities, each `flag` as its index in FLAGS or -1, and why any volume has none."""
    roles, skipped = measured_channels(recording, config.channels), {}
    named = places[places["id"] != UNKNOWN].reset_index(drop=True)
    values = {role: np.full((len(named), len(PARTS)), np.nan) for role in roles}
    saturated, named_rows = np.zeros(len(named), bool), rows_by_volume(named)
    for t, rows in rows_by_volume(places).items():
        own = places.iloc[rows]
        boxes = _regions_of(own, None if regions is None else regions[regions["t"] == t])
        try:
            for role, found in _channels_of_volume(recording, own, boxes, calibration, config):
                values[role][named_rows[t]] = found.values
                saturated[named_rows[t]] |= found.saturated
        except (CenderError, OSError) as error:
            skipped[t] = one_line(error)
        advance()

    def columns(*parts: str) -> dict[str, Array]:
        return {
            role + part: _significant(values[role][:, PARTS.index(part)])
            for role in roles
            for part in parts
        }

    table = named[["t", "id"]].assign(**columns("", "_background"), filled=named["filled"])
    table = table.assign(**columns("_signal", "_error"))
    faint = np.zeros(len(table), bool)
    if "activity" in roles:
        lit = table["reference_signal"] > LEAST_REFERENCE * table["reference_error"]
        ratio = table["activity_signal"] / table["reference_signal"].where(lit)
        table["ratio"] = _significant(ratio.to_numpy())
        faint = ~lit & bool(config.traces.motion)
    unseen = table[list(roles)].isna().any(axis=1)
    reasons = [table["t"].isin(skipped), unseen, saturated, named["doubted"], faint]
    return table.assign(flag=np.select(reasons, range(len(FLAGS)), -1)), skipped


def with_flags_in_words(intensities: pd.DataFrame) -> pd.DataFrame:
    words = np.array([*FLAGS, np.nan], object)
    return intensities.assign(flag=pd.Series(words[intensities["flag"]], dtype=object))


def traces_of(intensities: pd.DataFrame, volumes: int, config: Config) -> pd.DataFrame:
    traces = relative_change(intensities, volumes, config.traces)
    for flag, share in (intensities["flag"].value_counts() / len(intensities)).items():
        if share > WORTH_A_WARNING and FLAGS[flag]:
            log.warning("%.0f%% of the samples are left empty: %s", 100 * share, FLAGS[flag])
    role = "activity" if "activity" in intensities else "reference"
    usable = intensities.loc[intensities["flag"].isna(), ["id", f"{role}_signal", f"{role}_error"]]
    baselines = usable.groupby("id").quantile(config.traces.baseline_percentile / 100)
    if len(dark := baselines.index[baselines.iloc[:, 0] <= baselines.iloc[:, 1]]):
        log.warning(
            "%d neuron(s), such as id %d, are not above the background at rest, so their traces "
            "are empty or of uncertain size; intensities.csv has their light as it was measured.",
            len(dark),
            dark[0],
        )
    return (traces.round(4) + 0.0).reset_index()


def times_of(recording: Recording) -> pd.DataFrame | None:
    t = np.arange(len(recording))
    return (
        pd.DataFrame({"t": t, "seconds": (t / recording.rate).round(6)}) if recording.rate else None
    )
