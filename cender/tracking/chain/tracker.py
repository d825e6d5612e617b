"""tracker=chain: follows marked neurons through a movie, or through a table of detections."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array, Points, VoxelSize
from cender.tracking.base import Frame, Identities, Optics, TrackedFrame, Tracker, TrackingInput
from cender.tracking.chain.candidates import Candidates, ConfidenceMap
from cender.tracking.chain.curve import curvatures, order_chain
from cender.tracking.chain.matching import (
    match_as_published,
    match_by_hungarian,
    match_by_mean_shift,
    match_by_triplets,
)
from cender.tracking.chain.motion import MAX_WIDENING, Chain, Sightings
from cender.tracking.chain.settings import ChainSettings


def _as_complex(points: Points) -> Array:
    return points.positions[:, :2] @ [1, 1j]


def _brightest_depths(image: Array, voxel: VoxelSize, xy: Array) -> Array:
    """Return the z of the slice that is brightest at each point."""
    if len(image) == 1:
        return np.zeros(len(xy))
    pixels = [xy.imag / voxel.y, xy.real / voxel.x]
    light = [map_coordinates(plane, pixels, float, order=1, mode="nearest") for plane in image]
    return np.nan_to_num(light).argmax(axis=0) * voxel.z


def _to_tracked_frame(
    frame: Frame, voxel: VoxelSize, ids: Array, xy: Array, confidence: Array
) -> TrackedFrame:
    image = frame.images[0]
    positions = np.column_stack([xy.real, xy.imag, _brightest_depths(image, voxel, xy)])
    pixels = positions[:, :2] / voxel[:2] + 0.5
    inside = ((pixels >= 0) & (pixels < image.shape[:0:-1])).all(axis=1)
    if frame.marks is not None:
        neurons, rows = np.nonzero(ids[:, None] == frame.marks.ids)
        positions[neurons] = frame.marks.positions[rows]
    columns = {"curvature": curvatures(xy)[inside]}
    return TrackedFrame(Points(positions, ids).select(inside), confidence[inside], columns)


@dataclass
class ChainTracker(Tracker):
    settings: ChainSettings

    reads_images = True
    expects_head = False  # a cord's neurons lie farther apart

    def _start(self, marks: Points) -> tuple[Chain, Array]:
        """Return the chain through the marks, and its ids in order."""
        if len(marks) < 2:
            raise CenderError(
                f"tracker=chain starts from {len(marks)} neuron, and needs two or more; mark "
                "every neuron of the cord in one frame, and give the table as neurons=."
            )
        order = order_chain(_as_complex(marks), marks.ids)
        return Chain.from_marks(_as_complex(marks)[order], self.settings.motion), marks.ids[order]

    def _step(
        self, chain: Chain, candidates: Candidates, image: ConfidenceMap | None = None
    ) -> tuple[Chain, Array]:
        """Return the chain in the next frame, and the confidence of each neuron."""
        settings, shift = self.settings, chain.estimate_stage_shift(candidates)
        expected = chain.predicted + shift
        if settings.method == "triplets":
            found = match_by_triplets(chain, expected, candidates, settings.triplets)
        elif settings.method == "paper":
            found = match_as_published(chain, expected, candidates, settings.paper)
        elif settings.method == "hungarian":
            found = match_by_hungarian(chain, expected, candidates, settings.hungarian)
        else:
            assert image is not None
            found = match_by_mean_shift(chain, expected, image, settings)
        return chain.advance(shift, found), found.confidence

    def _apply_marks(
        self, chain: Chain, confidence: Array, ids: Array, marks: Points
    ) -> tuple[Chain, Array]:
        """Move the marked neurons to their marks. Any other neuron there loses its confidence."""
        neurons, rows = np.nonzero(ids[:, None] == marks.ids)
        xy, given = chain.points.copy(), _as_complex(marks)[rows]
        taken = np.abs(xy[:, None] - given) < self.settings.candidates.sigma
        confidence = np.where(taken.any(axis=1), 0.0, confidence)
        xy[neurons], confidence[neurons] = given, 1
        return chain.correct(Sightings(xy, confidence)), confidence

    def follow(self, frames: Iterable[Frame], optics: Optics) -> Iterator[TrackedFrame]:
        """A stack is projected along z. Neurons that are out of view are left out."""
        settings, voxel, frames = self.settings, optics.voxel, iter(frames)
        first = next(frames)
        assert first.marks is not None
        chain, ids = self._start(first.marks)
        yield _to_tracked_frame(first, voxel, ids, chain.points, np.ones(len(ids)))
        reach = settings.motion.jump + settings.search.window + MAX_WIDENING
        for frame in frames:
            projection = frame.images[0].max(axis=0)
            image = ConfidenceMap(projection, voxel, chain.predicted, reach, settings.candidates)
            chain, confidence = self._step(chain, image.find_candidates(), image)
            if frame.marks is not None:
                chain, confidence = self._apply_marks(chain, confidence, ids, frame.marks)
            yield _to_tracked_frame(frame, voxel, ids, chain.points, confidence)

    def _follow_detections(self, marks: Points, volumes: Sequence[Points]) -> Iterator[Identities]:
        chain, ids = self._start(marks)
        for points in volumes:
            xy = _as_complex(points)
            chain, confidence = self._step(chain, Candidates(xy, np.full(len(xy), np.inf)))
            if points.labels:
                chain, confidence = self._apply_marks(chain, confidence, ids, points)
            seen = confidence > 0
            rows = np.abs(xy - chain.points[seen, None]).argmin(axis=1)
            answer = Identities.given(np.full(len(points), UNKNOWN))
            answer.ids[rows], answer.confidence[rows] = ids[seen], confidence[seen]
            yield answer

    def identify(self, input: TrackingInput) -> list[Identities]:
        """Follow the ids of the first volume with two or more, or else all of the first volume."""
        if self.settings.method == "mean_shift":
            raise CenderError(
                "tracker.method=mean_shift climbs in the images, which a table lacks; use "
                "`cender run input=MOVIE neurons=MARKS`, or another tracker.method."
            )
        volumes = list(input.volumes.values())
        start = next((index for index, points in enumerate(volumes) if points.labels > 1), 0)
        first = volumes[start]
        if first.labels < 2:
            order = order_chain(_as_complex(first), np.arange(len(first)))
            numbers = np.argsort(order) + max(points.ids.max() for points in volumes) + 1
            first = Points(first.positions, numbers)
        marks = first.select(first.ids != UNKNOWN)
        earlier = list(self._follow_detections(marks, volumes[:start][::-1]))
        later = self._follow_detections(marks, volumes[start + 1 :])
        return [*earlier[::-1], Identities.given(first.ids), *later]
