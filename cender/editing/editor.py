"""The edits that a user can make to a volume or to whole tracks, with undo and redo."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cender.core.edits import (
    ALL_VOLUMES,
    SAME_POSITION_UM,
    UNEDITED,
    Edits,
    IdSource,
    Neuron,
    Origin,
    TrackAction,
    TrackEdit,
    VolumeEdits,
    find_edited_ids,
    get_track_edits,
    get_volume_edits,
)
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN
from cender.editing.tracks import choose_points, edit_shown_neurons
from cender.io.tables import DECIMALS
from cender.tracking.edits import apply_volume_edits, edit_neuron_ids, stack_positions
from cender.tracking.track_edits import REMOVED, TrackEditPlan, edit_table_ids, plan_track_edits

MAX_ID = 999_999_999


@dataclass(frozen=True)
class Change:
    t: int  # or ALL_VOLUMES
    action: str
    before: Edits  # of the volumes that it changes, even if they are UNEDITED
    after: Edits


def round_as_saved(values: ArrayLike) -> tuple[float, ...]:
    """Round as the labels file does, so that reopening it gives exactly the same edits."""
    if not np.isfinite(numbers := np.asarray(values, float)).all():
        raise CenderError(f"{numbers} is no position.")
    return tuple((numbers.round(DECIMALS) + 0.0).tolist())


def _require_valid(id: int, lowest: int) -> None:
    if not lowest <= id <= MAX_ID:
        raise CenderError(f"An id is a whole number from 0 to {MAX_ID}, not {id}.")


def _describe(neuron: Neuron) -> str:
    return "a neuron without id" if neuron.id == UNKNOWN else f"neuron {neuron.id}"


def _give_id(neuron: Neuron, id: int) -> Neuron:
    return replace(neuron, id=id, naming=IdSource.GIVEN, confidence=None)


def _clear_id(neuron: Neuron) -> Neuron:
    return replace(neuron, id=UNKNOWN, naming=IdSource.GUESSED, confidence=None)


def _move(neuron: Neuron, position: ArrayLike) -> Neuron:
    if (spot := round_as_saved(position)) == neuron.position:
        return neuron
    place = Origin.ADDED if neuron.place == Origin.ADDED else Origin.MOVED
    return replace(neuron, position=spot, place=place, ellipsoid=None)


def _accept(neuron: Neuron) -> Neuron:
    if neuron.has_fixed_id or neuron.id == UNKNOWN:
        return neuron
    return replace(neuron, naming=IdSource.ACCEPTED, confidence=None)


def _unaccept(neuron: Neuron) -> Neuron:
    accepted = neuron.naming == IdSource.ACCEPTED
    return replace(neuron, naming=IdSource.GUESSED) if accepted else neuron


class Editor:
    """Holds the edits on top of `predicted(t)`, the neurons that cender found, which never change.

    A neuron is addressed by its volume and its index in `neurons(t)`. Edits of whole tracks also
    need `table`, the predictions of all volumes; without it, they change only the edited ones.
    """

    def __init__(
        self,
        predicted: Callable[[int], Sequence[Neuron]],
        edits: Edits,
        table: pd.DataFrame | None = None,
    ) -> None:
        self.predicted, self.edits = predicted, dict(edits)
        self.table = table if table is not None and len(table) else None
        self._plan_tracks()
        self.done: list[Change] = []
        self.undone: list[Change] = []

    def volume(self, t: int) -> VolumeEdits:
        return self.edits.get(t, UNEDITED)

    def neurons(self, t: int) -> list[Neuron]:
        return [neuron for neuron, _ in apply_volume_edits(self._tracked(t), self.volume(t))]

    def index_of(self, t: int, id: int) -> int | None:
        ids = [neuron.id for neuron in self.neurons(t)]
        return ids.index(id) if id != UNKNOWN and id in ids else None

    def index_at(self, t: int, position: ArrayLike) -> int | None:
        distances = np.linalg.norm(stack_positions(self.neurons(t)) - position, axis=1)
        return int(distances.argmin()) if (distances < SAME_POSITION_UM).any() else None

    def add(self, t: int, position: ArrayLike, id: int = UNKNOWN) -> None:
        """Add a neuron. If it has no id, the tracker will give it one."""
        self._require_free(t, position)
        neuron = Neuron(round_as_saved(position), place=Origin.ADDED)
        neuron = neuron if id == UNKNOWN else _give_id(neuron, id)
        self._set_neurons(t, f"add {_describe(neuron)}", [*self._release_id(t, id), neuron])

    def move(self, t: int, index: int, position: ArrayLike) -> None:
        """Move a neuron. This also fixes its id, since the user has said where that neuron is."""
        self._require_free(t, position, index)
        neurons = self.neurons(t)
        if (neuron := _move(neurons[index], position)) != neurons[index]:
            neurons[index] = neuron if neuron.id == UNKNOWN else _give_id(neuron, neuron.id)
            self._set_neurons(t, f"move {_describe(neuron)}", neurons)

    def delete(self, t: int, index: int) -> None:
        neurons = self.neurons(t)
        self._set_neurons(t, f"delete {_describe(neurons.pop(index))}", neurons)

    def rename(self, t: int, index: int, id: int) -> None:
        """Give a neuron an id, which any other neuron loses. UNKNOWN fixes it as having no id."""
        old, neurons = self.neurons(t)[index], self._release_id(t, id)
        neurons[index] = _give_id(old, id)
        action = {old.id: "confirm", UNKNOWN: "clear the id of"}.get(id, f"give id {id} to")
        self._set_neurons(t, f"{action} {_describe(old)}", neurons)

    def swap(self, t: int, first: int, second: int) -> None:
        neurons = self.neurons(t)
        one, other = neurons[first], neurons[second]
        if one.id == other.id:
            raise CenderError("To swap, choose two neurons of which at least one has an id.")
        for index, neuron, id in ((first, one, other.id), (second, other, one.id)):
            neurons[index] = _clear_id(neuron) if id == UNKNOWN else _give_id(neuron, id)
        self._set_neurons(t, f"swap {_describe(one)} and {_describe(other)}", neurons)

    def reshape(self, t: int, fitted: Mapping[int, tuple[ArrayLike, tuple[float, ...]]]) -> None:
        """Set fitted centres and ellipsoids by index. Ids stay unconfirmed, as nobody saw them."""
        neurons = self.neurons(t)
        for index, (position, ellipsoid) in fitted.items():
            neuron = _move(neurons[index], position)
            place = Origin.MOVED if neuron.place == Origin.DETECTED else neuron.place
            neurons[index] = replace(neuron, place=place, ellipsoid=ellipsoid)
        self._set_neurons(t, f"refit {len(fitted)} neuron(s)", neurons)

    def set_checked(self, t: int, checked: bool) -> None:
        """Check or uncheck a volume. Checking makes each neuron a label, with the id it shows."""
        neurons = self.neurons(t)
        if checked and not neurons:
            raise CenderError(f"Volume {t} has no neurons, so it cannot be a labelled volume.")
        neurons = [(_accept if checked else _unaccept)(neuron) for neuron in neurons]
        self._set_neurons(t, f"{'check' if checked else 'uncheck'} the volume", neurons, checked)

    def set_axes(self, t: int, origin: ArrayLike, anterior: ArrayLike, ventral: ArrayLike) -> None:
        """Set the head's axes from (x, y) vectors. Only the side that `ventral` is on matters."""
        if (length := np.linalg.norm(anterior)) < SAME_POSITION_UM:
            raise CenderError("The head's axis has no length; drag from its centre to the nose.")
        forward = np.asarray(anterior) / length
        across = np.array([-forward[1], forward[0]])
        across *= 1 if across @ np.asarray(ventral) >= 0 else -1
        axes = round_as_saved(np.r_[origin, forward, across])
        self._record(t, "correct the head's axes", {t: replace(self.volume(t), axes=axes)})

    def revert(self, t: int) -> None:
        self._record(t, "discard the volume's edits", {t: UNEDITED})

    def delete_track(self, id: int) -> None:
        self._edit_track(TrackEdit(TrackAction.DELETE, id))

    def rename_track(self, id: int, new_id: int) -> None:
        _require_valid(new_id, lowest=0)
        if new_id != id and new_id in self._list_ids():
            raise CenderError(f"Track {new_id} exists; merge or swap the two, or choose a free id.")
        self._edit_track(TrackEdit(TrackAction.RENAME, id, new_id))

    def merge_tracks(self, id: int, other: int) -> None:
        """Give `id` to the other track too. Where a volume has both, the surer neuron stays."""
        edit = TrackEdit(TrackAction.RENAME, other, id)
        self._edit_track(edit, f"merge track {other} into {id}")

    def split_track(self, id: int, start: int) -> int:
        """Give the track a new id from volume `start` on, and return that id."""
        if id not in self._list_ids(stop=start):
            raise CenderError(f"Track {id} has nothing before volume {start} to be split from.")
        _require_valid(new_id := self.choose_new_id(), lowest=0)
        self._edit_track(TrackEdit(TrackAction.RENAME, id, new_id, start))
        return new_id

    def swap_tracks(self, id: int, other: int, start: int = 0) -> None:
        self._edit_track(TrackEdit(TrackAction.SWAP, id, other, start))

    def undo(self) -> Change:
        if not self.done:
            raise CenderError("There is nothing to undo.")
        self.undone.append(change := self.done.pop())
        self._store(change.before)
        return change

    def redo(self) -> Change:
        if not self.undone:
            raise CenderError("There is nothing to redo.")
        self.done.append(change := self.undone.pop())
        self._store(change.after)
        return change

    def adopt(self, edits: Edits) -> list[int]:
        """Take in another window's edits, safe from undo, and return the volumes that changed."""
        changed = {t for t in {*edits, *self.edits} if edits.get(t) != self.edits.get(t)}
        for history in (self.done, self.undone):
            # A track edit changes what the ids mean, so none can be undone across the other's work.
            crossed = changed and ALL_VOLUMES in {*changed, *(change.t for change in history)}
            history[:] = [] if crossed else [c for c in history if c.t not in changed]
        self._store({t: edits.get(t, UNEDITED) for t in changed})
        return sorted(changed)

    def _plan_tracks(self) -> None:
        table = self.table
        self.plan = TrackEditPlan() if table is None else plan_track_edits(table, self.edits)

    def _tracked(self, t: int) -> Sequence[Neuron]:
        """Return the predictions after the track edits, with those that these have REMOVED."""
        pending, neurons = self.plan.pending, self.predicted(t)
        return edit_neuron_ids(pending, t, neurons) if pending else neurons

    def _list_ids(self, start: int = 0, stop: float = np.inf) -> set[int]:
        """Return the ids that the tracks or the edited neurons have in these volumes."""
        ids = {n.id for t, v in self.edits.items() if start <= t < stop for n in v.neurons}
        if self.table is not None:
            inside = self.table["t"].between(start, stop, inclusive="left")
            ids |= set(np.unique(edit_table_ids(self.plan.pending, self.table)[inside]).tolist())
        return ids - {UNKNOWN, REMOVED}

    def choose_new_id(self) -> int:
        used = [id for edit in get_track_edits(self.edits) for id in (edit.id, edit.new_id)]
        return max([*self._list_ids(), *used], default=UNKNOWN) + 1

    def _add_points(self, edit: TrackEdit) -> TrackEdit:
        if self.table is None:
            return edit
        ids, covered = edit_table_ids(self.plan.pending, self.table), self.table["t"] >= edit.start
        tracks = {id: self.table[covered & (ids == id)] for id in (edit.id, edit.new_id)}
        tracks.pop(UNKNOWN, None)
        points = [p for id, track in tracks.items() for p in choose_points(track, id, self.edits)]
        if edit.action == TrackAction.SWAP and points and points[0].id != edit.id:
            edit = replace(edit, id=edit.new_id, new_id=edit.id)  # as its table is read back
        return replace(edit, points=tuple(points)) if points and points[0].id == edit.id else edit

    def _edit_track(self, edit: TrackEdit, action: str | None = None) -> None:
        """Add the edit to the list, and change the ids in the edited volumes, as one step."""
        if edit.id == edit.new_id:
            raise CenderError(f"That is track {edit.id} itself; choose another.")
        if edit.id not in self._list_ids(edit.start):
            where = f" from volume {edit.start} on" * (edit.start > 0)
            raise CenderError(f"There is no track {edit.id}{where}.")
        before, stored = dict(self.edits), self._add_points(edit)
        shown = {t: self.neurons(t) for t in get_volume_edits(before) if t >= edit.start}
        if stored.points:  # or else the track is only in the edited volumes
            self._store({ALL_VOLUMES: VolumeEdits(tracks=(*get_track_edits(before), stored))})
        after = {ALL_VOLUMES: self.volume(ALL_VOLUMES)}
        for t, neurons in shown.items():
            if (
                edited := edit_shown_neurons(edit, t, neurons)
            ) != neurons or edited != self.neurons(t):
                after[t] = self._build_volume(t, neurons, edited, self.volume(t).checked)
        self._record(ALL_VOLUMES, action or edit.describe(), after, before)

    def _require_free(self, t: int, position: ArrayLike, ignore: int | None = None) -> None:
        if self.index_at(t, round_as_saved(position)) not in (None, ignore):
            raise CenderError("There is a neuron at that very spot already.")

    def _release_id(self, t: int, id: int) -> list[Neuron]:
        _require_valid(id, lowest=UNKNOWN)
        if id in find_edited_ids(get_track_edits(self.edits))[1]:
            raise CenderError(
                f"Track {id} is deleted; choose another id, such as {self.choose_new_id()}."
            )
        return [_clear_id(n) if n.id == id != UNKNOWN else n for n in self.neurons(t)]

    def _set_neurons(
        self, t: int, action: str, neurons: list[Neuron], checked: bool | None = None
    ) -> None:
        checked = self.volume(t).checked if checked is None else checked
        self._record(t, action, {t: self._build_volume(t, self.neurons(t), neurons, checked)})

    def _build_volume(
        self, t: int, shown: list[Neuron], neurons: list[Neuron], checked: bool
    ) -> VolumeEdits:
        """Return the volume's edits that turn the neurons `shown` so far into `neurons`."""
        volume, positions = self.volume(t), {neuron.position for neuron in neurons}
        # Record every vacated position, since re-tracked results may still hold any of them.
        earlier = [*volume.deleted, *(neuron.position for neuron in shown)]
        deleted = tuple(dict.fromkeys(spot for spot in earlier if spot not in positions))
        # A neuron that this volume's edits took out of a track does not go when that track does.
        spared = {neuron.position for neuron in self._tracked(t) if neuron.id == REMOVED}
        kept = tuple(n for n in neurons if checked or n.is_edited or n.position in spared)
        return VolumeEdits(kept, deleted, checked and bool(kept), volume.axes)

    def _record(self, t: int, action: str, after: Edits, earlier: Edits | None = None) -> None:
        earlier = self.edits if earlier is None else earlier
        if (before := {key: earlier.get(key, UNEDITED) for key in after}) != after:
            self.done.append(Change(t, action, before, after))
            self.undone.clear()
            self._store(after)

    def _store(self, volumes: Edits) -> None:
        tracks = get_track_edits(self.edits)
        for t, volume in volumes.items():
            self.edits[t] = volume
            if volume == UNEDITED:
                del self.edits[t]
        if tracks != get_track_edits(self.edits):
            self._plan_tracks()
