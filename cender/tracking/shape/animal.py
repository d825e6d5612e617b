"""Learning one animal from its volumes, with labels or without, and identifying its neurons."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array, Points
from cender.tracking.base import Identities
from cender.tracking.recognizer.module import Recognizer
from cender.tracking.sampling import MIN_FULLNESS, typical_size
from cender.tracking.shape.deciding import IdPriors, decide_ids, estimate_drift, estimate_priors
from cender.tracking.shape.fitting import model_from_volume, refine_identities
from cender.tracking.shape.gaussian import ShapeModel
from cender.tracking.shape.identities import ABSENT, IdentityModel, embed_volumes, find_columns
from cender.tracking.shape.labels import name_identities
from cender.tracking.shape.matching import match_volume

# Volumes in each round of learning: from one volume, and from a model that is nearly right.
FIRST_ROUNDS, LATER_ROUNDS = (40, 80, 120, 120, 120, 250), (120, 120, 250)
MAX_LABELLED, MAX_OTHERS = 200, 600  # volumes learned from, so that time and memory are bounded
MIN_SAME_ANIMAL_FIT = 0.47  # of `usual_fit`; other animals reach about 0.38, the same one 0.55
MIN_LABELLED_SHARE = 0.25  # of a volume's neurons, for it to count as a labelled volume
MIN_CHECKING_VOLUMES = 20  # unlabelled ones, to check a single labelled volume against
VOLUMES_PER_CHUNK = 400
IDENTITY_ARRAYS = ["ids", "vectors", "lone_offsets", "lone_vectors"]
SHAPE_FIELDS = [field.name for field in fields(ShapeModel)]


@dataclass(frozen=True)
class LearningSample:
    """The volumes to learn from."""

    labelled: list[Points]
    others: list[Points]

    @classmethod
    def draw(cls, volumes: Sequence[Points], rng: np.random.Generator) -> "LearningSample":
        drawn = [volumes[index] for index in rng.permutation(len(volumes))]
        drawn.sort(key=lambda points: -points.labels)
        count = min(sum(points.labels > 0 for points in drawn), MAX_LABELLED)
        min_size = MIN_FULLNESS * typical_size(volumes)
        others = [points for points in drawn[count:] if len(points) >= min_size]
        return cls(drawn[:count], others[:MAX_OTHERS])

    @property
    def has_single_labelled_volume(self) -> bool:
        """Whether only the unlabelled volumes can check the labels. A few clicks need no check."""
        if len(self.labelled) != 1 or len(self.others) < MIN_CHECKING_VOLUMES:
            return False
        return self.labelled[0].labels >= MIN_LABELLED_SHARE * len(self.labelled[0])


@dataclass(frozen=True)
class AnimalModel:
    identities: IdentityModel
    labelled: list[Points]  # kept, so that adapting to other volumes cannot move the ids
    volumes: int  # how many it was learned from


def choose_first_volume(sample: LearningSample, recognizer: Recognizer) -> Points:
    """Choose a well-filled volume to start from. Later rounds make up for what it lacks."""
    volumes = [*sample.labelled, *sample.others]
    typical = typical_size(volumes)
    for points in sample.labelled:
        if len(points) >= 0.9 * typical and points.labels >= MIN_LABELLED_SHARE * len(points):
            return points
    volumes = [points for points in volumes if 0.8 <= len(points) / typical <= 1.3]
    return volumes[recognizer.choose_template([points.without_ids() for points in volumes])]


def fit_animal(
    model: IdentityModel,
    sample: LearningSample,
    recognizer: Recognizer,
    rng: np.random.Generator,
    rounds: Sequence[int] = LATER_ROUNDS,
) -> AnimalModel:
    labelled = embed_volumes(sample.labelled, recognizer)
    others = embed_volumes(sample.others, recognizer)
    model = refine_identities(model, labelled, others, rounds, recognizer.settings.discover, rng)
    return AnimalModel(model, sample.labelled, len(labelled) + len(others))


def _learn_then_name(
    sample: LearningSample, recognizer: Recognizer, rng: np.random.Generator, first: Points | None
) -> AnimalModel:
    """Learn the identities without the one labelled volume, so that its flaws do not shape them."""
    (points,), first = sample.labelled, first.without_ids() if first else None
    model = learn_animal(replace(sample, labelled=[]), recognizer, rng, first).identities
    match = match_volume(embed_volumes([points.without_ids()], recognizer)[0], model)
    fitted_to = min(len(sample.others), FIRST_ROUNDS[-1])
    model, ids = name_identities(model, match, points.ids, fitted_to)
    return fit_animal(model, replace(sample, labelled=[replace(points, ids=ids)]), recognizer, rng)


def learn_animal(
    sample: LearningSample,
    recognizer: Recognizer,
    rng: np.random.Generator,
    first: Points | None = None,
) -> AnimalModel:
    if recognizer.settings.adapt and sample.has_single_labelled_volume:
        return _learn_then_name(sample, recognizer, rng, first)
    first = first or choose_first_volume(sample, recognizer)
    if not recognizer.settings.adapt:
        sample = LearningSample(sample.labelled, [] if sample.labelled else [first])
    model = model_from_volume(embed_volumes([first], recognizer)[0])
    return fit_animal(model, sample, recognizer, rng, FIRST_ROUNDS)


def adapt_animal(
    animal: AnimalModel, sample: LearningSample, recognizer: Recognizer, rng: np.random.Generator
) -> AnimalModel | None:
    """Revise a trained animal on new volumes. Return None if they seem to show another animal."""
    volumes, model = [*sample.others, *sample.labelled], animal.identities
    embedded = embed_volumes([points.without_ids() for points in volumes[:30]], recognizer)
    fit = np.median([match_volume(volume, model).fit for volume in embedded])
    if fit < MIN_SAME_ANIMAL_FIT * model.usual_fit:
        return None
    # A model learned from many volumes has nothing to gain from a few, unless they bring new ids.
    too_few = 2 * len(volumes) < animal.volumes
    known = all(np.isin(v.ids, [UNKNOWN, *model.ids]).all() for v in sample.labelled)
    if known and (too_few or not recognizer.settings.adapt):
        return animal
    both = LearningSample([*animal.labelled, *sample.labelled], sample.others)
    rounds = FIRST_ROUNDS if animal.volumes < 20 else LATER_ROUNDS
    return fit_animal(model, both, recognizer, rng, rounds)


def has_conflicting_ids(
    animal: AnimalModel, labelled: Sequence[Points], recognizer: Recognizer
) -> bool:
    """Whether most of the volumes' ids sit on other neurons than the animal's do."""
    model, agreeing = animal.identities, []
    for volume in embed_volumes(labelled[:10], recognizer):
        columns = find_columns(volume.ids, model.ids)
        rows = match_volume(volume.without_ids(), model).rows
        agreeing += [rows[columns[row]] == row for row in np.flatnonzero(columns != ABSENT)]
    return len(agreeing) >= 10 and sum(agreeing) < len(agreeing) / 2


def number_identities(model: IdentityModel, first_free_id: int) -> Array:
    """Return the model's ids, with new ones along the body for the identities that have none."""
    ids, along = model.ids.copy(), np.argsort(model.shape.mean[:, 0], kind="stable")
    unnamed = along[ids[along] == UNKNOWN]
    ids[unnamed] = first_free_id + np.arange(len(unnamed))
    return ids


def _learn_priors(animal: AnimalModel, recognizer: Recognizer) -> IdPriors:
    examples = [
        (match_volume(volume.without_ids(), animal.identities), volume.ids)
        for volume in embed_volumes(animal.labelled, recognizer)
    ]
    return estimate_priors(animal.identities, examples)


def build_identifier(
    animal: AnimalModel, ids: Array, recognizer: Recognizer
) -> Callable[[Points], Identities]:
    """Return a function that gives out `ids` in one volume, without knowing the others."""
    model, priors = animal.identities, _learn_priors(animal, recognizer)

    def identify(points: Points) -> Identities:
        match = match_volume(embed_volumes([points], recognizer)[0], model)
        return decide_ids(match, np.zeros(3), model, priors, ids)

    return identify


def identify_volumes(
    volumes: Sequence[Points],
    times: Array | None,
    animal: AnimalModel,
    ids: Array,
    recognizer: Recognizer,
) -> Iterator[Identities]:
    """Give out `ids`, one for each identity of the animal. `times` must increase."""
    model, priors = animal.identities, _learn_priors(animal, recognizer)
    chunks = np.array_split(np.arange(len(volumes)), -(-len(volumes) // VOLUMES_PER_CHUNK))
    with progress(None, "Identifying", total=len(volumes)) as bar:
        for chunk in chunks:
            matches = []
            for volume in embed_volumes([volumes[index] for index in chunk], recognizer):
                matches.append(match_volume(volume, model))
                bar.update()
            offsets = np.zeros((len(matches), 1, 3))
            if times is not None:
                offsets = estimate_drift(matches, times[chunk], model)
            for match, drift in zip(matches, offsets, strict=True):
                yield decide_ids(match, drift, model, priors, ids)


def identities_to_arrays(model: IdentityModel) -> dict[str, Array]:
    return {
        **{name: getattr(model, name) for name in IDENTITY_ARRAYS},
        **{name: getattr(model.shape, name) for name in SHAPE_FIELDS},
        "usual_fit": np.array(model.usual_fit, np.float64),
    }


def identities_from_arrays(arrays: Mapping[str, Array]) -> IdentityModel:
    shape = ShapeModel(*(arrays[name] for name in SHAPE_FIELDS))
    stored = {name: arrays[name] for name in IDENTITY_ARRAYS}
    return IdentityModel(shape=shape, usual_fit=float(arrays["usual_fit"]), **stored)


def animal_to_tensors(animal: AnimalModel) -> dict[str, Tensor]:
    labelled = animal.labelled
    arrays = {
        **identities_to_arrays(animal.identities),
        "volumes": animal.volumes,
        "labelled_sizes": [len(points) for points in labelled],
        "labelled_positions": np.vstack([points.positions for points in labelled]),
        "labelled_ids": np.concatenate([points.ids for points in labelled]),
    }
    return {name: torch.from_numpy(np.array(array)) for name, array in arrays.items()}


def animal_from_tensors(tensors: dict[str, Tensor]) -> AnimalModel:
    arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
    ends = np.cumsum(arrays["labelled_sizes"])[:-1]
    positions, ids = (np.split(arrays[f"labelled_{name}"], ends) for name in ("positions", "ids"))
    labelled = list(map(Points, positions, ids))
    return AnimalModel(identities_from_arrays(arrays), labelled, int(arrays["volumes"]))
