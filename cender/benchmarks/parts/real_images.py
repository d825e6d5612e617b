"""Real images without people's labels: how like them the simulator is, and the marks on them."""

from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from matplotlib.figure import Figure
from scipy import ndimage

from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import load_moving_worm, simulate_scenes
from cender.benchmarks.detectors import NETWORKS, load_detector, load_methods, save_marked_planes
from cender.benchmarks.following_scores import RADIUS
from cender.benchmarks.nucleus_shapes import find_plain_peaks, measure_shapes
from cender.benchmarks.part import Column, Part, Rows, count, number, percent
from cender.benchmarks.real_head.pictures import draw_slices
from cender.benchmarks.real_head.recording import FIRST_SLICE, load_head
from cender.config import load_config
from cender.core.types import Array, VoxelSize
from cender.geometry.assignment import match_most_within
from cender.io.tables import XYZ
from cender.simulation.randomization import sample_volume

# The files state no voxel size. These µm are assumed: they make a nucleus 2.5 to 3 µm wide.
CAMERA_PIXELS = {"pairs_high_snr": 0.16, "pairs_low_snr": 0.16, "ventralcord_low_snr": 0.27}
SWEEP_VOXEL = VoxelSize(0.45, 0.45, 1.5)
LOOKED_AT = 35  # the restrained head's first volumes; the simulator was compared with no others
GALLERY_NUCLEI, GALLERY_SIDE = 20, 9.0  # in a row, and µm
SHAPES = ["width", "elongation", "flatness", "texture", "depth", "spacing"]

Stack = tuple[Array, VoxelSize]


def _read_sweep(bench: Bench) -> Array:
    return tifffile.imread(bench.require("sweep/planes.tif"))


def _read_camera(bench: Bench, name: str) -> Array:
    return tifffile.imread(bench.require(f"camera/{name}.tif"))[: bench.pick(None, 1)]


def _collect_images(bench: Bench) -> dict[str, list[Stack]]:
    head, (worm, worm_voxel) = load_head(bench), load_moving_worm(bench)
    plain, plain_voxel = simulate_scenes(bench)
    defaults, pixel = load_config().simulation, CAMERA_PIXELS["pairs_high_snr"]
    varied = (sample_volume(defaults, seed) for seed in range(bench.pick(40, 2)))
    planes = _read_camera(bench, "pairs_high_snr")
    return {
        "restrained-head": [(v[FIRST_SLICE:], head.voxel) for v in head.volumes[:LOOKED_AT:7]],
        "moving-worm": [(worm[0][0], worm_voxel)],
        "sweep": [(_read_sweep(bench), SWEEP_VOXEL)],
        "camera": [(plane[None], VoxelSize(pixel, pixel, 1)) for plane in planes],
        "the default simulator": [(volume, plain_voxel) for volume, _ in plain[:5]],
        # The peaks in a second animal are no nuclei.
        "random microscopes": [
            (s.volume, s.voxel) for s in varied if not s.traits["second animal"]
        ],
    }


def _crop_nuclei(stacks: list[Stack]) -> Array:
    """Return a row of plain peaks drawn at random, each scaled to its own brightness."""
    rng, crops = np.random.default_rng(0), []
    peaks = [find_plain_peaks(*stack) for stack in stacks]
    steps = np.linspace(-GALLERY_SIDE / 2, GALLERY_SIDE / 2, 45)
    for index in rng.choice([i for i, found in enumerate(peaks) if len(found)], GALLERY_NUCLEI):
        (volume, voxel), (z, y, x) = stacks[index], rng.choice(peaks[index])
        grid = np.meshgrid(y + steps / voxel.y, x + steps / voxel.x, indexing="ij")
        crop = ndimage.map_coordinates(volume[z].astype(float), grid, order=0, mode="nearest")
        crop -= np.median(volume[z])
        crops.append(np.pad(crop / (crop[15:30, 15:30].max() or 1), 1, constant_values=1))
    return np.hstack(crops)


def _save_likeness(
    images: dict[str, list[Stack]], shapes: dict[str, pd.DataFrame], path: Path
) -> None:
    figure = Figure((20, 10), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=[2, 1])
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    gallery = np.vstack([_crop_nuclei(stacks) for stacks in images.values()])
    axes = above.add_subplot(xticks=[])
    axes.imshow(gallery, "gray", vmin=0, vmax=1.1)
    axes.set_yticks((np.arange(len(images)) + 0.5) * len(gallery) / len(images), images)
    for axes, shape in zip(below.subplots(1, len(SHAPES)), SHAPES, strict=True):
        for name, table in shapes.items():
            values = np.sort(table[shape].dropna())
            axes.plot(values, np.linspace(0, 1, len(values)), label=name)
        axes.set(xlabel=shape, xlim=pd.concat(shapes)[shape].quantile([0.002, 0.98]).tolist())
    axes.legend()
    figure.savefig(path, dpi=80)


def measure_likeness(bench: Bench) -> Rows:
    """Measure the plain nuclei of real and simulated images in the same way."""
    images = _collect_images(bench)
    shapes = {name: pd.concat(measure_shapes(*s) for s in each) for name, each in images.items()}
    _save_likeness(images, shapes, bench.pictures / "likeness.png")
    for index, (name, table) in enumerate(shapes.items()):
        row = {"images": name, "data": "real" if index < 4 else "simulated", "peaks": len(table)}
        tails = {f"{shape}_90": table[shape].quantile(0.9) for shape in ("width", "elongation")}
        yield row | table[SHAPES].median().to_dict() | tails


def measure_single_volumes(bench: Bench) -> Rows:
    """Count the restrained head's plain nuclei that are found in each volume on its own."""
    head, sweep = load_head(bench), _read_sweep(bench)
    for name in NETWORKS:
        detect, rows = load_detector(name), []
        for t, plain in head.reference.groupby("t"):
            marks = detect(head.volumes[t], head.voxel).positions
            found = len(match_most_within(marks, plain[XYZ].to_numpy(), RADIUS)[0])
            rows.append({"t": t, "plain": len(plain), "found": found, "marks": len(marks)})
        picture = draw_slices(head.volumes[t], head.voxel, pd.DataFrame(marks, columns=XYZ))
        picture.savefig(bench.pictures / f"restrained-head-{name}.png")
        boxes = detect(sweep, SWEEP_VOXEL).regions
        assert boxes is not None
        slices = np.rint(boxes.z / SWEEP_VOXEL.z)
        places = [boxes.centres[slices == index, :2] for index in range(len(sweep))]
        planes = [(plane, SWEEP_VOXEL.x) for plane in sweep]
        save_marked_planes(planes, places, bench.pictures / f"sweep-{name}.png", columns=3)
        table = pd.DataFrame(rows)
        for _, part in table.groupby(table["t"] >= LOOKED_AT):
            yield {
                "detector": name,
                "volumes": f"{part['t'].min()} to {part['t'].max()}",
                "plain": part["plain"].mean(),
                "found": part["found"].sum() / part["plain"].sum(),
                "worst": (part["found"] / part["plain"]).min(),
                "marks": part["marks"].mean(),
                "most_marks": part["marks"].max(),
            }


def measure_camera(bench: Bench) -> Rows:
    """Draw the detections on real planes that have no labels, to be judged by eye."""
    planes = [
        (plane, pixel)
        for name, pixel in CAMERA_PIXELS.items()
        for plane in _read_camera(bench, name)
    ]
    for name, method in load_methods(bench).items():
        found = [method(plane[None], VoxelSize(pixel, pixel, 1)) for plane, pixel in planes]
        path = bench.pictures / f"camera-{name}.png"
        save_marked_planes(planes, [points.positions[:, :2] for points in found], path, columns=6)
        yield {"detector": name, "marks": sum(map(len, found)), "overlays": f"overlays/{path.name}"}


LIKENESS = {
    "images": Column("Images"),
    "data": Column("Data"),
    "peaks": count("Peaks"),
    "width": number("Width", 1, "µm"),
    "width_90": number("Its 90th percentile", 1, "µm"),
    "elongation": number("Elongation", 2),
    "elongation_90": number("Its 90th percentile", 2),
    "flatness": number("Flatness", 2),
    "texture": number("Texture", 2),
    "depth": number("Depth", 1, "µm"),
    "spacing": number("Spacing", 1, "µm"),
}
SINGLE_VOLUMES = {
    "detector": Column("Detector"),
    "volumes": Column("Volumes"),
    "plain": count("Plain nuclei"),
    "found": percent("Found"),
    "worst": percent("In the worst volume"),
    "marks": count("Detections"),
    "most_marks": count("At most"),
}
CAMERA = {"detector": Column("Detector"), "marks": count("Marks"), "overlays": Column("Picture")}
PARTS = [
    Part(measure_single_volumes, "real", SINGLE_VOLUMES),
    Part(measure_camera, "real", CAMERA),
    Part(measure_likeness, "mixed", LIKENESS),
]
