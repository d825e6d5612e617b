"""The dense detector on a GPU: threads prepare one batch while the caller's runs the one before."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from itertools import islice

from cender.core.errors import VolumeError
from cender.core.types import Array, Points, VoxelSize
from cender.detection.base import select_animal
from cender.detection.dense.batching import vote_in_batches
from cender.detection.dense.cutout import Cutout, cut_out
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.votes import Votes
from cender.head.search import fill_padding, find_search_areas
from cender.head.settings import HeadSettings
from cender.training.devices import inference, shared_batcher

Outcome = tuple[int, Points | VolumeError]


@dataclass(frozen=True)
class _Prepared:
    t: int
    volume: Array
    cutouts: list[Cutout]
    refusal: VolumeError | None = None


@dataclass(frozen=True)
class BatchedDetection:
    detector: DenseDetector
    voxel: VoxelSize
    head: HeadSettings
    batch_size: int
    pool: Executor

    def neurons_of(self, volumes: Iterable[tuple[int, Array]]) -> Iterator[Outcome]:
        remaining = iter(volumes)
        batch = self._started(remaining)
        while batch:
            following = self._started(remaining)
            yield from self._finished([future.result() for future in batch])
            batch = following

    def _started(self, volumes: Iterator[tuple[int, Array]]) -> list[Future[_Prepared]]:
        return [self.pool.submit(self._prepared, *v) for v in islice(volumes, self.batch_size)]

    def _prepared(self, t: int, volume: Array) -> _Prepared:
        try:
            volume = fill_padding(volume)
            hulls = find_search_areas(volume, self.voxel, self.head)
            return _Prepared(t, volume, [cut_out(volume, self.voxel, hull) for hull in hulls])
        except VolumeError as error:
            return _Prepared(t, volume, [], error.with_traceback(None))

    def _finished(self, batch: list[_Prepared]) -> Iterator[Outcome]:
        device, cutouts = self.detector.device, [c for item in batch for c in item.cutouts]
        passes = shared_batcher(device, "volume", self.batch_size)
        with inference(device):
            votes = iter(vote_in_batches(self.detector, cutouts, passes))
        own_votes = [list(islice(votes, len(item.cutouts))) for item in batch]
        return self.pool.map(self._outcome, batch, own_votes)

    def _outcome(self, item: _Prepared, votes: list[Votes]) -> Outcome:
        found = (self.detector.neurons(area, item.volume, self.voxel) for area in votes)
        try:
            return item.t, item.refusal or select_animal(found, item.volume, self.voxel, self.head)
        except VolumeError as error:
            return item.t, error.with_traceback(None)
