"""Where to look next: uncertain ids, volumes worth labelling, and what re-tracking changed."""

import numpy as np
import pandas as pd

from cender.core.edits import Neuron, get_volume_edits
from cender.core.errors import CenderError, list_some
from cender.core.types import UNKNOWN
from cender.editing.editor import Editor
from cender.editing.predictions import Predictions
from cender.io.tables import XYZ

MIN_CONFIDENCE = 0.8  # an id with less is offered for review
DEFAULT_SUGGESTIONS = 10  # volumes to label, where no tracker has chosen any
MUCH_CHANGED = 0.5  # the standard deviation of a trace's change, over that of the trace
PEAK = 2.0  # standard deviations of a trace, by which one sample has changed much


def is_uncertain(neuron: Neuron) -> bool:
    confidence = neuron.confidence
    return not neuron.has_fixed_id and confidence is not None and confidence < MIN_CONFIDENCE


class ReviewQueue:
    """The uncertain assignments, least certain first."""

    def __init__(self, predictions: Predictions) -> None:
        table = predictions.table.reindex(columns=["t", "id", "confidence", *XYZ])
        confidence = pd.to_numeric(table["confidence"], errors="coerce")
        uncertain = confidence[(confidence < MIN_CONFIDENCE) & (table["id"] != UNKNOWN)]
        rows = table.loc[uncertain.sort_values(kind="stable").index]
        # An id that is never sure enough for a trace is usually a granule, and not worth the time.
        traced = rows["id"].isin(predictions.traces.dropna(axis=1, how="all").columns)
        rows = pd.concat([rows[traced], rows[~traced]])
        self._times, self._positions = rows["t"].tolist(), rows[XYZ].to_numpy(float)
        self.cursor = -1

    def __len__(self) -> int:
        return len(self._times)

    def step(self, editor: Editor, direction: int = 1) -> tuple[int, int]:
        """Return the volume and index of the next one that the user has not yet settled."""
        first = max(self.cursor, 0) if direction < 0 else self.cursor
        for distance in range(1, len(self) + 1):
            cursor = (first + direction * distance) % len(self)
            t = self._times[cursor]
            index = editor.index_at(t, self._positions[cursor])
            if index is not None and is_uncertain(editor.neurons(t)[index]):
                self.cursor = cursor
                return t, index
        raise CenderError(f"No id with a confidence under {MIN_CONFIDENCE} is left.")


def find_next_to_label(predictions: Predictions, editor: Editor, volumes: int, t: int) -> int:
    """Return the first unchecked volume after `t` among the suggestions."""
    evenly_spaced = np.linspace(0, volumes - 1, DEFAULT_SUGGESTIONS).round().astype(int)
    order = list(predictions.to_label or np.unique(evenly_spaced).tolist())
    start = order.index(t) + 1 if t in order else 0
    for suggested in order[start:] + order[:start]:
        if not editor.volume(suggested).checked:
            return suggested
    raise CenderError("Every suggested volume is checked; re-track for new suggestions.")


def describe_changes(before: Predictions, after: Predictions) -> str:
    """Say which traces re-tracking added, removed or changed, since it may touch unedited ones."""
    old, new = before.traces, after.traces
    if old.empty or new.empty:
        return ""
    shared = old.columns.intersection(new.columns)
    change, spread = new[shared] - old[shared], old[shared].std()
    is_changed = (change.std() > MUCH_CHANGED * spread) | (change.abs().max() > PEAK * spread)
    kinds = {
        "New ids": new.columns.difference(shared),
        "Removed ids": old.columns.difference(shared),
        "Much changed traces": shared[is_changed],
    }
    return " ".join(f"{kind}: {list_some(ids)}." for kind, ids in kinds.items() if len(ids))


def describe_incomplete_checks(before: Predictions, after: Predictions, editor: Editor) -> str:
    """A checked volume lists all its neurons, so a neuron added elsewhere stays out of it."""
    if before.traces.empty:
        return ""
    added = set(after.traces.columns.difference(before.traces.columns))
    checked = [t for t, edits in get_volume_edits(editor.edits).items() if edits.checked]
    lacking = [t for t in sorted(checked) if added - {neuron.id for neuron in editor.neurons(t)}]
    if not lacking:
        return ""
    return (
        f"The checked volume(s) {list_some(lacking)} lack a new id, since checked volumes never "
        "change. Add that nucleus there too, or uncheck them with C and re-track."
    )
