"""What a person has said about a recording's neurons, apart from what cender found."""

from dataclasses import dataclass
from enum import StrEnum

from cender.core.types import UNKNOWN

Position = tuple[float, ...]
"""x, y, z in µm."""

SAME_POSITION_UM = 0.05  # µm: more than tables round by, and far less than two nuclei are apart


class Origin(StrEnum):
    """Where a neuron's position came from."""

    DETECTED = "detected"
    MOVED = "moved"
    ADDED = "added"


class IdSource(StrEnum):
    """Who gave a neuron its id."""

    GUESSED = "guessed"  # the tracker, which may change it or give one
    ACCEPTED = "accepted"  # the person, by checking the volume
    GIVEN = "given"  # the person; an UNKNOWN id then means that the neuron must have none


@dataclass(frozen=True)
class Neuron:
    position: Position
    id: int = UNKNOWN
    place: Origin = Origin.DETECTED
    naming: IdSource = IdSource.GUESSED
    confidence: float | None = None  # of a guess
    ellipsoid: tuple[float, ...] | None = None  # as in Points.ellipsoids

    @property
    def has_fixed_id(self) -> bool:
        return self.naming != IdSource.GUESSED

    @property
    def is_edited(self) -> bool:
        return self.naming == IdSource.GIVEN or self.place != Origin.DETECTED


@dataclass(frozen=True)
class VolumeEdits:
    """Neurons are known by where they are, so edits fit the results of re-tracking too."""

    neurons: tuple[Neuron, ...] = ()  # those that were edited; all, if the volume is checked
    deleted: tuple[Position, ...] = ()  # also the places that neurons were moved from
    checked: bool = False
    axes: tuple[float, ...] | None = None  # x and y of the origin, anterior and ventral


UNEDITED = VolumeEdits()

Edits = dict[int, VolumeEdits]
"""By t, without the volumes that are UNEDITED."""
