"""The few volumes that the checks look at, in the reduced forms that they share."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from scipy import fft

from cender.core.errors import CenderError
from cender.core.types import Array, Recording

RUNS, RUN_LENGTH = 4, 4  # of consecutive volumes, spread over the recording
BIN_WIDTH = 0.8  # µm
MIN_BINS, MAX_BINS = 24, 400  # along a side, whatever voxel size is claimed
FINE, WIDE = 0.9, 3.0  # bins; what lies between these two blurs is about a nucleus's size
MIN_SNR = 3.0
NUCLEUS_SLICES = 4  # that one nucleus can fill
FLOW_PATCH = 12  # bins
FLOAT_RANGE = (1e-2, 1e8)


def correlate_planes(first: Array, second: Array) -> Array:
    """Return the (N, M) correlations between the planes of two stacks."""
    first, second = (stack.reshape(len(stack), -1) for stack in (first, second))
    first, second = (rows - rows.mean(axis=1, keepdims=True) for rows in (first, second))
    lengths = [np.linalg.norm(rows, axis=1) for rows in (first, second)]
    return first @ second.T / np.outer(*lengths).clip(1e-12)


def correlate_shifted(first: Array, second: Array) -> Array:
    """Return the (Y, X) correlation of two stacks for each shift of the second, which wraps."""
    first, second = (stack - stack.mean(axis=(1, 2), keepdims=True) for stack in (first, second))
    product = (fft.rfft2(first).conj() * fft.rfft2(second)).sum(axis=0)
    scale = max(float(np.linalg.norm(first) * np.linalg.norm(second)), 1e-12)
    return fft.irfft2(product, first.shape[1:]) / scale


@dataclass(frozen=True)
class Miniature:
    """One channel of one volume, binned, with only the bright spots that it shows."""

    shape: tuple[int, ...]
    places: Array  # flat indices of the bins with a spot; dozens of whole volumes would fill memory
    heights: Array  # of those bins, above `threshold`
    threshold: float  # above the background, in the image's units
    level: Array  # (Z,) each slice's mean

    def _fill(self, values: Array) -> Array:
        image = np.zeros(self.shape, np.float32)
        image.ravel()[self.places] = values
        return image

    @property
    def spots(self) -> Array:
        """(Z, Y, X) heights, and 0 in the background."""
        return self._fill(self.heights)

    @property
    def pattern(self) -> Array:
        """The spots, scaled so that dim ones count too."""
        return self._fill(np.sqrt(self.heights))

    @cached_property
    def content(self) -> Array:
        """(Z,) how much each slice shows. Unlike its pixels, this stays when the animal crawls."""
        return np.sqrt(self.spots.mean(axis=(1, 2)))


def _shrink(volume: Array, factors: Array) -> Miniature:
    columns, rows = np.array(volume.shape[:0:-1]) // factors
    whole = volume[:, : rows * factors[1], : columns * factors[0]]
    detail, level = np.empty((len(volume), rows, columns), np.float32), np.empty(len(volume))
    for z, plane in enumerate(whole):
        binned = cv2.resize(plane.astype(np.float32), (columns, rows), interpolation=cv2.INTER_AREA)
        level[z] = binned.mean()
        binned -= binned.min()  # so that a flat slice has no detail from rounding
        detail[z] = cv2.GaussianBlur(binned, (0, 0), FINE) - cv2.GaussianBlur(binned, (0, 0), WIDE)
    threshold = MIN_SNR * 1.4826 * float(np.median(np.abs(detail[:, ::3, ::3])))
    if len(detail) > NUCLEUS_SLICES:  # what every slice shows is the camera's, or the view's edge
        detail -= detail.min(axis=0).clip(0)
    places = np.flatnonzero(detail > threshold)
    return Miniature(detail.shape, places, detail.ravel()[places] - threshold, threshold, level)


def _register(first: Miniature, second: Miniature) -> Array:
    views = [cv2.GaussianBlur(np.sqrt(m.spots.max(axis=0)), (0, 0), 1) for m in (first, second)]
    rows, columns = views[0].shape
    peak = correlate_shifted(views[0][None], views[1][None]).argmax()
    shift = np.array([peak % columns, peak // columns])
    places = np.dstack(np.meshgrid(np.arange(columns), np.arange(rows))) + shift
    if min(rows, columns) >= 2 * FLOW_PATCH:
        views[1] = np.roll(views[1], -shift, axis=(1, 0))
        flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        flow.setFinestScale(0)
        flow.setPatchSize(FLOW_PATCH)
        flow.setPatchStride(FLOW_PATCH // 2)
        flow.setVariationalRefinementIterations(0)
        start, end = ((view * (255 / view.max())).astype(np.uint8) for view in views)
        places = places + flow.calc(start, end, np.zeros((rows, columns, 2), np.float32))
    return (places % [columns, rows]).astype(np.float32)


class Sample:
    """Reads a recording's volumes when a check asks for them. An unreadable one is passed over."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self._miniatures: dict[tuple[int, int], Miniature | None] = {}
        self._flows: dict[tuple[int, int], Array] = {}
        self._unit = 0.0  # of floats; the first volume that shows anything sets it
        sides, pixel = np.array(recording.shape[:2:-1]), np.array(recording.voxel_size[:2])
        factors = np.minimum(np.rint(BIN_WIDTH / pixel), sides // MIN_BINS)
        self.factors = np.maximum(factors, -(-sides // MAX_BINS)).astype(int)  # along x and y

    def read(self, t: int, channel: int) -> Array | None:
        """Floats are brought into a range in which their squares fit into 32 bits."""
        try:
            volume = self.recording.read(t, channel)
        except (CenderError, OSError):  # the work itself reports it
            return None
        if volume.dtype.kind != "f":
            return volume
        if not self._unit and (highest := float(np.abs(volume).max())):
            self._unit = 1.0 if FLOAT_RANGE[0] < highest < FLOAT_RANGE[1] else highest / 1000
        return volume if self._unit in (0, 1) else volume / self._unit

    def get(self, t: int, channel: int) -> Miniature | None:
        """Return None if there is no such volume, or if it is unreadable or blank."""
        if (t, channel) not in self._miniatures:
            volume = self.read(t, channel) if 0 <= t < len(self.recording) else None
            small = None if volume is None else _shrink(volume, self.factors)
            self._miniatures[t, channel] = small if small and len(small.places) else None
        return self._miniatures[t, channel]

    @cached_property
    def runs(self) -> list[range]:
        length = len(self.recording)
        count = min(RUNS, -(-length // RUN_LENGTH))
        starts = np.linspace(0, max(length - RUN_LENGTH, 0), count).astype(int).tolist()
        return [range(start, min(start + RUN_LENGTH, length)) for start in starts]

    @cached_property
    def times(self) -> list[int]:
        return sorted({t for run in self.runs for t in run})

    def spread(self, count: int, channel: int) -> dict[int, Miniature]:
        """Choose up to `count` usable volumes, far apart in time."""
        usable = [(t, small) for t in self.times if (small := self.get(t, channel))]
        places = np.linspace(0, len(usable) - 1, min(count, len(usable))).round().astype(int)
        return dict(usable[place] for place in places)

    def register_next(self, t: int, channel: int) -> Array | None:
        """Return the (Y, X, 2) column and row in the next volume of each bin, seen from above."""
        if (t, channel) not in self._flows:
            if not ((first := self.get(t, channel)) and (second := self.get(t + 1, channel))):
                return None
            self._flows[t, channel] = _register(first, second)
        return self._flows[t, channel]
