import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import yaml

import cender
from cender.cli.main import main
from cender.io.centrelines import build_centreline_table
from cender.store.bend_map import read_map
from tests.helpers import VOXEL, small_animal

STORED = Path(__file__).parents[1] / "formats/map-1"
RECORDING, LABELS = small_animal()
# The behaviour camera has 2 µm pixels, and x and y the other way round.
PAIRS = pd.DataFrame(
    [(y / 2 + 50, x / 2 + 50, x, y) for x in (0, 30) for y in (0, 14)],
    columns=["behaviour_x", "behaviour_y", "x", "y"],
)
PLAIN = {"unbend.shear": False, "unbend.drift": False, "unbend.width": 24, "voxel_size": VOXEL}


def centrelines(frames=61):
    """A gently bent body that slides along x by 0.1 µm in each frame."""
    along = np.linspace(0, 300, 16)
    x, y = along - 10 + 0.1 * np.arange(frames)[:, None], 7 + (along - 25) ** 2 / 600
    return build_centreline_table(y / 2 + 50 + 1j * (x / 2 + 50), np.ones(16))


def unbent(out, recording=RECORDING, **given):
    usual = {"centrelines": centrelines(), "pairs": PAIRS, "rate": 1, "unbend.frame_rate": 10}
    return cender.unbend(recording, out=out, **PLAIN | usual | given)


def moments(folder):
    """(T, Z) seconds of the behaviour movie, read off the centreline that each slice was given."""
    return read_map(folder)[0].centrelines[..., 0].real + 10


def test_neurons_found_in_the_straight_image_go_back_to_the_raw_one_and_are_measured(tmp_path):
    straight = unbent(tmp_path / "straight", RECORDING[:2], **{"unbend.shear": True})
    cender.detect(straight, detector="hessian", out=tmp_path / "found")
    words = [f"input={tmp_path / 'found'}", f"map={straight.parent}", f"out={tmp_path / 'raw'}"]
    assert main(["rebend", *words]) == 0
    scores = cender.evaluate(
        tmp_path / "raw", labels=LABELS.query("t < 2"), evaluation={"radius": 0.8}
    )
    assert scores["f1_centres"] > 0.95
    neurons, boxes = (pd.read_csv(tmp_path / f"raw/{name}.csv") for name in ("neurons", "regions"))
    both = boxes.merge(neurons, on=["t", "neuron"])
    assert ((both["x0"] + both["x1"]) / 2 - both["x"]).abs().median() < 0.3
    neurons.assign(id=neurons["neuron"]).to_csv(tmp_path / "raw/neurons.csv", index=False)
    assert len(cender.extract(RECORDING[:2], neurons=tmp_path / "raw").traces) == 2
    with pytest.raises(cender.CenderError, match="give the neurons of that one"):
        cender.rebend(tmp_path / "raw", map=straight.parent)


def test_each_slice_has_its_own_moment_despite_fly_back_and_reversed_volumes(tmp_path):
    reading = {"drop_first": 2, "reversed": "odd"}
    unbent(tmp_path, reading=reading, **{"unbend.scan_share": 0.7, "unbend.delay": 0.1})
    expected = [[0.1, 0.2, 0.3, 0.4, 0.5], [1.5, 1.4, 1.3, 1.2, 1.1]]
    assert moments(tmp_path)[:2] == pytest.approx(np.array(expected), abs=1e-4)


def test_timestamps_take_the_place_of_rates(tmp_path):
    epoch, (t, index) = 1.7e9, np.indices((6, 7)).reshape(2, -1)
    seconds = 0.3 * t + 0.02 * t**2 + 0.03 * index
    times = pd.DataFrame({"t": t, "slice": index, "seconds": epoch + seconds})[::-1]
    frame_times = pd.DataFrame({"t": range(61), "seconds": epoch + np.arange(61) / 20})
    unbent(tmp_path, times=times, frame_times=frame_times, rate=None)
    assert moments(tmp_path).ravel() == pytest.approx(2 * seconds, abs=1e-4)


def test_a_flash_sets_the_clocks_and_volumes_after_the_movie_are_blank(tmp_path, caplog):
    flashed = RECORDING.copy()
    flashed[1, :, 0] += 500  # at 1 s, which is frame 25
    given = {"centrelines": STORED / "posture", "unbend.flashes": True, "unbend.frame_rate": None}
    image = tifffile.imread(unbent(tmp_path, flashed, **given))
    assert yaml.safe_load((tmp_path / "map.yaml").read_text())["clock"]["delay"] == -1.5
    assert moments(tmp_path)[:4, 0] == pytest.approx([1.5, 2.5, 3.5, 4.5], abs=1e-3)
    assert "1 of the 6 volumes, from t=5, have no centreline" in caplog.text
    assert not np.ptp(image[5:], axis=(3, 4)).any()
    assert set(cender.rebend(LABELS, map=tmp_path).neurons["t"]) == {0, 1, 2, 3, 4}
    assert "14 neuron(s) are left out" in caplog.text


def test_results_bring_their_channels_and_are_refused_by_another_map(tmp_path, caplog):
    straight = unbent(tmp_path / "a", RECORDING[:1])
    unbent(
        tmp_path / "b",
        RECORDING[:1],
        **{"unbend.delay": 0.5, "unbend.longest_gap": 1},
        centrelines=centrelines().eval("t = t * 5"),
    )
    swapped = {"reference": 1, "activity": 0}
    cender.detect(straight, detector="hessian", channels=swapped, out=tmp_path / "found")
    cender.track(tmp_path / "found", tracker="cpd", out=tmp_path / "tracked")
    cender.rebend(tmp_path / "tracked", map=tmp_path / "a", out=tmp_path / "raw")
    manifest = yaml.safe_load((tmp_path / "raw/results.yaml").read_text())
    assert manifest["config"]["channels"] == swapped
    with pytest.raises(cender.CenderError, match="has another map"):
        cender.rebend(tmp_path / "tracked", map=tmp_path / "b")
    cender.track(tmp_path / "tracked")
    assert "tracked with tracker=cpd" in caplog.text
    with suppress(cender.CenderError):  # for any that lie outside
        cender.extract(RECORDING[:1], neurons=tmp_path / "tracked", voxel_size=VOXEL)
    assert "`cender rebend`" in caplog.text


def test_counts_stay_as_they_are_and_other_intensities_are_scaled(tmp_path):
    counts = tifffile.imread(unbent(tmp_path / "a", RECORDING[:1].round().astype(np.uint16)))
    scaled = tifffile.imread(unbent(tmp_path / "b", RECORDING[:1] / 1e4 - 1))
    facts = read_map(tmp_path / "b")[1]["straight"]
    assert np.median(counts) == pytest.approx(np.median(RECORDING[0]), abs=1)
    assert np.abs((scaled / facts["gain"] + facts["offset"] + 1) * 1e4 - counts).max() < 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"unbend.span": [200, 250]}, "the recording shows"),
        ({"rate": None}, "does not state its rate"),
        ({"unbend.frame_rate": None}, "do not say when"),
        ({"unbend.delay": 100}, "no volume has them"),
        ({"unbend.flashes": True}, "needs the brightness"),
        ({"pairs": PAIRS[:3]}, "at least 4"),
        ({"pairs": PAIRS.assign(x=PAIRS["x"] / 0.3)}, "µm, not pixels"),
        ({"pairs": PAIRS.assign(y=7)}, "lie on a line"),
        ({"pairs": PAIRS.assign(y=[0, 14, 14, 0])}, "as both cameras see it"),
        ({"centrelines": centrelines().assign(x_px=0)}, "outside the recording's view"),
        ({"centrelines": centrelines()[1:]}, "15 points in frame 0 but 16"),
        ({"centrelines": pd.concat([centrelines()] * 2)}, "already has"),
        ({"times": pd.DataFrame({"t": range(1, 7), "seconds": range(6)})}, "lacks a time for t=0"),
        ({"times": pd.DataFrame({"t": range(6), "seconds": 1})}, "no later than"),
    ],
)
def test_streams_that_cannot_be_aligned_are_refused(given, message, tmp_path):
    with pytest.raises(cender.CenderError, match=message):
        unbent(tmp_path / "out", **given)
    assert not (tmp_path / "out").exists()


def test_a_stored_map_gives_the_same_places_and_a_damaged_one_is_refused(tmp_path):
    places = pd.read_csv(STORED / "places.csv")
    raw = cender.rebend(places, map=STORED / "straight").neurons
    assert raw[["x", "y"]].to_numpy() == pytest.approx(LABELS[["x", "y"]][:14].to_numpy(), abs=0.01)
    shutil.copy(STORED / "straight/map.yaml", tmp_path)
    (tmp_path / "map.npz").write_bytes((STORED / "straight/map.npz").read_bytes()[:500])
    with pytest.raises(cender.CenderError, match="is damaged"):
        cender.rebend(places, map=tmp_path)
