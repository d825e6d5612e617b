"""Table 6 and Figure 10 of Wu et al. 2022: the time of the pipeline, and of its stages."""

from typing import Any

import cender
from cender.benchmarks import paper_plots
from cender.benchmarks.bench import Bench
from cender.benchmarks.detectors import CPU
from cender.benchmarks.part import Column, Part, Rows, count, number
from cender.benchmarks.speed import (
    FEW,
    MANY,
    Stages,
    full_frames,
    one_core,
    untrained_published_detector,
    untrained_published_model,
)
from cender.benchmarks.timing import timed
from cender.core.types import Array
from cender.detection.multifield.anchors import anchors_on, corrected_regions, propose
from cender.detection.multifield.crop import Crop, crop_head
from cender.detection.multifield.finder import MultifieldFinder
from cender.detection.multifield.peaks import find_peaks
from cender.head.search import search_areas
from cender.identity.assignment import assign
from cender.identity.features import volume_features
from cender.pipeline.config import load_config
from cender.pipeline.models import recognizer_source, shipped_detector
from cender.pipeline.recordings import open_recording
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
    many, few = full_frames(bench, MANY), full_frames(bench, FEW)
    paper: dict[str, Any] = {"preset": "paper"}
    compact, _ = timed(cender.detect, few[0], **paper)
    timed(cender.detect, few[0])  # or the first row alone would pay for warming up
    pipelines = {
        "default": (many, {}, {}),
        "default detector, `tracker=nerve`": (many, {}, {"tracker": "nerve"}),
        "`preset=paper`, compact network": (many, paper, paper),
        "`preset=paper`, published network": (
            few,
            {"model": untrained_published_model(bench)},
            paper,
        ),
    }
    totals = []
    for name, ((path, volumes), detecting, tracking) in pipelines.items():
        found, finding = timed(cender.detect, path, **detecting)
        # An untrained network finds nothing that could be tracked.
        _, following = timed(cender.track, compact if "model" in detecting else found, **tracking)
        totals.append((finding + following) / volumes)
        row = {"pipeline": name, "detecting": finding / volumes, "tracking": following / volumes}
        row |= {"seconds": totals[-1], "ratio": totals[-1] / totals[0]}
        yield row | {"published": PUBLISHED_SECONDS["CeNDeR"] if "model" in detecting else None}
    yield {"pipeline": "NeRVE, on up to 200 cores", "published": PUBLISHED_SECONDS["NeRVE"]}


def figure_10(bench: Bench) -> Rows:
    (path, volumes), stage = full_frames(bench, FEW), Stages()
    config, published = load_config({"preset": "paper"}), untrained_published_detector(bench)
    compact = shipped_detector("multifield").multifield(published.settings)
    recognizer = recognizer_source("paper", None).recognizer(config.recognizer)
    design, finder = compact.settings, MultifieldFinder(compact, config.merge)
    loading, anchoring, detecting, costly, suppressing, merging, describing, naming = PUBLISHED_MS

    def head(t: int) -> tuple[Array, Array, Crop]:
        volume, voxel = recording.read(t, 0), recording.voxel_size
        hull = search_areas(volume, voxel, config.head)[0]
        return volume, hull, crop_head(volume, voxel, hull, design)

    def identities(features: Array, ids: Array) -> Any:
        return assign(
            recognizer.embed([features])[0], ids, recognizer.references(), recognizer.settings
        )

    with open_recording(path, config) as recording, inference(CPU), one_core():
        for t in range(volumes):
            volume, hull, crop = stage(loading, head, t)
            anchors = stage(
                anchoring, lambda it: anchors_on(find_peaks(it, design.peaks), it, design), crop
            )
            output = stage(detecting, compact.outputs, anchors.fields)
            limits = compact.threshold, design.max_overlap
            regions = stage(suppressing, corrected_regions, anchors, output, *limits)
            points = stage(merging, finder.merged, [regions], crop)
            features = stage(describing, volume_features, points, recognizer.settings)
            stage(naming, identities, features, points.ids)
        own = propose(volume, recording.voxel_size, hull, published.settings)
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
    Part(figure_10, "simulated", FIGURE_10, draw=paper_plots.figure_10),
]
