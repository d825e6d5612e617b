"""The table of intensities, from the volumes of a recording."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError, one_line
from cender.core.threads import map_in_threads
from cender.core.types import UNKNOWN, Array, Points, Recording, Regions
from cender.inputs.recording import measured_channels
from cender.io.tables import XYZ, NeuronTables, rows_by_volume
from cender.traces.activity import FLAGS
from cender.traces.calibration import Calibration
from cender.traces.measuring import COLUMN_SUFFIXES, Measurements, measure_channels

MIN_REFERENCE_SNR = 2.0  # standard errors; dividing by less would give mostly noise
DIGITS = 6


def _select_regions(places: pd.DataFrame, regions: pd.DataFrame | None) -> Regions:
    """Of one volume's places."""
    if regions is None:
        return Regions.empty()
    numbered = np.flatnonzero(places["neuron"] >= 0)
    points = next(iter(NeuronTables(places.iloc[numbered], regions).volumes().values()), None)
    if points is None or points.regions is None:
        return Regions.empty()
    return replace(points.regions, neuron=numbered[points.regions.neuron])


def round_significant(values: Array) -> Array:
    """Images come in any unit, so intensities keep significant digits instead of decimals."""
    return np.array([float(f"{value:.{DIGITS}g}") for value in values.tolist()])


def _tabulate(named: pd.DataFrame, values: dict[str, Array]) -> pd.DataFrame:
    def columns(*parts: str) -> dict[str, Array]:
        return {
            role + part: round_significant(own[:, COLUMN_SUFFIXES.index(part)])
            for role, own in values.items()
            for part in parts
        }

    table = named[["t", "id"]].assign(**columns("", "_background"), filled=named["filled"])
    table = table.assign(**columns("_signal", "_error"))
    if "activity" in values:
        lit = table["reference_signal"] > MIN_REFERENCE_SNR * table["reference_error"]
        ratio = table["activity_signal"] / table["reference_signal"].where(lit)
        table["ratio"] = round_significant(ratio.to_numpy())
    return table


def measure(
    recording: Recording,
    places: pd.DataFrame,
    regions: pd.DataFrame | None,
    calibration: Calibration,
    config: Config,
    advance: Callable[[], Any],
) -> tuple[pd.DataFrame, dict[int, str]]:
    """The intensities, each `flag` as its index in FLAGS or -1, and why any volume has none."""
    channels, skipped = measured_channels(recording, config.channels), dict[int, str]()

    def readable() -> Iterator[tuple[int, list[Array], Points]]:
        for t, rows in rows_by_volume(places).items():
            own = places.iloc[rows]
            boxes = _select_regions(own, None if regions is None else regions[regions["t"] == t])
            points = Points(own[XYZ].to_numpy(float), own["id"].to_numpy(), boxes)
            try:
                yield t, [recording.read(t, channel) for channel in channels.values()], points
            except (CenderError, OSError) as error:
                skipped[t] = one_line(error)
            advance()

    def work(t: int, volumes: list[Array], points: Points) -> tuple[int, list[Measurements]]:
        return t, measure_channels(
            volumes, recording.voxel_size, points, calibration, config.traces
        )

    found = map_in_threads(work, readable(), config.batch_size)
    return build_intensities(places, found, list(channels), skipped, config), skipped


def build_intensities(
    places: pd.DataFrame,
    light: Iterable[tuple[int, Sequence[Measurements]]],
    channels: list[str],
    skipped: Collection[int],
    config: Config,
) -> pd.DataFrame:
    """`light` has each t with its places that have an id, in each channel."""
    named = places[places["id"] != UNKNOWN].reset_index(drop=True)
    values = {role: np.full((len(named), len(COLUMN_SUFFIXES)), np.nan) for role in channels}
    saturated, named_rows = np.zeros(len(named), bool), rows_by_volume(named)
    for t, measurements in light:
        for role, found in zip(channels, measurements, strict=True):
            values[role][named_rows[t]] = found.values
            saturated[named_rows[t]] |= found.saturated

    table = _tabulate(named, values)
    divided = "ratio" in table and config.traces.motion
    reasons = {
        "unreadable": table["t"].isin(skipped),
        "outside": table[channels].isna().any(axis=1),
        "saturated": saturated,
        "low_confidence": named["doubted"],
        "faint": table["ratio"].isna() if divided else np.zeros(len(table), bool),
    }
    flags = np.select([reasons[flag] for flag in FLAGS], range(len(FLAGS)), -1)
    return table.assign(flag=flags)
