"""Table 6 and Figure 10 of Wu et al. 2022: the time of the pipeline, and of its stages."""

from typing import Any

import cender
from cender.benchmarks import paper_plots, timing
from cender.benchmarks.bench import Bench
from cender.benchmarks.part import Column, Part, Rows, count, number
from cender.benchmarks.timing import CPU, FEW_VOLUMES, MANY_VOLUMES, time_verb
from cender.config import load_config
from cender.core.types import Array
from cender.detection.multifield.anchors import build_anchors, decode_regions, propose_anchors
from cender.detection.multifield.crop import Crop, crop_head, find_peaks
from cender.detection.multifield.module import MultiFieldDetector
from cender.head.search import find_search_areas
from cender.inputs.recording import open_recording
from cender.store.model import ModelFolder
from cender.tracking.recognizer.assignment import assign_ids
from cender.tracking.recognizer.features import volume_features
from cender.tracking.recognizer.module import Recognizer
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


def measure_table_6(bench: Bench) -> Rows:
    many, few = (timing.simulate_frames(bench, n) for n in (MANY_VOLUMES, FEW_VOLUMES))
    paper: dict[str, Any] = {"preset": "paper"}
    compact, _ = time_verb(cender.detect, few[0], **paper)
    time_verb(cender.detect, few[0])  # or the first row alone would pay for warming up
    untrained = {"model": timing.save_untrained_model(bench)}
    pipelines = {
        "default": (many, {}, {}),
        "default detector, `tracker=nerve`": (many, {}, {"tracker": "nerve"}),
        "`preset=paper`, compact network": (many, paper, paper),
        "`preset=paper`, published network": (few, untrained, paper),
    }
    totals = []
    for name, ((path, volumes), detector, tracker) in pipelines.items():
        found, detecting = time_verb(cender.detect, path, **detector)
        if detector is untrained:  # it finds nothing that could be tracked
            found = compact
        _, tracking = time_verb(cender.track, found, **tracker)
        totals.append((detecting + tracking) / volumes)
        row = {"pipeline": name, "detecting": detecting / volumes, "tracking": tracking / volumes}
        row |= {"seconds": totals[-1], "ratio": totals[-1] / totals[0]}
        yield row | {"published": PUBLISHED_SECONDS["CeNDeR"] if detector is untrained else None}
    yield {"pipeline": "NeRVE, on up to 200 cores", "published": PUBLISHED_SECONDS["NeRVE"]}


def measure_figure_10(bench: Bench) -> Rows:
    (path, volumes), stage = timing.simulate_frames(bench, FEW_VOLUMES), timing.StageTimer()
    config, published = load_config({"preset": "paper"}), timing.build_untrained_detector(bench)
    settings = config.detector.model_copy(update={"network": "compact"})
    compact: MultiFieldDetector = timing.load_shipped(settings, config)
    recognizer = Recognizer.load(config.tracker, ModelFolder.shipped(config.tracker, "paper"))
    design = compact.settings
    loading, anchoring, detecting, original, suppressing, merging, describing, naming = PUBLISHED_MS

    def read_head(t: int) -> tuple[Array, Array, Crop]:
        volume, voxel = recording.read(t, 0), recording.voxel_size
        hull = find_search_areas(volume, voxel, config.head)[0]
        return volume, hull, crop_head(volume, voxel, hull, design)

    def place_anchors(crop: Crop) -> Any:
        return build_anchors(find_peaks(crop, design.peaks), crop, design)

    def identify(features: Array, ids: Array) -> Any:
        vectors = recognizer.embed([features])[0]
        return assign_ids(vectors, ids, recognizer.references(), recognizer.settings)

    with open_recording(path, config) as recording, inference(CPU), timing.use_one_core():
        for t in range(volumes):
            volume, hull, crop = stage(loading, read_head, t)
            anchors = stage(anchoring, place_anchors, crop)
            output = stage(detecting, compact.predict_anchors, anchors.fields)
            limits = compact.threshold, design.max_overlap
            regions = stage(suppressing, decode_regions, anchors, output, *limits)
            points = stage(merging, compact.merge_slices, [regions], crop)
            features = stage(describing, volume_features, points, recognizer.settings)
            stage(naming, identify, features, points.ids)
        proposals = propose_anchors(volume, recording.voxel_size, hull, published.settings)
        assert proposals is not None
        stage(original, published.predict_anchors, proposals.fields)
    for name, ms in PUBLISHED_MS.items():
        yield {"stage": name, "ms": stage.mean_ms[name], "published": ms}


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
    Part(measure_table_6, "simulated", TABLE_6),
    Part(measure_figure_10, "simulated", FIGURE_10, draw=paper_plots.draw_figure_10),
]
