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


@pytest.fixture(scope="module")
def detected(volumes):
    return cender.detect(volumes, voxel_size=SIZE).neurons


def test_the_shipped_weights_find_and_identify_a_new_animal(results, simulated):
    scores = cender.evaluate(results, labels=simulated)
    assert scores["ids_renamed"]
    assert scores["f1_3d"] > 0.91
    assert scores["end_to_end"] > 0.85


@pytest.mark.slow
def test_the_stages_one_by_one_give_the_same_files_as_run_without_following(recording, tmp_path):
    cender.run(recording, out=(results := tmp_path / "r"), follow=False)
    cender.detect(recording, out=tmp_path / "d")
    cender.track(tmp_path / "d", out=tmp_path / "t")
    cender.extract(recording, neurons=tmp_path / "t/neurons.csv", out=tmp_path / "e")
    for name in (
        "t/neurons.csv",
        "t/regions.csv",
        "t/axes.csv",
        "t/filled.csv",
        "t/to_label.csv",
        "e/traces.csv",
        "e/intensities.csv",
    ):
        assert (tmp_path / name).read_text() == (results / name[2:]).read_text(), name


@pytest.mark.parametrize("change", [{"batch_size": 1}, {"scale": 1 / 65535}, {"offset": -900}])
def test_neurons_do_not_depend_on_batching_or_on_units_of_intensity(volumes, detected, change):
    changed = volumes * change.get("scale", 1.0) + change.get("offset", 0)
    found = cender.detect(changed, voxel_size=SIZE, batch_size=change.get("batch_size", 4)).neurons
    assert found[["t", *"xyz"]].to_numpy() == pytest.approx(
        detected[["t", *"xyz"]].to_numpy(), abs=0.01
    )


@pytest.mark.slow
def test_a_blank_volume_keeps_its_empty_row_of_traces(volumes):
    results = cender.run(np.stack([volumes[0], 0 * volumes[0], volumes[1]]), voxel_size=SIZE)
    assert set(results.neurons["t"]) == {0, 2}
    assert list(results.traces.set_index("t").notna().any(axis=1)) == [True, False, True]
    assert list(results.volumes["quality"] > 0) == [True, False, True]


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


@pytest.mark.slow
def test_one_bad_recording_does_not_stop_the_others(volumes, tmp_path):
    tifffile.imwrite(tmp_path / "good.tif", volumes, metadata={"axes": "TCZYX"})
    with pytest.raises(CenderError, match=r"1 of 2 recordings failed: lost\.tif"):
        cender.run(
            [tmp_path / "lost.tif", tmp_path / "good.tif"], out=tmp_path / "r", voxel_size=SIZE
        )
    assert [path.name for path in (tmp_path / "r").iterdir()] == ["good"]


@pytest.mark.slow
def test_extract_reads_the_recording_as_detect_did(volumes, tmp_path):
    swapped, told = (
        volumes[:, ::-1],
        {"voxel_size": SIZE, "channels": {"reference": 1, "activity": 0}},
    )
    cender.detect(swapped, out=tmp_path / "d", **told)
    cender.track(tmp_path / "d", out=tmp_path / "t")
    traces = cender.extract(swapped, neurons=tmp_path / "t", out=tmp_path / "t").traces
    pd.testing.assert_frame_equal(traces, cender.run([volumes], voxel_size=SIZE)[0].traces)


@pytest.mark.slow
def test_filled_positions_are_measured_only_on_request_and_flagged(recording, results, tmp_path):
    assert not pd.read_csv(results / "intensities.csv")["filled"].any()
    measured = cender.extract(recording, neurons=results, traces={"use_filled": True}).intensities
    flagged = measured[measured["filled"]][["t", "id"]].to_numpy().tolist()
    assert flagged == pd.read_csv(results / "filled.csv")[["t", "id"]].to_numpy().tolist() != []
    edited = shutil.copytree(results, tmp_path / "edited") / "neurons.csv"
    pd.read_csv(edited).replace({"id": {0: 900}}).to_csv(edited, index=False)
    with pytest.raises(CenderError, match="belongs to these neurons"):
        cender.extract(recording, neurons=edited, traces={"use_filled": True})


@pytest.mark.slow
@pytest.mark.parametrize("spoil", [{"x": "y", "y": "x"}, {"z": "slice"}, {}])
def test_positions_that_miss_the_nuclei_get_a_warning(recording, simulated, caplog, spoil):
    labels = pd.read_csv(simulated / "labels.csv").eval("slice = z / 1.5")
    cender.extract(recording, neurons=labels.assign(**{k: labels[v] for k, v in spoil.items()}))
    assert ("brighter than their surroundings" in caplog.text) == bool(spoil)


@pytest.mark.slow
def test_what_training_fixed_cannot_be_changed_later(recording, model):
    with pytest.raises(CenderError, match=r"tracker\.k is fixed by training"):
        cender.run(recording, model=model, tracker={"k": 11})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("detector.pt", b"junk", "is damaged"),
        ("recognizer.pt", None, "recognizer.pt is missing"),
        ("animal.pt", b"junk", "is damaged"),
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


@pytest.mark.slow
def test_real_volumes_run_and_the_marks_are_on_the_labelled_nuclei(data, tmp_path):
    cender.run(data / "moving-worm/volumes.tif", out=tmp_path)
    labels = pd.read_csv(data / "moving-worm/labels.csv").groupby("t")
    assert np.mean([cender.evaluate(tmp_path, labels=v)["f1_centres"] for _, v in labels]) >= 0.82
    assert len(pd.read_csv(tmp_path / "traces.csv")) == 7
