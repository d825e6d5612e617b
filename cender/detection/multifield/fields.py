"""The concentric views of an anchor that the network sees (Fig 3D)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cender.core.types import Array
from cender.detection.multifield.crop import Crop, blur_slices
from cender.detection.multifield.settings import FieldSettings, MultiFieldDesign

DIMMEST = 0.03  # of the volume's bright level; keeps noise from being scaled up without bound


def _at_depth(image: Array, shift: float) -> Array:
    """The volume as seen `shift` slices deeper; past either end, the last slice is repeated."""
    wanted = np.clip(np.arange(len(image)) + round(shift, 3), 0, len(image) - 1)
    below = np.floor(wanted).astype(int)
    share = (wanted - below).astype(np.float32)[:, None, None]
    if not share.any():
        return image[below]
    return (1 - share) * image[below] + share * image[np.ceil(wanted).astype(int)]


def _views(crop: Crop, peaks: Array, field: FieldSettings, design: MultiFieldDesign) -> Array:
    """(P, depths, S, S). A small field is padded with zeros; a large one is shrunk."""
    half = design.field_pixels // 2
    reach = round((field.width / crop.pixel - 1) / 2)
    stride = max(round(reach / half), 1)
    image = blur_slices(crop.image, stride / 2.5) if stride > 1 else crop.image
    pad = half * stride
    padded = np.pad(image, [(0, 0), (pad, pad), (pad, pad)])
    views = []
    for depth in field.depths:
        shifted = _at_depth(padded, depth / crop.z_step) if depth else padded
        windows = sliding_window_view(shifted, (2 * pad + 1,) * 2, axis=(1, 2))
        views.append(windows[..., ::stride, ::stride][tuple(peaks.T)])
    within = np.abs(np.arange(-half, half + 1)) <= reach
    return np.stack(views, axis=1) * np.outer(within, within)


def anchor_fields(crop: Crop, peaks: Array, design: MultiFieldDesign) -> Array:
    """(anchor sides × P, channels, S, S), all peaks for each side in turn; channel 0 is the box."""
    relative = design.scaling == "background"
    boxes = [FieldSettings(width=side, depths=(0,), relative=relative) for side in design.anchors]
    views = [_views(crop, peaks, field, design) for field in (*boxes, *design.fields)]
    if relative:
        # Relative to its own peak, a dim nucleus looks like a bright one.
        middle = slice(design.field_pixels // 2 - 1, design.field_pixels // 2 + 2)
        level = views[0][..., middle, middle].mean(axis=(1, 2, 3), keepdims=True).clip(0) + DIMMEST
        for view, field in zip(views, (*boxes, *design.fields), strict=True):
            np.arcsinh(view / (level if field.relative else 0.25), out=view)
    context = views[len(boxes) :]
    return np.concatenate([np.concatenate([box, *context], axis=1) for box in views[: len(boxes)]])
