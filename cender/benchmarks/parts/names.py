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
CONFIDENCE_EDGES = (0, 0.3, 0.6, 0.9, 0.99, np.inf)
DEFAULT, NO_LAB = "default", "default, with the animal's whole lab left out of the atlas"
POSITIONS, TEMPLATE = "default, positions alone", "CeNDeR's template matching, positions alone"
TEMPLATE_OF_TEN = "the same, trained on ten heads"  # for Table 5
WORMID_BEST = "the best on WormID, in its own protocol"
PUBLISHED = {WORMID_BEST: 0.738, "CeNDeR, on other heads (about)": 0.3}

Namer = Callable[[Bench, str, str, pd.DataFrame], pd.DataFrame]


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


def _build_once(heads: pd.DataFrame, folder: Path, **settings: Any) -> Path:
    if (folder / ATLAS).exists():
        return folder
    return cender.atlas(heads, out=folder, progress=False, **settings)


def build_atlas(bench: Bench, by: str, key: str, steps: int | str = "auto") -> Path:
    """Build an atlas, and train its matcher anew, on the heads whose column `by` is not `key`."""
    folder = bench.cache_path("atlas", by, key, steps)
    return _build_once(_leave_out(bench, by, key), folder, matcher={"steps": steps})


def time_naming(test: pd.DataFrame, atlas: Path, **settings: Any) -> cender.Results:
    """Name the heads. Their names get a column of the processor's `seconds` for each head."""
    start = time.process_time()
    results = cender.name(test, atlas=atlas, progress=False, **settings)
    assert results.names is not None
    results.names["seconds"] = (time.process_time() - start) / test["animal"].nunique()
    return results


def name_heads(
    bench: Bench, by: str, key: str, test: pd.DataFrame, steps: int | str = "auto", **naming: Any
) -> pd.DataFrame:
    names = time_naming(
        test, build_atlas(bench, by, key, steps), mirrored=False, naming=naming
    ).names
    assert names is not None
    return names


def _name_by_template(
    bench: Bench, by: str, key: str, test: pd.DataFrame, few: bool = False
) -> pd.DataFrame:
    """Turn the test heads by the default method's guesses, never by their true names."""
    atlas, known = read_atlas(build_atlas(bench, by, key)), _leave_out(bench, by, key)
    known = known[known["fold"] == ALWAYS_TRAINING] if few else known
    guessed = test.assign(name=name_heads(bench, by, key, test)["name"].to_numpy())
    folder = bench.cache_path("recognizer", by, key, few)
    known, guessed = _orient_heads(known, atlas), _orient_heads(guessed, atlas)
    return _match_template(known, guessed, folder, **bench.pick({}, QUICK_TRAINING))


METHODS: dict[str, tuple[str, Namer]] = {
    DEFAULT: ("fold", name_heads),
    NO_LAB: ("lab", name_heads),
    POSITIONS: ("fold", partial(name_heads, use_colours=False)),
    "the atlas without its matcher": ("fold", partial(name_heads, steps=0)),
    "the same, positions alone": ("fold", partial(name_heads, steps=0, use_colours=False)),
    "generalized mean": ("fold", partial(name_heads, method="generalized_mean")),
    "rigid CPD": ("fold", partial(name_heads, method="rigid_cpd")),
    "deformable CPD": ("fold", partial(name_heads, method="deformable_cpd")),
    TEMPLATE: ("fold", _name_by_template),
}


def check_names(answers: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """Return the nuclei that have a true name, with whether it is the top 1 or in the top 5."""
    columns = ["name", "confidence", *RUNNERS_UP, "seconds"]
    answers = answers.set_axis(truth.index).reindex(columns=columns)
    hits = answers[["name", *RUNNERS_UP]].astype(object).eq(truth["name"].astype(object), axis=0)
    top5 = hits.any(axis=1) if answers[RUNNERS_UP[0]].notna().any() else np.nan
    scored = truth[["animal", "lab", "fold"]].join(answers[["confidence", "seconds"]])
    return scored.assign(top1=hits["name"], top5=top5)[truth["name"].notna()]


def score_names(nuclei: pd.DataFrame) -> dict[str, float]:
    """Average the accuracy over the animals, and pool the confident names."""
    means = nuclei.groupby("animal")[["top1", "top5", "seconds"]].mean().mean()
    confident = nuclei["confidence"] >= MIN_CONFIDENT
    return {**means, "sure": confident.mean(), "sure_right": nuclei["top1"][confident].mean()}


def run_method(bench: Bench, method: str) -> pd.DataFrame:
    """Name each group of heads without its own in the atlas, and return the checked nuclei."""
    of_ten = {TEMPLATE_OF_TEN: ("fold", partial(_name_by_template, few=True))}
    by, namer = (METHODS | of_ten)[method]

    def name_group(key: str, test: pd.DataFrame) -> Any:
        return check_names(namer(bench, by, key, test[INPUT_COLUMNS]), test).to_dict("list")

    groups = group_heads(bench, by)
    parts = (bench.run_once(partial(name_group, k, test), "names", method, k) for k, test in groups)
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def measure_accuracy(bench: Bench) -> Rows:
    for method in METHODS:
        nuclei = run_method(bench, method)
        held_out = score_names(nuclei[~nuclei["fold"].isin(TUNING_FOLDS)])
        late = {"folds_2_3": held_out["top1"], "their_top5": held_out["top5"]}
        late["their_sure_right"] = held_out["sure_right"]
        yield {"way": method, **score_names(nuclei), **late}
    for method, published in PUBLISHED.items():
        yield {"way": method, "published": published}


def measure_labs(bench: Bench) -> Rows:
    others = {"lab_left_out": run_method(bench, NO_LAB), "positions": run_method(bench, POSITIONS)}
    for lab, nuclei in run_method(bench, DEFAULT).groupby("lab"):
        top1 = {key: score_names(df[df["lab"] == lab])["top1"] for key, df in others.items()}
        top1["folds_2_3"] = score_names(nuclei[~nuclei["fold"].isin(TUNING_FOLDS)])["top1"]
        yield {"lab": lab, "animals": nuclei["animal"].nunique(), **score_names(nuclei), **top1}


def measure_calibration(bench: Bench) -> Rows:
    nuclei = run_method(bench, DEFAULT)
    bins = pd.cut(nuclei["confidence"].fillna(0), CONFIDENCE_EDGES, right=False)
    for span, rows in nuclei.groupby(bins, observed=True):
        row = {"bin": f"{span.left:g} to {min(span.right, 1):g}", "share": len(rows) / len(nuclei)}
        yield row | rows[["confidence", "top1"]].mean().to_dict()


def measure_tuning(bench: Bench) -> Rows:
    """Tune an atlas of the other labs on a lab's folds 0 and 1, and name its folds 2 and 3."""
    for lab, heads in group_heads(bench, "lab"):
        is_example = heads["fold"].isin(TUNING_FOLDS)
        examples = bench.pick(heads[is_example], _leave_out(bench, "lab", lab))
        test, others = heads[~is_example], build_atlas(bench, "lab", lab)
        tuning = {"tune": others, "matcher": {"steps": bench.pick("auto", 2)}}
        atlases = {
            "untuned": others,
            "tuned": _build_once(examples, bench.cache_path("tuned", lab), **tuning),
            "own": _build_once(examples, bench.cache_path("own", lab)),
        }
        row = {"examples": examples["animal"].nunique(), "animals": test["animal"].nunique()}
        for way, atlas in atlases.items():
            names = time_naming(test[INPUT_COLUMNS], atlas, mirrored=False).names
            row[way] = score_names(check_names(names, test))["top1"]
        yield {"lab": lab, **row}


TOP = {"top1": percent("Top-1"), "top5": percent("Top-5")}
CONFIDENT = {"sure": percent("Sure", 0), "sure_right": percent("Right, of the sure")}
ACCURACY = {
    "way": Column("Method"),
    **TOP,
    "folds_2_3": percent("Top-1, folds 2 and 3"),
    "their_top5": percent("Their top-5"),
    **CONFIDENT,
    "their_sure_right": percent("The same, folds 2 and 3"),
    "seconds": number("Processor time per head", 2, "s"),
    "published": percent("Published top-1"),
}
LABS = {
    "lab": Column("Lab"),
    "animals": count("Heads"),
    **TOP,
    "folds_2_3": percent("Top-1, folds 2 and 3"),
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
TUNING = {
    "lab": Column("Lab"),
    "examples": count("Heads to learn from"),
    "animals": count("Heads scored"),
    "untuned": percent("Other labs' atlas"),
    "tuned": percent("The same, tuned"),
    "own": percent("An atlas of those heads alone"),
}
PARTS = [
    Part(measure_accuracy, "real", ACCURACY),
    Part(measure_labs, "real", LABS),
    Part(measure_calibration, "real", CALIBRATION),
    Part(measure_tuning, "real", TUNING),
]
