"""The model of one animal's identities, and a volume in the form that is compared with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.midline import HALF_TURN, straighten
from cender.tracking.recognizer.features import volume_features
from cender.tracking.recognizer.module import Recognizer
from cender.tracking.shape.gaussian import ShapeModel

VOLUMES_PER_BATCH = 8
AXIS_WEIGHTS = np.array([1, 1, 0.6])  # in judging which neurons touch
ABSENT = -1  # in place of a row or column, where an identity has no neuron or the reverse


@dataclass(frozen=True)
class EmbeddedVolume:
    """A volume's neurons, straightened and embedded. Its heading is not yet known."""

    straight: Array  # (N, 3) in heading 0
    embeddings: Array  # (2, N, d)
    ids: Array  # (N,) the user's, or UNKNOWN

    def positions(self, heading: int) -> Array:
        return self.straight * HALF_TURN if heading else self.straight

    def without_ids(self) -> "EmbeddedVolume":
        return replace(self, ids=np.full_like(self.ids, UNKNOWN))


def embed_volumes(volumes: Sequence[Points], recognizer: Recognizer) -> list[EmbeddedVolume]:
    embedded = []
    for start in range(0, len(volumes), VOLUMES_PER_BATCH):
        batch = volumes[start : start + VOLUMES_PER_BATCH]
        outputs = recognizer.embed([volume_features(v, recognizer.settings) for v in batch])
        embedded += [
            EmbeddedVolume(straighten(points.positions), embeddings, points.ids)
            for points, embeddings in zip(batch, outputs, strict=True)
        ]
    return embedded


@dataclass(frozen=True)
class IdentityModel:
    """Every neuron that is seen again and again, whether or not the user has labelled it."""

    ids: Array  # (M,) the user's id of each identity, or UNKNOWN
    vectors: Array  # (M, d) its mean embedding, of unit length
    shape: ShapeModel
    usual_fit: float  # the median `VolumeMatch.fit` of the volumes that it was learned from
    # Where a nucleus is sometimes detected twice, the single detections show what it is like.
    lone_offsets: Array  # (M, 3) from its expected position, when its rarer neighbour is not seen
    lone_vectors: Array  # (M, d) its mean embedding then

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def steadiness(self) -> Array:
        """(M,) how often each identity is seen, where 1 is as often as most are."""
        return (self.shape.presence / np.median(self.shape.presence)).clip(max=1)


def find_columns(ids: Array, among: Array) -> Array:
    """Return the index of each id `among` the identities' ids, or ABSENT."""
    same = (ids[:, None] == among) & (among != UNKNOWN)
    return np.where(same.any(axis=1), same.argmax(axis=1), ABSENT)


def normalise_rows(vectors: Array) -> Array:
    return (vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)).astype("f4")
