"""The real restrained head with its model-labelled reference, as recorded and bent."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cender.benchmarks.bench import Bench
from cender.benchmarks.bending import Crawl
from cender.benchmarks.following_scores import find_empty_ids, measure_jumping
from cender.benchmarks.real_head.pictures import draw_slices, draw_strips
from cender.benchmarks.real_head.reference import XYZ, build_reference
from cender.config import load_config
from cender.core.types import Array, VoxelSize
from cender.inputs.recording import open_recording

FILE = "restrained-head/volumes.tif"
FIRST_SLICE = 1  # slice 0 is as dark as the last, although slice 1 cuts through nuclei
ANIMAL_ROWS, LIT_COLUMNS = slice(64, 224), slice(0, -8)  # the last columns are zeros
EMPTY = np.s_[..., 8:56, :-16]
QUICK_VOLUMES, QUICK_ROWS, QUICK_COLUMNS = 5, slice(0, 224), slice(376, None)


@dataclass(frozen=True)
class Head:
    volumes: Array  # (T, Z, Y, X)
    voxel: VoxelSize
    reference: pd.DataFrame  # t, id, x, y and z of each plain nucleus, while it is in view
    crawl: Crawl | None = None  # the map that has bent it

    def skip(self, count: int) -> "Head":
        """Leave out the first volumes of a head that is not bent."""
        later = self.reference.assign(t=self.reference["t"] - count)
        return Head(self.volumes[count:], self.voxel, later[later["t"] >= 0])

    def score_without_reference(self, tracks: pd.DataFrame) -> dict[str, float]:
        """Steps are compared with the bending undone, since it moves neighbours apart."""
        straight = self.crawl.straighten_points(tracks) if self.crawl else tracks
        pixels = lift_dark_edge(self.volumes[:, FIRST_SLICE:])
        shifted = tracks.assign(z=tracks["z"] - FIRST_SLICE * self.voxel.z)
        empty = find_empty_ids(shifted, pixels, self.voxel)
        return {"jumping": measure_jumping(straight), "empty": len(empty)}


def lift_dark_edge(pixels: Array) -> Array:
    """Raise the dark last columns to the background, since their edge looks like a structure."""
    return np.maximum(pixels, int(np.median(pixels[..., ::4, ::4])) - 1)


def _label(bench: Bench, volumes: Array, voxel: VoxelSize) -> dict[str, Any]:
    reference, mean = build_reference(volumes[:, FIRST_SLICE:, ANIMAL_ROWS, LIT_COLUMNS], voxel)
    figure = draw_slices(mean, voxel, reference[reference["t"] == 0])
    figure.savefig(bench.pictures / "restrained-head-mean.png")
    reference[XYZ] += np.multiply([0, ANIMAL_ROWS.start, FIRST_SLICE], voxel)
    nose_first = reference.sort_values("x", ascending=False)
    draw_strips(volumes, voxel, nose_first).savefig(bench.pictures / "restrained-head-nose.png")
    return reference.to_dict("list")


def load_head(bench: Bench) -> Head:
    """Load the recording, and label it unless the cache has that. Quick mode has only the nose."""
    with open_recording(bench.require(FILE), load_config()) as recording:
        times, voxel = range(bench.pick(len(recording), QUICK_VOLUMES)), recording.voxel_size
        volumes = np.stack([recording.read(t, 0) for t in times])
    volumes = bench.pick(volumes, volumes[..., QUICK_ROWS, QUICK_COLUMNS])
    reference = bench.run_once(lambda: _label(bench, volumes, voxel), "head-reference")
    return Head(volumes, voxel, pd.DataFrame(reference))


def bend_head(head: Head, seed: int) -> Head:
    animal = lift_dark_edge(head.volumes[..., ANIMAL_ROWS, LIT_COLUMNS])
    crawl = Crawl(animal.shape, head.voxel.x, seed)
    labels = head.reference.assign(y=head.reference["y"] - ANIMAL_ROWS.start * head.voxel.y)
    volumes = crawl.bend_volumes(animal, head.volumes[EMPTY])
    return Head(volumes, head.voxel, crawl.bend_points(labels), crawl)
