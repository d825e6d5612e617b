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
from cender.benchmarks.part import Column, Part, Rows, count, number, percent
from cender.benchmarks.trials import QUICK_TRAINING
from cender.geometry.affine import fit_rigid
from cender.geometry.midline import straighten_in_any_plane
from cender.io.manifests import ATLAS
from cender.io.names import MIN_CONFIDENT, RUNNERS_UP
from cender.io.tables import AXES, XYZ
from cender.naming.atlas import Atlas, clean_names, find_rows
from cender.store.atlas import read_atlas

PAPER_SETTINGS: dict[str, Any] = {"preset": "paper", "progress": False}
UNIT_AXES = dict(zip(AXES, (0, 0, 1, 0, 0, 1), strict=True))
ALWAYS_TRAINING = "original"
TUNING_FOLDS = ("0", "1")  # the folds on which settings were chosen
INPUT_COLUMNS = ["animal", "x", "y", "z", "r", "g", "b"]
CONFIDENCE_EDGES = (0, 0.3, 0.6, 0.9, 0.99, np.inf)  # of the bins of confidence
DEFAULT, NO_LAB = "default", "default, with the animal's whole lab left out of the atlas"
POSITIONS, TEMPLATE = "default, positions alone", "CeNDeR's template matching, positions alone"
TEMPLATE_OF_TEN = "the same, trained on ten heads"  # for Table 5
PUBLISHED = {
    "the best on WormID, in its own protocol": 0.738,
    "CeNDeR, on other heads (about)": 0.3,
}
Namer = Callable[[Bench, str, str, pd.DataFrame], pd.DataFrame]


def _orient_heads(heads: pd.DataFrame, atlas: Atlas) -> pd.DataFrame:
    """Each head straightened, and turned by its names as the atlas lies.

    The method takes a head's axes from its image, and a table of heads has none.
    """
    parts = []
    for _, head in heads.groupby("animal"):
        names = clean_names(head["name"].fillna(""))
        cells, straight = (
            find_rows(names, atlas.names),
            straighten_in_any_plane(head[XYZ].to_numpy()),
        )
        pairs = straight[cells >= 0], atlas.median_positions[cells[cells >= 0]]
        turned = fit_rigid(*pairs, np.eye(len(pairs[0])))(straight)
        parts.append(head.assign(name=names, **dict(zip(XYZ, turned.T, strict=True))))
    return pd.concat(parts).loc[heads.index]


def _convert_to_volumes(heads: pd.DataFrame) -> cender.Results:
    t = pd.factorize(heads["animal"])[0]
    axes = pd.DataFrame({"t": np.unique(t), **UNIT_AXES})
    return cender.Results(neurons=heads[["id", *XYZ]].assign(t=t), axes=axes)


def _match_template(
    known: pd.DataFrame, test: pd.DataFrame, folder: Path, **training: Any
) -> pd.DataFrame:
    """The published recognizer is trained on `known`, whose best-named head is the template."""
    ids, cells = pd.factorize(known["name"].mask(known["name"] == ""))
    known = known.assign(id=ids)
    model = cender.train(_convert_to_volumes(known), out=folder, **PAPER_SETTINGS, **training)
    template, start = known["animal"][ids >= 0].mode()[0], time.process_time()
    both = pd.concat([test.assign(id=-1), known[known["animal"] == template]])
    matching = {"ids_from": "recording", "template": test["animal"].nunique()}
    tracked = cender.track(
        _convert_to_volumes(both), model=model, tracker=matching, **PAPER_SETTINGS
    ).neurons
    assert tracked is not None
    answers = tracked[: len(test)]["id"].map(dict(enumerate(cells))).to_frame("name")
    return answers.assign(seconds=(time.process_time() - start) / test["animal"].nunique())


def _load_heads(bench: Bench) -> pd.DataFrame:
    table = pd.read_csv(bench.real_data("neuropal/heads.csv"), dtype={"fold": str})
    if not bench.quick:
        return table
    scored = table["animal"] == table.loc[table["fold"] == "2", "animal"].iloc[0]
    known = table["animal"].isin(table.loc[table["fold"] == ALWAYS_TRAINING, "animal"].unique()[:4])
    return table[scored | known]


def group_heads(bench: Bench, by: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Of the heads that are scored."""
    return iter(_load_heads(bench).query("fold != @ALWAYS_TRAINING").groupby(by))


def _leave_out(bench: Bench, by: str, key: str) -> pd.DataFrame:
    return (table := _load_heads(bench))[table[by] != key]


def build_atlas(bench: Bench, by: str, key: str) -> Path:
    folder = bench.place("atlas", by, key)
    if (folder / ATLAS).exists():
        return folder
    return cender.atlas(_leave_out(bench, by, key), out=folder, progress=False)


def name_heads(bench: Bench, by: str, key: str, test: pd.DataFrame, **naming: Any) -> pd.DataFrame:
    atlas, start = build_atlas(bench, by, key), time.process_time()
    names = cender.name(test, atlas=atlas, mirrored=False, naming=naming, progress=False).names
    assert names is not None
    return names.assign(seconds=(time.process_time() - start) / test["animal"].nunique())


def _name_by_template(
    bench: Bench, by: str, key: str, test: pd.DataFrame, few: bool = False
) -> pd.DataFrame:
    """The test heads are turned by the default method's guesses, never by their true names."""
    atlas, known = read_atlas(build_atlas(bench, by, key)), _leave_out(bench, by, key)
    known = known[known["fold"] == ALWAYS_TRAINING] if few else known
    guessed = test.assign(name=name_heads(bench, by, key, test)["name"].to_numpy())
    folder = bench.place("recognizer", by, key, few)
    return _match_template(
        _orient_heads(known, atlas),
        _orient_heads(guessed, atlas),
        folder,
        **bench.size({}, QUICK_TRAINING),
    )


METHODS: dict[str, tuple[str, Namer]] = {
    DEFAULT: ("fold", name_heads),
    NO_LAB: ("lab", name_heads),
    POSITIONS: ("fold", partial(name_heads, use_colours=False)),
    "generalized mean": ("fold", partial(name_heads, method="generalized_mean")),
    "rigid CPD": ("fold", partial(name_heads, method="rigid_cpd")),
    "deformable CPD": ("fold", partial(name_heads, method="deformable_cpd")),
    TEMPLATE: ("fold", _name_by_template),
}


def check_names(answers: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """The nuclei that have a true name, with whether `name` or any of the five is it."""
    answers = answers.set_axis(truth.index).reindex(
        columns=["name", "confidence", *RUNNERS_UP, "seconds"]
    )
    hits = answers[["name", *RUNNERS_UP]].astype(object).eq(truth["name"].astype(object), axis=0)
    top5 = hits.any(axis=1) if answers[RUNNERS_UP[0]].notna().any() else np.nan
    scored = truth[["animal", "lab", "fold"]].join(answers[["confidence", "seconds"]])
    return scored.assign(top1=hits["name"], top5=top5)[truth["name"].notna()]


def score_names(nuclei: pd.DataFrame) -> dict[str, float]:
    """Accuracy is averaged over the animals, and the sure names are pooled."""
    means = nuclei.groupby("animal")[["top1", "top5", "seconds"]].mean().mean()
    sure = nuclei["confidence"] >= MIN_CONFIDENT
    return means.to_dict() | {"sure": sure.mean(), "sure_right": nuclei["top1"][sure].mean()}


def run_method(bench: Bench, way: str) -> pd.DataFrame:
    by, namer = (METHODS | {TEMPLATE_OF_TEN: ("fold", partial(_name_by_template, few=True))})[way]

    def answers(key: str, test: pd.DataFrame) -> Any:
        return check_names(namer(bench, by, key, test[INPUT_COLUMNS]), test).to_dict("list")

    parts = (
        bench.kept(partial(answers, *it), "names", way, it[0]) for it in group_heads(bench, by)
    )
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def accuracy(bench: Bench) -> Rows:
    for way in METHODS:
        nuclei = run_method(bench, way)
        untouched = score_names(nuclei[~nuclei["fold"].isin(TUNING_FOLDS)])
        late = {"folds_2_3": untouched["top1"], "their_top5": untouched["top5"]}
        yield {"way": way, **score_names(nuclei), **late}
    for way, published in PUBLISHED.items():
        yield {"way": way, "published": published}


def labs(bench: Bench) -> Rows:
    others = {"lab_left_out": run_method(bench, NO_LAB), "positions": run_method(bench, POSITIONS)}
    for lab, nuclei in run_method(bench, DEFAULT).groupby("lab"):
        top1 = {key: score_names(it[it["lab"] == lab])["top1"] for key, it in others.items()}
        yield {"lab": lab, "animals": nuclei["animal"].nunique(), **score_names(nuclei), **top1}


def calibration(bench: Bench) -> Rows:
    nuclei = run_method(bench, DEFAULT)
    bins = pd.cut(nuclei["confidence"].fillna(0), CONFIDENCE_EDGES, right=False)
    for span, own in nuclei.groupby(bins, observed=True):
        row = {"bin": f"{span.left:g} to {min(span.right, 1):g}", "share": len(own) / len(nuclei)}
        yield row | own[["confidence", "top1"]].mean().to_dict()


TOP = {"top1": percent("Top-1"), "top5": percent("Top-5")}
CONFIDENT = {"sure": percent("Sure", 0), "sure_right": percent("Right, of the sure")}
ACCURACY = {
    "way": Column("Method"),
    **TOP,
    "folds_2_3": percent("Top-1, folds 2 and 3"),
    "their_top5": percent("Their top-5"),
    **CONFIDENT,
    "seconds": number("Processor time per head", 2, "s"),
    "published": percent("Published top-1"),
}
LABS = {
    "lab": Column("Lab"),
    "animals": count("Heads"),
    **TOP,
    **CONFIDENT,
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
