"""The edits that a user can make to a volume, with undo and redo."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from cender.core.edits import (
    SAME_POSITION_UM,
    UNEDITED,
    Edits,
    IdSource,
    Neuron,
    Origin,
    VolumeEdits,
)
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN
from cender.io.tables import DECIMALS
from cender.tracking.edits import apply_volume_edits, stack_positions

MAX_ID = 999_999_999


@dataclass(frozen=True)
class Change:
    t: int
    action: str
    before: VolumeEdits
    after: VolumeEdits


def round_as_saved(values: ArrayLike) -> tuple[float, ...]:
    """Round as the labels file does, so that reopening it gives exactly the same edits."""
    if not np.isfinite(numbers := np.asarray(values, float)).all():
        raise CenderError(f"{numbers} is no position.")
    return tuple((numbers.round(DECIMALS) + 0.0).tolist())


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

    A neuron is addressed by its volume and its index in `neurons(t)`.
    """

    def __init__(self, predicted: Callable[[int], Sequence[Neuron]], edits: Edits) -> None:
        self.predicted, self.edits = predicted, dict(edits)
        self.done: list[Change] = []
        self.undone: list[Change] = []

    def volume(self, t: int) -> VolumeEdits:
        return self.edits.get(t, UNEDITED)

    def neurons(self, t: int) -> list[Neuron]:
        return [neuron for neuron, _ in apply_volume_edits(self.predicted(t), self.volume(t))]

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
        self._record(t, "correct the head's axes", replace(self.volume(t), axes=axes))

    def revert(self, t: int) -> None:
        self._record(t, "discard the volume's edits", UNEDITED)

    def undo(self) -> Change:
        if not self.done:
            raise CenderError("There is nothing to undo.")
        self.undone.append(change := self.done.pop())
        self._store(change.t, change.before)
        return change

    def redo(self) -> Change:
        if not self.undone:
            raise CenderError("There is nothing to redo.")
        self.done.append(change := self.undone.pop())
        self._store(change.t, change.after)
        return change

    def adopt(self, edits: Edits) -> list[int]:
        """Take in another window's edits, safe from undo, and return the volumes that changed."""
        changed = {t for t in {*edits, *self.edits} if edits.get(t) != self.edits.get(t)}
        for history in (self.done, self.undone):
            history[:] = [change for change in history if change.t not in changed]
        self.edits = dict(edits)
        return sorted(changed)

    def _require_free(self, t: int, position: ArrayLike, ignore: int | None = None) -> None:
        if self.index_at(t, round_as_saved(position)) not in (None, ignore):
            raise CenderError("There is a neuron at that very spot already.")

    def _release_id(self, t: int, id: int) -> list[Neuron]:
        if not UNKNOWN <= id <= MAX_ID:
            raise CenderError(f"An id is a whole number from 0 to {MAX_ID}, not {id}.")
        return [_clear_id(n) if n.id == id != UNKNOWN else n for n in self.neurons(t)]

    def _set_neurons(
        self, t: int, action: str, neurons: list[Neuron], checked: bool | None = None
    ) -> None:
        volume = self.volume(t)
        checked = volume.checked if checked is None else checked
        positions = {neuron.position for neuron in neurons}
        # Record every vacated position, since re-tracked results may still hold any of them.
        earlier = [*volume.deleted, *(neuron.position for neuron in self.neurons(t))]
        deleted = tuple(dict.fromkeys(spot for spot in earlier if spot not in positions))
        kept = tuple(neuron for neuron in neurons if checked or neuron.is_edited)
        self._record(t, action, VolumeEdits(kept, deleted, checked and bool(kept), volume.axes))

    def _record(self, t: int, action: str, after: VolumeEdits) -> None:
        if after != self.volume(t):
            self.done.append(Change(t, action, self.volume(t), after))
            self.undone.clear()
            self._store(t, after)

    def _store(self, t: int, volume: VolumeEdits) -> None:
        self.edits[t] = volume
        if volume == UNEDITED:
            del self.edits[t]
