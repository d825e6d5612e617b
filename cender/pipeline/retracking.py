"""Tracking earlier results again, with a person's labels as anchors."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from cender.core.edits import Edits
from cender.core.types import UNKNOWN, Array
from cender.identity.assignment import Identities
from cender.identity.consensus import SURE
from cender.io.tables import NeuronTables, rows_by_volume
from cender.pipeline.overlay import Edited, are_astray, edited_tables, neurons_in
from cender.pipeline.proofing import proofed
from cender.pipeline.results import Results
from cender.pipeline.tracking import Tracker, identified

TEACHING_VOLUMES = 40  # whose sure guesses tell the tracker what each number means
FEWEST_TO_JUDGE = 10

log = logging.getLogger(__name__)


def _with_ids(edited: Edited, ids: Array) -> NeuronTables:
    return replace(edited.tables, neurons=edited.tables.neurons.assign(id=ids))


def _warn_of_other_numbering(edited: Edited) -> None:
    neurons = edited.tables.neurons
    guessed = neurons["t"].isin(neurons["t"][edited.anchors]) & (edited.before != UNKNOWN)
    changed = (guessed & edited.anchors & (neurons["id"] != edited.before)).sum()
    if changed >= FEWEST_TO_JUDGE and 2 * changed > guessed.sum():
        log.warning(
            "The labels change most ids in their volumes. If they are numbered in another way "
            "than the results, add tracker.anchors=false to number every volume as they do."
        )


def _warn_if_astray(neurons: pd.DataFrame, edits: Edits) -> None:
    rows = rows_by_volume(neurons)
    if are_astray(lambda t: neurons_in(neurons.iloc[rows.get(t, [])]), edits):
        log.warning(
            "Most of the labels lie on no neuron of the input, and are added as new ones. Check "
            "that they belong to this recording, and that t counts from 0."
        )


def _only(identities: Identities, kept: Array) -> Identities:
    return Identities(np.where(kept, identities.ids, UNKNOWN), identities.confidence)


def _first_come(t: Array, *offers: Identities) -> Identities:
    """Each offer fills the neurons that have no id yet, with ids that their volume still lacks."""
    result = Identities.given(np.full(len(t), UNKNOWN))
    for offer in offers:
        asked, taken = (pd.MultiIndex.from_arrays([t, it.ids]) for it in (offer, result))
        free = (result.ids == UNKNOWN) & (offer.ids != UNKNOWN) & ~asked.isin(taken)
        result.ids[free], result.confidence[free] = offer.ids[free], offer.confidence[free]
    return result


def _taught(t: Array, given: Identities, guesses: Identities) -> Array:
    """Ids to learn from: the sure ones of the best volume in each stretch, and of edited volumes.

    From the anchors alone, a corrected id would be learned as the name of the neuron that the
    tracker mistakes it for, and the mistake would be made everywhere else.
    """
    sure = _first_come(t, given, _only(guesses, guesses.confidence >= SURE))
    merit = pd.Series(sure.confidence).groupby(t).sum()
    best = merit.groupby(np.arange(len(merit)) * TEACHING_VOLUMES // len(merit)).idxmax()
    return np.where(np.isin(t, np.union1d(best, t[given.ids != UNKNOWN])), sure.ids, UNKNOWN)


def retrack(
    tables: NeuronTables,
    edits: Edits,
    tracker: Tracker,
    device: torch.device,
    seed: int,
    length: int | None = None,
) -> Results:
    """Ids that cender gave are guesses. Only those that the edits touch are decided anew."""
    settings, edited = tracker.settings, edited_tables(tables, edits)
    _warn_if_astray(tables.neurons, edits)
    neurons, anchors = edited.tables.neurons, edited.anchors
    t, ids = neurons["t"].to_numpy(), neurons["id"].to_numpy(np.int64)
    was_tracked = settings.anchors and "confidence" in tables.neurons
    if settings.anchors and not was_tracked:  # then any ids in the input are a person's too
        anchors = anchors | (ids != UNKNOWN) & (ids == edited.before)
    given = Identities.given(np.where(anchors, ids, UNKNOWN))
    guessed = Identities(ids, neurons["confidence"].fillna(1).to_numpy(float))
    guesses, anchored = _only(guessed, ~anchors & was_tracked), _with_ids(edited, given.ids)
    log.info("The labels give %d id(s) in %d volume(s).", (given.ids != UNKNOWN).sum(), len(edits))

    with threadpool_limits(1, "blas"):
        if (guesses.ids == UNKNOWN).all():
            answers, wanted = identified(anchored, tracker, device, seed), ~anchors
        else:
            _warn_of_other_numbering(edited)
            taught = _with_ids(edited, _taught(t, given, guesses)).volumes()
            answers = identified(anchored, tracker, device, seed, taught)
            # In an edited volume, a new or displaced neuron may take any id that is free.
            free = np.isin(t, [*edits]) & np.isin(answers.ids, ids)
            wanted = ~anchors & (np.isin(answers.ids, [*edited.touched]) | free)
        answers = _only(answers, wanted & (answers.confidence >= settings.min_confidence))
        untouched = _only(guesses, ~np.isin(ids, [*edited.touched]))
        final = _first_come(t, given, untouched, answers, guesses)
        settled = untouched.ids != UNKNOWN
        results = proofed(anchored, final, tracker.labelled, settings, length, settled)
    return replace(results, ids_from=tracker.ids_from)
