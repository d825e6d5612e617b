"""Packing arrays into compact text, which assets/unpacking.js reads."""

import base64
import zlib
from typing import Any

import numpy as np

from cender.core.types import Array

Packed = dict[str, Any]

MAX_FLOAT16 = float(np.finfo(np.float16).max)
STEP_BIAS = 128  # keeps small steps of either sign within the low byte


def to_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def pack(values: Array, dtype: str) -> Packed:
    """Compress all first bytes, then all second bytes and so on, which compress better apart."""
    flat = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<")).reshape(-1)
    planes = flat.view(np.uint8).reshape(-1, flat.itemsize).T.tobytes()
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)  # measurements hardly repeat a sequence
    return {"packed": dtype, "bytes": to_base64(compressor.compress(planes) + compressor.flush())}


def pack_float16(values: Array) -> Packed:
    """Pack to three significant digits, which outliers do not affect."""
    return pack(values.clip(-MAX_FLOAT16, MAX_FLOAT16), "float16")


def pack_steps(values: Array) -> Packed:
    """Pack slowly changing 16-bit integers as the differences between them."""
    steps = np.diff(values.astype(np.int16).reshape(-1), prepend=np.int16(0))
    return pack(steps + np.int16(STEP_BIAS), "int16") | {"stepBias": STEP_BIAS}
