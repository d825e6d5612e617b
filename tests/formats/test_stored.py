"""Each numbered folder holds what a release wrote in that format. They must never be rewritten."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import cender
from cender.store.results import read_mean
from tests.helpers import VOXEL, small_animal

RECALLS = {"1": 13 / 14, "2": 1}
EXPORTS, MARKS = Path(__file__).parent / "exports-1", Path(__file__).parent / "marks-1/results"
POINTS, BOXES = ["t", "id", "x", "y", "z"], ["t", "id", "x0", "y0", "x1", "y1", "z", "neuron"]
# The columns of exports-1/source that each format keeps. None stands for all.
KEPT = {
    "nwb": {"neurons": None, "regions": None, "axes": None},
    "matlab": {"neurons": None, "regions": None, "axes": None},
    "zephir": {"neurons": [*POINTS, "name"]},
    "cender": {"neurons": POINTS, "regions": BOXES},
    "labels": {"neurons": POINTS, "regions": BOXES},
}


@pytest.fixture(params=RECALLS)
def stored(request):
    return Path(__file__).parent / request.param


def test_a_stored_model_finds_and_names_its_animal(stored):
    recording, _ = small_animal()
    results = cender.run(recording, model=stored / "model", voxel_size=VOXEL)
    scores = cender.evaluate(results, labels=stored / "labels.csv")
    assert scores["end_to_end"] > 0.9


@pytest.mark.parametrize("name", ["dense", "multifield"])
def test_a_stored_detector_of_format_3_gives_its_calibrated_scores(name):
    folder, settings = Path(__file__).parent / "detectors-3", {"detector.precision": "float32"}
    found = cender.detect(small_animal()[0][:1], model=folder / name, voxel_size=VOXEL, **settings)
    pd.testing.assert_frame_equal(found.neurons, pd.read_csv(folder / f"{name}.csv"), atol=0.01)


def test_a_stored_model_of_the_published_recognizer_keeps_its_own_features():
    folder, labels = (
        Path(__file__).parent / "paper-2",
        pd.read_csv(Path(__file__).parent / "2/labels.csv"),
    )
    settings = {"model": folder / "model", "tracker": {"assignment": "probability"}}
    answers = cender.track(labels.drop(columns="id"), **settings).neurons[["id", "confidence"]]
    pd.testing.assert_frame_equal(answers, pd.read_csv(folder / "answers.csv"), atol=2e-3)


def test_stored_results_can_be_scored_tracked_and_measured_again(stored):
    results, recording = stored / "results", small_animal()[0]
    scores = cender.evaluate(results, labels=stored / "labels.csv")
    assert (scores["top1"], scores["ids_renamed"]) == (1, False)
    assert scores["recall_centres"] == RECALLS[stored.name]
    again = cender.track(results)
    for table in ("neurons", "regions", "axes"):
        expected = pd.read_csv(results / f"{table}.csv")
        pd.testing.assert_frame_equal(getattr(again, table), expected)
    measured = cender.extract(recording, neurons=results, traces={"use_filled": True})
    assert list(map(str, measured.traces)) == list(pd.read_csv(results / "traces.csv"))


def assert_same_table(found, expected):
    found, expected = (table.replace("", np.nan) for table in (found[expected.columns], expected))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=0, atol=1e-5)


def stored_export(format, tmp_path, version=1):
    folder = EXPORTS.with_name(f"exports-{version}")
    if format != "nwb":
        return folder / format
    packed = (folder / "nwb/neurons.nwb.xz").read_bytes()  # NWB's schema alone is 200 kB
    (tmp_path / "neurons.nwb").write_bytes(lzma.decompress(packed))
    return tmp_path / "neurons.nwb"


@pytest.mark.parametrize(
    ("format", "version"), [(f, v) for f in KEPT for v in (1, 2) if (f, v) != ("cender", 2)]
)
def test_a_stored_export_gives_back_its_tables(format, version, tmp_path):
    """Both versions were exported from exports-1/source. CeNDeR's JSON has no version."""
    results = cender.track(stored_export(format, tmp_path, version))
    for table, columns in KEPT[format].items():
        expected = pd.read_csv(EXPORTS / f"source/{table}.csv")
        if format == "zephir":
            expected = expected[expected["id"] != -1].reset_index(drop=True)
        assert_same_table(getattr(results, table), expected[columns or expected.columns])


@pytest.mark.parametrize("format", ["nwb", "matlab"])
def test_a_stored_export_gives_back_its_traces_and_the_recordings_size(format, tmp_path):
    out = cender.export(stored_export(format, tmp_path), format="matlab", out=tmp_path / "again")
    saved = scipy.io.loadmat(out / "neurons.mat", simplify_cells=True)
    traces = pd.read_csv(EXPORTS / "source/traces.csv", index_col="t")
    np.testing.assert_array_equal(saved["traces"], traces)
    assert saved["ids"].tolist() == [0, 7] and saved["names"].tolist() == ["AVAL", "RIMR"]
    assert saved["shape_tczyx"].tolist() == [3, 2, 4, 12, 24]
    assert (saved["voxel_size"].tolist(), saved["rate"]) == ([0.5, 0.5, 1.5], 2)


@pytest.mark.parametrize("format", ["nwb", "matlab"])
def test_a_stored_export_gives_back_its_uneven_times(format, tmp_path):
    out = cender.export(stored_export(format, tmp_path, 2), format="mat", out=tmp_path / "again")
    saved = scipy.io.loadmat(out / "neurons.mat", simplify_cells=True)
    assert saved["time_s"].tolist() == [0, 0.5, 4]
    traces = pd.read_csv(EXPORTS / "source/traces.csv", index_col="t")
    np.testing.assert_array_equal(saved["traces"], traces)


def test_a_stored_zephir_export_is_also_its_recording():
    results = cender.run(EXPORTS / "zephir", neurons=EXPORTS / "source/neurons.csv", device="cpu")
    expected = pd.read_csv(EXPORTS / "source/traces.csv")
    np.testing.assert_allclose(results.traces, expected, atol=1e-3)


def test_stored_marks_give_the_stored_results_again():
    recording, labels = small_animal()
    again = cender.run(recording, neurons=MARKS, tracker="mixture", voxel_size=VOXEL, device="cpu")
    marks = pd.read_csv(MARKS / "marks_used.csv")
    assert set(marks["role"]) == {"start", "correction", "absent"}
    assert_same_table(again.marks_used, marks[[*POINTS, "role", "name"]])
    stored = pd.read_csv(MARKS / "neurons.csv")
    np.testing.assert_allclose(again.neurons[POINTS], stored[POINTS], atol=0.01)
    assert again.neurons["name"].fillna("").tolist() == stored["name"].fillna("").tolist()
    np.testing.assert_allclose(again.traces, pd.read_csv(MARKS / "traces.csv"), atol=1e-3)
    truth = stored[["t", "id"]].merge(labels)
    assert len(truth) == 14 * 6 - 1  # one neuron is marked as absent in one volume
    np.testing.assert_allclose(again.neurons[POINTS], truth, atol=0.05)


def test_stored_marks_take_a_further_correction():
    row = pd.read_csv(MARKS / "neurons.csv").query("t == 4 and id == 10")[POINTS]
    deletion = row.assign(id=-1, checked=0, place="deleted", naming="", labels_format=1)
    settings = {"tracker": "mixture", "voxel_size": VOXEL, "device": "cpu"}
    again = cender.run(small_animal()[0], neurons=MARKS, labels=deletion, **settings)
    later = again.marks_used.query("role != 'start'")[["t", "id", "role"]].to_numpy().tolist()
    assert later == [[2, 30, "absent"], [3, 20, "correction"], [4, 10, "absent"]]
    assert again.neurons.groupby("t").size().tolist() == [14, 14, 13, 14, 13, 14]


def test_a_stored_mean_has_its_neurons_on_its_nuclei():
    mean, neurons = read_mean(Path(__file__).parent / "mean-1")
    assert (mean.image.shape, mean.voxel_size) == ((3, 12, 24), (0.45, 0.45, 1.5))
    assert neurons[["id", "found_in"]].to_numpy().tolist() == [[0, "volumes"], [7, "mean"]]
    x, y, z = np.rint(neurons[["x", "y", "z"]].to_numpy() / mean.voxel_size).astype(int).T
    assert mean.image[z, y, x] == pytest.approx([1100, 400], abs=1)


def test_results_pickled_by_release_0_6_load():
    stored = b"ccender.pipeline.results\nResults\n)\x81(dVids_from\nVmodel\nsb."
    results = pickle.loads(stored)
    assert isinstance(results, cender.Results) and results.ids_from == "model"
