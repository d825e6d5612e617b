"""What correcting some volumes does for the others, when the results are tracked again."""

from typing import Any

import numpy as np
import pandas as pd

import cender
from benchmarks.bench import Bench, Rows
from benchmarks.identity import CHOSEN_ON, table
from cender.core.types import UNKNOWN
from cender.evaluation.answers import renamed

NEAR = 2  # volumes on each side of a corrected one


def _tracked(points: pd.DataFrame, **arguments: Any) -> pd.DataFrame:
    neurons = cender.track(points, progress=False, **arguments).neurons
    assert neurons is not None
    return neurons


def corrections(bench: Bench) -> Rows:
    """A perfect proofreader mends each wrong id in some volumes, in the first run's numbers."""
    points = table("nerve")
    points = points[points["t"] >= np.unique(points["t"])[CHOSEN_ON]].reset_index(drop=True)
    t, rows = points["t"].to_numpy(), []
    for seed in bench.seeds:
        first = _tracked(points.drop(columns="id"), seed=seed)
        numbers = dict(
            zip(renamed(points.assign(given=first["id"]))["given"], first["id"], strict=True)
        )
        true = points["id"].map(numbers).fillna(points["id"] + 1000).astype(int)
        labelled = points["id"] != UNKNOWN
        for count in (3, 10, 30):
            mended = np.random.default_rng(seed).permutation(np.unique(t))[:count]
            labels = points.assign(id=true)[labelled & (true != first["id"]) & np.isin(t, mended)]
            second = _tracked(first, labels=labels, seed=seed)
            gaps = np.abs(t[:, None] - mended).min(axis=1)
            row = {"volumes": count, "corrections": len(labels)}
            for part, chosen in {"near": (gaps > 0) & (gaps <= NEAR), "others": gaps > 0}.items():
                for when, neurons in {"before": first, "after": second}.items():
                    row[f"{part}_{when}"] = (neurons["id"] == true)[labelled & chosen].mean()
            rows.append(row)
    yield from pd.DataFrame(rows).groupby("volumes", as_index=False).mean().to_dict("records")
