"""Learning one animal from its volumes, with labels or without, and identifying its neurons."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array, Points
from cender.tracking.base import Identities
from cender.tracking.recognizer.module import Recognizer
from cender.tracking.recognizer.template import choose_template
from cender.tracking.sampling import MIN_FULLNESS, typical_size
from cender.tracking.shape.deciding import decide_ids, estimate_drift, estimate_priors
from cender.tracking.shape.fitting import model_from_volume, refine_identities
from cender.tracking.shape.gaussian import ShapeModel
from cender.tracking.shape.identities import ABSENT, IdentityModel, embed_volumes, find_columns
from cender.tracking.shape.matching import match_volume

# Volumes in each round of learning: from one volume, and from a census that is nearly right.
FIRST_ROUNDS, LATER_ROUNDS = (40, 80, 120, 120, 120, 250), (120, 120, 250)
MAX_LABELLED, MAX_OTHERS = 200, 600  # volumes learned from, so that time and memory are bounded
MIN_SAME_ANIMAL_FIT = (
    0.47  # of the usual fit; other animals reach about 0.38, and the same at least 0.55
)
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
        least = MIN_FULLNESS * typical_size(volumes)
        others = [points for points in drawn[count:] if len(points) >= least]
        return cls(drawn[:count], others[:MAX_OTHERS])


@dataclass(frozen=True)
class AnimalModel:
    identities: IdentityModel
    labelled: list[Points]  # kept, so that adapting to other volumes cannot move the ids
    volumes: int  # how many it was learned from


def choose_first_volume(sample: LearningSample, recognizer: Recognizer) -> Points:
    """A well-filled volume to start from. The rounds that follow make up for what it lacks."""
    volumes = [*sample.labelled, *sample.others]
    usual = typical_size(volumes)
    for points in sample.labelled:
        if len(points) >= 0.9 * usual and points.labels >= 0.25 * len(points):
            return points
    volumes = [points for points in volumes if 0.8 <= len(points) / usual <= 1.3]
    return volumes[choose_template([points.without_ids() for points in volumes], recognizer)]


def fit_animal(
    census: IdentityModel,
    sample: LearningSample,
    recognizer: Recognizer,
    rng: np.random.Generator,
    rounds: Sequence[int] = LATER_ROUNDS,
) -> AnimalModel:
    labelled, others = (
        embed_volumes(part, recognizer) for part in (sample.labelled, sample.others)
    )
    census = refine_identities(census, labelled, others, rounds, recognizer.settings.discover, rng)
    return AnimalModel(census, sample.labelled, len(labelled) + len(others))


def learn_animal(
    sample: LearningSample,
    recognizer: Recognizer,
    rng: np.random.Generator,
    first: Points | None = None,
) -> AnimalModel:
    first = first or choose_first_volume(sample, recognizer)
    if not recognizer.settings.adapt:
        sample = LearningSample(sample.labelled, [] if sample.labelled else [first])
    census = model_from_volume(embed_volumes([first], recognizer)[0])
    return fit_animal(census, sample, recognizer, rng, FIRST_ROUNDS)


def adapt_animal(
    animal: AnimalModel, sample: LearningSample, recognizer: Recognizer, rng: np.random.Generator
) -> AnimalModel | None:
    """A model's animal, revised on new volumes; None if those seem to be of another animal."""
    volumes, census = [*sample.others, *sample.labelled], animal.identities
    clouds = embed_volumes([points.without_ids() for points in volumes[:30]], recognizer)
    if (
        np.median([match_volume(c, census).fit for c in clouds])
        < MIN_SAME_ANIMAL_FIT * census.usual_fit
    ):
        return None
    # A census from many volumes has nothing to gain from a few, unless they bring new ids.
    too_few = 2 * len(volumes) < animal.volumes
    known = all(np.isin(v.ids, [UNKNOWN, *census.ids]).all() for v in sample.labelled)
    if known and (too_few or not recognizer.settings.adapt):
        return animal
    both = LearningSample([*animal.labelled, *sample.labelled], sample.others)
    rounds = FIRST_ROUNDS if animal.volumes < 20 else LATER_ROUNDS
    return fit_animal(census, both, recognizer, rng, rounds)


def has_conflicting_ids(
    animal: AnimalModel, labelled: Sequence[Points], recognizer: Recognizer
) -> bool:
    """Whether most of the volumes' ids sit on other neurons than the animal's do."""
    census, agreeing = animal.identities, []
    for cloud in embed_volumes(labelled[:10], recognizer):
        columns, rows = (
            find_columns(cloud.ids, census.ids),
            match_volume(cloud.without_ids(), census).rows,
        )
        agreeing += [rows[columns[row]] == row for row in np.flatnonzero(columns != ABSENT)]
    return len(agreeing) >= 10 and sum(agreeing) < len(agreeing) / 2


def number_identities(census: IdentityModel, first_free_id: int) -> Array:
    """The census's ids, with new ones along the body for the identities that have none."""
    ids, along = census.ids.copy(), np.argsort(census.shape.mean[:, 0], kind="stable")
    unnamed = along[ids[along] == UNKNOWN]
    ids[unnamed] = first_free_id + np.arange(len(unnamed))
    return ids


def identify_volumes(
    volumes: Sequence[Points],
    times: Array | None,
    animal: AnimalModel,
    ids: Array,
    recognizer: Recognizer,
) -> Iterator[Identities]:
    """Give out `ids`, one for each identity of the census. `times` must increase."""
    census = animal.identities
    examples = [
        (match_volume(cloud.without_ids(), census), cloud.ids)
        for cloud in embed_volumes(animal.labelled, recognizer)
    ]
    targets = estimate_priors(census, examples)
    stretches = np.array_split(np.arange(len(volumes)), -(-len(volumes) // VOLUMES_PER_CHUNK))
    with progress(None, "Identifying", total=len(volumes)) as bar:
        for stretch in stretches:
            matches = []
            for cloud in embed_volumes([volumes[index] for index in stretch], recognizer):
                matches.append(match_volume(cloud, census))
                bar.update()
            offsets = np.zeros((len(matches), 1, 3))
            if times is not None:
                offsets = estimate_drift(matches, times[stretch], census)
            for match, drift in zip(matches, offsets, strict=True):
                yield decide_ids(match, drift, census, targets, ids)


def animal_to_tensors(animal: AnimalModel) -> dict[str, Tensor]:
    census, labelled = animal.identities, animal.labelled
    arrays = {
        **{name: getattr(census, name) for name in IDENTITY_ARRAYS},
        **{name: getattr(census.shape, name) for name in SHAPE_FIELDS},
        "usual_fit": np.float64(census.usual_fit),
        "volumes": animal.volumes,
        "labelled_sizes": [len(points) for points in labelled],
        "labelled_positions": np.vstack([points.positions for points in labelled]),
        "labelled_ids": np.concatenate([points.ids for points in labelled]),
    }
    return {name: torch.from_numpy(np.array(array)) for name, array in arrays.items()}


def animal_from_tensors(tensors: dict[str, Tensor]) -> AnimalModel:
    arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
    shape = ShapeModel(*(arrays[name] for name in SHAPE_FIELDS))
    census = IdentityModel(
        shape=shape,
        usual_fit=float(arrays["usual_fit"]),
        **{name: arrays[name] for name in IDENTITY_ARRAYS},
    )
    ends = np.cumsum(arrays["labelled_sizes"])[:-1]
    positions, ids = (np.split(arrays[f"labelled_{name}"], ends) for name in ("positions", "ids"))
    return AnimalModel(census, list(map(Points, positions, ids)), int(arrays["volumes"]))
