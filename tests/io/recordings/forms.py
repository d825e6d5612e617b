"""A (T, C, Z, Y, X) array saved in each supported form.

Each writer returns the source and the settings that a user must give to read it.
"""

import json
import struct
from dataclasses import dataclass
from datetime import UTC, datetime

import h5py
import nrrd
import numpy as np
import scipy.io
import tifffile
import zarr

from cender.config import load_config
from cender.core.errors import VolumeError
from cender.inputs.recording import open_image, open_recording
from tests.helpers import VOXEL
from tests.io.recordings.micromanager_files import write_mmstack, write_ndtiff
from tests.io.recordings.vendor_files import write_czi, write_imaris, write_lif

PER_MICROMETRE = {"micrometer": 1, "nanometer": 1e3, "millimeter": 1e-3, "meter": 1e-6}
SYMBOLS = {"micrometer": "um", "nanometer": "nm", "millimeter": "mm", "meter": "m"}
GREY = {"photometric": "minisblack"}
SIZE = {"voxel_size": tuple(VOXEL)}
VOLUMES = np.random.default_rng(0).integers(1, 120, (4, 2, 5, 9, 11)).astype(np.uint16)
DEFAULTS = load_config()
FORMS = {}


@dataclass(frozen=True)
class Style:
    """A writer follows as much of it as its format allows."""

    order: str = "TZCYX"
    dtype: str = "<u2"
    unit: str = "micrometer"

    @property
    def sizes(self):
        return [size * PER_MICROMETRE[self.unit] for size in VOXEL]

    @property
    def planes(self):
        """The order for formats whose planes are always YX."""
        return "".join(axis for axis in self.order if axis in "TCZ") + "YX"

    def of(self, volumes, order=None):
        return volumes.transpose(["TCZYX".index(a) for a in order or self.order]).astype(self.dtype)


def configured(**settings):
    """Like load_config, without the time that Hydra takes."""
    reading = {key[8:]: settings.pop(key) for key in list(settings) if key.startswith("reading.")}
    reading = type(DEFAULTS.reading)(**DEFAULTS.reading.model_dump() | reading)
    return DEFAULTS.model_copy(update=settings | {"reading": reading})


def opened(source, settings=None):
    return open_recording(source, configured(**settings or {}))


def stored(source, settings=None):
    """The image as its reader gives it."""
    return open_image(source, configured(**settings or {}))


def whole(source, settings=None):
    with opened(source, settings) as recording:
        volumes, channels = recording.shape[:2]
        return np.array([[recording.read(t, c) for c in range(channels)] for t in range(volumes)])


def form(writer):
    FORMS[writer.__name__] = writer
    return writer


def write_imagej(path, data, axes, style=Style(), **options):
    x, y, z = style.sizes
    metadata = {"axes": axes, "unit": SYMBOLS[style.unit], "spacing": z}
    data = data if data.dtype.char in "BHhf" else data.astype(data.dtype.str[0] + "f4")
    tifffile.imwrite(
        path, data, imagej=True, resolution=(1 / x, 1 / y), metadata=metadata, **options
    )
    return path


@form
def imagej(folder, volumes, style):
    return write_imagej(folder / "a.tif", style.of(volumes, "TZCYX"), "TZCYX", style), {}


@form
def imagej_with_one_page_entry(folder, volumes, style):
    data = style.of(volumes, "TZCYX")
    return write_imagej(folder / "a.tif", data, "TZCYX", style, truncate=True), {}


def _ome_sizes(style):
    unit = SYMBOLS[style.unit].replace("um", "µm")
    return {
        key: value
        for axis, size in zip("XYZ", style.sizes, strict=True)
        for key, value in {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": unit}.items()
    }


@form
def ome_bigtiff(folder, volumes, style):
    data, metadata = style.of(volumes, style.planes), {"axes": style.planes} | _ome_sizes(style)
    data = data.astype("i4") if data.dtype.str[1:] in ("i8", "f2") else data
    tifffile.imwrite(folder / "a.ome.tif", data, bigtiff=True, metadata=metadata, **GREY)
    return folder / "a.ome.tif", {}


@form
def ome_in_many_files(folder, volumes, style):
    """As Bio-Formats writes it: the first file has the metadata, and the others point to it."""
    sizes = dict(zip([f"Size{axis}" for axis in "TCZYX"], volumes.shape, strict=True))
    stated = " ".join(f'{key}="{value}"' for key, value in (sizes | _ome_sizes(style)).items())
    planes = "".join(
        f'<TiffData FirstT="{t}" PlaneCount="{sizes["SizeC"] * sizes["SizeZ"]}">'
        f'<UUID FileName="part{t}.ome.tif">urn:uuid:{t}</UUID></TiffData>'
        for t in range(len(volumes))
    )
    for t, volume in enumerate(style.of(volumes, "TCZYX")):
        body = f'<Image><Pixels DimensionOrder="XYZCT" {stated}>{planes}</Pixels></Image>'
        body = '<BinaryOnly MetadataFile="part0.ome.tif"/>' if t else body
        xml = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{t}">'
        description = f"{xml}{body}</OME>".encode()
        path = folder / f"part{t}.ome.tif"
        tifffile.imwrite(path, volume, description=description, metadata=None, **GREY)
    return folder, {}


@form
def bigtiff(folder, volumes, style):
    tifffile.imwrite(folder / "a.btf", style.of(volumes), bigtiff=True, compression="zlib", **GREY)
    return folder / "a.btf", SIZE | {"axes": style.order}


@form
def mmstack(folder, volumes, style):
    write_mmstack(folder, volumes.astype("u2"), VOXEL)
    return folder, {}


@form
def ndtiff(folder, volumes, style):
    write_ndtiff(folder, volumes.astype("u2"), VOXEL)
    return folder, {}


@form
def flat_stack(folder, volumes, style):
    planes = style.of(volumes, style.planes).reshape(-1, *volumes.shape[3:])
    tifffile.imwrite(folder / "a.tif", planes, metadata=None, **GREY)
    counts = {"reading.slices": volumes.shape[2], "reading.channels": volumes.shape[1]}
    return folder / "a.tif", SIZE | counts | {"axes": style.planes}


@form
def appended_volumes(folder, volumes, style):
    order = "T" + style.order.replace("T", "")
    for volume in style.of(volumes, order):
        tifffile.imwrite(folder / "a.tif", volume, append=True, **GREY)
    return folder / "a.tif", SIZE | {"axes": order[len(volumes) == 1 :]}


@form
def folder_of_volumes(folder, volumes, style):
    for t, volume in enumerate(style.of(volumes, "TZCYX"), 9):
        write_imagej(folder / f"vol_{t}.tif", volume, "ZCYX", style)
    return folder, {}


@form
def glob_of_plain_volumes(folder, volumes, style):
    order = "T" + style.order.replace("T", "")
    for t, volume in enumerate(style.of(volumes, order), 9):
        tifffile.imwrite(folder / f"vol_{t}.tif", volume, **GREY)
    return folder / "vol_*.tif", SIZE | {"axes": order}


@form
def folder_of_named_slices(folder, volumes, style):
    planes = style.of(volumes, style.planes)
    for place in np.ndindex(planes.shape[:3]):
        name = "_".join(f"{a.lower()}{n + 8}" for a, n in zip(style.planes, place, strict=False))
        tifffile.imwrite(folder / f"{name}.tif", planes[place])
    return folder, SIZE


@form
def folder_of_counted_slices(folder, volumes, style):
    for number, plane in enumerate(style.of(volumes, "TZCYX").reshape(-1, *volumes.shape[3:])):
        tifffile.imwrite(folder / f"img{number}.tif", plane)
    return folder, SIZE | {"reading.slices": volumes.shape[2], "reading.channels": 2}


@form
def file_for_each_channel(folder, volumes, style):
    for word, channel in zip(["red", "green"], style.of(volumes, "CTZYX"), strict=True):
        write_imagej(folder / f"filtered_{word}.tif", channel, "TZYX", style)
    return folder / "filtered_red.tif", {"reading.channel_files": ["red", "green"]}


@form
def glob_of_channels(folder, volumes, style):
    order = "C" + style.order.replace("C", "")
    for word, channel in zip(["mCherry", "YFP"], style.of(volumes, order), strict=True):
        tifffile.imwrite(folder / f"{word}.tif", channel, **GREY)
    return folder / "*.tif", SIZE | {"axes": order}


@form
def named_data_set(folder, volumes, style):
    with h5py.File(folder / "a.h5", "w") as file:
        file["other"] = np.ones((2, 9, 9))
        data = file.create_dataset("raw/images", data=style.of(volumes), compression="gzip")
        data.attrs["element_size_um"] = np.float32(VOXEL[::-1])
    return folder / "a.h5", {"reading.dataset": "raw/images", "axes": style.order}


@form
def zephir(folder, volumes, style):
    with h5py.File(folder / "data.h5", "w") as file:
        chunks = (1, 1, *volumes.shape[2:])
        file.create_dataset("data", data=style.of(volumes, "TCZYX"), chunks=chunks)
    shape = {f"shape_{axis}": size for axis, size in zip("tczyx", volumes.shape, strict=True)}
    (folder / "metadata.json").write_text(json.dumps(shape))
    return folder, SIZE


@form
def targettrack(folder, volumes, style):
    with h5py.File(folder / "a.h5", "w") as file:
        file.attrs.update(dict(zip("TCDHW", volumes.shape, strict=True)))
        for t, frame in enumerate(style.of(volumes, "TCXYZ")):
            file[f"{t}/frame"] = frame
    return folder / "a.h5", SIZE


@form
def ascent(folder, volumes, style):
    with h5py.File(folder / "a.h5", "w") as file:
        for t, channel in np.ndindex(volumes.shape[:2]):
            file[f"t{t}/c{channel}"] = volumes[t, channel].astype(style.dtype)
    return folder / "a.h5", SIZE


def _for_matlab(array):
    return array.astype("f4") if array.dtype.char == "e" else array


def write_mat7(path, name, value, compressed=True):
    if isinstance(value, list):
        cells = np.empty((len(value), 1), object)
        for t, volume in enumerate(value):
            cells[t, 0] = volume
        value = cells
    scipy.io.savemat(path, {"note": "a worm", name: value}, do_compression=compressed)


def write_mat73(path, name, value):
    with h5py.File(path, "w", userblock_size=512) as file:
        if isinstance(value, list):
            cells = [file.create_dataset(f"#refs#/{t}", data=v.T).ref for t, v in enumerate(value)]
            file.create_dataset(name, data=[cells], dtype=h5py.ref_dtype)
        else:
            file[name] = value.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + struct.pack("<H", 0x200) + b"IM")


def _cender_stacks(folder, volumes, style, write):
    for word, channel in zip(["red", "green"], style.of(volumes, "CTYXZ"), strict=True):
        for stack, part in enumerate(filter(len, [channel[:2], channel[2:]]), 1):
            name = f"ImgStk00{stack}_dk001_{{w6_Dt210514}}_{{{word}_from{stack}to9}}.mat"
            write(folder / name, "ImgStk", list(_for_matlab(part)))
    return folder, SIZE | {"reading.join": True, "reading.channel_files": ["red", "green"]}


@form
def cender_v7(folder, volumes, style):
    return _cender_stacks(folder, volumes, style, write_mat7)


@form
def cender_v73(folder, volumes, style):
    return _cender_stacks(folder, volumes, style, write_mat73)


@form
def matlab_v6_array(folder, volumes, style):
    write_mat7(folder / "a.mat", "movie", _for_matlab(style.of(volumes)), compressed=False)
    return folder / "a.mat", SIZE | {"axes": style.order}


@form
def matlab_v73_array(folder, volumes, style):
    write_mat73(folder / "a.mat", "movie", style.of(volumes))
    return folder / "a.mat", SIZE | {"axes": style.order}


def _ome_zarr(folder, volumes, style, version):
    """The scale is split between the level and the whole image, as the specification allows."""
    steps = dict(zip("XYZTC", [*style.sizes, 250, 1], strict=True))
    kinds = {"T": {"type": "time", "unit": "millisecond"}, "C": {"type": "channel"}}
    space = {"type": "space", "unit": style.unit}
    multiscale = {
        "axes": [{"name": axis.lower()} | kinds.get(axis, space) for axis in style.order],
        "datasets": [
            {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [2] * 5}]}
        ],
        "coordinateTransformations": [
            {"type": "scale", "scale": [steps[axis] / 2 for axis in style.order]}
        ],
    }
    stated = {"multiscales": [multiscale], "version": version}
    group = zarr.open_group(folder / "a.zarr", mode="w", zarr_format={"0.4": 2, "0.5": 3}[version])
    group.attrs.update(stated if version == "0.4" else {"ome": stated})
    data = style.of(volumes)
    chunks = [
        1 if axis == "T" else size for axis, size in zip(style.order, data.shape, strict=True)
    ]
    group.create_array("s0", data=data, chunks=tuple(chunks))
    return folder / "a.zarr", {}


@form
def ome_zarr_04(folder, volumes, style):
    return _ome_zarr(folder, volumes, style, "0.4")


@form
def ome_zarr_05(folder, volumes, style):
    return _ome_zarr(folder, volumes, style, "0.5")


@form
def nwb_multichannel(folder, volumes, style):
    with h5py.File(folder / "a.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.6.0"
        file["general/optophysiology/CalciumImVol/grid_spacing"] = np.float32(style.sizes)
        file["general/optophysiology/CalciumImVol/grid_spacing"].attrs["unit"] = style.unit + "s"
        file["acquisition/NeuroPALImageRaw/data"] = np.ones((9, 8, 3, 4))
        file["acquisition/NeuroPALImageRaw"].attrs["neurodata_type"] = "MultiChannelVolume"
        series = file.create_group("acquisition/CalciumImageSeries")
        series.attrs["neurodata_type"] = "MultiChannelVolumeSeries"
        series["data"], series["timestamps"] = style.of(volumes, "TXYZC"), np.arange(len(volumes))
        series["imaging_volume"] = h5py.SoftLink("/general/optophysiology/CalciumImVol")
    return folder / "a.nwb", {}


@form
def czi(folder, volumes, style):
    dtype = {"u1": "u1", "f4": "f4"}.get(style.dtype[1:], "u2")
    return write_czi(folder / "a.czi", [volumes.astype(dtype)], VOXEL), {}


@form
def lif(folder, volumes, style):
    series = [("Series001", volumes.astype("u1" if style.dtype[1:] == "u1" else "u2"))]
    return write_lif(folder / "a.lif", series, VOXEL, style.planes), {}


@form
def imaris(folder, volumes, style):
    data = volumes.astype(style.dtype)
    return write_imaris(folder / "a.ims", data, style.sizes, SYMBOLS[style.unit]), {}


def write_nrrd(path, volumes, style, encoding):
    steps = dict(zip("XYZ", np.diag(style.sizes), strict=True))
    header = {
        "encoding": encoding,
        "space dimension": 3,
        "space units": [SYMBOLS[style.unit]] * 3,
        "space directions": np.array([steps.get(a, [np.nan] * 3) for a in style.order[::-1]]),
        "labels": [{"T": "time", "C": "channel"}.get(a, a.lower()) for a in style.order[::-1]],
    }
    nrrd.write(str(path), _for_matlab(style.of(volumes)), header, index_order="C")
    return path


@form
def nrrd_attached(folder, volumes, style):
    return write_nrrd(folder / "a.nrrd", volumes, style, "gzip"), {}


def write_core_nwb(path, series_by_name, kind):
    import pynwb  # slow to import

    file = pynwb.NWBFile("a worm", "1", datetime(2020, 1, 1, tzinfo=UTC))
    plane = file.create_imaging_plane(
        name="head",
        optical_channel=pynwb.ophys.OpticalChannel(
            name="red", description="RFP", emission_lambda=600.0
        ),
        description="the head",
        device=file.create_device("microscope"),
        excitation_lambda=561.0,
        indicator="RFP",
        location="head",
        grid_spacing=[size * 1e-6 for size in VOXEL],
    )
    for name, volumes in series_by_name.items():
        data = volumes.transpose(0, 3, 2, 1)
        series = getattr(pynwb.ophys, kind)
        file.add_acquisition(series(name=name, imaging_plane=plane, data=data, unit="n", rate=4.0))
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)


def unreadable(source, settings=None, expected=VOLUMES):
    """The volumes that cannot be read. All others must be right."""
    failed = set()
    with opened(source, settings) as recording:
        assert recording.shape == expected.shape
        for t, channel in np.ndindex(recording.shape[:2]):
            try:
                assert np.array_equal(recording.read(t, channel), expected[t, channel])
            except VolumeError:
                failed.add(t)
    return sorted(failed)
