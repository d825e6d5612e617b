"""What correcting some volumes does for the others, when the results are tracked again."""

from typing import Any

import numpy as np
import pandas as pd

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import (
    find_test_start,
    load_nerve,
)
from cender.benchmarks.part import THREE_SEEDS, Part, Rows, average, count, percent
from cender.core.types import UNKNOWN
from cender.evaluation.scores import rename_answers

NEAR_VOLUMES = 2  # volumes on each side of a corrected one


def _track(points: pd.DataFrame, **arguments: Any) -> pd.DataFrame:
    neurons = cender.track(points, progress=False, **arguments).neurons
    assert neurons is not None
    return neurons


def corrections(bench: Bench) -> Rows:
    """A perfect proofreader mends each wrong id in some volumes, in the first run's numbers."""
    data = load_nerve(bench)
    points = data.select(data.points["t"] >= find_test_start(bench, data)).points
    t, rows = points["t"].to_numpy(), []
    for seed in bench.seeds:
        first = _track(points.drop(columns="id"), seed=seed)
        numbers = dict(
            zip(rename_answers(points.assign(given=first["id"]))["given"], first["id"], strict=True)
        )
        true = points["id"].map(numbers).fillna(points["id"] + 1000).astype(int)
        labelled = points["id"] != UNKNOWN
        for volumes in bench.size((3, 10, 30), (2,)):
            mended = np.random.default_rng(seed).permutation(np.unique(t))[:volumes]
            labels = points.assign(id=true)[labelled & (true != first["id"]) & np.isin(t, mended)]
            second = _track(first, labels=labels, seed=seed)
            gaps = np.abs(t[:, None] - mended).min(axis=1)
            row = {"volumes": volumes, "corrections": len(labels)}
            for part, chosen in {
                "near": (gaps > 0) & (gaps <= NEAR_VOLUMES),
                "others": gaps > 0,
            }.items():
                for when, neurons in {"before": first, "after": second}.items():
                    row[f"{part}_{when}"] = (neurons["id"] == true)[labelled & chosen].mean()
            rows.append(row)
    yield from average(rows, "volumes")


COLUMNS = {
    "volumes": count("Mended volumes"),
    "corrections": count("Corrections"),
    "near_before": percent("Within two volumes of one, before"),
    "near_after": percent("After"),
    "others_before": percent("All other volumes, before"),
    "others_after": percent("After"),
}
PARTS = [Part(corrections, "real", COLUMNS, THREE_SEEDS)]
