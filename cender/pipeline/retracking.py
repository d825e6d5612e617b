"""Tracking earlier results again, with a person's labels as anchors."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from cender.core.edits import Edits
from cender.core.results import Results
from cender.core.types import UNKNOWN, Array
from cender.io.tables import NeuronTables, rows_by_volume
from cender.pipeline.proofing import fill_gaps_and_score
from cender.pipeline.tracking import Tracker, identify_rows
from cender.tracking.base import Identities
from cender.tracking.consensus import CONFIDENT
from cender.tracking.edits import EditedTables, apply_edits, are_misplaced, rows_to_neurons

EXAMPLE_VOLUMES = 40  # whose sure guesses tell the tracker what each number means
MIN_CHANGED_IDS = 10

log = logging.getLogger(__name__)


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


def _merge_by_priority(t: Array, *offers: Identities) -> Identities:
    """Each offer fills the neurons that have no id yet, with ids that their volume still lacks."""
    result = Identities.given(np.full(len(t), UNKNOWN))
    for offer in offers:
        asked, taken = (pd.MultiIndex.from_arrays([t, it.ids]) for it in (offer, result))
        free = (result.ids == UNKNOWN) & (offer.ids != UNKNOWN) & ~asked.isin(taken)
        result.ids[free], result.confidence[free] = offer.ids[free], offer.confidence[free]
    return result


def _example_ids(t: Array, given: Identities, guesses: Identities) -> Array:
    """Ids to learn from: the sure ones of the best volume in each stretch, and of edited volumes.

    From the anchors alone, a corrected id would be learned as the name of the neuron that the
    tracker mistakes it for, and the mistake would be made everywhere else.
    """
    sure = _merge_by_priority(t, given, _mask(guesses, guesses.confidence >= CONFIDENT))
    merit = pd.Series(sure.confidence).groupby(t).sum()
    best = merit.groupby(np.arange(len(merit)) * EXAMPLE_VOLUMES // len(merit)).idxmax()
    return np.where(np.isin(t, np.union1d(best, t[given.ids != UNKNOWN])), sure.ids, UNKNOWN)


def track_with_edits(
    tables: NeuronTables,
    edits: Edits,
    tracker: Tracker,
    device: torch.device,
    seed: int,
    length: int | None = None,
) -> Results:
    """Ids that cender gave are guesses. Only those that the edits touch are decided anew."""
    settings, edited = tracker.settings, apply_edits(tables, edits)
    _warn_if_misplaced(tables.neurons, edits)
    neurons, anchors = edited.tables.neurons, edited.fixed
    t, ids = neurons["t"].to_numpy(), neurons["id"].to_numpy(np.int64)
    was_tracked = settings.anchors and "confidence" in tables.neurons
    if settings.anchors and not was_tracked:  # then any ids in the input are a person's too
        anchors = anchors | (ids != UNKNOWN) & (ids == edited.earlier_ids)
    given = Identities.given(np.where(anchors, ids, UNKNOWN))
    guessed = Identities(ids, neurons["confidence"].fillna(1).to_numpy(float))
    guesses, anchored = _mask(guessed, ~anchors & was_tracked), _with_ids(edited, given.ids)
    log.info("The labels give %d id(s) in %d volume(s).", (given.ids != UNKNOWN).sum(), len(edits))

    with threadpool_limits(1, "blas"):
        if (guesses.ids == UNKNOWN).all():
            answers, wanted = identify_rows(anchored, tracker, device, seed), ~anchors
        else:
            _warn_of_other_numbering(edited)
            taught = _with_ids(edited, _example_ids(t, given, guesses)).volumes()
            answers = identify_rows(anchored, tracker, device, seed, taught)
            # In an edited volume, a new or displaced neuron may take any id that is free.
            free = np.isin(t, [*edits]) & np.isin(answers.ids, ids)
            wanted = ~anchors & (np.isin(answers.ids, [*edited.changed_ids]) | free)
        answers = _mask(answers, wanted & (answers.confidence >= settings.min_confidence))
        untouched = _mask(guesses, ~np.isin(ids, [*edited.changed_ids]))
        final = _merge_by_priority(t, given, untouched, answers, guesses)
        settled = untouched.ids != UNKNOWN
        results = fill_gaps_and_score(anchored, final, tracker.labelled, settings, length, settled)
    return replace(results, ids_from=tracker.ids_from)
