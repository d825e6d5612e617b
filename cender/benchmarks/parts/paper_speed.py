"""Table 6 and Figure 10 of Wu et al. 2022: the time of the pipeline, and of its stages."""

from typing import Any

import cender
from cender.benchmarks import paper_plots
from cender.benchmarks.bench import Bench
from cender.benchmarks.part import Column, Part, Rows, count, number
from cender.benchmarks.timing import (
    CPU,
    FEW_VOLUMES,
    MANY_VOLUMES,
    StageTimer,
    build_untrained_detector,
    save_untrained_model,
    simulate_full_frames,
    time_verb,
    use_one_core,
)
from cender.config import load_config
from cender.core.types import Array
from cender.detection.multifield.anchors import build_anchors, decode_regions, propose_anchors
from cender.detection.multifield.crop import Crop, crop_head, find_peaks
from cender.detection.multifield.finder import MultifieldFinder
from cender.head.search import find_search_areas
from cender.inputs.recording import open_recording
from cender.store.model import recognizer_source, shipped_detector
from cender.tracking.recognizer.assignment import assign_ids
from cender.tracking.recognizer.features import volume_features
from cender.training.devices import inference

# From the authors' saved notebook: a run of 50 volumes, mostly in several processes.
PUBLISHED_MS = {
    "reading and pre-processing": 576,
    "peaks and anchors": 107,
    "detection network, compact": None,
    "detection network, as published": 350,
    "suppressing overlaps": 2,
    "merging": 71,
    "features": 26,
    "recognition network and assignment": 9,
}
PUBLISHED_SECONDS = {"CeNDeR": 5 * 60 / 410, "NeRVE": 40 * 3600 / 3000}


def table_6(bench: Bench) -> Rows:
    many, few = simulate_full_frames(bench, MANY_VOLUMES), simulate_full_frames(bench, FEW_VOLUMES)
    paper: dict[str, Any] = {"preset": "paper"}
    compact, _ = time_verb(cender.detect, few[0], **paper)
    time_verb(cender.detect, few[0])  # or the first row alone would pay for warming up
    pipelines = {
        "default": (many, {}, {}),
        "default detector, `tracker=nerve`": (many, {}, {"tracker": "nerve"}),
        "`preset=paper`, compact network": (many, paper, paper),
        "`preset=paper`, published network": (
            few,
            {"model": save_untrained_model(bench)},
            paper,
        ),
    }
    totals = []
    for name, ((path, volumes), detecting, tracking) in pipelines.items():
        found, finding = time_verb(cender.detect, path, **detecting)
        # An untrained network finds nothing that could be tracked.
        _, following = time_verb(
            cender.track, compact if "model" in detecting else found, **tracking
        )
        totals.append((finding + following) / volumes)
        row = {"pipeline": name, "detecting": finding / volumes, "tracking": following / volumes}
        row |= {"seconds": totals[-1], "ratio": totals[-1] / totals[0]}
        yield row | {"published": PUBLISHED_SECONDS["CeNDeR"] if "model" in detecting else None}
    yield {"pipeline": "NeRVE, on up to 200 cores", "published": PUBLISHED_SECONDS["NeRVE"]}


def figure_10(bench: Bench) -> Rows:
    (path, volumes), stage = simulate_full_frames(bench, FEW_VOLUMES), StageTimer()
    config, published = load_config({"preset": "paper"}), build_untrained_detector(bench)
    compact = shipped_detector("multifield").multifield(published.settings)
    recognizer = recognizer_source("paper", None).recognizer(config.recognizer)
    design, finder = compact.settings, MultifieldFinder(compact, config.merge)
    loading, anchoring, detecting, costly, suppressing, merging, describing, naming = PUBLISHED_MS

    def head(t: int) -> tuple[Array, Array, Crop]:
        volume, voxel = recording.read(t, 0), recording.voxel_size
        hull = find_search_areas(volume, voxel, config.head)[0]
        return volume, hull, crop_head(volume, voxel, hull, design)

    def identities(features: Array, ids: Array) -> Any:
        return assign_ids(
            recognizer.embed([features])[0], ids, recognizer.references(), recognizer.settings
        )

    with open_recording(path, config) as recording, inference(CPU), use_one_core():
        for t in range(volumes):
            volume, hull, crop = stage(loading, head, t)
            anchors = stage(
                anchoring, lambda it: build_anchors(find_peaks(it, design.peaks), it, design), crop
            )
            output = stage(detecting, compact.outputs, anchors.fields)
            limits = compact.threshold, design.max_overlap
            regions = stage(suppressing, decode_regions, anchors, output, *limits)
            points = stage(merging, finder.merged, [regions], crop)
            features = stage(describing, volume_features, points, recognizer.settings)
            stage(naming, identities, features, points.ids)
        own = propose_anchors(volume, recording.voxel_size, hull, published.settings)
        assert own is not None
        stage(costly, published.outputs, own.fields)
    spent = stage.milliseconds()
    for name, milliseconds in PUBLISHED_MS.items():
        yield {"stage": name, "ms": spent[name], "published": milliseconds}


TABLE_6 = {
    "pipeline": Column("Pipeline"),
    "detecting": number("Detecting", 2, "s"),
    "tracking": number("Tracking", 2, "s"),
    "seconds": number("Both", 2, "s"),
    "ratio": number("Ratio", 1),
    "published": number("Published", 2, "s"),
}
FIGURE_10 = {"stage": Column("Stage"), "ms": count("ms"), "published": count("Published ms")}
PARTS = [
    Part(table_6, "simulated", TABLE_6),
    Part(figure_10, "simulated", FIGURE_10, draw=paper_plots.draw_figure_10),
]
