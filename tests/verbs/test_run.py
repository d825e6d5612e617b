import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile
import torch

import cender
from cender import CenderError

SIZE = (0.45, 0.45, 1.5)


@pytest.fixture(scope="module")
def volumes(recording):
    return tifffile.imread(recording)[:2].swapaxes(1, 2)


def test_the_shipped_weights_find_and_identify_a_new_animal(results, simulated):
    scores = cender.evaluate(results, labels=simulated)
    assert scores["ids_renamed"]
    assert scores["f1_3d"] > 0.91
    assert scores["end_to_end"] > 0.7


def test_the_stages_one_by_one_give_the_same_files_as_run(recording, results, tmp_path):
    cender.detect(recording, out=tmp_path / "d")
    cender.track(tmp_path / "d", out=tmp_path / "t")
    cender.extract(recording, neurons=tmp_path / "t/neurons.csv", out=tmp_path / "e")
    for name in (
        "t/neurons.csv",
        "t/regions.csv",
        "t/axes.csv",
        "e/traces.csv",
        "e/intensities.csv",
    ):
        assert (tmp_path / name).read_text() == (results / name[2:]).read_text(), name


@pytest.mark.parametrize("change", [{"batch_size": 1}, {"scale": 1 / 65535}, {"offset": -900}])
def test_neurons_do_not_depend_on_batching_or_on_units_of_intensity(volumes, results, change):
    changed = volumes * change.get("scale", 1.0) + change.get("offset", 0)
    found = cender.detect(changed, voxel_size=SIZE, batch_size=change.get("batch_size", 4)).neurons
    expected = pd.read_csv(results / "neurons.csv").query("t < 2")
    assert found[["t", *"xyz"]].to_numpy() == pytest.approx(
        expected[["t", *"xyz"]].to_numpy(), abs=0.01
    )


def test_a_blank_volume_keeps_its_empty_row_of_traces(volumes):
    results = cender.run(np.stack([volumes[0], 0 * volumes[0], volumes[1]]), voxel_size=SIZE)
    assert set(results.neurons["t"]) == {0, 2}
    assert list(results.traces.set_index("t").notna().any(axis=1)) == [True, False, True]


def test_a_recording_without_an_animal_gives_empty_tables_and_a_report(tmp_path):
    noise = np.random.default_rng(0).normal(400, 20, (2, 2, 9, 128, 128))
    cender.run(noise, voxel_size=SIZE, out=tmp_path / "r")
    assert pd.read_csv(tmp_path / "r/neurons.csv").empty
    assert (tmp_path / "r/traces.csv").read_text() == "t\n0\n1\n"
    assert cender.track(tmp_path / "r").neurons.empty


def test_a_single_plane_gives_neurons_in_that_plane(volumes):
    neurons = cender.run(volumes[:, 0, 9], axes="TYX", voxel_size=SIZE).neurons
    assert len(neurons) > 20
    assert set(neurons["z"]) == {0}


def test_one_bad_recording_does_not_stop_the_others(volumes, tmp_path):
    tifffile.imwrite(tmp_path / "good.tif", volumes, metadata={"axes": "TCZYX"})
    with pytest.raises(CenderError, match=r"1 of 2 recordings failed: lost\.tif"):
        cender.run(
            [tmp_path / "lost.tif", tmp_path / "good.tif"], out=tmp_path / "r", voxel_size=SIZE
        )
    assert [path.name for path in (tmp_path / "r").iterdir()] == ["good"]


def test_track_keeps_rows_their_order_other_columns_and_given_ids(simulated):
    rows = pd.read_csv(simulated / "labels.csv").sample(frac=1, random_state=1, ignore_index=True)
    anchored = (rows["t"] == 3) | (rows.index % 50 == 0)
    tracked = cender.track(rows.assign(id=rows["id"].where(anchored))).neurons
    pd.testing.assert_frame_equal(
        tracked.drop(columns=["id", "confidence"]), rows.drop(columns="id")
    )
    assert (tracked["id"] == rows["id"])[anchored].all()
    assert (tracked["id"] == rows["id"]).mean() > 0.75


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_chosen_template_numbers_the_neurons(simulated, preset):
    rows = pd.read_csv(simulated / "labels.csv")
    tracked = cender.track(rows.drop(columns="id"), preset=preset, tracker={"template": 5})
    own = tracked.neurons.query("t == 5")["id"]
    assert list(own) == list(range(len(own)))
    assert cender.evaluate(tracked, labels=rows, evaluation={"rename": True})["top1"] > 0.3


def test_what_training_fixed_cannot_be_changed_later(recording, model):
    with pytest.raises(CenderError, match=r"tracker\.k is fixed by training"):
        cender.run(recording, model=model, tracker={"k": 11})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("detector.pt", b"junk", "is damaged"),
        ("recognizer.pt", None, "recognizer.pt is missing"),
        ("model.yaml", None, "has no model.yaml"),
        ("model.yaml", b"format_version: 99", "upgrade cender"),
        ("model.yaml", b"format_version: 1\ndetector: {threshold: 0.5}", "lacks detector.design"),
    ],
)
def test_a_damaged_model_is_named(recording, model, tmp_path, name, content, message):
    file = shutil.copytree(model, tmp_path / "m") / name
    file.write_bytes(content) if content else file.unlink()
    with pytest.raises(CenderError, match=message):
        cender.run(recording, model=file.parent)


@pytest.mark.skipif(
    not (torch.cuda.is_available() or torch.backends.mps.is_available()), reason="no GPU"
)
def test_a_gpu_finds_what_the_cpu_finds(volumes):
    on_gpu, on_cpu = (cender.run(volumes, voxel_size=SIZE, device=d) for d in ("auto", "cpu"))
    assert cender.evaluate(on_gpu, labels=on_cpu)["f1_centres"] > 0.98


def test_real_volumes_run_and_the_marks_are_on_the_labelled_nuclei(data, tmp_path):
    cender.run(data / "moving-worm/volumes.tif", out=tmp_path)
    assert cender.evaluate(tmp_path, labels=data / "moving-worm/labels.csv")["f1_centres"] > 0.7
    assert len(pd.read_csv(tmp_path / "traces.csv")) == 7


def test_a_recognizer_learns_a_real_animal(data, tmp_path):
    points = pd.read_csv(data / "nerve/points.csv").query("t < 200")
    brief = {"training": {"volumes": 20}, "tracker.training": {"copies": 300, "epochs": 4}}
    cender.train(points, out=tmp_path, **brief)
    tracked = cender.track(points.drop(columns="id"), model=tmp_path)
    assert cender.evaluate(tracked, labels=points, model=tmp_path)["top1"] > 0.8
