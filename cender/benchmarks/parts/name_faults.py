"""What naming does with heads that are mirrored, cut, partly named, or no heads at all."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler

import numpy as np
import pandas as pd

from cender.benchmarks.bench import Bench
from cender.benchmarks.part import Column, Part, Rows, count, percent
from cender.benchmarks.parts.names import (
    CONFIDENT,
    INPUT_COLUMNS,
    TUNING_FOLDS,
    check_names,
    group_heads,
    name_heads,
    score_names,
)
from cender.geometry.midline import straighten_in_any_plane
from cender.io.tables import XYZ

Rng = np.random.Generator
WARNINGS = {"mirror": "mirror image fits", "order": "in the order", "poor": "atlas poorly"}


def _cut_end(head: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    along = straighten_in_any_plane(head[XYZ].to_numpy())[:, 0] * rng.choice([-1, 1])
    return head[along < np.quantile(along, 0.6)]


def _shuffle_coordinates(head: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    mixed = rng.permuted(straighten_in_any_plane(head[XYZ].to_numpy()), axis=0)
    return head.assign(**dict(zip(XYZ, mixed.T, strict=True)))


def _give_ten_names(head: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """The given ones are not scored."""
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


def faults(bench: Bench) -> Rows:
    """On the folds that no setting was chosen on."""
    for label, change in list(CHANGES.items())[: bench.size(None, 2)]:
        rng, parts = np.random.default_rng(bench.seeds[0]), []
        with _capture_log() as said:
            for fold, animals in group_heads(bench, "fold"):
                if fold not in TUNING_FOLDS:
                    test = pd.concat(change(head, rng) for _, head in animals.groupby("animal"))
                    shown = test[INPUT_COLUMNS].assign(name=test.get("given", ""))
                    parts.append(check_names(name_heads(bench, "fold", fold, shown), test))
        nuclei = pd.concat(parts)
        warned = {k: sum(text in it.getMessage() for it in said) for k, text in WARNINGS.items()}
        yield {
            "change": label,
            "animals": nuclei["animal"].nunique(),
            **score_names(nuclei),
            **warned,
        }


COLUMNS = {
    "change": Column("Change"),
    "top1": percent("Top-1"),
    **{key: percent(column.heading, 0) for key, column in CONFIDENT.items()},
    "mirror": count("Heads warned of a mirror image"),
    "order": count("Of the colours' order"),
    "poor": count("Of a poor fit"),
}
PARTS = [Part(faults, "real", COLUMNS)]
