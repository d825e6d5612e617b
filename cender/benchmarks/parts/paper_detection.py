"""Table 2 of Wu et al. 2022: detectors trained on C1, and scored on regions and whole neurons."""

from functools import partial
from typing import Any

import numpy as np

from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import DataSet, describe_origin
from cender.benchmarks.detectors import QUICK_SCHEDULES
from cender.benchmarks.paper_data import WORMS, load_worm
from cender.benchmarks.part import Column, Part, Rows, average, number
from cender.benchmarks.recognition import VALIDATION_VOLUMES
from cender.benchmarks.timing import time_call
from cender.config import load_config
from cender.core.errors import VolumeError
from cender.core.types import Points
from cender.evaluation.scores import score_overlaps
from cender.inputs.splitting import Split
from cender.pipeline.train import train_detector
from cender.training.devices import resolve_device
from cender.training.fit import TrainingContext
from cender.training.hardware import Hardware

TRAINING_VOLUMES, SCORED_STAND_INS = 30, 30  # volumes
# What a CPU affords of the published network's training, and of its scoring.
CPU_STEPS, CPU_BATCH_SIZE, CPU_SCORED = 300, 32, 1
CPU_RATE = 0.05 * CPU_BATCH_SIZE / 256  # in step with the batch; the published rate diverges here
CPU_EPOCHS = 5  # of a compact network that starts from random weights
PUBLISHED_F1 = 0.91
TWO_ANCHORS = {"detector.anchors": [2.1, 3.3]}
DETECTORS: dict[str, dict[str, Any]] = {
    "published network, anchor 9": {"preset": "paper"},
    "published network, anchors 7 and 11": {"preset": "paper", **TWO_ANCHORS},
    "`multifield`, anchor 9": {"detector": "multifield"},
    "`multifield`, anchors 7 and 11": {"detector": "multifield", **TWO_ANCHORS},
    "`dense`": {},
}


def _is_on_cpu() -> bool:
    return resolve_device("auto").type == "cpu"


def _train_and_score(
    bench: Bench, sets: dict[str, DataSet], name: str, seed: int
) -> list[dict[str, Any]]:
    is_new_design = "detector.anchors" in DETECTORS[name]
    full = {"epochs": CPU_EPOCHS} if is_new_design and _is_on_cpu() else {}
    quick = QUICK_SCHEDULES[DETECTORS[name].get("detector", "dense")]
    schedule: dict[str, Any] = bench.pick(full, quick)
    if is_cut_short := "preset" in DETECTORS[name] and _is_on_cpu():
        schedule = {"epochs": 1, "first_period": 1, "batch_size": CPU_BATCH_SIZE}
        schedule |= {"learning_rate": CPU_RATE}
    config = load_config(DETECTORS[name] | {"seed": seed, "detector.training": schedule})
    c1 = sets["C1"]
    assert c1.images
    order = np.random.default_rng(seed).permutation(c1.times).tolist()
    trained, seen = bench.pick((TRAINING_VOLUMES, TRAINING_VOLUMES + VALIDATION_VOLUMES), (1, 2))
    # With one epoch, there is none to choose.
    split = Split(order[:trained], [] if is_cut_short else order[trained:seen])
    device = resolve_device(config.device)
    hardware = Hardware(device, options={"limit_train_batches": CPU_STEPS} if is_cut_short else {})
    checkpoints = bench.cache_path("detector", name, seed)
    context = TrainingContext(checkpoints, bench.scratch, hardware, seed)
    with c1.images() as recording:
        inputs = recording, c1.tables.volumes(), split, config, context
        detector, training = time_call(train_detector, *inputs)
    rows = []
    for scored, data in sets.items():
        assert data.images
        times = order[seen:] if data is c1 else data.times.tolist()
        times = times[: bench.pick(None if data.is_real else SCORED_STAND_INS, 1)]
        times = times[: CPU_SCORED if is_cut_short else None]
        truth = data.tables.volumes()
        with data.images() as recording:
            volumes = ((t, recording.read(t, 0)) for t in times)
            found = detector.detect(
                volumes, recording.voxel_size, config.head, device, config.batch_size
            )
            pairs = [
                (Points.none() if isinstance(p, VolumeError) else p, truth[t]) for t, p in found
            ]
        row = {"detector": name, "scored": scored, "data": describe_origin(c1, data)}
        rows.append(row | score_overlaps(pairs) | {"training_seconds": training})
    return rows


def measure_table_2(bench: Bench) -> Rows:
    sets = {name: load_worm(bench, name, with_images=True) for name in WORMS}
    for name, settings in DETECTORS.items():
        published = {"published": PUBLISHED_F1} if name == next(iter(DETECTORS)) else {}
        # On a CPU, one design of the published network already takes half an hour.
        if "preset" in settings and (bench.quick or (_is_on_cpu() and not published)):
            reason = " in quick mode" if bench.quick else " on a CPU"
            yield {"detector": name, "data": f"not measured{reason}"} | published
            continue
        score = partial(_train_and_score, bench, sets, name)
        runs = (bench.run_once(partial(score, seed), "table-2", name, seed) for seed in bench.seeds)
        rows = (row | published for run in runs for row in run)
        yield from average(rows, "detector", "scored", "data")


COLUMNS = {
    "detector": Column("Detector"),
    "scored": Column("Scored on"),
    "data": Column("Data"),
    **{
        f"{score}_{depth}d": number(f"{depth}D {heading}")
        for depth in (2, 3)
        for score, heading in {"precision": "precision", "recall": "recall", "f1": "F1"}.items()
    },
    "published": number("Published", 2),
    "training_seconds": number("Training", 0, "s"),
}
PARTS = [Part(measure_table_2, "mixed", COLUMNS)]
