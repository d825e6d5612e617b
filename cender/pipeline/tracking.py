"""Stage 4 over a whole recording, by any tracker."""

import logging
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from cender.core.errors import CenderError
from cender.core.results import Results
from cender.core.types import UNKNOWN, Points
from cender.io.tables import XYZ, NeuronTables, VolumeKey, rows_by_volume
from cender.pipeline.proofing import fill_gaps_and_score
from cender.pipeline.tracking_checks import warn_of_odd_spacing
from cender.tracking.base import Identities
from cender.tracking.settings import TrackerSettings

Volumes = dict[VolumeKey, Points]

log = logging.getLogger(__name__)


class Tracker(Protocol):
    @property
    def settings(self) -> TrackerSettings: ...

    @property
    def ids_from(self) -> str:
        """Either "model", or "recording" if the ids are made up for the input."""

    @property
    def labelled(self) -> list[Points]:
        """The volumes that it was trained on."""

    def identify(
        self, tables: NeuronTables, taught: Volumes | None, device: torch.device, seed: int
    ) -> list[Identities]:
        """An answer for each volume of a table that has rows."""


def template_key(volumes: Volumes, chosen: int | str) -> VolumeKey:
    for key in (chosen, str(chosen)):
        if key in volumes:
            return key
    raise CenderError(f"tracker.template={chosen} is no volume with neurons; choose another t.")


def identify_rows(
    tables: NeuronTables,
    tracker: Tracker,
    device: torch.device,
    seed: int,
    taught: Volumes | None = None,
) -> Identities:
    """An answer for each row. `taught` are the same volumes with more ids, to be learned from."""
    result = Identities.given(tables.neurons["id"].to_numpy(np.int64))
    if not (volumes := list(rows_by_volume(tables.neurons).values())):
        return result
    if tracker.settings.name != "chain":  # a cord's neurons lie farther apart than a head's
        fullest = tables.neurons[XYZ].to_numpy(float)[max(volumes, key=len)]
        warn_of_odd_spacing([Points.unidentified(fullest)])
    for rows, answer in zip(volumes, tracker.identify(tables, taught, device, seed), strict=True):
        result.ids[rows], result.confidence[rows] = answer.ids, answer.confidence
    return result


def track_table(
    tables: NeuronTables,
    tracker: Tracker,
    device: torch.device,
    seed: int,
    length: int | None = None,
    retracking: bool = False,
) -> Results:
    """Ids, and what `proofed` adds. `length` is the recording's, which may have empty volumes.

    When `retracking` unedited results, their ids stay only as sure as they were.
    """
    settings = tracker.settings
    if not settings.anchors:
        tables = replace(tables, neurons=tables.neurons.assign(id=UNKNOWN))
    ids = tables.neurons["id"].to_numpy(np.int64, copy=True)
    anchored = ids != UNKNOWN
    confidence = np.where(anchored, 1.0, np.nan)
    if retracking:
        confidence[anchored] = pd.to_numeric(tables.neurons["confidence"][anchored]).fillna(1)
    if anchored.any():
        log.info(
            "%d of the %d neurons already have ids, and keep them; tracker.anchors=false would "
            "give them anew.",
            anchored.sum(),
            len(ids),
        )
    # The matrices are so small that more threads only get in each other's way.
    with threadpool_limits(1, "blas"):
        answers = identify_rows(tables, tracker, device, seed)
        sure = ~anchored & (answers.confidence >= settings.min_confidence)
        ids[sure], confidence[sure] = answers.ids[sure], answers.confidence[sure]
        results = fill_gaps_and_score(
            tables, Identities(ids, confidence), tracker.labelled, settings, length
        )
    return replace(results, ids_from=tracker.ids_from)
