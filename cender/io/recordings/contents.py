"""Whether an HDF5 or MATLAB file holds images, as opposed to labels or notes."""

from pathlib import Path
from typing import Any

import h5py
import scipy.io

CENDER_VARIABLES = ("img", "image")  # how the name of CeNDeR's stack begins
ANNOTATIONS = ("pointdat", "mask")  # Targettrack's, which have three dimensions too


def is_image(name: str, node: Any) -> bool:
    return (
        isinstance(node, h5py.Dataset)
        and node.ndim >= 3
        and node.dtype.kind in "uif"
        and name.rsplit("/", 1)[-1] not in ANNOTATIONS
    )


def _is_stack(name: str, dimensions: int) -> bool:
    return name.lower().startswith(CENDER_VARIABLES) or dimensions >= 3


def holds_images(path: Path) -> bool:
    """True for a file that cannot be read too, so that its reader says what is wrong."""
    try:
        if not h5py.is_hdf5(path):
            return any(_is_stack(name, len(shape)) for name, shape, _ in scipy.io.whosmat(path))
        with h5py.File(path) as file:
            if path.suffix.lower() == ".mat":
                return any(_is_stack(name, getattr(file[name], "ndim", 0)) for name in file)
            group = file["acquisition"] if "nwb_version" in file.attrs else file
            return bool(group.visititems(lambda name, node: is_image(name, node) or None))
    except Exception:
        return True
