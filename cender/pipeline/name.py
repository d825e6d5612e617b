"""Names for each animal of a table, or for the identities of a tracked recording."""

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
from cender.naming.decision import RUNNERS_UP, NameScores, RankedNames, choose_names
from cender.naming.heads import Head
from cender.naming.same_animal import match_same_animal, transfer_scores
from cender.naming.scoring import MAX_NUCLEI, MIN_NUCLEI, score_names

MAX_UNTRACKED_VOLUMES = 100  # volumes
MIN_TRACKED_FRACTION = 0.3  # of the rows, that have an id

log = logging.getLogger(__name__)


def _size_problem(head: Head, who: str) -> str | None:
    count = len(np.unique(head.positions, axis=0))
    if MIN_NUCLEI <= count <= MAX_NUCLEI:
        return None
    return (
        f"{who} has {count} nuclei, and naming takes {MIN_NUCLEI} to {MAX_NUCLEI}; give all "
        "the nuclei of one head, named or not."
    )


def _estimate_names(head: Head, atlas: Atlas, config: Config, who: str) -> NameScores:
    if problem := _size_problem(head, who):
        raise CenderError(problem)
    chances, concerns = score_names(head, atlas, config.naming, config.mirrored)
    for concern in concerns:
        log.warning("%s: %s", who, concern)
    return chances


def _answer_table(answers: RankedNames) -> pd.DataFrame:
    return build_answer_columns(answers.names, answers.confidence, answers.given)


def _given_names_table(given: Array, atlas: Atlas) -> pd.DataFrame:
    nothing = np.full((len(given), RUNNERS_UP), -np.inf)
    return _answer_table(
        choose_names(NameScores(nothing * np.nan, nothing), atlas.names[:RUNNERS_UP], given)
    )


def is_tracked(nuclei: pd.DataFrame) -> bool:
    several = "t" in nuclei and nuclei["t"].nunique() > 1
    return several and (nuclei["id"] != UNKNOWN).mean() >= MIN_TRACKED_FRACTION


def name_animals(nuclei: pd.DataFrame, atlas: Atlas, config: Config, source: str) -> pd.DataFrame:
    """Each `animal` or `t` on its own. One of several that cannot be named is left without."""
    heads, column = split_heads(nuclei, config, source), volume_column(nuclei)
    if column == "t" and len(heads) > MAX_UNTRACKED_VOLUMES:
        raise CenderError(
            f"{source} has {len(heads)} volumes and hardly any ids; run `cender track` first, or "
            "call the column `animal` if each is another animal."
        )
    who = {key: source if len(heads) == 1 else f"{column} {key}" for key in heads}
    problems = {key: _size_problem(head, who[key]) for key, head in heads.items()}
    if all(problems.values()):
        raise CenderError(next(iter(problems.values()), None) or f"{source} has no nuclei.")
    rows, parts = rows_by_volume(nuclei), []
    for key in progress(list(heads), "Naming"):
        head = heads[key]
        if problems[key]:
            log.warning("%s It is left without names.", problems[key])
            part = _given_names_table(head.names, atlas)
        else:
            part = _answer_table(
                choose_names(
                    _estimate_names(head, atlas, config, who[key]), atlas.names, head.names
                )
            )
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
    tracked: Head, ids: Array, still: pd.DataFrame, atlas: Atlas, config: Config, source: str
) -> tuple[NameScores, pd.DataFrame]:
    """The identities' chances, and the named NeuroPAL nuclei with the id that each one matches."""
    heads = list(split_heads(still, config, source).values())
    if len(heads) != 1:
        raise CenderError(f"{source} has {len(heads)} animals or volumes; neuropal= takes one.")
    for head, who in ((heads[0], source), (tracked, "The recording")):
        if problem := _size_problem(head, who):
            raise CenderError(problem)
    pairs, concerns = match_same_animal(tracked, heads[0])
    for concern in concerns:
        log.warning("%s", concern)
    likeliest, sureness = pairs.argmax(axis=0), pairs.max(axis=0)
    hinted = (heads[0].names == "") & (sureness > 0.9)
    hinted &= ~np.isin(tracked.names[likeliest], heads[0].names)
    guided = replace(heads[0], names=np.where(hinted, tracked.names[likeliest], heads[0].names))
    chances = _estimate_names(guided, atlas, config, source)
    matches = still.assign(id=np.where(sureness > 0.5, ids[likeliest], UNKNOWN))
    answers = choose_names(chances, atlas.names, heads[0].names)
    return transfer_scores(chances, pairs), with_answers(matches, _answer_table(answers))


def name_identities(
    nuclei: pd.DataFrame,
    given: Mapping[int, str],
    neuropal: pd.DataFrame | None,
    atlas: Atlas,
    config: Config,
    sources: Iterable[str],
) -> Results:
    """One name for each id: by where it lies on average, or by its nucleus in `neuropal`."""
    source, neuropal_source = sources
    ids = np.setdiff1d(nuclei["id"], [UNKNOWN])
    if strangers := sorted(set(given) - set(ids.tolist())):
        raise CenderError(f"Id {strangers[0]} is given a name, but {source} has no such id.")
    colours = read_colours(nuclei, source) if config.naming.use_colours else None
    head = _pool_volumes(nuclei, ids, given, colours)
    placed = np.isfinite(head.positions[:, 0])
    if neuropal is None:
        chances = _estimate_names(head[placed], atlas, config, source)
    else:
        chances, neuropal = _name_through_neuropal(
            head[placed], ids[placed], neuropal, atlas, config, neuropal_source
        )
    named = _answer_table(choose_names(chances, atlas.names, head.names[placed])).set_axis(
        ids[placed]
    )
    by_id = pd.concat(
        [named, _given_names_table(head.names[~placed], atlas).set_axis(ids[~placed])]
    )

    nameless = nuclei["id"].to_numpy() == UNKNOWN
    by_row = pd.concat(
        [
            by_id.loc[nuclei["id"][~nameless]].set_axis(np.flatnonzero(~nameless)),
            _given_names_table(read_given_names(nuclei)[nameless], atlas).set_axis(
                np.flatnonzero(nameless)
            ),
        ]
    )
    id_names = by_id.sort_index().rename_axis("id").reset_index()
    return Results(
        names=with_answers(nuclei, by_row.sort_index()), id_names=id_names, neuropal=neuropal
    )
