"""What a person has said about a recording's neurons, apart from what cender found."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from cender.core.types import UNKNOWN

Position = tuple[float, ...]
"""x, y, z in µm."""

SAME_POSITION_UM = 0.05  # µm: more than tables round by, and far less than two nuclei are apart
SAME_NUCLEUS_UM = 2.0  # µm between a label and a detection that was not made from it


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


class TrackAction(StrEnum):
    DELETE = "delete"
    RENAME = "rename"  # which merges if the new id is in use, and splits if it starts late
    SWAP = "swap"


@dataclass(frozen=True)
class TrackPoint:
    """Where an id was, just before an edit of its track."""

    t: int
    id: int
    position: Position


@dataclass(frozen=True)
class TrackEdit:
    """A change to an id in every volume from `start` on."""

    action: TrackAction
    id: int
    new_id: int = UNKNOWN
    start: int = 0
    points: tuple[TrackPoint, ...] = ()  # which show whether results have this edit built in

    def describe(self) -> str:
        words = {
            TrackAction.DELETE: f"delete track {self.id}",
            TrackAction.RENAME: f"give track {self.id} the id {self.new_id}",
            TrackAction.SWAP: f"swap tracks {self.id} and {self.new_id}",
        }
        return words[self.action] + f" from volume {self.start} on" * (self.start > 0)


@dataclass(frozen=True)
class VolumeEdits:
    """Neurons are known by where they are, so edits fit the results of re-tracking too."""

    neurons: tuple[Neuron, ...] = ()  # those that were edited; all, if the volume is checked
    deleted: tuple[Position, ...] = ()  # also the places that neurons were moved from
    checked: bool = False
    axes: tuple[float, ...] | None = None  # x and y of the origin, anterior and ventral
    tracks: tuple[TrackEdit, ...] = ()  # in the order that they were made; only in ALL_VOLUMES


UNEDITED = VolumeEdits()
ALL_VOLUMES = -1  # in place of t, for the edits of whole tracks

Edits = dict[int, VolumeEdits]
"""By t, without the volumes that are UNEDITED. Their ids are those after all track edits."""


def get_track_edits(edits: Edits) -> tuple[TrackEdit, ...]:
    return edits.get(ALL_VOLUMES, UNEDITED).tracks


def get_volume_edits(edits: Edits) -> Edits:
    return {t: volume for t, volume in edits.items() if t != ALL_VOLUMES}


def find_edited_ids(tracks: Sequence[TrackEdit]) -> tuple[set[int], set[int]]:
    """Return the ids that these edits leave on changed tracks, and the ids that they delete."""
    changed, deleted = set[int](), set[int]()
    for edit in tracks:
        if edit.action == TrackAction.DELETE:
            changed, deleted = changed - {edit.id}, deleted | {edit.id}
        else:
            changed, deleted = changed | {edit.id, edit.new_id}, deleted - {edit.new_id}
            if edit.action == TrackAction.RENAME and not edit.start:
                changed.remove(edit.id)
    return changed, deleted
