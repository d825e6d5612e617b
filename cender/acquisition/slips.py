"""Finding where the planes fall out of step with the volumes, as after a dropped frame.

Each volume is described plane by plane, in the order stored, by numbers that stay the same when the
animal crawls. After a slip, that description is rotated by the number of planes lost or gained.
"""

from itertools import pairwise, product

import numpy as np

from cender.acquisition.sample import RUN_LENGTH, Sample
from cender.core.errors import quote_setting
from cender.core.results import Finding
from cender.core.types import Array
from cender.io.settings import ReadingSettings, Slip

MIN_PLANES = 6  # in a volume
MAX_DESCRIBED = 80  # volumes, which bounds the search's time
MAX_DRIFT = 0.35  # of the slices, by which the animal may move in depth
MIN_NOISE = 0.03  # of a description's numbers, whose range is about 1
MIN_GAIN = 2.0  # by which a slip must fit better than any movement in depth
MIN_EVIDENCE = 40.0  # and in squared standard deviations
MAX_MISFIT = 3.0  # squared standard deviations that the slip may leave, for each number
SIDE = 3  # volumes before and after a slip that must all bear it out
MIN_PERIOD_GAIN = 1.3  # by which another number of slices must fit better


class SlipSearch:
    def __init__(self, sample: Sample, channel: int | None = None) -> None:
        """Search the planes of one `channel`, or else all that are stored in one run."""
        self._sample, self._described = sample, dict[int, Array | None]()
        recording = sample.recording
        together = channel is None and "C" in recording.plane_order
        self._first, self._channels = channel or 0, recording.channels if together else 1
        self._interleaved = recording.plane_order == "ZC"
        self.planes = self._channels * recording.shape[2]

    def _in_stored_order(self, by_channel: list[Array]) -> Array:
        stacked = np.stack(by_channel, axis=1 if self._interleaved else 0)
        return stacked.reshape(self.planes, *stacked.shape[2:])

    def _describe(self, t: int) -> Array | None:
        found = [self._sample.get(t, self._first + k) for k in range(self._channels)]
        if len(smalls := [small for small in found if small]) < len(found):
            return None
        content = self._in_stored_order([small.content for small in smalls])
        level = self._in_stored_order([small.level for small in smalls])
        planes = self._in_stored_order([small.pattern for small in smalls])
        rows = planes.reshape(self.planes, -1)
        rows -= rows.mean(axis=1, keepdims=True)
        rows /= np.sqrt(np.einsum("pb,pb->p", rows, rows)).clip(1e-12)[:, None]
        to_next = [
            np.append(np.einsum("pb,pb->p", rows[:-k], rows[k:]), [np.nan] * k) for k in (1, 2)
        ]
        level = (level - level.min()) / (np.ptp(level) or 1)
        return np.column_stack([content / content.max(), level, *to_next])

    def describe(self, t: int) -> Array | None:
        """Return (planes, 4): each one's content, brightness, and likeness to the next two."""
        if t not in self._described and len(self._described) < MAX_DESCRIBED:
            self._described[t] = self._describe(t)
        return self._described.get(t)

    def _list_pairs(self) -> list[tuple[Array, Array]]:
        times = self._sample.times
        pairs = [(self.describe(t), self.describe(t + 1)) for t in times if t + 1 in times]
        return [(a, b) for a, b in pairs if a is not None and b is not None]

    def _fit_rotations(self, before: Array, after: Array, noise: Array | float) -> Array:
        """Return the cost of each rotation, from 0 to planes - 1."""
        rotated = np.stack([np.roll(before, k, axis=0) for k in range(self.planes)])
        return np.nanmean(((rotated - after) / noise) ** 2, axis=(1, 2)) * after.size

    def _fit_drift(self, before: Array, after: Array, noise: Array) -> float:
        """Return the least cost if the animal has moved in depth and nothing has slipped."""
        slices, costs = self.planes // self._channels, []
        starts = np.arange(self._channels) * (1 if self._interleaved else slices)
        for shift in range(-(reach := int(MAX_DRIFT * slices)), reach + 1):
            z = (np.arange(slices) + shift).clip(0, slices - 1)
            z = z * (self._channels if self._interleaved else 1)
            moved = before[self._in_stored_order([start + z for start in starts])]
            moved = np.where(np.isnan(moved), before, moved)
            costs.append(np.nanmean(((moved - after) / noise) ** 2) * after.size)
        return min(costs)

    def _signed(self, rotation: int) -> int:
        return (rotation + self.planes // 2) % self.planes - self.planes // 2

    def find_period(self) -> int:
        """Return the planes after which the scan repeats, if clearly not those of a volume."""
        runs = ([self.describe(t) for t in run] for run in self._sample.runs)
        whole = [
            np.vstack(found)
            for run in runs
            if len(found := [d for d in run if d is not None]) == RUN_LENGTH
        ]
        if not whole:
            return self.planes
        periods = np.arange(self.planes // 2 + 1, 3 * self.planes // 2 + 1)
        costs = np.array(
            [
                [
                    np.nanmean((run[lag:] - run[:-lag]) ** 2)
                    for run in whole
                    for lag in (period, 2 * period)
                ]
                for period in periods
            ]
        )
        best, read = costs[costs.mean(axis=1).argmin()], costs[periods == self.planes][0]
        clear = (best < read).all() and read.mean() > MIN_PERIOD_GAIN * best.mean() + MIN_NOISE**2
        return int(periods[costs.mean(axis=1).argmin()]) if clear else self.planes

    def _describe_all(self, times: range) -> dict[int, Array]:
        return {t: found for t in times if (found := self.describe(t)) is not None}

    def _locate(self, before: Array, after: Array, times: range, noise: Array) -> int:
        """Return the volume in which the planes stop being like `before`, and are like `after`."""
        described = self._describe_all(times)
        early, late = (
            np.nansum(((np.stack([*described.values()]) - side) / noise) ** 2, axis=2)
            for side in (before, after)
        )
        gains = np.log1p(early) - np.log1p(late)
        return list(described)[int(np.cumsum(gains).argmin()) // self.planes]

    def _confirm(self, first: int, last: int, noise: Array, expected: int) -> Slip | None:
        """Test for a slip between two neighbouring volumes, by the volumes around them."""
        earlier = [*self._describe_all(range(first - SIDE, first)).values()] or [
            *self._describe_all(range(first, first + 1)).values()
        ]
        later = [*self._describe_all(range(last + 1, last + SIDE + 1)).values()] or [
            *self._describe_all(range(last, last + 1)).values()
        ]
        before, after = np.mean(earlier, axis=0), np.mean(later, axis=0)
        costs = self._fit_rotations(before, after, noise)
        rotation = int(costs.argmin())
        # A slip that the number of planes foretells needs less proof.
        foretold = rotation == expected
        rival = costs[0] if foretold else self._fit_drift(before, after, noise)
        if not rotation or rival < max(MIN_GAIN * costs.min(), costs.min() + MIN_EVIDENCE):
            return None
        each = np.array([self._fit_rotations(*pair, noise) for pair in product(earlier, later)])
        lasting = (
            min(len(earlier), len(later)) > 1 and (MIN_GAIN * each[:, rotation] < each[:, 0]).all()
        )
        proven = lasting and costs.min() < MAX_MISFIT * after.size
        if not (proven or (foretold and (each[:, rotation] < each[:, 0]).all())):
            return None
        back = np.roll(after, -rotation, axis=0)
        usual = (
            np.where(np.isnan(before), back, before) + np.where(np.isnan(back), before, back)
        ) / 2
        times = range(first - SIDE, last + SIDE + 1)
        t = self._locate(usual, np.roll(usual, rotation, axis=0), times, noise)
        return t, self._signed(rotation)

    def _search(self, first: int, last: int, noise: Array, expected: int) -> list[Slip]:
        before, after = self.describe(first), self.describe(last)
        if (
            before is None
            or after is None
            or not self._fit_rotations(before, after, noise).argmin()
        ):
            return []
        middle = (first + last) // 2
        inner = (t for t in (middle, middle + 1, middle - 1) if first < t < last)
        if (split := next((t for t in inner if self.describe(t) is not None), None)) is not None:
            halves = (first, split), (split, last)
            return [slip for half in halves for slip in self._search(*half, noise, expected)]
        slip = self._confirm(first, last, noise, expected) if last - first <= 2 else None
        return [slip] if slip else []

    def find_slips(self, spare_planes: int = 0) -> list[Slip]:
        """`spare_planes` are those that the file has beyond its last whole volume."""
        if len(pairs := self._list_pairs()) < 2:
            return []
        steps = [np.sqrt(np.nanmean((after - before) ** 2, axis=0)) for before, after in pairs]
        noise = np.hypot(np.median(steps, axis=0), MIN_NOISE)
        usable = [t for t in self._sample.times if self.describe(t) is not None]
        slips: list[Slip] = []
        for first, last in pairwise(usable):
            for t, gained in self._search(first, last, noise, spare_planes):
                if not slips or t - slips[-1][0] > SIDE:  # a mixed volume differs from both sides
                    slips.append((t, gained))
        return slips


def _describe_slips(slips: list[Slip], reading: ReadingSettings) -> Finding:
    (t, gained, *own), later = slips[0], sorted({slip[0] for slip in slips} - {slips[0][0]})
    cure = [list(slip) for slip in sorted([*(reading.slips or ()), *slips])]
    again = f", and again in volume {', '.join(map(str, later))}" * bool(later)
    planes = f"The planes of channel {own[0]}" if own else "The planes"
    return Finding(
        "planes out of step",
        f"{planes} fall out of step in volume {t}, which has {abs(gained)} too "
        f"{'many' if gained > 0 else 'few'}{again}. From there on, slices or channels are mixed "
        f"up. To leave that volume empty and read on in step, add "
        f"{quote_setting('reading.slips', cure)}.",
        {"reading.slips": cure},
    )


def check_slips(sample: Sample, reading: ReadingSettings, spare_planes: int = 0) -> Finding | None:
    """The sample must be of the planes as they are stored: none dropped, and none reversed."""
    searches = [SlipSearch(sample, c) for c in range(len(reading.separate_channels))]
    search, slices = searches[0] if searches else SlipSearch(sample), sample.recording.shape[2]
    if search.planes < MIN_PLANES:
        return None
    if (period := search.find_period()) != search.planes:
        extra, uneven = divmod(period - search.planes, search.planes // slices)
        cure = {} if uneven else {"reading.slices": slices + extra}
        advice = f"Give reading.slices={slices + extra}" if cure else "Check reading.channels"
        return Finding(
            "planes out of step",
            f"The scan repeats every {period} planes, but volumes are read as "
            f"{search.planes}, so each starts at another depth. {advice}.",
            cure,
        )
    found = [each.find_slips(spare_planes) for each in searches or [search]]
    slips = found[0]
    if any(own != slips for own in found):  # each camera drops frames of its own
        slips = sorted((*slip, channel) for channel, own in enumerate(found) for slip in own)
    return _describe_slips(slips, reading) if slips else None
