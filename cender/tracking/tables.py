"""Giving ids to the rows of a table, by any tracker, with or without a person's edits."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from cender.core.edits import Edits
from cender.core.progress import showing_progress
from cender.core.results import Results
from cender.core.steps import StepContext, Tables, arrays_to_tables
from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.assignment import match_ids
from cender.io.tables import NeuronTables, rows_by_volume
from cender.tracking.base import Identities, Tracker, TrackingInput, Volumes, check_answers
from cender.tracking.consensus import CONFIDENT
from cender.tracking.edits import EditedTables, apply_edits, are_misplaced, rows_to_neurons
from cender.tracking.quality import fill_gaps, fill_gaps_and_score

PLAUSIBLE_SPACING = (1.5, 9.0)  # µm between a nucleus and its nearest neighbour
HINT_VOLUMES = 40  # whose confident guesses tell the tracker what each id means
MIN_CHANGED_IDS = 10  # before labels are suspected of being numbered in another way

log = logging.getLogger(__name__)


def warn_of_odd_spacing(volumes: Sequence[Points]) -> None:
    positions = max(volumes, key=len).positions
    if len(positions) < 20:
        return
    spacing = np.median(KDTree(positions).query(positions, 2)[0][:, 1])
    if not PLAUSIBLE_SPACING[0] <= spacing <= PLAUSIBLE_SPACING[1]:
        log.warning("Neurons are %.2g apart, where 3 to 5 µm is usual. Are x, y, z in µm?", spacing)


def _renumber(answers: Sequence[Identities], input: TrackingInput) -> list[Identities]:
    """Give each track the given id that it carries most often, and the other tracks free numbers.

    An id that the input gives to a neuron stays there, whatever its track says.
    """
    volumes, hints = input.volumes.values(), (input.hints or input.volumes).values()
    tracks, labels = (np.concatenate([volume.ids for volume in part]) for part in (answers, hints))
    matched, free_ids = match_ids(tracks, labels) | {UNKNOWN: UNKNOWN}, count(labels.max() + 1)
    found, rows = np.unique(tracks, return_inverse=True)
    new_ids = np.array([matched[id] if id in matched else next(free_ids) for id in found.tolist()])
    by_volume = np.split(new_ids[rows], np.cumsum([len(points) for points in volumes])[:-1])
    results = []
    for ids, answer, points in zip(by_volume, answers, volumes, strict=True):
        results.append(result := Identities.given(points.ids))
        free = (points.ids == UNKNOWN) & (ids != UNKNOWN) & ~np.isin(ids, points.ids)
        result.ids[free], result.confidence[free] = ids[free], answer.confidence[free]
    return results


def identify_rows(
    tables: NeuronTables,
    tracker: Tracker,
    device: torch.device,
    seed: int,
    hints: Volumes | None = None,
    learned: Mapping[str, Array] | None = None,
) -> Identities:
    """Return the tracker's answer for each row. `hints` and `learned` are as in `TrackingInput`."""
    result = Identities.given(tables.neurons["id"].to_numpy(np.int64))
    if not (volumes := tables.with_ellipsoids()):
        return result
    if tracker.expects_head and not learned:
        warn_of_odd_spacing(list(volumes.values()))
    input = TrackingInput(volumes, hints, "t" in tables.neurons, device, seed, learned)
    answers = check_answers(tracker, tracker.identify(input), volumes)
    if not (tracker.keeps_given_ids or learned):
        answers = _renumber(answers, input)
    for rows, answer in zip(rows_by_volume(tables.neurons).values(), answers, strict=True):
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
    """Give ids, fill gaps and score the volumes. `length` counts empty volumes too.

    When `retracking` unedited results, their ids stay only as confident as they were.
    """
    settings = tracker.settings
    if not settings.anchors:
        tables = replace(tables, neurons=tables.neurons.assign(id=UNKNOWN))
    ids = tables.neurons["id"].to_numpy(np.int64, copy=True)
    given = ids != UNKNOWN
    confidence = np.where(given, 1.0, np.nan)
    if retracking:
        confidence[given] = pd.to_numeric(tables.neurons["confidence"][given]).fillna(1)
    if given.any():
        log.info(
            "%d of the %d neurons already have ids, and keep them; tracker.anchors=false would "
            "give them anew.",
            given.sum(),
            len(ids),
        )
    # The matrices are so small that more threads only get in each other's way.
    with threadpool_limits(1, "blas"):
        answers = identify_rows(tables, tracker, device, seed)
        confident = ~given & (answers.confidence >= settings.min_confidence)
        ids[confident] = answers.ids[confident]
        confidence[confident] = answers.confidence[confident]
        final = Identities(ids, confidence)
        results = fill_gaps_and_score(tables, final, tracker.labelled, settings, length)
    return replace(results, ids_from=tracker.ids_from)


def track_step(tables: NeuronTables, tracker: Tracker, seed: int, context: StepContext) -> Tables:
    """Run `track_table` as one step of a recording's run."""
    return track_table(tables, tracker, context.device, seed, len(context.recording)).tables()


def learn_ids_step(
    sample: NeuronTables, tracker: Tracker, seed: int, context: StepContext
) -> Tables:
    """Return what the tracker learns from the sample, or nothing if it needs every volume."""
    if not (volumes := sample.with_ellipsoids()):
        return {}
    with threadpool_limits(1, "blas"):
        learned = tracker.learn(TrackingInput(volumes, device=context.device, seed=seed))
    if learned and tracker.expects_head:
        warn_of_odd_spacing(list(volumes.values()))
    return arrays_to_tables(learned or {})


def track_section_step(
    tables: NeuronTables,
    tracker: Tracker,
    learned: Mapping[str, Array],
    seed: int,
    context: StepContext,
) -> Tables:
    """Give ids to some of a recording's detections, and fill their gaps."""
    settings, filled = tracker.settings, None
    with threadpool_limits(1, "blas"), showing_progress(False):
        answer = identify_rows(tables, tracker, context.device, seed, None, learned)
        doubtful = ~(answer.confidence >= settings.min_confidence)
        answer.ids[doubtful], answer.confidence[doubtful] = UNKNOWN, np.nan
        if settings.fill:
            answer, filled = fill_gaps(tables.neurons, answer, np.zeros(len(doubtful), bool))
    for _ in range(tables.neurons["t"].nunique()):
        context.advance()
    tracked = tables.with_identities(answer.ids, answer.confidence)
    return Results(**vars(tracked), filled=filled).tables()


def _with_ids(edited: EditedTables, ids: Array) -> NeuronTables:
    return replace(edited.tables, neurons=edited.tables.neurons.assign(id=ids))


def _warn_of_other_numbering(edited: EditedTables) -> None:
    neurons = edited.tables.neurons
    guessed = neurons["t"].isin(neurons["t"][edited.fixed]) & (edited.earlier_ids != UNKNOWN)
    changed = (guessed & edited.fixed & (neurons["id"] != edited.earlier_ids)).sum()
    if changed >= MIN_CHANGED_IDS and 2 * changed > guessed.sum():
        log.warning(
            "The labels change most ids in their volumes. If they are numbered in another way "
            "than the results, add tracker.anchors=false to number every volume as they do."
        )


def _warn_if_misplaced(neurons: pd.DataFrame, edits: Edits) -> None:
    rows = rows_by_volume(neurons)
    if are_misplaced(lambda t: rows_to_neurons(neurons.iloc[rows.get(t, [])]), edits):
        log.warning(
            "Most of the labels lie on no neuron of the input, and are added as new ones. Check "
            "that they belong to this recording, and that t counts from 0."
        )


def _mask(identities: Identities, kept: Array) -> Identities:
    return Identities(np.where(kept, identities.ids, UNKNOWN), identities.confidence)


def _merge_by_priority(t: Array, *sources: Identities) -> Identities:
    """Let each source in turn fill the neurons without an id, with ids that their volume lacks."""
    result = Identities.given(np.full(len(t), UNKNOWN))
    for source in sources:
        asked, taken = (pd.MultiIndex.from_arrays([t, ids.ids]) for ids in (source, result))
        free = (result.ids == UNKNOWN) & (source.ids != UNKNOWN) & ~asked.isin(taken)
        result.ids[free], result.confidence[free] = source.ids[free], source.confidence[free]
    return result


def _choose_hint_ids(t: Array, given: Identities, guesses: Identities) -> Array:
    """Choose ids to learn from: the confident ones of edited volumes and of each stretch's best.

    The given ids alone would not do. A corrected id would be learned as the id of the neuron that
    the tracker confuses it with, and the mistake would spread to every other volume.
    """
    confident = _merge_by_priority(t, given, _mask(guesses, guesses.confidence >= CONFIDENT))
    quality = pd.Series(confident.confidence).groupby(t).sum()
    best = quality.groupby(np.arange(len(quality)) * HINT_VOLUMES // len(quality)).idxmax()
    return np.where(np.isin(t, np.union1d(best, t[given.ids != UNKNOWN])), confident.ids, UNKNOWN)


def track_with_edits(
    tables: NeuronTables,
    edits: Edits,
    tracker: Tracker,
    device: torch.device,
    seed: int,
    length: int | None = None,
) -> Results:
    """Track after a person's edits. Of cender's earlier ids, only those that they touch change."""
    settings, edited = tracker.settings, apply_edits(tables, edits)
    _warn_if_misplaced(tables.neurons, edits)
    neurons, fixed = edited.tables.neurons, edited.fixed
    t, ids = neurons["t"].to_numpy(), neurons["id"].to_numpy(np.int64)
    was_tracked = settings.anchors and "confidence" in tables.neurons
    if settings.anchors and not was_tracked:  # then any ids in the input are a person's too
        fixed = fixed | (ids != UNKNOWN) & (ids == edited.earlier_ids)
    given = Identities.given(np.where(fixed, ids, UNKNOWN))
    guessed = Identities(ids, neurons["confidence"].fillna(1).to_numpy(float))
    guesses, labelled = _mask(guessed, ~fixed & was_tracked), _with_ids(edited, given.ids)
    log.info("The labels give %d id(s) in %d volume(s).", (given.ids != UNKNOWN).sum(), len(edits))

    with threadpool_limits(1, "blas"):
        if (guesses.ids == UNKNOWN).all():
            answers, wanted = identify_rows(labelled, tracker, device, seed), ~fixed
        else:
            _warn_of_other_numbering(edited)
            hints = _with_ids(edited, _choose_hint_ids(t, given, guesses)).volumes()
            answers = identify_rows(labelled, tracker, device, seed, hints)
            # In an edited volume, a new or displaced neuron may take any id that is free.
            free = np.isin(t, [*edits]) & np.isin(answers.ids, ids)
            wanted = ~fixed & (np.isin(answers.ids, [*edited.changed_ids]) | free)
        answers = _mask(answers, wanted & (answers.confidence >= settings.min_confidence))
        untouched = _mask(guesses, ~np.isin(ids, [*edited.changed_ids - edited.edited_track_ids]))
        final = _merge_by_priority(t, given, untouched, answers, guesses)
        settled = untouched.ids != UNKNOWN
        results = fill_gaps_and_score(labelled, final, tracker.labelled, settings, length, settled)
    return replace(results, ids_from=tracker.ids_from)
