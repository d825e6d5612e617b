"""Identities for an animal that the recognizer was not trained on: those of one of its volumes."""

from collections.abc import Sequence

import numpy as np

from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.assignment import match_by_gain
from cender.tracking.recognizer.assignment import References
from cender.tracking.recognizer.module import Recognizer

CANDIDATES = 24


def _similarity(template: Array, volume: Array) -> float:
    """Total cosine over the matched neurons, in the volume's better heading."""
    gains = volume @ template[0].T
    return max(float(gain[match_by_gain(gain)].sum()) for gain in gains)


def choose_template(volumes: Sequence[Points], recognizer: Recognizer) -> int:
    """The volume with most ids if any has them; otherwise the one most like the others."""
    labelled = [points.labels for points in volumes]
    if max(labelled):
        return int(np.argmax(labelled))
    candidates = np.unique(np.linspace(0, len(volumes) - 1, CANDIDATES).round().astype(int))
    embeddings = [recognizer.embed_volume(volumes[index]) for index in candidates]
    totals = [sum(_similarity(template, other) for other in embeddings) for template in embeddings]
    return int(candidates[np.argmax(totals)])


def template_references(template: Points, first_free_id: int, recognizer: Recognizer) -> References:
    """The template's own ids where it has them, and new ones for its other neurons."""
    ids, unnamed = template.ids.copy(), template.ids == UNKNOWN
    ids[unnamed] = first_free_id + np.arange(unnamed.sum())
    return References(ids, recognizer.embed_volume(template)[0])
