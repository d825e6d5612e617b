"""tracker=cender over a whole recording: the recognizer, and any shape model."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import torch

from cender.core.types import Array, Points
from cender.io.tables import NeuronTables
from cender.pipeline.tracking import Volumes, template_key
from cender.pipeline.tracking_checks import (
    can_use_shape_model,
    warn_of_another_animal,
    warn_of_missing_inputs,
)
from cender.tracking.base import Identities
from cender.tracking.recognizer.module import Recognizer
from cender.tracking.recognizer.settings import RecognizerSettings
from cender.tracking.recognizer.template import choose_template, template_references
from cender.tracking.shape.animal import (
    AnimalModel,
    LearningSample,
    adapt_animal,
    has_conflicting_ids,
    identify_volumes,
    learn_animal,
    number_identities,
)
from cender.training.trainer import predict

VOLUMES_PER_BATCH = 32

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RecognizerTracker:
    recognizer: Recognizer
    ids_from: str  # "model", or "recording" if they are learned from the input
    animal: AnimalModel | None = None  # the model's, if the ids are

    @property
    def labelled(self) -> list[Points]:
        return self.animal.labelled if self.animal else []

    @property
    def settings(self) -> RecognizerSettings:
        return self.recognizer.settings

    def identify(
        self, tables: NeuronTables, taught: Volumes | None, device: torch.device, seed: int
    ) -> list[Identities]:
        volumes = tables.volumes()
        ordered, taught = list(volumes.values()), taught or volumes
        warn_of_missing_inputs(ordered[0], self.recognizer)
        can_learn = self.animal or self.ids_from == "recording"
        if can_learn and can_use_shape_model(ordered, self.settings):
            return _identify_by_shape(volumes, taught, self, "t" in tables.neurons, seed)
        return _identify_by_network(volumes, taught, self, device)


def _chosen_template(volumes: Volumes, recognizer: Recognizer) -> Points | None:
    chosen = recognizer.settings.template
    return None if chosen is None else volumes[template_key(volumes, chosen)]


def _first_free_id(volumes: Volumes, *more: Array) -> int:
    return max(int(ids.max()) for ids in (*(v.ids for v in volumes.values()), *more)) + 1


def _identify_by_network(
    volumes: Volumes, taught: Volumes, tracker: RecognizerTracker, device: torch.device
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


def _prepare_animal(volumes: Volumes, tracker: RecognizerTracker, seed: int) -> AnimalModel:
    """The model's animal adapted to these volumes, or one learned from them alone."""
    recognizer, animal, rng = tracker.recognizer, tracker.animal, np.random.default_rng(seed)
    sample = LearningSample.draw(list(volumes.values()), rng)
    if animal is None:
        return learn_animal(sample, recognizer, rng, _chosen_template(volumes, recognizer))
    if has_conflicting_ids(animal, sample.labelled, recognizer):
        log.warning(
            "Most ids in the input disagree with the model's, but are kept. If they are from "
            "another run, add tracker.anchors=false."
        )
        return animal
    fitting = adapt_animal(animal, sample, recognizer, rng)
    if fitting is None:
        warn_of_another_animal()
    return fitting or animal


def _identify_by_shape(
    volumes: Volumes, taught: Volumes, tracker: RecognizerTracker, timed: bool, seed: int
) -> list[Identities]:
    recognizer, settings = tracker.recognizer, tracker.recognizer.settings
    animal = _prepare_animal(taught, tracker, seed)
    if taught is not volumes:  # guesses say what each id means, but are no examples to follow
        examples = LearningSample.draw(list(volumes.values()), np.random.default_rng(seed)).labelled
        animal = replace(animal, labelled=[*tracker.labelled, *examples])
    ids = animal.identities.ids
    if tracker.ids_from == "recording" or settings.other_ids:
        ids = number_identities(animal.identities, _first_free_id(volumes, ids))
    times = np.array(list(volumes)) if timed and settings.time else None
    return list(identify_volumes(list(volumes.values()), times, animal, ids, recognizer))
