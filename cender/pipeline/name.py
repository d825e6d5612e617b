"""Naming the cells of each animal in a table, or the ids of a tracked recording."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError, list_some
from cender.core.progress import progress
from cender.core.results import Results
from cender.core.types import UNKNOWN, Array
from cender.inputs.atlas import split_heads
from cender.io.names import (
    MIN_CONFIDENT,
    build_answer_columns,
    read_colours,
    read_given_names,
    round_confidence,
    with_answers,
)
from cender.io.tables import DECIMALS, XYZ, NeuronTables, rows_by_volume, volume_column
from cender.naming.alignment import pool_positions, prefer_mean
from cender.naming.atlas import Atlas
from cender.naming.decision import MAX_CONFIDENCE, NameScores, choose_names
from cender.naming.handedness import pool_handedness
from cender.naming.heads import Head
from cender.naming.matching import Matcher
from cender.naming.same_animal import match_same_animal, transfer_scores
from cender.naming.scoring import MAX_NUCLEI, MIN_NUCLEI, HeadScores, score_as_published, score_head

MAX_UNTRACKED_VOLUMES = 100  # more are taken for a recording that should be tracked first
MIN_TRACKED_FRACTION = 0.3  # of a table's rows must have an id for it to count as tracked
CLEARLY_CONTRADICTED = 0.95  # the chance of the other handedness, beyond which mirrored= is queried

log = logging.getLogger(__name__)


def _describe_bad_size(head: Head, subject: str) -> str | None:
    count = len(np.unique(head.positions, axis=0))
    if MIN_NUCLEI <= count <= MAX_NUCLEI:
        return None
    return (
        f"{subject} has {count} nuclei, and naming takes {MIN_NUCLEI} to {MAX_NUCLEI}; give all "
        "the nuclei of one head, named or not."
    )


def require_nameable(head: Head, subject: str) -> None:
    if problem := _describe_bad_size(head, subject):
        raise CenderError(problem)


def _load_matcher(atlas: Atlas) -> Matcher | None:
    if atlas.matcher is None:
        return None
    from cender.matcher.network import NetworkMatcher, build_network  # PyTorch is slow to import

    return NetworkMatcher(build_network(atlas), atlas)


def _report_handedness(subjects: Array, chances: Array) -> None:
    """Say what was decided for which heads, and how surely."""
    sureness = np.maximum(chances, 1 - chances).clip(max=MAX_CONFIDENCE)
    is_open = sureness < MIN_CONFIDENT
    for mirrored in (False, True):
        if (rows := ~is_open & ((chances > 0.5) == mirrored)).any():
            log.info(
                "%s: %s (mirrored=%s), with a confidence of %s%.3f.",
                list_some(subjects[rows], 3),
                "Taken for a mirror image" if mirrored else "Not a mirror image",
                str(mirrored).lower(),
                "at least " * int(rows.sum() > 1),
                round_confidence(sureness[rows].min()),
            )
    if is_open.any():
        log.warning(
            "%s: The data do not settle left and right (a confidence of %.2f), so no name with a "
            "side is sure. Use the column cell_class, name more of that microscope's heads in one "
            "table, or give mirrored=, with overwrite=true to replace these names.",
            list_some(subjects[is_open], 3),
            round_confidence(sureness[is_open].min()),
        )


def _decide_handedness(
    subjects: Array, evidence: Array, stated: bool | None, atlas: Atlas
) -> Array:
    """Return each head's chance of being mirrored. The user's word counts, but may be queried."""
    chances = pool_handedness(evidence)
    if stated is None:
        if atlas.matcher is None:  # a few animals, mostly from this microscope, say too little
            chances = np.where(chances < MIN_CONFIDENT, np.minimum(chances, 0.5), chances)
        _report_handedness(subjects, chances)
        return chances
    if (against := np.abs(chances - stated) > CLEARLY_CONTRADICTED).any():
        log.warning(
            "%s: The mirror image fits clearly better, so left and right may be swapped. Check "
            "whether it needs mirrored=%s, or leave mirrored= out (docs/naming.md).",
            list_some(subjects[against], 3),
            str(not stated).lower(),
        )
    return np.full(len(subjects), float(stated))


def _score_heads(
    heads: Mapping[str, Head], atlas: Atlas, config: Config
) -> tuple[list[NameScores], pd.DataFrame]:
    """Return each head's scores, and the table of their handedness. The keys name the heads."""
    settings, stated = config.naming, config.mirrored
    shown = progress(list(heads.values()), "Naming", "head")
    if settings.method == "cender":
        matcher = _load_matcher(atlas)
        both = [score_head(head, atlas, matcher) for head in shown]
        evidence = np.array([scores.mirror_evidence for scores in both])
        chances = _decide_handedness(np.array(list(heads)), evidence, stated, atlas)
        found = list(map(HeadScores.weigh, both, chances))
    else:
        if stated is None:
            log.info("This method cannot tell left from right, so it takes mirrored=false.")
        evidence = np.full(len(heads), np.nan)
        chances = np.full(len(heads), np.nan if stated is None else float(stated))
        found = [score_as_published(h.mirrored() if stated else h, atlas, settings) for h in shown]
    for subject, (_, warnings) in zip(heads, found, strict=True):
        for warning in warnings:
            log.warning("%s: %s", subject, warning)
    sureness = np.maximum(chances, 1 - chances).clip(max=MAX_CONFIDENCE if stated is None else 1)
    handedness = {"mirrored": chances > 0.5, "confidence": round_confidence(sureness)}
    handedness["log_odds"] = evidence.round(DECIMALS)
    return [scores for scores, _ in found], pd.DataFrame(handedness)


def _build_answer_table(scores: NameScores, names: Array, given: Array) -> pd.DataFrame:
    return build_answer_columns(**vars(choose_names(scores, names, given)))


def _build_given_table(given: Array, atlas: Atlas) -> pd.DataFrame:
    """Return the answers for nuclei that cannot be scored: the given names, and no others."""
    names, rows = np.unique(given, return_inverse=True)  # a recording repeats a few, very often
    empty = np.full((len(names), len(atlas)), -np.inf)
    return _build_answer_table(NameScores(empty * np.nan, empty), atlas.names, names).iloc[rows]


def is_tracked(nuclei: pd.DataFrame) -> bool:
    several = "t" in nuclei and nuclei["t"].nunique() > 1
    return several and (nuclei["id"] != UNKNOWN).mean() >= MIN_TRACKED_FRACTION


def name_animals(nuclei: pd.DataFrame, atlas: Atlas, config: Config, source: str) -> Results:
    """Name each `animal` or `t`. One with too few or too many nuclei gets no names."""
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
    for problem in filter(None, problems.values()):
        log.warning("%s It is left without names.", problem)
    keys = [key for key in heads if not problems[key]]
    scores, handedness = _score_heads({subjects[key]: heads[key] for key in keys}, atlas, config)
    if len(heads) > 1:
        handedness.insert(0, column, keys)
    by_key, parts = dict(zip(keys, scores, strict=True)), []
    for key, rows in rows_by_volume(nuclei).items():
        given = heads[key].names
        if key in by_key:
            parts.append(_build_answer_table(by_key[key], atlas.names, given).set_axis(rows))
        else:
            parts.append(_build_given_table(given, atlas).set_axis(rows))
    return Results(names=with_answers(nuclei, pd.concat(parts).sort_index()), handedness=handedness)


@dataclass(frozen=True)
class TrackedNuclei:
    """A recording's neurons, as naming takes them."""

    table: pd.DataFrame
    in_mean: pd.DataFrame | None  # each id's x, y, z in the registered mean, if there is one
    given: Mapping[int, str]
    source: str

    def to_head(self, ids: Array, use_colours: bool) -> Head:
        """Return a nucleus for each of the sorted ids. Its position is NaN if it has none."""
        positions = pool_positions(list(NeuronTables(self.table).volumes().values()), ids)
        if self.in_mean is not None:
            in_mean = self.in_mean.groupby("id")[XYZ].first().reindex(ids)
            positions = prefer_mean(positions, in_mean.to_numpy(float))
        colours = read_colours(self.table, self.source) if use_colours else None
        if colours is not None:
            by_id = pd.DataFrame(colours).groupby(self.table["id"].to_numpy())
            colours = by_id.median().reindex(ids).to_numpy()
        names = np.array([self.given.get(id, "") for id in ids.tolist()], object)
        return Head(positions, colours, names)


def read_neuropal_head(neuropal: pd.DataFrame, config: Config, source: str) -> Head:
    heads = list(split_heads(neuropal, config, source).values())
    if len(heads) != 1:
        raise CenderError(f"{source} has {len(heads)} animals or volumes; neuropal= takes one.")
    require_nameable(heads[0], source)
    return heads[0]


def _name_through_neuropal(
    tracked: Head, ids: Array, neuropal: pd.DataFrame, atlas: Atlas, config: Config, source: str
) -> tuple[NameScores, Results]:
    """Return the ids' name scores, and the named NeuroPAL nuclei with the id that each matches."""
    still = read_neuropal_head(neuropal, config, source)
    require_nameable(tracked, "The recording")
    pairs, warnings = match_same_animal(tracked, still)
    for warning in warnings:
        log.warning("%s", warning)
    likeliest, probability = pairs.argmax(axis=0), pairs.max(axis=0)
    hinted = (still.names == "") & (probability > 0.9)
    hinted &= ~np.isin(tracked.names[likeliest], still.names)
    guided = replace(still, names=np.where(hinted, tracked.names[likeliest], still.names))
    (scores,), handedness = _score_heads({source: guided}, atlas, config)
    matches = neuropal.assign(id=np.where(probability > 0.5, ids[likeliest], UNKNOWN))
    named = with_answers(matches, _build_answer_table(scores, atlas.names, still.names))
    return transfer_scores(scores, pairs), Results(neuropal=named, handedness=handedness)


def _name_rows(nuclei: pd.DataFrame, by_id: pd.DataFrame, atlas: Atlas) -> pd.DataFrame:
    """Give each row the answers of its id. A row without an id keeps the user's name."""
    has_id = nuclei["id"].to_numpy() != UNKNOWN
    tracked = by_id.loc[nuclei["id"][has_id]].set_axis(np.flatnonzero(has_id))
    others = _build_given_table(read_given_names(nuclei)[~has_id], atlas)
    answers = pd.concat([tracked, others.set_axis(np.flatnonzero(~has_id))])
    return with_answers(nuclei, answers.sort_index())


def name_identities(
    tracked: TrackedNuclei,
    neuropal: tuple[pd.DataFrame, str] | None,
    atlas: Atlas,
    config: Config,
) -> Results:
    """Give each id one name, by its position or by its nucleus in a NeuroPAL table and source."""
    nuclei, source = tracked.table, tracked.source
    ids = np.setdiff1d(nuclei["id"], [UNKNOWN])
    if missing := sorted(set(tracked.given) - set(ids.tolist())):
        raise CenderError(f"Id {missing[0]} is given a name, but {source} has no such id.")
    head = tracked.to_head(ids, config.naming.use_colours)
    placed = np.isfinite(head.positions[:, 0])
    if neuropal is None:
        require_nameable(head[placed], source)
        (scores,), handedness = _score_heads({source: head[placed]}, atlas, config)
        results = Results(handedness=handedness)
    else:
        scores, results = _name_through_neuropal(
            head[placed], ids[placed], neuropal[0], atlas, config, neuropal[1]
        )
    scored = _build_answer_table(scores, atlas.names, head.names[placed])
    unscored = _build_given_table(head.names[~placed], atlas)
    by_id = pd.concat([scored.set_axis(ids[placed]), unscored.set_axis(ids[~placed])])
    id_names = by_id.sort_index().rename_axis("id").reset_index()
    return replace(results, names=_name_rows(nuclei, by_id, atlas), id_names=id_names)
