"""How well each detector finds nuclei, and how fast it is on 1024 × 1024 × 18 volumes."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tifffile
from matplotlib.figure import Figure
from scipy import ndimage

import cender
from cender.benchmarks import timing
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import simulate_scenes
from cender.benchmarks.part import THREE_SEEDS, Column, Part, Rows, average, count, number, percent
from cender.benchmarks.timing import CPU, FEW_VOLUMES, MANY_VOLUMES, time_call, time_verb
from cender.config import load_config
from cender.core.types import Array, Points, VoxelSize
from cender.detection.base import detect_volume
from cender.detection.dense.cutout import cut_out
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.votes import cast_votes, cluster_votes
from cender.evaluation.scores import VolumePair, score_centres, score_mutual_neighbours
from cender.evaluation.watershed import detect_by_watershed
from cender.geometry.assignment import match_closest_within
from cender.head.search import find_head_axes, find_search_areas, weigh_neurons
from cender.inputs.recording import open_recording
from cender.inputs.table import load_neurons
from cender.pipeline.methods import MethodLoader
from cender.simulation.randomization import sample_plane, sample_volume
from cender.training.devices import inference
from cender.verbs._job import start_job

Detect = Callable[[Array, VoxelSize], Points]

DETECTORS = ("dense", "multifield", "curvature", "hessian")
WATERSHED_SETTINGS = {"smoothing": 0.25, "level": 0.3}  # the best that `difficulty` finds
MATCH_RADIUS = 3.0  # µm
VARIED_ANIMALS = 60
PUBLISHED = {"curvature": 0.960}  # Toyoshima et al. 2016, on real heads
# The files state no pixel size. These µm are assumed: they make a nucleus about 2.5 µm wide.
CAMERA_PIXELS = {"pairs_high_snr": 0.16, "pairs_low_snr": 0.16, "ventralcord_low_snr": 0.27}


def _load_detector(name: str, **settings: object) -> Detect:
    with start_job("detect", {"detector.name": name, **settings}) as job:
        detector = MethodLoader(None).load_detector(job)
    return inference(CPU)(partial(detect_volume, detector=detector, head=job.config.head))


def _run_watershed(volume: Array, voxel: VoxelSize) -> Points:
    return Points.unidentified(detect_by_watershed(volume, voxel, **WATERSHED_SETTINGS))


def _load_methods(bench: Bench) -> dict[str, Detect]:
    names = bench.pick(DETECTORS, DETECTORS[:1])
    return {**{name: _load_detector(name) for name in names}, "watershed": _run_watershed}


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
    in_float32 = {"dense in float32": _load_detector("dense", **{"detector.precision": "float32"})}
    for name, method in (_load_methods(bench) | in_float32).items():
        pairs = [(method(volume, voxel), true) for volume, true in volumes]
        yield {"detector": name, **_score_pairs(pairs), "published": PUBLISHED.get(name)}


def measure_varied(bench: Bench) -> Rows:
    """Yield F1 under random microscopes, grouped by what makes a volume hard."""
    defaults, methods = load_config().simulation, _load_methods(bench)
    pairs: dict[str, dict[str, list[VolumePair]]] = defaultdict(lambda: defaultdict(list))
    for seed in range(bench.pick(VARIED_ANIMALS, 1)):
        scene = sample_volume(defaults, seed)
        traits = ["all volumes", *(trait for trait, present in scene.traits.items() if present)]
        for view, groups in ((scene, traits), (sample_plane(scene, seed), ["single planes"])):
            for name, method in methods.items():
                pair = method(view.volume, view.voxel), view.truth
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
    """Score the moving worm's two labelled volumes, and each with a model trained on the other."""
    path, config = bench.require("moving-worm/volumes.tif"), load_config()
    labels = pd.read_csv(bench.require("moving-worm/labels.csv"))
    truth = load_neurons(labels, config).volumes()
    with open_recording(path, config) as recording:
        for name, method in _load_methods(bench).items():
            found = [method(recording.read(t, 0), recording.voxel_size) for t in truth]
            pairs = zip(found, truth.values(), strict=True)
            yield _tabulate_volumes(name, [score_centres([pair], MATCH_RADIUS) for pair in pairs])
    trained = []
    for seed in bench.pick(bench.seeds, ()):
        scores = []
        for t in truth:
            centres = labels.loc[labels["t"] != t, ["t", "x", "y", "z"]]
            out = bench.scratch / f"{seed}-{t}"
            model, seconds = time_verb(cender.train, path, labels=centres, out=out, seed=seed)
            results, _ = time_verb(cender.detect, path, model=model)
            scores.append(cender.evaluate(results, labels=labels[labels["t"] == t]))
        row = _tabulate_volumes("dense, trained on the other volume", scores)
        trained.append(row | {"train_seconds": seconds})
    yield from average(trained, "detector") if trained else ()


def _save_overlays(planes: list[tuple[np.ndarray, float]], found: list[Points], path: Path) -> None:
    figure = Figure(figsize=(24, 16), layout="constrained")
    panels = figure.subplots(4, 6).flat
    for axes, (plane, pixel), points in zip(panels, planes, found, strict=False):
        light = np.sqrt((plane - np.percentile(plane, 2)).clip(0))
        axes.imshow(light, cmap="gray", vmax=np.percentile(light, 99.95))
        axes.scatter(*(points.positions[:, :2] / pixel).T, s=7, c="red")
        axes.plot([15, 15 + 10 / pixel], [len(plane) - 15] * 2, c="yellow", lw=4)
        axes.set_axis_off()
    title = f"{path.stem}: real planes; bars are 10 µm, at assumed pixel sizes"
    figure.suptitle(title, fontsize=24)
    figure.savefig(path, dpi=80)


def measure_camera(bench: Bench) -> Rows:
    """Draw the detections on real planes that have no labels, to be judged by eye."""
    planes = [
        (plane, pixel)
        for name, pixel in CAMERA_PIXELS.items()
        for plane in tifffile.imread(bench.require(f"camera/{name}.tif"))[: bench.pick(None, 1)]
    ]
    for name, method in _load_methods(bench).items():
        found = [method(plane[None], VoxelSize(pixel, pixel, 1)) for plane, pixel in planes]
        _save_overlays(planes, found, path := bench.pictures / f"camera-{name}.png")
        yield {"detector": name, "marks": sum(map(len, found)), "overlays": f"overlays/{path.name}"}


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
CAMERA = {"marks": count("Marks"), "overlays": Column("Picture")}
REAL = {
    "mean_f1": number("Mean F1"),
    **{f"f1_t{t}": number(f"Volume {t}") for t in (0, 1)},
    **{f"precision_t{t}": number(f"Precision, {t}", 2) for t in (0, 1)},
    **{f"recall_t{t}": number(f"Recall, {t}", 2) for t in (0, 1)},
}


def _find_scipy_peaks(crop: np.ndarray) -> np.ndarray:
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
        seconds["watershed"] = time_call(lambda: _run_watershed(recording.read(0, 0), voxel))[1]
    repeats = (time_call(_find_scipy_peaks, volume[:, :300, :300])[1] for _ in range(5))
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
            found = stage("merging votes", cluster_votes, votes)
            positions = found.positions[found.weights >= detector.threshold]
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
    Part(measure_real, "real", DETECTOR | REAL, THREE_SEEDS),
    Part(measure_camera, "real", DETECTOR | CAMERA),
    Part(measure_detection_speed, "simulated", SPEED),
    Part(measure_stages, "simulated", STAGES),
]
