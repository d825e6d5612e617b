"""NWB with core types only, at the paths that the WormID data sets use."""

import json
import logging
import math
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

import h5py
import numpy as np
import pandas as pd

from cender.core.errors import import_extra
from cender.core.progress import progress
from cender.core.types import Array
from cender.core.version import __version__
from cender.io.exports.common import ExportData, create_hdf5, to_plain_columns
from cender.io.grid import Grid
from cender.io.labels import nwb as layout
from cender.io.labels.common import EXPORT_FORMAT, build_times
from cender.io.settings import ExportSettings, NwbSettings
from cender.io.tables import DECIMALS, XYZ

FILE = "neurons.nwb"
UNKNOWN_START = datetime(1970, 1, 1, tzinfo=UTC)  # NWB cannot leave it out
UNSTATED = "unknown"
VOXEL_DTYPE = np.dtype([("x", "u4"), ("y", "u4"), ("z", "u4"), ("weight", "f4")])
RESERVED = {"description", "colnames", "columns", "namespace", "neurodata_type", "object_id"}
TABLE_DESCRIPTIONS = {
    "neurons": "Every detection: its volume t from 0, its centre in µm, and its id or -1.",
    "regions": "Each neuron's box in each slice, in µm; t and neuron link it to Neurons.",
    "axes": "The head's origin in µm, and its anterior and ventral unit vectors.",
    "times": "Each volume's time in seconds.",
}

log = logging.getLogger(__name__)


def _load_pynwb() -> Any:
    return import_extra("pynwb", "nwb", "format=nwb")


def plan_files(data: ExportData) -> tuple[str, ...]:
    _load_pynwb()
    data.grid.require_voxel("NWB's segmentation")
    data.require_few_ids("nwb")
    return (FILE,)


def _resolve_start_time(given: datetime | None) -> datetime:
    if given is None:
        log.warning("nwb.start_time is not given, so the file has 1970-01-01 and a note.")
        return UNKNOWN_START
    if given.tzinfo is None:
        given = given.astimezone()
        log.warning("nwb.start_time has no time zone, and is taken as %s.", given.isoformat())
    return given


def _build_subject(settings: NwbSettings) -> Any:
    needed = settings.model_dump(include={"subject_id", "age", "sex"})
    if missing := [f"nwb.{key}" for key, value in needed.items() if value is None]:
        log.warning("Archives such as DANDI also need %s.", ", ".join(missing))
    return _load_pynwb().file.Subject(**needed, species=settings.species, strain=settings.strain)


def _build_session(grid: Grid, settings: NwbSettings) -> Any:
    facts = {"voxel_size_um": grid.voxel_size, "shape_tczyx": grid.shape, "rate": grid.rate}
    return _load_pynwb().NWBFile(
        session_description=settings.description or "Neurons exported by cender",
        identifier=str(uuid4()),
        session_start_time=_resolve_start_time(settings.start_time),
        notes=None if settings.start_time else "session_start_time is unknown: a placeholder.",
        experimenter=settings.experimenter,
        institution=settings.institution,
        subject=_build_subject(settings),
        source_script=f"cender {__version__}",
        source_script_file_name="cender export",
        data_collection=json.dumps({"cender_format": EXPORT_FORMAT, **facts}),
    )


def _add_imaging_volume(session: Any, voxel: Array, origin: Array, settings: NwbSettings) -> Any:
    channel = _load_pynwb().ophys.OpticalChannel(
        name="OpticalChannel", description="Its wavelength is unknown.", emission_lambda=math.nan
    )
    return session.create_imaging_plane(
        name="CalciumImVol",
        description="The imaged volume.",
        optical_channel=channel,
        device=session.create_device(name="Microscope", description=UNSTATED),
        excitation_lambda=math.nan,
        indicator=settings.indicator or UNSTATED,
        location=UNSTATED,
        grid_spacing=voxel,
        grid_spacing_unit="micrometers",
        origin_coords=origin,
        origin_coords_unit="micrometers",
        reference_frame="x is the column, y the row and z the slice; origin_coords is the centre "
        "of voxel (0, 0, 0) in the coordinates of processing/cender/Neurons.",
    )


def _compress(values: Array) -> Any:
    if values.dtype == object or not values.size:
        return values
    return _load_pynwb().H5DataIO(values, compression="gzip", compression_opts=2, shuffle=True)


def _build_table(name: str, about: str, columns: dict[str, Array], ids: Array) -> Any:
    core = _load_pynwb().core
    return core.DynamicTable(
        name=name,
        description=about,
        id=core.ElementIdentifiers(name="id", data=_compress(ids)),
        columns=[
            core.VectorData(name=key, description=f"The column {key}.", data=_compress(values))
            for key, values in columns.items()
        ],
    )


def _to_nwb_columns(frame: pd.DataFrame) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    for heading, values in to_plain_columns(frame).items():
        name = layout.COLUMN_NAMES.get(heading) or re.sub(r"[/:\\]", "_", heading)
        clashes = name in layout.COLUMN_NAMES.values() and name == heading
        while clashes or name in columns or name in RESERVED or name.endswith("_index"):
            name, clashes = f"{name}_", False
        if values.dtype == float:
            single = values.astype(np.float32)  # half the size, where the reader can undo it
            if np.array_equal(single.astype(float).round(DECIMALS), values, equal_nan=True):
                values = single
        columns[name] = values
    return columns


def _estimate_unseen(data: ExportData, positions: Array) -> Array:
    """Fill the gaps of (T, ids, 3) positions, for readers that ignore a mask's weight."""
    if data.filled is not None:
        positions = np.where(np.isnan(positions), data.pivot(data.filled, XYZ), positions)
    by_volume = pd.DataFrame(positions.reshape(data.volumes, -1))
    positions = by_volume.interpolate(limit_direction="both").to_numpy().reshape(positions.shape)
    # An id may have a trace, and no position at all.
    return np.where(np.isnan(positions), data.tables.neurons[XYZ].mean().to_numpy(), positions)


def _build_masks(data: ExportData, voxel: Array) -> tuple[Array, Array]:
    """Return (T, ids) one-voxel masks, and an origin in µm from which no index is negative."""
    positions = data.pivot(data.identified, XYZ)
    seen = np.isfinite(positions).all(axis=2)
    index = np.rint(_estimate_unseen(data, positions) / voxel)
    corner = np.zeros(3) if data.grid.shape else index[seen].min(axis=0, initial=0)
    last = np.subtract(data.grid.shape[:1:-1], 1) if data.grid.shape else None
    masks = np.zeros(seen.shape, VOXEL_DTYPE)
    for axis, values in zip(XYZ, np.moveaxis((index - corner).clip(0, last), 2, 0), strict=True):
        masks[axis] = values
    masks["weight"] = seen
    return masks, corner * voxel


def _build_ragged_column(name: str, about: str, values: Array) -> list[Any]:
    """Return a column with one element in each row, and its index."""
    core = _load_pynwb().core
    column = core.VectorData(name=name, description=about, data=values)
    ends = np.arange(1, len(values) + 1, dtype=np.uint16)
    return [column, core.VectorIndex(name=f"{name}_index", data=ends, target=column)]


def _build_segmentation(t: int, masks: Array, ids: Array, labels: Array, plane: Any) -> Any:
    """WormND joins the elements of each row of ID_labels, and needs it in every volume."""
    return _load_pynwb().ophys.PlaneSegmentation(
        name=f"{layout.VOLUME}{t}",
        description="A row is one neuron in all volumes. Weight 0: not seen, and estimated.",
        imaging_plane=plane,
        id=ids,
        columns=[
            *_build_ragged_column("voxel_mask", "Centres.", masks),
            *_build_ragged_column("ID_labels", "Each neuron's name, or else its id.", labels),
        ],
    )


def _describe_timing(data: ExportData) -> dict[str, Any]:
    times = data.uneven_times
    return {"rate": data.grid.rate or math.nan} if times is None else {"timestamps": times}


def _add_behaviour(session: Any, measures: pd.DataFrame, timing: dict[str, Any]) -> None:
    """Add a series for each measure. One of words holds their numbers, which it explains."""
    holder = _load_pynwb().behavior.BehavioralTimeSeries()
    session.create_processing_module("behavior", "The behaviour at each volume.").add(holder)
    for name, values in _to_nwb_columns(measures).items():
        about = "As it was given; NaN where it is unknown."
        if values.dtype == object:
            codes, words = pd.factorize(pd.Series(values).mask(values == ""), sort=True)
            meanings = ", ".join(f"{code} is {word}" for code, word in enumerate(words))
            values, about = codes, f"{meanings}, and -1 is unknown."
        holder.create_timeseries(
            name=name, description=about, data=_compress(values), unit="n.a.", **timing
        )


def _add_signals(module: Any, first: Any, data: ExportData) -> None:
    signals, timing = data.pivot_signals(), _describe_timing(data)
    if signals and data.seconds is None:
        log.warning("The rate is not known, so the traces' is NaN; give nwb.rate= in volumes/s.")
    if signals and len(first) > len(next(iter(signals.values()))):
        log.info("There are more neurons than volumes, so nwbinspector will suspect a transpose.")
    ophys, has_activity = _load_pynwb().ophys, "activity" in signals
    change = "ΔF/F0" if "reference" in signals else "ΔR/R0 or ΔF/F0"
    change = "ΔR/R0 (ΔF/F0 if measured with traces.motion=null)" if has_activity else change
    places = {
        "traces": (layout.CHANGE, layout.SERIES, change),
        "reference": ("ReferenceRawFluor", "ReferenceCalciumImResponseSeries", "Raw intensity"),
        "activity" if has_activity else "reference": (
            "SignalRawFluor",
            layout.SERIES,
            "Raw intensity",
        ),
    }
    further = [key for key in signals if re.fullmatch(r"denominator|channel_\d+", key)]
    for key in further:
        title = key.title().replace("_", "")
        places[key] = f"{title}RawFluor", f"{title}CalciumImResponseSeries", "Raw intensity"
    for key in (key for key in places if key in signals):
        group, name, about = places[key]
        holder = (ophys.DfOverF if key == "traces" else ophys.Fluorescence)(name=group)
        module.add(holder)
        holder.create_roi_response_series(
            name=name,
            description=f"{about} by volume and neuron; NaN where it was not seen.",
            data=_compress(signals[key]),
            unit="n.a." if key == "traces" else "a.u.",
            rois=first.create_roi_table_region("All neurons.", list(range(len(first)))),
            **timing,
        )


def _add_activity(session: Any, data: ExportData, masks: Array, plane: Any) -> None:
    module = session.create_processing_module(layout.ACTIVITY, "Identified neurons and traces.")
    named = zip(data.names, data.ids, strict=True)
    labels = np.array([name or str(id) for name, id in named], object)
    tables = [
        _build_segmentation(t, voxels, data.ids, labels, plane)
        for t, voxels in enumerate(masks[:2])
    ]
    module.add(_load_pynwb().ophys.ImageSegmentation(tables, name=layout.SEGMENTATION))
    about, columns = "Each neuron's id, and its name if any.", {"labels": labels}
    module.add(_build_table("NeuronIDs", about, columns, data.ids))
    _add_signals(module, tables[0], data)


def _copy_segmentations(path: Path, masks: Array) -> None:
    """Copy the second volume's table for the later ones, since pynwb is slow to make thousands."""
    with h5py.File(path, "r+", locking=False) as file:
        group = file[f"processing/{layout.ACTIVITY}/{layout.SEGMENTATION}"]
        for t in progress(range(2, len(masks)), "Writing NWB"):
            group.copy(f"{layout.VOLUME}1", f"{layout.VOLUME}{t}")
            table = group[f"{layout.VOLUME}{t}"]
            parts = {
                name: table[name]
                for name in table
                if name not in ("imaging_plane", "reference_images")
            }
            parts["voxel_mask"][...] = masks[t]
            for name in ("voxel_mask", "ID_labels"):
                parts[f"{name}_index"].attrs.modify("target", parts[name].ref)
            for part in (table, *parts.values()):
                part.attrs.modify("object_id", str(uuid4()))


def write(data: ExportData, folder: Path, settings: ExportSettings) -> None:
    if settings.nwb.rate:
        data = data.with_rate(settings.nwb.rate, "nwb.rate")
    voxel, session = data.grid.require_voxel(FILE), _build_session(data.grid, settings.nwb)
    masks, origin = _build_masks(data, voxel)
    masks = masks if settings.nwb.every_volume else masks[:1]
    plane = _add_imaging_volume(session, voxel, origin, settings.nwb)
    module = session.create_processing_module(layout.CENDER_MODULE, "cender's tables.")
    times = None if data.uneven_times is None else build_times(data.uneven_times)
    frames = vars(data.tables) | {"times": times}
    for table, name in layout.TABLES.items():
        if (frame := frames[table]) is not None and len(frame):
            columns, rows = _to_nwb_columns(frame), np.arange(len(frame))
            module.add(_build_table(name, TABLE_DESCRIPTIONS[table], columns, rows))
    if len(data.ids):
        _add_activity(session, data, masks, plane)
    if data.behaviour is not None:
        _add_behaviour(session, data.behaviour, _describe_timing(data))
    with create_hdf5(folder / FILE) as file, _load_pynwb().NWBHDF5IO(file=file, mode="w") as io:
        io.write(session)
    if len(data.ids):
        _copy_segmentations(folder / FILE, masks)
