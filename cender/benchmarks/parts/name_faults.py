"""Cell names on real heads that are mirrored, cut, or otherwise not as the atlas expects."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import combinations
from logging.handlers import BufferingHandler
from typing import Any

import numpy as np
import pandas as pd

from cender.benchmarks.bench import Bench
from cender.benchmarks.part import Column, Part, Rows, count, number, percent
from cender.benchmarks.parts.names import (
    CONFIDENT,
    INPUT_COLUMNS,
    TUNING_FOLDS,
    build_atlas,
    check_names,
    group_heads,
    name_heads,
    score_names,
    time_naming,
)
from cender.geometry.midline import straighten_in_any_plane
from cender.inputs.atlas import shipped_atlas
from cender.io.names import COLOURS, MIN_CONFIDENT
from cender.io.tables import XYZ
from cender.naming.handedness import pool_handedness
from cender.naming.heads import Head
from cender.naming.tuning import has_swapped_names

TABLE_SIZE = 5
WARNINGS = {"mirror": "mirror image fits", "order": "in the order", "poor": "atlas poorly"}

Rng = np.random.Generator


def _name_unsaid(bench: Bench, head: pd.DataFrame, sign: int, use_colours: bool) -> dict[str, Any]:
    """Name one head whose z is multiplied by `sign`, without saying so."""
    shown = head[INPUT_COLUMNS].assign(z=sign * head["z"])
    atlas = build_atlas(bench, "fold", head["fold"].iloc[0])
    results = time_naming(shown, atlas, naming={"use_colours": use_colours})
    assert results.names is not None and results.handedness is not None
    decided = results.handedness.iloc[0]
    of_head = {
        "side": decided["mirrored"] == (sign < 0),
        "settled": decided["confidence"] >= MIN_CONFIDENT,
        "against": sign * decided["log_odds"],  # the evidence for the wrong handedness
    }
    return check_names(results.names, head).assign(**of_head).to_dict("list")


def _score_tables(heads: pd.DataFrame, size: int) -> dict[str, float]:
    """Pool every choice of `size` heads of one lab. A table is right if all its heads are."""
    by_lab = [
        [(pool_handedness(np.array(table)) < 0.5).all() for table in combinations(lab, size)]
        for _, lab in heads.groupby("lab")["against"]
        if len(lab) >= size
    ]
    shares = pd.Series([np.mean(right) for right in by_lab], dtype=float)
    return {"labs": len(shares), "whole_labs": int((shares == 1).sum()), "tables": shares.mean()}


def _is_contradicted(head: pd.DataFrame) -> bool:
    values = (head[columns].to_numpy(float) for columns in (XYZ, list(COLOURS)))
    named = Head(next(values), next(values), head["name"].fillna("").to_numpy(object))
    return has_swapped_names(named, shipped_atlas())


def measure_handedness(bench: Bench) -> Rows:
    animals, rng = dict(group_heads(bench, "animal")), np.random.default_rng(bench.seeds[0])
    signs = dict(zip(animals, rng.choice([-1, 1], len(animals)).tolist(), strict=True))
    contradicted = [animal for animal, head in animals.items() if _is_contradicted(head)]
    for way, use_colours in {"with colours": True, "positions alone": False}.items():
        tasks = {
            a: partial(_name_unsaid, bench, animals[a], signs[a], use_colours) for a in animals
        }
        parts = (bench.run_once(task, "handedness", way, a, signs[a]) for a, task in tasks.items())
        nuclei = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
        is_late, is_kept = ~nuclei["fold"].isin(TUNING_FOLDS), ~nuclei["animal"].isin(contradicted)
        groups = {
            "all": nuclei,
            "folds 2 and 3": nuclei[is_late],
            "all but the contradicted": nuclei[is_kept],
            "folds 2 and 3, but the contradicted": nuclei[is_late & is_kept],
        }
        for group, rows in groups.items():
            heads = rows.drop_duplicates("animal")
            row = {"way": way, "heads": group, "animals": len(heads), **score_names(rows)}
            row |= heads[["side", "settled"]].mean().to_dict()
            row["settled_right"] = heads["side"][heads["settled"]].mean()
            yield row | _score_tables(heads, bench.pick(TABLE_SIZE, 1))


def _cut_end(head: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    along = straighten_in_any_plane(head[XYZ].to_numpy())[:, 0] * rng.choice([-1, 1])
    return head[along < np.quantile(along, 0.6)]


def _shuffle_coordinates(head: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    mixed = rng.permuted(straighten_in_any_plane(head[XYZ].to_numpy()), axis=0)
    return head.assign(**dict(zip(XYZ, mixed.T, strict=True)))


def _give_ten_names(head: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """Give ten true names as input. Those nuclei are not scored."""
    shown = head.index.isin(head["name"].dropna().sample(10, random_state=rng).index)
    return head.assign(given=head["name"].where(shown), name=head["name"].mask(shown))


CHANGES: dict[str, Callable[[pd.DataFrame, Rng], pd.DataFrame]] = {
    "none": lambda head, _: head,
    "ten names given": _give_ten_names,
    "40% cut off one end": _cut_end,
    "30 nuclei": lambda head, rng: head.sample(30, random_state=rng),
    "mirrored": lambda head, _: head.assign(z=-head["z"]),
    "red and blue swapped": lambda head, _: head.assign(r=head["b"], b=head["r"]),
    "coordinates shuffled": _shuffle_coordinates,
}


@contextmanager
def _capture_log() -> Iterator[list[logging.LogRecord]]:
    handler, log = BufferingHandler(10**6), logging.getLogger("cender")
    log.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        log.removeHandler(handler)


def measure_faults(bench: Bench) -> Rows:
    """Name heads that are mirrored, cut or partly named, in the folds not used for tuning."""
    for label, change in list(CHANGES.items())[: bench.pick(None, 2)]:
        rng, parts = np.random.default_rng(bench.seeds[0]), []
        with _capture_log() as records:
            for fold, animals in group_heads(bench, "fold"):
                for _, head in [] if fold in TUNING_FOLDS else animals.groupby("animal"):
                    test = change(head, rng)
                    shown = test[INPUT_COLUMNS].assign(name=test.get("given", ""))
                    parts.append(check_names(name_heads(bench, "fold", fold, shown), test))
        nuclei = pd.concat(parts)
        row = {"change": label, "animals": nuclei["animal"].nunique(), **score_names(nuclei)}
        messages = [record.getMessage() for record in records]
        yield row | {key: sum(text in m for m in messages) for key, text in WARNINGS.items()}


FAULTS = {
    "change": Column("Change"),
    "top1": percent("Top-1"),
    **{key: percent(column.heading, 0) for key, column in CONFIDENT.items()},
    "mirror": count("Heads warned of a mirror image"),
    "order": count("Of the colours' order"),
    "poor": count("Of a poor fit"),
}
HANDEDNESS = {
    "way": Column("Named"),
    "heads": Column("Heads"),
    "animals": count("Their number"),
    "side": percent("Handedness right"),
    "settled": percent("Called settled", 0),
    "settled_right": percent("Right, of those"),
    "tables": percent("Tables of five right"),
    "labs": count("Labs with five heads"),
    "whole_labs": count("Labs with every table right"),
    "top1": percent("Top-1"),
    "sure_right": percent("Right, of the sure names"),
    "seconds": number("Processor time per head", 2, "s"),
}
PARTS = [Part(measure_handedness, "real", HANDEDNESS), Part(measure_faults, "real", FAULTS)]
