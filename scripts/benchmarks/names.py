"""Cell names on real NeuroPAL heads. No animal is named with an atlas that it helped to build."""

import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cender
from benchmarks.bench import Bench, Rows, real_data
from benchmarks.name_template import by_template, oriented
from cender.io.names import RUNNERS_UP, SURE
from cender.pipeline.atlas_files import read_atlas

ALWAYS_TRAINING = "original"
CHOSEN_ON = ("0", "1")  # the folds on which settings were chosen
INPUT = ["animal", "x", "y", "z", "r", "g", "b"]
EDGES = (0, 0.3, 0.6, 0.9, 0.99, np.inf)  # of the bins of confidence

Namer = Callable[[Bench, str, str, pd.DataFrame], pd.DataFrame]


@cache
def heads() -> pd.DataFrame:
    return pd.read_csv(real_data("neuropal/heads.csv"), dtype={"fold": str})


def groups(by: str) -> Iterator[tuple[str, pd.DataFrame]]:
    return ((key, it) for key, it in heads().groupby(by) if key != ALWAYS_TRAINING)


def atlas_without(bench: Bench, by: str, key: str) -> Path:
    folder = bench.cache / f"atlas-without-{by}-{key}"
    if folder.exists():
        return folder
    return cender.atlas(heads()[heads()[by] != key], out=folder, progress=False)


def named(bench: Bench, by: str, key: str, test: pd.DataFrame, **naming: Any) -> pd.DataFrame:
    atlas, start = atlas_without(bench, by, key), time.process_time()
    names = cender.name(test, atlas=atlas, mirrored=False, naming=naming, progress=False).names
    assert names is not None
    return names.assign(seconds=(time.process_time() - start) / test["animal"].nunique())


def _by_template(bench: Bench, by: str, key: str, test: pd.DataFrame) -> pd.DataFrame:
    """The test heads are turned by the default method's guesses, never by their true names."""
    atlas, known = read_atlas(atlas_without(bench, by, key)), heads()[heads()[by] != key]
    guessed = test.assign(name=named(bench, by, key, test)["name"].to_numpy())
    folder = bench.cache / f"recognizer-without-{by}-{key}"
    return by_template(oriented(known, atlas), oriented(guessed, atlas), folder)


WAYS: dict[str, tuple[str, Namer]] = {
    "default": ("fold", named),
    "leave one lab out": ("lab", named),
    "positions alone": ("fold", partial(named, use_colours=False)),
    "generalized mean": ("fold", partial(named, method="generalized_mean")),
    "rigid CPD": ("fold", partial(named, method="rigid_cpd")),
    "deformable CPD": ("fold", partial(named, method="deformable_cpd")),
    "CeNDeR's template": ("fold", _by_template),
}


def judged(answers: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """The nuclei that have a true name, with whether `name` or any of the five is it."""
    answers = answers.set_axis(truth.index).reindex(
        columns=["name", "confidence", *RUNNERS_UP, "seconds"]
    )
    hits = answers[["name", *RUNNERS_UP]].astype(object).eq(truth["name"].astype(object), axis=0)
    top5 = hits.any(axis=1) if answers[RUNNERS_UP[0]].notna().any() else np.nan
    scored = truth[["animal", "lab", "fold"]].join(answers[["confidence", "seconds"]])
    return scored.assign(top1=hits["name"], top5=top5)[truth["name"].notna()]


def scores(nuclei: pd.DataFrame) -> dict[str, float]:
    """Accuracy is averaged over the animals, and the sure names are pooled."""
    means = nuclei.groupby("animal")[["top1", "top5", "seconds"]].mean().mean()
    sure = nuclei["confidence"] >= SURE
    return means.to_dict() | {"sure": sure.mean(), "sure_right": nuclei["top1"][sure].mean()}


def _outcome(bench: Bench, way: str) -> pd.DataFrame:
    (by, namer), parts = WAYS[way], []
    for key, test in groups(by):
        file = bench.cache / f"names-{way}-{key}.csv"
        if not file.exists():
            judged(namer(bench, by, key, test[INPUT]), test).to_csv(file, index=False)
        parts.append(pd.read_csv(file, dtype={"fold": str}))
    return pd.concat(parts)


def accuracy(bench: Bench) -> Rows:
    """On the animals of the four folds, so that every row scores the same ones."""
    for way in WAYS:
        nuclei = _outcome(bench, way).query("fold != @ALWAYS_TRAINING")
        untouched = scores(nuclei[~nuclei["fold"].isin(CHOSEN_ON)])
        yield {
            "way": way,
            **scores(nuclei),
            "folds_2_3": untouched["top1"],
            "their_top5": untouched["top5"],
        }


def labs(bench: Bench) -> Rows:
    for way in WAYS:
        for lab, nuclei in _outcome(bench, way).groupby("lab"):
            yield {"way": way, "lab": lab, "animals": nuclei["animal"].nunique(), **scores(nuclei)}


def calibration(bench: Bench) -> Rows:
    for way in list(WAYS)[:3]:
        nuclei = _outcome(bench, way).query("fold != @ALWAYS_TRAINING")
        bins = pd.cut(nuclei["confidence"].fillna(0), EDGES, right=False)
        for span, own in nuclei.groupby(bins, observed=True):
            means = own[["confidence", "top1"]].mean().to_dict()
            yield {"way": way, "bin": str(span), "share": len(own) / len(nuclei), **means}
