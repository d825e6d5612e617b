"""The labelled volumes that a detector is trained on."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import Array, Points, Recording, Regions, VoxelSize
from cender.detection.extents import NUCLEUS_SIZE, build_regions, measure_sizes, measure_slopes
from cender.geometry.hulls import crop_to_hull, grow_hull, is_in_hull
from cender.head.search import fill_padding, find_search_areas
from cender.head.settings import HeadSettings
from cender.traces.intensities import is_on_peak

MIN_LABELS_ON_NUCLEI = 0.7  # with a smaller fraction, the labels do not fit the recording
MIN_LABELLED = 0.4  # with fewer labels for each shipped mark, a volume counts as partly labelled
FULLY_LABELLED = 0.8  # fewer than this bring a warning
PARTLY_LABELLED_WEIGHT = 0.15  # of the background, which may hold unlabelled nuclei
SAME_NUCLEUS = 2.0  # µm from a label to the mark that it stands for
HIDDEN_DISTANCE = 5.0  # µm from a missed nucleus to one that hides it
SURROUNDINGS = 30.0  # µm around the hull, which the rectangles that detectors cut may reach

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LabelledVolume:
    """What any detector makes a training example of."""

    volume: Array  # (Z, Y, X)
    voxel: VoxelSize
    hull: Array  # the area to learn from
    truth: Points  # every nucleus, with its boxes
    background_weight: float = 1.0  # below 1 where nuclei may have gone unlabelled
    is_region: bool = False  # whether the hull is `head.region`, around which nothing is labelled

    @property
    def centres(self) -> Array:
        """The positions of the nuclei within the hull."""
        return self.truth.positions[is_in_hull(self.truth.positions[:, :2], self.hull)]

    @property
    def is_complete(self) -> bool:
        return self.background_weight == 1

    def zoom(self, across: float, deep: float) -> "LabelledVolume":
        """Return the same image as if its voxels were larger by these factors."""
        factors = np.array([across, across, deep])
        voxel = VoxelSize(*(factors * self.voxel).tolist())
        return replace(
            self, voxel=voxel, hull=self.hull * across, truth=self.truth.transform(factors)
        )


@dataclass(frozen=True)
class LabelledVolumes:
    recording: Recording
    channel: int
    head: HeadSettings
    labels: dict[int, Points]  # by t: the training volumes, then the validation volumes
    training_count: int
    validates: bool = True  # whether the user wants any labels held out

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


def add_boxes(
    labels: Points, t: int, found: Points, z_step: float, slices: int, size: Sequence[float] | None
) -> Points:
    """Give boxes to the labels that have none: of one `size`, or like those of the marks found."""
    # A click on the first or last slice may be a little beyond it.
    positions = labels.positions.copy()
    positions[:, 2] = positions[:, 2].clip(0, (slices - 1) * z_step)
    sizes, slopes = NUCLEUS_SIZE if size is None else np.array(size), None
    if size is None and found.regions:
        gaps, nearest = KDTree(found.positions).query(positions)
        marked, is_same = measure_sizes(found.regions, len(found), z_step), gaps < SAME_NUCLEUS
        sizes = np.where(is_same[:, None], marked[nearest], np.median(marked, axis=0))
        slopes = np.nan_to_num(measure_slopes(found.regions, len(found)))[nearest]
    drawn = drawn_regions(labels, t, z_step)
    made = build_regions(positions, sizes, z_step, slices, slopes=slopes)
    regions = drawn + made[~np.isin(made.neuron, drawn.neuron)]
    return replace(labels, positions=positions, regions=regions)


def _add_unlabelled(labels: Points, found: Points) -> Points:
    others = found.select(KDTree(labels.positions).query(found.positions)[0] > SAME_NUCLEUS)
    ours, theirs = (points.regions or Regions.empty() for points in (labels, others))
    regions = ours + replace(theirs, neuron=theirs.neuron + len(labels))
    return Points.unidentified(np.vstack([labels.positions, others.positions]), regions)


def _trim(labelled: LabelledVolume) -> LabelledVolume:
    """Keep the animal's surroundings alone, since many whole frames would not fit in memory."""
    around = grow_hull(labelled.hull, SURROUNDINGS)
    part, origin = crop_to_hull(labelled.volume, labelled.voxel, around)
    truth = labelled.truth.transform(shift=np.append(-origin, 0))
    return replace(labelled, volume=part.copy(), hull=labelled.hull - origin, truth=truth)


def _warn_of_unlabelled_nuclei(fractions: Array) -> None:
    if few := (fractions < MIN_LABELLED).sum():
        log.warning(
            "In %d volume(s), few of the nuclei are labelled, so the rest are not learned as "
            "background. If they are no neurons, add detector.training.labels=all.",
            few,
        )
    if len(incomplete := fractions[(fractions >= MIN_LABELLED) & (fractions < FULLY_LABELLED)]):
        log.warning(
            "In %d volume(s), only about %.0f%% of the nuclei are labelled, and the rest are "
            "learned as background. If they are neurons, add detector.training.labels=some.",
            len(incomplete),
            100 * incomplete.mean(),
        )


def complete_labels(
    labelled: LabelledVolumes,
    find: Callable[[Array, VoxelSize, Array], Points],
    mode: str,
    size: Sequence[float] | None = None,
) -> tuple[list[LabelledVolume], list[LabelledVolume]]:
    """Check the labels, and return the training and the validation volumes.

    Boxes and nuclei that the labels lack are taken from what the shipped weights `find`. `mode` is
    the setting `detector.training.labels`.
    """
    voxel, volumes, fractions, plausible = labelled.recording.voxel_size, [], [], []
    for t, labels in progress(labelled.labels.items(), "Reading the labelled volumes"):
        volume, hull = labelled.read(t)
        found = find(volume, voxel, hull)
        truth, weight = add_boxes(labels, t, found, voxel.z, len(volume), size), 1.0
        fractions.append(len(labels) / max(len(found), 1))
        plausible.append(is_on_peak(volume, voxel, truth.positions))
        if mode == "some" or (mode == "auto" and fractions[-1] < MIN_LABELLED):
            # The nuclei that are missed are often those without a peak of their own.
            plausible[-1] |= KDTree(found.positions).query(truth.positions)[0] < HIDDEN_DISTANCE
            truth, weight = _add_unlabelled(truth, found), PARTLY_LABELLED_WEIGHT
        is_region = labelled.head.region is not None
        volumes.append(_trim(LabelledVolume(volume, voxel, hull, truth, weight, is_region)))
    if (on_nuclei := np.concatenate(plausible).mean()) < MIN_LABELS_ON_NUCLEI:
        raise CenderError(
            f"Only {on_nuclei:.0%} of the labels lie on a nucleus in the recording; check that "
            "they are in µm, that t counts from 0, and voxel_size= and channels.reference."
        )
    if mode == "auto":
        _warn_of_unlabelled_nuclei(np.array(fractions))
    # Only complete labels can score an epoch.
    validation = [volume for volume in volumes[labelled.training_count :] if volume.is_complete]
    if labelled.training_count < len(volumes) and not validation:
        log.warning("Partly labelled volumes cannot validate the detector; its last epoch is kept.")
    return [volume for volume in volumes if volume not in validation], validation
