"""What a tracker takes and gives."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

from cender.core.types import UNKNOWN, Array, Points, VoxelSize
from cender.traces.calibration import Calibration
from cender.traces.measuring import Measurements
from cender.traces.settings import TraceSettings
from cender.tracking.settings import TrackerSettings


@dataclass(frozen=True)
class Identities:
    """A tracker's answer for one volume, in the order of its neurons."""

    ids: Array  # (N,)
    confidence: Array  # (N,) from 0 to 1; NaN where the id is UNKNOWN

    @classmethod
    def given(cls, ids: Array) -> "Identities":
        return cls(ids.copy(), np.where(ids == UNKNOWN, np.nan, 1.0))


class Method(Protocol):
    @property
    def settings(self) -> TrackerSettings: ...

    def identify(self, volumes: Sequence[Points], rng: np.random.Generator) -> list[Identities]:
        """An answer for each of the volumes, which are in order of time and none of them empty.

        Ids may be in any numbering: the caller renames them to agree with those in `volumes`.
        Parts of an ellipsoid that are unknown are NaN.
        """


@dataclass(frozen=True)
class Frame:
    """One volume. Those that cannot be read are left out."""

    images: Sequence[Array]  # (Z, Y, X) of the reference channel, then of any other to be measured
    marks: Points | None  # all with ids: the first frame's neurons, later a person's corrections


@dataclass(frozen=True)
class Optics:
    voxel: VoxelSize
    calibration: Calibration  # from the first frame's marks
    traces: TraceSettings


@dataclass(frozen=True)
class TrackedFrame:
    """The neurons of one frame. Those that are lost there are left out."""

    points: Points
    confidence: Array  # (N,) from 0 to 1
    columns: dict[str, Array] = field(default_factory=dict)  # (N,) each, added to neurons.csv
    intensities: Sequence[Measurements] = ()  # for each image, if the follower measures


@runtime_checkable
class Follower(Method, Protocol):
    """A method that, given a recording, finds its neurons in the images themselves."""

    def measures(self, traces: TraceSettings) -> bool:
        """Whether it gives the neurons' light itself. If not, that is measured in the usual way."""

    def follow(self, frames: Iterable[Frame], optics: Optics) -> Iterator[TrackedFrame]:
        """One answer for each frame, in turn. Frames before the first marks come last to first."""
