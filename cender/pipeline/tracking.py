"""Stage 4 over a whole recording."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array, Points
from cender.identity.animal import (
    Animal,
    Sample,
    adapted_to,
    contradicts,
    identify,
    learn_animal,
    numbered,
)
from cender.identity.assignment import Identities
from cender.identity.module import Recognizer
from cender.identity.template import choose_template, template_references
from cender.io.tables import NeuronTables, VolumeKey, rows_by_volume
from cender.pipeline.proofing import proofed
from cender.pipeline.results import Results
from cender.pipeline.tracking_checks import (
    fits_shape_model,
    warn_of_another_animal,
    warn_of_missing_inputs,
    warn_of_odd_spacing,
)
from cender.training.predict import predict

VOLUMES_PER_BATCH = 32

Volumes = dict[VolumeKey, Points]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tracker:
    recognizer: Recognizer
    ids_from: str  # "model", or "recording" if they are learned from the input
    animal: Animal | None = None  # the model's, if the ids are

    @property
    def labelled(self) -> list[Points]:
        return self.animal.labelled if self.animal else []


def _chosen_template(volumes: Volumes, recognizer: Recognizer) -> Points | None:
    chosen = recognizer.settings.template
    if chosen is None:
        return None
    if (template := volumes.get(chosen) or volumes.get(str(chosen))) is None:
        raise CenderError(f"tracker.template={chosen} is no volume with neurons; choose another t.")
    return template


def _first_free_id(volumes: Volumes, *more: Array) -> int:
    return max(int(ids.max()) for ids in (*(v.ids for v in volumes.values()), *more)) + 1


def _by_network(
    volumes: Volumes, taught: Volumes, tracker: Tracker, device: torch.device
) -> list[Identities]:
    recognizer, ordered = tracker.recognizer, list(volumes.values())
    recognizer.template = None
    if tracker.ids_from == "recording":
        template, choice = _chosen_template(taught, recognizer), list(taught.values())
        template = template or choice[choose_template(choice, recognizer)]
        recognizer.template = template_references(template, _first_free_id(taught), recognizer)
    answers = predict(
        recognizer, ordered.__getitem__, len(ordered), VOLUMES_PER_BATCH, device, "Identifying"
    )
    sure = np.median([(answer.confidence > 0.5).sum() for answer in answers])
    if tracker.ids_from == "model" and sure < 0.5 * len(recognizer.ids):
        warn_of_another_animal()
    return answers


def _animal(volumes: Volumes, tracker: Tracker, seed: int) -> Animal:
    """The model's animal adapted to these volumes, or one learned from them alone."""
    recognizer, animal, rng = tracker.recognizer, tracker.animal, np.random.default_rng(seed)
    sample = Sample.of(list(volumes.values()), rng)
    if animal is None:
        return learn_animal(sample, recognizer, rng, _chosen_template(volumes, recognizer))
    if contradicts(animal, sample.labelled, recognizer):
        log.warning(
            "Most ids in the input disagree with the model's, but are kept. If they are from "
            "another run, add tracker.anchors=false."
        )
        return animal
    fitting = adapted_to(animal, sample, recognizer, rng)
    if fitting is None:
        warn_of_another_animal()
    return fitting or animal


def _by_shape(
    volumes: Volumes, taught: Volumes, tracker: Tracker, timed: bool, seed: int
) -> list[Identities]:
    recognizer, settings = tracker.recognizer, tracker.recognizer.settings
    animal = _animal(taught, tracker, seed)
    if taught is not volumes:  # guesses say what each id means, but are no examples to follow
        examples = Sample.of(list(volumes.values()), np.random.default_rng(seed)).labelled
        animal = replace(animal, labelled=[*tracker.labelled, *examples])
    ids = animal.census.ids
    if tracker.ids_from == "recording" or settings.other_ids:
        ids = numbered(animal.census, _first_free_id(volumes, ids))
    times = np.array(list(volumes)) if timed and settings.time else None
    return list(identify(list(volumes.values()), times, animal, ids, recognizer))


def identified(
    tables: NeuronTables,
    tracker: Tracker,
    device: torch.device,
    seed: int,
    taught: Volumes | None = None,
) -> Identities:
    """An answer for each row. `taught` are the same volumes with more ids, to be learned from."""
    volumes, recognizer = tables.volumes(), tracker.recognizer
    result = Identities.given(tables.neurons["id"].to_numpy(np.int64))
    if not volumes:
        return result
    ordered, taught = list(volumes.values()), taught or volumes
    warn_of_odd_spacing(ordered)
    warn_of_missing_inputs(ordered[0], recognizer)
    can_learn = tracker.animal or tracker.ids_from == "recording"
    if can_learn and fits_shape_model(ordered, recognizer.settings):
        answers = _by_shape(volumes, taught, tracker, "t" in tables.neurons, seed)
    else:
        answers = _by_network(volumes, taught, tracker, device)
    for rows, answer in zip(rows_by_volume(tables.neurons).values(), answers, strict=True):
        result.ids[rows], result.confidence[rows] = answer.ids, answer.confidence
    return result


def track_neurons(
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
    settings = tracker.recognizer.settings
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
        answers = identified(tables, tracker, device, seed)
        sure = ~anchored & (answers.confidence >= settings.min_confidence)
        ids[sure], confidence[sure] = answers.ids[sure], answers.confidence[sure]
        results = proofed(tables, Identities(ids, confidence), tracker.labelled, settings, length)
    return replace(results, ids_from=tracker.ids_from)
