"""Imaging series in NWB files. They are read as plain HDF5, which needs no extension's code."""

from dataclasses import replace
from pathlib import Path

import h5py

from cender.io.axes import Image, Sizes
from cender.io.recordings.hdf5 import data_image
from cender.io.recordings.parts import chosen
from cender.io.recordings.units import micrometres, per_second, text_of

SERIES = dict.fromkeys(["MultiChannelVolumeSeries", "TwoPhotonSeries", "OnePhotonSeries"], "TXYZC")
AXES = SERIES | {"MultiChannelVolume": "XYZC"}


def _kind(node: h5py.Group) -> str:
    return text_of(node.attrs.get("neurodata_type"))


def _images(file: h5py.File) -> dict[str, h5py.Group]:
    parents = [file["acquisition"], *file.get("processing", {}).values()]
    nodes = [node for parent in parents for node in parent.values() if node is not None]
    return {node.name.strip("/"): node for node in nodes if _kind(node) in AXES}


def _voxel_size(series: h5py.Group) -> Sizes:
    plane = series.get("imaging_volume", series.get("imaging_plane", {}))
    if (spacing := plane.get("grid_spacing")) is None:
        return None, None, None
    sizes = [micrometres(size, spacing.attrs.get("unit", "meters")) for size in spacing[()]]
    x, y, z = (*sizes, None)[:3]
    return x, y, z


def _rate(series: h5py.Group) -> float | None:
    if "starting_time" in series:
        rate = round(float(series["starting_time"].attrs.get("rate", 0)), 6)
        return rate if rate > 0 else None  # NaN stands for unknown
    times = series.get("timestamps", ())
    return per_second((times[-1] - times[0]) / (len(times) - 1), "s") if len(times) > 1 else None


def nwb_image(path: Path, file: h5py.File, dataset: str | None) -> Image:
    images = _images(file)
    names = list(images)
    if dataset is None:  # a raw time series rather than a processed one, or a NeuroPAL volume
        in_time = [name for name in names if _kind(images[name]) in SERIES]
        names = [name for name in in_time if name.startswith("acquisition/")] or in_time or names
    else:
        wanted = dataset.strip("/").removesuffix("/data")
        ending = [name for name in names if f"/{name}".endswith(f"/{wanted}")]
        dataset = ending[0] if len(ending) == 1 else dataset
    series = images[names[chosen(path, names, dataset, "imaging series")]]
    image = data_image(path, series["data"])
    return replace(
        image,
        axes=AXES[_kind(series)][: len(image.shape)],
        voxel_size=_voxel_size(series),
        rate=_rate(series),
        metadata="NWB metadata",
        format=f"NWB ({series.name})",
    )
