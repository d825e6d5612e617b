"""Where to look next: the least certain assignments, and the volumes worth labelling."""

import numpy as np
import pandas as pd

from cender.core.edits import Neuron
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN
from cender.editing.editor import Editor
from cender.editing.predictions import Predictions
from cender.io.tables import XYZ

MIN_CONFIDENCE = 0.8  # confidence
DEFAULT_SUGGESTIONS = 10  # volumes to label, where no tracker has chosen any


def is_uncertain(neuron: Neuron) -> bool:
    return (
        not neuron.has_fixed_id
        and neuron.confidence is not None
        and neuron.confidence < MIN_CONFIDENCE
    )


class ReviewQueue:
    """A walk through the doubtful assignments, least certain first."""

    def __init__(self, findings: Predictions) -> None:
        table = findings.table.reindex(columns=["t", "id", "confidence", *XYZ])
        confidence = pd.to_numeric(table["confidence"], errors="coerce")
        doubtful = confidence[(confidence < MIN_CONFIDENCE) & (table["id"] != UNKNOWN)]
        rows = table.loc[doubtful.sort_values(kind="stable").index]
        # An id that is never sure enough for a trace is usually a granule, and not worth the time.
        traced = rows["id"].isin(findings.traces.dropna(axis=1, how="all").columns)
        rows = pd.concat([rows[traced], rows[~traced]])
        self._times, self._positions = rows["t"].tolist(), rows[XYZ].to_numpy(float)
        self.at = -1

    def __len__(self) -> int:
        return len(self._times)

    def step(self, editor: Editor, direction: int = 1) -> tuple[int, int]:
        """The t and index of the next one that the person has not settled."""
        first = max(self.at, 0) if direction < 0 else self.at
        for distance in range(1, len(self) + 1):
            at = (first + direction * distance) % len(self)
            t = self._times[at]
            index = editor.index_at(t, self._positions[at])
            if index is not None and is_uncertain(editor.neurons(t)[index]):
                self.at = at
                return t, index
        raise CenderError(f"No id with a confidence under {MIN_CONFIDENCE} is left.")


def find_next_to_label(findings: Predictions, editor: Editor, volumes: int, t: int) -> int:
    """The unchecked volume that follows `t` among the suggestions."""
    spread = np.unique(
        np.linspace(0, volumes - 1, DEFAULT_SUGGESTIONS).round().astype(int)
    ).tolist()
    order = list(findings.to_label or spread)
    start = order.index(t) + 1 if t in order else 0
    for suggested in order[start:] + order[:start]:
        if not editor.volume(suggested).checked:
            return suggested
    raise CenderError("Every suggested volume is checked; re-track for new suggestions.")
