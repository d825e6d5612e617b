"""How well each detector finds nuclei."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from matplotlib.figure import Figure

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.detectors import default_scenes, detector, methods
from cender.benchmarks.part import THREE_SEEDS, Column, Part, Rows, averaged, count, number, percent
from cender.benchmarks.timing import timed
from cender.core.resources import DETECTORS
from cender.core.types import Points, VoxelSize
from cender.evaluation.scores import Pair, centre_scores, mutual_scores
from cender.geometry.assignment import match_closest_within
from cender.pipeline.config import load_config
from cender.pipeline.inputs import load_neurons
from cender.pipeline.recordings import open_recording
from cender.simulation.variety import random_plane, random_scene

RADIUS = 3.0
VARIED_ANIMALS = 60
PUBLISHED = {"curvature": 0.960}  # Toyoshima et al. 2016, on real heads
# The files state no pixel size. These µm are assumed: they make a nucleus about 2.5 µm wide.
CAMERA_PIXELS = {"pairs_high_snr": 0.16, "pairs_low_snr": 0.16, "ventralcord_low_snr": 0.27}


def _scores(pairs: list[Pair]) -> dict[str, float]:
    scores, errors = centre_scores(pairs, RADIUS), []
    for found, true in pairs:
        mine, theirs = match_closest_within(found.positions, true.positions, RADIUS)
        errors += np.linalg.norm(found.positions[mine] - true.positions[theirs], axis=1).tolist()
    return {
        "f1": scores["f1_centres"],
        "missed": 1 - scores["recall_centres"],
        "mutual_f1": mutual_scores(pairs)["mutual_f_measure"],
        "median_error": float(np.median(errors)),
    }


def simulated(bench: Bench) -> Rows:
    """The simulator's defaults; one volume of each animal."""
    volumes, voxel = default_scenes(bench)
    in_float32 = {"dense in float32": detector("dense", **{"detector.precision": "float32"})}
    for name, method in (methods(bench) | in_float32).items():
        pairs = [(method(volume, voxel), true) for volume, true in volumes]
        yield {"detector": name, **_scores(pairs), "published": PUBLISHED.get(name)}


def varied(bench: Bench) -> Rows:
    """F1 under random microscopes, by what makes a volume hard."""
    usual, ways = load_config().simulation, methods(bench)
    pairs: dict[str, dict[str, list[Pair]]] = defaultdict(lambda: defaultdict(list))
    for seed in range(bench.size(VARIED_ANIMALS, 1)):
        scene = random_scene(usual, seed)
        traits = ["all volumes", *(trait for trait, present in scene.traits.items() if present)]
        for view, groups in ((scene, traits), (random_plane(scene, seed), ["single planes"])):
            for name, method in ways.items():
                pair = method(view.volume, view.voxel), view.truth
                for group in groups:
                    pairs[group][name].append(pair)
    for group, by_method in sorted(pairs.items()):
        f1 = {name: centre_scores(own, RADIUS)["f1_centres"] for name, own in by_method.items()}
        yield {"scenes": group, "count": len(by_method["dense"]), **f1}


def _by_volume(name: str, scores: list[dict[str, float]]) -> dict[str, object]:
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
        for name, method in methods(bench).items():
            found = [method(recording.read(t, 0), recording.voxel_size) for t in truth]
            pairs = zip(found, truth.values(), strict=True)
            yield _by_volume(name, [centre_scores([pair], RADIUS) for pair in pairs])
    trained = []
    for seed in bench.size(bench.seeds, ()):
        scores = []
        for t in truth:
            centres = labels.loc[labels["t"] != t, ["t", "x", "y", "z"]]
            out = bench.scratch / f"{seed}-{t}"
            model, seconds = timed(cender.train, path, labels=centres, out=out, seed=seed)
            results, _ = timed(cender.detect, path, model=model)
            scores.append(cender.evaluate(results, labels=labels[labels["t"] == t]))
        row = _by_volume("dense, trained on the other volume", scores)
        trained.append(row | {"train_seconds": seconds})
    yield from averaged(trained, "detector") if trained else ()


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
    for name, method in methods(bench).items():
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
