"""Cell names on real NeuroPAL heads. No animal is named with an atlas that it helped to build."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from logging.handlers import BufferingHandler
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
CONFIDENCE_EDGES = (0, 0.3, 0.6, 0.9, 0.99, np.inf)
DEFAULT, NO_LAB = "default", "default, with the animal's whole lab left out of the atlas"
POSITIONS, TEMPLATE = "default, positions alone", "CeNDeR's template matching, positions alone"
TEMPLATE_OF_TEN = "the same, trained on ten heads"  # for Table 5
PUBLISHED = {
    "the best on WormID, in its own protocol": 0.738,
    "CeNDeR, on other heads (about)": 0.3,
}
WARNINGS = {"mirror": "mirror image fits", "order": "in the order", "poor": "atlas poorly"}

Namer = Callable[[Bench, str, str, pd.DataFrame], pd.DataFrame]
Rng = np.random.Generator


def _orient_heads(heads: pd.DataFrame, atlas: Atlas) -> pd.DataFrame:
    """Straighten each head, and use its names to turn it as the atlas lies.

    Template matching takes a head's axes from its image, and a table of heads has none.
    """
    parts = []
    for _, head in heads.groupby("animal"):
        names = clean_names(head["name"].fillna(""))
        cells = find_rows(names, atlas.names)
        straight = straighten_in_any_plane(head[XYZ].to_numpy())
        pairs = straight[cells >= 0], atlas.median_positions[cells[cells >= 0]]
        turned = fit_rigid(*pairs, np.eye(len(pairs[0])))(straight)
        parts.append(head.assign(name=names, **dict(zip(XYZ, turned.T, strict=True))))
    return pd.concat(parts).loc[heads.index]


def _to_volumes(heads: pd.DataFrame) -> cender.Results:
    t = pd.factorize(heads["animal"])[0]
    axes = pd.DataFrame({"t": np.unique(t), **UNIT_AXES})
    return cender.Results(neurons=heads[["id", *XYZ]].assign(t=t), axes=axes)


def _match_template(
    known: pd.DataFrame, test: pd.DataFrame, folder: Path, **training: Any
) -> pd.DataFrame:
    """Train the published recognizer on `known`, with its best-named head as the template."""
    ids, cells = pd.factorize(known["name"].mask(known["name"] == ""))
    known = known.assign(id=ids)
    model = cender.train(_to_volumes(known), out=folder, **PAPER_SETTINGS, **training)
    template, start = known["animal"][ids >= 0].mode()[0], time.process_time()
    both = _to_volumes(pd.concat([test.assign(id=-1), known[known["animal"] == template]]))
    matching = {"ids_from": "recording", "template": test["animal"].nunique()}
    tracked = cender.track(both, model=model, tracker=matching, **PAPER_SETTINGS).neurons
    assert tracked is not None
    answers = tracked[: len(test)]["id"].map(dict(enumerate(cells))).to_frame("name")
    return answers.assign(seconds=(time.process_time() - start) / test["animal"].nunique())


def _load_heads(bench: Bench) -> pd.DataFrame:
    table = pd.read_csv(bench.require("neuropal/heads.csv"), dtype={"fold": str})
    if not bench.quick:
        return table
    scored = table["animal"] == table.loc[table["fold"] == "2", "animal"].iloc[0]
    known = table["animal"].isin(table.loc[table["fold"] == ALWAYS_TRAINING, "animal"].unique()[:4])
    return table[scored | known]


def group_heads(bench: Bench, by: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Group the heads that are scored by the column `by`."""
    return iter(_load_heads(bench).query("fold != @ALWAYS_TRAINING").groupby(by))


def _leave_out(bench: Bench, by: str, key: str) -> pd.DataFrame:
    return (table := _load_heads(bench))[table[by] != key]


def build_atlas(bench: Bench, by: str, key: str) -> Path:
    """Build an atlas from the heads whose column `by` is not `key`."""
    folder = bench.cache_path("atlas", by, key)
    if (folder / ATLAS).exists():
        return folder
    return cender.atlas(_leave_out(bench, by, key), out=folder, progress=False)


def _name_heads(bench: Bench, by: str, key: str, test: pd.DataFrame, **naming: Any) -> pd.DataFrame:
    atlas, start = build_atlas(bench, by, key), time.process_time()
    names = cender.name(test, atlas=atlas, mirrored=False, naming=naming, progress=False).names
    assert names is not None
    return names.assign(seconds=(time.process_time() - start) / test["animal"].nunique())


def _name_by_template(
    bench: Bench, by: str, key: str, test: pd.DataFrame, few: bool = False
) -> pd.DataFrame:
    """Turn the test heads by the default method's guesses, never by their true names."""
    atlas, known = read_atlas(build_atlas(bench, by, key)), _leave_out(bench, by, key)
    known = known[known["fold"] == ALWAYS_TRAINING] if few else known
    guessed = test.assign(name=_name_heads(bench, by, key, test)["name"].to_numpy())
    folder = bench.cache_path("recognizer", by, key, few)
    known, guessed = _orient_heads(known, atlas), _orient_heads(guessed, atlas)
    return _match_template(known, guessed, folder, **bench.pick({}, QUICK_TRAINING))


METHODS: dict[str, tuple[str, Namer]] = {
    DEFAULT: ("fold", _name_heads),
    NO_LAB: ("lab", _name_heads),
    POSITIONS: ("fold", partial(_name_heads, use_colours=False)),
    "generalized mean": ("fold", partial(_name_heads, method="generalized_mean")),
    "rigid CPD": ("fold", partial(_name_heads, method="rigid_cpd")),
    "deformable CPD": ("fold", partial(_name_heads, method="deformable_cpd")),
    TEMPLATE: ("fold", _name_by_template),
}


def _check_names(answers: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """Return the nuclei that have a true name, with whether it is the top 1 or in the top 5."""
    columns = ["name", "confidence", *RUNNERS_UP, "seconds"]
    answers = answers.set_axis(truth.index).reindex(columns=columns)
    hits = answers[["name", *RUNNERS_UP]].astype(object).eq(truth["name"].astype(object), axis=0)
    top5 = hits.any(axis=1) if answers[RUNNERS_UP[0]].notna().any() else np.nan
    scored = truth[["animal", "lab", "fold"]].join(answers[["confidence", "seconds"]])
    return scored.assign(top1=hits["name"], top5=top5)[truth["name"].notna()]


def _score_names(nuclei: pd.DataFrame) -> dict[str, float]:
    """Average the accuracy over the animals, and pool the confident names."""
    means = nuclei.groupby("animal")[["top1", "top5", "seconds"]].mean().mean()
    confident = nuclei["confidence"] >= MIN_CONFIDENT
    return {**means, "sure": confident.mean(), "sure_right": nuclei["top1"][confident].mean()}


def run_method(bench: Bench, method: str) -> pd.DataFrame:
    """Name each group of heads without its own in the atlas, and return the checked nuclei."""
    of_ten = {TEMPLATE_OF_TEN: ("fold", partial(_name_by_template, few=True))}
    by, namer = (METHODS | of_ten)[method]

    def name_group(key: str, test: pd.DataFrame) -> Any:
        return _check_names(namer(bench, by, key, test[INPUT_COLUMNS]), test).to_dict("list")

    groups = group_heads(bench, by)
    parts = (bench.run_once(partial(name_group, k, test), "names", method, k) for k, test in groups)
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def measure_accuracy(bench: Bench) -> Rows:
    for method in METHODS:
        nuclei = run_method(bench, method)
        held_out = _score_names(nuclei[~nuclei["fold"].isin(TUNING_FOLDS)])
        late = {"folds_2_3": held_out["top1"], "their_top5": held_out["top5"]}
        yield {"way": method, **_score_names(nuclei), **late}
    for method, published in PUBLISHED.items():
        yield {"way": method, "published": published}


def measure_labs(bench: Bench) -> Rows:
    others = {"lab_left_out": run_method(bench, NO_LAB), "positions": run_method(bench, POSITIONS)}
    for lab, nuclei in run_method(bench, DEFAULT).groupby("lab"):
        top1 = {key: _score_names(df[df["lab"] == lab])["top1"] for key, df in others.items()}
        yield {"lab": lab, "animals": nuclei["animal"].nunique(), **_score_names(nuclei), **top1}


def measure_calibration(bench: Bench) -> Rows:
    nuclei = run_method(bench, DEFAULT)
    bins = pd.cut(nuclei["confidence"].fillna(0), CONFIDENCE_EDGES, right=False)
    for span, rows in nuclei.groupby(bins, observed=True):
        row = {"bin": f"{span.left:g} to {min(span.right, 1):g}", "share": len(rows) / len(nuclei)}
        yield row | rows[["confidence", "top1"]].mean().to_dict()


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
                if fold not in TUNING_FOLDS:
                    test = pd.concat(change(head, rng) for _, head in animals.groupby("animal"))
                    shown = test[INPUT_COLUMNS].assign(name=test.get("given", ""))
                    parts.append(_check_names(_name_heads(bench, "fold", fold, shown), test))
        nuclei = pd.concat(parts)
        row = {"change": label, "animals": nuclei["animal"].nunique(), **_score_names(nuclei)}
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
PARTS = [
    Part(measure_accuracy, "real", ACCURACY),
    Part(measure_labs, "real", LABS),
    Part(measure_calibration, "real", CALIBRATION),
    Part(measure_faults, "real", FAULTS),
]
