"""tracker=chain: follows marked neurons through a movie, or through a table of detections."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array, Points, VoxelSize
from cender.identity.assignment import Identities
from cender.traces.settings import TraceSettings
from cender.trackers.chain.baselines import by_hungarian, by_mean_shift
from cender.trackers.chain.candidates import Candidates, ConfidenceMap
from cender.trackers.chain.curve import along_chain, curvatures
from cender.trackers.chain.motion import MOST_WIDENING, Chain, Sightings
from cender.trackers.chain.settings import ChainSettings
from cender.trackers.chain.triplets import by_triplets
from cender.trackers.protocol import Followed, Frame, Optics


def _places(points: Points) -> Array:
    return points.positions[:, :2] @ [1, 1j]


def _marked(marks: Points, ids: Array) -> tuple[Array, Array]:
    """The neurons of the chain that have a mark, and the rows of those marks."""
    neurons, rows = np.nonzero(ids[:, None] == marks.ids)
    return neurons, rows


def _depths(image: Array, voxel: VoxelSize, places: Array) -> Array:
    """Of the slice that is brightest at each place."""
    if len(image) == 1:
        return np.zeros(len(places))
    pixels = [places.imag / voxel.y, places.real / voxel.x]
    light = [map_coordinates(plane, pixels, float, order=1, mode="nearest") for plane in image]
    return np.nan_to_num(light).argmax(axis=0) * voxel.z


def _followed(
    frame: Frame, voxel: VoxelSize, ids: Array, places: Array, confidence: Array
) -> Followed:
    image = frame.images[0]
    positions = np.column_stack([places.real, places.imag, _depths(image, voxel, places)])
    pixels = positions[:, :2] / voxel[:2] + 0.5
    inside = ((pixels >= 0) & (pixels < image.shape[:0:-1])).all(axis=1)
    if frame.marks is not None:
        neurons, rows = _marked(frame.marks, ids)
        positions[neurons] = frame.marks.positions[rows]
    columns = {"curvature": curvatures(places)[inside]}
    return Followed(Points(positions, ids).only(inside), confidence[inside], columns)


@dataclass(frozen=True)
class ChainTracker:
    settings: ChainSettings

    def _started(self, marks: Points) -> tuple[Chain, Array]:
        """The chain, and its ids in order."""
        if len(marks) < 2:
            raise CenderError(
                f"tracker=chain starts from {len(marks)} neuron, and needs two or more; mark "
                "every neuron of the cord in one frame, and give the table as neurons=."
            )
        order = along_chain(_places(marks), marks.ids)
        return Chain.marked(_places(marks)[order], self.settings.motion), marks.ids[order]

    def _step(
        self, chain: Chain, candidates: Candidates, image: ConfidenceMap | None = None
    ) -> tuple[Chain, Array]:
        """The chain in the next frame, and the confidence of each neuron."""
        settings, shift = self.settings, chain.stage_shift(candidates)
        expected = chain.projected + shift
        if settings.method == "triplets":
            found = by_triplets(chain, expected, candidates, settings.triplets)
        elif settings.method == "hungarian":
            found = by_hungarian(chain, expected, candidates, settings.hungarian)
        else:
            assert image is not None
            found = by_mean_shift(chain, expected, image, settings)
        return chain.moved(shift, found), found.confidence

    def _corrected(
        self, chain: Chain, confidence: Array, ids: Array, marks: Points
    ) -> tuple[Chain, Array]:
        """A neuron that had taken the place of a marked one gives it up."""
        neurons, rows = _marked(marks, ids)
        places, given = chain.places.copy(), _places(marks)[rows]
        taken = np.abs(places[:, None] - given) < self.settings.candidates.sigma
        confidence = np.where(taken.any(axis=1), 0.0, confidence)
        places[neurons], confidence[neurons] = given, 1
        return chain.corrected(Sightings(places, confidence)), confidence

    def measures(self, traces: TraceSettings) -> bool:
        return False

    def follow(self, frames: Iterable[Frame], optics: Optics) -> Iterator[Followed]:
        """A stack is projected along z. Neurons that are out of view are left out."""
        settings, frames = self.settings, iter(frames)
        first = next(frames)
        assert first.marks is not None
        chain, ids = self._started(first.marks)
        yield _followed(first, optics.voxel, ids, chain.places, np.ones(len(ids)))
        for frame in frames:
            reach = settings.motion.jump + settings.search.window + MOST_WIDENING
            projection = frame.images[0].max(axis=0)
            image = ConfidenceMap(
                projection, optics.voxel, chain.projected, reach, settings.candidates
            )
            chain, confidence = self._step(chain, image.candidates(), image)
            if frame.marks is not None:
                chain, confidence = self._corrected(chain, confidence, ids, frame.marks)
            yield _followed(frame, optics.voxel, ids, chain.places, confidence)

    def _among_detections(self, marks: Points, volumes: Sequence[Points]) -> Iterator[Identities]:
        chain, ids = self._started(marks)
        for points in volumes:
            places = _places(points)
            chain, confidence = self._step(chain, Candidates(places, np.full(len(places), np.inf)))
            if points.labels:
                chain, confidence = self._corrected(chain, confidence, ids, points)
            seen = confidence > 0
            rows = np.abs(places - chain.places[seen, None]).argmin(axis=1)
            answer = Identities.given(np.full(len(points), UNKNOWN))
            answer.ids[rows], answer.confidence[rows] = ids[seen], confidence[seen]
            yield answer

    def identify(self, volumes: Sequence[Points], rng: np.random.Generator) -> list[Identities]:
        """The chain is the ids of the first volume with two or more, or else the first volume."""
        if self.settings.method == "mean_shift":
            raise CenderError(
                "tracker.method=mean_shift climbs in the images, which a table lacks; use "
                "`cender run input=MOVIE neurons=MARKS`, or another tracker.method."
            )
        start = next((index for index, points in enumerate(volumes) if points.labels > 1), 0)
        first = volumes[start]
        if first.labels < 2:
            order = along_chain(_places(first), np.arange(len(first)))
            numbers = np.argsort(order) + max(points.ids.max() for points in volumes) + 1
            first = Points(first.positions, numbers)
        marks = first.only(first.ids != UNKNOWN)
        earlier = list(self._among_detections(marks, volumes[:start][::-1]))
        later = self._among_detections(marks, volumes[start + 1 :])
        return [*earlier[::-1], Identities.given(first.ids), *later]
