"""Micro-Manager's files, laid out as its format descriptions say."""

import json
import struct

import numpy as np

SUMMARY_MARK, INDEX_MARK = 2355492, 3453623
PAGE_BYTES = 162  # thirteen tags


def _pages(start, planes):
    """Pages of (pixels, notes) from the offset `start`, and the offset of each."""
    data, offsets = b"", []
    for number, (pixels, notes) in enumerate(planes, 1):
        offsets.append(at := start + len(data))
        text = json.dumps(notes).encode().ljust(200)
        rows, columns = pixels.shape
        end = at + PAGE_BYTES + pixels.nbytes
        values = {256: columns, 257: rows, 258: 16, 259: 1, 262: 1, 273: at + PAGE_BYTES, 274: 1}
        values |= {277: 1, 278: rows, 279: pixels.nbytes, 284: 1, 296: 3}
        tags = [struct.pack("<HHII", code, 4, 1, value) for code, value in values.items()]
        tags.append(struct.pack("<HHII", 51123, 2, len(text), end))
        following = struct.pack("<I", (end + len(text)) * (number < len(planes)))
        data += struct.pack("<H", len(tags)) + b"".join(tags) + following + pixels.tobytes() + text
    return data, offsets


def _halves(volumes, planes):
    """Micro-Manager starts a new file at 4 GB, wherever in a volume that is."""
    places = list(np.ndindex(volumes.shape[:3]))[:planes]
    return zip(
        ["", "_1"], [places[: len(places) // 2 + 1], places[len(places) // 2 + 1 :]], strict=True
    )


def write_mmstack(folder, volumes, voxel, position=0, crashed=False, planes=None, times=None):
    """With `planes`, it is stopped after so many, and closed."""
    counts = dict(zip(["Frames", "Channels", "Slices"], volumes.shape, strict=False))
    times = times or [0.25 * t for t in range(len(volumes))]
    stated = {"MicroManagerVersion": "2.0.1", "z-step_um": -voxel[2], "Prefix": "worm"}
    stated["ChNames"] = ["RFP", "GFP"][: volumes.shape[1]]
    summary = json.dumps(counts | stated).encode().ljust(200)
    for suffix, places in _halves(volumes, planes):
        noted = [
            (
                volumes[t, c, z],
                {"FrameIndex": t, "ChannelIndex": c, "SliceIndex": z, "PositionIndex": position}
                | {"PixelSizeUm": voxel[0], "ElapsedTime-ms": 1000 * times[t] + z},
            )
            for t, c, z in places
        ]
        index_at = 40 + len(summary)
        first = index_at + 8 + 20 * len(places)
        pages, offsets = _pages(first, noted)
        index = struct.pack("<II", INDEX_MARK, 0 if crashed else len(places)) + b"".join(
            struct.pack("<5I", c, z, t, position, offset)
            for (t, c, z), offset in zip(places, offsets, strict=True)
        )
        comments = struct.pack("<II", 84720485, 2) + b"{}" if planes else b""
        at = (first + len(pages)) * bool(comments)
        marks = (54773648, index_at, 483765892, 0, 99384722, at, SUMMARY_MARK, len(summary))
        header = b"II*\0" + struct.pack("<9I", first, *marks)
        path = folder / f"worm_MMStack_Pos{position}{suffix}.ome.tif"
        path.write_bytes(header + summary + index + pages + comments)


def write_ndtiff(folder, volumes, voxel, planes=None):
    summary = json.dumps({"PixelSize_um": voxel[0], "z-step_um": voxel[2]}).encode().ljust(100)
    first, index = 28 + len(summary), b""
    for suffix, places in _halves(volumes, planes):
        name = f"worm_NDTiffStack{suffix}.tif"
        pages, offsets = _pages(
            first, [(volumes[p], {"ElapsedTime-ms": 250 * p[0]}) for p in places]
        )
        header = b"II*\0" + struct.pack("<6I", first, 483729, 3, 3, SUMMARY_MARK, len(summary))
        (folder / name).write_bytes(header + summary + pages)
        for (t, c, z), offset in zip(places, offsets, strict=True):
            axes = json.dumps({"z": z - 2, "channel": ["RFP", "GFP"][c], "time": t})
            plane, start = volumes[t, c, z], offset + PAGE_BYTES
            for text in (axes, name):
                index += struct.pack("<I", len(text)) + text.encode()
            index += struct.pack(
                "<8I", start, *plane.shape[::-1], 1, 0, start + plane.nbytes, 200, 0
            )
    (folder / "NDTiff.index").write_bytes(index)
