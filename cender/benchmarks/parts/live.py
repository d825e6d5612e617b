"""`cender.Live` on the restrained head: how soon each volume's table comes, and how right it is."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.following_scores import score_tracks, select_tracks
from cender.benchmarks.part import Column, Part, Rows, count, number, percent
from cender.benchmarks.parts.detection import find_scipy_peaks
from cender.benchmarks.real_head.recording import Head, bend_head, load_head
from cender.config import load_config

SCIPY_EVERY = 5  # volumes; timed between the pushes, so that both meet the same load


def _push_all(head: Head, learn_from: int) -> dict[str, Any]:
    live = cender.Live(voxel_size=head.voxel, live={"learn_from": learn_from})
    tables, seconds, scipy = [], [], []
    for t, volume in enumerate(head.volumes):
        start = time.perf_counter()
        table = live.push(volume)
        seconds.append(time.perf_counter() - start)
        tables.append(table.assign(t=t))
        if t % SCIPY_EVERY == 0:
            start = time.perf_counter()
            find_scipy_peaks(volume)
            scipy.append(time.perf_counter() - start)
    first, unit = learn_from - 1, np.median(scipy)
    tracks = select_tracks(pd.concat(tables, ignore_index=True))
    scores = score_tracks(tracks, head.reference[head.reference["t"] >= first])
    later = seconds[learn_from:] or [np.nan]
    return {
        **{name: scores[name] for name in ("ids", "followed")},
        "scipy": unit,
        "learning": seconds[first] / unit,
        "median": np.median(later) / unit,
        "slow": np.percentile(later, 95) / unit,
    }


def measure_live(bench: Bench) -> Rows:
    head, learn_from = load_head(bench), load_config().live.learn_from
    cases: dict[str, Callable[[], Head]] = {
        "all volumes": lambda: head,
        "second half": partial(head.skip, len(head.volumes) // 2),
        "crawling": partial(bend_head, head, 0),
    }
    for case, load in list(cases.items())[: bench.pick(None, 1)]:
        yield {"case": case, **_push_all(load(), min(learn_from, len(head.volumes)))}


COLUMNS = {
    "case": Column("Volumes"),
    "ids": count("Ids"),
    "followed": percent("Followed"),
    "scipy": number("SciPy", 2, "s"),
    "median": number("Median push / SciPy", 2),
    "slow": number("95th percentile / SciPy", 2),
    "learning": number("Learning push / SciPy", 0),
}
PARTS = [Part(measure_live, "real", COLUMNS)]
