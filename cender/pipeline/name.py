"""Naming the cells of each animal in a table, or the ids of a tracked recording."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.results import Results
from cender.core.types import UNKNOWN, Array
from cender.inputs.atlas import split_heads
from cender.io.names import (
    COLOURS,
    build_answer_columns,
    read_colours,
    read_given_names,
    with_answers,
)
from cender.io.tables import NeuronTables, rows_by_volume, volume_column
from cender.naming.alignment import pool_positions
from cender.naming.atlas import Atlas
from cender.naming.decision import RUNNERS_UP, NameScores, choose_names
from cender.naming.heads import Head
from cender.naming.same_animal import match_same_animal, transfer_scores
from cender.naming.scoring import MAX_NUCLEI, MIN_NUCLEI, score_names

MAX_UNTRACKED_VOLUMES = 100  # more are taken for a recording that should be tracked first
MIN_TRACKED_FRACTION = 0.3  # of a table's rows must have an id for it to count as tracked

log = logging.getLogger(__name__)


def _describe_bad_size(head: Head, subject: str) -> str | None:
    count = len(np.unique(head.positions, axis=0))
    if MIN_NUCLEI <= count <= MAX_NUCLEI:
        return None
    return (
        f"{subject} has {count} nuclei, and naming takes {MIN_NUCLEI} to {MAX_NUCLEI}; give all "
        "the nuclei of one head, named or not."
    )


def _score_head(head: Head, atlas: Atlas, config: Config, subject: str) -> NameScores:
    if problem := _describe_bad_size(head, subject):
        raise CenderError(problem)
    scores, warnings = score_names(head, atlas, config.naming, config.mirrored)
    for warning in warnings:
        log.warning("%s: %s", subject, warning)
    return scores


def _build_answer_table(scores: NameScores, names: Array, given: Array) -> pd.DataFrame:
    answers = choose_names(scores, names, given)
    return build_answer_columns(answers.names, answers.confidence, answers.given)


def _build_given_table(given: Array, atlas: Atlas) -> pd.DataFrame:
    empty = np.full((len(given), RUNNERS_UP), -np.inf)
    return _build_answer_table(NameScores(empty * np.nan, empty), atlas.names[:RUNNERS_UP], given)


def is_tracked(nuclei: pd.DataFrame) -> bool:
    several = "t" in nuclei and nuclei["t"].nunique() > 1
    return several and (nuclei["id"] != UNKNOWN).mean() >= MIN_TRACKED_FRACTION


def name_animals(nuclei: pd.DataFrame, atlas: Atlas, config: Config, source: str) -> pd.DataFrame:
    """Name each `animal` or `t` on its own. One with too few or too many nuclei gets no names."""
    heads, column = split_heads(nuclei, config, source), volume_column(nuclei)
    if column == "t" and len(heads) > MAX_UNTRACKED_VOLUMES:
        raise CenderError(
            f"{source} has {len(heads)} volumes and hardly any ids; run `cender track` first, or "
            "call the column `animal` if each is another animal."
        )
    subjects = {key: source if len(heads) == 1 else f"{column} {key}" for key in heads}
    problems = {key: _describe_bad_size(head, subjects[key]) for key, head in heads.items()}
    if all(problems.values()):
        raise CenderError(next(iter(problems.values()), None) or f"{source} has no nuclei.")
    rows, parts = rows_by_volume(nuclei), []
    for key in progress(list(heads), "Naming"):
        head = heads[key]
        if problems[key]:
            log.warning("%s It is left without names.", problems[key])
            part = _build_given_table(head.names, atlas)
        else:
            scores = _score_head(head, atlas, config, subjects[key])
            part = _build_answer_table(scores, atlas.names, head.names)
        parts.append(part.set_axis(rows[key]))
    return with_answers(nuclei, pd.concat(parts).sort_index())


def _pool_volumes(
    nuclei: pd.DataFrame, ids: Array, given: Mapping[int, str], colours: Array | None
) -> Head:
    positions = pool_positions(list(NeuronTables(nuclei).volumes().values()), ids)
    if colours is not None:
        medians = pd.DataFrame(colours, columns=list(COLOURS)).groupby(nuclei["id"].to_numpy())
        colours = medians.median().reindex(ids).to_numpy()
    return Head(positions, colours, np.array([given.get(id, "") for id in ids.tolist()], object))


def _name_through_neuropal(
    tracked: Head, ids: Array, neuropal: pd.DataFrame, atlas: Atlas, config: Config, source: str
) -> tuple[NameScores, pd.DataFrame]:
    """Return the ids' name scores, and the named NeuroPAL nuclei with the id that each matches."""
    heads = list(split_heads(neuropal, config, source).values())
    if len(heads) != 1:
        raise CenderError(f"{source} has {len(heads)} animals or volumes; neuropal= takes one.")
    for head, subject in ((heads[0], source), (tracked, "The recording")):
        if problem := _describe_bad_size(head, subject):
            raise CenderError(problem)
    pairs, warnings = match_same_animal(tracked, heads[0])
    for warning in warnings:
        log.warning("%s", warning)
    likeliest, probability = pairs.argmax(axis=0), pairs.max(axis=0)
    hinted = (heads[0].names == "") & (probability > 0.9)
    hinted &= ~np.isin(tracked.names[likeliest], heads[0].names)
    guided = replace(heads[0], names=np.where(hinted, tracked.names[likeliest], heads[0].names))
    scores = _score_head(guided, atlas, config, source)
    matches = neuropal.assign(id=np.where(probability > 0.5, ids[likeliest], UNKNOWN))
    answers = _build_answer_table(scores, atlas.names, heads[0].names)
    return transfer_scores(scores, pairs), with_answers(matches, answers)


def _name_rows(nuclei: pd.DataFrame, by_id: pd.DataFrame, atlas: Atlas) -> pd.DataFrame:
    """Give each row the answers of its id. A row without an id keeps the user's name."""
    has_id = nuclei["id"].to_numpy() != UNKNOWN
    tracked = by_id.loc[nuclei["id"][has_id]].set_axis(np.flatnonzero(has_id))
    others = _build_given_table(read_given_names(nuclei)[~has_id], atlas)
    answers = pd.concat([tracked, others.set_axis(np.flatnonzero(~has_id))])
    return with_answers(nuclei, answers.sort_index())


def name_identities(
    nuclei: pd.DataFrame,
    given: Mapping[int, str],
    neuropal: pd.DataFrame | None,
    atlas: Atlas,
    config: Config,
    sources: Iterable[str],
) -> Results:
    """Give each id one name, by its average position or by its nucleus in `neuropal`."""
    source, neuropal_source = sources
    ids = np.setdiff1d(nuclei["id"], [UNKNOWN])
    if missing := sorted(set(given) - set(ids.tolist())):
        raise CenderError(f"Id {missing[0]} is given a name, but {source} has no such id.")
    colours = read_colours(nuclei, source) if config.naming.use_colours else None
    head = _pool_volumes(nuclei, ids, given, colours)
    has_position = np.isfinite(head.positions[:, 0])
    if neuropal is None:
        scores = _score_head(head[has_position], atlas, config, source)
    else:
        scores, neuropal = _name_through_neuropal(
            head[has_position], ids[has_position], neuropal, atlas, config, neuropal_source
        )
    scored = _build_answer_table(scores, atlas.names, head.names[has_position])
    unscored = _build_given_table(head.names[~has_position], atlas)
    by_id = pd.concat([scored.set_axis(ids[has_position]), unscored.set_axis(ids[~has_position])])
    id_names = by_id.sort_index().rename_axis("id").reset_index()
    return Results(names=_name_rows(nuclei, by_id, atlas), id_names=id_names, neuropal=neuropal)
