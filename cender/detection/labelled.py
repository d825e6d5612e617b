"""The labelled volumes that a detector is trained on."""

from dataclasses import dataclass, replace

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array, Points, Recording, Regions
from cender.geometry.hulls import grow_hull, is_in_hull
from cender.head.search import fill_padding, find_search_areas
from cender.head.settings import HeadSettings


@dataclass(frozen=True)
class LabelledVolumes:
    recording: Recording
    channel: int
    head: HeadSettings
    labels: dict[int, Points]  # by t: the training volumes, then the validation volumes
    training_count: int

    def read(self, t: int) -> tuple[Array, Array]:
        """Return volume t, and the area that detection would search for its labelled neurons."""
        volume, head = fill_padding(self.recording.read(t, self.channel)), self.head
        if volume.min() == volume.max():
            raise blank_volume_error(t)
        areas = find_search_areas(volume, self.recording.voxel_size, head)
        if areas and (head.region or head.method == "blob"):
            return volume, areas[0]
        points = self.labels[t].positions[:, :2]
        holding = [hull for hull in areas if is_in_hull(points, hull).any()]
        return volume, grow_hull(np.vstack([grow_hull(points, head.margin), *holding]), 0)


def within_region(labels: Points, t: int, head: HeadSettings) -> Points:
    if head.region is None:
        return labels
    low, high = np.reshape(head.region, (2, 2))
    inside = ((labels.positions[:, :2] >= low) & (labels.positions[:, :2] <= high)).all(axis=1)
    if not inside.any():
        raise CenderError(f"No label of volume {t} lies in head.region; widen it, or leave it out.")
    return labels.select(inside)


def blank_volume_error(t: int) -> CenderError:
    return CenderError(f"Volume {t} is labelled but blank; check t and channels.reference.")


def drawn_regions(labels: Points, t: int, z_step: float) -> Regions:
    """Return the user's boxes, except those of neurons that were since moved out of them."""
    if not labels.regions:
        return Regions.empty()
    index = labels.regions.z / z_step
    off_slice = np.abs(index - np.rint(index)) > 0.2
    if off_slice.any():
        raise CenderError(
            f"A box in volume {t} has z={labels.regions.z[off_slice][0]:g}, between slices "
            f"{z_step:g} µm apart; z must be the slice's index × that step."
        )
    drawn = replace(labels.regions, z=np.rint(index) * z_step)
    centres = labels.positions[drawn.neuron]
    around = (drawn.boxes[:, :2] <= centres[:, :2]) & (centres[:, :2] <= drawn.boxes[:, 2:])
    boxed = drawn.neuron[around.all(axis=1) & (np.abs(drawn.z - centres[:, 2]) <= z_step)]
    return drawn[np.isin(drawn.neuron, boxed)]


def require_labels_on_nuclei(fraction: float, minimum: float) -> None:
    if fraction < minimum:
        raise CenderError(
            f"Only {fraction:.0%} of the labels lie on a nucleus in the recording; check that they "
            "are in µm, that t counts from 0, and voxel_size= and channels.reference."
        )
