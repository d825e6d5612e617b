"""Training for the shape model: the network learns every identity of the census."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from cender.core.types import UNKNOWN, Points
from cender.identity.adaptation import well_matched
from cender.identity.animal import Animal, Sample, adapted, learn_animal
from cender.identity.census import Census, clouds_of, columns_of
from cender.identity.matching import Match, match_volume
from cender.identity.module import Recognizer
from cender.identity.roster import SURE
from cender.identity.settings import RecognizerDesign, TrackerSettings
from cender.identity.training import fit_recognizer, learnable_ids
from cender.training.fit import Workspace

LEAST_EXAMPLES = 30  # with fewer labelled volumes, well-matched unlabelled ones make up the number


def _as_example(match: Match) -> Points:
    """The volume in the census's heading, with each sure neuron's identity as its id."""
    classes, sure = np.full(len(match.positions), UNKNOWN), match.probability >= SURE
    classes[match.rows[sure]] = np.flatnonzero(sure)
    return Points(match.positions, classes)


def _examples(
    labelled: Sequence[Points], others: Sequence[Points], census: Census, recognizer: Recognizer
) -> list[Points]:
    matches = [match_volume(cloud, census) for cloud in clouds_of(labelled, recognizer)]
    wanted = max(LEAST_EXAMPLES - len(matches), 0)
    matches += well_matched(clouds_of(others[:wanted], recognizer), census).values()
    return [_as_example(match) for match in matches]


def _starting_point(census: Census, general: Recognizer, settings: TrackerSettings) -> Recognizer:
    recognizer = Recognizer(settings, np.arange(len(census)))
    design = RecognizerDesign.model_fields.keys() - {"s"}
    same = all(getattr(settings, key) == getattr(general.settings, key) for key in design)
    if same and settings.training.pretrained:
        recognizer.network.load_state_dict(general.network.state_dict())
        recognizer.classes.data[:-1] = torch.from_numpy(census.vectors)
    return recognizer


def train_on_animal(
    training: Sequence[Points],
    validation: Sequence[Points],
    unlabelled: Sequence[Points],
    general: Recognizer,
    settings: TrackerSettings,
    workspace: Workspace,
) -> tuple[Recognizer, Animal]:
    """`general` has not seen this animal. It gives the first census, and the first weights.

    The validation volumes are kept from the network's training, but the census uses them.
    """
    ids = learnable_ids(training, settings.training.min_presence)
    training, validation = (
        [Points(v.positions, np.where(np.isin(v.ids, ids), v.ids, UNKNOWN)) for v in volumes]
        for volumes in (training, validation)
    )
    rng = np.random.default_rng(workspace.seed)
    sample = Sample.of([*training, *validation, *unlabelled], rng)
    if not settings.adapt:
        sample = Sample(sample.labelled, [])
    census = learn_animal(sample, general, rng).census

    torch.manual_seed(workspace.seed)
    recognizer = _starting_point(census, general, settings)
    examples = _examples(training, [v for v in sample.others if not v.labels], census, general)
    scored = [Points(v.positions, columns_of(v.ids, census.ids)) for v in validation]
    fit_recognizer(recognizer, examples, scored, workspace, layout=census.shape.mean)

    census = replace(census, vectors=recognizer.references().vectors[:-1])
    recognizer.keep_classes(census.ids)
    return recognizer, adapted(census, sample, recognizer, rng)
