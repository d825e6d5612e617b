"""Volumes that are pushed one at a time, and folders that are watched while they fill."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import tifffile
import yaml
from scipy.spatial import KDTree

import cender
from cender.config import load_config
from cender.inputs import arrivals
from cender.inputs.arrivals import Arrivals
from cender.pipeline import live as live_run
from tests.helpers import VOXEL, blobs
from tests.traces.scenes import scattered

SHAPE, FIVE = (7, 90, 140), {"learn_from": 5}
COLUMNS = ["id", "x", "y", "z", "confidence", "activity", "flag"]


@pytest.fixture(scope="module")
def animal():
    """14 volumes of 24 nuclei that drift, and leap at t = 11. The first doubles from t = 8 on."""
    rng = np.random.default_rng(0)
    body = scattered(24, rng, corner=(30, 19, 6.5), margin=(4, 4, 2.5))
    centres = [np.add(body, [0.3 * t + 5 * (t >= 11), 0.1 * t, 0]) for t in range(14)]
    volumes = np.array([[blobs(SHAPE, places)] * 2 for places in centres])
    for t in range(8, 14):
        volumes[t, 1] += blobs(SHAPE, centres[t][:1], offset=0.0)
    return rng.normal(volumes, 5).astype(np.uint16), centres


def find_true_ids(table, centres):
    gaps, rows = KDTree(table[[*"xyz"]]).query(centres)
    assert gaps.max() < 0.5
    return table["id"].to_numpy()[rows].tolist()


@pytest.mark.slow
def test_ids_last_and_activity_shows_at_once(animal, monkeypatch):
    (volumes, centres), detected, detect = animal, [], live_run.detect_chunk
    monkeypatch.setattr(live_run, "detect_chunk", lambda *a: detected.append(t) or detect(*a))
    live, buffer, tables = cender.Live(voxel_size=VOXEL, live=FIVE), volumes[0].copy(), []
    for t, volume in enumerate(volumes):
        buffer[:] = volume  # as a camera does
        tables.append(live.push(buffer))
        assert list(tables[-1]) == COLUMNS
        assert live.has_learned == (t >= 4) == (len(tables[-1]) > 0)
    ids = find_true_ids(tables[4], centres[4])
    for t in range(5, 14):
        assert find_true_ids(tables[t], centres[t]) == ids
        activity = tables[t].set_index("id")["activity"][ids].to_numpy()
        assert activity == pytest.approx([int(t >= 8)] + [0] * 23, abs=0.06)
    assert not set(detected) & set(range(5, 11))

    assert not (live.push(np.full_like(buffer, 100))["activity"].notna()).any()
    assert find_true_ids(live.push(volumes[2]), centres[2]) == ids


@pytest.mark.slow
def test_learning_waits_for_the_animal(animal, caplog):
    volumes, live = animal[0], cender.Live(voxel_size=VOXEL, live=FIVE, follow=False)
    for dark in np.random.default_rng(0).normal(100, 5, (5, *SHAPE)):
        assert live.push(dark).empty
    assert "No animal was found in most of volumes 0 to 4" in caplog.text
    tables = [live.push(volume[0]) for volume in volumes[:6]]
    both = tables[4].merge(tables[5], on="id")
    assert len(both) > 20
    assert (both["x_y"] - both["x_x"]).tolist() == pytest.approx([0.3] * len(both), abs=0.2)


@pytest.mark.slow
def test_a_model_gives_its_ids_from_the_first_volume(model, simulated, recording):
    labels, volumes = pd.read_csv(simulated / "labels.csv"), tifffile.imread(recording)
    live = cender.Live(model=model, voxel_size=cender.info(recording)["voxel_size"], live=FIVE)
    for t, volume in enumerate(volumes[:6]):
        truth = labels[labels["t"] == t]
        both = truth.merge(live.push(volume.swapaxes(0, 1)), on="id")
        gaps = np.linalg.norm(both.filter(like="_x").values - both.filter(like="_y").values, axis=1)
        assert (gaps < 2).sum() > 0.9 * len(truth)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"voxel_size": None}, "needs voxel_size"),
        ({"tracker": "nerve"}, "tracker=nerve needs the whole recording"),
        ({"reading": {"split": "left_right"}}, "does not take reading.split"),
    ],
)
def test_what_cannot_work_live_is_refused_at_once(settings, message):
    with pytest.raises(cender.CenderError, match=message):
        cender.Live(**{"voxel_size": VOXEL, **settings})


def test_a_volume_of_another_shape_is_refused(animal):
    live, volume = cender.Live(voxel_size=VOXEL), animal[0][0]
    with pytest.raises(cender.CenderError, match=r"one \(C, Z, Y, X\) volume"):
        live.push(animal[0])
    with pytest.raises(cender.CenderError, match="swapaxes"):
        live.push(volume.swapaxes(0, 1))
    live.push(volume)
    with pytest.raises(cender.CenderError, match="but the first had"):
        live.push(volume[:, 1:])


def save(file, volume):
    resolution, metadata = (1 / VOXEL.x, 1 / VOXEL.y), {"spacing": VOXEL.z, "unit": "um"}
    stack = volume.swapaxes(0, 1)
    tifffile.imwrite(file, stack, imagej=True, resolution=resolution, metadata=metadata)


class Microscope:
    """The clock: whenever the watcher sleeps, a second passes and one step is done."""

    def __init__(self, monkeypatch, steps):
        self.now, self._steps = 1.0, iter(steps)
        monkeypatch.setattr(arrivals, "time", self)

    def monotonic(self):
        return self.now

    def sleep(self, _):
        self.now += 1
        next(self._steps, None)


def read_all(folder, **settings):
    with Arrivals(folder, load_config(settings)) as coming:
        return [arrival.channels for arrival in coming]


@pytest.mark.parametrize("way", ["growing", "zeros first", "by slice"])
def test_no_volume_is_read_before_it_is_whole(way, animal, tmp_path, monkeypatch, caplog):
    volumes, folder = animal[0][:4], tmp_path / "worm"

    def write():
        for t, volume in enumerate(volumes):
            if way == "by slice":
                for z, c in np.ndindex(7, 2):
                    yield tifffile.imwrite(folder / f"img{14 * t + 2 * z + c}.tif", volume[c, z])
                continue
            save(tmp_path / "whole.tif", volume)
            file, whole = folder / f"vol_{t}.tif", (tmp_path / "whole.tif").read_bytes()
            if way == "growing":
                for length in (0, 6, 500, 500, 500, 500, len(whole) // 2):
                    yield file.write_bytes(whole[:length])
            else:
                yield save(file, 0 * volume)
            yield file.write_bytes(whole)

    folder.mkdir()
    Microscope(monkeypatch, write())
    planes = {"reading": {"slices": 7, "channels": 2}} if way == "by slice" else {}
    assert np.array_equal(read_all(folder, voxel_size=VOXEL, **planes), volumes)
    assert "left out" not in caplog.text


def test_a_damaged_volume_is_left_out_and_the_rest_are_read(animal, tmp_path, monkeypatch, caplog):
    def write():
        for t in range(16):
            file = tmp_path / f"vol_{t}.tif"
            yield file.write_bytes(b"II*\0") if t == 2 else save(file, animal[0][0])

    clock = Microscope(monkeypatch, write())
    assert [t for t, channels in enumerate(read_all(tmp_path)) if channels is None] == [2]
    assert "Volume 2 is left out" in caplog.text
    assert clock.now == pytest.approx(16 + 30, abs=3)


def test_one_channel_s_files_may_lag(animal, tmp_path, monkeypatch):
    def write():
        for t, volume in enumerate(animal[0][:6]):
            save(tmp_path / f"red_{t}.tif", volume[:1])
            yield t and save(tmp_path / f"green_{t - 1}.tif", animal[0][t - 1, 1:])

    clock = Microscope(monkeypatch, write())
    config = load_config({"reading.channel_files": ["red", "green"]})
    with Arrivals(tmp_path / "red_*.tif", config) as coming:
        times, volumes = zip(*((clock.now, arrival.channels) for arrival in coming), strict=True)
    assert np.array_equal(volumes, animal[0][:5])
    assert times[0] < 6


@pytest.mark.parametrize("change", ["late", "moved"])
def test_volumes_are_never_numbered_anew(change, animal, tmp_path, monkeypatch, caplog):
    def write():
        for t in range(1, 8):
            yield save(tmp_path / f"vol_{t}.tif", animal[0][t])
            if t == 4 and change == "late":
                save(tmp_path / "vol_0.tif", animal[0][0])
            elif t == 4:
                (tmp_path / "vol_1.tif").unlink()

    Microscope(monkeypatch, write())
    assert np.array_equal(read_all(tmp_path), animal[0][1:4])
    assert "the first file was vol_1.tif" in caplog.text


@pytest.mark.slow
def test_a_stray_file_loses_nothing(animal, tmp_path, monkeypatch, caplog):
    def write():
        for t in range(6):
            yield save(tmp_path / f"vol_{t}.tif", animal[0][t])
        yield tifffile.imwrite(tmp_path / "snapshot.tif", animal[0][0, 0, 0])

    Microscope(monkeypatch, write())
    assert len(cender.watch(tmp_path, out=tmp_path / "out", follow=False).traces) == 6
    assert "snapshot.tif" in caplog.text
    record = yaml.safe_load((tmp_path / "out/results.yaml").read_text("utf-8"))
    assert record["config"]["reading"]["volumes"] is None  # or it would cut a repeat short


def test_files_that_cannot_be_read_are_explained_early(animal, tmp_path, monkeypatch, caplog):
    for t in range(3):
        tifffile.imwrite(tmp_path / f"vol_{t}.tif", animal[0][t, 0], metadata={"axes": "ZYX"})
    Microscope(monkeypatch, ())
    with pytest.raises(cender.CenderError, match="voxel_size="):
        read_all(tmp_path)
    assert caplog.text.count("voxel_size=") == 1
    with pytest.raises(cender.CenderError, match="does not exist"):
        read_all(tmp_path / "typo")


@pytest.mark.slow
def test_watching_ends_in_results_with_the_live_ids(animal, tmp_path, caplog):
    (volumes, centres), folder, out = animal, tmp_path / "worm", tmp_path / "out"
    folder.mkdir()
    for t in range(13):
        save(folder / f"vol_{t}.tif", volumes[t])
    with ThreadPoolExecutor() as pool, caplog.at_level(logging.INFO, "cender"):
        watching = pool.submit(cender.watch, folder, out=out, live=FIVE, reading={"volumes": 14})
        page = out / "live.html"
        while not (watching.done() or (page.exists() and "Volume 11:" in page.read_text("utf-8"))):
            time.sleep(0.01)
        assert page.read_text("utf-8").count("data:image/png") == 2
        save(folder / "vol_13.tif", volumes[13])
        results = watching.result()
    assert "Behind the microscope by 11 volumes" in caplog.text and "Caught up" in caplog.text
    assert "url=report.html" in page.read_text("utf-8") and (out / "report.html").exists()
    live = pd.read_csv(out / "live.csv")
    assert list(live) == ["t", *COLUMNS]
    ids = find_true_ids(live.query("t == 13"), centres[13])
    assert find_true_ids(results.neurons.query("t == 0"), centres[0]) == ids
    assert results.traces[ids[0]].tolist() == pytest.approx([0] * 8 + [1] * 6, abs=0.06)
    again = cender.extract(folder, neurons=out).traces
    pd.testing.assert_frame_equal(again, results.traces, atol=1e-3)
    with pytest.raises(cender.CenderError, match="overwrite=true"):
        cender.watch(folder, out=out)


@pytest.mark.slow
def test_an_interrupt_keeps_the_volumes_so_far_even_during_learning(animal, tmp_path, monkeypatch):
    def interrupt(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    for t in range(8):
        save(tmp_path / f"vol_{t}.tif", animal[0][t])
    monkeypatch.setattr(live_run, "learn_template", interrupt)
    traces = cender.watch(tmp_path, out=tmp_path / "out", live=FIVE).traces
    assert traces.notna().sum(axis=1).tolist() == [1 + 24] * 5
