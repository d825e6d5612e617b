"""The steps that read a recording to make its tables of calibration and intensities."""

import logging
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cender.core.kernels import choose_gpu
from cender.core.steps import StepContext, Tables
from cender.core.threads import map_in_threads
from cender.core.types import UNKNOWN, Array, Points, Regions, VoxelSize
from cender.geometry import affine
from cender.io.tables import (
    COLUMN_SUFFIXES,
    TRACE_ROLES,
    XYZ,
    NeuronTables,
    as_numbers,
    has_neuron_numbers,
    rows_by_volume,
)
from cender.traces import channel_map
from cender.traces.activity import FLAGS, choose_divisor
from cender.traces.artefacts import describe_slices, find_spoilt_samples
from cender.traces.blobs import PATCH_RADII, Blobs
from cender.traces.calibration import (
    Calibration,
    estimate_sigmas,
    fit_channel_centres,
)
from cender.traces.measuring import Measurements, measure_channels
from cender.traces.peaks import TYPICAL_SIGMAS
from cender.traces.settings import TraceSettings

VOLUMES_FOR_MAP, VOLUMES_FOR_SIZE = 8, 3  # read to align the channels, and to size the nuclei
MIN_REFERENCE_SNR = 2.0  # standard errors; dividing by less would give mostly noise
SIGNIFICANT_DIGITS = 6

ChannelMap = tuple[Array, dict[str, float]]  # the transform, and how well it fits

log = logging.getLogger(__name__)


def list_samples(
    neurons: pd.DataFrame, filled: pd.DataFrame | None, settings: TraceSettings
) -> pd.DataFrame:
    """Return the points to measure. Neurons without an id count too, as their light spreads."""
    confidence = as_numbers(neurons.get("confidence", pd.Series(np.nan, neurons.index)))
    low_confidence = (confidence < settings.min_confidence).fillna(False).to_numpy(bool)
    samples = neurons.filter(["t", "id", *XYZ]).assign(
        neuron=neurons["neuron"] if has_neuron_numbers(neurons) else -1,
        filled=False,
        low_confidence=low_confidence,
    )
    if settings.use_filled and filled is not None and len(filled):
        added = filled[["t", "id", *XYZ]].assign(neuron=-1, filled=True, low_confidence=False)
        samples = pd.concat([samples, added])
    samples = samples[samples["t"].isin(samples.loc[samples["id"] != UNKNOWN, "t"])]
    return samples.sort_values(["t", "id", *XYZ], ignore_index=True)


def sample_neurons(neurons: pd.DataFrame) -> pd.DataFrame:
    """Return the neurons of a few well-filled volumes, spread over the recording."""
    counts = neurons["t"].value_counts().sort_index()
    times = counts.index[counts >= counts.median() / 2]
    chosen = times[:: -(-len(times) // VOLUMES_FOR_MAP) or 1]
    return neurons.loc[neurons["t"].isin(chosen), ["t", *XYZ]]


def describe_map(transform: Array, reference: Array, activity: Array) -> dict[str, float]:
    residuals = affine.measure_residuals(transform, reference, activity)
    return {"map_pairs": len(residuals), "map_median_error": float(np.median(residuals))}


def _estimate_map(centre_pairs: channel_map.CentrePairs, role: str) -> ChannelMap:
    if centre_pairs and (transform := channel_map.estimate_map(centre_pairs)) is not None:
        pairs = channel_map.match_centres(centre_pairs, transform, channel_map.MATCH_RADIUS)
        return transform, describe_map(transform, *pairs)
    if any(len(nuclei) >= channel_map.MIN_MATCHES for nuclei, _ in centre_pairs):
        log.warning(
            "The %s channel shows too few of the nuclei to align it, so it is taken as aligned.%s",
            role,
            " If it is not, give traces.beads= or traces.transform=." * (role == "activity"),
        )
    return affine.IDENTITY, {"map_pairs": 0}


def calibrate_step(
    sample: pd.DataFrame,
    channels: Mapping[str, int],
    given: Mapping[str, ChannelMap],
    context: StepContext,
) -> Tables:
    """Estimate the size of the sample's nuclei, and each channel's map that is not `given`."""
    voxel = context.recording.voxel_size
    centres = {t: sample[XYZ].to_numpy(float)[rows] for t, rows in rows_by_volume(sample).items()}
    sizes = [
        estimate_sigmas(volumes[0], voxel, centres[t])
        for t in list(centres)[:: -(-len(centres) // VOLUMES_FOR_SIZE) or 1]
        if (volumes := context.try_read(t, [channels["reference"]]))
    ]
    sigmas = np.median(sizes or [TYPICAL_SIGMAS], axis=0)

    def find_map(role: str) -> ChannelMap:
        if role in given:
            return given[role]
        centre_pairs = [
            fit_channel_centres(pair[0], pair[1], voxel, Blobs.from_centres(nuclei, sigmas))
            for t, nuclei in centres.items()
            if (pair := context.try_read(t, [channels["reference"], channels[role]]))
        ]
        return _estimate_map(centre_pairs, role)

    second, *further = [*channels][1:] or [""]
    transform, fit = find_map(second) if second else (None, {})
    transforms = {role: find_map(role)[0] for role in further}
    return {"calibration": Calibration(sigmas, transform, fit, transforms).to_table()}


def _select_regions(samples: pd.DataFrame, regions: pd.DataFrame | None) -> Regions:
    """Return the regions that belong to one volume's samples."""
    if regions is None:
        return Regions.empty()
    numbered = np.flatnonzero(samples["neuron"] >= 0)
    points = next(iter(NeuronTables(samples.iloc[numbered], regions).volumes().values()), None)
    if points is None or points.regions is None:
        return Regions.empty()
    return replace(points.regions, neuron=numbered[points.regions.neuron])


def round_significant(values: Array) -> Array:
    """Round to significant digits rather than decimals, since images come in any unit."""
    return np.array([float(f"{value:.{SIGNIFICANT_DIGITS}g}") for value in values.tolist()])


def _tabulate(identified: pd.DataFrame, values: dict[str, Array]) -> pd.DataFrame:
    def columns(*parts: str) -> dict[str, Array]:
        return {
            role + part: round_significant(measured[:, COLUMN_SUFFIXES.index(part)])
            for role, measured in values.items()
            for part in parts
        }

    table = identified[["t", "id"]].assign(
        **columns("", "_background"), filled=identified["filled"]
    )
    table = table.assign(**columns("_signal", "_error"))
    if "activity" in values:
        signal, error = (table[f"{choose_divisor(table)}_{part}"] for part in ("signal", "error"))
        ratio = table["activity_signal"] / signal.where(signal > MIN_REFERENCE_SNR * error)
        table["ratio"] = round_significant(ratio.to_numpy())
    return table


def build_intensities(
    samples: pd.DataFrame,
    measured: Iterable[tuple[int, Sequence[Measurements]]],
    channels: list[str],
    skipped: Collection[int],
    settings: TraceSettings,
) -> pd.DataFrame:
    """Return a row for each sample that has an id, with its `flag` as an index in FLAGS or -1."""
    identified = samples[samples["id"] != UNKNOWN].reset_index(drop=True)
    values = {role: np.full((len(identified), len(COLUMN_SUFFIXES)), np.nan) for role in channels}
    saturated, rows = np.zeros(len(identified), bool), rows_by_volume(identified)
    blank = np.zeros(len(identified), bool)
    for t, measurements in measured:
        for role, channel in zip(channels, measurements, strict=True):
            values[role][rows[t]] = channel.values
            is_blank = False if channel.blank is None else channel.blank
            if role in TRACE_ROLES:
                saturated[rows[t]] |= channel.saturated
                blank[rows[t]] |= is_blank
            else:  # it costs the traces nothing, and has no flag of its own
                values[role][rows[t][channel.saturated | is_blank]] = np.nan

    table = _tabulate(identified, values)
    divided = "ratio" in table and settings.motion
    reasons = {
        "unreadable": table["t"].isin(skipped),
        "outside": table.filter(TRACE_ROLES).isna().any(axis=1),
        "flash": np.zeros(len(table), bool),  # only the whole recording shows it
        "blank": blank,
        "saturated": saturated,
        "low_confidence": identified["low_confidence"],
        "faint": table["ratio"].isna() & ~blank if divided else np.zeros(len(table), bool),
    }
    flags = np.select([reasons[flag] for flag in FLAGS], range(len(FLAGS)), -1)
    return table.assign(flag=flags)


def flag_bad_slices(
    intensities: pd.DataFrame,
    samples: pd.DataFrame,
    slices: pd.DataFrame,
    calibration: Calibration,
    voxel: VoxelSize,
    settings: TraceSettings,
) -> pd.DataFrame:
    """Flag the samples in slices that differ from their like in other volumes."""
    flags, order = intensities["flag"].to_numpy(copy=True), list(FLAGS)
    positions = samples.loc[samples["id"] != UNKNOWN, XYZ].to_numpy(float)
    depth = max(PATCH_RADII[2] * calibration.sigmas[2], settings.radius)
    roles, used = intensities.filter(TRACE_ROLES).columns, {"reference"}
    if "ratio" in intensities:
        used = {"activity", choose_divisor(intensities)} if settings.motion else {"activity"}
    for channel, (role, transform) in enumerate(zip(roles, calibration.transforms, strict=False)):
        if role not in used or (rows := slices[slices["channel"] == channel]).empty:
            continue
        z = (positions if transform is None else affine.apply_affine(transform, positions))[:, 2]
        t, signal = intensities["t"].to_numpy(), intensities[f"{role}_signal"].median()
        for flag, spoilt in find_spoilt_samples(rows, t, z, signal, voxel, depth).items():
            index = order.index(flag)
            flags[spoilt & ((flags < 0) | (flags > index))] = index
    return intensities.assign(flag=flags)


def measure_chunk(
    samples: pd.DataFrame,
    regions: pd.DataFrame | None,
    channels: Mapping[str, int],
    calibration: Calibration,
    settings: TraceSettings,
    batch_size: int,
    context: StepContext,
) -> Tables:
    """Measure the intensities of some volumes' samples, and describe their slices."""
    voxel, rows = context.recording.voxel_size, rows_by_volume(samples)
    gpu, slices = choose_gpu(context.device), list[pd.DataFrame]()

    def read() -> Iterator[tuple[int, list[Array], Points]]:
        for t, volumes in context.read_volumes(rows, channels.values()):
            table = samples.iloc[rows[t]]
            boxes = _select_regions(table, None if regions is None else regions[regions["t"] == t])
            yield t, volumes, Points(table[XYZ].to_numpy(float), table["id"].to_numpy(), boxes)

    def measure(t: int, volumes: list[Array], points: Points) -> tuple[int, list[Measurements]]:
        slices.append(describe_slices(t, volumes))
        return t, measure_channels(volumes, voxel, points, calibration, settings, gpu)

    measured = map_in_threads(measure, read(), batch_size)
    table = build_intensities(samples, measured, list(channels), context.skipped, settings)
    return {"intensities": table} | ({"slices": pd.concat(slices)} if slices else {})
