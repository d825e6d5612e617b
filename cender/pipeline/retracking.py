"""Tracking earlier results again, with a person's labels as anchors."""

import logging, os
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from cender.core.edits import Edits
from cender.core.types import UNKNOWN, Array
from cender.identity.assignment import Identities
from cender.identity.carrying import carried
from cender.identity.consensus import SURE
from cender.io.tables import NeuronTables, rows_by_volume
from cender.pipeline.overlay import Edited, edited_tables
from cender.pipeline.proofing import proofed
from cender.pipeline.results import Results
from cender.pipeline.tracking import Tracker, Volumes, identified

TEACHING_VOLUMES = 40  # whose sure guesses tell the tracker what each number means
CARRIED_CONFIDENCE = 0.75
FEWEST_TO_JUDGE = 10

log = logging.getLogger(__name__)


def _with_ids(tables: NeuronTables, ids: Array) -> NeuronTables:
    return replace(tables, neurons=tables.neurons.assign(id=ids))


def _renamings(edited: Edited, known: Array) -> dict[int, int]:
    """A number that is new to the results replaces the old one, unless that is given too."""
    ids, before = edited.tables.neurons["id"].to_numpy(), edited.before
    new = edited.anchors & ~np.isin(ids, [UNKNOWN, *known])
    new &= ~np.isin(before, [UNKNOWN, *ids[edited.anchors]])
    votes = pd.DataFrame({"old": before[new], "new": ids[new]}).value_counts().reset_index()
    pairs = votes.drop_duplicates("new").drop_duplicates("old")
    for old, number in zip(pairs["old"], pairs["new"], strict=True):
        log.info("Neuron %d is called %d in every volume.", old, number)
    return dict(zip(pairs["old"], pairs["new"], strict=True))


def _warn_of_other_numbering(edited: Edited) -> None:
    neurons = edited.tables.neurons
    guessed = neurons["t"].isin(neurons["t"][edited.anchors]) & (edited.before != UNKNOWN)
    changed = (guessed & edited.anchors & (neurons["id"] != edited.before)).sum()
    if changed >= FEWEST_TO_JUDGE and 2 * changed > guessed.sum():
        log.warning(
            "The labels change most ids in their volumes. If they are numbered in another way "
            "than the results, add tracker.anchors=false to number every volume as they do."
        )


def _one_to_one(t: Array, offers: list[tuple[Identities, Array | float]]) -> Identities:
    """Each neuron gets one id, and each id one neuron in a volume. Offers come with their rank."""
    frames = [
        pd.DataFrame({"t": t, "id": offer.ids, "confidence": offer.confidence, "rank": rank})
        for offer, rank in offers
    ]
    left = pd.concat(frames).query("id != @UNKNOWN").rename_axis("row").reset_index()
    left = left.sort_values("rank", ascending=False, kind="stable")
    result = Identities.given(np.full(len(t), UNKNOWN))
    while len(left):
        left = left.assign(pair=left.groupby(["t", "id"]).ngroup())
        won = left[~left.duplicated("row") & ~left.duplicated("pair")]
        result.ids[won["row"]], result.confidence[won["row"]] = won["id"], won["confidence"]
        left = left[~left["row"].isin(won["row"]) & ~left["pair"].isin(won["pair"])]
    return result


def _only(identities: Identities, kept: Array) -> Identities:
    return Identities(np.where(kept, identities.ids, UNKNOWN), identities.confidence)


def _carried(edited: Edited, guesses: Array) -> Identities:
    neurons, by_volume = edited.tables.neurons, rows_by_volume(edited.tables.neurons)
    spots = neurons.assign(row=neurons.groupby("t").cumcount())[edited.anchors]
    anchors = {(t, row): id for t, row, id in spots[["t", "row", "id"]].to_numpy().tolist()}
    ids = np.full(len(neurons), UNKNOWN)
    volumes = NeuronTables(neurons.assign(id=guesses)).volumes()
    for (t, row), id in carried(volumes, anchors).items():
        ids[by_volume[t][row]] = id
    return Identities(ids, np.full(len(ids), CARRIED_CONFIDENCE))


def _teaching(t: Array, known: Identities, anchors: Array) -> Array:
    """The rows whose ids are learned from: the best volume of each stretch, and the edited ones."""
    sure = (known.ids != UNKNOWN) & (known.confidence >= SURE)
    merit = pd.Series(np.where(sure, known.confidence, 0)).groupby(t).sum()
    stretch = np.arange(len(merit)) * TEACHING_VOLUMES // max(len(merit), 1)
    return sure & np.isin(t, [*merit.groupby(stretch).idxmax(), *t[anchors]])


def retrack(
    tables: NeuronTables,
    edits: Edits,
    tracker: Tracker,
    device: torch.device,
    seed: int,
    length: int | None = None,
) -> Results:
    """The ids in `tables` are guesses. Only those that the edits touch are decided anew."""
    settings = tracker.recognizer.settings
    edited = edited_tables(tables, edits)
    neurons, anchors = edited.tables.neurons, edited.anchors
    t, ids = neurons["t"].to_numpy(), neurons["id"].to_numpy(np.int64)
    given = Identities.given(np.where(anchors, ids, UNKNOWN))
    nameless = anchors & (ids == UNKNOWN)
    had = np.where(anchors, edited.before, ids) if settings.anchors else np.full_like(ids, UNKNOWN)
    anew = (had == UNKNOWN).all()
    if not anew:
        _warn_of_other_numbering(edited)
    guesses = Identities(had, neurons["confidence"].fillna(SURE).to_numpy(float))

    with threadpool_limits(1, "blas"):
        offers = [(given, 3.0), (_only(guesses, ~anchors), guesses.confidence)]
        if not os.environ.get("NOCARRY"): offers.append((_carried(edited, had), 2.0))
        known = _one_to_one(t, offers)
        taught = np.where(_teaching(t, known, anchors), known.ids, UNKNOWN)
        answers = identified(_with_ids(edited.tables, given.ids), tracker, device, seed, None if anew else _with_ids(edited.tables, taught).volumes())
        wanted = (answers.confidence >= settings.min_confidence) & ~nameless
        wanted &= anew | np.isin(answers.ids, [*edited.touched])
        import builtins; builtins.DEBUG=(t,offers,answers,wanted,guesses,anchors,edited)
        final = _one_to_one(t, [*offers, (_only(answers, wanted), answers.confidence)])
        settled = (final.ids == known.ids)
        results = proofed(_with_ids(edited.tables, given.ids), final, tracker.labelled, settings, length, settled)
    return replace(results, ids_from=tracker.ids_from)
