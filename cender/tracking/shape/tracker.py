"""tracker=cender: the recognizer, with the shape model wherever that can be used."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from cender.core.methods import ANIMAL, StoredModel, Weights
from cender.core.progress import progress
from cender.core.types import Array, Points
from cender.store.model import ModelFolder
from cender.tracking.base import Identities, Tracker, TrackingInput, Volumes
from cender.tracking.recognizer.data import adapt_design
from cender.tracking.recognizer.module import Recognizer, train_recognizer
from cender.tracking.recognizer.settings import RecognizerSettings
from cender.tracking.shape.animal import (
    AnimalModel,
    LearningSample,
    adapt_animal,
    animal_from_tensors,
    animal_to_tensors,
    build_identifier,
    has_conflicting_ids,
    identify_volumes,
    identities_from_arrays,
    identities_to_arrays,
    learn_animal,
    number_identities,
)
from cender.tracking.shape.training import train_on_animal
from cender.training.devices import inference
from cender.training.fit import TrainingContext

VOLUMES_PER_BATCH = 32
MAX_NEURONS_FOR_SHAPE = 600  # neurons in a typical volume: twice a whole animal's
# Fewer labelled volumes lack some ids only because the detector missed their neurons there.
MIN_VOLUMES_FOR_ALL_IDS = 3

log = logging.getLogger(__name__)


def _warn_of_another_animal() -> None:
    log.warning(
        "A typical volume fits the model's identities poorly. If this is another animal than it "
        "was trained on, add tracker.ids_from=recording."
    )


def _can_use_shape_model(volumes: Sequence[Points], settings: RecognizerSettings) -> bool:
    """Whether the shape model is asked for and can be used. If not, the network works alone."""
    if settings.assignment != "shape":
        return False
    if settings.frame != "midline":
        log.warning("The shape model needs tracker.frame=midline, so the network works alone.")
        return False
    if np.median([len(points) for points in volumes]) > MAX_NEURONS_FOR_SHAPE:
        log.warning(
            "Volumes have over %d neurons, too many for the shape model; the network works alone.",
            MAX_NEURONS_FOR_SHAPE,
        )
        return False
    return True


def _first_free_id(volumes: Volumes, *more: Array) -> int:
    return max(int(ids.max()) for ids in (*(v.ids for v in volumes.values()), *more)) + 1


def _identify_in_batches(
    recognizer: Recognizer, volumes: Sequence[Points], device: torch.device
) -> list[Identities]:
    answers: list[Identities] = []
    recognizer.to(device)
    with progress(None, "Identifying", total=len(volumes)) as bar, inference(device):
        for start in range(0, len(volumes), VOLUMES_PER_BATCH):
            answers += recognizer.identify(volumes[start : start + VOLUMES_PER_BATCH])
            bar.update(len(answers) - start)
    recognizer.cpu()
    return answers


class RecognizerTracker(Tracker):
    settings: RecognizerSettings
    keeps_given_ids = works_live = True

    def __init__(self, recognizer: Recognizer, ids_from: str, animal: AnimalModel | None) -> None:
        """`animal` is the one that the recognizer was trained on, if the ids are from the model."""
        self.recognizer, self.ids_from, self.animal = recognizer, ids_from, animal
        self.settings, self.labelled = recognizer.settings, animal.labelled if animal else []
        if (other_ids := self.settings.other_ids) == "auto":
            other_ids = 0 < len(self.labelled) < MIN_VOLUMES_FOR_ALL_IDS
        self.gives_new_ids = ids_from == "recording" or bool(other_ids)

    def identify(self, input: TrackingInput) -> list[Identities]:
        if input.learned:
            animal = AnimalModel(identities_from_arrays(input.learned), [*self.labelled], 0)
            return self._identify_as(animal, input)
        volumes = list(input.volumes.values())
        self._warn_of_missing_features(volumes[0])
        if self._uses_shape_model(volumes):
            return self._identify_by_shape(input)
        return self._identify_by_network(input)

    def learn(self, sample: TrackingInput) -> Mapping[str, Array] | None:
        volumes = list(sample.volumes.values())
        # The volume that is named as the template may not be in the sample.
        if self.settings.template is not None or not self._uses_shape_model(volumes):
            return None
        self._warn_of_missing_features(volumes[0])
        return identities_to_arrays(self._prepare_animal(sample).identities)

    def _warn_of_missing_features(self, points: Points) -> None:
        lacks_axes = self.settings.uses_head_axes and points.axes is None
        if lacks_axes or (self.settings.uses_regions and not points.regions):
            log.warning(
                "The recognizer learned from regions or image axes that this input lacks, so it "
                "will be less accurate. Give the whole results folder."
            )

    def start_live(self, first: TrackingInput) -> Callable[[Points], Identities]:
        if not self._uses_shape_model(list(first.volumes.values()) or self.labelled):
            self._set_template(first)
            return self._identify_one_by_network
        if self.animal and not first.volumes:
            return build_identifier(self.animal, self.animal.identities.ids, self.recognizer)
        animal = self._prepare_animal(first)
        return build_identifier(animal, self._list_ids(animal, first), self.recognizer)

    def _uses_shape_model(self, volumes: Sequence[Points]) -> bool:
        can_learn = self.animal is not None or self.ids_from == "recording"
        return can_learn and _can_use_shape_model(volumes, self.settings)

    def _chosen_template(self, input: TrackingInput) -> Points | None:
        if self.settings.template is None:
            return None
        return (input.hints or input.volumes)[input.template_key(self.settings.template)]

    def _set_template(self, input: TrackingInput) -> None:
        recognizer = self.recognizer
        recognizer.template = None
        if self.ids_from == "recording":
            hints = input.hints or input.volumes
            template, candidates = self._chosen_template(input), list(hints.values())
            template = template or candidates[recognizer.choose_template(candidates)]
            recognizer.use_template(template, _first_free_id(hints))

    def _identify_one_by_network(self, points: Points) -> Identities:
        return _identify_in_batches(self.recognizer, [points], torch.device("cpu"))[0]

    def _identify_by_network(self, input: TrackingInput) -> list[Identities]:
        self._set_template(input)
        recognizer, volumes = self.recognizer, list(input.volumes.values())
        answers = _identify_in_batches(recognizer, volumes, input.device)
        confident = np.median([(answer.confidence > 0.5).sum() for answer in answers])
        if self.ids_from == "model" and confident < 0.5 * len(recognizer.ids):
            _warn_of_another_animal()
        return answers

    def _prepare_animal(self, input: TrackingInput) -> AnimalModel:
        """Adapt the model's animal to the input, or learn one from the input alone."""
        recognizer, animal, rng = self.recognizer, self.animal, np.random.default_rng(input.seed)
        sample = LearningSample.draw(list((input.hints or input.volumes).values()), rng)
        if animal is None:
            return learn_animal(sample, recognizer, rng, self._chosen_template(input))
        if has_conflicting_ids(animal, sample.labelled, recognizer):
            log.warning(
                "Most ids in the input disagree with the model's, but are kept. If they are from "
                "another run, add tracker.anchors=false."
            )
            return animal
        if (adapted := adapt_animal(animal, sample, recognizer, rng)) is None:
            _warn_of_another_animal()
        return adapted or animal

    def _list_ids(self, animal: AnimalModel, input: TrackingInput) -> Array:
        ids = animal.identities.ids
        if not self.gives_new_ids:
            return ids
        return number_identities(animal.identities, _first_free_id(input.volumes, ids))

    def _identify_by_shape(self, input: TrackingInput) -> list[Identities]:
        animal, volumes = self._prepare_animal(input), list(input.volumes.values())
        if input.hints:  # they say what each id means, but are no examples to follow
            examples = LearningSample.draw(volumes, np.random.default_rng(input.seed)).labelled
            animal = replace(animal, labelled=[*self.labelled, *examples])
        return self._identify_as(animal, input)

    def _identify_as(self, animal: AnimalModel, input: TrackingInput) -> list[Identities]:
        ids, volumes = self._list_ids(animal, input), list(input.volumes.values())
        times = np.array(list(input.volumes)) if input.timed and self.settings.time else None
        return list(identify_volumes(volumes, times, animal, ids, self.recognizer))

    @classmethod
    def load(cls, settings: RecognizerSettings, model: StoredModel, ids_from: str) -> Self:
        recognizer = Recognizer.load(settings, model)
        animal = model.load(ANIMAL, animal_from_tensors) if ANIMAL in model else None
        return cls(recognizer, ids_from, animal)

    def to_weights(self) -> dict[str, Weights]:
        parts, animal = self.recognizer.to_weights(), self.animal
        if animal:
            entry = {"identities": len(animal.identities), "volumes": animal.volumes}
            parts[ANIMAL] = Weights(entry, animal_to_tensors(animal))
        return parts

    @classmethod
    def check_training(cls, settings: RecognizerSettings) -> None:
        Recognizer.from_settings(settings, np.arange(1)).build_optimizer()

    @classmethod
    def fit(
        cls,
        settings: RecognizerSettings,
        training: Sequence[Points],
        validation: Sequence[Points],
        unlabelled: Sequence[Points],
        context: TrainingContext,
    ) -> Self:
        settings = adapt_design(settings, [*training, *validation])
        if not _can_use_shape_model(training, settings):
            return cls(train_recognizer(training, validation, settings, context), "model", None)
        general = Recognizer.load(settings, ModelFolder.shipped(settings))
        with threadpool_limits(1, "blas"):
            recognizer, animal = train_on_animal(
                training, validation, unlabelled, general, settings, context
            )
        return cls(recognizer, "model", animal)
