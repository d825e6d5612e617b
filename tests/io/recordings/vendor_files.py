"""(T, C, Z, Y, X) arrays as CZI, written by Zeiss's library, and as LIF and Imaris files."""

import struct
from datetime import datetime, timedelta

import h5py
import numpy as np
from pylibCZIrw import czi

NAMES = ("tagRFP", "GCaMP6s")
FILETIME_OF_2020 = 132223104 * 10**9


def write_czi(path, scenes, voxel, lacking=(), places=((0, 0),), compression=None):
    """Each plane is written at each of `places`, brighter by 1 each time."""
    with czi.create_czi(str(path), exist_ok=True, compression_options=compression) as file:
        for scene, volumes in enumerate(scenes):
            for key in np.ndindex(volumes.shape[:3]):
                plane = dict(zip("TCZ", key, strict=True))
                for tile, place in enumerate(places):
                    if (*key, tile) not in lacking:
                        file.write(volumes[key] + tile, place, plane, scene=scene)
        scales = {f"scale_{axis}": size * 1e-6 for axis, size in zip("xyz", voxel, strict=True)}
        file.write_metadata(channel_names=dict(enumerate(NAMES)), **scales)
    return path


def _lif_series(number, name, volumes, voxel, order, times, extra):
    data = volumes.transpose(["TCZYX".index(axis) for axis in order]).copy()
    sizes, strides = (dict(zip(order, v, strict=True)) for v in (data.shape, data.strides))
    steps = {"X": voxel[0] * 1e-6, "Y": voxel[1] * 1e-6, "Z": -voxel[2] * 1e-6, "T": 0.2}
    dimensions = "".join(
        f'<DimensionDescription DimID="{code}" NumberOfElements="{sizes[axis]}" Origin="0" '
        f'Length="{step * (sizes[axis] - 1)}" Unit="{"s" if axis == "T" else "m"}" '
        f'BytesInc="{strides[axis]}" BitInc="0"/>'
        for code, (axis, step) in enumerate(steps.items(), 1)
        if sizes[axis] > 1
    )
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="{8 * data.itemsize}" '
        'NameOfMeasuredQuantity="" Min="0" Max="255" Unit="" LUTName="Green" IsLUTInverted="0" '
        f'BytesInc="{c * strides["C"]}" BitInc="0"><ChannelProperty><Key>DyeName</Key>'
        f"<Value>{'' if extra else 'Leica/' + NAMES[c]}</Value></ChannelProperty>"
        "</ChannelDescription>"
        for c in range(sizes["C"])
    )
    planes = range(sizes["C"] * sizes["Z"])
    stamps = [f"{FILETIME_OF_2020 + round(t * 1e7) + n * 10**4:x}" for t in times for n in planes]
    return data.tobytes(), (
        f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription>{extra}"
        f"<TimeStampList>{' '.join(stamps)}</TimeStampList></Image></Data>"
        f'<Memory Size="{data.nbytes}" MemoryBlockID="MemBlock_{number}"/></Element>'
    )


def write_lif(path, series, voxel, order="TZCYX", times=(), extra="", kept_bytes=None):
    """`series` are pairs of a name and volumes. `extra` is XML in place of the channels' dyes."""
    blocks, elements = zip(
        *(_lif_series(n, *one, voxel, order, times, extra) for n, one in enumerate(series)),
        strict=True,
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{''.join(elements)}</Children></Element></LMSDataContainerHeader>"
    )
    data = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for number, block in enumerate(blocks):
        name, block = f"MemBlock_{number}", block[:kept_bytes]
        data += struct.pack("<IIBQBI", 0x70, 14 + 2 * len(name), 0x2A, len(block), 0x2A, len(name))
        data += name.encode("utf-16-le") + block
    path.write_bytes(data)
    return path


def write_imaris(path, volumes, sizes, unit="um", times=()):
    def state(name, **values):
        for key, value in values.items():
            file.require_group(name).attrs[key] = np.frombuffer(str(value).encode(), "S1")

    counts = dict(zip("ZYX", volumes.shape[2:], strict=True))
    padding = [(0, -size % 4) for size in counts.values()]
    with h5py.File(path, "w") as file:
        for t, c in np.ndindex(volumes.shape[:2]):
            name = f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}"
            padded = np.pad(volumes[t, c], padding)
            file.create_dataset(f"{name}/Data", data=padded, chunks=(4, *padded.shape[1:]))
            state(name, **{f"ImageSize{axis}": size for axis, size in counts.items()})
            state(f"DataSetInfo/Channel {c}", Name=NAMES[c])
        state("DataSetInfo/Image", Unit=unit, **counts)
        for n, (axis, size) in enumerate(zip("XYZ", sizes, strict=True)):
            ends = {f"ExtMin{n}": -7 * size, f"ExtMax{n}": (counts[axis] - 7) * size}
            state("DataSetInfo/Image", **ends)
        for t, time in enumerate(times, 1):
            moment = datetime(2020, 1, 1, 23, 59, 59) + timedelta(seconds=time)
            state(
                "DataSetInfo/TimeInfo", **{f"TimePoint{t}": moment.isoformat(" ", "milliseconds")}
            )
    return path
