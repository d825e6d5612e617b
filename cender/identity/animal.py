"""Learning one animal from its volumes, with labels or without, and identifying its neurons."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array, Points
from cender.identity.adaptation import census_of_one, refined
from cender.identity.assignment import Identities
from cender.identity.census import ABSENT, Census, clouds_of, columns_of
from cender.identity.decision import decide
from cender.identity.drift import drifts
from cender.identity.matching import match_volume
from cender.identity.module import Recognizer
from cender.identity.targets import targets_of
from cender.identity.template import LEAST_FULLNESS, choose_template, usual_size

# Volumes in each round of learning: from one volume, and from a census that is nearly right.
FIRST_ROUNDS, LATER_ROUNDS = (40, 80, 120, 120, 120, 250), (120, 120, 250)
MOST_LABELLED, MOST_OTHERS = 200, 600  # volumes learned from, so that time and memory are bounded
SAME_ANIMAL = 0.47  # of the usual fit; other animals reach about 0.38, and the same at least 0.55
VOLUMES_AT_ONCE = 400


@dataclass(frozen=True)
class Sample:
    """The volumes to learn from."""

    labelled: list[Points]
    others: list[Points]

    @classmethod
    def of(cls, volumes: Sequence[Points], rng: np.random.Generator) -> "Sample":
        drawn = [volumes[index] for index in rng.permutation(len(volumes))]
        drawn.sort(key=lambda points: -points.labels)
        count = min(sum(points.labels > 0 for points in drawn), MOST_LABELLED)
        least = LEAST_FULLNESS * usual_size(volumes)
        others = [points for points in drawn[count:] if len(points) >= least]
        return cls(drawn[:count], others[:MOST_OTHERS])


@dataclass(frozen=True)
class Animal:
    census: Census
    labelled: list[Points]  # kept, so that adapting to other volumes cannot move the ids
    volumes: int  # how many it was learned from


def first_volume(sample: Sample, recognizer: Recognizer) -> Points:
    """A well-filled volume to start from. The rounds that follow make up for what it lacks."""
    volumes = [*sample.labelled, *sample.others]
    usual = usual_size(volumes)
    for points in sample.labelled:
        if len(points) >= 0.9 * usual and points.labels >= 0.25 * len(points):
            return points
    volumes = [points for points in volumes if 0.8 <= len(points) / usual <= 1.3]
    return volumes[choose_template([points.without_ids() for points in volumes], recognizer)]


def adapted(
    census: Census,
    sample: Sample,
    recognizer: Recognizer,
    rng: np.random.Generator,
    rounds: Sequence[int] = LATER_ROUNDS,
) -> Animal:
    labelled, others = (clouds_of(part, recognizer) for part in (sample.labelled, sample.others))
    census = refined(census, labelled, others, rounds, recognizer.settings.discover, rng)
    return Animal(census, sample.labelled, len(labelled) + len(others))


def learn_animal(
    sample: Sample, recognizer: Recognizer, rng: np.random.Generator, first: Points | None = None
) -> Animal:
    first = first or first_volume(sample, recognizer)
    if not recognizer.settings.adapt:
        sample = Sample(sample.labelled, [] if sample.labelled else [first])
    census = census_of_one(clouds_of([first], recognizer)[0])
    return adapted(census, sample, recognizer, rng, FIRST_ROUNDS)


def adapted_to(
    animal: Animal, sample: Sample, recognizer: Recognizer, rng: np.random.Generator
) -> Animal | None:
    """A model's animal, revised on new volumes; None if those seem to be of another animal."""
    volumes, census = [*sample.others, *sample.labelled], animal.census
    clouds = clouds_of([points.without_ids() for points in volumes[:30]], recognizer)
    if np.median([match_volume(c, census).fit for c in clouds]) < SAME_ANIMAL * census.usual_fit:
        return None
    # A census from many volumes has nothing to gain from a few, unless they bring new ids.
    too_few = 2 * len(volumes) < animal.volumes
    known = all(np.isin(v.ids, [UNKNOWN, *census.ids]).all() for v in sample.labelled)
    if known and (too_few or not recognizer.settings.adapt):
        return animal
    both = Sample([*animal.labelled, *sample.labelled], sample.others)
    rounds = FIRST_ROUNDS if animal.volumes < 20 else LATER_ROUNDS
    return adapted(census, both, recognizer, rng, rounds)


def contradicts(animal: Animal, labelled: Sequence[Points], recognizer: Recognizer) -> bool:
    """Whether most of the volumes' ids sit on other neurons than the animal's do."""
    census, agreeing = animal.census, []
    for cloud in clouds_of(labelled[:10], recognizer):
        columns, rows = (
            columns_of(cloud.ids, census.ids),
            match_volume(cloud.without_ids(), census).rows,
        )
        agreeing += [rows[columns[row]] == row for row in np.flatnonzero(columns != ABSENT)]
    return len(agreeing) >= 10 and sum(agreeing) < len(agreeing) / 2


def numbered(census: Census, first_free_id: int) -> Array:
    """The census's ids, with new ones along the body for the identities that have none."""
    ids, along = census.ids.copy(), np.argsort(census.shape.mean[:, 0], kind="stable")
    unnamed = along[ids[along] == UNKNOWN]
    ids[unnamed] = first_free_id + np.arange(len(unnamed))
    return ids


def identify(
    volumes: Sequence[Points],
    times: Array | None,
    animal: Animal,
    ids: Array,
    recognizer: Recognizer,
) -> Iterator[Identities]:
    """Give out `ids`, one for each identity of the census. `times` must increase."""
    census = animal.census
    examples = [
        (match_volume(cloud.without_ids(), census), cloud.ids)
        for cloud in clouds_of(animal.labelled, recognizer)
    ]
    targets = targets_of(census, examples)
    stretches = np.array_split(np.arange(len(volumes)), -(-len(volumes) // VOLUMES_AT_ONCE))
    with progress(None, "Identifying", total=len(volumes)) as bar:
        for stretch in stretches:
            matches = []
            for cloud in clouds_of([volumes[index] for index in stretch], recognizer):
                matches.append(match_volume(cloud, census))
                bar.update()
            offsets = np.zeros((len(matches), 1, 3))
            if times is not None:
                offsets = drifts(matches, times[stretch], census)
            for match, drift in zip(matches, offsets, strict=True):
                yield decide(match, drift, census, targets, ids)
