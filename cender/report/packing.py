"""Arrays as compact text, which assets/unpacking.js reads."""

import base64
import zlib
from typing import Any

import numpy as np

from cender.core.types import Array

Packed = dict[str, Any]

LARGEST_HALF = float(np.finfo(np.float16).max)
STEP_BIAS = 128  # keeps small steps of either sign within the low byte


def as_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def packed(values: Array, dtype: str) -> Packed:
    """All first bytes, then all second bytes and so on, since these compress far better apart."""
    flat = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<")).reshape(-1)
    planes = flat.view(np.uint8).reshape(-1, flat.itemsize).T.tobytes()
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)  # measurements hardly ever repeat a phrase
    return {"packed": dtype, "bytes": as_base64(compressor.compress(planes) + compressor.flush())}


def packed_roughly(values: Array) -> Packed:
    """To three significant digits, however far a few values are from the others."""
    return packed(values.clip(-LARGEST_HALF, LARGEST_HALF), "float16")


def packed_steps(values: Array) -> Packed:
    """16-bit whole numbers that change little from each to the next."""
    steps = np.diff(values.astype(np.int16).reshape(-1), prepend=np.int16(0))
    return packed(steps + np.int16(STEP_BIAS), "int16") | {"stepBias": STEP_BIAS}
