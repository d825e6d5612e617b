"""Where to look next: the least certain assignments, and the volumes worth labelling."""

import numpy as np
import pandas as pd

from cender.core.edits import Neuron
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN
from cender.editing.editor import Editor
from cender.editing.predictions import Predictions
from cender.io.tables import XYZ

MIN_CONFIDENCE = 0.8  # an id with less is offered for review
DEFAULT_SUGGESTIONS = 10  # volumes to label, where no tracker has chosen any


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
