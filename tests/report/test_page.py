import base64
import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import cv2
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from cender.core.results import MeanImage
from cender.core.types import VoxelSize
from cender.report.mean import pack_mean
from cender.report.overlay import draw_overlay
from cender.report.payload import sort_by_similarity
from cender.report.projections import Framing, read_projection, render_jpeg
from cender.report.samples import Samples
from cender.report.sections import get_trace_unit, render_settings, render_summary
from cender.report.selection import select_for_images, select_worst
from cender.store.results import read_results, write_results
from tests.helpers import VOXEL, blobs, contents
from tests.report import made_up
from tests.report.made_up import images_in, written


def test_the_same_results_give_the_same_bytes_from_files_and_in_any_style(tmp_path):
    worm, results = made_up.recording(12), made_up.with_mean(made_up.results(12))
    write_results(results, tmp_path)
    written(tmp_path / "a", worm, results)
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}):
        written(tmp_path / "b", worm, read_results(tmp_path, "recording"))
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert '"foundIn":["volumes","volumes","mean"' in (tmp_path / "b/report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize("version", ["1", "2"])
def test_results_of_earlier_versions_get_a_report(tmp_path, version):
    results = read_results(Path(__file__).parents[1] / "formats" / version / "results", "model")
    page = written(tmp_path, made_up.recording(6), results).read_text("utf-8")
    assert f"Identities</th><td>{results.traces.shape[1] - 1}<" in page


@pytest.mark.parametrize("positions", [[], [[-50, 500, 9]]], ids=["no neurons", "outside"])
def test_a_blank_mean_of_one_slice_is_black(positions):
    neurons = pd.DataFrame(positions, columns=[*"xyz"]).assign(id=1)
    packed = pack_mean(MeanImage(np.full((1, 20, 30), 100, np.float32), VOXEL), neurons)
    for view in ("above", "side"):
        assert cv2.imdecode(np.frombuffer(base64.b64decode(packed[view]), np.uint8), 0).max() == 0


def test_a_recording_that_can_no_longer_be_read_still_gets_both_files(tmp_path):
    def read(t, channel):
        raise OSError("The disk is gone")

    report = written(tmp_path, replace(made_up.recording(3), read=read))
    assert not images_in(report)
    assert "3 of the volumes could not be read" in report.read_text("utf-8")
    assert cv2.imread(tmp_path / "overlay.png").shape[1] > 600


def test_the_overlay_labels_every_identity_and_no_label_covers_another(worm):
    truth = worm.truth(0)
    neurons = pd.DataFrame(truth.positions, columns=[*"xyz"]).assign(id=truth.ids * 7)
    figure = draw_overlay(None, worm.recording.extent[:2], VOXEL, neurons, 0)
    FigureCanvasAgg(figure).draw()
    labels = figure.axes[0].texts
    assert [int(label.get_text()) for label in labels] == list(neurons["id"])
    boxes = [label.get_bbox_patch().get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    dots = figure.axes[0].transData.transform(truth.positions[:, :2])
    assert not any(box.count_contains(dots) for box in boxes)


def test_labels_without_room_are_counted_in_the_title():
    pile = pd.DataFrame({"id": range(300), "x": 20.0, "y": 20.0})
    axes = draw_overlay(None, np.array([40, 40]), VOXEL, pile, 0).axes[0]
    assert f"{300 - len(axes.texts)} labels had no room" in axes.get_title("left")


@pytest.mark.parametrize("voxel", [VOXEL, VoxelSize(0.1, 0.4, 1.5)])
@pytest.mark.parametrize("t", [0, 9, 21])
def test_marks_lie_on_their_nuclei_in_the_turned_image(voxel, t):
    shape, results = (3, round(45 / voxel.y), round(45 / voxel.x)), made_up.results()
    volume = blobs(shape, made_up.centres(t), voxel=voxel)
    worm = replace(
        made_up.recording(), shape=(40, 2, *shape), voxel_size=voxel, read=lambda *_: volume
    )
    positions = Samples.from_results(results, 40).positions
    framing = Framing.fit(worm, results.neurons, positions)
    jpeg = render_jpeg(read_projection(worm, t, 0), voxel, framing, t)
    image = cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_GRAYSCALE).astype(float) ** 2
    height, width = image.shape
    y, x = np.indices(image.shape) + 0.5
    grid = (x / width - 0.5) + 1j * (y / height - 0.5) / framing.aspect
    places = framing.to_view(t, positions[t])
    for place in places:
        near = np.abs(grid - place) * framing.widths[t] < 2.5
        assert abs(np.average(grid[near], weights=image[near]) - place) * framing.widths[t] < 0.08
    assert list(np.argsort(places.real)) == list(range(6))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_volume_of_noise_or_of_nothing_stays_dark():
    noise = np.random.default_rng(0).normal(400, 20, made_up.SHAPE)
    for volume in (noise, np.zeros_like(noise, np.uint16), noise * np.nan):
        projection = read_projection(
            replace(made_up.recording(), read=lambda *_, v=volume: v), 0, 0
        )
        assert np.percentile(projection, 99) < 0.25


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_similarity_survives_gaps_a_wild_sample_and_flat_or_empty_traces():
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(range(3), 8))
    activity = rng.normal(size=(400, 3))[:, group] * rng.uniform(0.5, 5, 24) + rng.normal(size=24)
    activity += rng.normal(0, 0.3, activity.shape)
    activity[rng.random(activity.shape) < 0.3] = np.nan
    activity[:200, ::4], activity[300, ::3] = np.nan, 1e4
    order = sort_by_similarity(np.column_stack([activity, np.full(400, np.nan), np.ones(400)]))
    assert sorted(order) == list(range(26))
    assert order[-1] == 24
    assert np.count_nonzero(np.diff(group[order[order < 24]])) == 2


@pytest.mark.parametrize(
    ("volumes", "images"), [(20, 20), (1000, 39), (10_000, 200), (90_000, 300)]
)
def test_the_number_of_images_is_bounded(volumes, images):
    worm = replace(made_up.recording(), shape=(volumes, 2, 18, 1024, 1024))
    assert len(select_for_images(worm, [], [])) == images
    assert {1, 2} & {*select_for_images(worm, [1, 2], [2])} == {1}


def test_a_long_bad_stretch_does_not_hide_the_other_bad_volumes():
    quality = np.linspace(0.9, 1, 10_000)
    quality[4000:4090], quality[[7000, 9000]], quality[5000] = 0.1, [0.5, 0.4], 0
    assert select_worst(pd.DataFrame({"quality": quality}), [5000])[:4] == [4000, 9000, 7000, 0]


def test_the_settings_and_the_calibration_are_listed():
    calibration = pd.DataFrame({"quantity": ["shift_x"], "value": [0.75]})
    page = render_settings({"seed": 4, "traces": {"transform": [[1, 0], [0, 1]]}}, calibration)
    texts = re.findall(r"<pre>(.*?)\n</pre>", page)
    assert texts == ["seed: 4", "transform: [[1, 0], [0, 1]]", "shift_x: 0.75"]


@pytest.mark.parametrize(("motion", "expected"), [("ratio", "ΔR/R0"), (None, "ΔF/F0")])
def test_two_channels_are_called_a_ratio_only_if_they_were_divided(motion, expected):
    assert get_trace_unit(made_up.TWO_CHANNELS, {"traces": {"motion": motion}}) == expected


def test_skipped_volumes_do_not_count_as_volumes_without_neurons():
    by_volume = pd.DataFrame({"neurons": [14, 12, 0, 0], "found": 0.5, "confidence": 1.0})
    text = render_summary(by_volume, pd.DataFrame({"traced": [0.5] * 13}), [2, 3])
    assert "<td>4</td><td></td>" in text
    assert "<td>13</td><td>from 12 to 14</td>" in text
