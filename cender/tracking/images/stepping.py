"""Following the template's nuclei from one volume into the next, by detections only if need be."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain

import cv2
import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates

from cender.core.kernels import choose_gpu
from cender.core.steps import StepContext, Tables
from cender.core.threads import map_in_threads
from cender.core.types import Array
from cender.tracking.images.averaging import CroppedVolume
from cender.tracking.images.confidence import estimate_confidence, measure_agreement
from cender.tracking.images.following import (
    DOUBTFUL,
    join_volumes,
    locate_in_volume,
    refit_doubtful,
    tabulate_nuclei,
)
from cender.tracking.images.landmarks import Landmarks
from cender.tracking.images.locating import LocatedNuclei, locate_nuclei
from cender.tracking.images.template import Template

FLOW_PIXEL, FLOW_MARGIN = 0.6, 15.0  # µm
MIN_FLOW_SIDE = 32  # pixels; OpenCV refuses smaller images
MIN_AGREEMENT, MAX_NEW_DOUBTS = 0.9, 0.02  # shares of the nuclei, for doing without detections
MAX_CALM_STEP = 3.0  # µm that nuclei usually move; in a crawl, the flow lays some on neighbours
RECENT_VOLUMES = 5  # that show what is usual
MAX_UNCHECKED = 50  # volumes without detections, which mend an id that has slipped unnoticed
MAX_FAILURES = 2  # in a row, after which the volumes up to the next landmarks are given up
MIN_NUCLEI = 20  # fewer could all fit in a wrong place


def project(volume: CroppedVolume) -> CroppedVolume:
    return replace(volume, image=volume.image.max(axis=0, keepdims=True))


def measure_step(before: Array, after: Array) -> float:
    """Return the distance that most nuclei have stayed within. Positions may be NaN."""
    return float(np.nanpercentile(np.linalg.norm(after - before, axis=1), 80))


def predict_positions(positions: Array, before: CroppedVolume, after: CroppedVolume) -> Array:
    """Move (N, 3) positions, which may be NaN, by the optical flow between two projections."""
    voxel, known = np.array(after.voxel[:2]), np.isfinite(positions[:, 0])
    places = positions[known, :2]
    low, high = places.min(axis=0) - FLOW_MARGIN, places.max(axis=0) + FLOW_MARGIN
    size = np.maximum((high - low) // FLOW_PIXEL, MIN_FLOW_SIDE).astype(int).tolist()

    def resample(volume: CroppedVolume) -> Array:
        plane = cv2.GaussianBlur(volume.image[0].astype(np.float32), (3, 3), 0)
        to_plane = np.column_stack([np.diag(FLOW_PIXEL / voxel), (low - volume.origin[:2]) / voxel])
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        part = cv2.warpAffine(plane, to_plane, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
        light = np.sqrt(part - part.min())  # so that dim nuclei count too
        return (light * (255 / (light.max() or 1))).astype(np.uint8)

    finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    finder.setFinestScale(0)
    finder.setVariationalRefinementIterations(0)  # the fit that follows refines it
    flow = finder.calc(resample(before), resample(after), np.empty(0))
    at, moved = ((places - low) / FLOW_PIXEL).T[::-1], positions.copy()
    for axis in (0, 1):
        moved[known, axis] += FLOW_PIXEL * map_coordinates(flow[..., axis], at, order=1)
    return moved


class Stepper:
    """Locates a template's nuclei in successive volumes.

    An animal that hardly moves is followed from the volume before, which spares the detector.
    """

    def __init__(self, template: Template) -> None:
        self.template, self._unchecked = template, 0
        self._steps: deque[float] = deque(maxlen=RECENT_VOLUMES)  # that most nuclei stayed within
        self._projection: CroppedVolume | None = None  # of the last volume, if its nuclei were sure
        self._sure = np.empty((0, 3))  # their places, with NaN for the others

    def locate(
        self, volume: CroppedVolume, detect: Callable[[], Landmarks]
    ) -> LocatedNuclei | None:
        """`detect` gives the volume's landmarks as those of t = 0."""
        projection, located = project(volume), None
        is_calm = bool(self._steps) and np.median(self._steps) < MAX_CALM_STEP
        if self._projection and is_calm and self._unchecked < MAX_UNCHECKED:
            located = self._try(volume, predict_positions(self._sure, self._projection, projection))
        self._unchecked = self._unchecked + 1 if located else 0
        located = located or locate_in_volume(0, volume, self.template, detect())
        if located and self._projection:
            self._steps.append(measure_step(self._sure, located.positions))
        self._remember(projection, located)
        return located

    def start(self, volume: CroppedVolume, located: LocatedNuclei | None) -> None:
        self._remember(project(volume), located)

    def step(self, volume: CroppedVolume) -> LocatedNuclei | None:
        """Locate the nuclei from the last volume in which that succeeded, if it is sure to."""
        if self._projection is None:
            return None
        projection = project(volume)
        predicted = predict_positions(self._sure, self._projection, projection)
        if measure_step(self._sure, predicted) >= MAX_CALM_STEP:
            return None
        if located := self._try(volume, predicted):
            self._remember(projection, located)
        return located

    def _remember(self, projection: CroppedVolume, located: LocatedNuclei | None) -> None:
        self._projection = None
        if located:
            sure = (estimate_confidence(located, self.template) >= DOUBTFUL) & located.in_view
            self._sure = np.where(sure[:, None], located.positions, np.nan)
            self._projection = projection if sure.sum() >= MIN_NUCLEI else None

    def _try(self, volume: CroppedVolume, predicted: Array) -> LocatedNuclei | None:
        template, known = self.template, np.isfinite(predicted[:, 0])
        unpinned = np.zeros(len(template), bool)

        def fits(located: LocatedNuclei) -> bool:
            doubts = (estimate_confidence(located, template) < DOUBTFUL)[known & located.in_view]
            agrees = measure_agreement(located, template) >= MIN_AGREEMENT
            return agrees and doubts.sum() <= MAX_NEW_DOUBTS * len(doubts)

        if fits(located := locate_nuclei(volume, template, predicted, unpinned)):
            return located
        located = refit_doubtful(volume, template, located, predicted, unpinned)
        return located if fits(located) else None


def step_through_chunk(
    template: Template,
    landmarks: Landmarks,
    blocks: Sequence[Sequence[int]],
    channel: int,
    batch_size: int,
    context: StepContext,
) -> Tables:
    """Return what `follow_chunk` does, for blocks of volumes of which only the first has landmarks.

    A volume that cannot be followed with certainty from those before it gets no rows.
    """
    voxel, gpu = context.recording.voxel_size, choose_gpu(context.device)

    def follow(times: Sequence[int]) -> list[pd.DataFrame]:
        stepper, tables, failures = Stepper(template), [], 0
        for t, (image,) in context.read_volumes(times, [channel]):
            volume = CroppedVolume.crop(image, voxel, gpu)
            if t == times[0]:
                stepper.start(volume, located := locate_in_volume(t, volume, template, landmarks))
            else:
                located = stepper.step(volume) if failures < MAX_FAILURES else None
            failures = 0 if located else failures + 1
            if located:
                tables.append(tabulate_nuclei(t, volume, template, located))
        return tables

    return join_volumes(chain.from_iterable(map_in_threads(follow, zip(blocks), batch_size)))
