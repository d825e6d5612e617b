"""Training the recognizer on one animal, with a class for every identity, labelled or not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from cender.core.types import UNKNOWN, Points
from cender.tracking.recognizer.data import learnable_ids
from cender.tracking.recognizer.module import Recognizer, fit_recognizer
from cender.tracking.recognizer.settings import RecognizerDesign, RecognizerSettings
from cender.tracking.shape.animal import AnimalModel, LearningSample, fit_animal, learn_animal
from cender.tracking.shape.fitting import CONFIDENT_MATCH, find_good_matches
from cender.tracking.shape.identities import IdentityModel, embed_volumes, find_columns
from cender.tracking.shape.matching import VolumeMatch, match_volume
from cender.training.fit import TrainingContext

MIN_EXAMPLES = 30  # with fewer labelled volumes, well-matched unlabelled ones make up the number


def _as_example(match: VolumeMatch) -> Points:
    """Return the volume in the model's heading, with each confident match's identity as its id."""
    classes = np.full(len(match.positions), UNKNOWN)
    confident = match.probability >= CONFIDENT_MATCH
    classes[match.rows[confident]] = np.flatnonzero(confident)
    return Points(match.positions, classes)


def _collect_examples(
    labelled: Sequence[Points], others: Sequence[Points], model: IdentityModel, general: Recognizer
) -> list[Points]:
    matches = [match_volume(volume, model) for volume in embed_volumes(labelled, general)]
    wanted = max(MIN_EXAMPLES - len(matches), 0)
    matches += find_good_matches(embed_volumes(others[:wanted], general), model)
    return [_as_example(match) for match in matches]


def _initialise_recognizer(
    model: IdentityModel, general: Recognizer, settings: RecognizerSettings
) -> Recognizer:
    recognizer = Recognizer.from_settings(settings, np.arange(len(model)))
    design = RecognizerDesign.model_fields.keys() - {"s"}
    same = all(getattr(settings, key) == getattr(general.settings, key) for key in design)
    if same and settings.training.pretrained:
        recognizer.network.load_state_dict(general.network.state_dict())
        recognizer.classes.data[:-1] = torch.from_numpy(model.vectors)
    return recognizer


def train_on_animal(
    training: Sequence[Points],
    validation: Sequence[Points],
    unlabelled: Sequence[Points],
    general: Recognizer,
    settings: RecognizerSettings,
    context: TrainingContext,
) -> tuple[Recognizer, AnimalModel]:
    """Train from `general`, a recognizer that has not seen this animal, and model the animal.

    The validation volumes are kept from the network's training, but the animal's model uses them.
    """
    ids = learnable_ids(training, settings.training.min_presence)
    training, validation = (
        [Points(v.positions, np.where(np.isin(v.ids, ids), v.ids, UNKNOWN)) for v in volumes]
        for volumes in (training, validation)
    )
    rng = np.random.default_rng(context.seed)
    sample = LearningSample.draw([*training, *validation, *unlabelled], rng)
    if not settings.adapt:
        sample = LearningSample(sample.labelled, [])
    animal = learn_animal(sample, general, rng)
    if sample.has_single_labelled_volume:  # learning may have moved some of its labels
        training, sample = animal.labelled, replace(sample, labelled=animal.labelled)
    model = animal.identities

    torch.manual_seed(context.seed)
    recognizer = _initialise_recognizer(model, general, settings)
    without_ids = [points for points in sample.others if not points.labels]
    examples = _collect_examples(training, without_ids, model, general)
    scored = [Points(v.positions, find_columns(v.ids, model.ids)) for v in validation]
    fit_recognizer(recognizer, examples, scored, context, layout=model.shape.mean)

    model = replace(model, vectors=recognizer.references().vectors[:-1])
    recognizer.keep_classes(model.ids)
    return recognizer, fit_animal(model, sample, recognizer, rng)
