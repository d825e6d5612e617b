"""Edits that were undone or discarded after a re-tracking had read them."""

from collections.abc import Iterable

from cender.core.edits import VolumeEdits
from cender.editing.editor import Editor


def _in_effect(editor: Editor, t: int, edits: VolumeEdits) -> list[bool]:
    """For each deletion, position and id among the edits, whether the editor shows it."""
    neurons = editor.neurons(t)
    shown = [editor.index_at(t, spot) is None for spot in edits.deleted]
    for neuron in edits.neurons:
        index = editor.index_at(t, neuron.position)
        named = index is not None and neuron.is_anchor and neurons[index].id == neuron.id
        shown += [index is not None, named]
    return shown


def brought_back(
    offered: Iterable[tuple[int, VolumeEdits]], now: Editor, retracked: Editor
) -> list[int]:
    """The volumes in which the new results would restore an edit that the person took back."""
    return sorted(
        {
            t
            for t, edits in offered
            if edits != now.volume(t)
            for before, after in zip(
                _in_effect(now, t, edits), _in_effect(retracked, t, edits), strict=True
            )
            if after and not before
        }
    )
