"""Warnings of input that a tracker will take, but do badly on."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from cender.core.types import Points
from cender.tracking.recognizer.module import Recognizer
from cender.tracking.recognizer.settings import RecognizerSettings

PLAUSIBLE_SPACING = (1.5, 9.0)  # µm between a nucleus and its nearest neighbour
MAX_NEURONS_FOR_SHAPE = 600  # neurons in a typical volume: twice a whole animal's

log = logging.getLogger(__name__)


def warn_of_odd_spacing(volumes: Sequence[Points]) -> None:
    positions = max(volumes, key=len).positions
    if len(positions) < 20:
        return
    spacing = np.median(KDTree(positions).query(positions, 2)[0][:, 1])
    if not PLAUSIBLE_SPACING[0] <= spacing <= PLAUSIBLE_SPACING[1]:
        log.warning("Neurons are %.2g apart, where 3 to 5 µm is usual. Are x, y, z in µm?", spacing)


def warn_of_missing_inputs(volume: Points, recognizer: Recognizer) -> None:
    lacks_axes = recognizer.settings.frame == "image_axes" and volume.axes is None
    if lacks_axes or (recognizer.settings.uses_regions and not volume.regions):
        log.warning(
            "The recognizer learned from regions or image axes that this input lacks, so it will "
            "be less accurate. Give the whole results folder."
        )


def warn_of_another_animal() -> None:
    log.warning(
        "A typical volume fits the model's identities poorly. If this is another animal than it "
        "was trained on, add tracker.ids_from=recording."
    )


def can_use_shape_model(volumes: Sequence[Points], settings: RecognizerSettings) -> bool:
    """Whether it is asked for and can be used. Otherwise the network alone assigns."""
    if settings.assignment != "shape":
        return False
    if settings.frame != "midline":
        log.warning("The shape model needs tracker.frame=midline, so the network works alone.")
        return False
    if np.median([len(points) for points in volumes]) > MAX_NEURONS_FOR_SHAPE:
        log.warning(
            "Volumes have over %d neurons, too many for the shape model; the network works alone.",
            MAX_NEURONS_FOR_SHAPE,
        )
        return False
    return True
