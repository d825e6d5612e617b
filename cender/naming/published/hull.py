"""The outline of a whole worm in an image ("Straightening method")."""

import numpy as np
from scipy import ndimage
from skimage.measure import find_contours

from cender.core.errors import CenderError
from cender.core.types import Array

BLUR = 2.0  # µm
MIN_CONTRAST = 4.0  # in standard deviations of the background
MAX_SECOND_AREA = 0.5  # an object with this share of the largest one's area may be the worm instead


def _border_pixels(images: Array) -> Array:
    return np.concatenate([images[..., [0, -1], :], images[..., [0, -1]].swapaxes(-1, -2)], axis=-1)


def _subtract_threshold(stack: Array) -> Array:
    """Return an image that is positive where the contrast exceeds half of the body's."""
    contrast = stack - np.median(_border_pixels(stack), axis=(1, 2), keepdims=True)
    # Cubes, so that the worm outweighs a wide, faint unevenness of the other sign.
    contrast *= np.sign((contrast**3).sum())
    floor = MIN_CONTRAST * 1.4826 * np.median(np.abs(_border_pixels(contrast)))
    levels = np.sort(contrast[contrast > floor])
    if not len(levels):
        raise CenderError("No worm stands out in the image; give one on an even background.")
    # Medians, where Otsu's threshold would keep only the bright nuclei of a dim body. The first
    # is weighted by contrast, so that a faint halo is not taken for the body.
    totals = np.cumsum(levels, dtype=float)
    threshold = levels[np.searchsorted(totals, totals[-1] / 2)] / 2
    for _ in range(3):
        threshold = max(floor, np.median(levels[levels > threshold]) / 2)
    return contrast - threshold


def _label_objects(mask: Array) -> tuple[Array, Array]:
    """Return the labels, and the area of each. The background's area counts as 0."""
    labels = ndimage.label(ndimage.binary_fill_holes(mask))[0]
    return labels, np.bincount(labels[labels > 0], minlength=2)


def find_hull(image: Array, pixel_size: float | tuple[float, float]) -> Array:
    """Find the (K, 2) outline in µm of the worm in a (Y, X) image or mask, or (Z, Y, X) stack.

    Of a stack, the slice with the largest hull counts. `pixel_size` is one length, or x and y.
    """
    if image.ndim not in (2, 3) or min(image.shape[-2:]) < 8 or not image.size:
        raise CenderError(
            f"An image of shape {image.shape} has no hull; give one channel, as YX or ZYX."
        )
    if not np.isfinite(image).all():
        raise CenderError("The image has NaN or infinite pixels; set them to the background.")
    step = np.array(pixel_size, float)
    if step.shape not in ((), (2,)) or not (np.isfinite(step) & (step > 0)).all():
        raise CenderError(f"The pixel size is {pixel_size}; give µm above 0, once or for x and y.")
    step = np.broadcast_to(step, 2)
    stack = image.reshape(-1, *image.shape[-2:]).astype(np.float32)
    stack = ndimage.gaussian_filter(stack, (0, *np.maximum(BLUR / step[::-1], 0.5)))
    plane = max(_subtract_threshold(stack), key=lambda plane: _label_objects(plane > 0)[1].max())
    labels, areas = _label_objects(plane > 0)
    body = labels == areas.argmax()
    if np.sort(areas)[-2] > MAX_SECOND_AREA * areas.max():
        raise CenderError(
            "The image shows several objects of like size; crop it to one worm, or give a mask."
        )
    if _border_pixels(body).any():
        raise CenderError(
            "The worm reaches the edge of the image; give an image of the whole animal on an even "
            "background, or a mask."
        )
    # The grey values place the edge within a pixel.
    depth = np.abs(plane) + np.finfo(np.float32).tiny
    outline = max(find_contours(np.where(body, depth, -depth), 0), key=len)
    return outline[:-1, ::-1] * step
