"""How well each detector finds nuclei."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from matplotlib.figure import Figure

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import simulate_scenes
from cender.benchmarks.part import THREE_SEEDS, Column, Part, Rows, average, count, number, percent
from cender.benchmarks.timing import CPU, time_verb
from cender.config import load_config
from cender.core.paths import DETECTORS
from cender.core.types import Array, Points, VoxelSize
from cender.detection.base import detect_volume
from cender.evaluation.scores import VolumePair, score_centres, score_mutual_neighbours
from cender.evaluation.watershed import detect_by_watershed
from cender.geometry.assignment import match_closest_within
from cender.inputs.recording import open_recording
from cender.inputs.table import load_neurons
from cender.pipeline.detecting import finder_of
from cender.simulation.randomization import sample_plane, sample_volume
from cender.training.devices import inference
from cender.verbs._job import start_job
from cender.verbs._methods import MethodLoader

WATERSHED_SETTINGS = {"smoothing": 0.25, "level": 0.3}  # the best of `difficulty`
Detect = Callable[[Array, VoxelSize], Points]
MATCH_RADIUS = 3.0
VARIED_ANIMALS = 60
PUBLISHED = {"curvature": 0.960}  # Toyoshima et al. 2016, on real heads
# The files state no pixel size. These µm are assumed: they make a nucleus about 2.5 µm wide.
CAMERA_PIXELS = {"pairs_high_snr": 0.16, "pairs_low_snr": 0.16, "ventralcord_low_snr": 0.27}


def load_method(name: str, **settings: object) -> Detect:
    with start_job("detect", {"detector.name": name, **settings}) as job:
        finder = finder_of(MethodLoader(None).detector(job), job.config, CPU)
    return inference(CPU)(partial(detect_volume, finder=finder, head=job.config.head))


def run_watershed(volume: Array, voxel: VoxelSize) -> Points:
    return Points.unidentified(detect_by_watershed(volume, voxel, **WATERSHED_SETTINGS))


def load_methods(bench: Bench) -> dict[str, Detect]:
    names = bench.size(DETECTORS, DETECTORS[:1])
    return {**{name: load_method(name) for name in names}, "watershed": run_watershed}


def _score_pairs(pairs: list[VolumePair]) -> dict[str, float]:
    scores, errors = score_centres(pairs, MATCH_RADIUS), []
    for found, true in pairs:
        mine, theirs = match_closest_within(found.positions, true.positions, MATCH_RADIUS)
        errors += np.linalg.norm(found.positions[mine] - true.positions[theirs], axis=1).tolist()
    return {
        "f1": scores["f1_centres"],
        "missed": 1 - scores["recall_centres"],
        "mutual_f1": score_mutual_neighbours(pairs)["mutual_f_measure"],
        "median_error": float(np.median(errors)),
    }


def simulated(bench: Bench) -> Rows:
    """The simulator's defaults; one volume of each animal."""
    volumes, voxel = simulate_scenes(bench)
    in_float32 = {"dense in float32": load_method("dense", **{"detector.precision": "float32"})}
    for name, method in (load_methods(bench) | in_float32).items():
        pairs = [(method(volume, voxel), true) for volume, true in volumes]
        yield {"detector": name, **_score_pairs(pairs), "published": PUBLISHED.get(name)}


def varied(bench: Bench) -> Rows:
    """F1 under random microscopes, by what makes a volume hard."""
    usual, ways = load_config().simulation, load_methods(bench)
    pairs: dict[str, dict[str, list[VolumePair]]] = defaultdict(lambda: defaultdict(list))
    for seed in range(bench.size(VARIED_ANIMALS, 1)):
        scene = sample_volume(usual, seed)
        traits = ["all volumes", *(trait for trait, present in scene.traits.items() if present)]
        for view, groups in ((scene, traits), (sample_plane(scene, seed), ["single planes"])):
            for name, method in ways.items():
                pair = method(view.volume, view.voxel), view.truth
                for group in groups:
                    pairs[group][name].append(pair)
    for group, by_method in sorted(pairs.items()):
        f1 = {
            name: score_centres(own, MATCH_RADIUS)["f1_centres"] for name, own in by_method.items()
        }
        yield {"scenes": group, "count": len(by_method["dense"]), **f1}


def _tabulate_volumes(name: str, scores: list[dict[str, float]]) -> dict[str, object]:
    columns = {
        f"{score}_t{t}": own[f"{score}_centres"]
        for t, own in enumerate(scores)
        for score in ("f1", "precision", "recall")
    }
    return {"detector": name, "mean_f1": np.mean([own["f1_centres"] for own in scores]), **columns}


def real(bench: Bench) -> Rows:
    """The moving worm's two labelled volumes. Trained, each is scored by the other's model."""
    path, config = bench.real_data("moving-worm/volumes.tif"), load_config()
    labels = pd.read_csv(bench.real_data("moving-worm/labels.csv"))
    truth = load_neurons(labels, config).volumes()
    with open_recording(path, config) as recording:
        for name, method in load_methods(bench).items():
            found = [method(recording.read(t, 0), recording.voxel_size) for t in truth]
            pairs = zip(found, truth.values(), strict=True)
            yield _tabulate_volumes(name, [score_centres([pair], MATCH_RADIUS) for pair in pairs])
    trained = []
    for seed in bench.size(bench.seeds, ()):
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
    for axes, (plane, pixel), points in zip(
        figure.subplots(4, 6).flat, planes, found, strict=False
    ):
        light = np.sqrt((plane - np.percentile(plane, 2)).clip(0))
        axes.imshow(light, cmap="gray", vmax=np.percentile(light, 99.95))
        axes.scatter(*(points.positions[:, :2] / pixel).T, s=7, c="red")
        axes.plot([15, 15 + 10 / pixel], [len(plane) - 15] * 2, c="yellow", lw=4)
        axes.set_axis_off()
    figure.suptitle(
        f"{path.stem}: real planes; bars are 10 µm, at assumed pixel sizes", fontsize=24
    )
    figure.savefig(path, dpi=80)


def camera(bench: Bench) -> Rows:
    """Unlabelled real planes: overlays to look at."""
    planes = [
        (plane, pixel)
        for name, pixel in CAMERA_PIXELS.items()
        for plane in tifffile.imread(bench.real_data(f"camera/{name}.tif"))[: bench.size(None, 1)]
    ]
    for name, method in load_methods(bench).items():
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
REAL = {
    "mean_f1": number("Mean F1"),
    **{f"f1_t{t}": number(f"Volume {t}") for t in (0, 1)},
    **{
        f"{it}_t{t}": number(f"{it.title()}, {t}", 2)
        for it in ("precision", "recall")
        for t in (0, 1)
    },
}
PARTS = [
    Part(simulated, "simulated", DETECTOR | SIMULATED),
    Part(varied, "simulated", VARIED | {name: number(name) for name in (*DETECTORS, "watershed")}),
    Part(real, "real", DETECTOR | REAL, THREE_SEEDS),
    Part(camera, "real", DETECTOR | {"marks": count("Marks"), "overlays": Column("Picture")}),
]
