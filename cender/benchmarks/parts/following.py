"""`cender run` with and without following nuclei in the pixels."""

import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.following_scores import find_followed, score_tracks, select_tracks
from cender.benchmarks.part import THREE_SEEDS, Column, Part, Rows, average, count, number, percent
from cender.benchmarks.parts.traces import CROWDED, simulate_animal
from cender.benchmarks.real_head.clicks import choose_clicks, remove_nuclei, score_clicks
from cender.benchmarks.real_head.pictures import draw_strips, draw_tracks
from cender.benchmarks.real_head.recording import Head, bend_head, load_head
from cender.benchmarks.timing import time_verb
from cender.pipeline.follow import MIN_VOLUMES
from cender.verbs.simulate import RECORDING

WAYS = {False: "`follow=false`", True: "the default"}
CLICKS = 10
EVALUATED = ("end_to_end", "precision_centres", "recall_centres", "trace_correlation")


def _run(head: Head, follow: bool, **inputs: Any) -> tuple[Any, float]:
    """Return the results, and the processor's seconds for each volume."""
    volumes, start = head.volumes[:, None], time.process_time()
    results, _ = time_verb(cender.run, volumes, voxel_size=[*head.voxel], follow=follow, **inputs)
    return results, (time.process_time() - start) / len(head.volumes)


def _save_overlay(file: Path, head: Head, tracks: pd.DataFrame, followed: pd.Index) -> None:
    t = len(head.volumes) // 2
    marks, nuclei = (table[table["t"] == t] for table in (tracks, head.reference))
    kept = nuclei["id"].isin(followed)
    draw_tracks(head.volumes[t], head.voxel, marks, nuclei[kept], nuclei[~kept]).savefig(file)


def _score_run(head: Head, follow: bool, labelled: bool, picture: Path) -> dict[str, Any]:
    labels = head.reference[head.reference["t"] == 0] if labelled else None
    results, seconds = _run(head, follow, labels=labels)
    tracks, values = select_tracks(results.neurons), 1 + results.traces.drop(columns="t")
    followed = find_followed(tracks, head.reference)
    _save_overlay(picture, head, tracks, followed.index)
    return {
        **score_tracks(tracks, head.reference),
        **head.score_without_reference(tracks),
        "present": float(values.notna().mean(axis=None)),
        "seconds": seconds,
        "variations": followed.map((values.std() / values.mean()).rename(int)).dropna().to_dict(),
    }


def _compare(bench: Bench, name: str, head: Callable[[], Head], labelled: bool = False) -> Rows:
    """Yield a row for each way. Variation is compared on the nuclei that both follow."""

    def score(follow: bool) -> dict[str, Any]:
        picture = bench.pictures / f"{name}-follow-{str(follow).lower()}.png"
        return _score_run(head(), follow, labelled, picture)

    rows = [bench.run_once(partial(score, follow), name, follow) for follow in WAYS]
    variations = pd.DataFrame([row.pop("variations") for row in rows]).dropna(axis=1)
    for way, row, variation in zip(WAYS.values(), rows, variations.median(axis=1), strict=True):
        yield {"way": way, **row, "variation": variation}


def measure_restrained_head(bench: Bench) -> Rows:
    head = load_head(bench)
    half = len(head.volumes) // 2
    cases = {
        "all volumes": _compare(bench, "restrained-head", lambda: head),
        "all, one labelled": _compare(bench, "restrained-head-labelled", lambda: head, True),
        "second half": _compare(bench, "restrained-head-late", lambda: head.skip(half)),
    }
    for case, rows in list(cases.items())[: bench.pick(None, 1)]:
        yield from ({"case": case, **row} for row in rows)


def measure_bent_head(bench: Bench) -> Rows:
    head = load_head(bench)
    for seed in bench.seeds:
        rows = _compare(bench, f"bent-head-{seed}", cache(partial(bend_head, head, seed)))
        yield from ({"seed": seed, **row} for row in rows)


def _click(bench: Bench, head: Head, follow: bool) -> list[dict[str, Any]]:
    neurons, rows = _run(head, follow)[0].neurons, []
    followed = find_followed(select_tracks(neurons), head.reference)
    for seed in bench.seeds:
        random = np.random.default_rng(seed)
        chosen = followed.sample(min(bench.pick(CLICKS, 2), len(followed)), random_state=random)
        given = remove_nuclei(neurons, chosen, head.reference)
        clicks, wanted = choose_clicks(head, chosen.index, neurons["id"].max() + 1, random)
        tracks = select_tracks(_run(head, follow, neurons=given, labels=clicks)[0].neurons)
        figure = draw_strips(head.volumes, head.voxel, tracks[tracks["id"].isin(clicks["id"])])
        figure.savefig(bench.pictures / f"clicks-{seed}-follow-{str(follow).lower()}.png")
        rows.append({"seed": seed, **score_clicks(tracks, wanted, select_tracks(given))})
    return rows


def measure_clicks(bench: Bench) -> Rows:
    head = load_head(bench)
    for follow, way in WAYS.items():
        rows = bench.run_once(partial(_click, bench, head, follow), "clicks", follow, bench.seeds)
        yield from ({"way": way, **row} for row in rows)


def _score_crowded(simulate: Callable[[], tuple[Any, Path]], follow: bool) -> dict[str, float]:
    folder = simulate()[1]
    results, _ = time_verb(cender.run, folder / RECORDING, follow=follow)
    scores, _ = time_verb(cender.evaluate, results, labels=folder)
    truth = pd.read_csv(folder / "labels.csv")
    return score_tracks(select_tracks(results.neurons), truth) | {k: scores[k] for k in EVALUATED}


def measure_crowded(bench: Bench) -> Rows:
    rows = []
    for seed in bench.seeds:
        simulate = cache(partial(simulate_animal, bench, CROWDED, seed, MIN_VOLUMES))
        for follow, way in WAYS.items():
            score = partial(_score_crowded, simulate, follow)
            rows.append({"way": way, **bench.run_once(score, "crowded", seed, follow)})
    return average(rows, "way")


WAY, SEED = {"way": Column("With")}, {"seed": Column("Seed")}
CALIBRATION = {"calibration_error": number("Calibration error")}
HEAD = {
    **WAY,
    "nuclei": count("Plain nuclei"),
    "ids": count("Ids"),
    "followed": percent("Followed"),
    "present": percent("Samples present"),
    "jumping": percent("Steps jumping", 2),
    "empty": count("Ids on background"),
    "duplicates": count("Duplicates"),
    "variation": percent("Variation"),
    **CALIBRATION,
    "seconds": number("Processor time per volume", 2, "s"),
}
CLICKED = {
    **WAY,
    **SEED,
    "clicked": count("Clicked"),
    "followed": count("Followed"),
    "worst": percent("Worst nucleus"),
    "unchanged": percent("Other rows unchanged"),
    "new_ids": count("Other new ids"),
}
CROWD = {
    **WAY,
    "nuclei": number("True nuclei", 1),
    "ids": number("Ids", 1),
    "end_to_end": percent("`end_to_end`"),
    "precision_centres": percent("Precision"),
    "recall_centres": percent("Recall"),
    "trace_correlation": number("`trace_correlation`"),
    **CALIBRATION,
}
PARTS = [
    Part(measure_restrained_head, "real", {"case": Column("Volumes")} | HEAD),
    Part(measure_bent_head, "real", SEED | HEAD, (0, 1)),
    Part(measure_clicks, "real", CLICKED, THREE_SEEDS),
    Part(measure_crowded, "simulated", CROWD, THREE_SEEDS),
]
