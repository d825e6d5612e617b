"""The trackers that learn nothing, with their tracks named after any ids in the input."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np
import torch

from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.assignment import match_ids
from cender.io.tables import NeuronTables
from cender.pipeline.tracking import Volumes, template_key
from cender.tracking.base import Identities, Method
from cender.tracking.cpd.tracker import CpdTracker
from cender.tracking.settings import TrackerSettings


def _renamed(tracks: Array, labels: Array) -> Array:
    """Each track takes the label that it carries most, one to one; the rest get free numbers."""
    names = match_ids(tracks, labels) | {UNKNOWN: UNKNOWN}
    found, rows = np.unique(tracks, return_inverse=True)
    free = count(labels.max() + 1)
    return np.array([names[it] if it in names else next(free) for it in found.tolist()])[rows]


def _anchored(answer: Identities, anchors: Array) -> Identities:
    result = Identities.given(anchors)
    free = (anchors == UNKNOWN) & (answer.ids != UNKNOWN) & ~np.isin(answer.ids, anchors)
    result.ids[free], result.confidence[free] = answer.ids[free], answer.confidence[free]
    return result


def in_terms_of(
    answers: Sequence[Identities], volumes: Sequence[Points], taught: Sequence[Points]
) -> list[Identities]:
    """The answers numbered as `taught`, and giving way to the ids in `volumes`."""
    ids = _renamed(*(np.concatenate([it.ids for it in part]) for part in (answers, taught)))
    parts = np.split(ids, np.cumsum([len(points) for points in volumes])[:-1])
    return [
        _anchored(Identities(own, answer.confidence), points.ids)
        for own, answer, points in zip(parts, answers, volumes, strict=True)
    ]


@dataclass(frozen=True)
class MethodTracker:
    method: Method
    ids_from: str = "recording"
    labelled: list[Points] = field(default_factory=list)

    @property
    def settings(self) -> TrackerSettings:
        return self.method.settings

    def identify(
        self, tables: NeuronTables, taught: Volumes | None, device: torch.device, seed: int
    ) -> list[Identities]:
        by_key, method = tables.with_ellipsoids(), self.method
        if isinstance(method, CpdTracker) and (chosen := method.settings.template) is not None:
            method = replace(method, template=list(by_key).index(template_key(by_key, chosen)))
        volumes = list(by_key.values())
        answers = method.identify(volumes, np.random.default_rng(seed))
        return in_terms_of(answers, volumes, list(taught.values()) if taught else volumes)
