"""Cell names on real NeuroPAL heads. No animal is named with an atlas that it helped to build."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.name_template import by_template, oriented
from cender.benchmarks.part import Column, Part, Rows, count, number, percent
from cender.benchmarks.trials import HURRIED
from cender.io.manifests import ATLAS
from cender.io.names import RUNNERS_UP, SURE
from cender.pipeline.atlas_files import read_atlas

ALWAYS_TRAINING = "original"
CHOSEN_ON = ("0", "1")  # the folds on which settings were chosen
INPUT = ["animal", "x", "y", "z", "r", "g", "b"]
EDGES = (0, 0.3, 0.6, 0.9, 0.99, np.inf)  # of the bins of confidence
DEFAULT, NO_LAB = "default", "default, with the animal's whole lab left out of the atlas"
POSITIONS, TEMPLATE = "default, positions alone", "CeNDeR's template matching, positions alone"
TEMPLATE_OF_TEN = "the same, trained on ten heads"  # for Table 5
PUBLISHED = {
    "the best on WormID, in its own protocol": 0.738,
    "CeNDeR, on other heads (about)": 0.3,
}

Namer = Callable[[Bench, str, str, pd.DataFrame], pd.DataFrame]


def heads(bench: Bench) -> pd.DataFrame:
    table = pd.read_csv(bench.real_data("neuropal/heads.csv"), dtype={"fold": str})
    if not bench.quick:
        return table
    scored = table["animal"] == table.loc[table["fold"] == "2", "animal"].iloc[0]
    known = table["animal"].isin(table.loc[table["fold"] == ALWAYS_TRAINING, "animal"].unique()[:4])
    return table[scored | known]


def groups(bench: Bench, by: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Of the heads that are scored."""
    return iter(heads(bench).query("fold != @ALWAYS_TRAINING").groupby(by))


def _without(bench: Bench, by: str, key: str) -> pd.DataFrame:
    return (table := heads(bench))[table[by] != key]


def atlas_without(bench: Bench, by: str, key: str) -> Path:
    folder = bench.place("atlas", by, key)
    if (folder / ATLAS).exists():
        return folder
    return cender.atlas(_without(bench, by, key), out=folder, progress=False)


def named(bench: Bench, by: str, key: str, test: pd.DataFrame, **naming: Any) -> pd.DataFrame:
    atlas, start = atlas_without(bench, by, key), time.process_time()
    names = cender.name(test, atlas=atlas, mirrored=False, naming=naming, progress=False).names
    assert names is not None
    return names.assign(seconds=(time.process_time() - start) / test["animal"].nunique())


def _by_template(
    bench: Bench, by: str, key: str, test: pd.DataFrame, few: bool = False
) -> pd.DataFrame:
    """The test heads are turned by the default method's guesses, never by their true names."""
    atlas, known = read_atlas(atlas_without(bench, by, key)), _without(bench, by, key)
    known = known[known["fold"] == ALWAYS_TRAINING] if few else known
    guessed = test.assign(name=named(bench, by, key, test)["name"].to_numpy())
    folder = bench.place("recognizer", by, key, few)
    return by_template(
        oriented(known, atlas), oriented(guessed, atlas), folder, **bench.size({}, HURRIED)
    )


WAYS: dict[str, tuple[str, Namer]] = {
    DEFAULT: ("fold", named),
    NO_LAB: ("lab", named),
    POSITIONS: ("fold", partial(named, use_colours=False)),
    "generalized mean": ("fold", partial(named, method="generalized_mean")),
    "rigid CPD": ("fold", partial(named, method="rigid_cpd")),
    "deformable CPD": ("fold", partial(named, method="deformable_cpd")),
    TEMPLATE: ("fold", _by_template),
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


def outcome(bench: Bench, way: str) -> pd.DataFrame:
    by, namer = (WAYS | {TEMPLATE_OF_TEN: ("fold", partial(_by_template, few=True))})[way]

    def answers(key: str, test: pd.DataFrame) -> Any:
        return judged(namer(bench, by, key, test[INPUT]), test).to_dict("list")

    parts = (bench.kept(partial(answers, *it), "names", way, it[0]) for it in groups(bench, by))
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def accuracy(bench: Bench) -> Rows:
    for way in WAYS:
        nuclei = outcome(bench, way)
        untouched = scores(nuclei[~nuclei["fold"].isin(CHOSEN_ON)])
        late = {"folds_2_3": untouched["top1"], "their_top5": untouched["top5"]}
        yield {"way": way, **scores(nuclei), **late}
    for way, published in PUBLISHED.items():
        yield {"way": way, "published": published}


def labs(bench: Bench) -> Rows:
    others = {"lab_left_out": outcome(bench, NO_LAB), "positions": outcome(bench, POSITIONS)}
    for lab, nuclei in outcome(bench, DEFAULT).groupby("lab"):
        top1 = {key: scores(it[it["lab"] == lab])["top1"] for key, it in others.items()}
        yield {"lab": lab, "animals": nuclei["animal"].nunique(), **scores(nuclei), **top1}


def calibration(bench: Bench) -> Rows:
    nuclei = outcome(bench, DEFAULT)
    bins = pd.cut(nuclei["confidence"].fillna(0), EDGES, right=False)
    for span, own in nuclei.groupby(bins, observed=True):
        row = {"bin": f"{span.left:g} to {min(span.right, 1):g}", "share": len(own) / len(nuclei)}
        yield row | own[["confidence", "top1"]].mean().to_dict()


TOP = {"top1": percent("Top-1"), "top5": percent("Top-5")}
SURENESS = {"sure": percent("Sure", 0), "sure_right": percent("Right, of the sure")}
ACCURACY = {
    "way": Column("Method"),
    **TOP,
    "folds_2_3": percent("Top-1, folds 2 and 3"),
    "their_top5": percent("Their top-5"),
    **SURENESS,
    "seconds": number("Processor time per head", 2, "s"),
    "published": percent("Published top-1"),
}
LABS = {
    "lab": Column("Lab"),
    "animals": count("Heads"),
    **TOP,
    **SURENESS,
    "lab_left_out": percent("Top-1, lab left out"),
    "positions": percent("Top-1, positions alone"),
}
CALIBRATION = {
    "bin": Column("Confidence"),
    "share": percent("Share of the nuclei", 0),
    "confidence": Column("Its mean", "{:.3g}"),
    "top1": percent("Right", 0),
}
PARTS = [
    Part(accuracy, "real", ACCURACY),
    Part(labs, "real", LABS),
    Part(calibration, "real", CALIBRATION),
]
