"""How well each detector finds nuclei, and how fast it is on 1024 × 1024 × 18 volumes."""

from collections import defaultdict
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

import cender
from cender.benchmarks import timing
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import load_moving_worm, simulate_scenes
from cender.benchmarks.detectors import (
    DETECTORS,
    NETWORKS,
    load_detector,
    load_methods,
    run_watershed,
)
from cender.benchmarks.part import Column, Part, Rows, count, number, percent
from cender.benchmarks.timing import CPU, FEW_VOLUMES, MANY_VOLUMES, time_call, time_verb
from cender.config import load_config
from cender.core.errors import VolumeError
from cender.core.types import Points, VoxelSize
from cender.detection.calibration import MATCH_RADIUS, Marks
from cender.detection.dense.cutout import cut_out
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.votes import cast_votes, find_nuclei
from cender.evaluation.scores import VolumePair, score_centres, score_mutual_neighbours
from cender.geometry.assignment import match_closest_within
from cender.head.search import find_head_axes, find_search_areas, weigh_neurons
from cender.inputs.recording import open_recording
from cender.simulation.randomization import SimulatedVolume, sample_plane, sample_volume
from cender.training.devices import inference

VARIED_ANIMALS = 60
PUBLISHED = {"curvature": 0.960}  # Toyoshima et al. 2016, on real heads
# The stated voxel over the true one: across, and in depth.
VOXEL_ERRORS = ((1, 1), (0.7, 0.7), (1.3, 1.3), (0.7, 1), (1.3, 1), (1, 0.7), (1, 1.3))
SCORE_BINS = (0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1)


def _score_pairs(pairs: list[VolumePair]) -> dict[str, float]:
    scores, errors = score_centres(pairs, MATCH_RADIUS), []
    for found, true in pairs:
        rows, true_rows = match_closest_within(found.positions, true.positions, MATCH_RADIUS)
        errors += np.linalg.norm(found.positions[rows] - true.positions[true_rows], axis=1).tolist()
    return {
        "f1": scores["f1_centres"],
        "missed": 1 - scores["recall_centres"],
        "mutual_f1": score_mutual_neighbours(pairs)["mutual_f_measure"],
        "median_error": float(np.median(errors)),
    }


def measure_simulated(bench: Bench) -> Rows:
    """Score one volume of each animal, under the simulator's default microscope."""
    volumes, voxel = simulate_scenes(bench)
    in_float32 = {"dense in float32": load_detector("dense", precision="float32")}
    for name, method in (load_methods(bench) | in_float32).items():
        pairs = [(method(volume, voxel), true) for volume, true in volumes]
        yield {"detector": name, **_score_pairs(pairs), "published": PUBLISHED.get(name)}


def measure_varied(bench: Bench) -> Rows:
    """Yield F1 under random microscopes, grouped by what makes a volume hard."""
    defaults, methods = load_config().simulation, load_methods(bench)
    pairs: dict[str, dict[str, list[VolumePair]]] = defaultdict(lambda: defaultdict(list))
    for seed in range(bench.pick(VARIED_ANIMALS, 1)):
        scene = sample_volume(defaults, seed)
        traits = ["all volumes", *(trait for trait, present in scene.traits.items() if present)]
        for view, groups in ((scene, traits), (sample_plane(scene, seed), ["single planes"])):
            for name, method in methods.items():
                try:
                    pair = method(view.volume, view.voxel), view.truth
                except VolumeError:  # `cender run` skips such a volume
                    pair = Points.none(), view.truth
                for group in groups:
                    pairs[group][name].append(pair)
    for group, by_method in sorted(pairs.items()):
        f1 = {name: score_centres(p, MATCH_RADIUS)["f1_centres"] for name, p in by_method.items()}
        yield {"scenes": group, "count": len(by_method["dense"]), **f1}


def _tabulate_volumes(name: str, scores: list[dict[str, float]]) -> dict[str, object]:
    columns = {
        f"{score}_t{t}": row[f"{score}_centres"]
        for t, row in enumerate(scores)
        for score in ("f1", "precision", "recall")
    }
    return {"detector": name, "mean_f1": np.mean([row["f1_centres"] for row in scores]), **columns}


def measure_real(bench: Bench) -> Rows:
    """Score the moving worm's two labelled volumes."""
    volumes, voxel = load_moving_worm(bench)
    for name, method in load_methods(bench).items():
        pairs = [(method(volume, voxel), true) for volume, true in volumes]
        yield _tabulate_volumes(name, [score_centres([pair], MATCH_RADIUS) for pair in pairs])


def _collect_labelled(bench: Bench, animals: int) -> dict[str, list[SimulatedVolume]]:
    defaults, (worm, voxel) = load_config().simulation, load_moving_worm(bench)
    return {
        "simulated": [sample_volume(defaults, seed) for seed in range(bench.pick(animals, 1))],
        "real": [SimulatedVolume(volume, voxel, true, {}) for volume, true in worm],
    }


def measure_voxel_error(bench: Bench) -> Rows:
    """Give the detectors a wrong voxel size, and score their marks in true µm."""
    methods, sets = {name: load_detector(name) for name in NETWORKS}, _collect_labelled(bench, 20)
    for across, deep in VOXEL_ERRORS[: bench.pick(None, 3)]:
        factors, row = np.array([across, across, deep]), {"across": across, "deep": deep}
        for (name, method), (data, scenes) in product(methods.items(), sets.items()):
            found = (method(s.volume, VoxelSize(*(factors * s.voxel).tolist())) for s in scenes)
            pairs = [
                (f.transform(1 / factors), s.truth) for f, s in zip(found, scenes, strict=True)
            ]
            row[f"{name}_{data}"] = score_centres(pairs, MATCH_RADIUS)["f1_centres"]
        yield {"data": "simulated and real", **row}


def measure_scores(bench: Bench) -> Rows:
    """Yield how often the detections with each score are right."""
    sets = _collect_labelled(bench, VARIED_ANIMALS)
    for name, (data, scenes) in product(NETWORKS, sets.items()):
        method, parts = load_detector(name, threshold=SCORE_BINS[0]), []
        for scene in scenes:
            found = method(scene.volume, scene.voxel)
            parts.append(Marks.match(found.positions, found.scores, scene.truth.positions))
        marks = Marks.join(parts)
        bins = np.digitize(marks.scores, SCORE_BINS[1:-1])
        groups = pd.DataFrame({"right": marks.hits, "score": marks.scores}).groupby(bins)
        means = groups.mean()
        error = np.average((means["right"] - means["score"]).abs(), weights=groups.size())
        row = {"detector": name, "data": data, "marks": len(bins), "calibration_error": error}
        yield row | means["right"].add_prefix("right_").to_dict()


DETECTOR = {"detector": Column("Detector")}
SIMULATED = {
    "f1": number("F1"),
    "missed": percent("Nuclei missed"),
    "mutual_f1": number("Mutual F-measure"),
    "published": number("Published, on real heads"),
    "median_error": number("Median error", 2, "µm"),
}
VARIED = {"scenes": Column("Volumes"), "count": count("Count")}
VARIED |= {name: number(name) for name in (*DETECTORS, "watershed")}
VOXEL_ERROR = {"across": number("Pixel", 1, "×"), "deep": number("Step", 1, "×")}
VOXEL_ERROR |= {f"{n}_{d}": number(f"{n}, {d}") for n in NETWORKS for d in ("simulated", "real")}
SCORES = {"data": Column("Data"), "marks": count("Marks")}
SCORES |= {f"right_{i}": percent(f"{a} to {b}", 0) for i, (a, b) in enumerate(pairwise(SCORE_BINS))}
SCORES |= {"calibration_error": number("Mean error")}
REAL = {
    "mean_f1": number("Mean F1"),
    **{f"f1_t{t}": number(f"Volume {t}") for t in (0, 1)},
    **{f"precision_t{t}": number(f"Precision, {t}", 2) for t in (0, 1)},
    **{f"recall_t{t}": number(f"Recall, {t}", 2) for t in (0, 1)},
}


def find_scipy_peaks(crop: np.ndarray) -> np.ndarray:
    response = -ndimage.gaussian_laplace(crop.astype(np.float32), (0.7, 3, 3))
    return response == ndimage.maximum_filter(response, 3)


def measure_detection_speed(bench: Bench) -> Rows:
    """Time all of `cender.detect` for a volume: loading weights, reading, and writing tables."""
    many, few = (timing.simulate_frames(bench, n) for n in (MANY_VOLUMES, FEW_VOLUMES))
    runs: dict[str, tuple[tuple[Path, int], dict[str, Any]]] = {
        "dense": (many, {}),
        "dense in float32": (many, {"detector.precision": "float32"}),
        "multifield": (many, {"detector": "multifield"}),
        "curvature": (few, {"detector": "curvature"}),
        "hessian": (few, {"detector": "hessian"}),
        "published network, untrained": (few, {"model": timing.save_untrained_model(bench)}),
    }
    time_verb(cender.detect, many[0])  # so that no detector pays for loading the libraries
    seconds = {}
    for name, ((path, volumes), settings) in list(runs.items())[: bench.pick(None, 1)]:
        _, total = time_verb(cender.detect, path, out=bench.scratch / name, **settings)
        seconds[name] = total / volumes
    with open_recording(few[0], load_config()) as recording:
        voxel, volume = recording.voxel_size, recording.read(0, 0)
        seconds["watershed"] = time_call(lambda: run_watershed(recording.read(0, 0), voxel))[1]
    repeats = (time_call(find_scipy_peaks, volume[:, :300, :300])[1] for _ in range(5))
    seconds["SciPy filters on a crop"] = min(repeats)
    for name, each in seconds.items():
        yield {"detector": name, "seconds": each, "times_dense": each / seconds["dense"]}


def measure_stages(bench: Bench) -> Rows:
    """Time the default detector's stages, one after another on one core."""
    head = (config := load_config()).head
    detector: DenseDetector = timing.load_shipped(config.detector, config)
    (path, volumes), stage = timing.simulate_frames(bench, MANY_VOLUMES), timing.StageTimer()
    with open_recording(path, config) as recording, inference(CPU), timing.use_one_core():
        for t in range(volumes):
            scene = stage("reading", recording.read, t, 0), recording.voxel_size
            hull = stage("finding the animal", find_search_areas, *scene, head)[0]
            cutout = stage("cutting it out", cut_out, *scene, hull)
            cells = stage("network", detector, cutout.image[None], [cutout.z_step])
            votes = stage("judging", cast_votes, detector.network, cutout, cells)
            rule = detector.calibration, detector.threshold
            positions = stage("merging votes", find_nuclei, votes, *rule).positions
            stage("choosing its neurons", weigh_neurons, positions, *scene, head)
            stage("axes", find_head_axes, positions, *scene, head)
    for name, ms in stage.mean_ms.items():
        yield {"stage": name, "ms": ms, "share": ms / sum(stage.mean_ms.values())}


SPEED = {
    "detector": Column("Detector"),
    "seconds": Column("Time per volume", "{:.2g} s"),
    "times_dense": Column("Ratio", "{:.3g}"),
}
STAGES = {"stage": Column("Stage"), "ms": number("Time", 0, "ms"), "share": percent("Share", 0)}
PARTS = [
    Part(measure_simulated, "simulated", DETECTOR | SIMULATED),
    Part(measure_varied, "simulated", VARIED),
    Part(measure_real, "real", DETECTOR | REAL),
    Part(measure_voxel_error, "mixed", VOXEL_ERROR),
    Part(measure_scores, "mixed", DETECTOR | SCORES),
    Part(measure_detection_speed, "simulated", SPEED),
    Part(measure_stages, "simulated", STAGES),
]
