"""Imaging series in NWB files. They are read as plain HDF5, which needs no extension's code."""

from dataclasses import replace
from pathlib import Path

import h5py

from cender.io.axes import Image, StatedVoxelSize
from cender.io.recordings.common import choose_image
from cender.io.recordings.hdf5 import load_dataset
from cender.io.recordings.metadata import clean_names, describe_channel, with_times
from cender.io.units import to_rate, to_text, to_um

SERIES = dict.fromkeys(["MultiChannelVolumeSeries", "TwoPhotonSeries", "OnePhotonSeries"], "TXYZC")
AXES = SERIES | {"MultiChannelVolume": "XYZC"}


def _read_type(node: h5py.Group) -> str:
    return to_text(node.attrs.get("neurodata_type"))


def _find_images(file: h5py.File) -> dict[str, h5py.Group]:
    parents = [file["acquisition"], *file.get("processing", {}).values()]
    nodes = [node for parent in parents for node in parent.values() if node is not None]
    return {node.name.strip("/"): node for node in nodes if _read_type(node) in AXES}


def _read_text(group: h5py.Group, name: str) -> str:
    return to_text(group[name][()]) if name in group else ""


def _read_channel_names(plane: h5py.Group) -> list[str]:
    """Core NWB keeps its channels in no order, so only a single one can be named."""
    channels = {
        name: node
        for name, node in plane.items()
        if node is not None and _read_type(node) in ("OpticalChannel", "OpticalChannelPlus")
    }
    if (order := plane.get("order_optical_channels/channels")) is not None:
        # The order lists the channels by name, or by description.
        described = {_read_text(node, "description"): name for name, node in channels.items()}
        known = described if len(described) == len(channels) else {}
        listed = map(to_text, order[()])
        return [text if text in channels else known.get(text, text) for text in listed]
    if len(channels) == 1:
        return [describe_channel(next(iter(channels)), _read_text(plane, "indicator"))]
    return []


def _read_voxel_size(plane: h5py.Group) -> StatedVoxelSize:
    if (spacing := plane.get("grid_spacing")) is None:
        return None, None, None
    sizes = [to_um(size, spacing.attrs.get("unit", "meters")) for size in spacing[()]]
    x, y, z = (*sizes, None)[:3]
    return x, y, z


def _read_rate(series: h5py.Group) -> float | None:
    if "starting_time" in series:
        rate = round(float(series["starting_time"].attrs.get("rate", 0)), 6)
        return rate if rate > 0 else None  # NaN stands for unknown
    times = series.get("timestamps", ())
    return to_rate((times[-1] - times[0]) / (len(times) - 1), "s") if len(times) > 1 else None


def load_nwb(path: Path, file: h5py.File, dataset: str | None) -> Image:
    images = _find_images(file)
    names = list(images)
    if dataset is None:  # a raw time series rather than a processed one, or a NeuroPAL volume
        in_time = [name for name in names if _read_type(images[name]) in SERIES]
        names = [name for name in in_time if name.startswith("acquisition/")] or in_time or names
    else:
        wanted = dataset.strip("/").removesuffix("/data")
        ending = [name for name in names if f"/{name}".endswith(f"/{wanted}")]
        dataset = ending[0] if len(ending) == 1 else dataset
    series = images[names[choose_image(path, names, dataset, "imaging series")]]
    image = load_dataset(path, series["data"])
    plane = series.get("imaging_volume", series.get("imaging_plane", {}))
    axes = AXES[_read_type(series)][: len(image.shape)]
    sizes = dict(zip(axes, image.shape, strict=False))
    image = replace(
        image,
        axes=axes,
        voxel_size=_read_voxel_size(plane),
        channel_names=clean_names(_read_channel_names(plane), sizes.get("C", 1)),
        rate=_read_rate(series),
        metadata="NWB metadata",
        format=f"NWB ({series.name})",
    )
    times = series.get("timestamps", ())
    return with_times(image, times[()]) if len(times) == sizes.get("T") != 0 else image
